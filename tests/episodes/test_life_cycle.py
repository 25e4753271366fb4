from itertools import pairwise

import numpy as np
import pytest

from benchmarks import shapes
from benchmarks.scenes import Traffic
from benchmarks.shapes import THREE
from netdensest.capture.synthetic import Backbone, spoofed
from netdensest.records import EpisodeUpdate
from netdensest.settings.units import SECOND
from tests.builders import WIDTH
from tests.episodes.link import Link, addresses, by_window

SWARM, OTHERS = np.arange(1, 2001) * 7919, np.arange(1, 1501) * 104_729
FOUR_WINDOWS = 4.01 * WIDTH / SECOND


@pytest.fixture(scope="module")
def learned():
    link = Link.after(Traffic.backbone(4000, 200, seed=3), 45)
    assert link.starts == []
    return link


@pytest.fixture
def link(learned):
    return learned.restarted()


def shaped(link, shape):
    return link.play(shape(link.rest, SWARM, OTHERS))


def test_learning_is_visible_and_raises_no_alarm():
    calm = Traffic.backbone(500, 17, seed=0)
    link = Link().play(calm + calm.attack(THREE, 0.5, calm.start + 8, 3))
    assert link.starts == []
    assert [window.learning for window in link.windows[::33]] == [True, True, True, False]
    assert [window.blind.get("crowd") for window in link.windows[::33]] == ["learning"] * 3 + [None]


@pytest.mark.parametrize(("share", "delay"), [(0.2, FOUR_WINDOWS), (0.02, 5)])
def test_a_crowd_is_one_major_episode(link, share, delay):
    [end] = link.attacked(SWARM, share, 15, then=16).ends
    assert (len(link.starts), end.kind, end.severity) == (1, "crowd", "major")
    assert link.major_at() <= delay
    assert (link.at(end.ended), end.share) == (pytest.approx(15, abs=1), pytest.approx(share, rel=0.25))
    assert 10 <= link.at(end.time) + 0.17 - link.at(end.ended) <= 11
    assert "new sources" in end.why
    assert "usually under" in end.why


def test_three_heavy_newcomers_are_named(link):
    [start], [end] = shaped(link, shapes.newcomers).starts, link.ends
    assert start.kind == "heavy"
    assert start.severity == "major"
    assert link.major_at() <= FOUR_WINDOWS
    assert addresses(start.top_sources) == addresses(end.top_sources) == [0xCB007101, 0xCB007102, 0xC6336409]
    assert (start.top_prefixes[0].prefix, start.top_sources[0].usual_share) == ("203.0.113.0/24", 0)
    assert start.new_source_share == pytest.approx(0.32, abs=0.04)
    assert (end.reason, round(end.seconds), end.share) == ("calm", 12, pytest.approx(0.3, abs=0.03))
    assert all(window.novel for window in link.windows[1:70])


def test_a_ramp_is_found_early(link):
    assert len(shaped(link, shapes.ramp).starts) == 1
    assert link.major_at() < 50


@pytest.mark.parametrize(("shape", "last"), [(shapes.short_pulses, 55.3), (shapes.long_pulses, 58)])
def test_pulses_are_one_episode(link, shape, last):
    [end] = shaped(link, shape).ends
    assert len(link.starts) == 1
    assert link.major_at() < 20
    assert link.at(end.ended) == pytest.approx(last, abs=1)


def test_a_second_attack_inside_a_first_has_its_own_sources(link):
    inner, outer = shaped(link, shapes.nested).ends
    assert len(link.starts) == 2
    assert link.major_at(inner.episode) - 20 < 1.5
    assert [link.at(inner.ended), link.at(outer.ended)] == pytest.approx([35, 60], abs=1)
    for end, senders in (inner, OTHERS), (outer, SWARM):
        assert np.isin(link.named[end.episode].keys, senders).sum() > 0.95 * len(senders)
        assert np.isin(link.named[end.episode].keys, senders).mean() > 0.98
    assert (link.windows[150].episodes, link.windows[150].episode) == ([1, 2], 2)


def test_returning_attackers_are_known_and_others_are_not(link):
    calm = link.calm(90)
    visits = [
        calm.attack(who, 0.2, link.onset + at, 10) for at, who in [(0, SWARM), (25, OTHERS), (50, SWARM)]
    ]
    first, other, again = link.play(sum(visits, calm)).starts
    assert (first.resembles, other.resembles, again.resembles.episode) == (None, None, first.episode)


def test_a_flood_of_fresh_addresses_outlasts_the_history_and_resembles_nothing(link):
    [end] = shaped(link, shapes.spoofed_flood).ends
    assert (len(link.starts), end.resembles, round(end.new_source_share, 1)) == (1, None, 0.2)
    assert (end.seconds, end.share) == (pytest.approx(120, abs=1), pytest.approx(0.2, abs=0.02))
    assert np.count_nonzero(link.named[1].counts > 1) < 100  # of 700,000; those are chance repeats


def test_a_third_of_the_sources_going_away_is_one_loss(link):
    [end] = shaped(link, shapes.loss).ends
    assert len(link.starts) == 1
    assert end.kind == "loss"
    assert end.severity == "major"
    assert link.major_at() < 5
    assert link.at(end.ended) == pytest.approx(17, abs=1)
    assert all(address % 3 == 0 for address in addresses(end.lost_sources[:3]))


