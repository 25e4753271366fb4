"""Finds the faults of the input: an exporter that has stopped, dropped data, and traffic that no watch covers."""

import logging
import time
from collections import deque
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from netdensest.capture.pauses import MIN_STOPPED_TIME, Pause, Pauses
from netdensest.records import Fault, FaultKind
from netdensest.render.text import fault_sentence, percent
from netdensest.settings.time_words import with_zone
from netdensest.settings.units import DAY, MINUTE, SECOND, parse_time, rfc3339
from netdensest.storage.open_alerts import OpenAlerts
from netdensest.windows.intake import Intake

log = logging.getLogger(__name__)

WHOLE_INPUT = ""  # in place of an exporter's name
STOP_KINDS = "exporter_stopped", "no_input"  # the faults in which a sender has stopped
# The longest time between an exporter's stop and a loss episode that it causes, apart from the exporter's delays.
MAX_ONSET_DIFFERENCE = 30 * SECOND
MAX_GROUP_SPREAD = MINUTE  # exporters that stop within so long of each other are one fault
UNKNOWN_SENDER_WAIT = 2 * MINUTE  # before an input whose pauses are not known has stopped
MAX_STOP_AGE = DAY  # after which an exporter counts as taken out of service
MAX_NAMED_EXPORTERS = 5
SHARE_SECONDS = 60  # over which a share is taken
MIN_SHARE_SECONDS = 10  # of running, before a share counts
CLEARING_RATIO = 0.5  # of its limit, below which a share is no longer a fault


class _Limit(NamedTuple):
    """When a share of missing data is a fault, and what the operator is then told."""

    share: float  # from which it is a fault
    min_total: int  # that the share must be of
    summary: str  # in which {} stands for the share
    cure: str


LIMITS: dict[FaultKind, _Limit] = {
    "dropped_datagrams": _Limit(
        0.01, 100, "This host has dropped {} of the flow datagrams", "Raise net.core.rmem_max, or sample fewer packets"
    ),
    "lost_exports": _Limit(
        0.05, 1000, "By their sequence numbers, {} of the exports were lost on their way here",
        "Check the exporters' load and the path from them; the page shows each one's losses",
    ),
    "dropped_packets": _Limit(
        0.01, 1000, "The capture has dropped {} of the packets", "Raise ring_size, or set sample_rate or a filter"
    ),
    "unwatched": _Limit(
        0.25, 1000, "No watch covers {} of the packets (unwatched), so an attack in them is not seen",
        "Give watches `networks` in place of `destination`, or add a watch for everything: `rest: {}`",
    ),
}  # fmt: skip


class _RecentShare:
    """The ratio of two counters' growth over the last `SHARE_SECONDS`. It keeps its value while the total does."""

    def __init__(self, part: float = 0, total: float = 0) -> None:
        self._readings = deque([(time.monotonic(), part, total)])

    def read(self, part: float, total: float, min_total: int) -> float:
        readings, now = self._readings, time.monotonic()
        if total < readings[-1][2]:  # a reload has replaced the counters
            readings.clear()
        if not readings or total > readings[-1][2]:
            readings.append((now, part, total))
            while (
                len(readings) > 1
                and readings[1][0] <= now - SHARE_SECONDS
                and total - readings[1][2] >= min_total
            ):
                readings.popleft()
        _, first_part, first_total = readings[0]
        return (part - first_part) / (total - first_total) if total - first_total >= min_total else 0.0


