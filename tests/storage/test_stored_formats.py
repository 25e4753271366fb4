"""What a release stored must open in every later one. The files in fixtures/format-* are never rewritten.

The state is that of `run --follow --history 24` on windows 0 to 179 of `story`, after a replay of one IPFIX
template; episode 1 was then named `first`, and the pattern `probe` made of one packet from PROBE. The index
entry is that of windows 108 to 111.

fixtures/format-2 has format 2 of the checkpoint and of episodes.sqlite, and format 1 of the memory's blocks: the
state of `replay --history 24` on windows 0 to 199 of `story` with LATER_VISITS. Its outbox, of format 1, has the
end of episode 1 for a webhook.
"""

import json
import os
import shutil
from contextlib import closing
from ipaddress import ip_address

import pytest

from benchmarks.exports import capture, data_set, message
from netdensest.search.index import Entry
from netdensest.settings import Settings
from netdensest.storage.ledger import Ledger
from netdensest.storage.outbox import Outbox
from tests.builders import START, TICK, WIDTH, ethernet, pcap
from tests.needs import ROOT

STORED = ROOT / "tests" / "fixtures" / "format-1"
CALM = [*(f"10.0.0.{host}" for host in range(1, 10)), "2001:db8::1"] * 3
FIRST, SECOND, PROBE = "2001:db8:bad::1", "203.0.113.2", "198.51.100.7"
VISITS = [(range(110, 130), FIRST), (range(170, 200), SECOND), (range(250, 260), FIRST)]
LATER_VISITS = [(range(110, 130), FIRST), (range(190, 210), SECOND), (range(300, 310), FIRST)]
FIELDS = [(8, 4), (2, 4)]


def story(windows, visits=VISITS):
    return pcap(
        (START + index * WIDTH + place * 10**6, ethernet(source))
        for index in windows
        for place, source in enumerate(CALM + [source for visit, source in visits if index in visit] * 30)
    )


@pytest.fixture
def state(tmp_path):
    return ["--state-dir", shutil.copytree(STORED / "state", tmp_path / "state")]


def test_a_checkpoint_goes_on_with_its_input_history_baseline_and_open_episode(state, start, write):
    daemon = start("run", "--follow", write(story(range(262)), "in/story").parent, "--history", 24, *state)
    daemon.until("windows_total", 260 - 179)
    windows = {record["window"] - TICK: record for record in daemon.stop()}
    assert (min(windows), windows[179]["packets"], windows[179]["learning"]) == (179, 60, False)
    assert (windows[179]["episode"], windows[179]["nearest"]["distance"]) == (2, 0.5)
    assert windows[250]["nearest"]["window"] - TICK in VISITS[0][0]  # from the long memory
    [end], [again] = daemon.records("episode_end"), daemon.records("episode_start")
    assert (end["episode"], end["seconds"], end["top_sources"][0]["source"]) == (2, 5.1, SECOND)
    assert (again["episode"], again["resembles"]["name"]) == (3, "first")


def test_a_checkpoint_holds_the_flow_templates(state, cli, write):
    datagram = START + 200 * WIDTH, message(10, data_set(256, FIELDS, [(1, 7)]))
    [window] = cli("replay", "--flows", write(capture([datagram])), "--format", "jsonl", *state).records()
    assert window["packets"] == 7


def test_the_ledger_holds_its_episodes_and_patterns(state, cli, write):
    assert cli("episodes", "sources", 1, *state).out.split() == [f"{FIRST}/128"]
    assert SECOND in cli("episodes", "show", 2, *state).out
    for command in ("packets", "filter"):
        assert "release" in cli("episodes", command, 1, *state, status=1).err
    probe = write(pcap([(START + 200 * WIDTH, ethernet(PROBE))]))
    [window] = cli("replay", probe, "--format", "jsonl", *state).records()
    assert window["patterns"] == [{"name": "probe", "share": 1}]


def test_an_index_entry_answers_without_the_packets(cli, write, tmp_path):
    blank, index = write(bytes(len(story(range(108, 112))))), tmp_path / "index"
    os.utime(blank, ns=(START, START))
    index.mkdir()
    shutil.copy(STORED / "entry.windows", Entry(str(index), str(blank), Settings()).path)
    query = write(story([110]), "query.pcap")
    found = json.loads(cli("search", query, blank, "--index", index, "--format", "json").out)
    assert (found["windows"], found["matches"][0]["window"] - TICK, found["matches"][0]["distance"]) == (
        4,
        110,
        0,
    )


def test_format_2_goes_on_with_its_signals_open_episode_and_memory(cli, write, tmp_path):
    state = ["--state-dir", shutil.copytree(STORED.with_name("format-2") / "state", tmp_path / "state")]
    assert cli("episodes", "sources", 1, *state).out.split() == [f"{FIRST}/128"]
    assert [letter.record.episode for letter in Outbox(state[1]).read()] == [1]
    with closing(Ledger.open(state[1], create=False)) as ledger:
        ledger.verify()
        assert ledger.evidence(1).count(ip_address(FIRST).packed) == 500
    found = json.loads(cli("compare", "22:13:21", "22:13:40", "--format", "json", *state).out)
    assert (found["gained"][0]["source"], found["distance"] > 0.1) == (FIRST, True)
    result = cli("replay", write(story(range(200, 400), LATER_VISITS)), "--format", "jsonl", *state)
    [end, _], [again] = result.records("episode_end"), result.records("episode_start")
    assert (end["episode"], end["seconds"], end["top_sources"][0]["source"]) == (2, 3.4, SECOND)
    assert (again["episode"], again["resembles"]["episode"]) == (3, 1)
    assert not any("learning" in window["blind"].values() for window in result.records())
