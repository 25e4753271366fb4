"""These tests cover the limit on memory, and costs that must not grow with the configuration."""

import json
import os
import subprocess
import sys
import tracemalloc
from contextlib import ExitStack
from ipaddress import ip_address, ip_network

import numpy as np
import pytest

import netdensest
from netdensest.capture.batch import IPV4, Batch
from netdensest.errors import InputError, UsageError
from netdensest.service.reload import merge_reloaded
from netdensest.service.session import Session
from netdensest.settings import Settings, loading, memory_budget
from netdensest.settings.memory_budget import MIB, available_memory, with_fitting_limit
from netdensest.settings.units import DAY, MINUTE
from netdensest.storage.blocks import BlockFiles
from netdensest.windows.classifier import PrefixIndex
from netdensest.windows.dispatcher import WatchDispatcher
from netdensest.windows.windower import Window, Windower
from tests import needs
from tests.builders import START, WIDTH, batch, ethernet, pcap
from tests.history.test_archive import Stored


def watches(count):
    return {f"w{n}": {"source": f"10.{n // 256}.{n % 256}.0/24"} for n in range(count)}


def test_a_limit_that_is_too_small_is_refused_with_one_that_would_do():
    def fitted(count, limit):
        return with_fitting_limit(loading.load(None, {}, {"watches": watches(count), "memory_limit": limit}))

    assert fitted(200, "64MiB").memory_limit == 64 * MIB
    with pytest.raises(UsageError, match=r"too small for 1,000 watches; (\d+)MiB would do") as error:
        fitted(1000, "64MiB")
    assert fitted(1000, str(error.value).split()[-3]).watches


@pytest.mark.parametrize(
    ("membership", "file"),
    [("0::/a/b", "a/memory.max"), ("4:memory:/a\n1:cpu:/", "memory/a/memory.limit_in_bytes")],
)
def test_the_default_limit_fits_the_cgroup(write, tmp_path, monkeypatch, membership, file):
    write(str(1024 * MIB), file)
    write("max", "a/b/memory.max")
    found = available_memory(tmp_path, write(membership, "cgroup"))
    assert found == 1024 * MIB
    monkeypatch.setattr(memory_budget, "available_memory", lambda: found)
    assert with_fitting_limit(Settings()).memory_limit + memory_budget.BASE_BYTES == 768 * MIB


def test_a_large_window_is_sampled_and_keeps_its_packets():
    windower, sources = Windower(WIDTH, 1, 0), [str(ip_address(n)) for n in (*range(1, 5001), *[9999] * 1000)]
    windower.max_sources = 500
    [window] = windower.add(batch([START] * 6000, sources)) + windower.finish()
    assert (window.sources.packets, windower.thinned_windows) == (6000, 1)
    assert (len(window.sources), window.sources.counts.max()) == pytest.approx((420, 1000), rel=0.15)


