"""These tests cover flow logs: each format as people have it, the sorting and spreading, and nfcapd archives."""

import gzip
import json
import shutil
import subprocess
from collections import Counter
from datetime import UTC, datetime
from ipaddress import ip_address

import numpy as np
import pytest

import netdensest
from benchmarks import packets
from benchmarks.exports import capture
from benchmarks.logs import START, archive, v5_datagrams
from netdensest.capture.batch import LATEST_TIME, Batch, address
from netdensest.capture.files import Captures
from netdensest.capture.logs import spool, text
from netdensest.capture.logs.addresses import parse_addresses
from netdensest.capture.logs.records import FlowRecord
from netdensest.errors import InputError
from netdensest.settings import Settings
from netdensest.settings.time_zones import TimeZone, use_time_zone
from netdensest.settings.units import SECOND
from netdensest.windows.intake import Intake
from tests import needs
from tests.running import eventually

# Start, seconds, the two addresses, and the packets in each direction. The last to start is not the last to end.
FLOWS = [(START + 40, 2, "2001:db8::1", "2001:db8::2", 3, 1), (START, 100, "10.0.0.1", "10.0.0.9", 2000, 500)]
SENT = {"2001:db8::1": 3, "2001:db8::2": 1, "10.0.0.1": 2000, "10.0.0.9": 500}


def iso(seconds, form="%Y-%m-%d %H:%M:%S"):
    return datetime.fromtimestamp(seconds, UTC).strftime(form)


def nfdump_csv(form="%Y-%m-%d %H:%M:%S"):
    rows = [
        f"{iso(t, form)},{iso(t + d, form)},{d}.000,{a},{b},5000,443,TCP,...AP.S.,{n},{100 * n},{m},{100 * m}"
        for t, d, a, b, n, m in FLOWS
    ]
    return "\n".join(
        [
            "ts,te,td,sa,da,sp,dp,pr,flg,ipkt,ibyt,opkt,obyt",
            *rows,
            "Summary",
            "flows,bytes,packets",
            "2,9,9",
            "",
        ]
    )


def zeek_objects():
    names = "ts", "duration", "id.orig_h", "id.resp_h", "orig_pkts", "resp_pkts"
    rest = {"id.orig_p": 5000, "id.resp_p": 443, "proto": "tcp", "history": "ShAD"}
    return [
        dict(zip(names, f, strict=True)) | rest | {"orig_ip_bytes": 100 * f[4], "resp_ip_bytes": 100 * f[5]}
        for f in FLOWS
    ]


def zeek_tsv(objects, step=1):
    lines = ["\t".join(map(str, list(each.values())[::step])) for each in objects]
    return "\n".join(
        [
            "#separator \\x09",
            "#fields\t" + "\t".join(list(objects[0])[::step]),
            "#types\tx",
            *lines,
            "#close\tx",
            "",
        ]
    )


