"""Decides when the hook is called, and with which rules.

state   event                                                   next state   call
none    a major episode that is not muted                       open         start
open    a further record of it                                  open         update
open    its last episode ends                                   held
held    an episode of the same incident                         open         update, if that adds a rule
held    the hold has passed, or the incident is accepted        ended        end
any     the operator withdraws it                               ended        end; no start follows for the incident
ended   an episode of the same incident, soon after the end     open         start, with twice the hold

A rule may drop its traffic before it is sampled. So while there is a hold, traffic that is no longer seen keeps its
rules.
"""

import logging
import time
from contextlib import suppress
from dataclasses import replace
from ipaddress import ip_network
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from netdensest.alerts.destinations import hook_of
from netdensest.alerts.hook import HookWorker
from netdensest.alerts.incidents import MIN_CLOCK_STEP_BACK
from netdensest.describe.limits import without
from netdensest.describe.stored_rules import filter_fields, rules_of
from netdensest.episodes.record_builder import interrupted
from netdensest.episodes.same_traffic import MIN_MAIN_SHARE
from netdensest.records import (
    AnyEpisodeRecord,
    EpisodeEnd,
    EpisodeRecord,
    EpisodeUpdate,
    Fault,
    incident_number,
)
from netdensest.settings import Settings
from netdensest.settings.options import settings_of
from netdensest.settings.units import HOUR, MINUTE, SECOND, format_count, parse_time
from netdensest.storage.open_alerts import HookCall, Mitigation, OpenAlertsFile, withdrawal_requests
from netdensest.storage.outbox import Step

log = logging.getLogger(__name__)

R = TypeVar("R", bound=EpisodeRecord)

MAX_DOUBLED_HOLD = 4 * HOUR
# Traffic has returned "soon after the end" if it took no longer than the hold, within these limits.
MIN_RETURN_TIME, MAX_RETURN_TIME = 30 * SECOND, 5 * MINUTE
MAX_KEPT_RULES = 15  # of earlier records, in one mitigation
FAILED_END_FAULT_TIME = HOUR  # for which the operator's alert about a failed end stays open
COST_FIELDS = "filter_collateral", "filter_cost_share"
FILTER_FIELDS = "filter", "filter_nftables", "rules", "filter_reason", *COST_FIELDS


