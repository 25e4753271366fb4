"""Floods by target and vector, and what is graded as harm, on synthetic packets with whole headers."""

from contextlib import closing
from ipaddress import ip_address

import msgspec
import numpy as np
import pytest

import netdensest
from benchmarks.packets import (
    IPV6_PREFIX,
    OWN,
    VECTORS,
    answers,
    outsiders,
    ramp,
    stream,
    visitors,
    with_answers,
    write_capture,
)
from netdensest.capture.headers import TCP, UDP
from netdensest.capture.protocols import ACK, RST, SYN
from netdensest.records import EpisodeEnd
from netdensest.render.traffic import headline
from netdensest.settings.units import SECOND, parse_time
from netdensest.storage.episode_store import EpisodeStore

ZERO, ONSET, LENGTH, RATE = 1_790_000_000, 25, 12, 400
SERVERS, VICTIM = OWN + np.arange(1, 9), OWN + 600


class Scene:
    """Makes calm traffic and floods, replays them together, and keeps the records."""

    def __init__(self, folder):
        self.rng, self.folder = np.random.default_rng(7), folder

    def calm(self, seconds=ONSET + LENGTH + 12, *, two_way=False):
        packets = visitors(self.rng, ZERO, seconds, RATE, SERVERS)
        return with_answers(packets) if two_way else packets

    def flood(self, vector, senders, rate=RATE, start=ONSET, seconds=LENGTH, **fields):
        sources = outsiders(self.rng, senders) if isinstance(senders, int) else senders
        fields = {"source": sources, "target": VICTIM} | VECTORS[vector] | fields
        return stream(self.rng, ZERO + start, seconds, rate, **fields)

    def replay(self, *parts, ipv6=False, **settings):
        path = write_capture(self.folder / "scene.pcap", *parts, ipv6=ipv6)
        records = list(netdensest.replay(path, history=32, **settings))
        self.windows = [record for record in records if record["type"] == "window"]
        self.records = [record for record in records if record["type"] != "window"]
        self.majors = [record for record in self.records if record["severity"] == "major"]
        return [record for record in self.records if record["type"] == "episode_end"]


@pytest.fixture
def scene(tmp_path):
    return Scene(tmp_path)


def at(time):
    return parse_time(time) / SECOND - ZERO


def address(number, ipv6=False):
    return str(ip_address((IPV6_PREFIX << 32 | int(number)) << 64 | 1 if ipv6 else int(number)))


@pytest.mark.parametrize(
    ("vector", "name", "ipv6"),
    [
        ("NTP", "NTP reflection", False),
        ("UDP", "UDP flood", True),
        ("SYN", "SYN flood", True),
        ("ACK", "ACK flood", False),
        ("ICMP", "ICMP flood", True),
        ("fragments", "Fragment flood", False),
        ("fragments", "Fragment flood", True),
        ("GRE", "GRE flood", False),
    ],
)
def test_the_usual_sources_flood_a_target_with_each_vector(scene, vector, name, ipv6):
    calm = scene.calm()
    [end] = scene.replay(calm, scene.flood(vector, calm["source"]), ipv6=ipv6)
    assert (end["kind"], end["severity"], end["services"][0]["name"]) == ("flood", "major", name)
    assert [target["target"] for target in end["targets"]] == [address(VICTIM, ipv6)]
    assert at(scene.majors[0]["time"]) < ONSET + 5
    assert (at(end["began"]), at(end["ended"])) == pytest.approx((ONSET, ONSET + LENGTH), abs=1)
    assert end["packets_per_second"] == pytest.approx(RATE, rel=0.1)
    assert address(VICTIM, ipv6) in end["filter"]
    assert end["filter_collateral"] == 0
    assert end["top_sources"] == []


@pytest.mark.parametrize("two_way", [False, True])
@pytest.mark.parametrize("senders", [1, 3, 40])
def test_a_few_hosts_that_fill_the_link_are_major(scene, senders, two_way):
    flood = scene.flood("UDP", senders, 9 * RATE * (1 + two_way), seconds=6, source_port=5000)
    [end] = scene.replay(scene.calm(44, two_way=two_way), flood)
    assert (end["severity"], end["targets"][0]["target"]) == ("major", address(VICTIM))
    assert end["gained_sources"] == senders


