"""These tests cover which windows make a step, and that judging by steps finds what judging by windows finds."""

from itertools import groupby

import numpy as np
import pytest

from benchmarks.scenes import Traffic
from netdensest.history.query import Query
from netdensest.pipeline import Analysis
from netdensest.settings import Settings
from netdensest.settings.units import SECOND, parse_time
from tests.builders import WIDTH, window
from tests.episodes.link import Link

LEARNED = 200  # windows


def steady(index, packets):
    return window(index, np.arange(1, 21), np.full(20, packets // 20))


def learned(packets, **settings):
    analysis = Analysis(Settings(history=64, **settings))
    step_lengths(analysis, [steady(index, packets) for index in range(LEARNED)])
    analysis.close_step()
    return analysis


def step_lengths(analysis, windows):
    """Return the number of windows that each call has judged, leaving out the calls that judged none."""
    judged = []
    for each in windows:
        records = analysis.process(each, Query(each.sources)).records
        assert [record.window for record in records] == [each.tick]
        judged.append(analysis.status().judged_until)
    ends = [end for end, _ in groupby(judged)]
    return [round(gap / WIDTH) for gap in np.diff(ends)]


@pytest.mark.parametrize(
    ("packets", "lengths"), [(100, {6}), (900, {6}), (1500, {3}), (2100, {2}), (4100, {1})]
)
def test_a_step_has_a_few_thousand_samples_or_lasts_a_second(packets, lengths):
    windows = [steady(index, packets) for index in range(LEARNED, LEARNED + 60)]
    assert set(step_lengths(learned(packets), windows)[3:]) == lengths


def test_each_window_is_a_step_while_the_signals_learn():
    assert set(step_lengths(Analysis(Settings()), [steady(index, 100) for index in range(100)])) == {1}


def test_each_window_is_a_step_on_a_link_that_often_pauses():
    analysis, windows = (
        Analysis(Settings(history=64)),
        [steady(index, 100) for index in range(600) if index % 5],
    )
    step_lengths(analysis, windows[:400])
    assert len(step_lengths(analysis, windows[400:])) == len(windows[400:]) - 1


def test_a_window_after_a_pause_waits_for_no_other():
    analysis, late = learned(100), steady(LEARNED + 20, 100)
    step_lengths(analysis, [steady(LEARNED, 100), late])
    assert not analysis.waiting_windows
    assert analysis.status().judged_until == late.start + late.duration


def test_a_window_has_a_novelty_before_its_step_is_judged_even_without_a_minimum_age():
    analysis, novelties = learned(100, min_age=0), []
    for index in range(LEARNED, LEARNED + 12):
        each = window(index, np.arange(1, 21), np.full(20, 5) + np.eye(20, dtype=int)[index % 20])
        novelties.append(analysis.process(each, Query(each.sources)).records[0].novelty)
    assert min(novelties) > 0


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("senders", "share"), [(3, 0.4), (400, 0.2)], ids=["heavy", "crowd"])
def test_an_alarm_comes_at_most_a_step_later_and_keeps_its_onset_and_end(senders, share, seed, monkeypatch):
    calm, sources = Traffic.backbone(300, 65, seed), np.arange(1, senders + 1) * 7919
    traffic = calm + calm.attack(sources, share, calm.start + 40 + 0.34 * seed, 8)
    by_steps = Link().play(traffic)
    monkeypatch.setattr("netdensest.detect.step.STEP_SAMPLES", 1)
    by_windows = Link().play(traffic)
    [start], [end], [prompt_start], [prompt_end] = (
        by_steps.starts,
        by_steps.ends,
        by_windows.starts,
        by_windows.ends,
    )
    assert parse_time(start.time) - parse_time(prompt_start.time) <= 1.02 * SECOND
    assert (end.kind, end.severity, end.began) == (prompt_end.kind, prompt_end.severity, prompt_end.began)
    assert abs(parse_time(end.ended) - parse_time(prompt_end.ended)) <= WIDTH
