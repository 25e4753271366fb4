from netdensest.metrics.values import WatchMetrics
from netdensest.records import Nearest, WindowRecord
from netdensest.render.run_stats import RunStats


def matched(tick, distance):
    """Returns the record of a one-second window whose nearest is at `distance`."""
    return WindowRecord(tick, "", 1.0, 100, 10, 0, Nearest(0, "", 1, distance))


def test_distance_quantiles_are_of_the_matched_windows():
    stats = RunStats()
    stats.add_window(WindowRecord(0, "", 1.0, 100, 10, 0, None))
    for tick in range(1, 101):
        stats.add_window(matched(tick, tick / 100))
    assert [stats.distance_quantile(share) for share in (0.1, 0.5, 0.9)] == [0.1, 0.5, 0.9]


def test_the_recent_maximum_lasts_a_minute():
    metrics = WatchMetrics()
    metrics.observe(matched(0, 0.9))
    for tick in range(1, 61):
        metrics.observe(matched(tick, 0.2))
    assert metrics.nearest_distance_recent_max == 0.9
    metrics.observe(matched(61, 0.1))
    assert metrics.nearest_distance_recent_max == 0.2
