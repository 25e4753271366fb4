"""`netdensest search`: looks for a query's traffic in capture files, or in the archive of a state folder."""

import os
from typing import TYPE_CHECKING, Any

import click

from netdensest.cli import completion
from netdensest.cli.common import console, echo_json, format_flag, setting_flags
from netdensest.cli.help import Command
from netdensest.cli.questions import DATABASE_SETTINGS, DIMENSIONS_HELP, by_flag, traffic_resolver
from netdensest.cli.stored import watch_flag
from netdensest.errors import InputError, UsageError
from netdensest.settings import Settings
from netdensest.settings.units import Duration, format_count

if TYPE_CHECKING:
    from netdensest.windows.counts import SourceCounts


@click.command(
    cls=Command,
    examples=["now", '"tue 02:00..02:40" --by conversation', "attack.pcap /srv/captures"],
    everyday=["--by", "--top", "--state-dir", "--format"],
    epilog=DIMENSIONS_HELP,
)
@click.argument("query", shell_complete=completion.files)
@click.argument("archive", metavar="[ARCHIVE]...", nargs=-1, shell_complete=completion.files)
@by_flag("What must be alike.")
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
@click.option(
    "--index",
    metavar="FOLDER",
    shell_complete=completion.folders,
    help="Keep each file's windows here, for later searches.",
)
@click.option(
    "--workers", type=click.IntRange(1, 1024), metavar="N", help="Local processes.  [default: one a core]"
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead, over shared storage.")
@watch_flag
@format_flag("json")
@setting_flags("sources", "windows", "matching", *DATABASE_SETTINGS, "state_dir", "timezone")
def search(
    query: str, archive: tuple[str, ...], by: str, watch: str | None, output_format: str, **flags: Any
) -> None:
    """Find when the link, or an archive, looked like QUERY.

    QUERY is a capture, pattern:NAME, episode:NUMBER, or a time or range in the state folder, such as now,
    "1d ago" or 2026-03-01T02:00..02:30. ARCHIVE is capture files, or folders of them; without it, the
    memory in the state folder is searched.
    """
    options = {
        name: flags.pop(name) for name in ("since", "until", "top", "apart", "index", "workers", "scheduler")
    }
    resolver = traffic_resolver(flags, watch, query)

    from netdensest.query.dimensions import dimensions_of, plain_names
    from netdensest.query.traffic import Aspect

    aspect = Aspect(dimensions_of(by))
    if archive and not aspect.is_by_sources:
        raise UsageError(
            "captures are searched by source; replay them with --state-dir, and search that with --by"
        )
    if archive:
        sources = resolver.read(query, options["since"], options["until"]).sources
        _search_captures(sources, archive, resolver.settings, output_format, options)
        return
    if options["index"] or options["workers"] or options["scheduler"]:
        raise UsageError("--index, --workers and --scheduler are for an archive; name one, or leave them out")

    from netdensest.query.search import search_blocks
    from netdensest.render.answers import print_block_matches

    answer = search_blocks(
        resolver.memory,
        resolver.read(query, options["since"], options["until"], aspect),
        plain_names(by),
        aspect,
        options["top"],
        options["apart"],
    )
    if output_format == "json":
        echo_json(answer)
    else:
        print_block_matches(console(), answer)


def _search_captures(
    sources: "SourceCounts",
    archive: tuple[str, ...],
    settings: Settings,
    output_format: str,
    options: dict[str, Any],
) -> None:
    """Searches capture files on local or Dask workers, prints the matches, and fails if a file was skipped."""
    from netdensest.render.progress import progress_bar
    from netdensest.search import results, workers
    from netdensest.search.capture_search import list_files, search
    from netdensest.search.shard import Job

    job = Job(
        sources,
        settings,
        options["top"],
        options["apart"],
        options["index"] and os.path.abspath(options["index"]),
    )
    outcome = list_files(archive, job)
    pool = (
        workers.dask_workers(options["scheduler"])
        if options["scheduler"]
        else workers.local_workers(options["workers"], len(outcome.shards))
    )
    with pool as executor, progress_bar(sum(shard.size for shard in outcome.shards)) as show:
        search(outcome, job, executor, lambda done: show(done, "searching"))
    if output_format == "json":
        echo_json(results.as_json(outcome))
    else:
        results.print_answer(console(), outcome)
    if outcome.skipped:
        raise InputError(
            f"the search was partial: {format_count(len(outcome.skipped), 'file')} "
            "named above could not be read in full"
        )
