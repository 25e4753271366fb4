"""Sorting entries into watches."""

from ipaddress import ip_address, ip_network

import numpy as np
import pytest

from netdensest.capture.batch import Batch
from netdensest.capture.files import Captures
from netdensest.capture.headers import Header
from netdensest.capture.sampler import ROWS_PER_WINDOW
from netdensest.settings import loading
from netdensest.windows.classifier import WatchClassifier
from netdensest.windows.intake import Intake
from netdensest.windows.partition import Partition
from tests import aimed
from tests.builders import batch


@pytest.mark.parametrize("seed", range(4))
def test_classes_agree_with_a_look_at_each_entry(seed):
    rng = np.random.default_rng(seed)

    def address():
        return ip_address(["10.0.0.0", "2001:db8::", "255.255.255.0"][rng.integers(3)]) + int(
            rng.integers(256)
        )

    def network():
        host = address()
        return ip_network((host, host.max_prefixlen - int(rng.integers(9))), strict=False)

    watches = {f"w{n}": (network(), network(), int(rng.integers(3))) for n in range(30)}
    written = {
        name: {"source": [str(source)], "destination": [str(target)]} | ({"vlan": vlan} if vlan else {})
        for name, (source, target, vlan) in watches.items()
    }
    classifier = WatchClassifier(loading.load(None, {}, {"watches": written}), lambda _: True)
    sources, targets = ([address() for _ in range(3000)] for _ in range(2))
    entries = batch(range(3000), sources)
    towards = batch(range(3000), targets)
    vlans = rng.integers(3, size=3000)
    entries.columns |= {"to_high": towards.high, "to_low": towards.low, "vlan": vlans}
    classifier(entries)
    wanted = [
        tuple(name for name, (s, t, v) in watches.items() if source in s and target in t and v in (0, vlan))
        for source, target, vlan in zip(sources, targets, vlans, strict=True)
    ]
    assert [classifier.names[number] for number in entries.columns["class"].tolist()] == wanted
    assert any(wanted)


def test_a_small_watch_beside_a_large_one_gets_its_own_sample_of_headers(write):
    packets = aimed.timed(aimed.ntp, 40_000, 0, 1) + aimed.timed(aimed.syn, 400, 0, 1)
    watches = {"large": {"source": ["100.64.0.0/10"]}, "small": {"source": ["32.0.0.0/4"]}}
    intake = Intake(loading.load(None, {}, {"watches": watches}), headers=True, watches=True)
    windows = list(intake.windows(Captures([write(aimed.pcap(packets))]).batches(intake.decode)))
    large, small = (np.concatenate([w.headers for w in windows if w.watch == name]) for name in watches)
    assert len(small) == 400
    assert len(large) == pytest.approx(6 * ROWS_PER_WINDOW, rel=0.2)


@pytest.mark.parametrize("wanted", [[0], [3], [1, 4, 5]])
def test_a_partition_selects_what_a_mask_would(wanted):
    rng, parts = np.random.default_rng(0), [batch(range(at, at + 200)) for at in (0, 200, 400)]
    for part in parts:
        part.picked, part.headers = np.arange(0, 200, 7), np.zeros(29, Header)
        part.headers["time"] = part.time[part.picked]
        part.columns["class"] = rng.integers(6, size=200, dtype=np.uint16)
    parts[1].weight = np.arange(200) + 1
    whole = Batch.join(parts)
    expected, found = whole[np.isin(whole.columns["class"], wanted)], Partition(parts, 6).entries_of(wanted)
    for column in ("time", "weight", "picked", "headers"):
        np.testing.assert_array_equal(getattr(found, column), getattr(expected, column))
