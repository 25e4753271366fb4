"""The quirks of real exporters, and the detection of floods in what synthetic routers export."""

import struct

import pytest

import netdensest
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
from netdensest.settings import Settings
from netdensest.settings.units import DAY, parse_time
from netdensest.windows.intake import Intake
from tests import routers
from tests.builders import SECOND, START, pcap
from tests.capture.flows import decoded, feed, make_decoder
from tests.capture.wrappers import TUNNELS, framed, packet, udp

A, B, FIRST, OTHER = 0x0A000001, 0x0A000002, "10.0.0.1", "10.0.0.2"
BASIC = [(8, 4), (2, 4)]  # a template's (element, length) pairs: the IPv4 source and the packets
SAMPLERS = [(144, 4), (48, 1), (50, 4)]  # options: the exporting process, a sampler's ID and its rate


def records(fields, *rows, version=10, **options):
    """Build a message with a template and its data records."""
    return message(version, template_set(version, 256, fields), data_set(256, fields, rows), **options)


def announcing(fields, *rows, number=257):
    """Build the sets of an options template and its records."""
    return template_set(10, number, fields, options=True) + data_set(number, fields, rows)


def test_exporters_behind_one_address_keep_their_templates_and_old_ones_expire():
    decoder = make_decoder()
    feed(decoder, message(10, template_set(10, 256, BASIC)), port=1)
    feed(decoder, message(10, template_set(10, 256, BASIC[::-1])), port=2)
    one, two = message(10, data_set(256, BASIC, [(A, 7)])), message(10, data_set(256, BASIC, [(9, B)]))
    assert [feed(decoder, one, port=1)[0], feed(decoder, two, port=2)[0], feed(decoder, two, port=3)[0]] == [
        {FIRST: 7},
        {OTHER: 9},
        {OTHER: 9},
    ]
    assert feed(decoder, one, time=START + 30 * DAY) == ({}, {"missing_template": 1})


@pytest.mark.parametrize(
    ("options", "fields", "values", "rate"),
    [
        (announcing(SAMPLERS, (0, 1, 100)), [(48, 1)], [1], 100),
        (announcing([(10, 4), (34, 4)], (1, 7), (2, 100)), [(10, 4), (14, 4), (61, 1)], [1, 2, 1], 100),
        (announcing([(10, 4), (34, 4)], *((n, n) for n in range(1, 5000))), [(10, 4)], [2], 2),
        (announcing([(302, 4), (307, 4), (308, 4)], (5, 10, 990), (6, 1, 1)), [(302, 4)], [5], 100),
        (
            announcing([(301, 4), (302, 4), (302, 4)], (7, 4, 5), (9, 4, 6))
            + announcing([(302, 4), (305, 4), (306, 4)], (5, 1, 99), (6, 1, 9), number=258),
            [(301, 4)],
            [7],
            100,
        ),
    ],
    ids=["sampler", "egress", "thousands", "time", "sequence"],
)
@pytest.mark.parametrize("domain", [0, 6, 256])
def test_a_rate_is_found_in_any_domain(options, fields, values, rate, domain):
    found = feed(
        make_decoder(),
        message(10, options, domain=domain),
        records(BASIC + fields, (A, 10, *values), domain=256),
    )
    assert found == ({FIRST: 10 * rate}, {})


def test_a_missing_or_absurd_rate_warns_and_can_be_set():
    for fields, value, packets, reason in (
        ((48, 1), 1, 10, "unknown_rate"),
        ((34, 4), 100 << 24, 1000, "absurd_rate"),
    ):
        datagram = records([*BASIC, fields], (A, 10, value))
        found = decoded(make_decoder(), datagram)
        assert (found.packets, [warning.reason for warning in found.input_warnings]) == (packets, [reason])
        found = decoded(make_decoder(exporter_rates="192.0.2.0/24=3, 192.0.2.2 = 50"), datagram)
        assert (found.packets, found.input_warnings) == (500, {})


