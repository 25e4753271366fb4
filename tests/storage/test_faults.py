"""Injects faults into a state folder. The next run must start, match, and have all that was committed and unharmed.

Each fault function returns the numbers of the episodes that were committed while it ran, and the most stored
items that it may have destroyed.
"""

import os
import resource
import shutil
import signal
import sqlite3
import tempfile
import time
import traceback
from contextlib import ExitStack, closing, contextmanager
from itertools import count
from pathlib import Path

import numpy as np
import pytest

from netdensest.history.query import Query
from netdensest.service.session import Session
from netdensest.settings import Settings
from netdensest.settings.units import DAY
from netdensest.storage.block_format import SYNC_MARKER
from netdensest.storage.blocks import BlockFiles
from netdensest.storage.episode_store import EpisodeStore, StoredPattern
from netdensest.storage.outbox import Outbox, QueuedAlert
from netdensest.warm_up import warm_up
from tests import needs
from tests.builders import WIDTH, episode_start, window

pytestmark = pytest.mark.filterwarnings("ignore:.*fork")
CYCLE_WINDOWS = 80  # each cycle has one episode
STORED_WINDOWS = 900  # in the state folder that every test starts from
NOBODY = 65534  # a user id without privileges


def feed(session, indices):
    """Process the windows of these indices and return their records. A crowd comes for a few windows of each cycle."""
    records = []
    for index in indices:
        crowd = np.arange(100 + index // CYCLE_WINDOWS % 3 * 600) + 10_000 * (index // CYCLE_WINDOWS % 9973)
        step = window(
            index,
            np.append(
                np.arange(40).repeat(3), crowd if index > 100 and 8 <= index % CYCLE_WINDOWS < 14 else []
            ),
        )
        records += session.process(step, Query(step.sources))
    return records


@contextmanager
def open_session(state, **settings):
    with ExitStack() as resources:
        session = Session(Settings(state_dir=str(state), history=16, **settings))
        session.open(resources)
        yield session
        session.checkpoint()


def contents(state):
    """Return a set with an item for each episode, pattern, block and queued alert in a state folder."""
    with closing(EpisodeStore.open(state, create=False)) as store:
        rows = {(stored.record.episode, stored.record.why) for stored in store.episodes()}
        rows |= {(pattern.name, pattern.sources.blob) for pattern in store.patterns()}
    blocks = {(int(entry.head["serial"]), entry.keys.tobytes()) for entry in BlockFiles(state).read()}
    return rows | blocks | {alert.written for alert in Outbox(state).read()}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    warm_up()
    state = tmp_path_factory.mktemp("stored")
    with open_session(state) as session:
        feed(session, range(STORED_WINDOWS))
    with closing(EpisodeStore.open(state, create=False)) as store:
        store.add_pattern(StoredPattern("first", 1, None, store.sources(1)))
        assert len(store.episodes()) >= 8
    for number in range(2):
        Outbox(state).add(
            QueuedAlert(time.time_ns() + number, "webhook-0", episode_start(), "here", None, False)
        )
    assert contents(state)  # the first reading writes the lists of blocks
    return state


def in_a_child(work, kill_after=None):
    """Run `work` in a forked process, and return the lines that it reported.

    With `kill_after`, the process is killed so many seconds after its first line.
    """
    reading, writing = os.pipe()
    if not (child := os.fork()):
        try:
            work(lambda line: os.write(writing, f"{line}\n".encode()))
            os._exit(0)
        except BaseException:
            os.write(writing, traceback.format_exc().encode())
            os._exit(1)
    os.close(writing)
    with open(reading) as pipe:
        first = pipe.readline()
        if kill_after is not None:
            time.sleep(kill_after)
            os.kill(child, signal.SIGKILL)
        lines = (first + pipe.read()).splitlines()
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == (0 if kill_after is None else -9), "\n".join(
        lines
    )
    return lines


def kill(state, rng):
    def work(report):
        with open_session(state) as session:
            report(1)
            for index in count(STORED_WINDOWS):
                for record in feed(session, [index])[1:]:
                    report(record.episode)
                if index % 16 == 0:
                    session.checkpoint()

    return set(map(int, in_a_child(work, rng.uniform(0, 0.1)))), 0


def fill_the_disk(state, rng):
    """Crash, and then run again while no file can grow past some size."""
    committed, _ = kill(state, rng)
    max_file_bytes = int(rng.choice([0, 100, 5000, 40_000]))

    def work(report):
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (max_file_bytes, max_file_bytes))
        with open_session(state) as session:
            assert [pattern.name for pattern in session.watch_set.signatures.patterns] == ["first"]
            assert feed(session, range(5000, 5000 + CYCLE_WINDOWS))[0].nearest

    in_a_child(work)
    return committed, 0


def some_file(state, rng):
    kind = rng.choice(["episodes.sqlite"] * 3 + ["checkpoint", "memory/*", "outbox/*"])
    return rng.choice(sorted(state.glob(str(kind))))


def flip_a_bit(state, rng):
    """Flip one bit of a file, often near the start of the file or of a page, where the headers are."""
    path = some_file(state, rng)
    data = bytearray(path.read_bytes())
    at = rng.choice(
        [rng.integers(100), rng.integers(len(data)), 4096 * rng.integers(len(data)) + rng.integers(16)]
    )
    data[at % len(data)] ^= 1 << rng.integers(8)
    path.write_bytes(data)
    return set(), 1