ONE_WAY = [
    row for t, d, a, b, n, m in FLOWS for row in ((t, d, a, b, 5000, 443, n), (t, d, b, a, 443, 5000, m))
]
VPC = "".join(
    f"2 123456789012 eni-1 {a} {b} {p} {q} 6 {n} {100 * n} {t} {t + d} ACCEPT OK\n"
    for t, d, a, b, p, q, n in ONE_WAY
)
VPC_HEADER = (
    "version account-id interface-id srcaddr dstaddr srcport dstport protocol packets bytes "
    "start end action log-status\n"
)
NFDUMP_JSON = [
    {
        "first": iso(t, "%FT%T.000"),
        "last": iso(t + d, "%FT%T.000"),
        "in_packets": n,
        "in_bytes": 100 * n,
        "proto": 6,
        "src_port": p,
        "dst_port": q,
    }
    | {f"src{ip_address(a).version}_addr": a, f"dst{ip_address(a).version}_addr": b}
    for t, d, a, b, p, q, n in ONE_WAY
]
VARIANTS = {
    "nfdump's CSV": nfdump_csv(),
    "with a mark and CRLF": "\ufeff" + nfdump_csv().replace("\n", "\r\n"),
    "in UTF-16 with tabs": nfdump_csv().replace(",", "\t").encode("utf-16"),
    "from a German spreadsheet": "sep=;\n"
    + nfdump_csv("%d.%m.%Y %H:%M:%S").replace(",", ";").replace(".000", ",000").replace(";2000;", ";2.000;"),
    "from an American one": nfdump_csv("%m/%d/%Y %I:%M:%S %p").replace(",2000,", ',"2,000",'),
    "of nfdump 1.7.5": "firstSeen,duration,proto,srcAddr,srcPort,dstAddr,dstPort,packets,bytes,flows\n"
    + "".join(f"{iso(t)}.000,{d}.000,6,{a},{p},{b},{q},{n},{100 * n},1\n" for t, d, a, b, p, q, n in ONE_WAY),
    "nfdump's JSON": json.dumps(NFDUMP_JSON, indent=1),
    "two arrays joined": json.dumps(NFDUMP_JSON[:2]) + "\n" + json.dumps(NFDUMP_JSON[2:]),
    "Zeek's TSV": zeek_tsv(zeek_objects()),
    "joined, with another order": zeek_tsv(zeek_objects()[:1]) + zeek_tsv(zeek_objects()[1:], -1),
    "gzipped": gzip.compress(zeek_tsv(zeek_objects()).encode()),
    "Zeek's JSON": "\n".join(map(json.dumps, zeek_objects())),
    "with ISO times": "\n".join(
        json.dumps(each | {"ts": iso(each["ts"], "%FT%T.000000Z")}) for each in zeek_objects()
    ),
    "with milliseconds": "\n".join(json.dumps(each | {"ts": 1000 * each["ts"]}) for each in zeek_objects()),
    "VPC": VPC_HEADER + VPC,
    "without a header": VPC,
    "in another order": "".join(
        " ".join(line.split()[::-1]) + "\n" for line in (VPC_HEADER + VPC).splitlines()
    ),
}


def read(path):
    intake, captures = Intake(Settings(), headers=True), Captures([path])
    batch = Batch.join(list(intake.read(captures)))
    captures.check()
    return batch


def sent(batch):
    counts = Counter()
    for high, low, packets_ in zip(batch.high, batch.low, batch.weights().tolist(), strict=True):
        counts[str(address(high, low))] += packets_
    return counts