@pytest.mark.parametrize(
    ("fields", "rows", "expected"),
    [
        ([(2, 4), (86, 8)], [(10, 999), (0, 999)], {FIRST: 10}),
        ([(86, 8)], [(100,), (200,), (250,), (20,)], {FIRST: 270}),
        ([(172, 8)], [(5000,)], {FIRST: 5000}),
        ([(2, 4), (24, 4)], [(0, 8)], {FIRST: 8}),
        (
            [(233, 1), (298, 8), (299, 8)],
            [(5, 10, 20), (5, 20, 40), (2, 30, 60), (2, 1, 0)],
            {FIRST: 31, OTHER: 60},
        ),
        ([(233, 1), (298, 8)], [(5, 10), (5, 5), (2, 30)], {FIRST: 30}),
        ([(233, 1), (231, 4), (232, 4)], [(5, 8000, 1)], {FIRST: 10, OTHER: 1}),
        ([(230, 1), (34, 4)], [(1, 1000)], {FIRST: 1}),
    ],
    ids=["delta of 0", "totals", "post total", "post delta", "firewall", "its deltas", "octets only", "nat"],
)
def test_each_packet_counts_once_whatever_the_counter(fields, rows, expected):
    decoder = make_decoder()
    datagrams = [records([(8, 4), (12, 4), *fields], (A, B, *row)) for row in rows]
    assert feed(decoder, *datagrams)[0] == expected
    decoder = make_decoder()
    assert sum(decoded(decoder, datagram).packets for datagram in datagrams) == sum(expected.values())


def test_a_flow_exported_in_both_directions_warns_and_can_count_once():
    datagram = records([*BASIC, (10, 4), (61, 1)], (A, 10, 1, 0), (A, 10, 1, 1))
    assert [warning.reason for warning in decoded(make_decoder(), datagram).input_warnings] == [
        "both_directions"
    ]
    assert feed(make_decoder(direction="in"), datagram) == ({FIRST: 10}, {"other_direction": 10})


def test_the_source_is_chosen_among_a_records_addresses():
    assert feed(make_decoder(), records([*BASIC, (27, 16)], (A, 1, 0), (0, 5, 0))) == (
        {FIRST: 1},
        {"not_ip": 5},
    )
    for first, outer in (((27, 16), "::9"), ((8, 4), "0.0.0.9")):
        datagram = records([first, *BASIC], (9, A, 3))
        assert [feed(make_decoder(tunnels=which), datagram)[0] for which in ("outer", "inner")] == [
            {outer: 3},
            {FIRST: 3},
        ]
    padded = int.from_bytes(ipv4_header(A)[:14].ljust(64, b"\x09"))
    assert feed(make_decoder(), records([(313, 64), (410, 2)], (padded, 14))) == ({}, {"truncated": 1})


@pytest.mark.parametrize(
    ("fields", "values"),
    [
        ([(158, 4), (159, 4)], [3601 * 10**6, 10**6]),
        ([(162, 4)], [3600 * 10**6]),
        ([(152, 8), (323, 8)], [10**12, 10**12 + 3_600_000]),
    ],
)
def test_only_five_minutes_of_an_hour_long_flow_count(fields, values):
    assert feed(make_decoder(), records(BASIC + fields, (A, 3600, *values))) == (
        {FIRST: 300},
        {"long_flow": 3300},
    )


def test_sflow_with_mpls_an_unknown_agent_and_drops():
    def sample(drops):
        body = bytearray(flow_sample(100, raw_header(bytes.fromhex("00010140") + ipv4_header(A), 13)))
        struct.pack_into("!I", body, 24, drops)
        return bytes(body)

    decoder, nameless = make_decoder(), struct.pack("!6I", 5, 0, 0, 1, 0, 1) + sample(9)
    assert [feed(decoder, datagram)[0] for datagram in (sflow([sample(4)]), nameless)] == [{FIRST: 100}] * 2
    assert decoder.problems["agent_drops"] == 9


def packets_in(path, **settings):
    intake = Intake(Settings(**settings), flows=True)
    return sum(window.sources.packets for window in intake.windows(Captures([path]).batches(intake.decode)))


