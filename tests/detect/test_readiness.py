"""These tests cover the reason that a signal gives for being unable to alarm."""

from types import SimpleNamespace

import pytest

from netdensest.detect.signals.shift import Shift


@pytest.mark.parametrize(
    ("usual_distance", "samples", "sensitivity", "readiness"),
    [
        (0.5, 10_000, 1, "ready"),
        (0.5, 10, 1, "too_few_packets"),
        (0.95, 10_000, 1, "no_room"),
        (0.95, 10, 1, "no_room"),
        (0.85, 10_000, 0.5, "no_room"),
    ],
)
def test_a_shift_blames_few_packets_only_if_more_would_help(usual_distance, samples, sensitivity, readiness):
    signal = Shift()
    block = SimpleNamespace(start=0, end=1, samples=samples, windows=1)
    for _ in range(signal.min_readings + 2):
        signal.judge(SimpleNamespace(block=block, windows=1, distance=usual_distance), sensitivity)
    assert signal.readiness == readiness
