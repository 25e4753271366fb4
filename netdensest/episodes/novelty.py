"""How unusual a window is: its distance to the nearest *normal* window, against the baseline.

Where windows are so sparse that even normal ones have little in common, as with heavy sampling, that
distance has no room to rise. There the share of sources unknown to all the usual windows counts too.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from netdensest.episodes.baseline import Baseline, Reading
from netdensest.episodes.handover import handover
from netdensest.episodes.usual import Usual
from netdensest.history.history import History
from netdensest.history.matcher import Match, find_nearest
from netdensest.history.query import Query
from netdensest.settings import Settings
from netdensest.windows.windower import Window

THRESHOLD = 4.0  # spreads, at sensitivity 1
HANDOVER_FROM = 2.0  # spreads
PROBED_WINDOWS = 4
PROBED_DOUBLINGS = 7
PROBE_EVERY, PROBE_EVERY_AT_FIRST, ENOUGH_PROBES = 16, 4, 8


class Normality(NamedTuple):
    history: History
    baseline: Baseline
    usual: Usual
    resumed: int  # when normal traffic last began after a break


@dataclass(frozen=True)
class Verdict:
    window: Window
    clock: int
    reading: Reading | None = None  # for the baseline; None if no normal window has the usual age
    score: float = 0.0
    score_without_drift: float = 0.0


def judge(
    window: Window, query: Query, match: Match | None, normality: Normality, settings: Settings
) -> Verdict:
    """For a while after a break, younger windows than `min_age` serve, as they do in a short history."""
    history, baseline, usual, resumed = normality
    now = history.clock(window)
    usual_limit = history.age_limit(now, settings.min_age)
    limit = min(usual_limit, (now - resumed) // 2)
    normal = history.normal(until=now - limit)
    if limit < usual_limit or not match or not history.entries["normal"][match.number]:
        match = find_nearest(history, normal, query, settings, window.tick)
    if not match:
        return Verdict(window, now)
    distance, ages = match.distance, now - history.entries["clock"][normal]
    reading = Reading.of(
        window, distance, usual.surprise(window.sources) if baseline.may_be_sparse(distance) else 0
    )
    usual_age = settings.min_age + max(settings.window, window.duration)
    if ages[0] <= usual_age:
        _probe_drift(query, normal, ages, max(settings.min_age, settings.window), normality)
    if baseline.is_learning:
        return Verdict(window, now, reading)
    score = baseline.score(reading, baseline.drift(int(ages[0]), usual_age))
    by_surprise = baseline.surprise_score(reading)
    if ages[0] <= usual_age:  # after that the usual windows are stale, by a drift that was never measured
        if score > HANDOVER_FROM / settings.sensitivity:  # spares most windows the lookups
            moved = handover(window.sources, history.store, normal)
            score = baseline.score(reading._replace(distance=distance - moved), 0)
        score = max(score, by_surprise)
    return Verdict(
        window,
        now,
        reading if ages[0] <= 2 * usual_age else None,
        score,
        max(baseline.score(reading, 0), by_surprise),
    )


def _probe_drift(
    query: Query, normal: np.ndarray, ages: np.ndarray, usual_age: int, normality: Normality
) -> None:
    """Measure how much farther away a few old normal windows are than the youngest few."""
    if age := _age_to_probe(normality.baseline, usual_age, int(ages[-1])):
        young, old = normal[:PROBED_WINDOWS], normal[(ages >= age) & (ages < 1.5 * age)][:PROBED_WINDOWS]
        if len(old):
            distances = normality.history.store.distances(np.concatenate([young, old]), query)
            normality.baseline.learn_drift(
                age, float(distances[len(young) :].mean() - distances[: len(young)].mean())
            )


def _age_to_probe(baseline: Baseline, usual_age: int, oldest: int) -> int | None:
    """Now and then, one of the doublings of the usual age that the history reaches."""
    ages = [usual_age << n for n in range(1, PROBED_DOUBLINGS + 1) if usual_age << n <= oldest]
    if not ages or baseline.windows % PROBE_EVERY_AT_FIRST:
        return None
    if baseline.windows % PROBE_EVERY == 0:
        return ages[baseline.windows // PROBE_EVERY % len(ages)]
    return next((age for age in ages if baseline.drift_samples(age) < ENOUGH_PROBES), None)
