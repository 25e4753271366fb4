"""What a release stored must open in every later one. The files in fixtures/format-* are never rewritten.

The state is that of `run --follow --history 24` on windows 0 to 179 of `story`, after a replay of one IPFIX
template; episode 1 was then named `first`, and the pattern `probe` made of one packet from PROBE. The index
entry is that of windows 108 to 111.

fixtures/format-2 has format 2 of the checkpoint and of episodes.sqlite, and format 1 of the memory's blocks: the
state of `replay --history 24` on windows 0 to 199 of `story` with LATER_VISITS. Its outbox, of format 1, has the
end of episode 1 for a webhook.

fixtures/format-3 has format 3 of the checkpoint and of episodes.sqlite: the state of `replay --history 8 --no-
evidence` on the first 50 s of `floods`, with a request to accept episode 1 and a silence of 192.0.2.0/24. Its
folder `alerts` has format 1 of `incidents` and format 2 of the outbox: a daemon's start of `alerting.attack()`,
which a webhook and a notifier have not taken yet. fixtures/resumed has the records that release 8fecb75 gave when
it went on from the first two.

fixtures/format-4 has format 4 of the checkpoint, from the same replay as format-3 but without the request and the
silence. Its `alerts` has format 2 of `incidents`: that of format-3, after episodes 2 and 3 began and episode 2 ended.

fixtures/format-5 has format 5 of the checkpoint and format 2 of `status`, from the same replay as format-4. Its
folder `hook` has format 2 of `incidents` and of the outbox: a hook has had the start of episode 1, and that of episode
2 is waiting.

fixtures/format-6 has format 6 of the checkpoint and format 3 of `status`, from the same replay. Its `alerts` has format
3 of `incidents` and of the outbox: a hook has had the start of episode 1, which is held, and a notifier has not taken
that start or the fault of an exporter. The padding of these files is cut off.

fixtures/format-7 has format 7 of the checkpoint, format 4 of episodes.sqlite, format 3 of the memory's blocks and
format 1 of their lists, from the same replay. The pattern `time`, of the service udp/123, was added afterwards.

fixtures/format-8 has format 1 of the users and of their sign-ins, which tests/web/test_access.py reads.
"""

import json
import lzma
import os
import shutil
from contextlib import closing
from ipaddress import ip_address

import msgspec
import numpy as np
import pytest

import netdensest
from benchmarks import packets
from benchmarks.exports import capture, data_set, message
from benchmarks.regression import differences
from netdensest.episodes.silences import Silence
from netdensest.pipeline import AnalysisState
from netdensest.search.index import IndexEntry
from netdensest.settings import Settings
from netdensest.storage import schema
from netdensest.storage.block_lists import entries_of, read_list
from netdensest.storage.blocks import read_block_file
from netdensest.storage.encoding import from_stored, stored_fields, to_stored
from netdensest.storage.episode_store import EpisodeStore
from netdensest.storage.migrations import upgraded_checkpoint
from netdensest.storage.open_alerts import OpenAlertsFile
from netdensest.storage.outbox import Outbox
from netdensest.storage.statefile import read_state
from netdensest.storage.status_file import read_status
from netdensest.windows.counts import SourceCounts
from tests.alerting import LATER, dispatcher
from tests.alerts.story import HookScript
from tests.asking import answer
from tests.builders import START, TICK, WIDTH, ethernet, pcap
from tests.needs import ROOT

STORED = ROOT / "tests" / "fixtures" / "format-1"
CALM = [*(f"10.0.0.{host}" for host in range(1, 10)), "2001:db8::1"] * 3
FIRST, SECOND, PROBE = "2001:db8:bad::1", "203.0.113.2", "198.51.100.7"
VISITS = [(range(110, 130), FIRST), (range(170, 200), SECOND), (range(250, 260), FIRST)]
LATER_VISITS = [(range(110, 130), FIRST), (range(190, 210), SECOND), (range(300, 310), FIRST)]
# These fields differ from those in fixtures/resumed, whose release had no flood signal.
GRADED_ANEW = {"blind", "severity", "filter", "filter_nftables", "filter_reason"}
FIELDS = [(8, 4), (2, 4)]


def story(windows, visits=VISITS):
    return pcap(
        (START + index * WIDTH + place * 10**6, ethernet(source))
        for index in windows
        for place, source in enumerate(CALM + [source for visit, source in visits if index in visit] * 30)
    )


def floods(path, since, until):
    """UDP floods from three hosts at 20 s and 75 s, and NTP replies from the usual sources from 45 s to 60 s."""
    rng, zero = np.random.default_rng(0), START // 10**9
    calm = packets.visitors(rng, zero, 90, 40, packets.OWN + 1)
    udp = {"source": [1 << 24, 2 << 24, 3 << 24], "target": packets.OWN + 2, **packets.VECTORS["UDP"]}
    ntp = {"source": calm["source"], "target": packets.OWN + 3, **packets.VECTORS["NTP"]}
    parts = [
        packets.stream(rng, zero + at, seconds, 150, **how)
        for at, seconds, how in [(20, 8, udp), (45, 15, ntp), (75, 8, udp)]
    ]
    return packets.write_capture(
        path, *(p[(p["time"] >= zero + since) & (p["time"] < zero + until)] for p in [calm, *parts])
    )


