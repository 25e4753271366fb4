import numpy as np
import pytest

import netdensest
from benchmarks.episodes import ATTACK, Link, backbone, counted
from netdensest.capture.files import Captures
from netdensest.capture.synthetic import FIRST_TICK, Backbone
from netdensest.episodes.signatures import Known, explained_share, similarity
from netdensest.outputs.jsonl import json_line
from netdensest.pipeline import Intake
from netdensest.settings import Settings
from netdensest.settings.units import SECOND
from netdensest.windows.tally import count_sources

PACKETS = 4000
THREE = counted(np.repeat([0xCB007101, 0xCB007102, 0xC6336409], [5, 3, 2]))
SWARM = counted(np.arange(2000) * 7919)


@pytest.fixture(scope="module")
def learned():
    link = Link(backbone(PACKETS, 0), settings=Settings(history=256))
    assert link.play(200) == []
    return link


@pytest.fixture
def link(learned):
    return learned.restarted()


def test_learning_is_visible_and_raises_no_alarm():
    link = Link(backbone(500, 0))
    assert link.play(50) + link.play(20, THREE, 0.5) + link.play(30) == []
    assert [window.learning for window in link.windows[::33]] == [True, True, True, False]


def test_three_new_heavy_sources_are_all_named(link):
    [start] = link.play(ATTACK, THREE, 0.3) + link.play(100)
    assert start.window == FIRST_TICK + 202
    assert [change.source for change in start.top_sources[:3]] == [
        "203.0.113.1",
        "203.0.113.2",
        "198.51.100.9",
    ]
    assert (start.top_prefixes[0].prefix, start.top_sources[0].usual_share) == ("203.0.113.0/24", 0)
    assert start.new_source_share == pytest.approx(0.32, abs=0.03)
    assert all(change.share < 0.3 * change.usual_share for change in start.lost_sources)  # not merely diluted
    [end] = link.ends
    assert (end.reason, round(end.seconds), end.share) == ("calm", 12, pytest.approx(0.3, abs=0.03))


@pytest.mark.parametrize(
    "name", ["bacnet-reflection", "dns-reflection", "isakmp-reflection", "spoofed-syn-flood"]
)
def test_a_real_attack_is_one_episode_and_is_known_on_its_return(captures, link, name):
    attack, _ = count_sources(
        Captures([captures / "attacks" / f"{name}.pcap"]).batches(Intake(Settings()).decode)
    )
    [first] = link.play(ATTACK, attack, 0.2) + link.play(100)
    [other] = link.play(ATTACK, SWARM, 0.2) + link.play(260)
    [again] = link.play(12, attack, 0.2)
    assert first.window - FIRST_TICK - 200 < 4
    assert (first.resembles, other.resembles, again.resembles.episode) == (None, None, first.episode)


def test_fresh_addresses_resemble_nothing(link):
    starts = [start for _ in range(2) for start in link.play(ATTACK, None, 0.3) + link.play(60)]
    assert [(start.resembles, round(start.new_source_share, 1)) for start in starts] == [(None, 0.3)] * 2


@pytest.mark.parametrize("attack", [SWARM, None], ids=["steady", "spoofed"])
def test_an_attack_that_outlasts_the_history_is_still_one_episode(link, attack):
    assert len(link.play(900, attack, 0.2)) == 1
    assert link.play(150) == []
    assert [end.seconds for end in link.ends] == [pytest.approx(153, abs=2)]


def test_pulses_do_not_flap(link):
    assert len([start for _ in range(8) for start in link.play(6, THREE, 0.4) + link.play(9)]) == 1


def test_a_lasting_change_becomes_normal(link):
    link.analysis.reconfigure(Settings(history=256, accept_after=10 * SECOND))
    assert len(link.play(200, THREE, 0.3)) == 1
    assert [end.reason for end in link.ends] == ["accepted"]


def test_a_source_that_falls_silent_is_named():
    model = Backbone(PACKETS)
    link = Link(lambda i: counted(np.append(model.packets(i), [0x0A000001] * (2000 if i < 150 else 0))))
    [start] = link.play(170)
    assert (start.lost_sources[0].source, start.lost_sources[0].share) == ("10.0.0.1", 0)


