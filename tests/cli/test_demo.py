"""Tests of the demo, and of the console of a state folder, which it ends with."""

import json
import re
import shlex
import shutil
import urllib.error

import pytest

from benchmarks.lab import fetch
from tests.forked import Forked
from tests.manual import shows
from tests.needs import ROOT
from tests.running import eventually


@pytest.fixture
def serve(tmp_path):
    """Starts a command that serves the console, and returns its process and a function that gets a document."""
    started = []

    def serve(*arguments):
        log = tmp_path / "err"
        log.touch()
        started.append(process := Forked([*arguments, "--listen", "127.0.0.1:0"], tmp_path / "out", log))
        eventually(lambda: "Ctrl-C" in log.read_text() or process.poll() is not None, 200)
        [url] = re.findall("http://.*/", log.read_text())
        return process, lambda path: json.loads(fetch(f"{url}api/{path}"))

    yield serve
    for process in started:
        process.kill()


@pytest.mark.slow
def test_the_demo_shows_what_the_readme_says_and_opens_the_console(serve, tmp_path, monkeypatch, receiver):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NETDENSEST_STATE_DIR", "real")
    monkeypatch.setenv("NETDENSEST_WEBHOOK", f"http://{receiver.address}/")
    (earlier := tmp_path / "netdensest-demo/state/memory").mkdir(parents=True)
    (earlier / "stale").touch()
    (tmp_path / "netdensest-demo/synthetic-flows.csv").touch()
    process, get = serve("demo")
    out = (tmp_path / "out").read_text()
    assert shows(out, "README.md"), out
    assert out.splitlines()[-1].startswith("$ netdensest console")
    assert get("explain?range=tue+02:00..02:40")["differences"][0]["rhythm"] == "weekly"
    assert not any([(earlier / "stale").exists(), (tmp_path / "real").exists(), receiver.bodies])
    process.terminate()
    assert process.wait(30) == 0


def test_the_demo_leaves_another_folder_alone(cli, write):
    kept = write("mine", "folder/state/checkpoint")
    assert "not the demo's" in cli("demo", kept.parent.parent, status=2).err
    assert kept.exists()


def test_a_replay_ends_with_commands_that_work_and_the_console_follows_its_folder(cli, serve, tmp_path):
    state = ["--state-dir", tmp_path / "my state"]
    out = cli("replay", ROOT / "sample_pcaps/demo.pcap.xz", *state, "--timezone", "Asia/Tokyo").out
    explain, search, console = (shlex.split(line, comments=True)[1:] for line in out.splitlines()[-3:])
    assert "Paged as episode" in cli(*explain).out
    assert "Distance" in cli(*search).out

    get = serve(*console)[1]
    assert len(get("episodes")["episodes"]) == 5
    cli("episodes", "name", 4, "backup", *state)
    assert eventually(lambda: "backup" in json.dumps(get("episodes")), 20)
    cli("user", "add", "noc", "--role", "viewer", *state)
    with pytest.raises(urllib.error.HTTPError, match="401"):
        get("episodes")


def test_the_console_refuses_an_empty_folder_and_that_of_a_daemon(cli, start, tmp_path):
    state = ["--state-dir", tmp_path / "state"]
    assert "holds no memory" in cli("console", *state, status=1).err
    (tmp_path / "captures").mkdir()
    shutil.copy(ROOT / "sample_pcaps/calm.pcap.xz", tmp_path / "captures")
    start("run", "--follow", tmp_path / "captures", *state).until_logged("reading")
    assert "serves the console itself" in cli("console", *state, status=2).err