class InputMonitor:
    """The present faults of one input, each under a key that stays the same while it lasts.

    It only reads the intake, which another thread may be running.
    """

    def __init__(self, intake: Intake, *, is_real_time: bool) -> None:
        """An input `is_real_time` unless it comes from files."""
        self.faults: dict[str, Fault] = {}
        self.is_input_stopped = False  # as a whole
        # A loss of traffic that began within one of these ranges of time is that of a sender which has stopped.
        self.unseen_onsets: list[tuple[int, int]] = []
        self.usual_pauses: dict[str, int] = {}  # of the exporters that are expected to send, in nanoseconds
        self._intake, self._is_real_time = intake, is_real_time
        self._listening_since, self._started = 0, time.monotonic()
        self._stopped_since: dict[str, int] = {}  # by exporter, as an earlier run has noted it
        self._keys: dict[str, str] = {}  # of the fault of each exporter that has stopped
        self._stops: dict[str, Fault] = {}
        self._shares: dict[str, Fault] = {}
        self._recent = {kind: _RecentShare() for kind in LIMITS}

    def restore(self, stored: OpenAlerts) -> None:
        """Go on with the last run's exporters and with their stops."""
        self.usual_pauses = dict(stored.exporters) if self._intake.flows else {}
        for key, told in stored.faults.items():
            if not told.fault.ended and told.fault.kind in STOP_KINDS:
                names = told.fault.exporters or [WHOLE_INPUT]
                self._keys |= dict.fromkeys(names, key)
                self._stopped_since |= dict.fromkeys(names, parse_time(told.fault.began))

    def note_clock_step(self) -> None:
        self._listening_since = 0

    def check_stops(self, now: int) -> None:
        """Find the senders that have stopped by this time of the traffic."""
        # In a replay, the traffic's time can pass the capture's last datagram. That is no stop of an exporter.
        if not self._is_real_time and (flows := self._intake.flows):
            now = min(
                now, max((each.last_heard for each in list(flows.exporters.known.values())), default=now)
            )
        self._listening_since = self._listening_since or now
        stopped, onsets, sending = dict[str, int](), [], 0
        for name, pauses, delay in self._senders(now):
            for pause in pauses:
                until, slack = pause.until or now + 1, round(MAX_ONSET_DIFFERENCE + delay + pause.usual)
                if pause.overdue_at < min(now, until) and now < until + slack:
                    onsets.append((pause.since - slack, max(pause.since, self._listening_since) + slack))
                if pause.stopped_at <= now < until:
                    stopped[name] = pause.since
            sending += name not in stopped
        self.unseen_onsets, self.is_input_stopped = onsets, bool(stopped) and not sending
        self._stops = self._stop_faults(stopped)
        self._publish()

    def check_shares(self, now: int, dropped_packets: float) -> None:
        """Find what is being dropped or left out. Call this at least once a second."""
        is_settled, found = time.monotonic() - self._started >= MIN_SHARE_SECONDS, {}
        for kind, (part, total) in self._counters(dropped_packets).items():
            limit, before = LIMITS[kind], self._shares.get(kind)
            share = self._recent[kind].read(part, total, limit.min_total)
            if share >= limit.share * (CLEARING_RATIO if before else 1) and (
                is_settled or kind != "unwatched"
            ):
                began = before.began if before else rfc3339(now)
                found[kind] = Fault(kind, limit.summary.format(percent(share)), limit.cure, began)
        if "dropped_datagrams" in found:  # those are missing from the sequence numbers too
            found.pop("lost_exports", None)
            self._recent["lost_exports"] = _RecentShare(*self._counters(dropped_packets)["lost_exports"])
        self._shares = dict(found.items())
        self._publish()

    def _publish(self) -> None:
        before, self.faults = self.faults, self._stops | self._shares
        for key, fault in self.faults.items():
            if key not in before or fault.exporters != before[key].exporters:
                log.warning("%s", fault_sentence(fault))
        for key in before.keys() - self.faults.keys():
            log.info("this is over: %s", before[key].summary)

    def _senders(self, now: int) -> Iterator[tuple[str, list[Pause], float]]:
        """Yield each sender that is expected to send, its latest pauses, and how long its records may be delayed.

        The whole input stands in for exporters only under watches. Without those, its silence is one episode.
        """
        flows, dispatcher, expected = self._intake.flows, self._intake.dispatcher, {}
        exporters = {each.name: each for each in list(flows.exporters.known.values())} if flows else {}
        for name in {**self.usual_pauses, **exporters}:
            exporter = exporters.get(name)
            pauses = self._pauses(name, exporter.pauses if exporter else Pauses())
            present = pauses[-1]
            if (present.is_usual_known or name in self.usual_pauses) and now - present.since < MAX_STOP_AGE:
                known, usual = self.usual_pauses.get(name, -1), round(present.usual)
                is_as_known = not present.is_usual_known or known / 2 - SECOND < usual <= known
                # The pause is rounded up, so that it seldom changes.
                expected[name] = known if is_as_known else usual + SECOND
                delay = (exporter.timeout or 0) * SECOND if exporter else 0
                yield name, pauses, delay
        self.usual_pauses = expected
        if dispatcher and self._is_real_time and not expected:
            yield WHOLE_INPUT, self._pauses(WHOLE_INPUT, dispatcher.pauses), 0

    def _pauses(self, name: str, pauses: Pauses) -> list[Pause]:
        """Return a sender's overdue pauses, and last its present one. Time in which nobody listened is no pause."""
        present = pauses.present()
        if not pauses.last_heard and name in self._stopped_since:
            return [present._replace(since=self._stopped_since[name])]
        if self._is_real_time and name not in self._keys:
            present = present._replace(since=max(present.since, self._listening_since))
        present = present._replace(since=present.since or self._listening_since)
        if not present.is_usual_known:
            usual = max(present.usual, self.usual_pauses.get(name, 0))
            wait = MIN_STOPPED_TIME if name in self.usual_pauses else UNKNOWN_SENDER_WAIT
            present = present._replace(usual=usual, min_stopped_time=wait)
        return [*(each for each in list(pauses.overdue) if each.is_usual_known), present]

    def _stop_faults(self, stopped: Mapping[str, int]) -> dict[str, Fault]:
        """Return a fault for each group of senders that have stopped together."""
        keys = {name: key for name, key in self._keys.items() if name in stopped}
        for name, since in sorted(stopped.items()):
            together = (key for other, key in keys.items() if abs(stopped[other] - since) <= MAX_GROUP_SPREAD)
            keys[name] = keys.get(name) or next(together, f"stopped {name}")
        self._keys, faults = keys, {}
        for key in dict.fromkeys(keys.values()):
            names = sorted(name for name in keys if keys[name] == key)
            began = rfc3339(min(stopped[name] for name in names))
            if names == [WHOLE_INPUT]:
                summary = f"No traffic has arrived on the input since {with_zone(began)}"
                faults[key] = Fault(
                    "no_input", summary, "Check the mirror port, the interface or the exporters", began
                )
                continue
            more = f" and {len(names) - MAX_NAMED_EXPORTERS:,} more" * (len(names) > MAX_NAMED_EXPORTERS)
            listed = ", ".join(names[:MAX_NAMED_EXPORTERS]) + more
            who = f"The exporter {listed} has" if len(names) == 1 else f"The exporters {listed} have"
            summary = f"{who} sent nothing since {with_zone(began)}, so an attack there is not seen"
            faults[key] = Fault(
                "exporter_stopped", summary, "Check its flow export, and the path from it", began, names
            )
        return faults

    def _counters(self, dropped_packets: float) -> dict[FaultKind, tuple[float, float]]:
        """Return for each kind of fault the count of what is missing, and of all that there should be."""
        intake, dispatcher = self._intake, self._intake.dispatcher
        packets = dispatcher.packets if dispatcher else intake.cutter.packets
        counters: dict[FaultKind, tuple[float, float]] = {
            "dropped_packets": (dropped_packets, dropped_packets + packets)
        }
        if dispatcher:
            counters["unwatched"] = dispatcher.skipped["unwatched"], packets
        if flows := intake.flows:
            dropped, datagrams = flows.problems["dropped_datagrams"], flows.datagrams.total()
            records = sum(each.records for each in list(flows.exporters.known.values()))
            lost = (
                flows.problems["lost_datagrams"] * records / max(datagrams, 1)
                + flows.problems["lost_records"]
            )
            counters |= {
                "dropped_datagrams": (dropped, dropped + datagrams),
                "lost_exports": (lost, lost + records),
            }
        return counters