def truncate(state, rng):
    path = some_file(state, rng)
    whole = path.read_bytes()
    path.write_bytes(left := whole[: rng.integers(len(whole))])
    marks = b'{"type":"episode', SYNC_MARKER, b"first"
    pages = (len(whole) - len(left)) // 4096 if path.suffix == ".sqlite" else 0  # each may end a long row
    return set(), 1 + pages + sum(whole.count(mark) - left.count(mark) for mark in marks)


@pytest.mark.parametrize(
    ("fault", "rounds"), [(flip_a_bit, 24), (truncate, 10), (kill, 6), (fill_the_disk, 4)]
)
@pytest.mark.long
def test_every_round_starts_and_loses_only_what_was_damaged(stored, tmp_path, fault, rounds):
    before, seed = contents(stored), int(os.environ.get("NETDENSEST_TEST_SEED", 0))
    for number in range(rounds * needs.ROUNDS):
        state = shutil.copytree(stored, tmp_path / "state")
        committed, damaged = fault(state, np.random.default_rng([seed, number]))
        with open_session(state) as session:
            assert feed(session, range(9000, 9003))[-1].nearest
            assert not session.recorder.failures, number
        after = contents(state)
        assert len(before - after) <= damaged, number
        assert committed <= {row[0] for row in after if isinstance(row, tuple) and isinstance(row[1], str)}, (
            number
        )
        shutil.rmtree(state)


def test_a_flipped_bit_in_an_episode_store_of_format_1_costs_nothing_else(tmp_path):
    whole = (needs.ROOT / "tests/fixtures/format-1/state/episodes.sqlite").read_bytes()
    for at in (0, 17, 18, 61, 100, 4096, whole.index(b"CREATE TABLE")):
        state = tmp_path / str(at)
        state.mkdir()
        (state / "episodes.sqlite").write_bytes(whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :])
        with open_session(state) as session:
            assert (
                len(session.recorder.past),
                len(session.watch_set.signatures.patterns),
            ) == (2, 2), at


@pytest.mark.parametrize("hold", ["BEGIN; SELECT * FROM episodes", "BEGIN IMMEDIATE"])
def test_another_programs_lock_on_the_episode_store_delays_nothing(stored, tmp_path, hold):
    state = shutil.copytree(stored, tmp_path / "state")
    with open_session(state) as session, closing(sqlite3.connect(state / "episodes.sqlite")) as db:
        for statement in hold.split("; "):
            db.execute(statement).fetchone()
        number = max(
            record.episode or 0
            for record in feed(session, range(STORED_WINDOWS, STORED_WINDOWS + 2 * CYCLE_WINDOWS))
        )
        assert session.recorder._store._db.execute("PRAGMA busy_timeout").fetchone() == (0,)
        assert bool(session.recorder.failures) == ("IMMEDIATE" in hold)
    with closing(EpisodeStore.open(state, create=False)) as store:
        assert store.episode(number).record.kind == "crowd"


def test_a_clock_far_ahead_deletes_nothing_and_a_calm_link_still_expires(stored, tmp_path):
    state = shutil.copytree(stored, tmp_path / "state")
    shutil.rmtree(state / "memory")  # as an earlier release leaves it
    ahead = 100 * DAY // WIDTH
    with open_session(state) as session:
        feed(session, range(ahead, ahead + 3 * CYCLE_WINDOWS))
    assert {
        row for row in contents(stored) if isinstance(row, tuple) and isinstance(row[1], str)
    } <= contents(state)
    state = shutil.copytree(stored, tmp_path / "calm")
    with open_session(state, retention=60 * 10**9) as session:
        for index in range(STORED_WINDOWS // CYCLE_WINDOWS + 1, 30):
            feed(session, range(index * CYCLE_WINDOWS + 20, index * CYCLE_WINDOWS + 24))
        time.sleep(1)
        session.recorder.sync()
    with closing(EpisodeStore.open(state, create=False)) as store:
        assert [stored.name for stored in store.episodes()] == ["first"]


@pytest.mark.parametrize("mode", [0o600, 0o644])
def test_roots_files_do_not_keep_the_service_from_starting(stored, mode):
    needs.require(os.geteuid() == 0, "root")

    def as_the_service(report):
        os.setuid(NOBODY)
        with open_session(state) as session:
            report(
                f"{len(session.recorder.past)} {len(session.watch_set.by_name[None].analysis.history) > 0}"
            )
            assert feed(session, range(STORED_WINDOWS, STORED_WINDOWS + 3))[-1].nearest
        session.check_saved()

    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch).chmod(0o755)
        state = shutil.copytree(stored, Path(scratch, "state"))
        os.chown(state, NOBODY, NOBODY)
        (state / "lock").touch()
        for path in state.rglob("*"):
            path.chmod(mode | (mode >> 2 & 0o111) * path.is_dir())
        with closing(EpisodeStore.open(stored, create=False)) as store:
            all_restored = f"{len(store.episodes())} True"
        assert in_a_child(as_the_service) == ["0 False" if mode == 0o600 else all_restored]
        assert sorted(path.stem for path in state.glob("*.set-aside-*")) == [
            "checkpoint", "episodes.sqlite", "input", "inventory", "memory", "memory-lists", "outbox"
        ]  # fmt: skip
        with open_session(state) as session:  # as root, which hands its files over
            feed(session, range(2000, 2200))
        assert {path.stat().st_uid for path in state.rglob("*")} == {NOBODY}
