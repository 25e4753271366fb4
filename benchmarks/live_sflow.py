"""The processor time and memory of the daemon and of FastNetMon, which both get the same live sFlow."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click

from benchmarks import fastnetmon
from benchmarks.lab import free_port
from benchmarks.measure import NETDENSEST, print_table, warm_up

START_SECONDS = 8  # that both programs get to open their ports


def cost(process: subprocess.Popen[bytes]) -> tuple[float, float]:
    """Return the processor seconds and the peak MiB of a running process."""
    stat, status = (Path(f"/proc/{process.pid}/{name}").read_text() for name in ("stat", "status"))
    ticks = sum(map(int, stat.rpartition(")")[2].split()[11:13]))
    return ticks / os.sysconf("SC_CLK_TCK"), int(status.partition("VmHWM:")[2].split()[0]) / 1024


@click.command(help=__doc__)
@click.option("--seconds", default=300, show_default=True)
def main(seconds: int) -> None:
    warm_up()
    port = free_port()
    command = [*NETDENSEST, "run", "--flows", f"127.0.0.1:{port}", "--listen", "127.0.0.1:0"]
    with (
        tempfile.TemporaryDirectory() as scratch,
        fastnetmon.running(Path(scratch)) as (peer, peer_port),
        subprocess.Popen(command, stdout=subprocess.DEVNULL) as own,
    ):
        try:
            time.sleep(START_SECONDS)
            options = ["calm", "--lead", str(seconds), "--send", str(port), "--send", str(peer_port)]
            subprocess.run(
                [sys.executable, "-m", "benchmarks.generators.isp", *options],
                stdout=subprocess.DEVNULL,
                check=True,
            )
            costs = {"netdensest": cost(own), "FastNetMon": cost(peer)}
        finally:
            own.terminate()
    rows = [(name, f"{used:.1f} s", f"{mebibytes:.0f} MiB") for name, (used, mebibytes) in costs.items()]
    print_table(["", "processor time", "peak memory"], rows)


if __name__ == "__main__":
    main()
