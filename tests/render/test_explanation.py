import pytest

from netdensest.history.archive.conversation_filter import EVERYTHING
from netdensest.query.explain import Explanation, OtherEpisode
from netdensest.render.explanation import explanation_words
from netdensest.settings.time_zones import TimeZone, use_time_zone


@pytest.mark.parametrize(
    ("since", "began", "until", "words"),
    [
        ("2026-07-01T21:00:00Z", "2026-07-01T22:30:00Z", "2026-07-01T23:00:00Z", "00:30:00 on 2 July"),
        ("2026-07-01T23:00:00Z", "2026-07-01T23:30:00Z", "2026-07-02T01:00:00Z", "01:30:00"),
    ],
)
def test_another_episode_gets_its_day_if_the_range_crosses_the_local_midnight(since, began, until, words):
    use_time_zone(TimeZone.parse("Europe/Berlin"))
    episode = OtherEpisode(1, began, "loss", [], [], "No page.")
    answer = Explanation(since, until, EVERYTHING, other_episodes=[episode])
    assert explanation_words(answer).closing == [f"Also a loss from {words}. No page."]
