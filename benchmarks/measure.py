"""Timing whole commands, and printing what was found."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from netdensest.capture.synthetic import write_pcap
from netdensest.windows.counts import SourceCounts

NETDENSEST = [sys.executable, "-m", "netdensest"]
DEMO = Path(__file__).parent.parent / "sample_pcaps" / "demo.pcap.xz"


@dataclass(frozen=True)
class Cost:
    seconds: float
    mebibytes: float  # peak resident memory
    processor_seconds: float


def run(*command: object, output: str | Path = os.devnull, home: Path | None = None, **env: str) -> Cost:
    """With a `home`, Python takes the package from there."""
    env |= {"PYTHONPATH": str(home)} if home else {}
    # A child's peak memory starts from its parent's, so that is reset (see proc_pid_clear_refs(5)).
    Path("/proc/self/clear_refs").write_text("5")
    with open(output, "wb") as out, tempfile.TemporaryFile() as errors:
        started = time.perf_counter()
        process = subprocess.Popen(
            list(map(str, command)), stdout=out, stderr=errors, cwd=home, env=os.environ | env
        )
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            errors.seek(0)
            sys.exit(f"{command[0]} failed: {errors.read().decode()}")
        seconds = time.perf_counter() - started
        return Cost(seconds, usage.ru_maxrss / 1024, usage.ru_utime + usage.ru_stime)


def warm_up() -> None:
    """Compile the kernels before anything is timed."""
    run(sys.executable, "-m", "netdensest.precompile")


@contextmanager
def capture_of(windows: Iterable[np.ndarray]) -> Iterator[Path]:
    """A temporary capture, under $TMPDIR."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "synthetic.pcap")
        with path.open("wb") as file:
            write_pcap(file, windows)
            file.flush()
            os.fsync(file.fileno())  # or the write-back would compete with what is timed
        yield path


def counted(addresses: np.ndarray) -> SourceCounts:
    """A window's IPv4 sources, without the detour through a capture."""
    keys, counts = np.unique(addresses, return_counts=True)
    return SourceCounts(keys.astype(np.uint64), counts, np.empty((0, 2), np.uint64))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Markdown, a row at a time."""
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