@pytest.mark.parametrize(("protocol", "two_way"), [(TCP, True), (UDP, True), (TCP, False)])
def test_a_download_is_not_major_and_has_no_attacks_name(scene, protocol, two_way):
    data = scene.flood(
        "UDP", 3, 9 * RATE, protocol=protocol, source_port=443, destination_port=50_000, flags=ACK
    )
    [end] = scene.replay(
        scene.calm(two_way=two_way), data, answers(data[: len(data) // 20 * two_way], size=74)
    )
    assert scene.majors == []
    assert end["kind"] == "heavy"
    assert end["services"][0]["name"] in ("HTTPS", "QUIC")


def test_a_video_call_on_a_one_way_link_is_not_major(scene):
    [end] = scene.replay(scene.calm(), scene.flood("UDP", 1, RATE, source_port=16_550, size=1000))
    assert scene.majors == []
    assert end["answers"] == "unknown"


@pytest.mark.parametrize("two_way", [False, True])
def test_a_surge_of_visitors_is_minor_and_has_no_filter(scene, two_way):
    surge = visitors(scene.rng, ZERO + ONSET, LENGTH, RATE / 2, SERVERS[0])
    [end] = scene.replay(scene.calm(two_way=two_way), with_answers(surge) if two_way else surge)
    assert (scene.majors, end["filter"], end["services"][0]["name"]) == ([], None, "HTTPS")


def test_acknowledgements_from_strangers_at_a_busy_server_are_a_flood(scene):
    [end] = scene.replay(scene.calm(two_way=True), scene.flood("ACK", 10**5, 2 * RATE, target=SERVERS[0]))
    assert (end["severity"], end["services"][0]["name"]) == ("major", "ACK flood")
    assert end["packets_per_second"] == pytest.approx(2 * RATE, rel=0.1)
    assert end["filter_collateral"] > 0.5  # it takes the visitors' acknowledgements too, and says so


@pytest.mark.parametrize(("settings", "severity"), [({}, "minor"), ({"min_packet_rate": 0}, "major")])
def test_an_attack_below_the_floor_is_minor(scene, settings, severity):
    [end] = scene.replay(scene.calm(), scene.flood("SYN", 10**5, 80), **settings)
    assert end["severity"] == severity
    assert ("min_packet_rate" in end["severity_reason"]) == (severity == "minor")


def test_a_second_target_is_an_episode_and_a_second_vector_an_update(scene):
    first = scene.flood("SYN", 10**5, seconds=22)
    second = scene.flood("NTP", 200, start=ONSET + 6, seconds=8, target=VICTIM + 1)
    third = scene.flood("ICMP", 200, start=ONSET + 14, seconds=8)
    inner, outer = scene.replay(scene.calm(60), first, second, third)
    assert [service["name"] for service in inner["services"]] == ["NTP reflection"]
    assert {service["name"] for service in outer["services"]} == {"SYN flood", "ICMP flood"}
    [update] = [
        record
        for record in scene.records
        if record["type"] == "episode_update" and len(record["services"]) == 2
    ]
    assert at(update["time"]) < ONSET + 14 + 5


def test_a_tenfold_rate_is_announced(scene):
    senders = outsiders(scene.rng, 100)
    flood = (
        scene.flood("NTP", senders, 150, seconds=20),
        scene.flood("NTP", senders, 3000, start=ONSET + 12, seconds=8),
    )
    scene.replay(scene.calm(46), *flood)
    assert {record["episode"] for record in scene.records} == {1}
    [announced] = [record for record in scene.records if record["peak_packets_per_second"] > 1500]
    assert at(announced["time"]) < ONSET + 20


def test_a_ramp_is_found_before_it_is_two_thirds_up(scene):
    calm = scene.calm(260)
    flood = ramp(scene.flood("UDP", calm["source"], start=60, seconds=300), scene.rng)
    scene.replay(calm, flood[flood["time"] < ZERO + 260])
    assert {record["episode"] for record in scene.majors} == {1}
    assert scene.majors[0]["targets"][0]["target"] == address(VICTIM)
    assert scene.majors[-1]["filter"]


def test_a_scan_is_its_senders_and_its_refusals_are_no_episode(scene):
    probes = scene.flood("SYN", SERVERS[:1], 1000, target=outsiders(scene.rng, 10**5), destination_port=22)
    [end] = scene.replay(
        scene.calm(two_way=True), probes, answers(probes[::5], flags=RST | ACK), own_networks="198.18.0.0/22"
    )
    assert (end["severity"], end["direction"], end["top_sources"][0]["source"]) == (
        "major",
        "out",
        address(SERVERS[0]),
    )
    assert all(
        target["target"] != address(SERVERS[0]) for record in scene.records for target in record["targets"]
    )


def test_an_own_reflector_is_major_though_it_was_asked(scene):
    victims = (11 << 24) + np.arange(256)
    asks = stream(
        scene.rng,
        ZERO + ONSET,
        LENGTH,
        RATE,
        source=victims,
        target=VICTIM,
        protocol=UDP,
        destination_port=53,
    )
    [end] = scene.replay(scene.calm(two_way=True), asks, answers(asks, size=1400))
    assert (end["severity"], end["targets"][0]["target"]) == ("major", "11.0.0.0/24")


def test_scattered_prefixes_are_listed_one_by_one(scene):
    prefixes = (130 << 24) + (scene.rng.choice(1 << 20, 30, replace=False) << 8)
    [end] = scene.replay(
        scene.calm(), scene.flood("NTP", 300, 1000, target=(prefixes[:, None] + np.arange(256)).ravel())
    )
    assert {target["target"] for target in end["targets"]} == {f"{address(prefix)}/24" for prefix in prefixes}
    assert headline(msgspec.convert(end, EpisodeEnd)).count("/24 and 29 other targets") == 1


def test_a_host_limit_holds_from_the_first_second(scene):
    flood = scene.flood("UDP", 5, 1500, start=0, seconds=8)
    assert scene.replay(scene.calm(22), flood) == []
    assert [window["blind"].get("flood") for window in scene.windows[:: len(scene.windows) - 1]] == [
        "learning",
        None,
    ]
    [end] = scene.replay(scene.calm(22), flood, max_host_packet_rate="1k")
    assert at(scene.majors[0]["time"]) < 5
    assert at(end["ended"]) == pytest.approx(8, abs=1)
    assert end["targets"][0]["target"] == address(VICTIM)


def test_an_attack_that_began_in_a_gap_is_found_and_its_end_is_no_loss(scene):
    packets = np.concatenate([scene.calm(80), scene.flood("NTP", 100, 2000, start=30, seconds=30)])
    [end] = scene.replay(packets[(packets["time"] < ZERO + 25) | (packets["time"] > ZERO + 40)])
    assert len(scene.records) <= 3
    assert at(scene.majors[0]["time"]) < 45
    assert round(at(end["ended"])) == 60


def test_a_flood_is_accepted_by_time_only_if_the_user_says_so(scene, monkeypatch):
    monkeypatch.setattr("netdensest.settings.units.AcceptAfter.AUTOMATIC", 5 * SECOND)
    parts = scene.calm(), scene.flood("NTP", 100)
    assert [end["reason"] for end in scene.replay(*parts)] == ["calm"]
    assert [end["reason"] for end in scene.replay(*parts, accept_after="5s")] == ["accepted"]
    assert {record["episode"] for record in scene.majors} == {1}


@pytest.mark.parametrize("cut", [ONSET + 8, ONSET + LENGTH + 12], ids=["open", "ended"])
def test_an_accepted_flood_is_normal_from_then_on(scene, cli, cut):
    senders, state = outsiders(scene.rng, 3), scene.folder / "state"
    floods = [scene.flood("UDP", senders, start=start) for start in (ONSET, 65)]
    packets = np.concatenate([scene.calm(80), *floods])
    scene.replay(packets[packets["time"] < ZERO + cut], state_dir=state)
    assert scene.majors
    assert "normal" in cli("episodes", "accept", 1, "--state-dir", state).out
    ends = scene.replay(packets[packets["time"] >= ZERO + cut], state_dir=state)
    assert [end["reason"] for end in ends if end["episode"] == 1] == ["accepted"] * (cut < ONSET + LENGTH)
    assert [record for record in scene.majors if record["episode"] > 1] == []


def test_a_restart_during_a_flood_changes_nothing(scene):
    packets = np.concatenate([scene.calm(), scene.flood("NTP", 100)])
    [whole] = scene.replay(packets)
    cut = (ZERO + ONSET + 6) // 0.17 * 0.17
    scene.replay(packets[packets["time"] < cut], state_dir=scene.folder / "state")
    [end] = scene.replay(packets[packets["time"] >= cut], state_dir=scene.folder / "state")
    same = "episode", "began", "ended", "targets", "filter", "packets_per_second"
    assert [end[name] for name in same] == [whole[name] for name in same]


def test_own_networks_give_the_direction_and_stay_off_the_block_list(scene, write):
    senders = np.append(outsiders(scene.rng, 60), OWN + 900)
    networks = write(
        "\ufeff# ours\r\n198.18.0.0/23, 198.18.2.0/23\r\n".encode("utf-16-le"), "own networks.txt"
    )
    [end] = scene.replay(
        scene.calm(), scene.flood("NTP", senders), own_networks=networks, state_dir=scene.folder / "state"
    )
    with closing(EpisodeStore.open(scene.folder / "state", create=False)) as store:
        assert (end["direction"], set(store.responsible_sources(1).counts().keys)) == (
            "in",
            set(senders[:-1]),
        )


def test_a_syn_flood_is_not_called_by_the_service_that_it_hits(scene):
    scene.replay(scene.calm(32), scene.flood("SYN", 10**5, target=SERVERS[0], seconds=7, flags=SYN))
    assert {record["services"][0]["name"] for record in scene.majors} == {"SYN flood"}


def test_vectors_from_other_senders_at_one_target_are_one_episode(scene):
    first, second = scene.flood("NTP", 200, 1000), scene.flood("ICMP", 200, 1000, ONSET + 8, seconds=6)
    [end] = scene.replay(scene.calm(ONSET + 26), first, second)
    assert end["seconds"] == pytest.approx(14, abs=1)


def test_servers_that_stop_answering_do_not_turn_their_visitors_into_a_flood(scene):
    calm = scene.calm(two_way=True)
    scene.replay(calm[(calm["time"] < ZERO + ONSET) | ~np.isin(calm["source"], SERVERS)])
    assert {record["kind"] for record in scene.records} == {"loss"}


def test_a_flood_on_a_nearly_empty_link_is_found_in_its_second_minute(scene):
    calm = scene.flood("ACK", 9, rate=0.3, start=0, seconds=100)
    scene.replay(calm, scene.flood("NTP", 200, start=70))
    assert at(scene.majors[0]["time"]) == pytest.approx(73, abs=2)


def test_resets_do_not_hide_that_one_connection_fills_the_link(scene):
    flood = scene.flood("ACK", SERVERS[:1], 10 * RATE, seconds=5, source_port=4444, target=11 << 24)
    scene.replay(scene.calm(ONSET + 5, two_way=True), flood, answers(flood, flags=RST))
    assert [target["target"] for target in scene.majors[0]["targets"]] == ["11.0.0.0"]


def test_downloads_from_many_servers_are_not_major_on_a_one_way_link(scene):
    data = scene.flood("ACK", 25, 2 * RATE, source_port=443, destination_port=40_000, size=1400)
    scene.replay(scene.calm(), data)
    assert scene.records
    assert not scene.majors


@pytest.mark.parametrize(("server", "port", "size"), [(8 << 24, 53, 500), (OWN + 700, 11211, 1400)])
def test_large_replies_to_an_own_client_are_not_reflection(scene, server, port, size):
    asks = scene.flood("UDP", SERVERS[:1], target=server, destination_port=port, size=85)
    scene.replay(scene.calm(two_way=True), asks, answers(asks, size=size))
    assert scene.records
    assert not scene.majors


@pytest.mark.parametrize("ipv6", [False, True])
def test_eight_victims_are_eight_hosts_and_a_small_ninth_is_announced(scene, ipv6):
    victims, senders = OWN + 300 * np.arange(1, 9), outsiders(scene.rng, 200)
    ninth = scene.flood("NTP", senders, 200, ONSET + 8, seconds=10, target=VICTIM + 1)
    scene.replay(
        scene.calm(), scene.flood("NTP", senders, 4000, seconds=18, target=victims), ninth, ipv6=ipv6
    )
    named_at = {}
    for record in scene.majors:
        named_at = {target["target"]: at(record["time"]) for target in record["targets"]} | named_at
    assert named_at.keys() == {address(host, ipv6) for host in [*victims, VICTIM + 1]}
    assert named_at[address(VICTIM + 1, ipv6)] < ONSET + 8 + 6


def test_an_own_host_that_sends_most_of_the_link_is_named_when_it_floods(scene):
    usual = scene.flood("ACK", SERVERS[:1], 5 * RATE, 0, 50, target=outsiders(scene.rng, 20))
    flood = scene.flood("UDP", SERVERS[:1], 3 * RATE, target=11 << 24)
    [end] = scene.replay(scene.calm(), usual, flood, own_networks="198.18.0.0/22")
    assert (end["severity"], end["direction"]) == ("major", "out")
    assert [each["source"] for each in end["top_sources"]] == [address(SERVERS[0])]


def test_a_syn_flood_pages_while_the_link_is_being_learned(scene):
    [end] = scene.replay(scene.calm(32, two_way=True), scene.flood("SYN", 10**5, start=9, seconds=11))
    assert at(scene.majors[0]["time"]) < 14
    assert at(end["ended"]) == pytest.approx(20, abs=1)


def test_the_present_rate_follows_a_flood_that_grows(scene):
    senders = outsiders(scene.rng, 100)
    more = scene.flood("NTP", senders, 4000, start=ONSET + 12, seconds=12)
    [end] = scene.replay(scene.calm(62), scene.flood("NTP", senders, 200, seconds=24), more)
    *_, last = (record for record in scene.majors if record is not end)
    assert last["present_packets_per_second"] > 2 * last["packets_per_second"]
    assert last["present_bits_per_second"] == pytest.approx(
        8 * 482 * last["present_packets_per_second"], rel=0.1
    )


def test_a_destination_watch_finds_the_answers_in_the_whole_input(scene):
    asks = scene.flood("UDP", np.array([VICTIM]), 1000, target=outsiders(scene.rng, 200), destination_port=53)
    watches = {"customer": {"destination": ["198.18.0.0/22"]}}
    scene.replay(scene.calm(two_way=True), asks, answers(asks, size=170), watches=watches)
    assert (scene.majors, scene.records[-1]["answers"]) == ([], "seen")
    scene.replay(scene.calm(two_way=True), answers(asks, size=170), watches=watches)
    assert scene.majors[-1]["answers"] == "missing"


def test_an_attack_is_one_incident_in_all_watches_and_networks_give_a_direction(scene):
    own = ["198.18.0.0/22"]
    inward, outward = scene.flood("NTP", 200), scene.flood("UDP", SERVERS[:1], 2000, 52, 6, target=11 << 24)
    watches = {"all": {}, "to": {"destination": own}, "both": {"networks": own}}
    ends = scene.replay(scene.calm(70, two_way=True), inward, outward, watches=watches)
    incidents = {}
    for end in ends:
        incidents.setdefault(end["incident"], {})[end["watch"]] = end["direction"]
    assert list(incidents.values()) == [{"all": None, "to": None, "both": "in"}, {"all": None, "both": "out"}]
    assert not any(record["resembles"] for record in scene.records)


def test_each_of_many_flooded_watches_has_its_filter(scene):
    hosts = OWN + np.arange(130)
    watches = {address(host): {"destination": [address(host)]} for host in hosts}
    calm = visitors(scene.rng, ZERO, 32, 4000, hosts)
    scene.replay(calm, scene.flood("NTP", 3000, 200 * len(hosts), 22, 10, target=hosts), watches=watches)
    with_filters = {
        record["watch"] for record in scene.majors if f"host {record['watch']} " in record["filter"]
    }
    assert with_filters == watches.keys()


def test_a_download_that_begins_with_a_flood_is_not_among_its_targets(scene):
    data = scene.flood("ACK", 1, RATE, source_port=443, destination_port=50_000, target=VICTIM + 1, size=1400)
    scene.replay(scene.calm(), scene.flood("SYN", 10**6, 5 * RATE), data)
    assert {target["target"] for record in scene.majors for target in record["targets"]} == {address(VICTIM)}


@pytest.mark.parametrize("seed", range(3))
def test_a_download_that_thins_the_sample_makes_no_flood_of_the_other_traffic(scene, seed):
    scene.rng = np.random.default_rng(seed)
    calm = with_answers(visitors(scene.rng, ZERO, 45, RATE, OWN + np.arange(1000)))
    data = scene.flood("ACK", 1, 50 * RATE, source_port=443, destination_port=50_000, size=1400)
    scene.replay(calm, data, answers(data[::6], size=74))
    assert scene.records
    assert not scene.majors


@pytest.mark.parametrize(("size", "name"), [(90, "UDP flood"), (482, "NTP reflection")])
def test_small_packets_between_time_servers_are_no_reflection(scene, size, name):
    scene.replay(scene.calm(), scene.flood("NTP", 300, destination_port=123, size=size))
    assert {service["name"] for record in scene.majors for service in record["services"]} == {name}
