from typing import Any

import click

from netdensest.cli.stored import open_ledger, state_flags


@click.command()
@state_flags
def relearn(**flags: Any) -> None:
    """Forget what is normal, and learn it afresh. Episodes and patterns stay."""
    with open_ledger(flags) as ledger:
        ledger.request_relearning()
    click.echo("A running daemon starts learning within a second; otherwise the next run does.")
