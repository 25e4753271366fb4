"""What one caller may see. A route's handler has no other way to the data, so it cannot show more."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from netdensest.describe.limits import Limits
from netdensest.errors import InputError, NetdensestError, UsageError
from netdensest.history.archive.view import ArchiveView
from netdensest.query.memory import Memory
from netdensest.records import EpisodeRecord, incident_number
from netdensest.render.filter_forms import limited_rules
from netdensest.render.timeline import Point
from netdensest.settings import Settings
from netdensest.storage.episode_store import EpisodeStore
from netdensest.storage.open_alerts import request_withdrawal
from netdensest.storage.users import User
from netdensest.web.customers import FILTER_WITHHELD, CustomerView, customer_run_status
from netdensest.web.source import RunStatus, Snapshot, Source

UNKNOWN_WATCH = "there is no such watch yet; /api/watches lists them"


class Refusal(NetdensestError):
    """A request that is not answered, with its HTTP status."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


@dataclass
class Scope:
    """A source as one caller sees it. A refusal is the same whether or not the hidden thing exists."""

    _source: Source
    watches: Collection[str | None] = ()  # to which the caller is limited; empty for all
    user: User | None = None
    cookie: str | None = None  # with which they are signed in
    is_change: bool = False  # which needs the state as it is now
    before_reading: Callable[[], None] = lambda: None  # for the views of the memory

    @property
    def settings(self) -> Settings:
        return self._source.settings

    @cached_property
    def snapshot(self) -> Snapshot:
        return self._customer.snapshot if self.watches else self._whole

    @cached_property
    def _whole(self) -> Snapshot:
        return self._source.snapshot(is_fresh=self.is_change)

    @cached_property
    def _customer(self) -> CustomerView:
        return CustomerView(self._whole, self.watches)

    def of_watch(self, watch: str | None, snapshot: Snapshot) -> "Scope":
        """Return what a customer with this watch would see of a part of the snapshot."""
        scope = Scope(self._source, [self.own_watch(watch)])
        scope._whole = snapshot
        return scope

    def may_see(self, watch: str | None) -> bool:
        return not self.watches or watch in self.watches

    def own_watch(self, watch: str | None) -> str | None:
        """Return the watch that is meant. None is the whole input, which for a customer is their only watch."""
        if watch is None and len(self.watches) > 1:
            raise UsageError(f"name one of your watches, as in watch={next(iter(self.watches))}")
        watch = next(iter(self.watches), None) if watch is None else watch
        if not self.may_see(watch):
            raise Refusal(403, "that is none of your watches; /api/watches lists them")
        return watch

    def judged_watch(self, watch: str | None) -> str | None:
        """Return the watch that is meant, for a document that only an analysed watch has.

        Without a name, that is the unnamed watch or else the worst.
        """
        rows = self.snapshot.rows
        watch = self.own_watch(rows[0].watch if watch is None and rows else watch)
        if all(each.watch != watch for each in self.snapshot.statuses):
            raise Refusal(404, UNKNOWN_WATCH)
        return watch

    def run_status(self, watch: str | None) -> RunStatus:
        if not (run := self._source.run_status(self.own_watch(watch))):
            raise Refusal(404, UNKNOWN_WATCH)
        return customer_run_status(run) if self.watches else run

    def points(self, watch: str | None) -> tuple[Sequence[Point], int]:
        return self._source.points(self.own_watch(watch))

    def memory(self, watch: str | None) -> Memory:
        """Return the memory of a watch or of the whole input. It may have no blocks yet."""
        memory, snapshot = self._source.memory(watch := self.own_watch(watch)), self.snapshot
        if not memory and watch:
            raise Refusal(404, UNKNOWN_WATCH)
        memory = memory or Memory(ArchiveView.empty(), self.settings)
        memory.view.before_reading = self.before_reading
        return replace(
            memory,
            episodes=lambda: snapshot.episodes_of(watch),
            selections=snapshot.selections,
            patterns=snapshot.patterns,
        )

    def episode(self, number: int) -> EpisodeRecord:
        record = self._recorded(number)
        return self._customer.record(record) if self.watches else record

    def limits(self, record: EpisodeRecord) -> Limits:
        """Return the limits for an episode's filter, or raise an InputError that says why it has none to show."""
        limits = self._source.limits(record.watch)
        rules = limited_rules(record, limits)
        if self.watches and self._customer.names_others(record, rules):
            raise InputError(f"episode {record.episode} has no filter: {FILTER_WITHHELD}")
        return limits

    def accept(self, number: int) -> None:
        self._check_own_incident(number)
        with self.store() as store:
            store.request_acceptance(number)

    def withdraw(self, number: int) -> None:
        """Ask the daemon to end the mitigations of an episode's incident."""
        self._check_own_incident(number)
        known = (
            each.incident for each in self._whole.mitigations if number in (each.episode, *each.open_episodes)
        )
        incident = next(known, None) or incident_number(self._recorded(number))
        if incident not in self._whole.withdrawable:
            raise Refusal(404, f"episode {number} has no mitigation; /api/mitigations lists them")
        request_withdrawal(Path(self.settings.state_dir), incident)

    @contextmanager
    def store(self) -> Iterator[EpisodeStore]:
        """Open the episode store, which has the rows of all watches. The caller checks them with `may_see`."""
        try:
            with closing(EpisodeStore.open(Path(self.settings.state_dir), create=False)) as store:
                yield store
        except InputError as error:
            raise Refusal(
                503, "the state folder cannot be used now" if self.watches else str(error)
            ) from None

    def _recorded(self, number: int) -> EpisodeRecord:
        """Return the full record of an episode that the caller may see, or raise a Refusal.

        The store has the episodes that are too old or too new for the snapshot.
        """
        record = next((each for each in reversed(self._whole.episodes) if each.episode == number), None)
        if not record and self.settings.state_dir:
            with suppress(UsageError), self.store() as store:
                record = store.episode(number).record
        if not record or not self.may_see(record.watch):
            raise Refusal(404, "there is no such episode; /api/episodes lists them")
        return record

    def _check_own_incident(self, number: int) -> None:
        """Refuse a customer if another watch has a part in the episode's incident.

        Accepting and withdrawing hold for a whole incident, also for the targets that join it later.
        """
        record = self._recorded(number)
        if self.watches and self._customer.shares_incident(record):
            raise Refusal(403, "this would reach beyond your watches; ask the provider to do it")