class Mitigations:
    """The mitigations, and a worker for each hook. The caller holds the file's lock, and saves the file."""

    def __init__(self, file: OpenAlertsFile, state_dir: Path | None) -> None:
        self.failures = 0  # of calls
        self.workers: dict[str, HookWorker] = {}  # by key; one that was replaced stays, to undo its starts
        self._file, self._state_dir, self._all = file, state_dir, file.open.mitigations
        self._settings = Settings()
        self._keys: dict[str | None, str | None] = {}  # of the general hook, and of those that watches set
        self._now = 0  # the traffic's time; 0 until this run knows it
        # The last run's end has interrupted these. Their holds begin once this run knows the traffic's time.
        self._interrupted: list[Mitigation] = []
        self._last_queued = max(
            (call.queued for each in self._all.values() for call in each.calls), default=0
        )

    def configure(self, settings: Settings) -> None:
        """Start a worker for each hook. A start whose hook has been replaced by a restart passes to the new one."""
        names = [None, *(watch.name for watch in settings.watches if "hook" in dict(watch.overrides))]
        hooks = {name: hook_of(settings_of(settings, name)) for name in names}
        self._settings = settings
        self._keys = {name: hook.key if hook else None for name, hook in hooks.items()}
        for hook in filter(None, hooks.values()):
            if hook.key not in self.workers:
                self.workers[hook.key] = HookWorker(
                    hook, self._file, self._state_dir, self._timeout_of, self._note_call
                )
        orphans = [each for each in self._all.values() if each.hook not in self.workers]
        for each in orphans:
            each.hook = self._key_for(each.record.watch) or each.hook
        if count := sum(bool(each.told) and each.hook not in self.workers for each in orphans):
            log.warning(
                "no hook is set to end %s; set it again, or see `netdensest mitigation list`",
                format_count(count, "mitigation"),
            )
        for worker in self.workers.values():
            worker.wake()

    @property
    def held_incidents(self) -> frozenset[int]:
        """The incidents that are not over although no episode may be open, since a rule could hide their traffic."""
        return frozenset(each.incident for each in self._all.values() if each.hold or each.is_withdrawn)

    @property
    def waiting(self) -> int:
        return sum(len(each.calls) for each in list(self._all.values()))

    @property
    def announced(self) -> int:
        """The number of starts that a hook has had no end for."""
        return sum(bool(each.told) for each in list(self._all.values()))

    def fault(self) -> Fault | None:
        """Return a fault if the latest call for some mitigation has failed."""
        if not (failed := [each for each in list(self._all.values()) if each.problem]):
            return None
        last, more = failed[-1], f", and for {len(failed) - 1} more" * (len(failed) > 1)
        is_end = last.has_ended and not last.calls
        verb = "failed to end" if is_end else "declined or failed for"
        cure = "Withdraw its rules by hand" if is_end else "Its attack may not be dropped, so act by hand"
        summary = f"The hook {verb} episode {last.episode}{more}: {last.problem}".rstrip(".")
        return Fault("hook", summary, cure, last.record.time)

    def follow(self, record: AnyEpisodeRecord) -> None:
        """Start, update or hold the mitigation of the record's episode, by the table above."""
        own = next((each for each in self._all.values() if record.episode in each.open_episodes), None)
        if isinstance(record, EpisodeEnd):
            if own:
                self._leave(own, record)
            return
        if own and not own.is_withdrawn and not _is_for_same_victims(own, record):
            own.open_episodes.remove(record.episode)
            own = None
        hook, incident = self._key_for(record.watch), incident_number(record)
        related = [each for each in self._all.values() if each.incident == incident]
        held = (m for m in related if m.hold and not m.has_ended and m.hook == hook)
        own = own or next((each for each in related if each.is_withdrawn), None)
        own = own or next((each for each in held if _is_for_same_victims(each, record)), None)
        is_wanted = record.severity == "major" and not record.is_muted
        if own:
            own.open_episodes.add(record.episode)
            if is_wanted and not own.has_ended:
                self._update(own, record)
        elif is_wanted and hook and record.episode not in self._all:
            hold = 0 if record.kind == "loss" else settings_of(self._settings, record.watch).hook_hold
            doubled = [min(2 * each.hold, MAX_DOUBLED_HOLD) for each in related if each.has_ended and hold]
            own = Mitigation(
                record.episode, incident, hook, record, {record.episode}, max([int(hold), *doubled])
            )
            self._all[record.episode] = own
            self._queue(own, "start")

    def pass_time(self, now: int) -> bool:
        """End and forget the mitigations that are due at this time of the traffic. Return whether there were any."""
        self._now, has_changed = now, False
        while now and self._interrupted:
            each = self._interrupted.pop()
            each.due_at = max(each.due_at, now + each.hold)
        for each in list(self._all.values()):
            wait = each.due_at - now
            longest = each.hold + self._settings.resolve_after + MIN_CLOCK_STEP_BACK
            if each.open_episodes or (0 < wait <= longest) or (wait > 0 and not now):
                continue
            if not each.has_ended:
                self._end(each)
            elif not each.calls:
                del self._all[each.episode]
            else:
                continue
            has_changed = True
        return has_changed

    def take_withdrawals(self) -> None:
        """Withdraw what `mitigation withdraw` has asked for, and save that before the request is deleted."""
        for incident, request in (withdrawal_requests(self._state_dir) if self._state_dir else {}).items():
            for each in (each for each in self._all.values() if each.incident == incident):
                each.is_withdrawn = True
                if not each.has_ended:
                    log.info("the mitigation of episode %d is withdrawn, as requested", each.episode)
                    self._end(each)
            self._file.save()
            with suppress(OSError):
                request.unlink()

    def accept(self, incident: int) -> None:
        """Let the incident's mitigations end as soon as none of their episodes is open."""
        for each in self._all.values():
            if each.incident == incident:
                each.hold = each.due_at = 0

    def end_all(self) -> None:
        for each in self._all.values():
            each.open_episodes = set()
            if not each.has_ended:
                self._end(each)
            each.hold, each.due_at, each.is_withdrawn = 0, 0, False

    def _key_for(self, watch: str | None) -> str | None:
        return self._keys.get(watch, self._keys[None])

    def _timeout_of(self, watch: str | None) -> float:
        return settings_of(self._settings, watch).hook_timeout / SECOND

    def _update(self, mitigation: Mitigation, record: AnyEpisodeRecord) -> None:
        before = mitigation.record
        if mitigation.hold:
            fields = msgspec.structs.asdict(record) | _held_filter(mitigation, record)
            fields["episode"], fields["watch"] = before.episode, before.watch
            mitigation.record = EpisodeUpdate(**fields)
        else:
            mitigation.record = record if record.filter else _with_filter_of(before, record)
        if record.episode == mitigation.episode or mitigation.record.rules != before.rules:
            self._queue(mitigation, "update")

    def _leave(self, mitigation: Mitigation, end: EpisodeEnd) -> None:
        """Take an episode's end. The hold counts from its last packet or, if its end was not seen, from now."""
        mitigation.open_episodes.remove(end.episode)
        if end.reason in ("accepted", "reset"):
            mitigation.hold = mitigation.due_at = 0
        seen_at = parse_time(end.ended) if end.reason == "calm" else max(parse_time(end.time), self._now)
        if mitigation.has_ended:
            mitigation.due_at = max(mitigation.due_at, seen_at + self._kept_time(mitigation))
            return
        before = mitigation.record
        same = msgspec.structs.replace(end, episode=before.episode, watch=before.watch)
        mitigation.record, mitigation.held_rules = _with_filter_of(before, same), len(before.rules)
        if mitigation.hold:
            mitigation.due_at = max(mitigation.due_at, seen_at + mitigation.hold)
            if not self._now and end.reason == "interrupted":
                self._interrupted.append(mitigation)
        elif not mitigation.open_episodes:
            self._end(mitigation)

    def _end(self, mitigation: Mitigation) -> None:
        if not isinstance(mitigation.record, EpisodeEnd):
            mitigation.record = interrupted(mitigation.record)
        mitigation.has_ended, kept_time = True, self._kept_time(mitigation)
        mitigation.due_at = kept_time and max(self._now, parse_time(mitigation.record.time)) + kept_time
        self._queue(mitigation, "end")

    def _kept_time(self, mitigation: Mitigation) -> int:
        """Return for how long after its end it still affects the next episode of its incident."""
        return_time = min(max(mitigation.hold, MIN_RETURN_TIME), MAX_RETURN_TIME)
        if mitigation.is_withdrawn:
            return max(return_time, settings_of(self._settings, mitigation.record.watch).resolve_after)
        return return_time if mitigation.hold else 0

    def _queue(self, mitigation: Mitigation, step: Step) -> None:
        """Queue a call. An update replaces one that still waits, so a slow hook does not fall ever further behind."""
        calls, self._last_queued = mitigation.calls, max(time.time_ns(), self._last_queued + 1)
        if step == "update" and len(calls) > 1 and calls[-1].step == "update":
            calls.pop()
        calls.append(HookCall(self._last_queued, step, mitigation.record))
        if worker := self.workers.get(mitigation.hook):
            worker.wake()

    def _note_call(self, mitigation: Mitigation, call: HookCall) -> None:
        if not mitigation.problem:
            if call.step == "end":
                log.info("the hook has had the end of episode %d", mitigation.episode)
            return
        self.failures += 1
        log.error(
            "the hook did not take the %s of episode %d: %s",
            call.step,
            mitigation.episode,
            mitigation.problem,
        )
        if call.step == "end":
            mitigation.hold, mitigation.due_at = 0, max(mitigation.due_at, self._now + FAILED_END_FAULT_TIME)


