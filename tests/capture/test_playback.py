"""These tests cover the sorting of a log's flows, and their spreading over time."""

import numpy as np
import pytest

import netdensest
from benchmarks.log_formats import WRITERS, Flow
from benchmarks.logs import START
from netdensest.capture import mapped_arrays
from netdensest.capture.batch import LATEST_TIME, Batch
from netdensest.capture.logs import playback, spool
from netdensest.capture.logs.log_file import LogFile
from netdensest.capture.logs.pieces import pieces_of
from netdensest.capture.logs.records import TimedFlow, time_order
from netdensest.settings import Settings
from netdensest.settings.units import DAY, SECOND
from netdensest.storage.statefile import read_state, write_state
from netdensest.windows.intake import Intake
from tests.capture.logs import random_flows, read, sent, sent_by


@pytest.mark.parametrize("seed", range(3))
def test_the_spool_gives_records_in_order_and_keeps_few_in_memory(monkeypatch, seed):
    monkeypatch.setattr(spool, "RUN_RECORDS", 500)
    monkeypatch.setattr(spool, "INDEX_STEP", 16)
    rng, queue, records = np.random.default_rng(seed), spool.Spool(), np.zeros(5000, TimedFlow)
    records["start"], records["packets"] = rng.integers(1, 3000, 5000), np.arange(5000)
    for part in np.split(records, 25):
        queue.add(part)
    assert sum(run.size for run in queue._runs if not run.file) <= 500
    before = 0
    while (starts := queue.next_starts(400))[0] < LATEST_TIME:
        taken = np.concatenate([*queue.take_before(until := max(starts[1], starts[0] + 1))])
        assert (
            sorted(taken["packets"])
            == np.flatnonzero((records["start"] >= before) & (records["start"] < until)).tolist()
        )
        assert len(taken) < 800
        before = until
    assert before > records["start"].max()


@pytest.mark.parametrize("largest", [50, 2**62])
def test_times_are_ordered_as_a_stable_sort_does(largest):
    times = np.random.default_rng(0).integers(largest, size=300)
    assert time_order(times).tolist() == sorted(range(300), key=times.__getitem__)


@pytest.mark.parametrize("seed", range(3))
def test_pieces_follow_the_even_spread_and_add_up(seed):
    rng, flows = np.random.default_rng(seed), np.zeros(200, TimedFlow)
    flows["start"], flows["packets"], flows["low"] = rng.integers(1, (900, 60, 999), size=(200, 3)).T
    flows["end"] = flows["start"] + rng.choice([0, 7, 100, 1000], 200)
    found = np.zeros((200, 20))
    for begin, end in ((0, 300), (300, 400), (400, 2000)):
        pieces = pieces_of(flows, begin, end, 100)
        assert (np.diff(pieces.time) >= 0).all()
        np.add.at(found, (pieces.flow, pieces.time // 100), pieces.packets)
    for flow, row in zip(flows, found, strict=True):
        exact = np.histogram(np.linspace(flow["start"], flow["end"], 10_000), 20, (0, 2000))[0] / 10_000
        assert row.sum() == flow["packets"] and abs(row - exact * flow["packets"]).max() < 1.1


def test_more_flows_than_a_batch_holds_give_the_same_windows(write, monkeypatch):
    path = write("".join(WRITERS["Zeek"](random_flows(3000, seconds=100))), "log")
    whole = read(path).batch
    monkeypatch.setattr(playback, "BATCH_ENTRIES", 64)
    monkeypatch.setattr(spool, "RUN_RECORDS", 64)
    monkeypatch.setattr(spool, "INDEX_STEP", 16)
    monkeypatch.setattr("netdensest.capture.logs.text.CHUNK_BYTES", 5000)
    player = Intake(Settings()).playback()
    for part in LogFile.examine(str(path)).parts():
        player.add(part)
    batches = list(player.finish())
    assert max(map(len, batches)) <= 300

    def by_window(batch):
        assert (np.diff(batch.time) >= 0).all()
        return sorted(
            zip(batch.time // (58 * Settings().window), batch.high, batch.low, batch.weight, strict=True)
        )

    assert by_window(Batch.join(batches)) == by_window(whole)


@pytest.mark.parametrize(
    "offset", [0, -7 * DAY // SECOND + 300], ids=["outlasting the log", "from before it"]
)
@pytest.mark.parametrize("settings", [{}, {"split": "vlan"}])
def test_a_flow_of_a_week_takes_few_windows_and_keeps_its_rate(write, offset, settings):
    week = 7 * DAY // SECOND
    flows = [
        *random_flows(500),
        Flow(START + offset, START + offset + week, "10.9.9.9", "192.0.2.9", 1, 2, 6, 5 * week, 0),
    ]
    records = netdensest.replay(write("".join(WRITERS["Zeek"](flows)), "log"), **settings)
    windows = [record for record in records if record["type"] == "window"]
    assert sum(each["packets"] for each in windows) == sent_by(flows).total()
    assert len(windows) < 500
    wide = [each["packets"] / each["seconds"] for each in windows if each["seconds"] > 600]
    assert len(wide) > 160 and wide == pytest.approx([5] * len(wide), rel=0.05)


def test_held_flows_that_lie_in_a_file_are_saved_and_restored(write, tmp_path, monkeypatch):
    monkeypatch.setattr(mapped_arrays, "MAX_RESIDENT_BYTES", 1000)
    flows, (first, second) = random_flows(500), (Intake(Settings()).playback() for _ in range(2))
    for part in LogFile.examine(str(write("".join(WRITERS["Zeek"](flows)), "log"))).parts():
        first.add(part)
    before = list(first.play((START + 300) * SECOND))
    with (tmp_path / "state").open("w+b") as file:
        write_state(file, {"held": first.held()})
        file.seek(0)
        held = read_state(file)[0]["held"]
    assert not held.flags.owndata
    second.restore(held, first.played_until, 0)
    assert sent(Batch.join([*before, *second.finish()])) == sent_by(flows)


def test_held_flows_do_not_repeat_the_time_that_another_input_has_filled(write):
    interval = 58 * Settings().window
    known_until = (START + 300) * SECOND // interval * interval
    path = write("".join(WRITERS["Zeek"](random_flows(500))), "log")
    stopped, resumed, fresh = (Intake(Settings()).playback(is_live=True) for _ in range(3))
    fresh.restore(stopped.held(), 0, known_until)
    for part in LogFile.examine(str(path)).parts():
        stopped.add(part)
        fresh.add(part)
    resumed.restore(stopped.held(), stopped.played_until, known_until)
    batch = Batch.join(list(resumed.finish()))
    assert batch.time[0] >= known_until
    assert sent(batch) == sent(Batch.join(list(fresh.finish())))