def test_an_archive_that_does_not_fit_is_thinned_evenly_in_memory_and_stays_whole_on_disk(tmp_path):
    stored = Stored(tmp_path)
    stored.archive.max_bytes = 20_000
    stored.feed(range(0, 3 * DAY, 5 * MINUTE))
    assert sum(tier.nbytes for tier in stored.archive.tiers) <= 20_000
    assert np.ptp(np.bincount(np.array(stored.starts()).clip(0) // DAY)) <= 2
    assert (
        sum(block.head["tier"] == 2 for block in BlockFiles(tmp_path).read()) > 480 > 4 * len(stored.starts())
    )


def test_a_watch_keeps_its_width_when_a_restart_brings_many_more(write, tmp_path):
    capture = write(pcap((START + n * WIDTH // 20, ethernet("10.0.0.1")) for n in range(800)))
    list(netdensest.replay(capture, watches=watches(2), state_dir=tmp_path / "state"))
    session = Session(loading.load(None, {}, {"watches": watches(40), "state_dir": tmp_path / "state"}))
    with ExitStack() as resources:
        session.open(resources)
        session.intake.add(batch([START + 50 * WIDTH]))
    assert [session.intake.cutters[name].windower.fixed_ticks for name in ("w0", "w39")] == [1, 4]


def test_the_first_watch_keeps_the_position_in_a_followed_folder(start, write, tmp_path):
    folder = write(pcap((START + n * WIDTH, ethernet("10.0.0.1")) for n in range(40)), "in/a.pcap").parent
    flags = "run", "--follow", folder, "--state-dir", tmp_path / "state", "--min-packets", 1
    daemon = start(*flags)
    daemon.until("packets_total", 40)
    daemon.stop()
    write(pcap((START + n * WIDTH, ethernet("10.0.0.1")) for n in range(40, 50)), "in/b.pcap")
    daemon = start(*flags, "--config", write(json.dumps({"watches": watches(1)}), "c.yaml"))
    daemon.until('packets_total{watch="w0"}', 10)


def test_a_reload_says_that_a_watchs_window_needs_a_restart(caplog):
    running, loaded = (
        loading.load(None, {}, {"watches": {"a": {"window": width}}}) for width in ("1s", "2s")
    )
    assert merge_reloaded(running, loaded) == running
    assert "need a restart: window of a" in caplog.text


@pytest.mark.parametrize("seed", range(3))
def test_the_index_of_prefixes_agrees_with_a_scan(seed):
    rng = np.random.default_rng(seed)
    lists = [
        [
            ip_network((int(rng.integers(2**32)), int(rng.integers(1, 6))), strict=False)
            for _ in range(rng.integers(4))
        ]
        for _ in range(20)
    ]
    for host in map(ip_address, rng.integers(2**32, size=50).tolist()):
        assert PrefixIndex(lists).holding(host) == {
            i for i, nets in enumerate(lists) if not nets or any(host in n for n in nets)
        }


def test_a_mistake_in_a_watch_has_its_own_line(write):
    text = "watches:\n  a:\n    vlan: 1\n  b:\n    source:\n      - 10.0.0.0/8\n      - nonsense\n"
    with pytest.raises(UsageError, match="line 7"):
        loading.load(str(write(text, "c.yaml")), {}, {})
    with pytest.raises(UsageError, match="line 3"):
        loading.load(str(write(text.replace("vlan", "lan"), "c.yaml")), {}, {})


def test_a_zstd_window_that_is_too_large_gets_the_command_that_converts_it(write):
    content = pcap([])
    frame = (
        b"\x28\xb5\x2f\xfd\x00"
        + bytes([31 - 10 << 3])
        + (len(content) << 3 | 1).to_bytes(3, "little")
        + content
    )
    with pytest.raises(InputError, match="zstd -dc --long=31"):
        list(netdensest.replay(write(frame)))


def test_reading_needs_no_free_space_and_a_mistyped_watch_is_an_error(cli, tmp_path):
    needs.require(os.geteuid() == 0 and sys.platform == "linux", "root on Linux")
    state = needs.ROOT / "tests/fixtures/format-3/state"
    script = f"""mount -t tmpfs -o size=1m full {tmp_path}
        cp -r {state} {tmp_path} && cd {tmp_path} && ! cat /dev/zero >filler
        {sys.executable} -m netdensest episodes list --state-dir state && rm filler
        {sys.executable} -m netdensest relearn --watch typo --state-dir state"""
    done = subprocess.run(["unshare", "--mount", "sh", "-c", script], capture_output=True, text=True)
    assert "NTP reflection" in done.stdout
    assert "there is no watch typo" in done.stderr
    assert done.returncode == 2


def test_a_cached_kernel_follows_a_constant_of_another_module(write, tmp_path):
    write("", "demo/__init__.py")
    kernel = "from netdensest.kernels.jit import kernel\nfrom demo.values import N\n@kernel\ndef get():\n    return N\n"
    write(kernel, "demo/code.py")
    for value in (1, 22):
        write(f"N = {value}\n", "demo/values.py")
        script = f"import sys; sys.path.append({str(tmp_path)!r}); from demo.code import get; sys.exit(get())"
        assert subprocess.run([sys.executable, "-c", script]).returncode == value
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


def test_a_quiet_watch_does_not_keep_the_packets_of_a_busy_one_in_memory():
    dispatcher = WatchDispatcher(loading.load(None, {}, {"watches": watches(200), "memory_limit": "64MiB"}))
    entries, batches = 50_000, 20

    def feed(number):
        low = np.full(entries, int(ip_address("10.0.0.1")), np.uint64)
        low[0] = int(ip_address("10.0.1.1"))
        arrived = Batch(np.full(entries, START + number), np.full(entries, IPV4), low)
        dispatcher.classifier(arrived)
        assert not [event for event in dispatcher.add(arrived) if isinstance(event, Window)]

    for number in range(4):  # loads the kernels
        feed(number)
    tracemalloc.start()
    for number in range(4, 4 + batches):
        feed(number)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert dispatcher.cutters["w1"].packets == 4 + batches
    assert held < 4 * entries * batches  # an entry takes 24 bytes