@pytest.fixture
def state(tmp_path):
    return ["--state-dir", shutil.copytree(STORED / "state", tmp_path / "state")]


def test_a_checkpoint_goes_on_with_its_input_history_baseline_and_open_episode(state, start, write):
    daemon = start("run", "--follow", write(story(range(262)), "in/story").parent, "--history", 24, *state)
    daemon.until("windows_total", 260 - 179)
    windows = {record["window"] - TICK: record for record in daemon.stop()}
    assert min(windows) == 179
    assert windows[179]["packets"] == 60
    assert not windows[179]["learning"]
    assert (windows[179]["episode"], windows[179]["nearest"]["distance"]) == (2, 0.5)
    assert windows[250]["nearest"]["window"] - TICK in VISITS[0][0]  # from the long memory
    [end], [again] = daemon.records("episode_end"), daemon.records("episode_start")
    assert (end["episode"], end["seconds"], end["top_sources"][0]["source"]) == (2, 5.1, SECOND)
    assert (again["episode"], again["resembles"]["name"]) == (3, "first")


def test_a_checkpoint_holds_the_flow_templates(state, cli, write):
    datagram = START + 200 * WIDTH, message(10, data_set(256, FIELDS, [(1, 7)]))
    [window] = cli("replay", "--flows", write(capture([datagram])), "--format", "jsonl", *state).records()
    assert window["packets"] == 7


def test_the_episode_store_holds_its_episodes_and_patterns(state, cli, write):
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
    shutil.copy(STORED / "entry.windows", IndexEntry(str(index), str(blank), Settings()).path)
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
    with closing(EpisodeStore.open(state[1], create=False)) as store:
        store.verify()
        assert store.evidence(1).count(ip_address(FIRST).packed) == 500
    found = json.loads(cli("compare", "22:13:21", "22:13:40", "--format", "json", *state).out)
    assert found["gained"][0]["source"] == FIRST
    assert found["distance"] > 0.1
    result = cli("replay", write(story(range(200, 400), LATER_VISITS)), "--format", "jsonl", *state)
    [end, _], [again] = result.records("episode_end"), result.records("episode_start")
    assert (end["episode"], end["seconds"], end["top_sources"][0]["source"]) == (2, 3.4, SECOND)
    assert (again["episode"], again["resembles"]["episode"]) == (3, 1)
    assert {
        kind for window in result.records() for kind, why in window["blind"].items() if why == "learning"
    } == {"flood"}
    assert "flood" not in result.records()[-1]["blind"]


@pytest.mark.parametrize(("version", "first", "visits"), [(1, 180, VISITS), (2, 200, LATER_VISITS)])
def test_a_resumed_run_gives_the_records_of_an_earlier_release(version, first, visits, cli, write, tmp_path):
    state = shutil.copytree(STORED.with_name(f"format-{version}") / "state", tmp_path / "state")
    result = cli("replay", write(story(range(first, 400), visits)), "--format", "jsonl", "--state-dir", state)
    expected = lzma.decompress((STORED.with_name("resumed") / f"format-{version}.jsonl.xz").read_bytes())
    then, now = ([json.loads(line) for line in text.splitlines()] for text in (expected.decode(), result.out))
    for kind in ("window", "episode_start", "episode_end"):
        old, new = ([record for record in records if record["type"] == kind] for records in (then, now))
        by_step = {"episode", "episodes"} if kind == "window" else {"window", "time", "seconds_so_far"}
        kept = [{name: record[name] for name in record.keys() - GRADED_ANEW - by_step} for record in old]
        assert list(differences(kept, new)) == []
        assert {later["window"] - each["window"] for each, later in zip(old, new, strict=True)} <= {*range(6)}


def test_format_3_goes_on_with_its_open_flood_its_peaks_and_its_request(tmp_path):
    state = shutil.copytree(STORED.with_name("format-3") / "state", tmp_path / "state")
    records = list(netdensest.replay(floods(tmp_path / "rest.pcap", 50, 90), state_dir=state, history=8))
    [end] = [record for record in records if record.get("severity") == "major" and "ended" in record]
    assert (end["episode"], end["services"][0]["source_port"], end["seconds"]) == (
        2,
        123,
        pytest.approx(15, abs=1),
    )
    assert {record["episode"] for record in records if record.get("severity") == "major"} == {2}
    assert not any("flood" in record.get("blind", {}) for record in records)


