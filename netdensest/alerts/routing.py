"""Runs a worker for each destination, and gives each alert to the workers that `address_book.py` names."""

import logging
import time
from collections import Counter
from collections.abc import Collection, Iterable, Sequence

import msgspec

from netdensest.alerts.address_book import AddressBook, url_of
from netdensest.alerts.delivery import MAX_ALERT_AGE_NS, DeliveryWorker
from netdensest.alerts.destinations import Routes
from netdensest.settings import Settings
from netdensest.settings.units import format_count
from netdensest.storage.outbox import Address, Outbox, QueuedAlert

log = logging.getLogger(__name__)


class Router:
    """Has a `DeliveryWorker` for each destination, and queues alerts for them. Call `configure` first."""

    def __init__(self, outbox: Outbox, waiting: list[QueuedAlert], *, is_replay: bool) -> None:
        """`waiting` has the alerts that the last run has left in the outbox."""
        self.workers: dict[str, DeliveryWorker] = {}  # by key; also removed ones that are still owed an end
        self.book = AddressBook(Settings(), {None: []}, self.workers)
        self._outbox, self._is_replay = outbox, is_replay
        self._past_failures: Counter[str] = Counter()  # by kind, of the workers that are gone
        self._held = waiting  # alerts that have no receiver at present
        self._last_written = max((alert.written for alert in self._held), default=0)

    def configure(self, settings: Settings, routes: Routes, owed: Collection[str]) -> None:
        """Start and stop workers to match `routes`, and address the waiting alerts anew.

        `owed` has the keys of the destinations that are waiting for an end. Those stay, even if they were removed.
        """
        self.book = AddressBook(settings, routes, self.workers)
        configured = self._start_workers(routes)
        alerts, self._held = self._held, []
        for key, worker in list(self.workers.items()):
            moved = worker.take(lambda alert: self.book.receivers(alert.address) != [alert.destination])
            alerts += moved
            # A URL that was replaced before it took a start has most likely been corrected.
            is_corrected = any(alert.step == "start" for alert in moved)
            if key not in configured and not worker.waiting and (is_corrected or key not in owed):
                self._stop_worker(key)
        self._forward(alerts)

    def send(self, alert: QueuedAlert, addresses: Iterable[Address]) -> None:
        """Queue a copy of the alert for each address. If its destination was replaced, the old and the new get one."""
        reachable: dict[str, Address] = {}
        unreachable: dict[str, Address] = {}
        for address in addresses:
            keys = self.book.receivers(address) + [address.key] * self.book.may_still_receive(address)
            reachable |= dict.fromkeys(keys, address)
            if not keys:
                unreachable[address.key] = address
        for key, address in reachable.items():
            self.workers[key].enqueue(self._stored(alert, address, key, self._next_time()))
        for key, address in unreachable.items():
            log.warning(
                "a receiver of %s is no longer configured, so it gets no further alerts", alert.subject
            )
            self._held.append(self._stored(alert, address, key, self._next_time()))

    def repeat(self, alerts: Sequence[tuple[QueuedAlert, Sequence[Address]]], kind: str) -> None:
        """Offer alerts that were sent before to their destinations of one kind again. They are not stored."""
        for key, worker in self.workers.items():
            if worker.destination.kind == kind:
                worker.repeat(
                    [alert for alert, to in alerts if any(key in self.book.receivers(a) for a in to)]
                )

    def failures(self, kind: str) -> int:
        workers = [worker for worker in list(self.workers.values()) if worker.destination.kind == kind]
        return self._past_failures[kind] + sum(worker.failures for worker in workers)

    def _start_workers(self, routes: Routes) -> Collection[str]:
        """Give each configured destination a worker, and return their keys. Of equal ones, the first is used."""
        configured = {each.key: each for route in reversed(list(routes.values())) for each in route}
        for key, destination in configured.items():
            self.workers[key] = self.workers.get(key) or DeliveryWorker(destination, self._outbox)
            self.workers[key].destination = destination
        return configured

    def _stop_worker(self, key: str) -> None:
        worker = self.workers.pop(key)
        worker.close()
        self._past_failures[worker.destination.kind] += worker.failures

    def _forward(self, alerts: list[QueuedAlert]) -> None:
        """Give alerts of the outbox to their present receivers. One that has none is held until it is too old."""
        # Copies for several old receivers reach a new one once.
        forwarded: set[tuple[object, ...]] = set()
        for alert in sorted(alerts, key=lambda alert: alert.written):
            address = self.book.address_of(alert)
            keys = self._receivers_of_stored(alert, address)
            if not keys and time.time_ns() - alert.written < MAX_ALERT_AGE_NS:
                self._held.append(alert)
                continue
            message = msgspec.json.encode(alert.record), alert.step
            keys = [key for key in keys if key == alert.destination or (key, *message) not in forwarded]
            forwarded.update((key, *message) for key in keys)
            if not keys:
                self._outbox.remove(alert)
            for index, key in enumerate(keys):  # the first copy replaces the file
                self.workers[key].enqueue(self._stored(alert, address, key, alert.written + index))
        if held := sum(alert.is_replay == self._is_replay for alert in self._held):
            log.log(
                logging.INFO if self._is_replay else logging.WARNING,
                "the outbox keeps %s for receivers that are no longer configured, for three days",
                format_count(held, "alert"),
            )

    def _receivers_of_stored(self, alert: QueuedAlert, address: Address) -> list[str]:
        """Return the keys that are to get a stored alert. A replay and the daemon never redirect each other's."""
        keys = self.book.receivers(address)
        if alert.is_replay == self._is_replay:
            return keys
        return [key for key in keys if url_of(key) == url_of(address.key)]

    def _next_time(self) -> int:
        """Return the present time, made unique because it names an alert's file."""
        self._last_written = max(time.time_ns(), self._last_written + 1)
        return self._last_written

    def _stored(self, alert: QueuedAlert, address: Address, key: str, written: int) -> QueuedAlert:
        """Return a copy of the alert for the destination `key`, which stands for `address`. It is in the outbox."""
        copy = msgspec.structs.replace(
            alert, written=written, destination=key, owner=address.owner, siblings=address.siblings
        )
        if copy != alert:
            self._outbox.add(copy)
        return copy
