"""Delivers the alerts of one destination in order, with retries, and with a rate limit for those that people read."""

import logging
import threading
import time
from collections.abc import Callable
from itertools import filterfalse

from netdensest.alerts.destination import Destination
from netdensest.records import Fault
from netdensest.settings.units import DAY, MINUTE, SECOND, format_count, parse_time
from netdensest.storage.outbox import Outbox, QueuedAlert

log = logging.getLogger(__name__)

MAX_QUEUED_ALERTS = 1000  # for each destination; beyond it, the oldest is dropped
RETRY_DELAYS_SECONDS = 1, 5, 25, 60  # seconds before each retry; the last is repeated
MAX_ALERT_AGE_NS = 3 * DAY  # an older alert is dropped at its next failure
# Messages to chats and mail are limited by a token bucket, and each message takes one token.
MAX_BURST_MESSAGES = 6  # the size of the bucket
SECONDS_PER_TOKEN = 120  # the rate at which it refills
# One event may show on several watches, so a watch's alert waits about a window for those of the others.
MIN_GROUPING_SECONDS = 3
MAX_GROUPING_SECONDS = 15
SAME_EVENT_NS = MINUTE  # episodes of different watches that began no further apart count as one event


class DeliveryWorker:
    """A thread that sends the alerts of one destination. It starts at once.

    An alert stays in `waiting` and in the outbox until it is delivered or dropped. `failures` counts dropped
    alerts, unexpected errors, and the failed tries after which the retry delay is at its longest.
    """

    def __init__(self, destination: Destination, outbox: Outbox) -> None:
        self.destination = destination
        self.failures = 0
        self.waiting: list[QueuedAlert] = []
        self._outbox = outbox
        self._repeats: list[QueuedAlert] = []  # that are sent once more if nothing is waiting
        self._failed_tries = 0  # in a row
        self._oldest_at_error: QueuedAlert | None = None  # at the last unexpected error
        self._is_closing = False
        self._is_aborted = False
        self._retry_at = 0.0  # monotonic seconds, as are the next two
        self._not_before = 0.0  # as the receiver asked
        self._delivered_at = 0.0
        self._bucket_full_at = 0.0  # the monotonic time at which the token bucket is full again
        self._condition = threading.Condition()
        self._thread = threading.Thread(target=self._run, name=destination.kind, daemon=True)
        self._thread.start()

    def enqueue(self, alert: QueuedAlert) -> None:
        """Queue an alert that the caller has already put in the outbox."""
        with self._condition:
            self.waiting.append(alert)
            self._repeats = [each for each in self._repeats if each.topic != alert.topic]
            if len(self.waiting) > MAX_QUEUED_ALERTS:  # an end may close something, so it is kept longest
                index = next((i for i, each in enumerate(self.waiting) if each.step != "end"), 0)
                self._outbox.remove(self.waiting.pop(index))
                self.failures += 1
            self._condition.notify()

    def repeat(self, alerts: list[QueuedAlert]) -> None:
        """Send these as one message once nothing is waiting. There is no retry, since later ones replace them."""
        with self._condition:
            self._repeats = alerts
            self._condition.notify()

    def take(self, is_wanted: Callable[[QueuedAlert], bool]) -> list[QueuedAlert]:
        """Remove some waiting alerts from the queue, and return them. They stay in the outbox."""
        with self._condition:
            taken = list(filter(is_wanted, self.waiting))
            self.waiting = list(filterfalse(is_wanted, self.waiting))
        return taken

    def close(self) -> None:
        """Make the thread send what is waiting without any delay, and end when that is done or a try fails."""
        with self._condition:
            self._is_closing = True
            self._condition.notify()

    def join(self, since: float, wait_seconds: float, *, while_progressing: bool) -> None:
        """Wait for the thread until `wait_seconds` after the monotonic time `since`, and warn of what is left.

        With `while_progressing`, the time counts anew from each delivery.
        """
        while self._thread.is_alive():
            remaining = max(since, self._delivered_at * while_progressing) + wait_seconds - time.monotonic()
            if remaining <= 0:
                self._is_aborted = True
                break
            self._thread.join(remaining)
        if self.waiting:
            log.warning(
                "%s for %s could not be delivered yet",
                format_count(len(self.waiting), "alert"),
                self.destination.name,
            )

    def _run(self) -> None:
        while True:
            try:
                if not self._send_next():
                    return
            except Exception as error:  # the later alerts must still go out
                self._survive(error)

    def _send_next(self) -> bool:
        """Wait for a message and try to send it. Return False when the thread is to end."""
        if not (alerts := self._next_batch()):
            return False
        if not alerts[0].written:  # these come from `repeat`, so they are neither stored nor retried
            self.failures += bool(self.destination.deliver(alerts))
            return True
        was_closing = self._is_closing
        is_done = self._deliver(alerts)
        # A closing worker gives up at a failure, unless the receiver has said when to try again.
        gives_up = was_closing and not is_done and self._not_before <= time.monotonic()
        return not self._is_aborted and not gives_up

    def _survive(self, error: Exception) -> None:
        """Count and log an unexpected error. The oldest alert is tried once more, and then dropped as its cause."""
        with self._condition:
            oldest = next(iter(self.waiting), None)
            is_repeated, self._oldest_at_error = oldest is self._oldest_at_error, oldest
            if is_repeated:
                del self.waiting[:1]
        if oldest and is_repeated:
            self._outbox.remove(oldest)
        self.failures += 1
        log.error(
            "an alert for %s met an unexpected error, and is %s: %s; please report it",
            self.destination.name,
            "dropped" if is_repeated else "tried again",
            self.destination.safe(repr(error)),
        )

    def _next_batch(self) -> list[QueuedAlert]:
        """Wait until a message is due, and return its alerts. Returns none once the worker is closed and empty."""
        with self._condition:
            while self.waiting or not self._is_closing:
                if self._repeats and not self.waiting:
                    repeats, self._repeats = self._repeats, []
                    return repeats
                now = time.monotonic()
                due, alerts = self._next_message(now) if self.waiting else (None, [])
                if due is not None:
                    due = self._not_before if self._is_closing else max(due, self._retry_at, self._not_before)
                    if due <= now:
                        return alerts
                self._condition.wait(None if due is None else due - now)
            return []

    def _next_message(self, now: float) -> tuple[float, list[QueuedAlert]]:
        """Return the monotonic time at which the next message is due, and its alerts.

        Programs and pagers get one alert at a time. A chat gets the alerts of one event together. The start of a
        major incident needs no token. The rest goes as one digest if there are too few tokens to send it separately.
        """
        if not self.destination.is_rate_limited:
            return now, self.waiting[: None if self.destination.takes_all_at_once else 1]
        urgent = [
            alert for alert in self.waiting if alert.step == "start" and alert.record.severity == "major"
        ]
        if urgent:  # anything older about the same incident must not arrive after it
            first = next(alert for alert in self.waiting if alert.topic == urgent[0].topic)
            return now + _grouping_wait(first), [first, *(a for a in urgent if _is_same_event(first, a))]
        first = self.waiting[0]
        event = [first, *(alert for alert in self.waiting if _is_same_event(first, alert))]
        tokens = MAX_BURST_MESSAGES - max(self._bucket_full_at - now, 0) / SECONDS_PER_TOKEN
        due = now + max((1 - tokens) * SECONDS_PER_TOKEN, _grouping_wait(first))
        return due, self.waiting[:] if len(self.waiting) - len(event) + 1 > tokens else event

    def _deliver(self, alerts: list[QueuedAlert]) -> bool:
        """Try to send one message. Returns True if its alerts were delivered or dropped, and False if they stay."""
        name = self.destination.name
        failure = self.destination.deliver(alerts)
        if failure and self._is_aborted:
            return False
        if failure and not failure.is_permanent and time.time_ns() - alerts[-1].written < MAX_ALERT_AGE_NS:
            if not self._failed_tries:
                log.warning("%s did not take an alert, which will be tried again: %s", name, failure.reason)
            delay = RETRY_DELAYS_SECONDS[min(self._failed_tries, len(RETRY_DELAYS_SECONDS) - 1)]
            self._retry_at = time.monotonic() + min(delay, self.destination.max_retry_seconds)
            self._not_before = time.monotonic() + failure.retry_after
            self._failed_tries += 1
            if self._failed_tries >= len(RETRY_DELAYS_SECONDS):
                self.failures += 1
            return False
        if failure:
            log.error(
                "%s did not take the %s of %s, which is dropped: %s",
                name,
                alerts[0].step,
                alerts[0].subject,
                failure.reason,
            )
            self.failures += 1
        elif self._failed_tries:
            log.info("%s takes alerts again", name)
        now = self._delivered_at = time.monotonic()
        empty = now + MAX_BURST_MESSAGES * SECONDS_PER_TOKEN
        self._bucket_full_at = min(max(self._bucket_full_at, now) + SECONDS_PER_TOKEN, empty)
        self._failed_tries = 0
        with self._condition:
            done = {alert.written for alert in alerts}
            self.waiting = [alert for alert in self.waiting if alert.written not in done]
        for alert in alerts:
            self._outbox.remove(alert)
        return True


def _grouping_wait(alert: QueuedAlert) -> float:
    """Return the seconds for which an alert should still wait for other watches' alerts of its event."""
    if isinstance(alert.record, Fault) or not alert.record.watch:
        return 0
    wait = min(max(alert.record.seconds_so_far / 2, MIN_GROUPING_SECONDS), MAX_GROUPING_SECONDS)
    return min(wait - (time.time_ns() - alert.written) / SECOND, wait)


def _is_same_event(first: QueuedAlert, other: QueuedAlert) -> bool:
    """Whether these are episodes of different watches that began together, and are both open or both over."""
    a, b = first.record, other.record
    if isinstance(a, Fault) or isinstance(b, Fault):
        return False
    is_alike = a.watch != b.watch and (first.step == "end") == (other.step == "end")
    return is_alike and abs(parse_time(a.began) - parse_time(b.began)) <= SAME_EVENT_NS
