"""Learns how long a sender usually pauses, so that it can be told when the sender has stopped."""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from netdensest.settings.units import MINUTE, SECOND

MIN_PAUSE = SECOND // 2  # a shorter time between two arrivals is no pause
MIN_SENDING_TIME = 10 * SECOND  # apart from its longest pause, before a sender's pauses count as known
MAX_USUAL_PAUSE = 5 * MINUTE
HALF_LIFE_FACTOR = 30  # times its length, after which a pause counts for half
MIN_HALF_LIFE = MINUTE
OVERDUE_FACTOR = 1.5  # times the usual pause, after which a sender may have stopped
MIN_OVERDUE_TIME = SECOND  # that is added to this
STOPPED_FACTOR = 4  # times the usual pause, after which a sender has stopped
MIN_STOPPED_TIME = 10 * SECOND
KEPT_PAUSES = 4  # of the overdue ones; a replay reads ahead of its analysis


class Pause(NamedTuple):
    """A time in which a sender sent nothing. All its times are in nanoseconds."""

    since: int
    until: int | None  # None while it lasts
    usual: float  # the sender's longest usual pause before it
    is_usual_known: bool
    min_stopped_time: int = MIN_STOPPED_TIME

    @property
    def overdue_at(self) -> float:
        return self.since + OVERDUE_FACTOR * self.usual + MIN_OVERDUE_TIME

    @property
    def stopped_at(self) -> float:
        return self.since + max(STOPPED_FACTOR * self.usual, self.min_stopped_time)


@dataclass(slots=True)
class Pauses:
    """The pauses of one sender. The usual one is the second longest of late, since a single long one is an outage."""

    first_heard: int = 0
    last_heard: int = 0
    overdue: deque[Pause] = field(default_factory=lambda: deque(maxlen=KEPT_PAUSES))  # that have ended
    _longest: tuple[float, float] = (0.0, 0.0)  # the two longest, as they counted at `_noted_at`
    _noted_at: int = 0
    _longest_ever: int = 0

    def note(self, time: int) -> None:
        """Note an arrival."""
        length = time - self.last_heard
        if not self.first_heard or length < -MAX_USUAL_PAUSE:
            self.first_heard = self._noted_at = time
        elif length > MIN_PAUSE:
            if time > (pause := self.present()._replace(until=time)).overdue_at:
                self.overdue.append(pause)
            learned = min(length, MAX_USUAL_PAUSE)
            if pause.is_usual_known:
                learned = min(learned, round(pause.stopped_at - pause.since))
            longest, second, _ = sorted([*self._decayed(), learned], reverse=True)
            self._longest, self._noted_at = (longest, second), time
            self._longest_ever = max(self._longest_ever, length)
        self.last_heard = time

    def present(self) -> Pause:
        """Return the pause that has begun with the latest arrival."""
        is_known = self.last_heard - self.first_heard - self._longest_ever >= MIN_SENDING_TIME
        return Pause(self.last_heard, None, self._decayed()[1], is_known)

    def _decayed(self) -> list[float]:
        age = max(self.last_heard - self._noted_at, 0)
        return [each * 0.5 ** (age / max(HALF_LIFE_FACTOR * each, MIN_HALF_LIFE)) for each in self._longest]
