import gc
import json
import os
import subprocess
import sys

import pytest

from tests import needs
from tests.receiver import Receiver
from tests.running import Running


def pytest_configure():
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, which fill the cores themselves
    gc.set_threshold(100_000)  # as the command does


@pytest.fixture(autouse=True)
def no_settings_from_the_environment(monkeypatch):
    for name in [name for name in os.environ if name.startswith("NETDENSEST_") and "_TEST_" not in name]:
        monkeypatch.delenv(name)


@pytest.fixture
def captures():
    needs.require(needs.CAPTURES.is_dir(), "the reference captures (see docs/development.md)")
    return needs.CAPTURES


@pytest.fixture
def write(tmp_path):
    def write(data, name="capture.pcap"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data if isinstance(data, bytes) else data.encode())
        return path

    return write


@pytest.fixture
def receiver(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    with Receiver() as server:
        yield server
        server.shutdown()


class Result:
    def __init__(self, process):
        self.status, self.out, self.err = process.returncode, process.stdout.decode(), process.stderr.decode()

    def records(self, kind="window"):
        return [record for record in map(json.loads, self.out.splitlines()) if record["type"] == kind]


@pytest.fixture
def cli():
    """Runs the command in a process of its own."""

    def run(*arguments, status=0, stdin=b"", env=None):
        command = [sys.executable, "-m", "netdensest", *map(str, arguments)]
        env = os.environ | {"COLUMNS": "200"} | (env or {})
        result = Result(subprocess.run(command, input=stdin, capture_output=True, env=env, timeout=300))
        assert "Traceback" not in result.err, result.err
        assert result.status == status, result.err
        return result

    return run


@pytest.fixture
def start(tmp_path):
    """Starts the command in the background, with JSON lines and a free port."""
    started = []

    def start(*arguments, **options):
        started.append(Running(tmp_path / f"process{len(started)}", arguments, **options))
        return started[-1]

    yield start
    for running in started:
        running.process.kill()
        running.process.wait()
