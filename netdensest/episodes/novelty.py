"""How unusual a window is: its distance to the nearest *normal* window, against the baseline."""

from dataclasses import dataclass

import numpy as np

from netdensest.episodes.baseline import Baseline
from netdensest.history.history import History
from netdensest.history.matcher import Ranking, rank
from netdensest.history.query import Query
from netdensest.settings import Settings
from netdensest.windows.windower import Window

THRESHOLD = 4.0  # spreads, at sensitivity 1
PROBED_WINDOWS = 4
PROBED_DOUBLINGS = 7
PROBE_EVERY, PROBE_EVERY_AT_FIRST, ENOUGH_PROBES = 16, 4, 8


@dataclass(frozen=True)
class Verdict:
    window: Window
    clock: int
    distance: float | None = None  # None if there is no normal window, or none of the usual age
    score: float = 0.0
    score_without_drift: float = 0.0


def judge(
    window: Window,
    query: Query,
    match: Ranking,
    history: History,
    baseline: Baseline,
    settings: Settings,
    resumed: int,
) -> Verdict:
    """Call before the window joins the history. `resumed` is when normal traffic last began after a break.

    For a while after that, younger windows than `min_age` serve, as they do in a short history.
    """
    now = history.clock(window)
    usual_limit = history.age_limit(now, settings.min_age)
    limit = min(usual_limit, (now - resumed) // 2)
    normal = history.normal(until=now - limit)
    if not len(normal):
        return Verdict(window, now)
    if limit < usual_limit or not len(match.numbers) or not history.entries["normal"][match.numbers[0]]:
        match = rank(history, normal, query, settings, window.tick)
    distance, ages = float(match.distances[0]), now - history.entries["clock"][normal]
    usual_age = settings.min_age + max(settings.window, window.duration)
    drift = baseline.drift(int(ages[0]), usual_age)
    is_typical = ages[0] <= 2 * usual_age or baseline.is_learning
    base_age = max(settings.min_age, settings.window)
    if ages[0] <= usual_age and (age := _age_to_probe(baseline, base_age, int(ages[-1]))):
        young, old = normal[:PROBED_WINDOWS], normal[(ages >= age) & (ages < 1.5 * age)][:PROBED_WINDOWS]
        if len(old):
            distances = history.store.distances(np.concatenate([young, old]), query)
            baseline.learn_drift(age, float(distances[len(young) :].mean() - distances[: len(young)].mean()))
    if baseline.is_learning:
        return Verdict(window, now, distance)
    scores = baseline.score(window, distance, drift), baseline.score(window, distance, 0)
    return Verdict(window, now, distance if is_typical else None, *scores)


def _age_to_probe(baseline: Baseline, usual_age: int, oldest: int) -> int | None:
    """Now and then, one of the doublings of the usual age that the history reaches."""
    ages = [usual_age << n for n in range(1, PROBED_DOUBLINGS + 1) if usual_age << n <= oldest]
    if not ages or baseline.windows % PROBE_EVERY_AT_FIRST:
        return None
    if baseline.windows % PROBE_EVERY == 0:
        return ages[baseline.windows // PROBE_EVERY % len(ages)]
    return next((age for age in ages if baseline.drift_samples(age) < ENOUGH_PROBES), None)
