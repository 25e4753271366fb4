import json
import shutil
import sqlite3
from contextlib import closing
from ipaddress import ip_network

import pytest

import netdensest
from tests.builders import START, ethernet, pcap
from tests.needs import ROOT

SAMPLES = ROOT / "sample_pcaps"
DEMO, CALM, REFLECTION = (SAMPLES / f"{name}.pcap.xz" for name in ("demo", "calm", "reflection"))


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("replayed")
    assert len(list(netdensest.replay(DEMO, method="exact", state_dir=folder))) == 1333
    return folder


@pytest.fixture
def state(replayed, tmp_path):
    return shutil.copytree(replayed, tmp_path / "state")


def starts(path, state, **settings):
    return [r for r in netdensest.replay(path, state_dir=state, **settings) if r["type"] == "episode_start"]


def listed(cli, state):
    return json.loads(cli("episodes", "list", "--format", "json", "--state-dir", state).out)


def test_list_show_and_sources(cli, state):
    assert "episode 3" in cli("episodes", "list", "--state-dir", state).out
    assert "203.0.113.0/24" in cli("episodes", "show", 3, "--state-dir", state).out
    assert cli("episodes", "sources", 1, "--state-dir", state).out.split() == ["10.9.0.11/32", "10.9.0.12/31"]
    assert (
        sum(
            ip_network(p).num_addresses
            for p in cli("episodes", "sources", 3, "--state-dir", state).out.split()
        )
        == 90
    )
    assert "no episode 9" in cli("episodes", "show", 9, "--state-dir", state, status=2).err
    assert "holds no episodes" in cli("episodes", "list", "--state-dir", state / "none", status=1).err


def test_never_block_is_cut_out_of_the_list(cli, state):
    spared = "--never-block", "10.9.0.13, 2001:db8::/32", "--state-dir", state
    assert cli("episodes", "sources", 1, *spared).out.split() == ["10.9.0.11/32", "10.9.0.12/32"]


def test_a_summary_never_claims_more_than_was_judged(cli, write):
    assert "There was no baseline" in cli("replay", REFLECTION).out
    assert "Nothing unusual was found: there was no episode. 16 s" in cli("replay", CALM).out
    new_sources = write(pcap((START + i * 10**7, ethernet(0x0A000000 + i)) for i in range(6000)))
    assert "not have seen a loss of sources (too few packets) or a shift in" in cli("replay", new_sources).out


def test_a_named_episode_is_recognised_after_a_restart_and_outlives_retention(cli, state):
    name = "[red]ntp'); DROP"
    cli("episodes", "name", 3, name, "--state-dir", state)
    assert name in cli("pattern", "list", "--state-dir", state).out
    found = starts(DEMO, state, method="exact", retention="1s")
    assert [(r["episode"], r["resembles"]["episode"], r["resembles"]["name"]) for r in found[:3:2]] == [
        (6, 1, None),
        (8, 3, name),
    ]
    assert {episode["episode"] for episode in listed(cli, state)} & {1, 3} == {3}


def test_patterns_and_relearning_reach_a_running_daemon(cli, state, start, tmp_path):
    (tmp_path / "in").mkdir()
    daemon = start("run", "--follow", tmp_path / "in", "--state-dir", state).until_logged("reading folder")
    assert "90 sources" in cli("pattern", "add", "ntp", REFLECTION, "--state-dir", state).out
    assert "is taken" in cli("pattern", "add", "ntp", REFLECTION, "--state-dir", state, status=2).err
    cli("relearn", "--state-dir", state)
    daemon.until_logged("afresh")
    shutil.copy(REFLECTION, tmp_path / "in")
    daemon.until('pattern_share{pattern="ntp"}', 1)
    assert daemon.metrics()["learning"] == 1
    cli("pattern", "remove", "ntp", "--state-dir", state)
    assert "no pattern" in cli("pattern", "remove", "ntp", "--state-dir", state, status=2).err


def test_an_episode_that_no_checkpoint_knows_of_is_closed_not_lost(cli, state):
    records = netdensest.replay(DEMO, method="exact", state_dir=state)
    next(record for record in records if record["type"] == "episode_start")
    records.close()  # like a crash: the episode store has the start, and the checkpoint is older
    assert starts(CALM, state) == []
    assert [(e["episode"], e["reason"]) for e in listed(cli, state)][-2:] == [(5, "calm"), (6, "interrupted")]


def test_a_damaged_episode_store_is_set_aside_and_one_from_a_later_release_is_refused(cli, state):
    with closing(sqlite3.connect(state / "episodes.sqlite")) as db:
        db.execute("PRAGMA user_version = 99")
    assert "later release" in cli("replay", CALM, "--state-dir", state, status=1).err
    (state / "episodes.sqlite").write_bytes(b"junk" * 999)
    assert "set aside" in cli("replay", CALM, "--state-dir", state).err
    assert [path.read_bytes() for path in state.glob("*.set-aside-*")] == [b"junk" * 999]


def test_a_second_replay_into_one_folder_warns_that_episodes_may_repeat(cli, tmp_path):
    first, second = (cli("replay", CALM, "--state-dir", tmp_path / "state").err for _ in range(2))
    assert "recorded twice" not in first
    assert "recorded twice" in second
