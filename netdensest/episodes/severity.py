"""Whether an episode is worth waking someone."""

from netdensest.episodes.episode import Episode
from netdensest.episodes.lookout import Lookout
from netdensest.episodes.tuning import CONFIRMING, LEAST_SHARE, MANY, RARE


def is_major(episode: Episode, lookout: Lookout) -> bool:
    """It concerns many sources, or a share of the packets that nobody takes by surprise on this link.

    One source, or two with its acknowledgements, is what a download looks like. That must also dwarf the
    link's largest sender. A few sources that come at the same hour each day are a routine.
    """
    if episode.kind == "heavy" and episode.recurs:
        return False
    parties = max(episode.blame.sources, len(episode.missing), episode.lost)
    if parties >= MANY or episode.is_silence:
        return True
    usual = max(lookout.restlessness * lookout.scales[1].heavy.limit.doubt, LEAST_SHARE)
    if parties < RARE:
        usual = max(usual, lookout.dominance)
    return episode.size >= RARE * usual and episode.evidence.windows >= CONFIRMING - 1
