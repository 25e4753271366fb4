"""These tests follow text logs that grow and rotate, and records on standard input."""

import gzip
import json
import os
import subprocess
import sys

import numpy as np
import pytest

from benchmarks.log_formats import WRITERS
from netdensest.capture.batch import Batch
from netdensest.capture.files import Captures
from netdensest.capture.live import follow
from netdensest.capture.live.base import FileProgress, LiveInputState
from netdensest.capture.logs.log_file import LogFile
from netdensest.settings import Settings
from netdensest.windows.intake import Intake
from tests import needs
from tests.capture.logs import random_flows, sent, sent_by
from tests.running import eventually


class Follower:
    """Follows a path as the daemon does, and can be restarted from its state."""

    def __init__(self, path):
        self.path, self.batches, self.input = str(path), [], None
        self.restart()

    def restart(self, saved=None):
        if self.input:
            saved = saved or self.input.snapshot()
            self.input.close()
        self.intake = Intake(Settings())
        self.playback = self.intake.playback(is_live=True)
        self.input = follow.FolderInput(self.path, self.intake.decode, self.playback)
        self.input.restore(saved or LiveInputState(), 0)

    def poll(self, times=25):
        for _ in range(times):
            self.input._next_scan = 0
            self.batches.append(self.input.poll(0).batch)

    def finish(self):
        self.poll(60)
        batch = Batch.join([*self.batches, *self.playback.play()])
        self.input.close()
        return batch


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(follow, "SETTLING_SECONDS", 0)


def rotate(path, number, how):
    rotated = path.with_name(f"{path.name}.{number}")
    if how == "copy and truncate":
        rotated.write_bytes(path.read_bytes())
        os.truncate(path, 0)
    elif how == "compress":
        rotated.with_suffix(f".{number}.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    else:
        path.rename(rotated)


@pytest.mark.parametrize("name", ["Zeek", "Suricata", "CloudWatch through Firehose", "nfdump's CSV"])
def test_each_row_counts_once_however_the_log_grows_and_rotates_between_restarts(write, name):
    for seed in range(2 * needs.ROUNDS):
        rng, flows = np.random.default_rng(seed), random_flows(240, seed)
        path = write(b"", f"{seed}/log")
        follower = Follower(path if seed % 2 else path.parent)
        for number, how in enumerate(rng.permutation(["rename", "copy and truncate", "compress"] * 2)):
            text = "".join(WRITERS[name](flows[40 * number : 40 * number + 40])).encode()
            for piece in np.split(np.frombuffer(text, np.uint8), np.sort(rng.integers(len(text), size=3))):
                with path.open("ab") as file:
                    file.write(piece.tobytes())
                follower.poll(rng.choice([0, 1, 2, 6]))
                if rng.random() < 0.3:
                    follower.restart()
            rotate(path, number, how)
            path.touch()
        batch = follower.finish()
        assert (sent(batch), +batch.skipped) == (sent_by(flows), {}), seed
        assert {warning.reason for warning in batch.input_warnings} <= {"local_times"}
        assert (np.diff(batch.time) >= 0).all()


def test_a_log_that_is_moved_away_is_read_to_its_end(write, tmp_path):
    flows = random_flows(20)
    text = "".join(WRITERS["Zeek"](flows)).rstrip()
    follower = Follower((path := write(text[:900], "current/conn.log")).parent)
    follower.poll()
    with path.open("a") as file:
        file.write(text[900:])
    path.rename(tmp_path / "archived")
    assert sent(follower.finish()) == sent_by(flows)


def test_logs_are_played_in_order_of_time_whatever_their_names(write, tmp_path):
    flows = random_flows(600, seconds=6000)
    for name, part in (
        ("c", flows[:200]),
        ("b", flows[200:400:2]),
        ("d", flows[201:400:2]),
        ("a", flows[400:]),
    ):
        write(gzip.compress("".join(WRITERS["AWS"](part)).encode()), f"in/{name}.gz")
    follower = Follower(tmp_path / "in")
    batch, last = follower.finish(), {flow.source: flow.end for flow in flows}
    assert sent(batch) == sent_by(flows)
    assert all(batch.time[i] // 10**9 <= last[next(iter(sent(batch[i : i + 1])))] for i in range(len(batch)))


def test_rows_from_long_before_what_was_analysed_are_skipped_as_late(write, tmp_path):
    flows = random_flows(300, seconds=9000)
    write("".join(WRITERS["AWS"](flows[50:])), "in/b")
    follower = Follower(tmp_path / "in")
    follower.poll(40)
    write("".join(WRITERS["AWS"](flows[:50])), "in/a")
    batch = follower.finish()
    assert (sent(batch), +batch.skipped) == (sent_by(flows[50:]), {"late_flow": sent_by(flows[:50]).total()})


def test_a_file_that_an_earlier_release_knew_by_name_is_not_read_again(write, tmp_path):
    status = (path := write("".join(WRITERS["AWS"](random_flows(9))), "in/nfcapd.202311150000")).stat()
    follower = Follower(path.parent)
    follower.restart(LiveInputState({path.name: FileProgress(9, follow.version_of(status))}))
    assert not len(follower.finish())
    assert [*follower.input.snapshot().files] == [LogFile.examine(str(path)).identity]


def packets_of(records):
    return sum(record["packets"] for record in records)


@pytest.mark.slow
def test_a_stream_is_analysed_as_it_comes_and_a_restart_keeps_what_it_held(tmp_path):
    flows, records = random_flows(2000), []
    command = [
        sys.executable,
        "-m",
        "netdensest",
        "run",
        "--follow",
        "-",
        "--format",
        "jsonl",
        "--listen",
        "off",
    ]
    for part, is_last in ((flows[:1000], False), (flows[1000:], True)):
        with (out := tmp_path / "out").open("wb") as file:
            daemon = subprocess.Popen(
                [*command, "--state-dir", tmp_path / "state"], stdin=subprocess.PIPE, stdout=file
            )
        try:
            daemon.stdin.write("".join(WRITERS["goflow2"](part)).encode())
            daemon.stdin.flush()
            eventually(lambda: out.read_text().count("\n") >= 24)
            daemon.stdin.close() if is_last else daemon.terminate()
            assert daemon.wait(60) == 0
        finally:
            daemon.kill()
        records += [
            each for each in map(json.loads, out.read_text().splitlines()) if each["type"] == "window"
        ]
    assert packets_of(records) == sent_by(flows).total()
    assert len({each["window"] for each in records}) == len(records)


@pytest.mark.slow
def test_a_stream_that_is_no_flow_log_stops_the_daemon_with_the_cause(cli):
    result = cli(
        "run", "--follow", "-", "--listen", "off", stdin=b"type=IPFIX time_received_ns=1\n", status=1
    )
    assert "standard input is goflow2's text; start goflow2 with `-format json`" in result.err


def test_following_goes_on_in_the_row_at_which_a_replay_ended(write):
    flows = random_flows(100)
    text = "".join(WRITERS["Suricata"](flows))
    captures, intake = Captures([path := write(text[:20_000], "in/eve.json")]), Intake(Settings())
    replayed = list(intake.read(captures))
    write(text, "in/eve.json")
    follower = Follower(path)
    follower.restart(captures.archive.end)
    followed = follower.finish()
    assert (sent(Batch.join([*replayed, followed])), +followed.skipped) == (sent_by(flows), {})
