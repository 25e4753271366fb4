"""The nearest stored window is found by a tournament on a subsample, and then by the finalists' exact distances."""

import logging
import math
import zlib
from functools import cached_property

import numpy as np
from msgspec import Struct

from netdensest.errors import UsageError
from netdensest.history.finalists import PreviousFinalists
from netdensest.history.history import ROLLING, History
from netdensest.history.query import MAX_SMALL_SOURCES, Query
from netdensest.history.small import DISTANCE_DECIMALS, DISTANCE_TOLERANCE
from netdensest.history.tournament import Tournament
from netdensest.selection.tournaments import MAX_PAIRED_HYPOTHESES
from netdensest.settings import Settings
from netdensest.windows.windower import Window

log = logging.getLogger(__name__)

NANOSECONDS_PER_PAIR = 700  # the rough cost of one test in a method that compares all pairs
# Candidates with more sources than this get fewer finalists, so that measuring them costs no more.
LARGE_WINDOW_SOURCES = 65_536
BUSY_WINDOW_SOURCES = 12_288  # the same limit for a seeded search, which needs fewer finalists
SEED_SHARE = 1 / 4  # of the finalists; these are seeds, and the tournament chooses the rest
BUSY_SEED_SHARE = 3 / 4  # the same on a busy link, which has few finalists
ROLLING_FINALISTS_PER_LONG = 16  # the long history gets one finalist for this many of the rolling history
# Traffic is unchanged if a seed is at most this much farther than the last match.
MAX_UNCHANGED_DISTANCE = 0.02
HISTORY_PARTS = 16  # while traffic is unchanged, each search covers one of this many parts of the history
MAX_MEASURED_PART_SOURCES = 150_000  # in all the windows of such a part, for it to be measured whole


class Match(Struct, frozen=True):
    """The nearest window that a search found, and the number of comparisons that its tournament made."""

    number: int
    distance: float
    operations: int
    method: str  # "exact" if every candidate was measured


def find_nearest(
    history: History,
    candidates: np.ndarray,
    window: Window,
    query: Query,
    settings: Settings,
    previous: PreviousFinalists | None = None,
) -> Match | None:
    """Return the candidate that is nearest to the window, or None if there are no candidates.

    `candidates` are window numbers, newest first, and the newer of two equals wins. `previous` holds the
    finalists of the last search of the same kind; a search that is seeded from it also updates it. The
    randomness depends only on the setting `seed` and the window's tick.
    """
    if not len(candidates):
        return None
    is_thin = window.samples < settings.samples and len(window.sources.keys) <= MAX_SMALL_SOURCES
    # The other methods, and the fast one with a single finalist, run as they were published.
    has_shortcuts = settings.method == "fast" and settings.finalists > 1
    if is_thin and has_shortcuts and not history.store.has_large:
        number, distance = history.store.nearest_small(candidates, query)
        return Match(number, round(distance, DISTANCE_DECIMALS), 0, "exact")
    search = _Search(history, candidates, window, query, settings)
    if settings.method == "exact":
        search.measure(candidates)
    elif is_thin and has_shortcuts:  # small windows are cheap to measure
        search.measure(history.store.small(candidates))
        search.measure(search.finalists(history.store.large(candidates)))
    elif has_shortcuts and previous:
        search.measure_seeded(previous)
    else:
        search.measure(search.finalists(candidates))
    return search.match()


