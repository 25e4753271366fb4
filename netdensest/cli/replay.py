from pathlib import Path
from typing import Any

import click
import msgspec

from netdensest.cli.common import (
    FLOW_SETTINGS,
    console,
    flows_flag,
    format_flag,
    load_settings,
    setting_flags,
)
from netdensest.errors import UsageError
from netdensest.settings import Settings
from netdensest.settings.watches import Watch


def _without_notify(watch: Watch) -> Watch:
    return msgspec.structs.replace(
        watch, overrides=tuple(pair for pair in watch.overrides if pair[0] != "notify")
    )


@click.command()
@click.argument("paths", metavar="FILE...", nargs=-1, required=True)
@format_flag("jsonl")
@click.option(
    "--speed",
    type=click.FloatRange(0, 1e9),
    default=0.0,
    metavar="X",
    help="1 is the pace of the capture, 2 twice that.  [default: as fast as possible]",
)
@click.option("--report", type=Path, metavar="FILE.html", help="Also write a page that shows the results.")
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
    """Find each window's nearest past pattern in captures.

    FILE is a pcap or pcapng file (plain, gzip, zstd, xz, bzip2 or lz4), a folder of them, or - for
    standard input. Several are merged by time. Metrics are served only if --listen is given.
    """
    settings = load_settings(flags)
    if not flags["notify"]:  # the service's configuration must not page anybody about the past
        settings = msgspec.structs.replace(settings, notify=())
    settings = msgspec.structs.replace(settings, watches=tuple(map(_without_notify, settings.watches)))
    if report and report.suffix.lower() not in (".html", ".htm"):  # it might be a misplaced capture
        raise UsageError(f"--report takes a name that ends in .html, not {report}")

    from netdensest.cli.first_run import announce_compilation
    from netdensest.service.replay import Replay

    announce_compilation(will_analyse=True)
    serve = bool(flags["listen"]) or settings.listen != Settings().listen
    Replay(paths, settings, flows=read_flows, speed=speed, serve=serve, report=report).run(
        console() if output_format == "table" else None
    )
