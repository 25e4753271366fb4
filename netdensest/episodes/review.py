"""Reviews an episode: whether its record is out of date, what past traffic it is like, and what its end teaches."""

from collections.abc import Sequence

from netdensest.describe.groups import has_same, share
from netdensest.describe.sample import targets_of
from netdensest.detect.link import LinkModel
from netdensest.detect.recent import RecentWindows
from netdensest.episodes.constants import (
    FILTER_WAIT_SECONDS,
    LOOKBACK_WINDOWS,
    NEW_VICTIM_GROWTH_FACTOR,
    RECORD_EVERY_WINDOWS,
    RECURRENCE_WINDOWS,
    UNREVIEWED_WINDOWS,
)
from netdensest.episodes.episode import Episode
from netdensest.episodes.grading import may_become_major
from netdensest.episodes.record_builder import has_grown
from netdensest.episodes.same_traffic import has_new_target
from netdensest.episodes.signatures import SignatureIndex
from netdensest.episodes.silences import uncovered_victims
from netdensest.history.archive.block_archive import BlockArchive
from netdensest.history.archive.conversation_filter import ConversationFilter
from netdensest.history.archive.lookback import look_back
from netdensest.history.archive.summary import BlockSummary
from netdensest.windows.counts import SourceCounts


def review(episode: Episode, link: LinkModel, muted: Sequence[ConversationFilter]) -> bool:
    """Attribute an episode anew, and return whether its record is worth renewing."""
    selector, told, headers = episode.selector, episode.announced or episode.record, episode.headers
    assert told
    stage = _stage(selector.evidence.windows)
    selector.review(link.signals.source_table, leave=UNREVIEWED_WINDOWS)
    if episode.described_share < 1:  # the traffic that is not muted may have stopped
        return True
    is_muted = muted and episode.record and episode.record.is_muted
    if is_muted and headers and len(headers.latest) and len(rest := uncovered_victims(headers.latest, muted)):
        now, so_far = (
            share(each, has_same(each, rest, "target")) for each in (headers.latest, headers.selected)
        )
        # A new victim would be lost among the earlier packets.
        if now > NEW_VICTIM_GROWTH_FACTOR * so_far:
            headers.fade()
        return True
    latest = targets_of(headers.latest, is_flood=True) if episode.flood_keys and headers else []
    if headers and has_new_target(told.targets, latest, is_attack=True):
        headers.fade()
        return True
    if stage < _stage(selector.evidence.windows) or has_grown(told, selector.peak_rate.highest):
        return True
    if episode.verdict.is_major:
        return not told.filter and selector.seconds < FILTER_WAIT_SECONDS
    return may_become_major(episode, link)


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


def learn_from_ended(
    episode: Episode, link: LinkModel, others: list[Episode], *, is_normal_now: bool
) -> None:
    """Let the signals learn from an episode that has ended: its traffic has gone, or else it is normal now."""
    selector, signals = episode.selector, link.signals
    if not episode.verdict.is_major and not episode.recurs:
        signals.learn_minor_share(episode.size)
        if episode.kind == "heavy":
            signals.routine.learn(selector.attribution.followed.keys, selector.peak_packets_per_second)
    if not is_normal_now:  # its sources are a crowd again if they return
        stopped = selector.attribution.followed
        for other in others:
            stopped = stopped.without(other.selector.claimed_keys)
        signals.source_table.forget(stopped.keys)
    elif selector.is_mostly_spoofed:
        link.relearn_sources()
    else:
        signals.suspend()


def _stage(windows: int) -> int:
    """Return a number that rises each time an episode's windows double, and later at fixed steps."""
    return min(windows, RECORD_EVERY_WINDOWS).bit_length() + windows // RECORD_EVERY_WINDOWS
