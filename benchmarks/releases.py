"""Another commit's package beside this one, and either as a detector that a benchmark can question."""

import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from ipaddress import ip_address, ip_network
from pathlib import Path
from typing import Any

import click

from benchmarks.scenes import Traffic

ROOT = Path(__file__).parent.parent
against_flag = click.option("--against", metavar="COMMIT", help="Also run the package as of this commit.")
WORKER = """
import json, sys, netdensest
from click.testing import CliRunner
from netdensest.cli import netdensest as command
for line in sys.stdin:
    path, state = json.loads(line)
    replayed = netdensest.replay(path, state_dir=state, min_packet_rate=0)
    records = [record for record in replayed if record["type"] != "window"]
    for record in records:
        if record["type"] == "episode_end":
            arguments = ["episodes", "sources", str(record["episode"]), "--state-dir", state]
            record["blocked"] = CliRunner().invoke(command, arguments).stdout.split()
    print(json.dumps(records), flush=True)
"""


@dataclass
class Found:
    """An episode. Times are seconds since the epoch."""

    began: float
    started: float  # when it was decided
    major: float | None = None  # likewise
    ended: float | None = None
    closed: float | None = None
    kind: str | None = None
    is_known: bool = False
    top: list[int] = field(default_factory=list)
    blocked: list[int] = field(default_factory=list)


@contextmanager
def versions(commit: str | None) -> Iterator[list[Path]]:
    """Yield the folder of this package and, with a commit of this clone, a folder with the package as of then."""
    if not commit:
        yield [ROOT]
        return
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.tar")
        subprocess.run(["git", "archive", "--output", archive, commit, "netdensest"], cwd=ROOT, check=True)
        with tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
        yield [ROOT, Path(folder)]


class Release:
    """Runs the package in a folder, with default settings but no floor on rates."""

    def __init__(self, home: Path, scratch: Path) -> None:
        self._scratch = Path(tempfile.mkdtemp(dir=scratch))
        self._worker = subprocess.Popen(
            [sys.executable, "-c", WORKER],
            cwd=home,
            env=os.environ | {"PYTHONPATH": str(home)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def close(self) -> None:
        self._worker.communicate()

    def learn(self, traffic: Traffic) -> list[Found]:
        """Start afresh on this traffic."""
        shutil.rmtree(self._scratch / "learned", ignore_errors=True)
        return self._replay(traffic, self._scratch / "learned")

    def go_on(self, traffic: Traffic) -> list[Found]:
        """From what was learned, which stays as it is."""
        shutil.rmtree(self._scratch / "state", ignore_errors=True)
        return self._replay(traffic, shutil.copytree(self._scratch / "learned", self._scratch / "state"))

    def _replay(self, traffic: Traffic, state: Path) -> list[Found]:
        request = [str(traffic.write(self._scratch / "traffic.pcap")), str(state)]
        print(json.dumps(request), file=self._worker.stdin, flush=True)
        assert self._worker.stdout
        return _episodes(json.loads(self._worker.stdout.readline()))


def _episodes(records: list[dict[str, Any]]) -> list[Found]:
    found: dict[int, Found] = {}
    for record in records:
        now = _seconds(record["time"])
        if record["type"] == "episode_start":
            found[record["episode"]] = Found(_seconds(record["began"]), now)
        if not (episode := found.get(record["episode"])):
            continue
        if record.get("severity", "major") == "major":
            episode.major = episode.major or now
        episode.kind, episode.is_known = record.get("kind"), record["resembles"] is not None
        episode.top = [int(ip_address(change["source"])) for change in record["top_sources"]]
        if record["type"] == "episode_end":
            episode.ended, episode.closed = _seconds(record["ended"]), now
            episode.blocked = [int(host) for prefix in record["blocked"] for host in ip_network(prefix)]
    return list(found.values())


def _seconds(time: str) -> float:
    return datetime.fromisoformat(time).timestamp()
