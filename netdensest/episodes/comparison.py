"""Compares an episode with earlier episodes and with the archive of past traffic."""

from netdensest.detect.recent import RecentWindows
from netdensest.episodes.constants import LOOKBACK_WINDOWS, RECURRENCE_WINDOWS
from netdensest.episodes.episode import Episode
from netdensest.episodes.signatures import SignatureIndex
from netdensest.history.archive.block_archive import BlockArchive
from netdensest.history.archive.lookback import look_back
from netdensest.history.archive.summary import BlockSummary
from netdensest.windows.counts import SourceCounts


def compare_with_past(
    episode: Episode, recent: RecentWindows, signatures: SignatureIndex, archive: BlockArchive
) -> None:
    """Note in the episode whether it recurs, and which past blocks its traffic is most like."""
    selector, is_new = episode.selector, not episode.record
    followed, windows = selector.attribution.followed, selector.evidence.windows
    if len(followed) and (is_new or episode.kind == "heavy" or windows < RECURRENCE_WINDOWS):
        samples = followed.packets / selector.packets_per_sample
        episode.recurs = signatures.recurrence(followed, samples, episode.began_at)
    blocks = [stats.block for stats in recent.windows if selector.began < stats.now <= selector.ended]
    if blocks and (is_new or windows < LOOKBACK_WINDOWS):
        traffic = SourceCounts.sum([block.thinned().sources for block in blocks])
        episode.lookback = look_back(archive, BlockSummary.of(traffic), episode.began_at)
