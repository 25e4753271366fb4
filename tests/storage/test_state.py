"""Tests of checkpoints: restoring them, rejecting unusable ones, and surviving full disks and kills."""

import errno
import os
import signal
import time
from contextlib import closing

import numpy as np
import pytest

from netdensest.capture.synthetic import Backbone
from netdensest.history.query import Query
from netdensest.pipeline import Analysis, AnalysisState
from netdensest.settings import Settings
from netdensest.storage.encoding import from_stored
from netdensest.storage.folder import StateFolder
from tests.builders import window

MODEL = Backbone(600)


def feed(analysis, indices):
    windows = [window(index, MODEL.packets(index)) for index in indices]
    return [analysis.process(w, Query(w.sources)).records for w in windows]


def folder(path, **settings):
    return closing(StateFolder(Settings(state_dir=str(path), **settings)))


def test_a_restored_analysis_goes_on_as_if_it_had_never_stopped(tmp_path):
    unbroken, restored = Analysis(Settings(history=100)), Analysis(Settings(history=100))
    feed(unbroken, range(150))
    snapshot = unbroken.snapshot()
    expected = feed(unbroken, range(150, 300))  # must not disturb the snapshot
    with folder(tmp_path) as states:
        states.save_each({states.path: snapshot})
    with folder(tmp_path) as states:
        restored.restore(from_stored(type(snapshot), states.load()))
    for [found, *_], [wanted, *_] in zip(feed(restored, range(150, 300)), expected, strict=True):
        assert found.nearest.window == wanted.nearest.window
        assert found.nearest.distance == pytest.approx(wanted.nearest.distance, abs=2e-6)


def test_a_smaller_history_keeps_the_newest_windows():
    large, small = Analysis(Settings(history=100)), Analysis(Settings(history=10))
    feed(large, range(50))
    small.restore(large.snapshot())
    assert len(small.history) == 10
    assert feed(small, [50])[0][0].nearest.age_seconds < 2


def test_only_the_owner_can_read_the_state(tmp_path):
    with folder(tmp_path / "state") as states:
        states.save_each({states.path: {}})
    assert {path.stat().st_mode & 0o077 for path in tmp_path.rglob("*")} == {0}


@pytest.mark.parametrize(
    ("corrupt", "settings", "reason"),
    [
        (lambda data: data[:-1], {}, "damaged"),
        (lambda data: b"", {}, "damaged"),
        (lambda data: data[:40] + bytes([data[40] ^ 1]) + data[41:], {}, "damaged"),
        (lambda data: data.replace(b"state 7", b"state 99"), {}, "later release"),
        (lambda data: data, {"prefix_v4": 24}, "made with prefix_v4 32, not 24"),
    ],
)
def test_state_that_cannot_be_used_is_set_aside(tmp_path, caplog, corrupt, settings, reason):
    with folder(tmp_path) as states:
        states.save_each({states.path: {"numbers": np.arange(99)}})
    corrupted = corrupt((tmp_path / "checkpoint").read_bytes())
    (tmp_path / "checkpoint").write_bytes(corrupted)
    with folder(tmp_path, **settings) as states:
        assert states.load() == {}
    assert reason in caplog.text
    assert [path.read_bytes() for path in tmp_path.glob("checkpoint*")] == [corrupted]


def test_a_full_disk_keeps_the_last_checkpoint_and_is_logged_once(tmp_path, monkeypatch, caplog):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with folder(tmp_path) as states:
        states.save_each({states.path: {"n": 1}})
        states.wait()
        monkeypatch.setattr(os, "fsync", full)
        states.save_each({states.path: {"n": 2}})
        states.save_each({states.path: {"n": 3}})
        assert not states.wait()
        assert states.failures == 2
        assert states.load()["n"] == 1
    assert caplog.text.count("free some space") == 1


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.long
def test_the_state_opens_after_each_of_fifty_kills(tmp_path):
    rng, analysis, interrupted = np.random.default_rng(0), Analysis(Settings()), 0
    feed(analysis, range(100))
    with folder(tmp_path) as states:
        states.save_each({states.path: analysis.snapshot()})
    for _ in range(50):
        if not (child := os.fork()):
            try:
                with folder(tmp_path) as states:
                    for index in range(100, 10_000):
                        feed(analysis, [index])
                        states.save_each({states.path: analysis.snapshot()})
            finally:
                os._exit(1)
        time.sleep(rng.uniform(0.005, 0.08))
        os.kill(child, signal.SIGKILL)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
        interrupted += (tmp_path / "checkpoint.partial").exists()
        with folder(tmp_path) as states:
            (opened := Analysis(Settings())).restore(from_stored(AnalysisState, states.load()))
        assert len(opened.history) >= 100
    assert interrupted
