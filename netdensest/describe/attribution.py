"""Which sources are responsible for an episode.

A crowd's candidates are all the sources that were new during it, and some of those are bystanders: the new sources
that the link always has. So the candidates are sorted into classes, by how much they sent and how evenly over the
episode. The new sources from before the episode tell how many of each class to expect anyway, and a class is held
responsible only if it is far fuller than that. Where attackers look like bystanders, nobody is named.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from netdensest.detect.constants import SOURCE_MEMORY_SECONDS
from netdensest.detect.source_table import SourceTable
from netdensest.kernels.ordered import indices_in
from netdensest.windows.counts import NO_SOURCES, SourceCounts

MAX_FOLLOWED_BYSTANDER_SHARE = 0.25  # of a class of sources, for the episode to be followed by them
MAX_NAMED_CLASS_BYSTANDER_SHARE = 0.05  # of a class of sources, for them to be named
MAX_NAMED_BYSTANDER_SHARE = 0.01  # of the whole list of named sources
# A list may hold so many expected bystanders beyond that, so that a short one can exist.
NAMED_BYSTANDER_SLACK = 0.05
GAINER_BYSTANDER_SHARE = 0.05  # assumed among the sources that a heavy alarm names
EARLY_ARRIVAL_SECONDS = 10.0  # a source that was new earlier than this before a crowd is not part of it
SPREAD_SLACK_WINDOWS = 4  # added to the time over which a source was seen

SIZE_LEVELS = 80  # half octaves of a source's samples
EVENNESS_EDGES = 0.02, 0.25  # probabilities; see `EpisodeSpan.classes`
EVENNESS_LEVELS = len(EVENNESS_EDGES) + 1
CLASS_COUNT = SIZE_LEVELS * EVENNESS_LEVELS
SEEN_ONCE = EVENNESS_LEVELS - 1  # the class of the sources with one sample
MAX_BACKGROUND_SOURCES = 1024
ARRIVAL_TIMES = 16  # each background source is simulated as arriving at so many moments of the episode
BULK_QUANTILES = 0.1, 0.9  # of the first and the last times of the candidates, between which the bulk lies

# The edges between those moments, as parts of the episode. They lie closer at the start, where attackers arrive.
_ARRIVAL_EDGES = np.linspace(0, 1, ARRIVAL_TIMES + 1)[:, None] ** 3
# A source that still sends outlasts x times its age with a probability of 1/x. These are such factors, shuffled.
_LIFETIME_FACTORS = ARRIVAL_TIMES / (np.arange(ARRIVAL_TIMES)[:, None] * 7 % ARRIVAL_TIMES + 0.5)
# The bystanders that each class may hold of a kind that the background sample lacks. A class of large, even
# senders holds fewer, since a bystander would have had to start with the episode.
_PRIOR_BYSTANDERS = np.column_stack(
    [np.ones(SIZE_LEVELS), *[0.5 ** (np.arange(SIZE_LEVELS) / 2)] * len(EVENNESS_EDGES)]
).ravel()


@dataclass(frozen=True)
class EpisodeSpan:
    """The time that an episode covers, in seconds of traffic, and how finely it was observed."""

    began: float
    seconds: float
    window_seconds: float
    packets_per_sample: float
    seconds_after: float  # that have been observed since it ended
    bulk_seconds: float = 0.0  # within which most of its packets came, if that is known

    def classes(self, packets: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        """Return the class of each source that sent `packets` within `seconds`.

        A class is a level of size and a level of evenness: the probability that a source which sent all the time
        would have its n samples within a part c of the time, which is n·cⁿ⁻¹ − (n − 1)·cⁿ.
        """
        n = np.maximum(packets / self.packets_per_sample, 1)
        seen = seconds + SPREAD_SLACK_WINDOWS * self.window_seconds
        covered = np.minimum(seen / (self.bulk_seconds or self.seconds), 1)
        probability = covered ** (n - 1) * (n - (n - 1) * covered)
        sizes = np.minimum((2 * np.log2(n + 0.3)).astype(np.int64), SIZE_LEVELS - 1)
        return EVENNESS_LEVELS * sizes + np.searchsorted(EVENNESS_EDGES, probability)


@dataclass
class BackgroundArrivals:
    """The new sources of normal traffic: their rate, and a sample of those that sent more than once."""

    rate: float  # a second
    packets: np.ndarray  # for each source of the sample, as are the next two
    seconds: np.ndarray  # for which it has sent
    is_sending: np.ndarray
    rate_each: float  # the new sources a second that one of the sample stands for

    @classmethod
    def before(cls, time: float, table: SourceTable, rate: float) -> "BackgroundArrivals":
        """Sample the later half of the past, because at the start every source was new."""
        span = min(max(time, 1), SOURCE_MEMORY_SECONDS) / 2
        entries = table.new_between(time - span, time)
        entries = entries[entries["packets"] > 1]
        step = len(entries) // MAX_BACKGROUND_SOURCES + 1
        entries = entries[::step]
        seconds = entries["last"] - entries["since"]
        return cls(rate, entries["packets"].copy(), seconds, time - entries["last"] < seconds, step / span)

    def expected(self, span: EpisodeSpan) -> np.ndarray:
        """Return how many of each class arrive in the span, and are not cleared by sending on after it."""
        seconds_left = span.seconds * (1 - (_ARRIVAL_EDGES[1:] + _ARRIVAL_EDGES[:-1]) / 2)
        lifetime = self.seconds * np.where(self.is_sending, _LIFETIME_FACTORS, 1)
        seen = np.minimum(lifetime, seconds_left)
        rate = self.packets / (self.seconds + span.window_seconds)
        classes = span.classes(rate * (seen + span.window_seconds), seen).ravel()
        uncleared = np.exp(-rate / span.packets_per_sample * np.minimum(lifetime - seen, span.seconds_after))
        weights = (uncleared * np.diff(_ARRIVAL_EDGES, axis=0)).ravel()
        expected = np.bincount(classes, weights, CLASS_COUNT) * self.rate_each
        seen_once = self.rate - len(self.packets) * self.rate_each  # the source table soon forgets those
        expected[SEEN_ONCE] += max(seen_once, 0)
        return expected * span.seconds


@dataclass
class Attribution:
    """The sources that are held responsible for an episode, at two levels of certainty."""

    followed: SourceCounts = NO_SOURCES  # likely enough to follow the episode by, and to recognise it by
    named: SourceCounts = NO_SOURCES  # certain enough to name and to block
    bystander_share: float = 0.0  # expected among the followed
    sources: float = 0.0  # an estimate of how many are responsible, whether or not they can be identified
    packets: float = 0.0  # likewise

    @cached_property
    def weights(self) -> np.ndarray:
        """The weight of each followed source in the episode's activity. One that is busier than most has less."""
        counts = self.followed.counts
        return np.minimum(np.median(counts) / counts, 1) if len(counts) else np.empty(0)

    def activity(self, sources: SourceCounts, windows: float) -> float:
        """Estimate the activity of the followed sources in one window, if `sources` sent over so many."""
        rates = sources.counts_of(self.followed.keys) / windows
        return float(np.minimum(rates, np.sqrt(rates)) @ self.weights)


