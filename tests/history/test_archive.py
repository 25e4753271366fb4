"""These tests cover the archive of blocks: its tiers, lookbacks, retention and files."""

import numpy as np
import pytest

from benchmarks.memory import Weeks, distance
from netdensest.history.archive import lookback
from netdensest.history.archive.summary import MAX_IPV6_NAMES, RESOLUTION, BlockSummary, source_name
from netdensest.history.archive.tier import BlockHead, StoredBlock, Tier
from netdensest.history.archive.view import ArchiveView
from netdensest.history.knockout import shares_at, tier_candidates
from netdensest.history.query import Query
from netdensest.pipeline import Analysis
from netdensest.selection.sketch import estimate_masses
from netdensest.settings import Settings
from netdensest.settings.units import DAY, HOUR, MINUTE, SECOND
from netdensest.storage.blocks import BlockFiles
from netdensest.windows.counts import SourceCounts
from netdensest.windows.prefixes import Grouping
from netdensest.windows.windower import Window
from tests import naive
from tests.builders import START, WIDTH, batch, counts_by_address, window


def entry(serial, summary):
    head = np.zeros((), BlockHead)
    head["serial"], head["end"] = serial, serial + 2
    return StoredBlock.of(head, summary)


@pytest.mark.parametrize("seed", range(4))
def test_a_tier_answers_like_a_list_of_dictionaries(seed):
    rng, held = np.random.default_rng(seed), {}
    rows = Tier(1, rows=4)  # so that it has to grow several times

    def random_summary():
        keys = np.unique(rng.integers(40, size=rng.integers(1, 12))).astype(np.uint32)
        counts = rng.choice([1, 2, 255, 256, 510, 700], len(keys))
        return BlockSummary(keys, counts), dict(zip(keys.tolist(), counts.tolist(), strict=True))

    for serial in range(90):
        summary, held[serial] = random_summary()
        rows.add(entry(serial, summary))
        rows.sketches(rows.live()[-1:])
        if rng.random() < 0.4:
            row = rng.choice(rows.live(), 1)
            del held[rows.heads["serial"][row].item()]
            rows.drop(row)
    live, (query, counts), points = rows.live(), random_summary(), np.arange(40, dtype=np.uint64)
    assert len(live) > 32
    assert rows.heads["serial"][live].tolist() == list(held)
    expected = [held[serial] for serial in rows.heads["serial"][live].tolist()]
    assert [
        dict(zip(s.keys.tolist(), s.counts.tolist(), strict=True)) for s in map(rows.summary, live)
    ] == expected
    np.testing.assert_allclose(
        rows.distances(live, query), [naive.distance(e, counts) for e in expected], atol=1e-9
    )
    shares = [[naive.shares(e).get(point, 0) for point in range(40)] for e in expected]
    candidates = tier_candidates(rows, live)
    np.testing.assert_allclose(shares_at(candidates, live, points), shares, rtol=1e-6)
    np.testing.assert_allclose(shares_at(candidates, live, points[7:8]), np.array(shares)[:, 7:8], rtol=1e-6)
    apart = [naive.distance(e, expected[0]) for e in expected]
    masses = estimate_masses(candidates.sketches, live, np.full_like(live, live[0]))
    assert np.abs(masses.distance - apart).mean() < 0.15


def test_summaries_are_small_and_keep_the_distance():
    weeks, rows = Weeks(30_000, seed=1), Tier(1)
    blocks = [weeks.block(0, START + hours * HOUR, 10 * MINUTE).sources for hours in range(0, 200, 7)]
    for serial, sources in enumerate(blocks):
        rows.add(entry(serial, BlockSummary.of(sources)))
    errors = rows.distances(rows.live(), BlockSummary.of(blocks[0])) - [
        distance(blocks[0], block) for block in blocks
    ]
    assert np.sqrt(np.mean(errors**2)) < 0.01
    assert rows.entry_count(rows.live()) < RESOLUTION * len(blocks)


def test_a_summary_names_its_ipv6_sources():
    sources = SourceCounts.of([batch([0] * 3, ["2001:db8::1", "10.0.0.1", "2001:db8::2"], [5, 3, 2])])
    assert counts_by_address(BlockSummary.of(sources).sources(10)) == counts_by_address(sources)


def test_a_reserved_ipv4_source_is_not_taken_for_a_hashed_ipv6_one():
    def shown(addresses):
        summary = BlockSummary.of(SourceCounts.of([batch([0] * len(addresses), addresses)]))
        sources = summary.sources(1000)
        return [source_name(sources, i, Grouping(32, 128), summary.names) for i in range(len(sources))]

    assert shown(["10.0.0.1", "250.1.2.3"]) == ["10.0.0.1", "250.1.2.3"]
    many = shown([f"2001:db8::{n:x}" for n in range(MAX_IPV6_NAMES + 3)])
    assert sum(name.startswith("an IPv6 source") for name in many) == 3


