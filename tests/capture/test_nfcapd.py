"""These tests cover files that the real nfcapd and sfcapd write."""

import gzip
import shutil
import struct
import subprocess

import numpy as np
import pytest

import netdensest
from benchmarks import packets
from benchmarks.collector import LOOPBACK, collect
from benchmarks.exports import capture, data_set, flow_set, message, template_set
from benchmarks.logs import START, archive, v5_datagrams
from netdensest.capture.batch import Batch
from netdensest.capture.files import Captures
from netdensest.capture.flows.datagrams import DatagramExtractor
from netdensest.capture.layers.walk import NO_TUNNEL_PORTS
from netdensest.errors import InputError
from netdensest.settings import loading
from netdensest.settings.units import SECOND
from netdensest.windows.intake import Intake
from tests import needs
from tests.capture.logs import read, sent
from tests.capture.test_flows import flow_groups
from tests.running import eventually

pytestmark = pytest.mark.slow

# The reference captures whose counts nfcapd 1.7.1 does not keep, by the causes that docs/flow-logs.md gives.
LOSES_THE_RATE = {
    "netflow/data+templates": 0, "netflow/multiplesamplingrates": 0, "netflow/mpls": 0, "netflow/samplingrate": 2048,
    "netflow/physicalinterfaces": 1000, "flows/netgauze-ipfix-ipv6-cisco-sampling": 256,
    "options-other-domain.pcap": 100, "rate-not-yet-known.pcap": 0,
}  # fmt: skip
DROPS_THE_RECORDS = {
    "netflow/datalink", "netflow/ethernet-over-mpls-with-control-word", "netflow/ipfix-srv6", "netflow/juniper-cpid",
    "psamp-selection-sequence.pcap", "sflow-mpls-header.pcap", "flows/tcpdump-sflow_multiple_counter_30_pdus",
}  # fmt: skip
MISREADS = {
    "delta-zero-with-total.pcap", "running-totals.pcap", "srv6-inner.pcap", "stale-template.pcap",
    "two-exporters-one-address.pcap",
}  # fmt: skip


@pytest.fixture(scope="module", autouse=True)
def programs():
    needs.tools("nfdump", "nfcapd", "sfcapd", "cc")


def stored(paths, folder):
    """Have the collector store the datagrams of these captures. None of them is sent."""
    found, extract = [], DatagramExtractor(NO_TUNNEL_PORTS)

    def take(data, frames):
        data, datagrams, _, _ = extract(data, frames)
        for sender, start, length in zip(
            datagrams.low.tolist(), datagrams.start, datagrams.length, strict=True
        ):
            found.append((sender & 0xFFFF_FFFF, data[start : start + length].tobytes()))
        return Batch.empty()

    for path in paths:
        list(Captures([path]).batches(take))
    return collect(found, folder / "stored", program="sfcapd" if found[0][1][:4] == b"\0\0\0\5" else "nfcapd")


def live(paths, **settings):
    intake = Intake(loading.load(None, {}, settings), flows=True, spreads=False)
    return sent(Batch.join([batch for path in paths for batch in intake.read(Captures([path]))]))


def nfdump_packets(path):
    totals = subprocess.run(["nfdump", "-I", "-r", path], capture_output=True, text=True, check=True).stdout
    return int(totals.split("Packets: ")[1].split()[0])


def test_every_reference_capture_gives_the_same_counts_live_and_stored(captures, tmp_path):
    cases = captures.parent / "cases"
    needs.require(cases.is_dir(), "the reference cases")
    files = *(cases / "flows").iterdir(), *(cases / "archives").glob("*.pcap")
    for name, paths in (flow_groups(captures) | {path.name: [path] for path in files}).items():
        found = read(path := stored(paths, tmp_path))
        if found.sent != live(paths):  # a later nfcapd may keep more
            assert name in {*LOSES_THE_RATE, *DROPS_THE_RECORDS, *MISREADS}
            assert found.batch.packets + found.batch.skipped["not_ip"] == nfdump_packets(path), name
        if rate := LOSES_THE_RATE.get(name):
            assert read(path, exporter_rates=f"0.0.0.0/0={rate}").sent == live(paths), name


ENDS = [(8, 4), (12, 4), (4, 1)]
TIMES = [(152, 8), (153, 8)]
SPAN = 1000 * START, 1000 * START + 20_000


def ipfix(fields, rows, version=10):
    """Each row is completed with a source of its own, unless it is a list, which has the first one's."""
    rows = [
        (0x0A000001 + number * isinstance(row, tuple), 0xC0000209, 6, *row) for number, row in enumerate(rows)
    ]
    return [message(version, template_set(version, 256, ENDS + fields), data_set(256, ENDS + fields, rows))]


