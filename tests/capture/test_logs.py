"""These tests cover the formats of flow logs: as each tool writes them, as people save them, and damaged."""

import gzip
import json
import re
from ipaddress import ip_address

import numpy as np
import pytest

from benchmarks.log_formats import WRITERS, date, write_parquet
from benchmarks.logs import START
from netdensest.capture.batch import address
from netdensest.capture.logs import objects, text
from netdensest.capture.logs.addresses import parse_addresses
from netdensest.errors import InputError
from netdensest.settings.time_zones import TimeZone, use_time_zone
from netdensest.settings.units import SECOND
from tests import needs
from tests.capture.logs import random_flows, read, sent_by

# Start, seconds, the two addresses, and the packets in each direction. The last to start is not the last to end.
FLOWS = [(START + 40, 2, "2001:db8::1", "2001:db8::2", 3, 1), (START, 100, "10.0.0.1", "10.0.0.9", 2000, 500)]
SENT = {"2001:db8::1": 3, "2001:db8::2": 1, "10.0.0.1": 2000, "10.0.0.9": 500}


def nfdump_csv(form="%Y-%m-%d %H:%M:%S"):
    rows = [
        f"{date(t, form)},{date(t + d, form)},{d}.000,{a},{b},5000,443,TCP,...AP.S.,{n},{100 * n},{m},{100 * m}"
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
        "first": date(t, "%FT%T.000"),
        "last": date(t + d, "%FT%T.000"),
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
    "with the months' names": nfdump_csv("%d %b %Y %H:%M:%S"),
    "with the month first": nfdump_csv('"%B %d, %Y %I:%M:%S %p"'),
    "with a spreadsheet's numbers for dates": re.sub(
        r"@(\d+)", lambda found: f"{int(found[1]) / 86400 + 25569:.10f}", nfdump_csv("@%s")
    ),
    "under a title, with empty rows": "Flows of 2023-11-15\n,,,\n"
    + nfdump_csv().replace("\n", "\n,,,,\n", 2),
    "of nfdump 1.7.5": "firstSeen,duration,proto,srcAddr,srcPort,dstAddr,dstPort,packets,bytes,flows\n"
    + "".join(
        f"{date(t)}.000,{d}.000,6,{a},{p},{b},{q},{n},{100 * n},1\n" for t, d, a, b, p, q, n in ONE_WAY
    ),
    "nfdump's JSON": json.dumps(NFDUMP_JSON, indent=1),
    "an array with an item on each line": "[\n" + ",\n".join(map(json.dumps, NFDUMP_JSON)) + "\n]\n",
    "two arrays joined": json.dumps(NFDUMP_JSON[:2]) + "\n" + json.dumps(NFDUMP_JSON[2:]),
    "Zeek's TSV": zeek_tsv(zeek_objects()),
    "joined, with another order": zeek_tsv(zeek_objects()[:1]) + zeek_tsv(zeek_objects()[1:], -1),
    "padded by a spreadsheet": zeek_tsv(zeek_objects()).replace("\n", "\t\t\n"),
    "joined with another of Zeek's logs": zeek_tsv(zeek_objects()) + f"#fields\tts\tquery\n{START}\tx\n",
    "under a line of text": "$ cat conn.log\n" + "\n".join(map(json.dumps, zeek_objects())),
    "with members of changing types": "\n".join(
        json.dumps(each | {"vlan": vlan}) for each, vlan in zip(zeek_objects(), (7, "-"), strict=True)
    ),
    "gzipped": gzip.compress(zeek_tsv(zeek_objects()).encode()),
    "Zeek's JSON": "\n".join(map(json.dumps, zeek_objects())),
    "with ISO times": "\n".join(
        json.dumps(each | {"ts": date(each["ts"], "%FT%T.000000Z")}) for each in zeek_objects()
    ),
    "with milliseconds": "\n".join(json.dumps(each | {"ts": 1000 * each["ts"]}) for each in zeek_objects()),
    "VPC": VPC_HEADER + VPC,
    "in a region whose name is a column's": (VPC_HEADER + VPC)
    .replace("\n", " region\n", 1)
    .replace("OK\n", "OK sa-east-1\n"),
    "exported from CloudWatch": "".join(f"2023-11-15T00:00:00.000Z {line}\n" for line in VPC.splitlines()),
    "without a header": VPC,
    "in another order": "".join(
        " ".join(line.split()[::-1]) + "\n" for line in (VPC_HEADER + VPC).splitlines()
    ),
}