def _is_for_same_victims(mitigation: Mitigation, record: EpisodeRecord) -> bool:
    """Whether an episode may share the mitigation. Another watch has its own limits, so it must add no victim."""

    def victims(each: EpisodeRecord) -> list[object]:
        named = [target for rule in each.rules for target in rule.targets]
        return list(map(ip_network, named or [t.target for t in each.targets if t.share >= MIN_MAIN_SHARE]))

    return record.watch == mitigation.record.watch or not without(victims(record), victims(mitigation.record))


def _with_filter_of(other: EpisodeRecord, record: R) -> R:
    fields = {name: getattr(other, name) for name in FILTER_FIELDS} if other.filter else {}
    return msgspec.structs.replace(record, **fields)


def _held_filter(mitigation: Mitigation, record: EpisodeRecord) -> dict[str, Any]:
    """Return the fields of a filter with the record's rules, and with the earlier rules that those do not replace.

    A rule is replaced by a later one for the same targets and vectors, unless its episode has ended.
    """
    before, new = mitigation.record, rules_of(record)
    kept = [
        rule
        for index, rule in enumerate(rules_of(before))
        if index < mitigation.held_rules
        or not any(replace(n, sources=(), lengths=None).covers(rule) for n in new)
    ][-MAX_KEPT_RULES:]
    if not kept:
        return {}
    if not (new := [rule for rule in new if not any(each.covers(rule) for each in kept)]):
        return {name: getattr(before, name) for name in FILTER_FIELDS}
    fields = filter_fields([*kept, *new], max(rule.vlan_tags for rule in (*before.rules, *record.rules)))
    for name in COST_FIELDS:  # the sum is an upper bound
        shares = [getattr(each, name) for each in (before, record)]
        fields[name] = None if None in shares else min(sum(shares), 1.0)
    return fields