def biflows():
    fields = [*ENDS, *TIMES, (2, 4), (1, 4)]
    words = [256, len(fields) + 2, *(word for field in fields for word in field)]
    template = struct.pack(f"!{len(words)}H", *words) + b"".join(
        struct.pack("!HHI", 0x8000 | n, 4, 29305) for n in (2, 1)
    )
    rows = [(0x0A000001 + n, 0xC0000209, 6, *SPAN, 5, 500, 5 + n, 500 + 99 * n) for n in range(5)]
    return [message(10, flow_set(2, template), data_set(256, [*fields, (2, 4), (1, 4)], rows))]


def sampled_v5():
    flows = packets.visitors(np.random.default_rng(0), START, 10, 5, packets.OWN)
    return [each[:22] + struct.pack("!H", 0x4000 | 100) + each[24:] for _, each in v5_datagrams(flows, 3, 20)]


FIREWALL = [(152, 8), (323, 8), (148, 4), (233, 1), (231, 4), (232, 4)]
EXPORTS = {
    "post counts": ipfix(
        [*TIMES, (2, 4), (1, 4), (24, 4), (23, 4)], [(*SPAN, 9, 900, 9, 900), (*SPAN, 0, 0, 4, 400)]
    ),
    "biflows": biflows(),
    "no times": ipfix([(2, 4)], [(7,), (8,)]),
    "an end before the start": ipfix([*TIMES, (2, 4)], [(*SPAN[::-1], 7)]),
    "an unknown direction": ipfix([*TIMES, (2, 4), (61, 1)], [(*SPAN, 7, 255), (*SPAN, 8, 0), (*SPAN, 9, 1)]),
    "a firewall's update and teardown": ipfix(
        FIREWALL, [[*SPAN, 1, 5, 8000, 800], [*SPAN, 1, 2, 24_000, 1600]], 9
    ),
    "a firewall's deltas": ipfix([(233, 1), (2, 4), (1, 4)], [[5, 7, 700], [2, 3, 300]], 9),
    "events without counts": ipfix([(230, 1), (323, 8)], [(1, SPAN[1]), (2, SPAN[1])]),
    "sampled": sampled_v5(),
}


@pytest.mark.parametrize(
    "settings", [{}, {"direction": "in"}, {"exporter_rates": "127.0.0.1=7"}, {"sample_rate": 3}]
)
@pytest.mark.parametrize("name", EXPORTS)
def test_exports_give_the_same_counts_live_and_stored(write, tmp_path, name, settings):
    path = write(capture(((START * SECOND, each) for each in EXPORTS[name]), LOOPBACK))
    assert read(stored([path], tmp_path), **settings).sent == live([path], **settings) != {}


@pytest.fixture(scope="module")
def flows():
    rng = np.random.default_rng(0)
    calm = packets.visitors(rng, START, 2700, 40, packets.OWN + np.arange(1, 5))
    flood = packets.stream(
        rng,
        START + 1200,
        120,
        200,
        source=packets.outsiders(rng, 500),
        target=packets.OWN + 9,
        **packets.VECTORS["NTP"],
    )
    return np.concatenate([calm, flood])


@pytest.fixture(scope="module")
def nfcapd(flows, tmp_path_factory):
    folder = archive(tmp_path_factory.mktemp("archive"), flows[flows["time"] < START + 1700])
    shutil.copy(next(folder.rglob("nfcapd.2*")), folder / "nfcapd.current.77")
    return folder


def test_an_archive_is_replayed_and_the_live_flows_go_on_from_it(nfcapd, flows, cli, write, tmp_path):
    state = ["--state-dir", tmp_path / "state"]
    result = cli("replay", nfcapd, "--format", "jsonl", *state)
    assert sum(window["packets"] for window in result.records()) == 4 * (flows["time"] < START + 1700).sum()
    [end] = result.records("episode_end")
    assert (end["severity"], end["targets"][0]["target"], end["seconds"]) == (
        "major",
        "198.18.0.9",
        pytest.approx(130, abs=20),
    )
    assert "udp/123" in cli("top", "00:20..00:22", "--by", "service", *state).out
    later = capture(
        (round(t * SECOND), d) for t, d in v5_datagrams(flows[flows["time"] > START + 1800], 4, 20)
    )
    records = list(netdensest.replay(write(later), flows=True, state_dir=state[1]))
    assert {record["type"] for record in records} == {"window"}
    assert not records[-5]["learning"]


