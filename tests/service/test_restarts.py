"""A restart must not change the episodes: a scene is cut at random, and goes on from what was on disk."""

import shutil
import sqlite3
import subprocess
import sys
from contextlib import ExitStack, closing

import numpy as np
import pytest

from benchmarks import packets
from netdensest.capture.files import Captures
from netdensest.capture.live.base import LiveInput, PollResult
from netdensest.metrics.values import ServiceMetrics
from netdensest.records import EpisodeEnd, EpisodeRecord, EpisodeStart
from netdensest.service import capture_thread
from netdensest.service.session import Session
from netdensest.service.session_summary import SessionSummary
from netdensest.settings import loading
from netdensest.settings.units import HOUR, SECOND, parse_time
from netdensest.storage.ownership import chown_to_owner
from netdensest.windows.cutter import NoTraffic
from netdensest.windows.intake import Intake
from tests import needs
from tests.builders import window
from tests.running import eventually

ZERO, BEGINS, ENDS, LAST = 1_700_000_000, 45, 85, 110


@pytest.fixture(scope="module", params=["NTP", "SYN"])
def windows(request, tmp_path_factory):
    rng = np.random.default_rng(0)
    calm = packets.visitors(rng, ZERO, LAST, 300, packets.OWN + 1)
    sources = packets.outsiders(rng, 200 if request.param == "NTP" else 10**6)
    vector = packets.VECTORS[request.param]
    flood = packets.stream(
        rng, ZERO + BEGINS, ENDS - BEGINS, 1500, source=sources, target=packets.OWN + 2, **vector
    )
    capture = packets.write_capture(tmp_path_factory.mktemp("scene") / "c.pcap", calm, flood)
    intake = Intake(loading.load(None, {}, {}), headers=True)
    return list(intake.windows(Captures([capture]).batches(intake.decode)))


def between(windows, since, until):
    return [window for window in windows if since <= window.start / SECOND - ZERO < until]


class Daemon:
    """A live session without its threads. It keeps the episode records of all its runs."""

    def __init__(self, folder, **settings):
        self.folder, self.settings, self.records, self.runs = folder, {"history": 32} | settings, [], 0
        self._start()

    def _start(self):
        self.state, self._resources = self.folder / str(self.runs), ExitStack()
        self.session = Session(
            loading.load(None, {}, self.settings | {"state_dir": self.state}), is_live=True
        )
        self.session.open(self._resources)
        self.records += self.session.recorder.interrupted

    def feed(self, events):
        for event in events:
            self.records += [r for r in self.session.process(event) if isinstance(r, EpisodeRecord)]
        self.session.recorder.sync(at_once=True)
        return self

    def save(self):
        self.session.checkpoint()
        self.session.state.wait()
        return self

    def kill(self, damage=lambda state: None):
        self.runs += 1
        damage(shutil.copytree(self.state, self.folder / str(self.runs)))
        self.close()
        self._start()
        return self

    def close(self):
        self._resources.close()

    def only_episode(self):
        assert [type(r) for r in self.records if isinstance(r, EpisodeStart | EpisodeEnd)] == [
            EpisodeStart,
            EpisodeEnd,
        ]
        return self.records[-1]


@pytest.mark.parametrize("seed", range(2 * needs.ROUNDS))
@pytest.mark.parametrize("rereads", [False, True])
def test_an_attack_that_goes_on_is_the_same_episode(windows, tmp_path, seed, rereads):
    rng = np.random.default_rng(seed)
    with closing(Daemon(tmp_path, **({"follow": tmp_path} if rereads else {}))) as daemon:
        saved = at = rng.uniform(20, BEGINS)
        daemon.feed(between(windows, 0, at)).save()
        for cut in np.sort(rng.uniform(at, LAST if rereads else ENDS - 12, 3)):
            if at < cut and rng.random() < 0.4:
                # This is a stop, or a checkpoint before the kill.
                since, at = at, rng.choice([cut, rng.uniform(at, cut)])
                sequence = daemon.session.watch_set.input.sequence
                if (
                    daemon.feed(between(windows, since, at)).save().session.watch_set.input.sequence
                    > sequence
                ):
                    saved = at
            daemon.feed(between(windows, at, cut)).kill()
            if daemon.records and not isinstance(daemon.records[-1], EpisodeEnd):
                assert SessionSummary(daemon.session).watch_statuses()[0].state == "major"
            at = saved if rereads else max(at, cut) + rng.uniform(0, 3)
        end = daemon.feed(between(windows, at, LAST)).only_episode()
    assert (end.episode, end.severity, end.reason, end.targets[0].target) == (
        1,
        "major",
        "calm",
        "198.18.0.2",
    )
    assert parse_time(end.ended) / SECOND - ZERO == pytest.approx(ENDS, abs=1)
    assert end.seconds == pytest.approx((parse_time(end.ended) - parse_time(end.began)) / SECOND, abs=1)
    assert end.packets_per_second == pytest.approx(1500, rel=0.1)


