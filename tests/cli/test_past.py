"""These tests ask a state folder about the past: `top`, `host`, `compare --by`, `episodes list` and `status`."""

import csv
import json
import shutil
import subprocess
import sys
from ipaddress import ip_address

import numpy as np
import pytest
from click.testing import CliRunner

import netdensest
from benchmarks import packets
from benchmarks.top import errors
from netdensest.cli import netdensest as command
from netdensest.errors import InputError, UsageError
from netdensest.query.period import Period
from netdensest.render.csv_text import csv_text
from netdensest.settings.time_zones import TimeZone, use_time_zone
from netdensest.settings.times import read_range
from netdensest.settings.units import DAY, parse_time, rfc3339
from netdensest.storage.block_index import BlockIndex
from tests.asking import MIDNIGHT, answer, ask
from tests.needs import ROOT
from tests.running import eventually

SERVER, BACKUP = (str(ip_address(packets.OWN + host)) for host in (1, 2))


def morning(path, since=0, until=3 * 3600):
    """A packet a second to SERVER, and from 01:10 to 01:40 four large ones a second from 10.0.0.7 to BACKUP."""
    rng = np.random.default_rng(0)
    ntp = {"source": [0x0A000007], "target": packets.OWN + 2, **packets.VECTORS["NTP"]}
    parts = (
        packets.visitors(rng, MIDNIGHT, 3 * 3600, 1, packets.OWN + 1),
        packets.stream(rng, MIDNIGHT + 4200, 1800, 4, **ntp),
    )
    return packets.write_capture(
        path, *(p[(p["time"] >= MIDNIGHT + since) & (p["time"] < MIDNIGHT + until)] for p in parts)
    )


@pytest.fixture(scope="module")
def state(tmp_path_factory):
    folder = tmp_path_factory.mktemp("past")
    for part in (0, 5000), (5000, 3 * 3600):  # a restart must lose nothing
        list(netdensest.replay(morning(folder / "part.pcap", *part), state_dir=folder / "state", history=8))
    return folder / "state"


def test_the_busiest_hour_leads_to_its_target_and_service_and_the_hosts_day(state):
    hour = next(
        line for line in ask(state, "top", "all", "--by", "hour").splitlines() if ".." in line
    ).split()[0]
    assert hour == "2023-11-15T01:00..02:00"
    target, service = (answer(state, "top", hour, "--by", by)["rows"][0] for by in ("target", "service"))
    assert (target["key"], service["key"]) == (BACKUP, "udp/123")
    assert (target["packets_per_second"], target["share"]) == pytest.approx((2, 2 / 3), rel=0.05)
    host = answer(state, "host", BACKUP, "all")
    assert (host["first_seen"][11:15], host["last_seen"][11:15]) in [("01:0", "01:4"), ("01:1", "01:4")]
    rates = [row["received_packets_per_second"] for row in host["timeline"]]
    assert max(filter(None, rates)) == pytest.approx(4, rel=0.1)
    assert rates[0] is None
    assert host["timeline"][0]["received_below_packets_per_second"] > 0
    assert (
        host["episodes"]
        == [e["episode"] for e in answer(state, "episodes", "list", "--target", BACKUP)]
        != []
    )


@pytest.mark.parametrize(
    "words", [("top", "--by", "target"), ("host", BACKUP), ("compare", "now", "01:20"), ("episodes", "list")]
)
def test_each_answer_is_a_narrow_table_or_csv(state, words):
    assert "…" not in ask(state, *words)
    assert max(map(len, ask(state, *words).splitlines())) <= 80
    rows = list(csv.reader(ask(state, *words, "--format", "csv").splitlines()))
    assert len(rows) > 1 == len(set(map(len, rows)))