@pytest.mark.parametrize("chunk_bytes", [text.CHUNK_BYTES, 97])
@pytest.mark.parametrize("variant", VARIANTS)
def test_every_spelling_gives_the_same_traffic(write, monkeypatch, variant, chunk_bytes):
    monkeypatch.setattr(text, "CHUNK_BYTES", chunk_bytes)
    found = read(write(VARIANTS[variant], "log"))
    batch = found.batch
    assert (found.sent, batch.bytes, +batch.skipped) == (SENT, 250_400, {})
    assert (batch.time[0], batch.time[-1] // SECOND - START) == (START * SECOND, pytest.approx(95, abs=5))
    assert batch.weights()[batch.time < (START + 50) * SECOND].sum() == pytest.approx(1250, abs=250)
    assert {*batch.headers["protocol"], *batch.headers["source_port"]} == {6, 443, 5000}


@pytest.mark.parametrize("name", [*WRITERS, "Parquet"])
def test_every_format_gives_the_same_flows(write, tmp_path, monkeypatch, name):
    monkeypatch.setattr(text, "CHUNK_BYTES", 20_000)
    flows, path = random_flows(200), tmp_path / "log"
    write_parquet(flows, path) if name == "Parquet" else write("".join(WRITERS[name](flows)), "log")
    found, expected = read(path), read(write("".join(WRITERS["Zeek"](flows)), "conn.log")).batch
    assert (found.sent, +found.batch.skipped) == (sent_by(flows), {})
    columns = ["time", "low", "to_low", "packets", "size", "protocol", "source_port", "destination_port"]
    assert sorted(found.batch.headers[columns].tolist()) == sorted(expected.headers[columns].tolist())


def damaged(row, rng):
    """Return a row that is cut, or has lost, gained or changed a character."""
    at, other = rng.integers(1, len(row) - 1), str(rng.choice(list('",;{}[]:-.x9\t \0é')))
    return rng.choice(
        [
            row[:at],
            row[at:],
            row[:at] + row[at + 1 :],
            row[:at] + other + row[at:],
            row[:at] + other + row[at + 1 :],
            row + row,
        ]
    )


@pytest.mark.parametrize("name", sorted({*WRITERS} - {"Azure", "CloudWatch through Firehose"}))
def test_every_row_is_used_or_counted_and_damage_costs_no_other_row(write, monkeypatch, name):
    for seed in range(3 * needs.ROUNDS):
        rng, flows = np.random.default_rng(seed), random_flows(100, seed)
        monkeypatch.setattr(text, "CHUNK_BYTES", int(rng.choice([4000, 1 << 20])))
        lines = "".join(WRITERS[name](flows)).splitlines()
        first, hit = len(lines) - len(flows), set(rng.choice(len(flows), 25).tolist())
        for number in hit:
            lines[first + number] = damaged(lines[first + number], rng)
        found = read(write("\n".join(lines), "log"))
        assert found.rows.total() == len(lines), seed
        assert found.batch.skipped["malformed_flow"] == found.rows["malformed_flow"] > 0
        assert sent_by(flow for number, flow in enumerate(flows) if number not in hit) <= found.sent, seed
        assert "bad_rows" in found.warnings


def test_stray_quotes_cost_only_their_own_rows(write):
    flows = random_flows(40)
    lines = list(WRITERS["nfdump's CSV"](flows))
    lines[5], lines[35] = lines[5].replace(",443,", ',443,"'), lines[35].replace(",443,", ',443",')
    lines[1] = '"{}""{}",{}'.format(*lines[1].split(",", 2)).replace('""', '""a,')
    assert read(write("".join(lines), "log")).sent == sent_by(flows[1:4] + flows[5:])


def test_a_damaged_object_among_indented_ones_costs_only_itself(write):
    found = read(write(json.dumps(NFDUMP_JSON, indent=1).replace(" },", ",", 1), "log"))
    assert (found.rows, found.batch.packets) == ({"used": 3, "malformed_flow": 1}, 2501)


@pytest.mark.parametrize("seed", range(3))
def test_objects_are_found_where_a_json_parser_finds_them(seed):
    rng = np.random.default_rng(seed)
    members = ["}", '"{', "\\", [{"a": "\n"}, {}], {"b": {}}, 1]
    written = [
        json.dumps({"x": members[a], "y": members[b]}, indent=[None, 1][c])
        for a, b, c in rng.integers((6, 6, 2), size=(50, 3))
    ]
    joined = "".join(each + str(rng.choice(["", "\n", ", ", "]\n["])) for each in written).encode()
    assert [joined[a:b].decode() for a, b in objects._spans(joined, is_whole=True)] == written


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        (nfdump_csv("%m/%d/%Y %H:%M"), "no row of .* '11/15/2023 00:00,.*no seconds"),
        (nfdump_csv("%m/%d/%Y %H:%M:%S").replace("/15/", "/05/"), "day or the month"),
        (
            VPC_HEADER
            + VPC.replace(str(START), "1.70001E+09")
            .replace(str(START + 40), "1.70001E+09")
            .replace(" 17000", " 1.7E"),
            "rounded",
        ),
        (
            nfdump_csv().replace("2001:db8::1", "alpha").replace("10.0.0.1", "beta"),
            "alpha.* has no source address",
        ),
        (
            "StartTime,Proto,SrcAddr,DstAddr,TotPkts\n22:09:19.5,tcp,10.0.0.1,10.0.0.2,4\n",
            "no time.*`ra -n -u",
        ),
        ('"No.","Time","Source"\n"1","0.0","10.0.0.1"\n', "Wireshark's list of packets"),
        (
            "start,from,to,packets\n2023-11-14 22:13:20,10.0.0.1,10.0.0.2,1\n",
            "none of its columns.*sa and da",
        ),
        (f"{START}.0\t10.0.0.1\t10.0.0.2\ttcp\t5\n", "Zeek without its header"),
        (f"#separator \\x09\n#path\tdns\n#fields\tts\tid.orig_h\n{START}\t10.0.0.1\n", "name its conn.log"),
        ("5 123456789012 vpc-0a1b2c3d eni-0a1b2c3d 10.0.0.1 ACCEPT\n", "AWS in a custom format"),
        ('{"event_type": "purge", "ip_src": "10.0.0.1", "packets": 1}\n', "pmacct.*no field for the time"),
        (
            '{"timestamp": "2023-11-14T22:13:40", "event_type": "alert"}\n',
            "none of the log's 1 events.*suricata.yaml",
        ),
        ("Date first seen          Duration Proto\n", "nfdump -o csv"),
        (nfdump_csv().encode("utf-16-le"), "without a byte order mark"),
        (b"PK\3\4" + bytes(26) + b"xl/workbook.xml", "a spreadsheet; save it as CSV"),
        (b"\x83\x10\x00\x20" + bytes(40), "a binary file of Argus; export it with `ra"),
        (
            "  StartTime  Proto   SrcAddr  TotPkts\n 22:09:19.5  tcp  10.0.0.1  4\n",
            "Argus's table for people",
        ),
        (b"PAR1" + bytes(40), "unfinished Parquet file"),
        ("\x1b[31mjust some text\n", r"text without the header of a flow log, and begins with '\\x1b"),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_cause_and_a_cure(write, log, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read(write(log, "log"))
    assert "editcap" not in str(refusal.value)


def test_times_without_a_zone_follow_the_setting(write):
    use_time_zone(TimeZone("Asia/Tokyo"))
    found = read(write(nfdump_csv(), "log"))
    assert found.batch.time[0] // SECOND == START - 9 * 3600
    assert "Asia/Tokyo" in found.warnings["local_times"]
    assert read(write(VARIANTS["with ISO times"], "log")).batch.time[0] // SECOND == START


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


def test_a_log_on_standard_input_is_recognised(cli):
    found = json.loads(cli("inspect", "-", "--format", "json", stdin=VPC.encode()).out)
    assert (found["ip_packets"], found["log_rows"]) == (2504, {"used": 4})


def test_the_reference_archives_give_their_known_results(captures):
    folder = captures.parent / "cases" / "archives"
    needs.require(folder.is_dir(), "the reference archives")
    needs.tools("nfdump")
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        flags = iter(expected.get("flags", []))
        try:
            found = read(folder / name, **{flag[2:].replace("-", "_"): next(flags) for flag in flags})
        except InputError as error:
            assert expected["or_says"] in str(error), name
            continue
        low, high = expected.get("packets", (0, np.inf))
        is_told = expected.get("or_says", "?") in " ".join(found.warnings.values())
        assert low <= found.batch.packets <= high or is_told, name
        assert len(found.sent) == expected.get("sources", len(found.sent)), name