@pytest.mark.parametrize("compression", ["-z", "-j", "-y"])
def test_a_compressed_file_with_a_strange_name_agrees_with_nfdump(nfcapd, tmp_path, monkeypatch, compression):
    monkeypatch.chdir(tmp_path)
    subprocess.run(["nfdump", "-r", next(nfcapd.rglob("nfcapd.2*")), compression, "-w", "copy"], check=True)
    expected, gzipped = nfdump_packets("copy"), gzip.compress((tmp_path / "copy").read_bytes())
    (tmp_path / "copy.gz").write_bytes(gzipped)
    assert (
        read((tmp_path / "copy").rename("-w x:y")).batch.packets == read("copy.gz").batch.packets == expected
    )


@pytest.fixture
def lzo_file(tmp_path):
    return collect(((LOOPBACK, each) for each in sampled_v5()), tmp_path / "nfcapd.lzo", "-z")


def wrap_nfdump(script, write, monkeypatch):
    """Put a script in nfdump's place, which calls the real one as $REAL."""
    monkeypatch.setenv("REAL", shutil.which("nfdump"))
    (path := write(f"#!/bin/sh\n{script}\n", "bin/nfdump")).chmod(0o755)
    monkeypatch.setenv("PATH", str(path.parent), prepend=":")


def test_a_remark_of_nfdump_is_one_short_warning_and_its_failure_an_error(lzo_file, write, monkeypatch):
    expected = read(lzo_file).sent
    wrap_nfdump('yes "Corrupt time" | head -n 9000 >&2; "$REAL" "$@"; exit ${STATUS:-0}', write, monkeypatch)
    found = read(lzo_file)
    assert (found.sent, found.warnings["nfdump_remark"][-21:]) == (expected, "remarks: Corrupt time")
    monkeypatch.setenv("STATUS", "250")
    with pytest.raises(InputError, match="nfdump cannot read all"):
        read(lzo_file)


def test_an_nfdump_that_writes_another_layout_prints_the_file(lzo_file, write, monkeypatch):
    expected = read(lzo_file)
    wrap_nfdump('[ "$3" = -w ] && echo other >"$4" || exec "$REAL" "$@"', write, monkeypatch)
    found = read(lzo_file)
    assert (found.sent, found.batch.time.tolist()) == (expected.sent, expected.batch.time.tolist())


def test_only_some_files_need_nfdump(nfcapd, lzo_file, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert read(nfcapd).batch.packets
    with pytest.raises(InputError, match="install nfdump"):
        read(lzo_file)


def test_a_damaged_record_is_counted_and_a_cut_file_is_an_error(nfcapd, write):
    whole = (path := next(nfcapd.rglob("nfcapd.2*"))).read_bytes()
    with pytest.raises(InputError, match="cut short at byte 40"):
        read(write(whole[:5000]))
    found = read(write(whole[:50_000] + bytes(200) + whole[50_200:]))
    assert found.rows["malformed_flow"] and found.rows.total() == read(path).rows.total()


def test_a_followed_archive_is_read_once_across_a_restart(nfcapd, start, tmp_path):
    (folder := tmp_path / "in").mkdir()
    files, windows = sorted(nfcapd.rglob("nfcapd.2*")), []
    for batch in files[:2], files[2:4]:
        for path in batch:
            shutil.copy(path, folder)
        daemon = start("run", "--follow", folder, "--state-dir", tmp_path / "state")
        eventually(lambda: len(daemon.records()) + len(windows) >= 27 * (files.index(batch[-1]) + 1))  # noqa: B023
        windows += daemon.stop()
    expected = list(netdensest.replay(folder))[: len(windows)]
    assert [w["window"] for w in windows] == [w["window"] for w in expected]
    assert [w["packets"] for w in windows] == pytest.approx([w["packets"] for w in expected], rel=0.01)


@pytest.mark.parametrize("is_piped", [False, True], ids=["by position", "by time"])
def test_following_an_archive_counts_nothing_of_a_replay_twice(nfcapd, cli, start, write, tmp_path, is_piped):
    files, state = sorted(nfcapd.rglob("nfcapd.2*")), ["--state-dir", tmp_path / "state"]
    inputs = {"stdin": files[0].read_bytes()} if is_piped else {}
    replayed = cli("replay", "-" if is_piped else files[0], "--format", "jsonl", *state, **inputs).records()
    for path in files[:3]:
        write(path.read_bytes(), f"in/{path.name}")
    daemon = start("run", "--follow", tmp_path / "in", *state)
    eventually(lambda: len(daemon.records()) + len(replayed) >= 85)
    windows, expected = replayed + daemon.stop(), list(netdensest.replay(tmp_path / "in"))
    assert [each["window"] for each in windows] == [each["window"] for each in expected[: len(windows)]]
    counted, sent_by_then = (sum(each["packets"] for each in found[:80]) for found in (windows, expected))
    assert counted <= sent_by_then if is_piped else counted == sent_by_then
    assert ("passed over" in daemon.log) == is_piped and not daemon.records("episode_start")
