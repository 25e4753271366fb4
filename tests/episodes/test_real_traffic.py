import numpy as np
import pytest

from benchmarks.episodes import LATE, events_of
from benchmarks.scenes import Traffic
from tests.episodes.link import Link, addresses

ATTACKS = ["bacnet-reflection", "dns-reflection", "isakmp-reflection", "spoofed-syn-flood"]


@pytest.fixture
def read(captures):
    return lambda name: Traffic.read(next(captures.glob(f"[tl]*/{name}.pcap*")))


@pytest.fixture
def senders(captures):
    return lambda name: Traffic.read(captures / "attacks" / f"{name}.pcap").source


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("dns-server", 0),
        ("atm-link", 0),
        ("dense-link", 0),
        ("contest-dns", 10),
        ("web-server", 10),
        ("home-p2p", 10),
    ],
)
def test_calm_traffic_wakes_nobody(read, name, most):
    traffic = read(name)
    link = Link(history=2048).play(traffic)
    assert not any(getattr(record, "severity", "") == "major" for record in link.records)
    assert len(link.starts) <= most * traffic.seconds / 3600


@pytest.mark.parametrize("name", ATTACKS)
def test_an_attack_on_the_backbone_is_found_at_a_fiftieth(senders, name):
    learned = Link.after(Traffic.backbone(4000, 60, seed=5), 50)
    assert learned.restarted().attacked(senders(name), 0.2, 2).major_at() < 0.7
    assert learned.restarted().attacked(senders(name), 0.02, 6).major_at() < 5


@pytest.mark.parametrize(
    ("name", "after", "share", "within"),
    [("atm-link", 50, 0.1, 12), ("contest-dns", 700, 0.05, 30), ("web-server", 20_000, 0.5, 300)],
)
def test_a_small_attack_on_a_real_link_is_found(read, senders, name, after, share, within):
    link = Link.after(read(name), after).restarted(min_packet_rate=0)
    assert link.attacked(senders("bacnet-reflection"), share, within + 10).major_at() < within


@pytest.mark.parametrize(
    ("name", "after", "seconds"), [("atm-link", 25, 15), ("contest-dns", 300, 40), ("home-p2p", 790, 20)]
)
def test_attackers_are_named_without_bystanders_and_known_again(read, senders, name, after, seconds):
    link, few = (
        Link.after(read(name), after).restarted(min_packet_rate=0),
        np.unique(senders("isakmp-reflection"))[::6],
    )
    calm = link.calm(2 * seconds + 20)
    attack = calm.attack(few, 0.5, link.onset, seconds)
    link.play(calm + attack + calm.attack(few, 0.5, link.onset + seconds + 15, seconds, seed=1))
    end = next(end for end in link.ends if end.severity == "major")
    named = link.named[end.episode].keys[link.named[end.episode].counts > 1]
    assert np.isin(named, few).mean() >= 0.99
    assert np.isin(attack.source, named).mean() > 0.7
    assert np.isin(addresses(end.top_sources), few).sum() >= 9
    assert any(r.resembles.episode == end.episode for r in link.records if getattr(r, "resembles", None))


@pytest.mark.parametrize(("name", "after"), [("atm-link", 40), ("home-p2p", 300), ("contest-dns", 300)])
def test_a_download_is_a_minor_episode(read, name, after):
    link = Link.after(read(name), after).restarted().attacked(np.array([5]), 0.9, 10, then=12)
    assert [(end.kind, end.severity, addresses(end.top_sources)) for end in link.ends] == [
        ("heavy", "minor", [5])
    ]


@pytest.mark.parametrize(
    ("name", "kind", "least"), [("factory-bottom", "", 14), ("factory-left", "port-scan", 12)]
)
def test_the_factorys_events_start_episodes(captures, read, name, kind, least):
    link = Link(history=2048).play(read(name))
    starts = np.array([link.at(start.time) for start in link.starts])
    events = [span for of, *span in events_of(captures / "long" / name) if kind in of]
    assert sum(((starts >= began) & (starts <= ended + LATE)).any() for began, ended in events) >= least