@pytest.mark.parametrize("seed", range(2))
def test_a_key_with_one_percent_is_within_a_tenth_though_only_a_sample_is_counted(tmp_path, seed):
    rng = np.random.default_rng(seed)
    traffic = packets.visitors(rng, MIDNIGHT, 70, 8000, packets.OWN + 1)
    weights = np.arange(1, 5001) ** -1.3  # the draws of `rng.zipf` differ between versions of numpy
    traffic["target"] = packets.OWN + rng.choice(5000, len(traffic), p=weights / weights.sum())
    capture = packets.write_capture(tmp_path / "c.pcap", traffic)
    list(netdensest.replay(capture, state_dir=tmp_path / "state", history=4))
    view = BlockIndex(tmp_path / "state").view(DAY)
    [found] = errors(capture, view, [Period.of(view, view.first, view.now)])
    assert len(found.heavy) > 20
    assert 0 < max(found.heavy) < 0.1
    assert 0.9 < np.mean(found.is_within_twice) < 0.99


def test_compare_gives_rates_and_now_is_as_long_as_the_other(state):
    found = answer(state, "compare", "01:15..01:35", "now", "--by", "target")
    assert (found["a_packets_per_second"], found["b_packets_per_second"]) == pytest.approx((5, 1), rel=0.1)
    assert (found["lost"][0]["target"], found["lost"][0]["b_packets_per_second"]) == (BACKUP, None)
    assert found["b"].startswith("2023-11-15 02:3")
    assert "below 0." in ask(state, "compare", "01:15..01:35", "now", "--by", "service")


def test_a_range_that_is_not_stored_says_so(state, tmp_path):
    assert answer(state, "top", "00:30..02:30")["notes"] == []
    found = answer(state, "top", "2023-11-15")
    assert found["notes"][0].startswith("The range is only stored in part: 3 h of 24 h")
    with pytest.raises(InputError, match="no traffic is remembered"):
        ask(state, "top", "2023-11-01")
    for part in (0, 1200), (2400, 3600):
        list(
            netdensest.replay(morning(tmp_path / "part.pcap", *part), state_dir=tmp_path / "state", history=8)
        )
    found = answer(tmp_path / "state", "top", "all")
    assert (found["stored_seconds"], found["packets_per_second"]) == pytest.approx((2400, 1), rel=0.05)
    assert "only stored in part" in found["notes"][0]


@pytest.mark.parametrize(
    ("words", "example"),
    [
        (("host", "192.0.2"), "192.0.2.5"),
        (("top", "3 o'clock"), "1d ago"),
        (("top", "--timezone", "berlin"), "Europe/Berlin"),
    ],
)
def test_a_mistake_gets_an_example(state, words, example):
    with pytest.raises(UsageError, match=example):
        ask(state, *words)


def test_blocks_of_8fecb75_have_sources_but_no_targets(tmp_path):
    old = shutil.copytree(ROOT / "tests/fixtures/format-2/state", tmp_path / "state")
    assert {"10.0.0.1", "2001:db8:bad::1"} <= {row["key"] for row in answer(old, "top", "all")["rows"]}
    found = answer(old, "top", "all", "--by", "target")
    assert found["rows"] == []
    assert found["notes"][0].startswith("Targets were not recorded")
    assert "Received: not recorded" in ask(old, "host", "10.0.0.1")


def test_blocks_of_format_2_have_their_talkers(tmp_path):
    stored = shutil.copytree(ROOT / "tests/fixtures/format-3/state", tmp_path / "state")
    found = answer(stored, "top", "all", "--by", "target")
    assert found["notes"] == []
    assert len(found["rows"]) == 3
    assert found["rows"][0]["bits_per_second"] > 0


