"""Episodes on the reference captures, which are replayed as they are. An attack is a second capture beside them."""

import numpy as np
import pytest

import netdensest
from benchmarks.episodes import LATE, events_of
from benchmarks.packets import OWN, VECTORS, Packet, answers, outsiders, stream, write_capture
from benchmarks.scenes import Traffic, next_tick
from netdensest.capture.protocols import ACK
from netdensest.settings.units import SECOND, parse_time
from tests.episodes.link import Link, addresses

ATTACKS = ["bacnet-reflection", "dns-reflection", "isakmp-reflection", "spoofed-syn-flood"]
VICTIM = OWN + 600  # which is 198.18.2.88
DOWNLOAD = {"protocol": 6, "source_port": 443, "destination_port": 50_000, "flags": ACK, "size": 1400}


class RealLink:
    """A reference capture, to which traffic is added from `after` seconds on."""

    def __init__(self, path, after, folder):
        self.path, self.folder, whole = path, folder, Traffic.read(path)
        self.onset = next_tick(whole.start + after)
        self.calm = whole.between(self.onset, np.inf)

    def replay(self, added, fields, seconds, *, is_answered=False, **settings):
        packets = np.zeros(len(added.time), Packet)
        for name, value in ({"time": added.time, "source": added.source, "target": VICTIM} | fields).items():
            packets[name] = value
        if is_answered:
            packets = np.append(packets, answers(packets[::10], size=74))
        link = Link(**settings)
        link.onset = self.onset
        return link.replay(
            self.path, write_capture(self.folder / "added.pcap", packets), until=self.onset + seconds
        )


@pytest.fixture
def path_of(captures):
    return lambda name: next(captures.glob(f"[tl]*/{name}.pcap*"))


@pytest.fixture
def real(path_of, tmp_path):
    return lambda name, after: RealLink(path_of(name), after, tmp_path)


@pytest.fixture
def senders(captures):
    return lambda name: Traffic.read(captures / "attacks" / f"{name}.pcap").source


def episode_records(*paths, **settings):
    return [record for record in netdensest.replay(*paths, **settings) if record["type"] != "window"]


def seconds(time):
    return parse_time(time) / SECOND


@pytest.mark.parametrize(
    ("name", "most_per_hour"),
    [
        ("dns-server", 0),
        ("atm-link", 0),
        ("dense-link", 0),
        ("contest-dns", 10),
        ("web-server", 10),
        ("home-p2p", 10),
    ],
)
def test_calm_traffic_wakes_nobody(path_of, name, most_per_hour):
    records = episode_records(path_of(name))
    assert [record["severity_reason"] for record in records if record["severity"] == "major"] == []
    hours = Traffic.read(path_of(name)).seconds / 3600
    assert len({record["episode"] for record in records}) <= most_per_hour * hours


@pytest.mark.parametrize("name", ["home-p2p", "contest-dns"])
def test_the_usual_sources_of_a_real_link_flood_a_host(path_of, tmp_path, name):
    calm = Traffic.read(path_of(name))
    onset, rng = calm.start + calm.seconds / 2, np.random.default_rng(0)
    sources = np.append(calm.between(0, onset).source, outsiders(rng, 1))
    flood = stream(rng, onset, 20, 300, source=sources, target=VICTIM, **VECTORS["ICMP"])
    records = episode_records(path_of(name), write_capture(tmp_path / "flood.pcap", flood))
    majors = [record for record in records if record["severity"] == "major"]
    assert len({record["episode"] for record in majors}) == 1
    assert seconds(majors[0]["time"]) - onset < 6
    assert majors[-1]["targets"][0]["target"] == "198.18.2.88"
    assert "ICMP to 198.18.2.88" in majors[-1]["why"]  # only the flood signal says this


@pytest.fixture(scope="module")
def learned():
    return Link.after(Traffic.backbone(4000, 60, seed=5), 50)


@pytest.mark.parametrize("name", ATTACKS)
def test_an_attack_on_the_backbone_is_found_at_a_fiftieth(learned, senders, name):
    assert learned.restarted().attacked(senders(name), 0.2, 2).major_at() < 0.7
    assert learned.restarted().attacked(senders(name), 0.02, 6).major_at() < 5


