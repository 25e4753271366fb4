from netdensest.records import Nearest, WindowRecord
from netdensest.render.chart import bars
from netdensest.render.timeline import Timeline


def test_peaks_survive_thinning():
    timeline = Timeline(64)
    for i in range(10_000):
        nearest = Nearest(0, "", 1, 0.9 if i == 4321 else 0.3)
        timeline.add(WindowRecord(i, "", 1.0, {77: 5000, 9000: 1}.get(i, 100), 1, 0, nearest))
    points = timeline.points
    assert 32 <= len(points) <= 64
    assert sum(point.windows for point in points) == 10_000
    assert [point.farthest.window for point in points if point.distance == 0.9] == [4321]
    assert (max(p.peak_rate for p in points), min(p.least_rate for p in points)) == (5000, 1)


def test_bars_tell_zero_from_missing():
    assert bars([None, 0, 0.5, 1], 1, 2, ascii_only=False) == ["   █", " ▁██"]


def test_a_maximum_age_keeps_the_resolution_steady():
    timeline = Timeline(64, max_age=1000)
    for i in range(50_000):
        timeline.add(WindowRecord(i, "", 1.0, 1, 1, 0, None))
    assert 48_900 < timeline.points[0].first.window <= 49_000
    assert timeline.points[0].windows <= 32
