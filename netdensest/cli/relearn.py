from typing import Any

import click

from netdensest.cli.stored import open_ledger, state_flags, watch_flag


@click.command()
@watch_flag
@state_flags
def relearn(watch: str | None, **flags: Any) -> None:
    """Forget what is normal, and learn it afresh. Episodes and patterns stay."""
    with open_ledger(flags) as ledger:
        ledger.request_relearning(watch)
    click.echo("A running daemon starts learning within a second; otherwise the next run does.")