def test_the_tournament_finds_a_planted_block(monkeypatch):
    monkeypatch.setattr(lookback, "MAX_SOURCES_WITHOUT_TOURNAMENT", 0)
    weeks, rows = Weeks(1500, seed=2), Tier(1)
    for hour in range(600):
        rows.add(
            entry(
                hour,
                BlockSummary.of(
                    weeks.block(0, START + hour * HOUR, MINUTE, hour if hour % 100 == 7 else None).sources
                ),
            )
        )
    for hour in range(7, 600, 100):
        query = BlockSummary.of(weeks.block(0, START + (hour + 336) * HOUR, MINUTE, hour).sources)
        old = rows.live()[: hour + 169]
        assert lookback.nearest_block(rows, old, query, Settings(finalists=16), 0)[0] == hour


class Stored:
    """An analysis with its files, fed one window at each of some times."""

    def __init__(self, folder, **settings):
        self.analysis, self.files = Analysis(Settings(history=4, **settings)), BlockFiles(folder)
        self.archive, self.records = self.analysis.archive, []
        self.archive.restore(self.files.read())
        self.archive.unsaved = []

    def feed(self, times):
        for time in times:
            tick, sources = (START + time) // WIDTH, window(0, [1, 2 + time // HOUR % 24]).sources
            self.records += self.analysis.process(
                Window(tick, tick * WIDTH, WIDTH, sources, 2), Query(sources)
            ).records
            self.files.write(self.archive)
        return self

    def starts(self, number=-1):
        held = self.archive.tiers[number]
        return (held.heads["start"][held.live()] - START).tolist()


def test_lookback_finds_the_same_hour_of_an_earlier_day(tmp_path):
    last = Stored(tmp_path).feed(range(0, 8 * DAY + 3 * HOUR, 20 * MINUTE)).records[-1]
    assert [(found.at_least, found.distance) for found in last.lookback] == [
        ("1m", 0),
        ("1h", 0),
        ("1d", 0),
        ("7d", 0),
    ]
    assert [round(found.age_seconds / 3600) for found in last.lookback] == [0, 24, 24, 168]


def test_what_is_past_remember_is_deleted(tmp_path):
    Stored(tmp_path, remember=2 * DAY).feed(range(0, 5 * DAY, 10 * MINUTE))
    on_disk = Stored(tmp_path)
    assert 3 * DAY - 4 * HOUR < on_disk.starts()[0] < 3 * DAY
    assert on_disk.starts(0)[0] > 5 * DAY - 2 * HOUR


def test_a_jump_ahead_deletes_nothing_until_it_has_held_for_a_day(tmp_path):
    past, year = range(0, 3 * DAY, 20 * MINUTE), 365 * DAY
    Stored(tmp_path).feed(past).feed(range(year, year + 20 * HOUR, 20 * MINUTE))
    back = Stored(tmp_path).feed(range(year + 20 * HOUR, year + 21 * HOUR, 20 * MINUTE))  # after a crash
    back.feed(range(4 * DAY, 4 * DAY + HOUR, 20 * MINUTE))
    assert sum(start < 3 * DAY for start in Stored(tmp_path).starts()) == len(past)
    assert ArchiveView.of(back.archive).now < START + 5 * DAY
    back.feed(range(year + DAY, year + 2 * DAY + 2 * HOUR, 20 * MINUTE))
    assert min(Stored(tmp_path).starts()) >= year - SECOND


def test_blocks_are_only_appended_and_the_same_traffic_is_kept_once(tmp_path):
    first = Stored(tmp_path).feed(range(0, HOUR, MINUTE))
    before = {path: path.read_bytes() for path in (tmp_path / "memory").iterdir()}
    again = Stored(tmp_path).feed(range(0, HOUR + 10 * MINUTE, MINUTE))
    assert all(path.read_bytes().startswith(data) for path, data in before.items())
    assert again.starts(1)[: len(first.starts(1))] == first.starts(1) != again.starts(1)
    assert {path.stat().st_mode & 0o777 for path in before} == {0o600}


@pytest.mark.parametrize("seed", range(10))
def test_damage_costs_only_the_blocks_that_it_touches(tmp_path, seed):
    Stored(tmp_path).feed(range(0, HOUR, MINUTE))
    rng, whole = np.random.default_rng(seed), len(list(BlockFiles(tmp_path).read()))
    flipped, cut = (sorted((tmp_path / "memory").iterdir())[i] for i in rng.choice(4, 2, replace=False))
    data = bytearray(flipped.read_bytes())
    data[rng.integers(len(data))] ^= 1 << int(rng.integers(8))
    flipped.write_bytes(data)
    cut.write_bytes(cut.read_bytes()[:-7])
    assert whole - 2 <= len(list(BlockFiles(tmp_path).read())) < whole


def test_a_folder_that_cannot_be_written_is_reported_once_and_stops_nothing(tmp_path, caplog):
    (tmp_path / "memory").touch()
    stored = Stored(tmp_path).feed(range(0, HOUR, MINUTE))
    assert caplog.text.count("cannot add to the memory") == 1
    assert stored.files.failures > 50
    assert len(stored.starts()) > 4


@pytest.mark.parametrize(
    ("distance", "others", "expected"),
    [
        (0.99, [1] * 9, False),
        (0.6, [1] * 9, True),
        (0.6, [0.3] * 9, False),
        (0.4, [0.4] * 9, True),
        (0.1, [0] * 9, True),
    ],
)
def test_a_block_is_similar_if_it_is_nearer_than_unrelated_traffic(distance, others, expected):
    assert lookback.is_similar(distance, lambda: np.array(others)) is expected
