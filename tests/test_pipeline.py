import subprocess
import sys
from decimal import Decimal

import numpy as np
import pytest

import netdensest
from netdensest.capture.synthetic import Backbone, write_pcap
from netdensest.history.slab import Slab
from netdensest.service.read_ahead import run_ahead
from tests import naive, needs
from tests.builders import WIDTH

PAPER = {"min_packets": 1, "min_age": "0s"}


def windows(path, **settings):
    return [record for record in netdensest.replay(path, **settings) if record["type"] == "window"]


def distances(records):
    return np.array([record["nearest"]["distance"] for record in records[1:]])


@pytest.fixture(scope="module")
def backbone(tmp_path_factory):
    path = tmp_path_factory.mktemp("backbone") / "backbone.pcap"
    with path.open("wb") as file:
        write_pcap(file, map(Backbone(1000).packets, range(300)))
    return path


@pytest.mark.parametrize("name", ["dns-server", "atm-link", "dense-link"])
def test_real_traffic_against_tshark_and_brute_force(captures, name):
    needs.tools("tshark")
    path = captures / "traffic" / f"{name}.pcap"
    command = ["tshark", "-r", path, "-Tfields", "-eframe.time_epoch", "-eip.src", "-eipv6.src"]
    rows = map(
        str.split, subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    )
    expected = naive.windows(((int(Decimal(time) * 10**9), source) for time, source in rows), WIDTH)
    records = windows(path, **PAPER)
    assert [(r["window"], r["packets"], r["sources"]) for r in records] == [
        (tick, counts.total(), len(counts)) for tick, counts in expected.items()
    ]
    exact = [naive.distance(expected[r["window"]], expected[r["nearest"]["window"]]) for r in records[1:]]
    np.testing.assert_allclose(distances(records), exact, atol=2e-6)
    best = windows(path, method="exact", **PAPER)
    *past, last = expected.values()
    assert best[-1]["nearest"]["distance"] == pytest.approx(
        min(naive.distance(last, w) for w in past), abs=2e-6
    )
    assert 0 <= (distances(records) - distances(best)).mean() <= 0.012


def test_only_the_finalists_are_measured_and_the_tournament_picks_good_ones(backbone, monkeypatch):
    best = distances(windows(backbone, method="exact"))
    measured, original = [], Slab.distances
    monkeypatch.setattr(Slab, "distances", lambda *a: measured.append(len(a[1])) or original(*a))
    found = distances(windows(backbone, finalists=4))
    assert sum(measured) <= 5 * len(found)
    assert (found - best)[200:].mean() < 0.025  # four finalists picked blindly give about 0.05


def test_a_seed_fixes_the_output(backbone):
    first, again, other = (windows(backbone, seed=seed, finalists=1) for seed in (1, 1, 2))
    assert first == again != other


def test_the_fast_tournament_takes_fewer_operations(backbone):
    fast, full = (
        windows(backbone, method=m, finalists=1, history=256, **PAPER)[-1] for m in ("fast", "knockout")
    )
    assert full["operations"] == 255 * 250
    assert fast["operations"] == sum(25 * i * (256 >> i) for i in range(1, 9))


def test_the_library_refuses_a_wrong_setting_at_once(backbone):
    with pytest.raises(netdensest.UsageError, match="did you mean history"):
        netdensest.replay(backbone, histroy=5)


def test_the_reader_thread_hands_over_its_exception():
    items = run_ahead((6 // n for n in (3, 2, 0)), 1)
    assert [next(items), next(items)] == [2, 3]
    with pytest.raises(ZeroDivisionError):
        next(items)


@pytest.fixture(scope="module")
def exact_in_a_rolling_history(backbone):
    return windows(backbone, method="exact", history=60)


@pytest.mark.parametrize("method", ["knockout", "all-pairs", "quick-select", "min-loss-weight", "likelihood"])
def test_every_method_matches_a_rolling_history(backbone, exact_in_a_rolling_history, method):
    best, found = exact_in_a_rolling_history, windows(backbone, method=method, history=60, finalists=4)
    assert found[-1]["operations"] > 0
    assert 0 <= (distances(found) - distances(best)).mean() < 0.02


def test_a_method_that_cannot_keep_up_says_so(backbone, caplog):
    next(netdensest.replay(backbone, method="all-pairs"))
    assert "cannot keep up" in caplog.text


def test_no_kernel_is_left_to_be_loaded_during_an_attack():
    script = """
import gc, numba, netdensest.warm_up
def loaded():
    return {(k.py_func.__name__, str(s)) for k in gc.get_objects() if isinstance(k, numba.core.dispatcher.Dispatcher)
            and not k.targetoptions.get("forceinline") for s in k.signatures}
netdensest.warm_up.warm_up()
before = loaded()
assert len(list(netdensest.replay("sample_pcaps/demo.pcap.xz", history=100))) > 1000
print(sorted(loaded() - before))
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=needs.ROOT, capture_output=True, text=True)
    assert (done.stdout.strip(), done.returncode) == ("[]", 0), done.stderr
