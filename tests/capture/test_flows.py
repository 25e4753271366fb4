"""Decoding sFlow, NetFlow and IPFIX: reference captures, templates, sampling rates and malformed datagrams."""

import json
import struct
import subprocess
import tracemalloc
from collections import Counter

import numpy as np
import pytest

from benchmarks.exports import (
    capture,
    data_set,
    flow_sample,
    flow_set,
    ipv4_header,
    message,
    raw_header,
    sflow,
    template_set,
)
from netdensest.capture.files import Captures
from netdensest.capture.flows import domains
from netdensest.settings import Settings
from netdensest.windows.counts import SourceCounts
from netdensest.windows.intake import Intake
from tests import needs
from tests.builders import SECOND, START, counts_by_address
from tests.capture.flows import feed, make_decoder

A, B = 0x0A000001, 0x0A000002
BASIC = [(8, 4), (2, 4)]  # a template's (element, length) pairs: the IPv4 source and the packets
UPSTREAM = {  # the values in the tests of the project that the captures come from, times the sampling rate
    "netflow/data": dict.fromkeys(
        ["198.38.121.178", "198.38.121.219", "173.194.190.106", "74.125.100.234"], 30_000
    ),
    "netflow/samplingrate": {"232.131.215.65": 2048},
    "netflow/multiplesamplingrates": {"ffff::68": 18 * 4000, "ffff::5a": 4 * 2000},
    "netflow/datalink": {"51.51.51.51": 1},
    "netflow/nfv5": {"161.202.212.212": 1},
    "netflow/physicalinterfaces": {"147.53.240.75": 3000},
    "netflow/ipfixprobe": {
        "10.10.1.4": 29,
        "10.10.1.1": 1,
        "10.10.1.20": 1,
        "74.53.140.153": 25,
        "192.168.1.1": 4,
    },
    "sflow/data-1140": {"2a0c:8880:2:0:185:21:130:38": 3072, "104.26.8.24": 1024, "45.90.161.148": 1024},
    "sflow/data-sflow-expanded-sample": {"52.52.52.52": 1000},
    "sflow/data-sflow-ipv4-data": {"50.50.50.50": 256},
    "sflow/data-sflow-raw-ipv4": {"69.58.92.107": 2},
    "sflow/data-qinq": {"49.49.49.2": 4096},
}


def flow_groups(captures):
    """Group the reference captures that belong together, with templates and options first."""
    groups = {}
    for path in sorted(
        (captures / "flows").rglob("*.pcap"),
        key=lambda p: ("template" not in p.name, "options" not in p.name),
    ):
        words = [
            word for word in path.stem.split("-") if word not in ("template", "templates", "options", "data")
        ]
        name = ("-".join(words) or "data") if "netflow" in path.parent.name else path.stem
        groups.setdefault(f"{path.parent.name.removeprefix('akvorado-')}/{name}", []).append(path)
    return groups


def read_files(paths):
    intake = Intake(Settings(), flows=True, spreads=False)
    return counts_by_address(
        SourceCounts.of([found for path in paths for found in Captures([path]).batches(intake.decode)])
    )


@pytest.fixture
def decoder():
    return make_decoder()


def test_reference_files_give_the_upstream_values(captures):
    groups = flow_groups(captures)
    for name, expected in UPSTREAM.items():
        assert expected.items() <= read_files(groups[name]).items(), name


def tshark_records(tree):
    """Yield (source, unscaled packets) for each flow record or sample in tshark's dissection."""

    def first(node, *names):
        for name, value in node.items() if isinstance(node, dict) else (("", item) for item in node):
            if name in names:
                return value[0] if isinstance(value, list) else value
            if isinstance(value, dict | list) and (found := first(value, *names)):
                return found
        return None

    for name, node in tree.items() if isinstance(tree, dict) else (("", item) for item in tree):
        if not isinstance(node, dict | list):
            continue
        if name.lower().startswith(("flow ", "pdu ", "expanded flow sample")):
            for record in node if isinstance(node, list) else [node]:
                given = [record.get(key) for key in ("cflow.srcaddr", "cflow.srcaddrv6")]
                source = next((s for s in given if s not in (None, "0.0.0.0", "::")), None)
                counts = np.ravel(record.get("cflow.packets", 1)).astype(int).tolist()
                if source := source or first(record, "ip.src", "ipv6.src", "sflow_245.ipv4_src"):
                    yield source, counts[0]
                    yield from [(record["cflow.dstaddr"], counts[1])] if any(counts[1:]) else []
        else:
            yield from tshark_records(node)