def test_episodes_are_filtered_and_the_rest_is_counted(tmp_path):
    list(netdensest.replay(ROOT / "sample_pcaps/demo.pcap.xz", state_dir=tmp_path, history=256))

    def numbers(*flags):
        return [record["episode"] for record in answer(tmp_path, "episodes", "list", *flags)]

    assert numbers("--severity", "major") == numbers("--target", "192.0.2.4/30") == [3, 5]
    assert numbers("--since", "2023-11-15", "--until", "2023-11-15") == [2, 3]
    assert numbers("--since", "2023-11-16 03:09:45", "--timezone", "Europe/Berlin") == [5]
    listed = " ".join(ask(tmp_path, "episodes", "list", "--last", 1, "--timezone", "Asia/Tokyo").split())
    assert all(part in listed for part in ("11:09", "NTP reflection at 192.0.2.5", "4 more"))
    backup = answer(tmp_path, "episodes", "show", 4)
    assert [each["is_similar"] for each in backup["lookback"] if each["at_least"] == "1d"] == [True]
    assert all(
        m["until"] <= backup["began"] or m["since"] >= backup["ended"]
        for m in answer(tmp_path, "search", "episode:4")["matches"]
    )


def test_text_that_looks_like_a_formula_stays_text():
    text = csv_text(["a", "b"], [{"a": "=1+1", "b": -2}, {"a": " @x;+y", "b": "a\tb"}])
    assert text.splitlines()[1:] == ["'=1+1,-2", "' @x;'+y,a\\tb"]


def test_typed_times_follow_the_zone_through_daylight_saving():
    use_time_zone(TimeZone.parse("europe/berlin"))
    now = parse_time("2026-10-26T01:00:00Z")

    def read(text):
        return [rfc3339(time)[5:16] for time in read_range(text, now)]

    assert read("yesterday") == ["10-24T22:00", "10-25T23:00"]
    assert read("2026-07-01 12:00")[0] == "07-01T10:00"
    assert read("last 2d") == ["10-24T01:00", "10-26T01:00"]
    assert read("2026-10-25T02:30+01:00")[0] == "10-25T01:30"
    with pytest.raises(UsageError, match=r"ambiguous.*daylight saving.*02:30\+02:00"):
        read("2026-10-25 02:30")
    with pytest.raises(UsageError, match=r"does not exist.*daylight saving"):
        read("2026-03-29 02:30")


def test_status_follows_the_daemon_and_loads_no_kernel(cli, start, tmp_path):
    (tmp_path / "in").mkdir()
    state = ["--state-dir", tmp_path / "state"]

    def wait_for(wanted, status):
        def is_said():
            return (
                json.loads(
                    CliRunner().invoke(command, ["status", "--format", "json", *map(str, state)]).stdout
                )["state"]
                == wanted
            )

        eventually(is_said)
        return cli("status", *state, status=status).out

    assert "No daemon" in wait_for("no_daemon", 3)
    daemon = start("run", "--follow", tmp_path / "in", *state).until_logged("reading folder")
    wait_for("no_input", 3)
    rng = np.random.default_rng(0)
    calm = packets.visitors(rng, MIDNIGHT, 100, 200, packets.OWN + 1)
    flood = packets.stream(
        rng, MIDNIGHT + 60, 10, 2000, source=calm["source"], target=packets.OWN + 2, **packets.VECTORS["NTP"]
    )
    for since, until, wanted, status in (0, 2, "learning", 1), (2, 55, "normal", 0), (55, 70, "major", 2):
        parts = (p[(p["time"] >= MIDNIGHT + since) & (p["time"] < MIDNIGHT + until)] for p in (calm, flood))
        packets.write_capture(tmp_path / "in" / f"{since:03}.pcap", *parts)
        said = wait_for(wanted, status)
    assert BACKUP in said
    present = json.loads(cli("status", "--format", "json", *state, status=2).out)
    assert present["present_packets_per_second"] == pytest.approx(2000, rel=0.3)
    assert present["present_bits_per_second"] == pytest.approx(2000 * 482 * 8, rel=0.3)
    assert "no watch x" in cli("status", "--watch", "x", *state, status=3).err
    daemon.process.kill()
    wait_for("no_daemon", 3)
    imports = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "netdensest", "status", *state],
        capture_output=True,
        text=True,
    )
    assert "status_file" in imports.stderr
    assert "numba" not in imports.stderr
