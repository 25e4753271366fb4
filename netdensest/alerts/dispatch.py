"""Who is told of which records."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from urllib.parse import quote

from netdensest.alerts.courier import STALE_AFTER, Courier
from netdensest.alerts.destination import Destination
from netdensest.alerts.destinations import instance_name
from netdensest.records import AnyEpisodeRecord
from netdensest.settings import Settings
from netdensest.settings.options import settings_of
from netdensest.storage.outbox import Letter, Outbox

LAST_ORDERS = {False: 5, True: 30}  # seconds for what still waits at a stop, and at a replay's end


class Dispatch:
    def __init__(self, state_dir: Path | None, input_name: str, *, is_replay: bool) -> None:
        self._outbox, self._input_name, self._is_replay = Outbox(state_dir), input_name, is_replay
        self._couriers: dict[str, Courier] = {}
        self._dismissed_failures = {"webhook": 0, "notify": 0}
        self._settings, self._written = Settings(), 0
        self._routes: Mapping[str | None, Sequence[Destination]] = {None: []}
        self._unclaimed = self._outbox.read()

    def configure(self, settings: Settings, routes: Mapping[str | None, Sequence[Destination]]) -> None:
        """`routes` has the destinations of the watches that have their own, and under None those of the rest.

        Letters for a URL that is gone go to a new one of its kind: it has most likely been corrected.
        """
        self._settings, self._routes = settings, routes
        wanted = {each.key: each for route in reversed(list(routes.values())) for each in route}
        couriers = {
            key: self._couriers.get(key) or Courier(each, self._outbox) for key, each in wanted.items()
        }
        for key, courier in self._couriers.items():
            courier.destination = wanted.get(key, courier.destination)
            if key not in wanted:
                self._unclaimed += courier.dismiss()
                self._dismissed_failures[courier.destination.kind] += courier.failures
        newcomers = {each.kind: couriers[key] for key, each in wanted.items() if key not in self._couriers}
        letters, self._unclaimed, self._couriers = self._unclaimed, [], couriers
        for letter in letters:
            heir = (
                newcomers.get(letter.destination.partition("-")[0])
                if letter.is_replay == self._is_replay
                else None
            )
            if taker := couriers.get(letter.destination, heir):
                taker.take(letter)
            elif time.time_ns() - letter.written < STALE_AFTER:
                self._unclaimed.append(letter)
            else:
                self._outbox.remove(letter)

    def send(self, record: AnyEpisodeRecord) -> None:
        settings = settings_of(self._settings, record.watch)
        route = self._routes.get(record.watch, self._routes[None])
        if record.expected:
            return
        link = f"{settings.public_url}#episode-{record.episode}" if settings.public_url else None
        link = link and link + (f"&watch={quote(record.watch, safe='')}" if record.watch else "")
        for key, courier in ((each.key, self._couriers[each.key]) for each in route):
            if not courier.destination.is_for_people or record.severity in (
                "major",
                settings.notify_severity,
            ):
                self._written = max(time.time_ns(), self._written + 1)
                letter = Letter(
                    self._written,
                    key,
                    record,
                    instance_name(settings, self._input_name),
                    link,
                    self._is_replay,
                )
                self._outbox.add(letter)
                courier.take(letter)

    def failures(self, kind: str) -> int:
        couriers = [courier for courier in self._couriers.values() if courier.destination.kind == kind]
        return self._dismissed_failures[kind] + sum(courier.failures for courier in couriers)

    @property
    def waiting(self) -> int:
        return sum(len(courier.waiting) for courier in self._couriers.values())

    def close(self) -> None:
        deadline = time.monotonic() + LAST_ORDERS[self._is_replay]
        for courier in self._couriers.values():
            courier.close()
        for courier in self._couriers.values():
            courier.join(deadline)
