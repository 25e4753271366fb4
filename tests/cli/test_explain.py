"""These tests cover `explain`, and the stretches that it and `search` find."""

import json
import shlex
import shutil
from datetime import datetime, timedelta
from ipaddress import ip_address
from itertools import permutations
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import netdensest
from benchmarks import packets
from benchmarks.explain import faults, nanoseconds, real_day
from benchmarks.generators import weeks
from benchmarks.generators.vantage import write_csv
from netdensest.cli.questions import open_memory
from netdensest.history.archive.conversation_filter import EVERYTHING
from netdensest.query.explain import Difference, Explanation, Occurrence, explain_range
from netdensest.query.occurrences import Appearance, rhythm_of
from netdensest.render.explanation import explanation_words
from netdensest.settings import units
from netdensest.settings.time_zones import TimeZone, use_time_zone
from netdensest.settings.units import DAY, HOUR, parse_time, rfc3339
from tests.asking import MIDNIGHT, answer, ask
from tests.manual import blocks, shows
from tests.needs import ROOT

pytestmark = pytest.mark.slow


def replayed(folder, flows, **settings):
    write_csv(flows[np.argsort(flows["start"])], folder / "flows.csv")
    list(netdensest.replay(folder / "flows.csv", state_dir=folder / "state", history=8, **settings))
    return folder / "state", open_memory({"config_file": None, "state_dir": str(folder / "state")}, None)


def typed(span):
    return "..".join(map(rfc3339, nanoseconds(span)))


