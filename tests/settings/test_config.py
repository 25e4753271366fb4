import re

import pytest

from netdensest.errors import UsageError
from netdensest.service.preflight import check_settings
from netdensest.settings import Settings, loading
from netdensest.settings.units import Duration, parse_time, rfc3339
from tests.needs import ROOT

TEXT = "# größer\nwindow: 1s\nignore:\n  - 10.0.0.0/8\n  - 1:2:3:4:5:6:7:8\n"
EXPECTED = Settings(window=10**9, ignore=("10.0.0.0/8", "1:2:3:4:5:6:7:8/128"))


def load(path):
    return loading.load(str(path), {}, {})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", " \t\n"])
def test_encodings_and_line_ends_give_the_same_settings(write, encoding, newline):
    assert load(write(TEXT.replace("\n", newline).encode(encoding))) == EXPECTED


@pytest.mark.parametrize("text", ["170ms", "0.17s", "170 ms", ".17 S", "170000us", "0.17 seconds"])
def test_spellings_of_a_duration(text):
    assert Duration.parse(text) == 170_000_000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("window: 170", "line 1: window: '170' has no unit; write 170ms"),
        ("seed: 1\nhistroy: 5", "line 2: there is no setting 'histroy'; did you mean history"),
        ("seed: 1\nseed: 2", "line 2: seed is already set on line 1"),
        ("keep:\n\t- 10.0.0.0/8", "line 2: YAML allows no tab"),
        ("keep:\n- 10.0.0.0/8\n- 10.0.0.1/8", "line 3: keep: 10.0.0.1/8 has host bits set; write 10.0.0.0/8"),
        ("listen: 127.0.0..1:0", "not HOST:PORT"),
        ("history: 0", "choose from 1 to"),
        ("history: [1]", "one value, not a list"),
        ("method: best", "not one of fast"),
        ("matching:\n  seed: 1", "there are no sections"),
        ("just text", "expected lines such as"),
        ("keep: [&a '" + "10.0.0.1 " * 999 + "'" + ", *a" * 999 + "]", "aliases"),
        ("keep: &a [*a]", "not YAML"),
        ("webhook: ftp://s3cret", "write a URL such as https://example.com/hook, with"),
        ("[" * 5000, "not YAML|line 1"),
    ],
    ids=lambda text: text[:30],
)
def test_mistakes_get_the_file_the_line_and_the_fix(write, text, message):
    with pytest.raises(UsageError, match=rf"my\.yaml.*({message})"):
        load(write(text, "my.yaml"))


def test_flags_beat_variables_which_beat_the_file(write):
    path = write("seed: 1\nhistory: 1\nsamples: 1")
    found = loading.load(str(path), {"NETDENSEST_SEED": "2", "NETDENSEST_HISTORY": "2"}, {"seed": "3"})
    assert (found.seed, found.history, found.samples) == (3, 2, 1)


def test_shown_settings_load_again(write):
    found = load(write(TEXT))
    assert load(write(loading.dump(found))) == found


def test_the_shipped_file_shows_every_default(write):
    shipped = (ROOT / "config" / "netdensest.yaml").read_text()
    assert re.findall(r"^#(\w+):", shipped, re.M) == list(loading.OPTIONS)
    assert load(write(re.sub(r"^#(?=\w)", "", shipped, flags=re.M))) == load(write(shipped)) == Settings()


def test_times_round_trip():
    for text in ("2023-11-14T22:14:30.040Z", "1970-01-01T00:00:00.000250Z"):
        assert rfc3339(parse_time(text)) == text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("interface: eth0\nflows: 127.0.0.1:0", "exactly one input"),
        ("filter: port eighty", "does not compile|needs libpcap"),
        ("follow: /\nfilter: udp", "needs an interface"),
        ("follow: /no/such/folder", "no folder"),
        ("interface: a-name-that-is-far-too-long", "too long"),
        ("listen: 192.0.2.1:10087", "no address of this machine"),
        ("state_dir: /dev/null/state", "no folder"),
        ("notify: nonesuch://s3cret", r"cannot use nonesuch://\*+;"),
        ("asn_database: /no/such.mmdb", "cannot read"),
    ],
)
def test_what_cannot_start_does_not_pass_the_check(write, text, message):
    with pytest.raises(UsageError, match=message):
        check_settings(load(write(text)))