@pytest.mark.parametrize("chunk_bytes", [text.CHUNK_BYTES, 97])
@pytest.mark.parametrize("variant", VARIANTS)
def test_every_spelling_gives_the_same_traffic(write, monkeypatch, variant, chunk_bytes):
    monkeypatch.setattr(text, "CHUNK_BYTES", chunk_bytes)
    batch = read(write(VARIANTS[variant], "log"))
    assert (sent(batch), batch.bytes, +batch.skipped) == (SENT, 250_400, {})
    assert (batch.time[0], batch.time[-1] // SECOND - START) == (START * SECOND, pytest.approx(95, abs=5))
    assert batch.weights()[batch.time < (START + 50) * SECOND].sum() == pytest.approx(1250, abs=250)
    assert {*batch.headers["protocol"], *batch.headers["source_port"]} == {6, 443, 5000}


def test_every_other_row_is_counted(write):
    empty = f"2 123456789012 eni-1 - - - - - - - {START} {START + 60} - "
    batch = read(
        write(
            f"{VPC_HEADER}{VPC}{empty}NODATA\n{empty}SKIPDATA\ngarbage\n{VPC.replace('10.0.0.', '10.0.')[-70:]}",
            "log",
        )
    )
    assert (sent(batch), batch.skipped) == (SENT, {"empty_record": 2, "malformed_flow": 2})
    assert [warning.reason for warning in batch.input_warnings] == ["log_gaps"]
    lines = list(map(json.dumps, zeek_objects()))
    batch = read(write("\n".join([lines[0], lines[1][:50], lines[1]]), "log"))
    assert (sent(batch), batch.skipped) == (SENT, {"malformed_flow": 1})


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        (nfdump_csv("%m/%d/%Y %H:%M"), "no seconds"),
        (nfdump_csv("%m/%d/%Y %H:%M:%S").replace("/15/", "/05/"), "day or the month"),
        (VPC_HEADER + VPC.replace(str(START), "1.70001E+09"), "rounded"),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_cause(write, log, cause):
    with pytest.raises(InputError, match=cause):
        read(write(log, "log"))


def test_times_without_a_zone_follow_the_setting(write):
    use_time_zone(TimeZone("Asia/Tokyo"))
    batch = read(write(nfdump_csv(), "log"))
    assert batch.time[0] // SECOND - (START - 9 * 3600) in range(60)
    assert "Asia/Tokyo" in next(iter(batch.input_warnings)).text
    assert read(write(VARIANTS["with ISO times"], "log")).time[0] // SECOND - START in range(60)


@pytest.mark.parametrize("seed", range(3))
def test_addresses_are_parsed_as_ipaddress_does(seed):
    rng = np.random.default_rng(seed)
    pieces = ["1", "20", "fF", "abcd", "12345", ":", ":", ":", "::", "1.2.3.4", "256.1.1.1", "g"]
    texts = ["".join(rng.choice(pieces, rng.integers(1, 9))) for _ in range(2000)]
    texts += [str(ip_address(int(rng.integers(2**63)) << int(shift))) for shift in rng.integers(65, size=200)]
    high, low = parse_addresses(
        np.frombuffer("".join(texts).encode(), np.uint8).copy(),
        np.cumsum([0, *map(len, texts)], dtype=np.int32),
    )

    def naive(written):
        try:
            return ip_address(written)
        except ValueError:
            return ip_address("::")

    assert list(map(address, high, low)) == list(map(naive, texts))


@pytest.mark.parametrize("seed", range(3))
def test_the_spool_gives_records_in_order_and_keeps_few_in_memory(monkeypatch, seed):
    monkeypatch.setattr(spool, "RUN_RECORDS", 500)
    monkeypatch.setattr(spool, "INDEX_STEP", 16)
    rng, queue, records = np.random.default_rng(seed), spool.Spool(), np.zeros(5000, FlowRecord)
    records["start"], records["packets"] = rng.integers(1, 3000, 5000), np.arange(5000)
    for part in np.split(records, 25):
        queue.add(part)
    assert sum(run.size for run in queue._runs if not run.file) <= 500
    before = 0
    while (starts := queue.next_starts(400))[0] < LATEST_TIME:
        taken = queue.take_before(until := max(starts[1], starts[0] + 1))
        assert (
            sorted(taken["packets"])
            == np.flatnonzero((records["start"] >= before) & (records["start"] < until)).tolist()
        )
        assert len(taken) < 800
        before = until
    assert before > records["start"].max()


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
    needs.tools("nfdump", "nfcapd")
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
    live = capture(
        (round(t * SECOND), d) for t, d in v5_datagrams(flows[flows["time"] > START + 1800], 4, 20)
    )
    records = list(netdensest.replay(write(live), flows=True, state_dir=state[1]))
    assert {record["type"] for record in records} == {"window"}
    assert not records[-5]["learning"]


@pytest.mark.parametrize("compression", ["-z", "-j", "-y"])
def test_a_compressed_file_with_a_strange_name_agrees_with_nfdump(nfcapd, tmp_path, monkeypatch, compression):
    monkeypatch.chdir(tmp_path)
    subprocess.run(["nfdump", "-r", next(nfcapd.rglob("nfcapd.2*")), compression, "-w", "copy"], check=True)
    totals = subprocess.run(["nfdump", "-I", "-r", "copy"], capture_output=True, text=True, check=True).stdout
    assert f"Packets: {read((tmp_path / 'copy').rename('-w x:y')).packets}\n" in totals


def test_a_missing_nfdump_and_a_damaged_file_are_explained(nfcapd, write, monkeypatch):
    with pytest.raises(InputError, match="nfdump cannot read"):
        read(write(next(nfcapd.rglob("nfcapd.2*")).read_bytes()[:5000]))
    monkeypatch.setenv("PATH", "")
    with pytest.raises(InputError, match="install nfdump"):
        read(nfcapd)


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


def test_following_an_archive_goes_on_from_a_replay_of_it(nfcapd, start, tmp_path):
    (folder := tmp_path / "in").mkdir()
    files, state = sorted(nfcapd.rglob("nfcapd.2*")), tmp_path / "state"
    replayed = list(netdensest.replay(*files[:2], state_dir=state))
    for path in files[:4]:
        shutil.copy(path, folder)
    daemon = start("run", "--follow", folder, "--state-dir", state).until_logged("passed over")
    first = eventually(daemon.records)[0]
    assert replayed[-8]["window"] < first["window"] <= replayed[-1]["window"]


def test_a_log_on_standard_input_is_recognised(cli):
    assert json.loads(cli("inspect", "-", "--format", "json", stdin=VPC.encode()).out)["ip_packets"] == 2504