def test_datagrams_in_fragments_in_a_tunnel_and_in_a_file(write):
    datagram = records(BASIC, *[(A, 1)] * 300)
    whole, fragments = udp(2055, datagram)[1], []
    for at in (1480, 0):
        piece = bytearray(packet("192.0.2.2", 17, whole[at : at + 1480]))
        struct.pack_into("!HH", piece, 4, 77, at // 8 or 0x2000)
        fragments.append((START, bytes(piece)))
    assert packets_in(write(pcap(fragments, 101))) == 300
    ip = packet("192.0.2.2", 17, whole)
    assert (
        packets_in(
            write(pcap([(START, framed(packet("192.0.2.9", *TUNNELS["erspan"](ip, framed(ip)))))])),
            tunnels="inner",
        )
        == 300
    )
    assert (
        packets_in(write(datagram + message(10, flow_set(256, struct.pack("!II", B, 5))), "a.ipfix")) == 305
    )


def episodes(*paths):
    """Replay the captures, and return all the records and the last record of each episode."""
    found = list(netdensest.replay(*paths, flows=True))
    return found, list({record["episode"]: record for record in found if record["type"] != "window"}.values())


@pytest.fixture(scope="module")
def background():
    return routers.persistent_flows() + routers.short_flows()


@pytest.mark.parametrize(
    ("timeout", "every", "keeps_start"), [(60, 1, False), (30, 30, False), (60, 60, False), (60, 10, True)]
)
def test_a_flood_is_one_episode_whatever_the_export_timing(write, background, timeout, every, keeps_start):
    assert episodes(write(capture(routers.export(background, timeout, every, keeps_start))))[1] == []
    for flood in (routers.flood(), routers.flood(3, 40_000)):
        path = write(capture(routers.export(background + flood, timeout, every, keeps_start)))
        found, [end] = episodes(path)
        assert (end["severity"], end["seconds"], end["targets"][0]["target"]) == (
            "major",
            pytest.approx(600, abs=25),
            "192.0.2.5",
        )
        assert (parse_time(end["began"]) - START) / SECOND - routers.ONSET == pytest.approx(timeout, abs=12)
        intake = Intake(Settings(), flows=True, spreads=False)
        exported = sum(batch.packets for batch in Captures([path]).batches(intake.decode))
        trimmed = 0.003 * keeps_start  # the flows that were old when the capture began
        assert exported * (1 - trimmed) <= sum(record.get("packets", 0) for record in found) <= exported


def test_a_slow_exporter_does_not_delay_a_quick_one(write, background):
    slow = write(capture(routers.export(background, 60, 60), exporter=1), "slow")
    quick = write(
        capture(routers.export(routers.persistent_flows(first=2**28) + routers.flood(), 10), exporter=2),
        "quick",
    )
    [end] = episodes(slow, quick)[1]
    assert (parse_time(end["began"]) - START) / SECOND - routers.ONSET < 20


def test_the_late_arrival_of_a_rate_is_no_episode(write, background):
    def options(time):
        return [announcing(SAMPLERS, (0, 1, 100))] * bool(time > 1200)

    sampled = routers.export(
        routers.persistent_flows(first=2**28), 30, sets=options, fields=[*routers.FIELDS, (48, 1)]
    )
    assert (
        episodes(
            write(capture(routers.export(background), exporter=1), "a"),
            write(capture(sampled, exporter=2), "b"),
        )[1]
        == []
    )


def test_a_restart_in_a_flood_neither_ends_it_nor_starts_another(write, background, tmp_path):
    datagrams = list(routers.export(background + routers.flood()))
    halves = [
        [d for d in datagrams if (d[0] < START + 1800 * SECOND) == is_first] for is_first in (True, False)
    ]
    found = [
        r
        for half in halves
        for r in netdensest.replay(write(capture(half)), flows=True, state_dir=tmp_path / "state")
    ]
    assert [r["type"] for r in found if r["type"] != "window"] == ["episode_start", "episode_end"]


def test_one_flow_record_does_not_widen_sflows_windows(write):
    samples = [
        (START + i * 10**7, sflow([flow_sample(10, raw_header(ipv4_header(A)))] * 5, i)) for i in range(500)
    ]
    found, _ = episodes(write(capture([(START, records(BASIC, (B, 1))), *samples])))
    assert {record["seconds"] for record in found} == {0.17}