@pytest.mark.parametrize("has_checkpoint", [True, False])
@pytest.mark.parametrize(("killed", "reason", "ended"), [(70, "interrupted", 70), (ENDS + 6, "calm", ENDS)])
def test_an_attack_that_stopped_meanwhile_ends(windows, tmp_path, has_checkpoint, killed, reason, ended):
    with closing(Daemon(tmp_path).feed(between(windows, 0, 30))) as daemon:
        if has_checkpoint:
            daemon.save()
        end = daemon.feed(between(windows, 30, killed)).kill().feed(between(windows, 95, LAST)).only_episode()
    assert (end.reason, parse_time(end.ended) / SECOND - ZERO) == (reason, pytest.approx(ended, abs=1))


def test_a_pause_after_a_restart_is_no_loss_until_it_lasts(windows, tmp_path):
    with closing(Daemon(tmp_path).feed(between(windows, 0, 40)).save().kill()) as daemon:
        start = (ZERO + 50) * SECOND
        assert daemon.feed(NoTraffic(start, start + n * SECOND, None) for n in range(1, 30)).records == []
        assert (
            daemon.feed(NoTraffic(start, start + n * SECOND, None) for n in range(30, 70)).records[0].kind
            == "loss"
        )


def empty_the_store(state):
    for path in state.glob("episodes.sqlite*"):
        path.write_bytes(b"")


@pytest.mark.parametrize(
    ("damage", "kind", "words"),
    [
        (empty_the_store, "episodes", "Episode 1 is lost"),
        (lambda state: (state / "checkpoint").unlink(), "checkpoint", "is missing"),
        (lambda state: shutil.rmtree(state / "memory"), "memory", "Blocks are missing"),
        (lambda state: (state / "input/checkpoint").write_bytes(b"x"), "checkpoint", "set aside"),
    ],
)
def test_a_loss_is_logged_counted_and_shown(windows, tmp_path, caplog, damage, kind, words):
    with closing(Daemon(tmp_path).feed(windows).save().kill()) as daemon:
        assert SessionSummary(daemon.session).warnings() == []
        session = daemon.kill(damage).session
        [warning] = SessionSummary(session).warnings()
        assert words in warning
        assert words[1:] in caplog.text
        assert +session.state.losses.counts == {kind: 1}
        assert session.watch_set.signatures.next_number == 2


def test_a_damaged_write_ahead_log_is_reported(windows, tmp_path):
    def flip(state):
        data = bytearray((state / "episodes.sqlite-wal").read_bytes())
        data[100] ^= 1
        (state / "episodes.sqlite-wal").write_bytes(data)

    with (
        closing(Daemon(tmp_path)) as daemon,
        closing(sqlite3.connect(daemon.state / "episodes.sqlite")) as reader,
    ):
        daemon.feed(between(windows, 0, 30))
        # An open read keeps the log from being emptied.
        reader.execute("BEGIN").execute("SELECT * FROM episodes").fetchall()
        daemon.feed(between(windows, 30, LAST)).kill(flip)
        assert "lost" in SessionSummary(daemon.session).warnings()[0]


def test_a_step_of_the_clock_is_no_silence(monkeypatch):
    class Quiet(LiveInput):
        now, polls = ZERO * SECOND, 0

        def poll(self, timeout):
            self.polls += 1
            self.now += SECOND // 10 + HOUR * (self.polls == 10)
            return PollResult(drained_at=self.now if self.polls < 30 else 0)

        def close(self):
            pass

    source, settings = Quiet(), loading.load(None, {}, {})
    monkeypatch.setattr(capture_thread, "_clock_offset", lambda: HOUR * (source.polls >= 10))
    thread = capture_thread.CaptureThread(source, Intake(settings), ServiceMetrics(), settings)
    thread.start(None)
    eventually(lambda: source.polls > 30)
    thread.stop()
    items = [thread.queue.get() for _ in range(thread.queue.qsize())]
    assert sum(isinstance(item, capture_thread.ClockStepped) for item in items) == 1
    assert SECOND < max(item.until - item.since for item in items if isinstance(item, NoTraffic)) < 3 * SECOND


def test_handing_a_file_to_its_owner_keeps_sqlites_locks(tmp_path):
    needs.require(sys.platform == "linux" and not tmp_path.stat().st_uid, "root on Linux")
    shutil.chown(tmp_path, 65534)
    with closing(sqlite3.connect(path := tmp_path / "episodes.sqlite")) as db:
        db.execute("BEGIN EXCLUSIVE")
        chown_to_owner(tmp_path, [path])
        other = f"import sqlite3; sqlite3.connect({str(path)!r}, timeout=0).execute('BEGIN EXCLUSIVE')"
        assert b"locked" in subprocess.run([sys.executable, "-c", other], capture_output=True).stderr
    assert path.stat().st_uid == 65534


def test_a_silence_does_not_move_the_time_of_the_latest_traffic():
    session = Session(loading.load(None, {}, {}), is_live=True)
    session.process(traffic := window(0, [1], [50]))
    end = traffic.start + traffic.duration
    session.process(NoTraffic(end, end + 15 * SECOND, None))
    assert SessionSummary(session).status(None).latest == end
