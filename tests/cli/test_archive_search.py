import json

import pytest

import netdensest
from netdensest.errors import UsageError
from netdensest.settings.times import read_range
from netdensest.settings.units import parse_time, rfc3339
from tests.builders import DAY_SHIFT, NIGHT_SHIFT, START, days, ethernet, pcap

BURST, BURST_MINUTE = [f"203.0.113.{host}" for host in range(1, 200)], 2 * 1440 + 135  # 02:15 on 16 November


@pytest.fixture(scope="module")
def state(tmp_path_factory):
    folder = tmp_path_factory.mktemp("weeks")
    minutes = range(0, 20 * 1440, 15)
    (folder / "weeks.pcap").write_bytes(pcap(days(minutes, lambda minute: BURST * (minute == BURST_MINUTE))))
    records = list(netdensest.replay(folder / "weeks.pcap", state_dir=folder / "state"))
    assert records[-1]["lookback"][-1] | {"time": 0, "age_seconds": 0} == {
        "at_least": "7d",
        "time": 0,
        "seconds": 0.17,
        "age_seconds": 0,
        "distance": 0,
        "is_similar": True,
    }
    return ["--state-dir", folder / "state"]


def answer(cli, *arguments):
    return json.loads(cli(*arguments, "--format", "json").out)


def test_some_packets_of_a_burst_find_it_weeks_later_beside_a_daemon(cli, write, start, state, tmp_path):
    (tmp_path / "in").mkdir()
    start("run", "--follow", tmp_path / "in", *state).until_logged("reading folder")
    query = write(pcap((START + i, ethernet(source)) for i, source in enumerate(BURST[::4])))
    [match] = answer(cli, "search", query, *state)["matches"]
    assert (match["time"][:16], match["distance"]) == ("2023-11-16T02:14", pytest.approx(0.77, abs=0.01))
    assert "Thu 2023-11-16 02:14" in cli("search", query, *state).out


def test_a_time_is_a_query_and_is_not_its_own_match(cli, state):
    found = answer(cli, "search", "2023-11-20 13:00..14:00", "--top", 3, *state)
    assert found["query"].startswith("2023-11-20 13:00:00 to 14:00:00 UTC, by ")
    assert [match["distance"] for match in found["matches"]] == [0] * 3
    # Ties go to the earliest block, so only a long list reaches the day of the query.
    matches = answer(cli, "search", "2023-11-20 13:00..14:00", "--top", 1000, *state)["matches"]
    hours = {match["time"][:13] for match in matches}
    assert "2023-11-21T13" in hours
    assert "2023-11-20T13" not in hours


def test_compare_says_who_gained_and_lost(cli, write, state):
    found = answer(cli, "compare", "now", "12h ago", *state)
    assert (found["distance"], found["gained"][0], found["lost"][0]["source"]) == (
        0.5,
        found["gained"][0] | {"source": DAY_SHIFT, "a": 0, "b": 0.5},
        NIGHT_SHIFT,
    )
    night, day = (write(pcap(days([minute])), f"{minute}.pcap") for minute in (0, 720))
    assert [answer(cli, "compare", night, other, *state)["distance"] for other in (day, "1d ago")] == [0.5, 0]
    assert "B is 2023-12-02 23:45:00 UTC" in cli("compare", night, "1d ago", *state).out


def test_what_cannot_be_answered_says_why(cli, state, tmp_path):
    assert "the memory is of 2023-11-1" in cli("compare", "now", "2020-01-01", *state, status=1).err
    assert "cannot be read as a time" in cli("search", "03/01/2026", *state, status=2).err
    assert "cannot read lost.pcap" in cli("search", "lost.pcap", *state, status=1).err
    assert "holds no memory" in cli("search", "now", "--state-dir", tmp_path, status=1).err


NOW = parse_time("2026-03-05T12:00:00Z")  # a Thursday


@pytest.mark.parametrize(
    ("text", "since", "until"),
    [
        ("now", "03-05T12:00", None),
        ("1d ago", "03-04T12:00", None),
        (" 90 minutes  AGO", "03-05T10:30", None),
        ("2 weeks ago", "02-19T12:00", None),
        ("2h ago..now", "03-05T10:00", "03-05T12:00"),
        ("2026-03-01T02:00..02:30", "03-01T02:00", "03-01T02:30"),
        ("2026-03-01 23:50 to 00:10", "03-01T23:50", "03-02T00:10"),
        ("2026-03-01T02:00..02:30+01:00", "03-01T01:00", "03-01T01:30"),
        ("2026-03-01T02:00-0530..02:30", "03-01T07:30", "03-01T08:00"),
        ("2026-03-01T02:00-05:00", "03-01T07:00", None),
        ("2026-03-01T02:00:00.000Z", "03-01T02:00", None),
        ("2026/3/1 2:00 pm UTC", "03-01T14:00", None),
        ("2026-03-01", "03-01T00:00", "03-02T00:00"),
        ("13:00", "03-04T13:00", None),
        ("yesterday 02:10", "03-04T02:10", None),
        ("last Tuesday at 02:10", "03-03T02:10", None),
        ("Sat 02:10", "02-28T02:10", None),
        ("thu 13:00", "02-26T13:00", None),
        ("thu 11:00", "03-05T11:00", None),
        ("last thu 11:00", "02-26T11:00", None),
    ],
)
def test_times_are_read_as_people_type_them(text, since, until):
    assert [rfc3339(time)[5:16] for time in read_range(text, NOW)] == [since, until or since]


@pytest.mark.parametrize(
    "text",
    [
        "5",
        "03/01/2026",
        "2026-13-01",
        "25:00",
        "02:00 CET",
        "1 ago",
        "now..1d ago",
        "a..b..c",
        "",
        "99999999d ago",
        "1m ago..",
        "tue 02:00-03:00",
        "2026-03-01T02:00-02:40",
    ],
)
def test_an_unclear_time_is_refused(text):
    with pytest.raises(UsageError):
        read_range(text, NOW)