@pytest.mark.parametrize(("packets", "episodes"), [(350, 0), (1700, 1)])
def test_a_sender_that_changes_its_address_is_an_episode_only_if_it_is_huge(packets, episodes):
    model = Backbone(PACKETS, seed=1)
    link = Link(lambda i: counted(np.append(model.packets(i), [1 if i < 150 else 2] * packets)))
    assert len(link.play(200)) == episodes


def test_five_times_the_volume_and_back_is_no_episode():
    rng, weights = np.random.default_rng(0), np.arange(1, 3001) ** -0.8
    link = Link(
        lambda i: counted(rng.choice(3000, 5000 if 150 <= i < 800 else 1000, p=weights / weights.sum()))
    )
    assert link.play(900) == []


def test_two_talkers_and_a_stray_packet_are_no_episode():
    assert Link(lambda i: counted([1, 2] * 10 + [3] * (150 <= i < 160))).play(200) == []


def test_sensitivity_sets_the_smallest_change(link):
    keen = link.restarted()
    keen.analysis.reconfigure(Settings(history=256, sensitivity=2))
    assert (len(link.play(30, THREE, 0.05)), len(keen.play(30, THREE, 0.05))) == (0, 1)


@pytest.mark.parametrize("gap", [0, 60, 2000, 500_000])
def test_a_restart_needs_no_relearning_and_raises_no_false_episode(link, gap):
    later = link.restarted(gap)
    assert later.play(60) == []
    assert not later.windows[-60].learning
    assert len(later.play(10, THREE, 0.3)) == 1
    assert all(json_line(record) for record in later.windows + later.starts)  # no numpy number has leaked in


def test_an_open_episode_survives_a_restart(link):
    [start] = link.play(30, SWARM, 0.3)
    later = link.restarted(gap=300)
    assert later.play(40, SWARM, 0.3) + later.ends + later.play(80) == []
    assert [end.episode for end in later.ends] == [start.episode]


@pytest.mark.parametrize("name", ["dns-server", "atm-link", "dense-link"])
def test_real_calm_traffic_has_no_episode(captures, name):
    assert {record["type"] for record in netdensest.replay(captures / "traffic" / f"{name}.pcap")} == {
        "window"
    }


def test_a_patterns_share_is_that_of_its_packets(link):
    link.analysis.tracker.catalogue.patterns = [Known(SWARM, "swarm", None, None)]
    link.play(5, SWARM, 0.25), link.play(5)
    shares = [[(p.name, round(p.share, 2)) for p in window.patterns] for window in link.windows[-10:]]
    assert shares == [[("swarm", 0.25)]] * 5 + [[]] * 5


def test_a_busy_ordinary_host_in_a_pattern_explains_little():
    assert explained_share(SWARM, counted([0] * 400 + [1] * 600), 1000) < 0.01


def test_similarity_needs_both_sides_to_agree():
    part = SWARM.take(np.arange(100))
    assert similarity(SWARM, 10**5, SWARM) == pytest.approx(1)
    assert similarity(part, 100, SWARM) > 0.9  # all that a hundred samples could show
    assert [similarity(part, 10**5, SWARM), similarity(SWARM, 10**5, part)] == pytest.approx([0.05**0.5] * 2)


def test_the_long_memory_finds_a_scene_after_two_thousand_windows():
    scene, others = backbone(600, 1), [backbone(600, seed) for seed in range(2, 7)]
    link = Link(
        lambda i: scene(i % 2060) if i % 2060 < 60 else others[i % 2060 // 500](i),
        settings=Settings(history=128, long_history=16),
    )
    link.play(1000), link.play(300, None, 0.95), link.play(760)  # a flood must not crowd it out
    link = link.restarted()
    link.play(1)
    assert link.windows[-1].nearest.window - FIRST_TICK < 60
    assert len(link.analysis.history.long_memory.numbers) <= 16


def test_a_blip_does_not_hide_the_attack_that_follows(link):
    assert link.play(2, THREE, 0.4) + link.play(100) == []
    assert len(link.play(10, THREE, 0.4)) == 1


def test_relearning_forgets_an_attack_that_was_learned_as_normal():
    link = Link(backbone(PACKETS, 0), settings=Settings(history=64))
    link.play(150, THREE, 0.6)
    link.analysis.tracker.reset_wanted = True
    assert link.play(150) == []
    assert len(link.play(10, THREE, 0.6)) == 1
