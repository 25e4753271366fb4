import numpy as np
import pytest

from benchmarks.measure import counted
from benchmarks.scenes import Traffic
from benchmarks.shapes import THREE
from netdensest.capture.synthetic import Backbone, spoofed
from netdensest.episodes.signatures import Signature, explained_share, similarity
from netdensest.render.episode_text import episode_text
from tests.builders import TICK
from tests.episodes.link import Link, by_window

SWARM = counted(np.arange(2000) * 7919)


def test_a_patterns_share_is_that_of_its_packets():
    link = Link.after(Traffic.backbone(4000, 3, seed=0), 1).restarted()
    link.signatures.patterns = [Signature(SWARM, "swarm", None, None)]
    link.attacked(SWARM.keys, 0.25, 0.85, then=0.84)
    shares = [[(p.name, p.share) for p in window.patterns] for window in link.windows]
    assert shares == [[("swarm", pytest.approx(0.25, abs=0.02))]] * 5 + [[]] * 5


def test_a_busy_ordinary_host_in_a_pattern_explains_little():
    assert explained_share(SWARM, counted([0] * 400 + [1] * 600), 1000) < 0.01


def test_similarity_needs_both_sides_to_agree():
    part = SWARM.take(np.arange(100))
    assert similarity(SWARM, 10**5, SWARM) == pytest.approx(1)
    assert similarity(part, 100, SWARM) > 0.9  # all that a hundred samples could show
    assert [similarity(part, 10**5, SWARM), similarity(SWARM, 10**5, part)] == pytest.approx([0.05**0.5] * 2)


@pytest.mark.long
def test_the_long_memory_finds_a_scene_after_two_thousand_windows():
    rng, models = np.random.default_rng(0), [Backbone(600, seed) for seed in range(1, 7)]

    def sources(i):
        calm = models[0].packets(i % 2060) if i % 2060 < 60 else models[1 + i // 500].packets(i)
        return np.append(calm, spoofed(11_000 * (1000 <= i < 1300), rng))  # a flood must not crowd it out

    link = Link.after(by_window(sources, 2061), 2059.5 * 0.17, history=128, long_history=16)
    later = link.restarted(history=128, long_history=16).play(link.rest)
    assert later.windows[-1].nearest.window - TICK < 60
    assert len(later.analysis.history.distinct_windows.numbers) <= 16


@pytest.mark.parametrize(
    ("senders", "third"), [(THREE, "minor"), (SWARM.keys, "major")], ids=["heavy", "crowd"]
)
def test_what_came_at_this_hour_on_two_earlier_days_recurs(senders, third):
    calm, link = Traffic.backbone(2000, 60, seed=0), Link()
    add = calm + calm.attack(senders, 0.5, calm.start + 40, 5)
    for hours in (0, 24.2, 47.9, 77):
        link.play(Traffic(add.time + 3600 * hours, add.source))
    assert [(end.severity, end.recurs and end.recurs.episodes) for end in link.ends] == [
        ("major", None),
        ("major", None),
        (third, [1, 2]),
        ("major", None),
    ]
    assert link.starts[2].severity == third
    assert "at about this hour on 2 earlier days" in episode_text(link.starts[2])
    yesterday = link.ends[1].lookback[-1]
    assert (yesterday.at_least, yesterday.age_seconds) == ("1d", pytest.approx(24.2 * 3600, abs=600))
