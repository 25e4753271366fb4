"""`netdensest inspect`: counts what captures hold, without analysing them."""

from collections.abc import Iterator
from typing import Any

import click

from netdensest.cli.common import (
    FLOW_SETTINGS,
    captures_argument,
    console,
    echo_json,
    flows_flag,
    format_flag,
    load_settings,
    setting_flags,
)
from netdensest.cli.help import Command


@click.command(
    cls=Command,
    examples=["day.pcap.gz", "--flows exports.pcap"],
    everyday=["--flows", "--tunnels", "--format"],
)
@captures_argument
@format_flag("json")
@flows_flag
@setting_flags(*FLOW_SETTINGS, "sources", "watches", "windows", "timezone")
def inspect(paths: tuple[str, ...], output_format: str, read_flows: bool, **flags: Any) -> None:
    """Show what captures hold, and what would be skipped and why."""
    settings = load_settings(flags)

    from netdensest.capture.batch import Batch
    from netdensest.capture.files import Captures
    from netdensest.cli.first_run import announce_compilation
    from netdensest.render.capture_contents import print_contents
    from netdensest.render.progress import progress_bar
    from netdensest.service.inspection import read_contents
    from netdensest.windows.intake import Intake

    announce_compilation()
    captures, intake = (
        Captures(paths),
        Intake(settings, flows=read_flows, spreads=False, watches=True, logs_width=True),
    )
    intake.input_warnings.is_logged = output_format == "json"
    with progress_bar(captures.size) as show:

        def batches() -> Iterator[Batch]:
            for batch in intake.read(captures):
                show(captures.bytes_read, "reading")
                yield batch

        contents = read_contents(batches(), intake, len(captures.files))
    if output_format == "json":
        echo_json(contents)
    else:
        print_contents(console(), contents)
    captures.check()