class _Search:
    """One search for the nearest window. It collects exact distances, and the smallest of them is the match."""

    def __init__(
        self, history: History, candidates: np.ndarray, window: Window, query: Query, settings: Settings
    ) -> None:
        self._history = history
        self._candidates = candidates
        self._query = query
        self._is_sampled = window.samples < window.sources.packets
        self._settings, self._tick = settings, window.tick
        self._tournament = Tournament(history.store, query.draw, settings, window.tick)
        self._distances = np.full(len(history.entries), np.inf)  # by window number; infinite until measured
        self._measured = 0

    def measure(self, rows: np.ndarray) -> None:
        """Compute the exact distances of these windows."""
        if len(rows):
            self._distances[rows] = self._history.store.distances(rows, self._query)
            self._measured += len(rows)

    def match(self) -> Match:
        """Return the first of the measured windows at the least distance."""
        candidates, distances = self._candidates, self._distances[self._candidates]
        best = (distances <= distances.item(distances.argmin()) + DISTANCE_TOLERANCE).argmax()
        method = self._settings.method if self._measured < len(candidates) else "exact"
        distance = round(distances.item(best), DISTANCE_DECIMALS)
        return Match(candidates.item(best), distance, self._tournament.operations, method)

    def measure_seeded(self, previous: PreviousFinalists) -> None:
        """Measure the seeds that the previous search suggests, and then the tournament's finalists among the rest.

        Exact distances of large windows are expensive, so there a finalist must first beat the best seed on the
        subsample. While that seed is as near as the previous match was, the traffic has not changed. A busy link or
        watch then enters only a random part of the history in the tournament. So does sampled input, where chance
        outweighs what a wider search would gain. A small part is measured whole, which is quicker than a tournament.
        """
        candidates = self._candidates
        clocks = self._history.entries["clock"][candidates]
        count = self._finalist_count(BUSY_WINDOW_SOURCES * self._history.budget_share)
        is_busy = count < self._settings.finalists
        is_seed = previous.seeds(clocks, math.ceil(count * (BUSY_SEED_SHARE if is_busy else SEED_SHARE)))
        self.measure(candidates[is_seed])
        best_seed = int(self._distances.argmin())
        others = candidates[~is_seed]
        is_unchanged = self._distances[best_seed] <= previous.distance + MAX_UNCHANGED_DISTANCE
        is_partial = is_unchanged and (is_busy or self._is_sampled)
        if is_partial:
            others = self._random_part(others)
        if not is_partial or len(others) * self._mean_sources > MAX_MEASURED_PART_SOURCES:
            others = self.finalists(others, max(count - self._measured, 1))
            if self._finalist_count(BUSY_WINDOW_SOURCES) < self._settings.finalists:  # the windows are large
                others = self._tournament.winners_against(best_seed, others)
        self.measure(others)
        previous.update(clocks, self._distances[candidates])

    def finalists(self, rows: np.ndarray, count: int | None = None) -> np.ndarray:
        """Return the rows that are worth measuring: `count` of the rolling history, and a few of the long history.

        Each window of the long history is the only one of its kind, so those have a tournament of their own, with
        all the samples.
        """
        if not len(rows):
            return rows
        count = count or self._finalist_count(LARGE_WINDOW_SOURCES)
        if len(rows) <= count:
            return rows
        is_rolling = self._history.entries["role"][rows] == ROLLING
        long_count = math.ceil(count / ROLLING_FINALISTS_PER_LONG)
        rolling = self._tournament.finalists(rows[is_rolling], count)
        long = self._tournament.finalists(rows[~is_rolling], long_count, all_samples=True)
        return np.concatenate([rolling, long])

    def _random_part(self, rows: np.ndarray) -> np.ndarray:
        """Return one of HISTORY_PARTS runs of consecutive rows, which are quick to read as they share slabs.

        A hash of the tick chooses it, because a rotation by tick would skip some when windows are several ticks wide.
        """
        part = zlib.crc32(f"{self._settings.seed} {self._tick}".encode()) % HISTORY_PARTS
        return rows[part * len(rows) // HISTORY_PARTS : (part + 1) * len(rows) // HISTORY_PARTS]

    @cached_property
    def _mean_sources(self) -> float:
        return self._history.entries["sources"][self._candidates].sum().item() / len(self._candidates)

    def _finalist_count(self, max_sources: float) -> int:
        """Return the setting `finalists`, reduced in proportion if the candidates average more than `max_sources`."""
        return math.ceil(self._settings.finalists * min(1, max_sources / self._mean_sources))


def check_method_speed(settings: Settings) -> None:
    """Warn if the method compares all pairs and the history is too long for it to keep up.

    Raises UsageError if the history is too long for min-loss-weight to run at all.
    """
    if settings.method not in ("all-pairs", "min-loss-weight"):
        return
    if settings.method == "min-loss-weight" and settings.history > MAX_PAIRED_HYPOTHESES:
        raise UsageError(
            f"min-loss-weight takes a history of at most {MAX_PAIRED_HYPOTHESES}; lower it, or use fast"
        )
    affordable = math.isqrt(2 * settings.window // NANOSECONDS_PER_PAIR)
    if settings.history > affordable:
        log.warning(
            "%s compares all pairs of %d windows and cannot keep up with a window every %s; "
            "use a history of at most %d, or the method fast",
            *(settings.method, settings.history, settings.window, affordable),
        )