def test_a_minor_episode_that_grows_is_announced_again(link):
    link.attacked(THREE, lambda seconds: np.where(seconds < 3, 0.11, 0.6), 20, then=12)
    [start], [end] = link.starts, link.ends
    [update] = [record for record in link.records if isinstance(record, EpisodeUpdate)]
    assert (start.severity, update.severity, end.severity) == ("minor", "major", "major")


@pytest.mark.parametrize(
    "shape", [shapes.volume, shapes.restart, lambda calm, *_: calm], ids=["5x", "restart", "drift"]
)
def test_these_are_no_episode(link, shape):
    assert shaped(link, shape).starts == []
    assert not any(window.learning for window in link.windows)


def test_five_times_the_draws_from_the_same_mix_and_back_is_no_episode():
    rng, weights = np.random.default_rng(0), np.arange(1, 3001) ** -0.8
    traffic = by_window(
        lambda i: rng.choice(3000, 5000 if 250 <= i < 900 else 1000, p=weights / weights.sum()), 1100
    )
    assert Link().play(traffic).starts == []


@pytest.mark.long
def test_five_times_the_volume_may_bring_five_times_the_strays():
    model, rng = Backbone(4000, seed=2), np.random.default_rng(0)

    def sources(i):
        times = 5 if 1100 <= i < 1400 else 1
        return np.append(model.packets(i).repeat(times), spoofed(rng.poisson(100 * times), rng))

    assert Link().play(by_window(sources, 1500)).starts == []


def test_two_talkers_and_a_stray_packet_are_no_episode():
    assert Link().play(by_window(lambda i: [1, 2] * 10 + [3] * (150 <= i < 160), 200)).starts == []


@pytest.mark.parametrize(("packets", "episodes"), [(350, 0), (1700, 1)])
def test_a_sender_that_changes_its_address_is_an_episode_only_if_it_is_huge(packets, episodes):
    model = Backbone(4000, seed=1)
    traffic = by_window(lambda i: np.append(model.packets(i), [1 if i < 200 else 2] * packets), 300)
    assert len(Link().play(traffic).starts) == episodes


def test_a_large_source_that_falls_silent_is_named():
    model = Backbone(4000)
    [start] = (
        Link().play(by_window(lambda i: np.append(model.packets(i), [9] * 2000 * (i < 150)), 170)).starts
    )
    assert (start.kind, start.lost_sources[0].source, start.lost_sources[0].share) == ("loss", "0.0.0.9", 0)


@pytest.mark.parametrize("senders", [THREE, SWARM, None], ids=["heavy", "crowd", "spoofed"])
def test_a_lasting_change_becomes_normal(learned, senders):
    link = learned.restarted(accept_after=10 * SECOND).attacked(senders, 0.3, 60)
    assert (len(link.starts), [end.reason for end in link.ends]) == (1, ["accepted"])


def test_sensitivity_sets_the_smallest_change(learned):
    links = [learned.restarted(sensitivity=s).attacked(THREE[:1], 0.04, 5) for s in (1, 3)]
    assert [len(link.starts) for link in links] == [0, 1]


@pytest.mark.parametrize("gap", [0, 10, 100])
def test_an_attack_soon_after_a_restart_is_found(link, gap):
    calm = link.calm(12, since=gap)
    [start] = link.play(calm + calm.attack(THREE, 0.3, calm.start + 10, 2)).starts
    assert link.at(start.began) == pytest.approx(gap + 10, abs=0.4)


def test_an_open_episode_survives_a_restart_and_the_stop_is_no_part_of_its_length(link):
    [start] = link.attacked(SWARM, 0.3, 5).starts
    later, calm = link.restarted(), link.calm(25, since=50)
    [end] = later.play(calm + calm.attack(SWARM, 0.3, calm.start, 7)).ends
    assert (later.starts, end.episode, end.seconds) == ([], start.episode, pytest.approx(12, abs=1.5))


@pytest.mark.long
def test_a_restart_at_any_moment_changes_no_verdict(link):
    traffic, stopped, records = shapes.nested(link.rest, SWARM, THREE), link.restarted(), []
    edges = link.onset + np.array([0, 1, 30, 119, 200, 380, 600]) * WIDTH / SECOND
    for since, until in pairwise(edges):
        records += stopped.play(traffic.between(since, until)).ends
        stopped = stopped.restarted()
    assert records == link.play(traffic).ends != []


def test_reading_the_same_traffic_again_does_not_blind_it(link):
    for _ in range(3):
        link.play(link.calm(20) + link.calm(20).attack(SWARM, 0.2, link.onset + 8, 1))
    assert len(link.starts) == 3


def test_relearning_forgets_an_attack_that_was_learned_as_normal():
    calm = Traffic.backbone(4000, 55, seed=0)
    link = Link.after(
        calm + calm.attack(THREE, lambda t: 0.6 * (t % 50 < 25), calm.start, 55), 25, history=64
    )
    link.analysis.request_relearning()
    [start] = link.play(link.rest).starts
    assert link.at(start.began) == pytest.approx(25, abs=0.5)


def test_silence_on_a_live_link_is_one_loss_until_the_traffic_is_back(link):
    since = round((link.play(link.calm(0.34)).onset + 0.34) * SECOND)
    for quarter in range(1, 80):
        link.records += link.analysis.silence(since, since + quarter * SECOND // 4).records
    [start] = link.starts
    assert start.kind == "loss"
    assert start.severity == "major"
    assert link.at(start.time) <= 5
    [end] = link.play(link.calm(30, since=20)).ends
    assert (len(link.starts), end.seconds) == (1, pytest.approx(20, abs=1))
