import os
from typing import Any

import click

from netdensest.cli.common import console, echo_json, format_flag, load_settings, setting_flags
from netdensest.cli.stored import open_ledger
from netdensest.errors import InputError, UsageError
from netdensest.settings.units import Duration, counted


@click.command()
@click.argument("query")
@click.argument("archive", metavar="ARCHIVE...", nargs=-1, required=True)
@click.option(
    "--from", "since", metavar="TIME", help="Start of the query: a time, or 90s after its first packet."
)
@click.option("--to", "until", metavar="TIME", help="End of the query.")
@click.option(
    "--top", type=click.IntRange(1, 1000), default=10, show_default=True, metavar="N", help="Moments to list."
)
@click.option(
    "--apart",
    type=Duration.parse,
    default="5s",
    show_default=True,
    metavar="TIME",
    help="Least time between moments.",
)
@click.option("--index", metavar="FOLDER", help="Keep each file's windows here, for later searches.")
@click.option(
    "--workers", type=click.IntRange(1, 1024), metavar="N", help="Local processes.  [default: one a core]"
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead, over shared storage.")
@format_flag("json")
@setting_flags("sources", "windows", "matching", "state_dir")
def search(query: str, archive: tuple[str, ...], output_format: str, **flags: Any) -> None:
    """Find when an archive of captures looked like QUERY.

    QUERY is a capture, pattern:NAME or episode:NUMBER. ARCHIVE is capture files, or folders of them.
    """
    own = {
        name: flags.pop(name) for name in ("since", "until", "top", "apart", "index", "workers", "scheduler")
    }
    settings = load_settings(flags)

    from netdensest.kernels.jit import announce_compilation
    from netdensest.outputs.progress import progress_bar
    from netdensest.search import answer, question, workers
    from netdensest.search.archive import search, survey
    from netdensest.search.shard import Job

    announce_compilation()
    kind, _, name = query.partition(":")
    if kind in ("pattern", "episode") and not os.path.exists(query):
        if own["since"] or own["until"]:
            raise UsageError("--from and --to select a part of a capture; leave them out")
        with open_ledger(flags) as ledger:
            sources = question.from_ledger(kind, name, ledger, settings)
    else:
        sources = question.from_capture(query, own["since"], own["until"], settings)
    job = Job(sources, settings, own["top"], own["apart"], own["index"] and os.path.abspath(own["index"]))
    outcome = survey(archive, job)
    pool = (
        workers.dask_workers(own["scheduler"])
        if own["scheduler"]
        else workers.local_workers(own["workers"], len(outcome.shards))
    )
    with pool as executor, progress_bar(sum(shard.size for shard in outcome.shards)) as show:
        search(outcome, job, executor, lambda done: show(done, "searching"))
    if output_format == "json":
        echo_json(answer.as_json(outcome))
    else:
        answer.print_answer(console(), outcome)
    if outcome.skipped:
        raise InputError(
            f"the search was partial: {counted(len(outcome.skipped), 'file')} named above could not be read in full"
        )
