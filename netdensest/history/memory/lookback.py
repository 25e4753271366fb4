"""When did it last look like this? For each of a few ages, the nearest block that is at least so old."""

from collections.abc import Sequence

import numpy as np

from netdensest.history.memory.memory import Memory
from netdensest.history.memory.summary import Summary
from netdensest.history.memory.tier import Tier
from netdensest.history.query import spread_draws
from netdensest.records import Lookback
from netdensest.selection.methods import Method
from netdensest.selection.referee import Referee
from netdensest.settings import Settings
from netdensest.settings.units import DAY, HOUR, MINUTE, SECOND, rfc3339
from netdensest.windows.blocks import Block

AGES = {
    "1m": (MINUTE, 0),
    "1h": (HOUR, 1),
    "1d": (DAY, 2),
    "7d": (7 * DAY, 2),
}  # and the tier that is asked first
EXACT_BUDGET = 500_000  # sources; so few are quicker to measure than to play off


def look_back(memory: Memory, query: Summary, time: int, ages: Sequence[str] = tuple(AGES)) -> list[Lookback]:
    found = []
    for name in ages:
        age, first = AGES[name]
        for tier in memory.tiers[first:]:
            live = tier.live()
            if len(rows := live[tier.heads["start"][live] <= time - age][::-1].copy()):
                row, distance = nearest(tier, rows, query, memory.settings, time)
                start, end = int(tier.heads["start"][row]), int(tier.heads["end"][row])
                found.append(
                    Lookback(name, rfc3339(start), (end - start) / SECOND, (time - start) / SECOND, distance)
                )
                break
    return found


def nearest(tier: Tier, rows: np.ndarray, query: Summary, settings: Settings, time: int) -> tuple[int, float]:
    """The tournament that windows play, then the finalists' distances. Of equals, the earlier row.

    A block may be the only one of its kind, so it gets all the samples from the first round on.
    """
    if settings.method != "exact" and len(rows) > settings.finalists and tier.entries(rows) > EXACT_BUDGET:
        rng = np.random.default_rng([settings.seed, time])
        samples = spread_draws(query.keys, np.cumsum(query.counts), settings.samples, rng)
        method = Method("fast", settings.samples, 0, settings.finalists)
        rows = rows[np.isin(rows, method(Referee(tier, settings.test), rows, samples, rng))]
    distances = tier.distances(rows, query).round(4)
    return int(rows[distances.argmin()]), float(distances.min())


class Retrospect:
    """The lookbacks of the latest blocks. Each age is asked anew when its tier completes one."""

    def __init__(self, memory: Memory) -> None:
        self._memory = memory
        self._found: dict[str, tuple[int, list[Lookback]]] = {}  # with the time until which they hold

    @property
    def latest(self) -> list[Lookback]:
        return [lookback for name in AGES for lookback in self._found.get(name, (0, []))[1]]

    def add(self, block: Block, *, is_open: bool = False) -> bool:
        """Returns whether the memory kept it. After a break a finer block stands in, until a coarse one is done."""
        kept = self._memory.add(block, is_open=is_open)
        for number, summary in kept:
            for name, (_, tier) in AGES.items():
                until, width = self._found.get(name, (0, []))[0], self._memory.tiers[tier].width
                if (tier == number and not is_open) or (
                    tier >= number and not 0 <= until - block.start <= 2 * width
                ):
                    self._found[name] = (
                        block.end + width,
                        look_back(self._memory, summary, block.start, [name]),
                    )
        return bool(kept)
