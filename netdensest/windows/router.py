"""One input to the windows of many watches.

Entries are gathered for a step of the input's clock, and then handed out. At each step every watch learns the time,
so that one whose traffic has stopped still closes its windows, and its silence shows.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from netdensest.capture.batch import Batch
from netdensest.capture.sampler import ROWS_A_WINDOW
from netdensest.settings import Settings
from netdensest.settings.options import settings_of
from netdensest.settings.units import SECOND
from netdensest.settings.watches import MOST_WATCHES
from netdensest.windows.classes import Classes
from netdensest.windows.clock import WITNESSES
from netdensest.windows.cutter import Cutter, Event
from netdensest.windows.dealing import Deal

log = logging.getLogger(__name__)

AT_FULL_PACE = 16  # watches
MOST_WAITING = 1 << 20  # entries
LONGEST_LULL = 30  # steps; a longer pause of the whole input is a break, and nobody's silence


def crowding(watches: int) -> int:
    """The ticks of a window, so that very many watches make no more windows a second than AT_FULL_PACE do."""
    return 1 << (max(watches - 1, 0) // AT_FULL_PACE).bit_length()


class Router:
    def __init__(self, settings: Settings) -> None:
        self.cutters: dict[str, Cutter] = {}
        self.skipped: Counter[str] = Counter()
        self.refused: set[str] = set()  # some of the watches that there was no room for
        self.record_ticks = 1  # of a window, if flow records make them wide
        self._waiting: list[Batch] = []
        self._entries = self._disorder = 0
        self._step = int(settings.window)
        self._now = 0  # the start of the step that is being gathered
        self._settings, self._paced_for = settings, (0, 0, 0)
        self.reconfigure(settings)

    def reconfigure(self, settings: Settings) -> list[Event]:
        """Returns the last windows of the watches that are gone."""
        events = self._hand_out()
        named, before = {watch.name for watch in settings.watches}, self._settings
        self._settings, self.classes, self._paced_for = settings, Classes(settings, self.admit), (0, 0, 0)
        for name in {watch.name for watch in before.watches} - named:
            events += self.cutters.pop(name).finish() if name in self.cutters else []
        for name, cutter in self.cutters.items():
            cutter.reconfigure(settings_of(settings, name))
        for watch in settings.watches:
            if watch.name not in self.cutters:
                self.cutters[watch.name] = Cutter(settings_of(settings, watch.name), watch.name)
        return events

    def admit(self, name: str) -> bool:
        """No watch ever makes room for another, so forged exporters cannot push out the real ones."""
        if name not in self.cutters and len(self.cutters) < MOST_WATCHES:
            self.cutters[name] = Cutter(self._settings, name)
        elif name not in self.cutters and len(self.refused) < 64 * MOST_WATCHES:
            if not self.refused:
                log.warning(
                    "there are %d watches, the limit, so %s and any further ones are not watched; "
                    "name the ones that matter in `watches`, or the real routers in `exporters`",
                    *(MOST_WATCHES, name),
                )
            self.refused.add(name)
        return name in self.cutters

    @property
    def rows(self) -> int:
        """Of headers, from each class in a tick."""
        return min(max(2 * ROWS_A_WINDOW // max(len(self.cutters), 1), 2), ROWS_A_WINDOW)

    def add(self, batch: Batch) -> list[Event]:
        self.skipped.update(batch.skipped)
        self._disorder, events, begin = max(self._disorder, batch.disorder), list[Event](), 0
        self._pace()
        for end, now in self._turns(batch.time):
            self._wait(batch[begin:end])
            events, begin = events + self._turn_to(now), end
        self._wait(batch[begin:])
        return events + (self._hand_out() if self._entries > MOST_WAITING else [])

    def advance(self, now: int) -> list[Event]:
        """The input has paused and holds nothing from before `now`, unless that is 0."""
        if not now:
            return self._hand_out() + [
                event for cutter in self.cutters.values() for event in cutter.advance(0)
            ]
        self._pace()
        start = now - self._settings.grace - (now - self._settings.grace) % self._step
        return (
            self._turn_to(start, now) if start > self._now or start < self._now - SECOND - self._step else []
        )

    def finish(self) -> list[Event]:
        return self._hand_out() + [event for cutter in self.cutters.values() for event in cutter.finish()]

    def snapshot(self) -> dict[str, Any]:
        """Call after `advance(0)`."""
        return {name: cutter.snapshot() for name, cutter in self.cutters.items()}

    def restore(self, saved: dict[str, Any]) -> None:
        for name in saved.keys() & self.cutters.keys():
            self.cutters[name].restore(saved[name])

    def _pace(self) -> None:
        if (state := (len(self.cutters), self.record_ticks, self._disorder)) == self._paced_for:
            return
        self._paced_for, ticks = state, max(crowding(len(self.cutters)), self.record_ticks)
        for cutter in self.cutters.values():
            cutter.windower.allow_disorder(self._disorder)
            if cutter.is_young or self.record_ticks > 1:
                cutter.widen(ticks)
        self._step = min((cutter.player.cell for cutter in self.cutters.values()), default=self._step)

    def _turns(self, time: np.ndarray) -> Iterable[tuple[int, int]]:
        """Where the clock reaches another step, and that step's start. A stray time, or mere disorder, is no turn."""
        if not len(time) or self._now <= time.min() <= time.max() < self._now + self._step:
            return
        steps, lag = time // self._step, max(SECOND, 2 * self._disorder)
        for at in np.flatnonzero(np.diff(steps, prepend=self._now // self._step)).tolist():
            if self._now - lag <= time.item(at) < self._now + self._step:
                continue
            witnesses = sorted(time[at : at + WITNESSES].tolist())
            now = witnesses[(len(witnesses) - 1) // 2]
            now = now if now < self._now - lag else min(now, max(time.item(at), self._now))
            if not self._now - lag <= now < self._now + self._step:
                yield at, now - now % self._step

    def _wait(self, batch: Batch) -> None:
        if len(batch):
            self._waiting.append(batch)
            self._entries += len(batch)

    def _turn_to(self, start: int, now: int | None = None) -> list[Event]:
        """Nobody is silent before the input has had its chance to bring them something."""
        events, heard_until, pause = self._hand_out(), self._now + self._step, start - self._now
        is_break, self._now = not 0 <= pause <= max(LONGEST_LULL * self._step, 10 * SECOND), start
        for cutter in self.cutters.values():
            events += cutter.advance(now or start)
            events += cutter.listen(now or (start if is_break else heard_until), anew=is_break)
        return events

    def _hand_out(self) -> list[Event]:
        batches, self._waiting, self._entries = self._waiting, [], 0
        if not batches:
            return []
        deal, events = Deal(batches, len(self.classes.names)), []
        hands: defaultdict[str | None, list[int]] = defaultdict(list)
        for number in deal.present:
            for name in self.classes.names[number] or [None]:
                hands[name].append(number)
        for name, classes in hands.items():
            if name is None:
                self.skipped["unwatched"] += deal.hand(classes).packets
            else:
                events += self.cutters[name].add(deal.hand(classes))
        return events
