"""The nearest stored window is found by a tournament on a subsample, and then by the finalists' exact distances."""

import logging
import math
import zlib

import numpy as np
from msgspec import Struct

from netdensest.errors import UsageError
from netdensest.history.finalists import PreviousFinalists, rank
from netdensest.history.history import History
from netdensest.history.index import DISTANCE_DECIMALS
from netdensest.history.query import MAX_SMALL_SOURCES, Query
from netdensest.history.tournament import HistoryTournament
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
    # A thin window has fewer samples than a tournament would draw, and few sources.
    is_thin = window.samples < settings.samples and len(window.sources.keys) <= MAX_SMALL_SOURCES
    # The other methods, and the fast one with a single finalist, run as they were published.
    has_shortcuts = settings.method == "fast" and settings.finalists > 1
    if is_thin and has_shortcuts and not history.store.has_slabs:
        number, distance = history.store.nearest_indexed(candidates, query)
        return Match(number, round(distance, DISTANCE_DECIMALS), 0, "exact")
    search = _Search(history, candidates, window, query, settings)
    if settings.method == "exact":
        search.measure(candidates)
    elif is_thin and has_shortcuts:
        search.measure_thin()
    elif has_shortcuts and previous:
        search.measure_seeded(previous)
    else:
        search.measure(search.finalists(candidates))
    return search.match(previous if has_shortcuts and not is_thin else None)


class _Search:
    """One search for the nearest window. It collects exact distances, and the smallest of them is the match."""

    def __init__(
        self, history: History, candidates: np.ndarray, window: Window, query: Query, settings: Settings
    ) -> None:
        self._history, self._candidates, self._query = history, candidates, query
        self._is_sampled = window.samples < window.sources.packets
        self._settings, self._tick = settings, window.tick
        self._tournament = HistoryTournament(history.store, query, settings, window.tick)
        self._rows: list[np.ndarray] = []  # that were measured
        self._distances: list[np.ndarray] = []
        self._measured = 0  # candidates, with those that were measured only to find the nearest of them

    def measure(self, rows: np.ndarray) -> np.ndarray:
        """Compute the exact distances of these windows, and return them."""
        self._rows.append(rows)
        self._distances.append(self._history.store.distances(rows, self._query))
        self._measured += len(rows)
        return self._distances[-1]

    def match(self, previous: PreviousFinalists | None) -> Match:
        """Return the newest of the measured windows at the least distance, and note the nearest few in `previous`."""
        rows, distances = np.concatenate(self._rows), np.concatenate(self._distances)
        best, clocks = rank(self._history.clocks, rows, distances)
        if previous:
            previous.clocks, previous.distance = clocks, distances.item(best)
        method = self._settings.method if self._measured < len(self._candidates) else "exact"
        distance = round(distances.item(best), DISTANCE_DECIMALS)
        return Match(rows.item(best), distance, self._tournament.operations, method)

    def measure_thin(self) -> None:
        """Measure all candidates of the index, which is quick for a small query, and the finalists of the others."""
        is_indexed = self._history.store.is_indexed(self._candidates)
        if len(indexed := self._candidates[is_indexed]):
            self.measure(np.array([self._history.store.nearest_indexed(indexed, self._query)[0]]))
            self._measured = len(indexed)
        others = self._candidates[~is_indexed]
        sources = self._history.entries["sources"][others].mean() if len(others) else 1
        self.measure(self.finalists(others, self._finalist_count(LARGE_WINDOW_SOURCES, sources)))

    def measure_seeded(self, previous: PreviousFinalists) -> None:
        """Measure the seeds that the previous search suggests, and then the tournament's finalists among the rest.

        Exact distances of large windows are expensive, so there a finalist must first beat the best seed on the
        subsample. While that seed is as near as the previous match was, the traffic has not changed. A busy link or
        watch then enters only a random part of the history in the tournament. So does sampled input, where chance
        outweighs what a wider search would gain. A small part is measured whole, which is quicker than a tournament.
        """
        history, sources = self._history, self._history.mean_sources
        count = self._finalist_count(BUSY_WINDOW_SOURCES * history.budget_share, sources)
        is_busy = count < self._settings.finalists
        seed_count = math.ceil(count * (BUSY_SEED_SHARE if is_busy else SEED_SHARE))
        seeds, others = previous.split(self._candidates, history.clocks, seed_count)
        distances = self.measure(seeds)
        best = int(distances.argmin())
        is_unchanged = distances.item(best) <= previous.distance + MAX_UNCHANGED_DISTANCE
        is_partial = is_unchanged and (is_busy or self._is_sampled)
        if is_partial:
            others = self._random_part(others)
        if not is_partial or len(others) * sources > MAX_MEASURED_PART_SOURCES:
            others = self.finalists(others, max(count - len(seeds), 1), has_fixed_places=True)
            if sources > BUSY_WINDOW_SOURCES:
                others = self._tournament.winners_against(seeds.item(best), others)
        self.measure(others)

    def finalists(
        self, rows: np.ndarray, count: int | None = None, *, has_fixed_places: bool = False
    ) -> np.ndarray:
        """Return the rows that are worth measuring: `count` of the rolling history, and a few of the long history.

        Each window of the long history is the only one of its kind, so those have a tournament of their own, with
        all the samples.
        """
        history, tournament = self._history, self._tournament
        count = count or self._finalist_count(LARGE_WINDOW_SOURCES, history.mean_sources)
        if len(rows) <= count:
            return rows
        rolling, long = history.split_rolling(rows)
        if has_fixed_places:
            rolling = tournament.finalists_in_fixed_places(rolling, count, history.size)
        else:
            rolling = tournament.finalists(rolling, count)
        long = tournament.finalists(long, math.ceil(count / ROLLING_FINALISTS_PER_LONG), all_samples=True)
        return np.concatenate([rolling, long])

    def _random_part(self, rows: np.ndarray) -> np.ndarray:
        """Return one of HISTORY_PARTS runs of consecutive rows, which are quick to read as they lie together.

        A hash of the tick chooses it, because a rotation by tick would skip some when windows are several ticks wide.
        """
        part = zlib.crc32(f"{self._settings.seed} {self._tick}".encode()) % HISTORY_PARTS
        return rows[part * len(rows) // HISTORY_PARTS : (part + 1) * len(rows) // HISTORY_PARTS]

    def _finalist_count(self, max_sources: float, mean_sources: float) -> int:
        """Return the setting `finalists`, reduced in proportion if the candidates average more than `max_sources`."""
        return math.ceil(self._settings.finalists * min(1, max_sources / mean_sources))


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