def test_every_reference_file_agrees_with_tshark(captures, tmp_path):
    needs.tools("tshark", "mergecap")
    for name, paths in flow_groups(captures).items():
        subprocess.run(["mergecap", "-a", "-w", tmp_path / "joined", *paths], check=True)
        netflow_ports = "40000" if "sflow" in name else "1-65535"  # one sFlow capture holds NetFlow too
        forced = ["-d", f"udp.port=={netflow_ports},cflow"]
        command = ["tshark", "-2", "-r", tmp_path / "joined", "-Tjson", "--no-duplicate-keys", *forced]
        expected = Counter()
        for source, packets in tshark_records(
            json.loads(subprocess.run(command, capture_output=True).stdout)
        ):
            expected[source] += packets
        if name.endswith("control-word"):  # tshark takes that word for the start of a MAC address
            expected["198.51.100.1"] += 1
        found = read_files([tmp_path / "joined"])
        assert set(found) == set(+expected), name
        assert all(found[source] % packets == 0 for source, packets in (+expected).items()), name
        assert len({found[source] // packets for source, packets in (+expected).items()}) <= 2, name


@pytest.mark.parametrize("version", [9, 10])
def test_templates_are_awaited_kept_apart_and_restored(decoder, version):
    data = message(version, data_set(256, BASIC, [(A, 5)]))
    assert feed(decoder, data, message(version, template_set(version, 256, BASIC)), data) == (
        {"10.0.0.1": 5},
        {"missing_template": 1},
    )
    assert feed(decoder, data, exporter="2001:db8::2")[1] == {"missing_template": 1}
    assert feed(decoder, message(version, data_set(256, BASIC, [(A, 5)]), domain=1))[1] == {
        "missing_template": 1
    }
    (restarted := make_decoder()).domains.restore(json.loads(json.dumps(decoder.domains.snapshot())))
    assert feed(restarted, data) == ({"10.0.0.1": 5}, {})


@pytest.mark.parametrize("version", [9, 10])
@pytest.mark.parametrize("configured", [1, 7])
def test_each_record_gets_its_own_sampling_rate(version, configured):
    decoder, fields = make_decoder(sample_rate=configured), [*BASIC, (48, 1), (34, 4)]
    by_sampler, for_all = [(1, 4), (48, 1), (50, 4)], [(1, 4), (305, 4), (306, 4)]
    records = message(
        version, data_set(256, fields, [(A, 1, 1, 0), (A + 1, 1, 2, 0), (A + 2, 1, 1, 9), (A + 3, 1, 3, 0)])
    )
    templates = [
        template_set(version, n, f, options=n > 256)
        for n, f in ((256, fields), (257, by_sampler), (258, for_all))
    ]
    assert list(feed(decoder, message(version, *templates), records)[0].values()) == [
        configured,
        configured,
        9,
        configured,
    ]
    options = data_set(257, by_sampler, [(0, 1, 100), (0, 2, 200)]), data_set(258, for_all, [(0, 1, 49)])
    assert list(feed(decoder, message(version, *options), records)[0].values()) == [100, 200, 9, 50]


def bits(form, value):
    return int.from_bytes(struct.pack(form, value))


@pytest.mark.parametrize(
    ("version", "fields", "options", "domain", "expected"),
    [
        (9, [(2, 4), (34, 4)], [(1, 100), (2, 4000)], 1, [100, 4000]),
        (10, [(10, 4), (34, 4)], [(1, 100), (2, 4000)], 1, [100, 4000]),
        (9, [(1, 4), (48, 1), (50, 4)], [(0, 1, 1000)], 1, [1000, 1000]),
        (9, [(1, 4), (48, 1), (50, 4)], [(0, 1, 1000), (0, 2, 10)], 1, [1, 1]),
        (10, [(144, 4), (311, 8)], [(0, bits("!d", 0.001))], 1, [1000, 1000]),
        (10, [(144, 4), (311, 4)], [(0, bits("!f", 0.01))], 1, [100, 100]),
        (10, [(149, 4), (34, 4)], [(1, 1000), (2, 10)], 0, [1000, 1000]),
    ],
    ids=["v9 interface", "interface", "sole sampler", "either sampler", "double", "single", "other domain"],
)
def test_options_reach_the_records_in_their_scope(decoder, version, fields, options, domain, expected):
    flows = [*BASIC, (10, 4)]
    announcement = template_set(version, 257, fields, options=True), data_set(257, fields, options)
    records = template_set(version, 256, flows), data_set(256, flows, [(A, 1, 1), (B, 1, 2)])
    found, _ = feed(
        decoder, message(version, *announcement, domain=domain), message(version, *records, domain=1)
    )
    assert list(found.values()) == expected


def test_a_template_redefined_within_a_message_applies_from_there_on(decoder):
    feed(decoder, message(10, template_set(10, 256, BASIC)))
    sets = data_set(256, BASIC, [(A, 7)]), template_set(10, 256, BASIC[::-1]), data_set(256, BASIC, [(5, B)])
    assert list(feed(decoder, message(10, *sets))[0].values()) == [7, 5]


@pytest.mark.parametrize("identifier", [5, 9, 10])
def test_a_stray_dns_query_does_not_widen_the_windows(decoder, identifier):
    feed(decoder, struct.pack("!6H", identifier, 0x100, 1, 0, 0, 0) + b"\7example" * 12 + b"\0\0\1\0\1")
    assert not decoder.is_coarse
    feed(decoder, message(9, template_set(9, 256, BASIC), data_set(256, BASIC, [(A, 1)])))
    assert decoder.is_coarse


@pytest.mark.parametrize(
    ("elements", "length", "unit", "origin"),
    [
        ((22, 21), 4, 1000, 5),
        ((22, 21), 4, 1000, 2**32 - 9),
        ((150, 151), 4, 1, 1_700_000_000),
        ((152, 153), 8, 1000, 17 * 10**11),
        ((154, 155), 8, 2**32, 39 * 10**8 << 32),
    ],
    ids=["uptime", "wrapped", "seconds", "milliseconds", "ntp"],
)
def test_any_clock_tells_a_long_flow_from_a_short_or_backward_one(decoder, elements, length, unit, origin):
    fields = [*BASIC, *((element, length) for element in elements)]
    rows = [
        (A + i, 79_200, origin, (origin + seconds * unit) % 256**length)
        for i, seconds in enumerate((60, -5, 79_200))
    ]
    found, skipped = feed(decoder, message(10, template_set(10, 256, fields), data_set(256, fields, rows)))
    assert (list(found.values()), skipped, decoder.problems["bad_times"]) == (
        [79_200, 79_200, 300],
        {"long_flow": 78_900},
        1,
    )


def test_an_sflow_sample_counts_once_whatever_describes_it(decoder):
    decoded = struct.pack("!10I", 3, 32, 20, 17, B, 1, 0, 0, 0, 0)
    samples = [
        flow_sample(10, raw_header(ipv4_header(A))),
        flow_sample(
            100, decoded, raw_header(bytes(12) + b"\x08\0" + ipv4_header(B), 1), struct.pack("!II", 1001, 0)
        ),
        flow_sample(1000, raw_header(ipv4_header(A)[:9]), decoded),
        flow_sample(7, raw_header(ipv4_header(A)[:9])),
        flow_sample(0, raw_header(ipv4_header(A))),
    ]
    assert feed(decoder, sflow(samples)) == ({"10.0.0.1": 11, "10.0.0.2": 1100}, {"truncated": 7})
    assert feed(decoder, sflow(samples[:2])[:-4]) == ({"10.0.0.1": 10}, {"malformed_flow": 1})


def test_losses_and_unwanted_datagrams_are_counted(decoder):
    records = data_set(256, BASIC, [(A, 1)] * 3)
    feed(
        decoder,
        *(sflow([], n) for n in (2**32 - 1, 0, 3)),
        *(message(9, sequence=n) for n in (5000, 5002, 5001, 5003)),
    )
    feed(
        decoder,
        message(10, template_set(10, 256, BASIC)),
        *(message(10, records, sequence=n) for n in (0, 3, 9)),
    )
    assert +decoder.problems == {"lost_datagrams": 3, "lost_records": 3}
    assert feed(decoder, b"hello", b"")[1] == {"not_flow": 2}
    restricted = make_decoder(exporters="192.0.2.0/31")
    assert feed(restricted, sflow([]))[1] == {"exporter_not_allowed": 1}


def test_many_ports_are_one_exporter_and_many_templates_are_bounded(write, monkeypatch):
    monkeypatch.setattr(domains, "MAX_CACHED_FIELDS", 20_000)
    flood = [message(10, template_set(10, 256 + n, BASIC), domain=n // 1000) for n in range(6000)]
    last = message(10, data_set(256 + 5999, BASIC, [(A, 1)]), domain=5)
    intake = Intake(Settings(), flows=True)
    path = write(capture((START, payload) for payload in [*flood, last]))
    assert [
        (w.sources.packets, round(w.duration / SECOND))
        for w in intake.windows(Captures([path]).batches(intake.decode))
    ] == [(1, 10)]
    assert intake.flows.domains.templates < 2000 < intake.flows.problems["forgotten_templates"]


@pytest.mark.parametrize("seed", range(needs.ROUNDS))
@pytest.mark.filterwarnings("error")
def test_mutated_datagrams_neither_crash_nor_take_much_memory(seed):
    decoder, rng = make_decoder(tunnels=["outer", "inner"][seed % 2]), np.random.default_rng(seed)
    fields = [
        *BASIC,
        (27, 16),
        (48, 2),
        (22, 4),
        (21, 4),
        (299, 8),
        (12, 4),
        (86, 8),
        (61, 1),
        (233, 1),
        (158, 4),
    ]
    options = [(1, 4), (48, 2), (34, 4)]
    seeds = [
        message(
            v,
            template_set(v, 256, fields),
            template_set(v, 257, options, options=True),
            data_set(257, options, [(0, 1, 9)]),
            data_set(256, fields, [[1] * 12] * 3),
        )
        for v in (9, 10)
    ]
    seeds.append(
        message(
            10,
            template_set(10, 300, [(313, 65535), (8, 65535)]),
            flow_set(300, b"\x14" + ipv4_header(A) + b"\xff\0\0"),
        )
    )
    seeds += [
        struct.pack("!HH20x", 5, 2) + bytes(range(96)),
        sflow([flow_sample(5, raw_header(ipv4_header(A)))] * 3),
    ]
    assert all(feed(decoder, each)[0] for each in seeds)
    tracemalloc.start()
    outcomes = Counter()
    for _ in range(150):
        mutants = [np.frombuffer(each, np.uint8).copy() for each in seeds * 8]
        for mutant in mutants:
            mutant[rng.integers(len(mutant), size=3)] = rng.choice([0, 1, 2, 4, 8, 0x80, 255], 3)
        found, skipped = feed(
            decoder, *(mutant[: rng.integers(3 * len(mutant))].tobytes() for mutant in mutants)
        )
        assert all(count > 0 for count in (found | skipped).values())
        outcomes.update(skipped)
    peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
    assert peak < 20 << 20
    assert {"malformed_flow", "missing_template", "not_flow"} <= set(outcomes)
