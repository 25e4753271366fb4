"""Who is responsible for an episode.

A crowd's suspects are all the sources that arrived during it, and some of those are the visitors that the link
always has. So suspects are sorted into classes, by how much they sent and whether they sent it all through
the episode. The visitors from before the episode tell how many of each class to expect anyway, and a class is
blamed only if it is far fuller than that. Where attackers look like visitors, nobody is named.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from netdensest.episodes.roster import Roster
from netdensest.episodes.tuning import FOLLOWED_DOUBT, HOLD, LEAST_SHARE, MEMORY, NAMED_DOUBT, SETTLING
from netdensest.kernels.ordered import places_in
from netdensest.windows.counts import NOBODY, SourceCounts

SIZES = 80  # half octaves of samples
EVENNESS = 0.02, 0.25  # see `Span.classes`
LEVELS = len(EVENNESS) + 1
CLASSES, SINGLES = SIZES * LEVELS, LEVELS - 1  # the latter is the class of those seen once
MOST_VISITORS, PLACINGS = 1024, 16  # each is imagined to arrive at so many moments of the episode


@dataclass
class Visitors:
    """The sources that arrive on this link when nothing is amiss."""

    rate: float  # a second
    packets: np.ndarray  # of a sample of those that came back
    seconds: np.ndarray  # for which they stayed
    is_staying: np.ndarray
    rate_each: float  # the arrivals a second that one of the sample stands for

    @classmethod
    def before(cls, time: float, roster: Roster, rate: float) -> "Visitors":
        """The later half of the past serves: at first, everybody arrived."""
        span = min(time, MEMORY) / 2
        stays = roster.arrived(time - span, time)
        stays = stays[stays["packets"] > 1]
        step = len(stays) // MOST_VISITORS + 1
        stays = stays[::step]
        seconds = stays["last"] - stays["since"]
        return cls(rate, stays["packets"].copy(), seconds, time - stays["last"] < seconds, step / span)

    def expected(self, span: "Span") -> np.ndarray:
        """How many of each class arrive in so long, and are not cleared by staying on after it."""
        left = span.seconds * (1 - (_EDGES[1:] + _EDGES[:-1]) / 2)
        stay = self.seconds * np.where(self.is_staying, _LONGEVITY, 1)
        seen, rate = np.minimum(stay, left), self.packets / (self.seconds + span.window)
        classes = span.classes(rate * (seen + span.window), seen).ravel()
        uncleared = np.exp(-rate / span.sample * np.minimum(stay - seen, span.after))
        expected = (
            np.bincount(classes, (uncleared * np.diff(_EDGES, axis=0)).ravel(), CLASSES) * self.rate_each
        )
        singles = self.rate - len(self.packets) * self.rate_each  # the roster is quick to forget those
        expected[SINGLES] += max(singles, 0)
        return expected * span.seconds


@dataclass(frozen=True)
class Span:
    began: float
    seconds: float
    window: float  # the seconds of one
    sample: float  # the packets that one stands for
    after: float  # the seconds seen since it ended
    bulk: float = 0.0  # the seconds within which most of its packets came, if known

    def classes(self, packets: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        """By the number of samples, and by the chance that a source which sent all the time would have
        them so close together. For n within a part c of the time, that is n·cⁿ⁻¹ − (n − 1)·cⁿ."""
        n = np.maximum(packets / self.sample, 1)
        covered = np.minimum((seconds + SETTLING * self.window) / (self.bulk or self.seconds), 1)
        chance = covered ** (n - 1) * (n - (n - 1) * covered)
        sizes = np.minimum((2 * np.log2(n + 0.3)).astype(np.int64), SIZES - 1)
        return LEVELS * sizes + np.searchsorted(EVENNESS, chance)


_EDGES = np.linspace(0, 1, PLACINGS + 1)[:, None] ** 3  # closer at the start, where attackers arrive
# A source that is still there outlasts its age x times with a chance of 1/x.
_LONGEVITY = PLACINGS / (np.arange(PLACINGS)[:, None] * 7 % PLACINGS + 0.5)


@dataclass
class Blame:
    followed: SourceCounts = NOBODY  # likely enough to follow the episode by, and to know it again
    named: SourceCounts = NOBODY  # sure enough to name and to block
    doubt: float = 0.0  # the expected share of bystanders among the followed
    sources: float = 0.0  # how many are responsible, whether or not they can be told
    packets: float = 0.0

    @cached_property
    def votes(self) -> np.ndarray:
        """For each of the followed: the busier than the typical one, the less each of its packets says."""
        counts = self.followed.counts
        return np.minimum(np.median(counts) / counts, 1) if len(counts) else np.empty(0)

    def weight(self, sources: SourceCounts, windows: float) -> float:
        """About what the followed would weigh in a window, if they sent as they do among these over so many."""
        rates = sources.counts_of(self.followed.keys) / windows
        return float(np.minimum(rates, np.sqrt(rates)) @ self.votes)


def blame_gainers(gainers: SourceCounts) -> Blame:
    """Each of these is far beyond its own past, which is evidence enough."""
    return Blame(gainers, gainers, LEAST_SHARE, len(gainers), gainers.packets)


def blame_crowd(
    suspects: SourceCounts,
    unlisted: int,
    gainers: np.ndarray,
    roster: Roster,
    visitors: Visitors,
    span: Span,
) -> Blame:
    """`unlisted` more were seen once. `gainers` are beyond their ceilings."""
    stays = roster.stays_of(suspects.keys)
    # A server that answers the crowd was there before it.
    is_new = (stays["since"] > span.began - HOLD) | (stays["packets"] == 0)
    suspects, stays = suspects.take(is_new), stays[is_new]
    lasts = np.minimum(stays["last"], span.began + span.seconds)
    is_known = stays["packets"] > 0
    if is_known.any():  # a few visitors may have drawn the episode out at either end
        weights = suspects.counts[is_known]
        since = np.quantile(stays["since"][is_known], 0.1, weights=weights, method="inverted_cdf")
        until = np.quantile(lasts[is_known], 0.9, weights=weights, method="inverted_cdf")
        span = replace(span, bulk=max(float(until - since), span.seconds / 2))
    classes = span.classes(
        np.maximum(stays["packets"], suspects.counts), np.maximum(lasts - stays["since"], 0)
    )
    seen = np.bincount(classes, minlength=CLASSES).astype(float)
    packets = np.bincount(classes, suspects.counts, CLASSES)
    seen[SINGLES] += unlisted
    packets[SINGLES] += unlisted * span.sample
    bystanders = visitors.expected(span)
    doubt = np.minimum((bystanders + _UNFORESEEN) / np.maximum(seen, _UNFORESEEN), 1)

    is_likely = doubt <= FOLLOWED_DOUBT
    is_followed = is_likely[classes] | (places_in(gainers, suspects.keys) >= 0)
    guilt = (1 - doubt) * (is_likely | (np.arange(CLASSES) == SINGLES))
    return Blame(
        followed=suspects.take(is_followed),
        named=suspects.take(_surest(doubt <= LEAST_SHARE, bystanders, seen, packets)[classes]),
        doubt=float(bystanders[is_likely].sum() / max(seen[is_likely].sum(), 1)),
        sources=max(float(seen @ guilt), int(is_followed.sum())),
        packets=max(float(packets @ guilt), suspects.counts[is_followed].sum().item()),
    )


# A class may hold a kind of visitor that the sample lacks; less so if it takes starting with the episode.
_UNFORESEEN = np.column_stack([np.ones(SIZES), *[0.5 ** (np.arange(SIZES) / 2)] * len(EVENNESS)]).ravel()


def _surest(is_sure: np.ndarray, bystanders: np.ndarray, seen: np.ndarray, packets: np.ndarray) -> np.ndarray:
    """The classes that bring the most packets for each bystander, as far as the list as a whole stays clean."""
    order = np.flatnonzero(is_sure)
    order = order[np.argsort(bystanders[order] / packets[order])]
    is_clean = np.cumsum(bystanders[order]) <= NAMED_DOUBT * np.cumsum(seen[order]) + LEAST_SHARE
    is_named = np.zeros(len(seen), bool)
    is_named[order[: np.flatnonzero(is_clean).max(initial=-1) + 1]] = True
    return is_named
