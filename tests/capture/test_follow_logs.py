"""These tests follow text logs that grow and rotate, and records on standard input."""

import gzip
import json
import os
import subprocess
import sys
from itertools import product

import numpy as np
import pytest

from benchmarks.log_formats import WRITERS, Flow
from benchmarks.logs import START
from netdensest.capture.batch import Batch
from netdensest.capture.file_access import version_of
from netdensest.capture.files import Captures
from netdensest.capture.live import follow
from netdensest.capture.live.base import FileProgress, LiveInputState
from netdensest.capture.logs.log_file import LogFile
from netdensest.settings import Settings
from netdensest.settings.units import SECOND
from netdensest.windows.intake import Intake
from tests import needs
from tests.builders import pcap, traffic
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
        batch = Batch.join([*self.batches, *self.playback.finish()])
        self.input.close()
        return batch


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(follow, "OTHER_LOG_WAIT_SECONDS", 0)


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
    follower.restart(LiveInputState({path.name: FileProgress(9, version_of(status))}))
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
    for part, is_last in ((flows[:1000], False), ([], True), (flows[1000:], True)):
        with (out := tmp_path / "out").open("wb") as file:
            daemon = subprocess.Popen(
                [*command, "--state-dir", tmp_path / "state"], stdin=subprocess.PIPE, stdout=file
            )
        try:
            daemon.stdin.write("".join(WRITERS["goflow2"](part)).encode())
            daemon.stdin.flush()
            eventually(lambda part=part: not part or out.read_text().count("\n") >= 24)
            daemon.stdin.close() if is_last else daemon.terminate()
            assert daemon.wait(60) == 0
        finally:
            daemon.kill()
        records += [
            each for each in map(json.loads, out.read_text().splitlines()) if each["type"] == "window"
        ]
    assert {each["seconds"] for each in records} == {9.86}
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


def aws(flows):
    return "".join(WRITERS["AWS"](flows))


def steady(start, minutes, network):
    """Return 100 packets a second, as flows of a minute."""
    minute_starts = range(start, start + 60 * minutes, 60)
    return [
        Flow(at, at + 60, f"10.{network}.0.{host}", "192.0.2.9", 1, 2, 17, 60, 6000)
        for at in minute_starts
        for host in range(100)
    ]


def test_files_of_one_period_that_come_apart_are_waited_for_after_the_first_time(write, tmp_path):
    follower = Follower(write("", "in/.hidden").parent)
    for period, network in product(range(5), range(2)):
        write(
            gzip.compress(aws(steady(START + 300 * period, 5, network)).encode()), f"in/{period}.{network}.gz"
        )
        follower.poll()
    batch = follower.finish()
    rates = np.bincount((batch.time // SECOND - START) // 60, batch.weight)[:25] / 60
    assert rates.max() < 330 and rates[11:] == pytest.approx([200] * 14, rel=0.15)
    assert 480 < follower.playback.extent.complete_from // SECOND - START < 660


def test_one_fast_clock_does_not_make_the_other_exporters_late(write):
    follower, total = Follower((path := write("", "in/log")).parent), 0
    for number, flow in enumerate(random_flows(40)):
        ahead = 7200 * (number % 10 == 9)
        row = json.loads(
            next(WRITERS["goflow2"]([flow._replace(start=flow.start + ahead, end=flow.end + ahead)]))
        )
        with path.open("a") as file:
            print(json.dumps(row | {"time_received_ns": flow.end * SECOND}), file=file)
        follower.poll(3)
        total += flow.packets
    assert follower.finish().packets == total


@pytest.mark.parametrize(
    "last", [(START - 86_400, START + 600), (START + 10**6, START + 10**6)], ids=["long", "misdated"]
)
def test_a_log_that_ends_with_an_odd_flow_is_not_played_beyond_its_end(write, last):
    flows = random_flows(300)
    player, odd = (
        Intake(Settings()).playback(is_live=True),
        flows[0]._replace(start=last[0], end=last[1], source="10.9.9.9"),
    )
    batches = []
    for name, part in (("a", flows), ("b", [odd])):
        batches += map(player.add, LogFile.examine(str(write(aws(part), name))).parts())
        batches += player.play_settled()
    assert sent(Batch.join([*batches, *player.finish()])) == sent_by([*flows, odd])
    assert player.played_until // SECOND - START < 630


def test_logs_with_the_same_title_are_not_taken_for_copies(write, tmp_path):
    flows = random_flows(20)
    for name, part in (("a", flows[:10]), ("b", flows[10:])):
        write("Flows of the ASR 9001\n" + aws(part), f"in/{name}")
    assert sent(Follower(tmp_path / "in").finish()) == sent_by(flows)


def test_a_log_beside_captures_is_skipped(write, tmp_path):
    write(aws(random_flows(20)), "in/log")
    write(pcap(traffic(50)), "in/capture")
    assert Follower(tmp_path / "in").finish().packets == 50


def test_a_linked_folder_is_followed_and_a_log_that_went_during_a_stop_is_told_of(write, tmp_path):
    flows = random_flows(20)
    path = write(aws(flows), "spool/log")
    write("", "logs/.hidden").with_name("current").symlink_to(path.parent)
    (path.parent / "back").symlink_to(tmp_path / "logs")
    follower = Follower(tmp_path / "logs")
    follower.poll()
    follower.restart()
    path.unlink()
    batch = follower.finish()
    assert (sent(batch), [each.reason for each in batch.input_warnings]) == (sent_by(flows), ["overwritten"])
