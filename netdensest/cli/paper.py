"""`netdensest paper`: runs the paper's experiments."""

import logging
from pathlib import Path

import click

from netdensest.cli import completion
from netdensest.cli.common import console
from netdensest.cli.help import Choice, Command

log = logging.getLogger(__name__)

EXPERIMENTS = ("half-uniform", "zipf", "network")


@click.command(cls=Command, examples=["--quick", "network --capture day.pcap"])
@click.argument("experiments", nargs=-1, type=Choice(EXPERIMENTS))
@click.option(
    "--quick", is_flag=True, help="Fewer settings and queries: under a minute instead of about twelve."
)
@click.option(
    "--capture",
    "captures",
    multiple=True,
    metavar="FILE",
    shell_complete=completion.files,
    help="Real traffic for the network experiment.",
)
@click.option(
    "--out",
    type=Path,
    default="paper-results",
    show_default=True,
    metavar="FOLDER",
    shell_complete=completion.folders,
    help="For plots and JSON.",
)
@click.option(
    "--seed", type=click.IntRange(0), default=0, metavar="N", help="The same seed gives the same results."
)
def paper(experiments: tuple[str, ...], quick: bool, captures: tuple[str, ...], out: Path, seed: int) -> None:
    """Run the experiments of "Data Structures for Density Estimation".

    Without names, all three run; with --capture, the network experiment alone.
    """
    from netdensest.cli.first_run import announce_compilation
    from netdensest.paper.suite import Suite

    announce_compilation()
    suite = Suite(out, captures, quick=quick, seed=seed)
    for name in experiments or (["network"] if captures else EXPERIMENTS):
        console().print(suite.run(name), "")
    log.info("the full results are in %s", out)
