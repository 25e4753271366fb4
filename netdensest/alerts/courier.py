"""Delivers one destination's letters in order, on a thread of its own, until they are taken or refused."""

import logging
import threading
import time

from netdensest.alerts.destination import Destination
from netdensest.records import EpisodeEnd
from netdensest.settings.units import DAY, MINUTE, SECOND, counted, parse_time
from netdensest.storage.outbox import Letter, Outbox

log = logging.getLogger(__name__)

BACKLOG = 1000
PAUSES = 1, 5, 25, 60  # seconds before each retry; the last is repeated
STALE_AFTER = 3 * DAY
BURST, REFILL = 6, 120  # messages to people at once, and the seconds that earn one more
GATHERING = 3, 15  # seconds, at least and at most


class Courier:
    def __init__(self, destination: Destination, outbox: Outbox) -> None:
        self.destination, self.failures = destination, 0
        self.waiting: list[Letter] = []
        self._outbox, self._tries, self._is_closing = outbox, 0, False
        self._retry_at, self._rested_at = 0.0, 0.0  # the latter: when a whole burst is earned again
        self._change = threading.Condition()
        self._thread = threading.Thread(target=self._run, name=destination.kind, daemon=True)
        self._thread.start()

    def take(self, letter: Letter) -> None:
        """It is in the outbox already."""
        with self._change:
            self.waiting.append(letter)
            if len(self.waiting) > BACKLOG:
                self._outbox.remove(self.waiting.pop(0))
                self.failures += 1
            self._change.notify()

    def dismiss(self) -> list[Letter]:
        """It stops, and gives back what it has not delivered."""
        with self._change:
            letters, self.waiting = self.waiting, []
        self.close()
        return letters

    def close(self) -> None:
        """What waits is tried at once, until the first failure."""
        with self._change:
            self._is_closing = True
            self._change.notify()

    def join(self, deadline: float) -> None:
        self._thread.join(max(deadline - time.monotonic(), 0))
        if self.waiting:
            log.warning(
                "%s for %s could not be delivered yet",
                counted(len(self.waiting), "alert"),
                self.destination.name,
            )

    def _run(self) -> None:
        while letters := self._next():
            was_closing = self._is_closing
            if not self._deliver(letters) and was_closing:
                return

    def _next(self) -> list[Letter]:
        """If people would get more messages than have been earned, they get one digest."""
        with self._change:
            while True:
                now = time.monotonic()
                due = max(self._retry_at, self._rested_at - (BURST - 1) * REFILL, now + self._gathering())
                if self._is_closing or (self.waiting and now >= due):
                    break
                self._change.wait(due - now if self.waiting else None)
            if not self.destination.is_for_people or not self.waiting:
                return self.waiting[:1]
            earned = BURST - max(self._rested_at - now, 0) / REFILL
            event = [letter for letter in self.waiting if _is_one_event(self.waiting[0], letter)]
            return self.waiting[:] if len(self.waiting) - len(event) + 1 > earned else event

    def _gathering(self) -> float:
        """The seconds for which a watch's letter still waits for others of the same event: about a window."""
        if not self.destination.is_for_people or not self.waiting or not self.waiting[0].record.watch:
            return 0
        first = self.waiting[0]
        wait = min(max(first.record.seconds_so_far / 2, GATHERING[0]), GATHERING[1])
        return min(wait - (time.time_ns() - first.written) / SECOND, wait)

    def _deliver(self, letters: list[Letter]) -> bool:
        """Returns whether they are done with."""
        name, failure = self.destination.name, self.destination.deliver(letters)
        if failure and not failure.is_refusal and time.time_ns() - letters[-1].written < STALE_AFTER:
            if not self._tries:
                log.warning("%s did not take an alert, which will be tried again: %s", name, failure.reason)
            self._retry_at = time.monotonic() + PAUSES[min(self._tries, len(PAUSES) - 1)]
            self._tries += 1
            self.failures += self._tries >= len(PAUSES)
            return False
        if failure:
            log.error(
                "%s refused an alert, which is dropped: %s; check it with `netdensest alert test`",
                name,
                failure.reason,
            )
            self.failures += 1
        elif self._tries:
            log.info("%s takes alerts again", name)
        if self.destination.is_for_people:
            self._rested_at = max(self._rested_at, time.monotonic()) + REFILL
        self._tries = 0
        with self._change:
            done = {letter.written for letter in letters}
            self.waiting = [letter for letter in self.waiting if letter.written not in done]
        for letter in letters:
            self._outbox.remove(letter)
        return True


def _is_one_event(first: Letter, other: Letter) -> bool:
    """Episodes of different watches that began together, and both go on or are both over."""
    a, b = first.record, other.record
    is_alike = a.watch != b.watch and isinstance(a, EpisodeEnd) == isinstance(b, EpisodeEnd)
    return other is first or (is_alike and abs(parse_time(a.began) - parse_time(b.began)) <= MINUTE)
