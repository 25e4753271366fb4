"""When the flood signal alarms, and which key it picks."""

import numpy as np
import pytest

from netdensest.capture.batch import IPV4
from netdensest.capture.headers import TCP, Header
from netdensest.capture.protocols import SYN
from netdensest.detect.floods.detector import FloodDetector, Span
from netdensest.settings import Settings


def syns(sources, sampling=1):
    sample = np.zeros(len(sources), Header)
    for name, value in {
        "high": IPV4,
        "to_high": IPV4,
        "protocol": TCP,
        "flags": SYN,
        "packets": sampling,
        "samples": 1,
    }.items():
        sample[name] = value
    sample["low"], sample["to_low"] = sources, np.arange(1, len(sample) + 1) << 8
    return sample


@pytest.mark.parametrize(
    ("scanned", "expected"), [([300, 1000, 1000], ["TCP SYNs from 0.0.0.1"]), ([200, 1000, 1000], [])]
)
def test_a_scan_that_is_steady_only_with_the_links_other_syns_is_still_its_senders(scanned, expected):
    sources = np.concatenate([np.append(np.ones(count), np.arange(2, 102)) for count in scanned])
    span = Span(syns(sources), np.cumsum(np.add(scanned, 100)), np.ones(3))
    detector = FloodDetector(part_count=1000, usual_packets=1000)
    detector.peaks.resize(1)
    alarms, _ = detector.alarms(span, span.readings(), Settings(min_packet_rate=150))
    assert [str(alarm.key) for alarm in alarms] == expected


@pytest.mark.parametrize(("sampling", "alarms"), [(1, 1), (100, 0)])
def test_an_excess_within_the_noise_of_sampling_is_no_alarm(sampling, alarms):
    def span(rate):
        rows = rate // sampling
        return Span(syns(np.ones(3 * rows), sampling), rows * np.arange(1, 4), np.ones(3))

    detector = FloodDetector(usual_packets=10**6)
    detector.peaks.resize(1)
    detector.peaks.learn(span(300).readings(), with_groups=False, at_once=True)
    detector.part_count = 1000
    assert len(detector.alarms(span(900), span(900).readings(), Settings())[0]) == alarms


@pytest.mark.parametrize(("samples", "alarms"), [(1, 0), (5000, 1)])
def test_one_exact_flow_record_is_enough_for_an_alarm(samples, alarms):
    sample = syns(np.ones(3), 5000)
    sample["to_low"], sample["samples"] = 1, samples
    span, detector = Span(sample, np.arange(1, 4), np.ones(3)), FloodDetector(part_count=1000)
    assert len(detector.alarms(span, span.readings(), Settings())[0]) == alarms
