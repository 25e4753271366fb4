"""Summarizes a session for people: the summary at the end of a run, and the daemon's status line."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from msgspec.structs import asdict
from rich.console import Console

from netdensest.describe.limits import Limits
from netdensest.records import KINDS, EpisodeEnd, EpisodeRecord, Fault
from netdensest.render import summary, watchlist
from netdensest.render.overview import RunTotals
from netdensest.render.run_stats import RunStats
from netdensest.render.text import fault_sentence, printable, skipped_phrase
from netdensest.render.traffic import overview_lines
from netdensest.render.watch_state import ranked_statuses, recent_majors, watch_status
from netdensest.service.input_faults import STOP_KINDS
from netdensest.service.session import Session
from netdensest.service.watch_runner import WatchRunner
from netdensest.storage.status_file import Status, StatusWriter, WatchStatus

MAX_STATUS_EPISODES = 8  # open episodes that the status line names, so that it stays short


class SessionSummary:
    """Renders the totals of a session: in detail for the unnamed watch, or else with a row for each named one."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self.reload_problem: str | None = None  # why the daemon's last reload was refused

    def print_summary(self, console: Console) -> None:
        """Print the full summary, with its charts and tables."""
        session = self._session
        skipped = session.intake.skipped
        warnings = session.intake.input_warnings.messages()
        if runner := session.watch_set.by_name.get(None):
            summary.print_summary(console, runner.stats, skipped, session.settings, self.totals(), warnings)
        else:
            watchlist.print_watches(
                console,
                self.stats_by_watch(),
                self.sorted_watch_rows(),
                skipped,
                self.traffic_lines(),
                warnings,
            )

    def summary_lines(self) -> Iterator[str]:
        """Yield a short summary as plain text, for the log."""
        session = self._session
        if runner := session.watch_set.by_name.get(None):
            yield summary.packet_accounting(runner.stats, session.intake.skipped)
            yield from self.traffic_lines()
            yield summary.verdict(runner.stats, self.totals())
            yield from summary.advice(runner.stats, session.settings)
        else:
            rows = self.sorted_watch_rows()
            yield watchlist.packet_accounting(rows, session.intake.skipped)
            yield from self.traffic_lines()
            yield watchlist.verdict(rows)

    def status_line(self, problem: str | None, dropped_packets: float) -> str:
        """Return one line for systemd and the log: the input's problem or else the state, and then the totals."""
        session = self._session
        runners = session.watch_set.by_name
        if runner := runners.get(None):
            is_learning = len(runner.status().blind) == len(KINDS)
            last = runner.stats.recent[-1] if runner.stats.recent else None
            figures = [summary.packet_accounting(runner.stats, session.intake.skipped)]
            if last and last.nearest:
                figures.append(f"distance {last.nearest.distance:.2f}")
        else:
            rows = self.sorted_watch_rows()
            is_learning = all(row.state != "normal" for row in rows)
            figures = [watchlist.packet_accounting(rows, session.intake.skipped)]
        if dropped_packets:
            figures.append(f"{dropped_packets:,.0f} dropped")
        records = session.open_episodes()
        open_episodes = ", ".join(
            f"in {record.severity} episode {record.episode}" for record in records[:MAX_STATUS_EPISODES]
        )
        faults = "; ".join(each.summary for each in session.input_monitor.faults.values())
        state = (
            problem
            or "; ".join(filter(None, [open_episodes, faults]))
            or ("learning" if is_learning else "normal")
        )
        return printable("; ".join([state, *figures]))

    def totals(self) -> RunTotals:
        """Return the traffic as a whole. Configured watches may overlap, so with those the rates are left out."""
        settings = self._session.settings
        totals = self._session.overview.totals(Limits.of(settings.never_block, settings.own_networks))
        if settings.watches:
            totals.packets_per_second = totals.bits_per_second = None
        return totals

    def traffic_lines(self) -> list[str]:
        return list(overview_lines(self.totals()))

    def exporter_rows(self) -> list[watchlist.ExporterRow]:
        flows = self._session.intake.flows
        if not flows:
            return []
        exporters = list(flows.exporters.known.values())  # a copy, since the capture thread adds to them
        return [watchlist.ExporterRow.of(exporter) for exporter in exporters]

    def sorted_watch_rows(self) -> list[watchlist.WatchRow]:
        """Return a row for each named watch, with the one in the worst state first."""
        return watchlist.watch_rows(self.stats_by_watch(), self.watch_statuses(), self.exporter_rows())

    def status(self, problem: str | None) -> Status:
        session, watches = self._session, self.watch_statuses()
        problem = problem or self.input_stop()
        return Status(
            printable(session.name),
            problem and printable(problem),
            watches,
            self.warnings(),
            session.latest_traffic,
        )

    def input_stop(self) -> str | None:
        """Say which senders have stopped, if that leaves no input at all."""
        monitor = self._session.input_monitor
        stops = [each.summary for each in monitor.faults.values() if each.kind in STOP_KINDS]
        return "; ".join(each[0].lower() + each[1:] for each in stops) if monitor.is_input_stopped else None

    def save_status(self) -> None:
        """Leave the final state of a run in the state folder, if there is one."""
        if self._session.state:
            StatusWriter(self._session.state.path).write(self.status(None))

    def warnings(self) -> list[str]:
        """Return what the user should know of the input, the hook, the state folder and the memory."""
        return [*map(fault_sentence, self.faults()), *self.notices()]

    def faults(self) -> list[Fault]:
        session = self._session
        of_hook = session.alerts.mitigations.fault() if session.alerts else None
        return list(filter(None, [*session.input_monitor.faults.values(), of_hook]))

    def notices(self) -> list[str]:
        """Return the warnings that are no faults."""
        session = self._session
        losses = session.state.losses.messages() if session.state else []
        messages = [*losses, *session.intake.input_warnings.messages(), session.memory_notice()]
        if self.reload_problem:
            messages.append(f"The last reload was refused, and the old settings stay: {self.reload_problem}")
        intake = session.intake
        if any(intake.skipped.values()) and not any(each.packets for each in list(intake.cutters.values())):
            messages.append(f"Everything that has come was skipped: {skipped_phrase(dict(intake.skipped))}.")
        return list(map(printable, filter(None, messages)))

    def watch_statuses(self) -> list[WatchStatus]:
        """Return the state of each watch, the worst first."""
        session, episodes = self._session, defaultdict[str | None, list[EpisodeRecord]](list)
        for record in self._recorded().values():
            episodes[record.watch].append(record)
        statuses = [
            self._watch_status(each, episodes[name]) for name, each in session.watch_set.by_name.items()
        ]
        return ranked_statuses(statuses, session.open_episodes(), session.settings.watches)

    def _watch_status(self, runner: WatchRunner, episodes: Sequence[EpisodeRecord]) -> WatchStatus:
        own, recent = runner.status(), recent_majors(episodes, self._session.now())
        silent_seconds = runner.unusual_silence() if self._session.is_live else 0
        status = watch_status(
            runner.name, runner.stats, own.open_episodes, own.lookbacks, recent, silent_seconds
        )
        if faults := list(self._session.input_monitor.faults.values()):
            if status.state == "normal":
                status.state = "degraded"
                status.sentence = f"No episode in what is seen. {faults[0].summary}."
            elif any(record.kind == "loss" for record in own.open_episodes):
                status.sentence += f" {faults[0].summary}."
        is_whole_replay = not self._session.is_live and not runner.name
        if (
            status.state == "normal"
            and is_whole_replay
            and summary.is_attack_throughout(runner.stats, self.totals())
        ):
            status.state, status.sentence = "learning", summary.ATTACK_THROUGHOUT
        return status

    def episodes(self) -> list[EpisodeRecord]:
        """Return the latest record of each episode of this run and of earlier ones, oldest first."""
        records = self._recorded()
        for latest in self._session.open_episodes():
            if not isinstance(told := records.get(latest.episode, latest), EpisodeEnd):
                records[latest.episode] = type(told)(**asdict(latest))
        return [record for _, record in sorted(records.items())]

    def _recorded(self) -> dict[int, EpisodeRecord]:
        session = self._session
        records = {record.episode: record for record in (session.recorder.past if session.recorder else [])}
        for runner in session.watch_set.by_name.values():
            records |= runner.stats.episodes
        return records

    def stats_by_watch(self) -> dict[str, RunStats]:
        return {name: runner.stats for name, runner in self._session.watch_set.by_name.items() if name}
