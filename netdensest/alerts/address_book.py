"""Says which destination is to get an alert, also after the configuration has changed.

An alert is addressed to a destination's *key* and to its *owner*: the watch that set the destination. An owner is known
by the watch's name and criteria together, because either one can pass to another customer. One customer's alert never
goes to another's receiver.

since the alert was addressed                                 it goes to
nothing has changed                                           the same destination
its owner is gone                                             the same destination, if that still runs
its owner has the same URL with other headers                 that one
its owner has other destinations of that kind                 those, unless they were told too or are inherited
its destination was removed                                   that, while it runs and no other watch has it
"""

from collections.abc import Container

from netdensest.alerts.destination import short_hash
from netdensest.alerts.destinations import Routes
from netdensest.settings import Settings
from netdensest.storage.outbox import Address, QueuedAlert

GENERAL = ""  # the owner of the destinations that are set outside any watch


def kind_of(key: str) -> str:
    """Return the name of the setting that a key's destination comes from."""
    return key.partition("-")[0]


def url_of(key: str) -> str:
    """Return the part of a key that the headers or the recipient do not change."""
    return key.partition(".")[0]


class AddressBook:
    """The keys of each owner's destinations under one configuration."""

    def __init__(self, settings: Settings, routes: Routes, running: Container[str]) -> None:
        """`running` holds the keys that have a worker, which a removed destination keeps while it is owed an end."""
        self._running = running
        self._owners: dict[str | None, str] = {
            watch.name: short_hash(repr((watch.name, watch.criteria)))
            for watch in settings.watches
            if watch.name in routes
        }
        # An owner's keys include those that it inherits.
        self._keys = {self.owner_of(name): [each.key for each in route] for name, route in routes.items()}

    def owner_of(self, watch: str | None) -> str:
        return self._owners.get(watch, GENERAL)

    def addresses(self, watch: str | None, kind: str) -> list[Address]:
        """Return the addresses of a watch's destinations of one kind."""
        owner = self.owner_of(watch)
        keys = tuple(key for key in self._keys[owner] if kind_of(key) == kind)
        return [Address(key, GENERAL if key in self._keys[GENERAL] else owner, keys) for key in keys]

    def receivers(self, address: Address) -> list[str]:
        """Return the keys of the destinations that stand for this address now, by the table above."""
        key, is_running = address.key, address.key in self._running
        if address.owner is None or address.owner not in self._keys:
            return [key] if is_running else []
        if key in self._keys[address.owner]:
            return [key]
        if replacements := self._replacements(address, address.owner):
            return replacements
        return [key] if self.may_still_receive(address) else []

    def may_still_receive(self, address: Address) -> bool:
        """Whether the address's own destination still runs, and is general or has passed to nobody else."""
        if address.key not in self._running:
            return False
        if address.key in self._keys[GENERAL]:
            return True
        is_configured = any(address.key in keys for keys in self._keys.values())
        has_new_headers = url_of(address.key) in map(url_of, self._keys.get(address.owner or GENERAL, []))
        return not is_configured and not has_new_headers

    def address_of(self, alert: QueuedAlert) -> Address:
        """Return a stored alert's address. Format 1 has no owner, so that is guessed where a guess is safe."""
        if alert.owner is not None:
            return alert.address
        key, watch = alert.destination, alert.record.watch
        for owner in (self.owner_of(watch), GENERAL):
            if url_of(key) in map(url_of, self._keys[owner]):
                return Address(key, owner)
        return Address(key, None if watch else GENERAL)

    def _replacements(self, address: Address, owner: str) -> list[str]:
        kind, url = kind_of(address.key), url_of(address.key)
        untold = [key for key in self._keys[owner] if kind_of(key) == kind and key not in address.siblings]
        with_same_url = [key for key in untold if url_of(key) == url]
        own = [key for key in untold if owner == GENERAL or key not in self._keys[GENERAL]]
        return with_same_url or own