@pytest.mark.long
def test_three_weeks_are_explained_and_the_manual_shows_that(tmp_path, monkeypatch):
    flows, planted = weeks.weeks(5)
    state, memory = replayed(tmp_path, flows, window="10m")
    assert [faults(explain_range(memory, *nanoseconds(each.times[-1])), each) for each in planted] == [[]] * 5

    backup, _, once, *_ = planted
    monkeypatch.chdir(tmp_path)
    commands = "".join(blocks("memory.md", "sh")).splitlines()
    output = "".join(ask(state, *shlex.split(line)[1:]) for line in commands)
    assert shows(output, "memory.md"), output
    text = " ".join(ask(state, "explain", typed(backup.times[-1])).split())
    day = f"{datetime.fromisoformat(typed(backup.times[-1])[:10]):%A}"
    assert f'+ 100 Mbit/s {backup.source} to {backup.target}, rsync (tcp/873) "backup"' in text
    assert f"Every {day} from 02:00 for about 40 min; last on" in text
    assert f"most like {day}" in text
    assert max(map(len, ask(state, "explain", typed(backup.times[-1])).splitlines())) <= 80

    # The other backups are the nearest, though the rest of this one is nearer still.
    earlier = {nanoseconds(span)[0] // HOUR for span in backup.times[:-1]}
    part = typed((backup.times[-1][0], backup.times[-1][0] + 1200))
    for by in "source", "conversation":
        matches = answer(state, "search", part, "--by", by)["matches"]
        assert {parse_time(each["since"]) // HOUR for each in matches[: len(earlier)]} == earlier
        pair = part, f"{matches[0]['since']}..{matches[0]['until']}"
        assert answer(state, "compare", *pair, "--by", by)["distance"] == matches[0]["distance"]
    [like, *_] = answer(state, "explain", part)["most_like"]
    assert answer(state, "compare", part, f"{like['since']}..{like['until']}")["distance"] == like["distance"]
    assert answer(state, "explain", typed(once.times[0]))["most_like"] == []

    for hour in 16 * 24 + 10, 18 * 24 + 21, 20 * 24 + 17:
        found = answer(state, "explain", typed((3600 * hour, 3600 * hour + 3600)))
        assert len(found["differences"]) <= 1
        assert {parse_time(each["since"]) % DAY // HOUR for each in found["most_like"]} == {hour % 24}
        assert found["notes"] == []
    selected = answer(state, "explain", typed(once.times[0]), "--service", "tcp/873")
    assert (selected["differences"], selected["packets_per_second"]) == ([], 0)
    assert parse_time(answer(state, "explain")["since"]) == memory.view.now - HOUR


@pytest.mark.long
def test_what_is_planted_in_a_real_day_is_explained(captures, tmp_path):
    flows, planted = real_day(captures / "long" / "branch-office.csv.xz", 2)
    _, memory = replayed(tmp_path, flows, window="60s")
    answers = [explain_range(memory, *nanoseconds(each.times[-1])) for each in planted]
    assert list(map(faults, answers, planted)) == [[], []]
    for span, other in permutations(
        planted[0].times
    ):  # the quiet night beside a copy does not hide the other one
        like = explain_range(memory, *nanoseconds(span)).most_like[0]
        assert abs(parse_time(like.since) - nanoseconds(other)[0]) < HOUR / 6
    assert "could not be compared with the same hours of other days" in answers[0].notes[0]


@pytest.fixture(scope="module")
def link(tmp_path_factory):
    """Ten minutes with a flood at 00:04, a download at 00:06, and the flood again at 00:08."""
    folder, rng = tmp_path_factory.mktemp("link"), np.random.default_rng(1)
    calm = packets.with_answers(packets.visitors(rng, MIDNIGHT, 600, 100, packets.OWN + 1))
    ntp = {"source": packets.outsiders(rng, 300), "target": packets.OWN + 2, **packets.VECTORS["NTP"]}
    data = {
        "source": [0x0A000007],
        "target": packets.OWN + 3,
        "protocol": 6,
        "flags": packets.ACK,
        "size": 1500,
    }
    download = packets.stream(rng, MIDNIGHT + 360, 40, 1500, source_port=873, destination_port=50_000, **data)
    floods = (packets.stream(rng, MIDNIGHT + at, 30, 2000, **ntp) for at in (240, 480))
    capture = packets.write_capture(
        folder / "c.pcap", calm, *floods, download, packets.answers(download[::2], size=66)
    )
    return capture, folder / "state", list(netdensest.replay(capture, state_dir=folder / "state", history=64))


def test_the_verdict_is_what_was_recorded_then(link):
    _, state, records = link
    first, second = (r for r in records if r["type"] == "episode_end" and r["severity"] == "major")
    [flood] = answer(state, "explain", "00:08:00..00:08:30")["differences"]
    assert (flood["target"], flood["service"]) == (str(ip_address(packets.OWN + 2)), "udp/123")
    assert (flood["episodes"], len(flood["occurrences"])) == ([second["episode"]], 2)
    assert flood["verdict"] == f"Paged as episode {second['episode']}: {second['severity_reason']}."
    [download] = answer(state, "explain", "00:06:00..00:06:40")["differences"]
    assert (download["source"], download["bits_per_second"]) == ("10.0.0.7", pytest.approx(18e6, rel=0.15))
    assert download["verdict"].startswith("No page: its receiver answers it")
    assert first["earlier_traffic"]["time"] is None
    assert "00:04:00" <= second["earlier_traffic"]["time"][11:] <= "00:04:30"
    assert "last had such traffic on Wednesday" in " ".join(
        ask(state, "episodes", "show", second["episode"]).split()
    )


def test_a_range_with_nothing_to_compare_with_says_so_and_still_has_its_attacks(link):
    _, state, _ = link
    found = answer(state, "explain")
    assert (found["usual_bits_per_second"], found["most_like"]) == (None, [])
    assert any("could not be compared with other times" in note for note in found["notes"])
    assert [(each["service"], len(each["episodes"])) for each in found["differences"]] == [("udp/123", 2)]
    assert "stands out" not in ask(state, "explain", "2023-11-01")
    assert "No traffic is remembered for this range" in ask(state, "explain", "2023-11-01")


def test_expected_traffic_is_named_and_does_not_page_but_other_traffic_does(link, tmp_path, cli, receiver):
    capture, victim = link[0], str(ip_address(packets.OWN + 2))
    for service, is_expected in ("udp/123", True), ("udp/53", False):
        state = tmp_path / service[4:]
        ask(state, "pattern", "add", "=test", "--target", victim, "--service", service, "--expected")
        result = cli(
            "replay", capture, "--state-dir", state, "--notify", receiver.notify, "--format", "jsonl"
        )
        majors = [
            r
            for kind in ("start", "end")
            for r in result.records(f"episode_{kind}")
            if r["severity"] == "major"
        ]
        assert {(r["expected"], r["silenced"]) for r in majors} == {(is_expected, False)}
        assert bool(receiver.titles) != is_expected
    assert any(
        "History  This target has had no such traffic in the memory" in body["message"]
        for body in receiver.bodies
    )
    state = tmp_path / "123"
    [flood] = answer(state, "explain", "00:08:00..00:08:30")["differences"]
    assert (flood["name"], flood["verdict"][:24]) == ("=test", "No page: it was expected")
    assert answer(state, "episodes", "show", flood["episodes"][0])["resembles"]["name"] == "=test"
    assert answer(state, "pattern", "list")[0]["selection"] == {"target": [victim], "service": ["udp/123"]}


def test_an_attack_beside_expected_traffic_ends_as_the_attack_that_it_was(tmp_path):
    rng, victim = np.random.default_rng(2), packets.OWN + 2
    data = {"source": [0x0A000007], "target": victim, "protocol": 6, "flags": packets.ACK, "size": 1400}
    ntp = {"source": packets.outsiders(rng, 300), "target": victim, **packets.VECTORS["NTP"]}
    capture = packets.write_capture(
        tmp_path / "c.pcap",
        packets.with_answers(packets.visitors(rng, MIDNIGHT, 200, 200, packets.OWN + 1)),
        packets.stream(rng, MIDNIGHT + 80, 100, 3000, source_port=50_000, destination_port=873, **data),
        packets.stream(rng, MIDNIGHT + 110, 20, 3000, **ntp),
    )
    ask(tmp_path / "state", "pattern", "add", "backup", "--service", "tcp/873", "--expected")
    records = [
        r for r in netdensest.replay(capture, state_dir=tmp_path / "state", history=8) if "severity" in r
    ]
    paged = [r for r in records if r["severity"] == "major" and not r["expected"]]
    assert {r["services"][0]["source_port"] for r in paged} == {123}
    assert (paged[-1]["type"], paged[-1]["time"] < "2023-11-15T00:02:50") == ("episode_end", True)
    [flood] = answer(tmp_path / "state", "explain", "00:01:50..00:02:10", "--service", "udp")["differences"]
    assert flood["verdict"].startswith("Paged")


def test_the_command_the_api_and_the_report_give_one_answer(link, tmp_path, start, cli):
    state, span = shutil.copytree(link[1], tmp_path / "state"), "2023-11-15T00:08:00Z..00:08:30"
    (tmp_path / "in").mkdir()
    daemon = start("run", "--follow", tmp_path / "in", "--state-dir", state).until_logged("reading folder")
    expected = answer(state, "explain", span)
    assert expected["most_like"][0]["since"][11:16] in ("00:03", "00:04")
    assert json.loads(daemon.get(f"/api/explain?range={span}")) == expected
    seconds = f"since={MIDNIGHT + 480}&until={MIDNIGHT + 510}"
    assert json.loads(daemon.get(f"/api/explain?{seconds}")) == expected
    page = json.loads(daemon.get(f"/api/talkers?{seconds}"))
    assert (page["explanations"][0]["answer"], page["lookback"]["distance"]) == (
        expected,
        expected["most_like"][0]["distance"],
    )
    cli("report", tmp_path / "r.html", span, "--state-dir", state)
    embedded = (
        (tmp_path / "r.html").read_text().partition('type="application/json">')[2].partition("</script>")[0]
    )
    assert json.loads(embedded)["talkers"]["explanations"][0]["answer"] == expected
    assert json.loads(
        daemon.get("/api/top?range=all&by=conversation&order=bits&service=udp/123&limit=3")
    ) == answer(
        state, "top", "all", "--by", "conversation", "--order", "bits", "--service", "udp/123", "--limit", 3
    )
    assert json.loads(daemon.get("/api/host?address=10.0.0.7&range=all")) == answer(
        state, "host", "10.0.0.7", "all"
    )
    bad = (
        "top?by=colour",
        "top?sorce=10.0.0.7",
        "top?limit=0",
        "host",
        "explain?range=soon",
        "explain?until=now",
    )
    assert [daemon.get(f"/api/{each}") for each in (*bad, "top?watch=x", "top?range=2020-01-01")] == [
        400
    ] * 6 + [404] * 2


def test_blocks_without_conversations_say_from_when_there_are_any(tmp_path):
    state = shutil.copytree(ROOT / "tests/fixtures/format-3/state", tmp_path / "state")
    found = answer(state, "explain")
    assert found["differences"] == []
    assert "can be answered from the next run or replay on" in found["notes"][-1]
    assert "stands out" not in ask(state, "explain")


@pytest.mark.parametrize(
    ("days", "rhythm"),
    [
        (range(30), "daily"),
        ([day for day in range(30) if day % 7 < 5], "daily"),
        ([0, 7, 21, 28], "weekly"),
        ([0, 7, 9.4, 14], "weekly"),
        ([0, 1], None),
        ([0, 3, 11, 16, 20], None),
        ([hour / 24 for hour in range(200)], None),
    ],
)
def test_a_rhythm_follows_the_local_clock_through_daylight_saving(days, rhythm):
    use_time_zone(TimeZone.parse("Europe/Berlin"))
    first = datetime(2026, 3, 15, 4, tzinfo=ZoneInfo("Europe/Berlin"))
    starts = [units.nanoseconds(first + timedelta(day)) for day in days]
    spans = [Appearance(start, start + HOUR // 3, np.ones(2)) for start in starts]
    assert rhythm_of(spans, spans[-1]) == rhythm


def test_a_range_that_holds_every_occurrence_of_a_rhythm_counts_them():
    times = [
        Occurrence(f"2026-03-0{day}T02:00:00Z", f"2026-03-0{day}T02:40:00Z", 9e3, bits)
        for day, bits in [(2, 8e7), (3, 9e7), (4, 1e8)]
    ]
    backup = Difference("192.0.2.1", None, None, 250, 3e6, times, "daily", None, [], "No page.")
    whole = Explanation("2026-03-02T00:00:00Z", "2026-03-05T00:00:00Z", EVERYTHING, differences=[backup])
    assert explanation_words(whole).differences[0].lines[1] == (
        "Every day from 02:00 for about 40 min; 3 times in this range, last on 4 March, at 100 Mbit/s."
    )
