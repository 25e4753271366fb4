import os
from typing import TYPE_CHECKING, Any

import click

from netdensest.cli.common import console, echo_json, format_flag, setting_flags
from netdensest.cli.stored import subjects, watch_flag
from netdensest.errors import InputError, UsageError
from netdensest.settings import Settings
from netdensest.settings.units import Duration, counted

if TYPE_CHECKING:
    from netdensest.windows.counts import SourceCounts


@click.command()
@click.argument("query")
@click.argument("archive", metavar="[ARCHIVE]...", nargs=-1)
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
@watch_flag
@format_flag("json")
@setting_flags("sources", "windows", "matching", "state_dir")
def search(query: str, archive: tuple[str, ...], watch: str | None, output_format: str, **flags: Any) -> None:
    """Find when the link, or an archive, looked like QUERY.

    QUERY is a capture, pattern:NAME, episode:NUMBER, or a time or range in the state folder, such as now,
    "1d ago" or 2026-03-01T02:00..02:30. ARCHIVE is capture files, or folders of them; without it, the
    memory in the state folder is searched.
    """
    own = {
        name: flags.pop(name) for name in ("since", "until", "top", "apart", "index", "workers", "scheduler")
    }
    reader = subjects(flags, watch)
    if archive:
        sources = reader.read(query, own["since"], own["until"]).sources
        _search_archive(sources, archive, reader.settings, output_format, own)
        return
    if own["index"] or own["workers"] or own["scheduler"]:
        raise UsageError("--index, --workers and --scheduler are for an archive; name one, or leave them out")

    from netdensest.search.recall import print_recall, recall

    answer = recall(reader.survey, reader.read(query, own["since"], own["until"]), own["top"], own["apart"])
    if output_format == "json":
        echo_json(answer)
    else:
        print_recall(console(), answer)


def _search_archive(
    sources: "SourceCounts",
    archive: tuple[str, ...],
    settings: Settings,
    output_format: str,
    own: dict[str, Any],
) -> None:
    from netdensest.outputs.progress import progress_bar
    from netdensest.search import answer, workers
    from netdensest.search.archive import search, survey
    from netdensest.search.shard import Job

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
