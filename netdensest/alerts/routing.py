"""Finds the receiver of each alert, and keeps one customer's alerts from another's receiver.

An alert is addressed to a destination's key and to its owner: the watch that set the destination. An owner is known
by the watch's name and criteria together, because either one can pass to another customer.
"""

import logging
import time
from collections import Counter
from collections.abc import Collection, Iterable

import msgspec

from netdensest.alerts.delivery import MAX_ALERT_AGE_NS, DeliveryWorker
from netdensest.alerts.destination import short_hash
from netdensest.alerts.destinations import Routes
from netdensest.settings import Settings
from netdensest.settings.units import format_count
from netdensest.storage.outbox import Address, Outbox, QueuedAlert

log = logging.getLogger(__name__)

GENERAL = ""  # the owner of the destinations that are set outside any watch


class Router:
    """Has a `DeliveryWorker` for each destination, and queues alerts for them. Call `configure` first."""

    def __init__(self, outbox: Outbox, *, is_replay: bool) -> None:
        self.workers: dict[str, DeliveryWorker] = {}  # by key; also removed ones that are still owed an end
        self._outbox, self._is_replay = outbox, is_replay
        self._owners: dict[str | None, str] = {}  # of the watches that set destinations
        self._keys: dict[str, list[str]] = {GENERAL: []}  # of each owner's destinations, with inherited ones
        self._past_failures: Counter[str] = Counter()  # by kind, of the workers that are gone
        self._held = outbox.read()  # alerts that have no receiver at present
        self._last_written = max((alert.written for alert in self._held), default=0)

    def configure(self, settings: Settings, routes: Routes, owed: Collection[str]) -> None:
        """Start and stop workers to match `routes`, and address the waiting alerts anew.

        `owed` has the keys of the destinations that are waiting for an end. Those stay, even if they were removed.
        """
        self._owners = {
            w.name: short_hash(repr((w.name, w.criteria))) for w in settings.watches if w.name in routes
        }
        self._keys = {self.owner_of(name): [each.key for each in route] for name, route in routes.items()}
        wanted = {each.key: each for route in reversed(list(routes.values())) for each in route}
        for key, destination in wanted.items():
            self.workers[key] = self.workers.get(key) or DeliveryWorker(destination, self._outbox)
            self.workers[key].destination = destination

        alerts, self._held = self._held, []
        for key, worker in list(self.workers.items()):
            moved = worker.take(lambda alert: self._keys_for(alert.address) != [alert.destination])
            alerts += moved
            # A URL that was replaced before it took a start has most likely been corrected.
            is_corrected = any(alert.step == "start" for alert in moved)
            if key not in wanted and not worker.waiting and (is_corrected or key not in owed):
                worker.close()
                self._past_failures[worker.destination.kind] += worker.failures
                del self.workers[key]
        forwarded: set[tuple[object, ...]] = set()
        for alert in sorted(alerts, key=lambda alert: alert.written):
            self._forward(alert, forwarded)
        if held := sum(alert.is_replay == self._is_replay for alert in self._held):
            log.log(
                logging.INFO if self._is_replay else logging.WARNING,
                "the outbox keeps %s for receivers that are no longer configured, for three days",
                format_count(held, "alert"),
            )

    def owner_of(self, watch: str | None) -> str:
        return self._owners.get(watch, GENERAL)

    def addresses(self, watch: str | None, kind: str) -> list[Address]:
        """Return the addresses of a watch's destinations of one kind."""
        owner = self.owner_of(watch)
        keys = tuple(key for key in self._keys[owner] if _kind(key) == kind)
        return [Address(key, GENERAL if key in self._keys[GENERAL] else owner, keys) for key in keys]

    def send(self, alert: QueuedAlert, addresses: Iterable[Address]) -> None:
        """Queue a copy of the alert for each address. If its destination was replaced, the old and the new get one."""
        recipients: dict[str, Address] = {}
        for address in addresses:
            keys = [*self._keys_for(address), *([address.key] if self._may_still_receive(address) else [])]
            recipients |= {key: self._readdressed(address, key) for key in keys or [address.key]}
        for key, address in recipients.items():
            self._last_written = max(time.time_ns(), self._last_written + 1)
            copy = self._stored(alert, address, self._last_written)
            if key in self._keys_for(address) or self._may_still_receive(address):
                self.workers[key].enqueue(copy)
            else:
                log.warning(
                    "a receiver of episode %d is no longer configured, so it gets no further alerts",
                    alert.record.episode,
                )
                self._held.append(copy)

    def failures(self, kind: str) -> int:
        workers = [worker for worker in list(self.workers.values()) if worker.destination.kind == kind]
        return self._past_failures[kind] + sum(worker.failures for worker in workers)

    def _forward(self, alert: QueuedAlert, forwarded: set[tuple[object, ...]]) -> None:
        """Give an alert of the outbox to its worker or workers, or hold it.

        A replay and the daemon never redirect each other's alerts, nor run each other's hooks. `forwarded` keeps
        the copies for several old recipients from each going to every new one.
        """
        address = alert.address if alert.owner is not None else self._address_in_format_1(alert)
        keys = self._keys_for(address)
        if alert.is_replay != self._is_replay:
            keys = [key for key in keys if _url(key) == _url(address.key) and _kind(key) != "hook"]
        if not keys and time.time_ns() - alert.written < MAX_ALERT_AGE_NS:
            self._held.append(alert)
            return
        message = alert.record.episode, alert.record.time, alert.step
        keys = [key for key in keys if key == alert.destination or (key, *message) not in forwarded]
        forwarded.update((key, *message) for key in keys)
        if not keys:
            self._outbox.remove(alert)
        for index, key in enumerate(keys):  # the first copy replaces the file
            self.workers[key].enqueue(
                self._stored(alert, self._readdressed(address, key), alert.written + index)
            )

    def _address_in_format_1(self, alert: QueuedAlert) -> Address:
        """Guess the owner. Without a watch or a match of the URL, there is no safe guess."""
        key, watch = alert.destination, alert.record.watch
        for owner in (self.owner_of(watch), GENERAL):
            if _url(key) in map(_url, self._keys[owner]):
                return Address(key, owner)
        return Address(key, None if watch else GENERAL)

    def _keys_for(self, address: Address) -> list[str]:
        """Return the keys of the workers that are to deliver to this address."""
        key, owner = address.key, address.owner
        if (
            owner not in self._keys
        ):  # its watch is gone or has other criteria, so only the same receiver will do
            return [key] if key in self.workers else []
        own = self._keys[owner]
        if key in own or (
            _kind(key) == "hook" and key in self.workers
        ):  # only that hook can undo its own work
            return [key]
        new = [each for each in own if _kind(each) == _kind(key) and each not in address.siblings]
        replacements = [each for each in new if _url(each) == _url(key)] or [
            each for each in new if owner == GENERAL or each not in self._keys[GENERAL]
        ]
        return replacements or ([key] if self._may_still_receive(address) else [])

    def _may_still_receive(self, address: Address) -> bool:
        """Whether the address's own worker still exists, and has not passed to another watch."""
        holders = {owner for owner, keys in self._keys.items() if address.key in keys}
        is_same_url = _url(address.key) in map(_url, self._keys.get(address.owner or GENERAL, []))
        return address.key in self.workers and (GENERAL in holders or not (holders or is_same_url))

    @staticmethod
    def _readdressed(address: Address, key: str) -> Address:
        return msgspec.structs.replace(address, key=key)

    def _stored(self, alert: QueuedAlert, address: Address, written: int) -> QueuedAlert:
        copy = msgspec.structs.replace(
            alert, written=written, destination=address.key, owner=address.owner, siblings=address.siblings
        )
        if copy != alert:
            self._outbox.add(copy)
        return copy


def _kind(key: str) -> str:
    return key.partition("-")[0]


def _url(key: str) -> str:
    """Return the part of a key that the headers or the recipient do not change."""
    return key.partition(".")[0]
