"""The sample of the whole input that watches share."""

import numpy as np
import pytest

from netdensest.capture.headers import Header
from netdensest.settings.memory_budget import INPUT_SAMPLE_BYTES
from netdensest.windows.input_sample import InputSample, TimedSample
from tests.builders import SECOND, START


def test_it_keeps_its_size_and_the_rate_of_its_windows():
    rng, sample = np.random.default_rng(0), InputSample()
    for second in range(1000):
        rows = np.ones(1000, Header)
        rows["priority"] = 1 / rng.random(len(rows))
        sample = sample.with_window(START + second * SECOND, START + (second + 1) * SECOND, rows)
    held = TimedSample.join(sample.between(0, START + 1000 * SECOND))
    assert held.rows.nbytes <= INPUT_SAMPLE_BYTES
    assert held.seconds > 100
    assert held.rows["packets"].sum() / held.seconds == pytest.approx(1000, rel=0.03)
    assert [len(part.rows) for part in sample.between(START + 998 * SECOND, START + 2000 * SECOND)] == [
        1000
    ] * 2


def test_it_starts_again_when_the_clock_is_set_back():
    sample = InputSample().with_window(START, START + SECOND, np.ones(5, Header))
    sample = sample.with_window(START - 9 * SECOND, START - 8 * SECOND, np.ones(2, Header))
    assert [len(part.rows) for part in sample.between(0, 2 * START)] == [2]
