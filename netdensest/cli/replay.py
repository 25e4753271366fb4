"""`netdensest replay`: analyses capture files."""

from pathlib import Path
from typing import Any

import click
import msgspec

from netdensest.cli import completion
from netdensest.cli.common import (
    FLOW_SETTINGS,
    captures_argument,
    console,
    flows_flag,
    format_flag,
    load_settings,
    setting_flags,
)
from netdensest.cli.help import Command
from netdensest.cli.process import fit_allocator
from netdensest.errors import UsageError
from netdensest.settings import Settings

# A replay uses these only from its command line. The service's configuration must not page or mitigate for the past.
COMMAND_LINE_ONLY = "notify", "notify_customer", "alertmanager", "hook", "hook_hold"


def _without_actions(settings: Settings, flags: dict[str, Any]) -> Settings:
    watches = tuple(
        msgspec.structs.replace(
            watch, overrides=tuple(pair for pair in watch.overrides if pair[0] not in COMMAND_LINE_ONLY)
        )
        for watch in settings.watches
    )
    defaults = {name: getattr(Settings(), name) for name in COMMAND_LINE_ONLY if not flags.get(name)}
    return msgspec.structs.replace(settings, watches=watches, **defaults)


@click.command(
    cls=Command,
    examples=["day.pcap.gz --report day.html", "/var/cache/nfdump --state-dir state"],
    everyday=["--state-dir", "--report", "--own-networks", "--flows", "--window", "--format"],
)
@captures_argument
@format_flag("jsonl")
@click.option(
    "--speed",
    type=click.FloatRange(0, 10**9),
    default=0.0,
    metavar="X",
    help="1 is the pace of the capture, 2 twice that.  [default: as fast as possible]",
)
@click.option(
    "--report",
    type=Path,
    metavar="FILE.html",
    shell_complete=completion.files,
    help="Also write a page that shows the results.",
)
@flows_flag
@setting_flags(
    *FLOW_SETTINGS, "sources", "watches", "windows", "history", "matching", "episodes", "alerts", "service"
)
def replay(
    paths: tuple[str, ...],
    output_format: str,
    read_flows: bool,
    speed: float,
    report: Path | None,
    **flags: Any,
) -> None:
    """Analyse captures or flow logs, and report what was unusual.

    FILE is a pcap or pcapng capture, an nfcapd file, or a flow log of nfdump, Zeek, Suricata, goflow2, pmacct,
    Argus or a cloud. It may be compressed, a folder, or - for standard input. Several are merged by time.
    Metrics are served only if --listen is given.
    """
    settings = _without_actions(load_settings(flags), flags)
    fit_allocator(settings.memory_limit)
    if report and report.suffix.lower() not in (".html", ".htm"):  # it might be a misplaced capture
        raise UsageError(f"--report takes a name that ends in .html, not {report}")

    from netdensest.cli.first_run import announce_compilation
    from netdensest.service.replay import Replay

    announce_compilation(will_analyse=True)
    serve = bool(flags["listen"]) or settings.listen != Settings().listen
    Replay(paths, settings, flows=read_flows, speed=speed, serve=serve, report=report).run(
        console() if output_format == "table" else None
    )