@pytest.mark.parametrize("folder", ["format-4", "format-5", "format-6", "format-7"])
def test_a_checkpoint_goes_on_with_its_open_flood_and_its_history(tmp_path, folder):
    state = shutil.copytree(STORED.with_name(folder) / "state", tmp_path / "state")
    records = list(netdensest.replay(floods(tmp_path / "rest.pcap", 50, 90), state_dir=state, history=8))
    assert records[0]["episodes"] == [2]
    assert records[0]["nearest"]["distance"] < 0.9
    [ntp], [udp] = ([r for r in records if r["type"] == kind] for kind in ("episode_end", "episode_start"))
    assert (ntp["episode"], ntp["seconds"]) == (2, pytest.approx(15, abs=1))
    assert udp["resembles"]["episode"] == 1
    assert not any(record.get("learning") for record in records)


def test_format_2_of_the_incidents_gives_what_is_still_open(tmp_path):
    folder = shutil.copytree(STORED.with_name("format-4") / "alerts", tmp_path / "state")
    still_open = OpenAlertsFile(folder, is_replay=False).open
    assert (list(still_open.episodes), list(still_open.incidents)) == ([1, 3], ["1"])


def test_format_3_of_the_incidents_ends_its_mitigation_and_its_fault(receiver, tmp_path):
    state, hook = (
        shutil.copytree(STORED.with_name("format-6") / "alerts", tmp_path / "state"),
        HookScript(tmp_path),
    )
    with dispatcher(state, notify=receiver.notify, hook=hook.path) as alerts:
        assert (alerts.mitigations.held_incidents, alerts.open.exporters) == ({1}, {"192.0.2.1": 10**9})
        alerts.pass_time(LATER)
        alerts.report_faults({}, None)
    assert hook.calls == [("end", 1)]
    assert [title.removeprefix("No longer followed: ") for title in receiver.titles] == [
        "NTP reflection at 192.0.2.5 has begun",
        *["No flows from 192.0.2.1"] * 2,
    ]


def test_format_3_of_the_blocks_has_its_conversations_and_their_names(tmp_path):
    state = shutil.copytree(STORED.with_name("format-7") / "state", tmp_path / "state")
    [row] = answer(state, "top", "all", "--by", "target,service", "--service", "udp/123")["rows"]
    assert (row["key"], row["name"], row["error"]) == ("198.18.0.3, udp/123", "time", 0)
    assert row["packets_per_second"] == pytest.approx(15, rel=0.05)
    first = min((state / "memory").iterdir())
    assert read_list(first, first.stat().st_size) == entries_of(read_block_file(first)[1])


def test_format_3_has_its_silence(tmp_path):
    state = shutil.copytree(STORED.with_name("format-3") / "state", tmp_path / "state")
    with closing(EpisodeStore.open(state, create=False)) as store:
        assert store.silences() == [Silence(1, 3600 * 10**9, "192.0.2.0/24", reason="load test")]


def test_stored_alerts_are_delivered_and_their_incident_is_resolved(receiver, tmp_path):
    state = shutil.copytree(STORED.with_name("format-3") / "alerts", tmp_path / "state")
    with dispatcher(state, webhook=receiver.url, notify=receiver.notify) as alerts:
        alerts.resume([], [], [])
        alerts.pass_time(LATER)
    assert sorted(body["type"] for body in receiver.bodies) == [
        "episode_end",
        "episode_start",
        "failure",
        "success",
    ]


def structure(value, path=""):
    """The path to each value of a checkpoint, with the type of each array."""
    if isinstance(value, dict):
        return set().union(*(structure(item, f"{path}/{key}") for key, item in value.items()))
    if isinstance(value, list):
        return set().union(*(structure(item, path) for item in value))
    return {(path, str(value.dtype) if isinstance(value, np.ndarray) else None)}


@pytest.mark.parametrize("folder", ["format-3", "format-4", "format-5", "format-6", "format-7"])
def test_a_checkpoint_is_written_with_the_names_that_it_was_read_with(folder):
    with (STORED.with_name(folder) / "state" / "checkpoint").open("rb") as file:
        stored = upgraded_checkpoint(*read_state(file), Settings())["analysis"]
    written = to_stored(from_stored(AnalysisState, stored))
    for episode in written["tracker"]["episodes"]:
        episode |= {name: msgspec.to_builtins(episode[name]) for name in ("record", "announced")}
    changed = structure(stored) - structure(written)
    if folder < "format-7":  # which has more columns in its headers; format 5 has no key for the link's total
        changed = {path for path, kind in changed if "'frame'" not in (kind or "")} - {
            "/link/floods/link_key"
        }
    assert changed == set()


@pytest.mark.parametrize(("folder", "rate"), [("format-4", None), ("format-5", 134.97), ("format-6", 134.97)])
def test_each_format_of_the_status_is_read(folder, rate):
    [watch] = read_status(STORED.with_name(folder) / "state").watches
    assert (watch.open_episodes, watch.present_packets_per_second) == ([2], rate)


def test_a_field_that_the_schema_does_not_list_is_refused(monkeypatch):
    monkeypatch.setitem(schema.FIELDS, SourceCounts, {"keys": "keys", "counts": "packets", "ipv6": "ipv6"})
    with pytest.raises(TypeError, match="counts, packets"):
        stored_fields(SourceCounts)
