"""`netdensest relearn`: leaves a request in the state folder to discard the baselines."""

from typing import Any

import click

from netdensest.cli.stored import check_watch_is_known, open_episode_store, state_flags, watch_flag


@click.command()
@watch_flag
@state_flags
def relearn(watch: str | None, **flags: Any) -> None:
    """Forget what is normal, and learn it afresh. Episodes and patterns stay."""
    with open_episode_store(flags) as store:
        if watch is not None:
            check_watch_is_known(flags, watch)
        store.request_relearning(watch)
    click.echo("A running daemon starts learning within a second; otherwise the next run does.")
