"""Fixtures that all tests share: files, a receiver of alerts, and ways to run the command."""

import gc
import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import pytest

from netdensest.cli.process import GC_THRESHOLD_OBJECTS, tune_allocator
from netdensest.settings.time_zones import TimeZone, use_time_zone
from tests import needs
from tests.forked import Forked
from tests.receiver import Receiver
from tests.running import Running


def pytest_configure():
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, which fill the cores themselves
    gc.set_threshold(GC_THRESHOLD_OBJECTS)
    tune_allocator()


def pytest_collection_finish():
    gc.freeze()  # so that no collection searches the modules and the tests again


def pytest_collection_modifyitems(items):
    for item in items:
        is_slow_file = item.path.parent.name in ("service", "web") or item.path.name == "test_faults.py"
        if is_slow_file or {"cli", "start", "captures", "receiver"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)
        if item.get_closest_marker("long") and not os.environ.get("NETDENSEST_TEST_ALL"):
            item.add_marker(pytest.mark.skip("a long trial; NETDENSEST_TEST_ALL=1 runs it"))


@pytest.fixture(autouse=True)
def no_settings_from_the_environment(monkeypatch):
    for name in [name for name in os.environ if name.startswith("NETDENSEST_") and "_TEST_" not in name]:
        monkeypatch.delenv(name)
    use_time_zone(TimeZone("UTC"))


@pytest.fixture
def captures():
    needs.require(needs.CAPTURES.is_dir(), "the reference captures (see docs/development.md)")
    return needs.CAPTURES


@pytest.fixture
def write(tmp_path):
    """Writes bytes or text to a file in the test's folder, and returns its path."""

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
    """The exit status and the output of a command that has finished."""

    def __init__(self, status, out, err):
        self.status, self.out, self.err = status, out.decode(errors="surrogateescape"), err.decode()

    def records(self, kind="window"):
        return [record for record in map(json.loads, self.out.splitlines()) if record["type"] == kind]


@pytest.fixture
def cli():
    """Runs the command in a process of its own. With `stdin` or `env`, that is a new one and not a fork."""

    def run(*arguments, status=0, stdin=None, env=None):
        if stdin is None and env is None:
            with TemporaryDirectory() as folder, patch.dict(os.environ, COLUMNS="200"):
                files = Path(folder, "out"), Path(folder, "err")
                result = Result(Forked(arguments, *files).wait(300), *map(Path.read_bytes, files))
        else:
            command = [sys.executable, "-m", "netdensest", *map(str, arguments)]
            env = os.environ | {"COLUMNS": "200"} | (env or {})
            done = subprocess.run(command, input=stdin or b"", capture_output=True, env=env, timeout=300)
            result = Result(done.returncode, done.stdout, done.stderr)
        assert "Traceback" not in result.err, result.err
        assert status in (None, result.status), result.err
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