@pytest.mark.parametrize(
    ("name", "after", "share", "within"),
    [("atm-link", 50, 0.1, 12), ("contest-dns", 700, 0.05, 30), ("web-server", 20_000, 0.5, 300)],
)
def test_a_small_attack_on_a_real_link_is_found(real, senders, name, after, share, within):
    link = real(name, after)
    attack = link.calm.attack(senders("bacnet-reflection"), share, link.onset, within + 10)
    assert 0 < link.replay(attack, VECTORS["NTP"], within + 10, min_packet_rate=0).major_at() < within


@pytest.mark.parametrize(
    ("name", "after", "seconds"), [("atm-link", 25, 15), ("contest-dns", 300, 40), ("home-p2p", 790, 20)]
)
def test_attackers_are_named_without_bystanders_and_known_again(real, senders, name, after, seconds):
    scene, few = real(name, after), np.unique(senders("isakmp-reflection"))[::6]
    attack = scene.calm.attack(few, 0.5, scene.onset, seconds)
    again = scene.calm.attack(few, 0.5, scene.onset + seconds + 15, seconds, seed=1)
    link = scene.replay(attack + again, VECTORS["NTP"], 2 * seconds + 20, min_packet_rate=0)
    end = next(end for end in link.ends if end.severity == "major")
    named = link.named[end.episode].keys[link.named[end.episode].counts > 1]
    assert np.isin(named, few).mean() >= 0.99
    assert np.isin(attack.source, named).mean() > 0.7
    assert np.isin(addresses(end.top_sources), few).sum() >= 9
    assert end.episode in [r.resembles.episode for r in link.records if getattr(r, "resembles", None)]


@pytest.mark.parametrize(("name", "after"), [("atm-link", 40), ("home-p2p", 300), ("contest-dns", 300)])
def test_a_download_is_a_minor_episode(real, name, after):
    scene = real(name, after)
    link = scene.replay(
        scene.calm.attack(np.array([5]), 0.9, scene.onset, 10), DOWNLOAD, 22, is_answered=True
    )
    ends = [end for end in link.ends if link.at(end.time) > 0]
    assert [(end.kind, end.severity, addresses(end.top_sources)[0]) for end in ends] == [
        ("heavy", "minor", 5)
    ]


@pytest.mark.parametrize(
    ("name", "kind", "least", "majors"),
    [("factory-bottom", "", 14, 6), ("factory-left", "port-scan", 12, 16)],
)
@pytest.mark.long
def test_the_factorys_events_start_episodes(captures, path_of, name, kind, least, majors):
    records = episode_records(path_of(name))
    starts = np.array([seconds(record["time"]) for record in records if record["type"] == "episode_start"])
    events = [span for of, *span in events_of(captures / "long" / name) if kind in of]
    assert sum(((starts >= began) & (starts <= ended + LATE)).any() for began, ended in events) >= least
    began = {
        record["episode"]: seconds(record["began"]) for record in records if record["severity"] == "major"
    }
    scans = [span for of, *span in events_of(captures / "long" / name) if of == "port-scan"]
    assert len(began) == len(scans) == majors
    assert all(any(first - LATE <= time <= last for first, last in scans) for time in began.values())


@pytest.mark.parametrize(("name", "after"), [("atm-link", 25), ("atm-link", 45), ("home-p2p", 790)])
def test_the_usual_senders_to_a_flooded_target_are_not_among_its_top_sources(path_of, senders, name, after):
    attackers = senders("isakmp-reflection")
    link = Link.after(Traffic.read(path_of(name)), after).attacked(attackers, 0.7, 15, then=12)
    assert len(link.ends[-1].top_sources) == 10
    assert np.isin(addresses(link.ends[-1].top_sources), attackers).all()


@pytest.mark.parametrize(
    ("path", "floods"),
    [
        ("archives/zeek-quiet-then-flood.log", ["UDP flood"]),
        ("archives/answered-download.csv.gz", []),
        ("scenes/flood-in-bursts*", [None]),
        ("scenes/calm-in-bursts*", []),
    ],
)
def test_the_reference_cases_page_for_floods_alone(captures, path, floods):
    [path] = (captures.parent / "cases").glob(path)
    records = episode_records(path, flows="pcap" in path.name)
    majors = {r["episode"]: r for r in records if r["severity"] == "major"}.values()
    assert [r["services"][0]["name"] if r["services"] else None for r in majors] == floods
    assert all(record["filter"] for record in majors)