def is_new_at_onset(entries: np.ndarray, began: float) -> np.ndarray:
    """Return for each entry of the source table whether it is unknown, or was new just before `began` or later."""
    return (entries["since"] > began - EARLY_ARRIVAL_SECONDS) | (entries["packets"] == 0)


def attribute_to_gainers(gainers: SourceCounts) -> Attribution:
    """Hold responsible all the sources that a heavy alarm names, since each is far beyond its own peak."""
    return Attribution(gainers, gainers, GAINER_BYSTANDER_SHARE, len(gainers), gainers.packets)


def attribute_crowd(
    candidates: SourceCounts,
    unlisted: int,
    gainers: np.ndarray,
    table: SourceTable,
    background: BackgroundArrivals,
    span: EpisodeSpan,
) -> Attribution:
    """Find the responsible among a crowd's candidates.

    `unlisted` more candidates were seen once, and `gainers` are the keys of those beyond their own peaks.
    """
    entries = table.entries_of(candidates.keys)
    # This leaves out a server that answers the crowd, which was there before it.
    is_new = is_new_at_onset(entries, span.began)
    candidates, entries = candidates.take(is_new), entries[is_new]
    lasts = np.minimum(entries["last"], span.began + span.seconds)
    is_known, arrived = entries["packets"] > 0, span.began
    if is_known.any():  # a few bystanders may have drawn the episode out at either end
        weights, (early, late) = candidates.counts[is_known], BULK_QUANTILES
        since = np.quantile(entries["since"][is_known], early, weights=weights, method="inverted_cdf")
        until = np.quantile(lasts[is_known], late, weights=weights, method="inverted_cdf")
        span = replace(span, bulk_seconds=max(float(until - since), span.seconds / 2))
        arrived = min(arrived, float(since))
    # One that came before both the episode and the bulk of the crowd is likely a usual sender.
    is_early = is_known & (entries["since"] < arrived - SPREAD_SLACK_WINDOWS * span.window_seconds)
    classes = span.classes(
        np.maximum(entries["packets"], candidates.counts), np.maximum(lasts - entries["since"], 0)
    )
    seen = np.bincount(classes, minlength=CLASS_COUNT).astype(float)
    packets = np.bincount(classes, candidates.counts, CLASS_COUNT)
    seen[SEEN_ONCE] += unlisted
    packets[SEEN_ONCE] += unlisted * span.packets_per_sample
    bystanders = background.expected(span)
    bystander_shares = np.minimum((bystanders + _PRIOR_BYSTANDERS) / np.maximum(seen, _PRIOR_BYSTANDERS), 1)

    is_likely = bystander_shares <= MAX_FOLLOWED_BYSTANDER_SHARE
    is_followed = is_likely[classes] | (indices_in(gainers, candidates.keys) >= 0)
    is_named = _named_classes(bystander_shares <= MAX_NAMED_CLASS_BYSTANDER_SHARE, bystanders, seen, packets)
    responsible_shares = (1 - bystander_shares) * (is_likely | (np.arange(CLASS_COUNT) == SEEN_ONCE))
    return Attribution(
        followed=candidates.take(is_followed),
        named=candidates.take(is_named[classes] & ~is_early),
        bystander_share=float(bystanders[is_likely].sum() / max(seen[is_likely].sum(), 1)),
        sources=max(float(seen @ responsible_shares), int(is_followed.sum())),
        packets=max(float(packets @ responsible_shares), candidates.counts[is_followed].sum().item()),
    )


def _named_classes(
    is_eligible: np.ndarray, bystanders: np.ndarray, seen: np.ndarray, packets: np.ndarray
) -> np.ndarray:
    """Choose the classes with the most packets for each bystander, as long as the whole list has few bystanders."""
    order = np.flatnonzero(is_eligible)
    order = order[np.argsort(bystanders[order] / packets[order])]
    allowed = MAX_NAMED_BYSTANDER_SHARE * np.cumsum(seen[order]) + NAMED_BYSTANDER_SLACK
    is_clean = np.cumsum(bystanders[order]) <= allowed
    is_named = np.zeros(len(seen), bool)
    is_named[order[: np.flatnonzero(is_clean).max(initial=-1) + 1]] = True
    return is_named
