"""Gathers the current values of a session's metrics, for each Prometheus scrape.

This runs on an HTTP thread, and only reads what the capture and matching threads maintain.
"""

from dataclasses import replace
from typing import get_args

from netdensest.capture.logs.records import OUTCOMES
from netdensest.metrics.values import MAX_LABELLED_EXPORTERS, ServiceMetrics, WatchMetrics
from netdensest.records import FaultKind
from netdensest.render.text import SKIP_REASON_WORDS
from netdensest.service.session import Session


def update_service_metrics(metrics: ServiceMetrics, session: Session, *, is_input_up: bool) -> None:
    """Copy into `metrics` the values that the session keeps. The daemon sets the others as they change."""
    intake = session.intake
    cutters = intake.cutters
    metrics.input_up = is_input_up
    metrics.input_doubts_total = dict(intake.input_warnings.counts)
    metrics.skipped_packets_total = dict.fromkeys(SKIP_REASON_WORDS, 0) | dict(intake.skipped)
    metrics.pattern_expected = session.watch_set.signatures.is_expected
    metrics.input_seen = any(cutter.packets for cutter in cutters.values()) or any(intake.skipped.values())
    metrics.memory_limit_bytes, metrics.memory_shrunk = (
        session.settings.memory_limit,
        bool(session.memory_notice()),
    )
    faults = list(session.input_monitor.faults.values())
    kinds = [kind for kind in get_args(FaultKind) if kind != "hook"]
    metrics.input_fault = {kind: any(each.kind == kind for each in faults) for kind in kinds}
    stopped = [name for each in faults for name in each.exporters]
    metrics.exporter_stopped = dict.fromkeys(stopped[:MAX_LABELLED_EXPORTERS], True)
    metrics.update_incidents(session.open_episodes())
    metrics.silences = len(session.silences)
    metrics.watches = len(cutters) if intake.dispatcher else 0
    metrics.watches_refused = len(intake.dispatcher.refused) if intake.dispatcher else 0
    if alerts := session.alerts:
        metrics.webhook_failures_total = alerts.failures("webhook")
        metrics.notify_failures_total = alerts.failures("notify")
        metrics.hook_failures_total = alerts.failures("hook")
        metrics.alertmanager_failures_total = alerts.failures("alertmanager")
        metrics.mitigations = alerts.mitigations.announced
        metrics.alerts_waiting = alerts.waiting
    if session.settings.follow or intake.log_rows:
        metrics.log_rows_total = {outcome: intake.log_rows[outcome] for outcome in OUTCOMES}
    if flows := intake.flows:
        unspread = sum(cutter.spreader.unspread for cutter in cutters.values())
        metrics.flow_datagrams_total = dict(flows.datagrams)
        metrics.flow_templates = flows.domains.templates
        metrics.flow_problems_total = {**flows.problems, "unspread_records": unspread}
        metrics.update_exporters(list(flows.exporters.known.values()))
    if state := session.state:
        metrics.state_losses_total = dict(state.losses.counts.items())
        metrics.state_set_aside_files = len(state.losses.set_aside())
        metrics.checkpoint_failures_total = state.failures
        metrics.checkpoint_timestamp_seconds = state.saved_at
        metrics.record_failures_total = session.recorder.failures if session.recorder else 0


def read_watch_metrics(session: Session) -> dict[str | None, WatchMetrics]:
    """Return the metrics of each watch. One that has no runner yet reports its packets, and that it is learning."""
    runners = session.watch_set.by_name
    patterns = list(session.watch_set.signatures.is_expected)
    return {
        name: runners[name].read_metrics(cutter.packets, patterns)
        if name in runners
        else replace(WatchMetrics.unmeasured(), packets_total=cutter.packets, learning=1)
        for name, cutter in session.intake.cutters.items()
    }
