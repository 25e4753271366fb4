"""Tests of the help, of shell completion, and of the suggestions for what is mistyped."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

from netdensest.cli import netdensest
from netdensest.errors import UsageError
from netdensest.settings import loading
from netdensest.settings.times import read_range
from netdensest.settings.units import parse_time
from tests import needs

NOW = parse_time("2026-03-17T06:00Z")
COMMANDS = {
    f"{name} {sub}".strip(): each
    for name, command in netdensest.commands.items()
    for sub, each in getattr(command, "commands", {"": command}).items()
}


def output(line):
    return CliRunner().invoke(netdensest, line.split(), prog_name="netdensest").output


def test_the_help_lists_each_command_once_under_a_task_and_in_full():
    tasks = output("--help").partition("Show this message and exit.")[2]
    assert sorted(re.findall(r"^  (\w+)  ", tasks, re.M)) == sorted(netdensest.commands)
    assert re.search(r"^Ask about it:\n  explain ", tasks, re.M)
    assert "..." not in tasks


@pytest.mark.parametrize("name", COMMANDS)
def test_a_commands_help_has_examples_that_parse_and_then_a_few_flags_and_then_the_rest(name):
    command, text = COMMANDS[name], output(f"{name} --help")
    examples, first = re.search(r"^Examples?:\n(.*?)\n\n(.*?)(?:\n\n|\Z)", text, re.M | re.S).groups()
    for line in examples.splitlines():
        words = shlex.split(line.partition(" >")[0].removeprefix(f"  netdensest {name}"))
        command.make_context(name, words)
    assert len(re.findall("^  -", first, re.M)) <= 8
    flags = [each.opts[0] for each in command.params if isinstance(each, click.Option)]
    assert sorted(re.findall(r"^  (--[\w-]+)", text, re.M)) == sorted(flags)


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        ("explian", "`netdensest explain`"),
        ("Exp0rt", "`netdensest export`"),
        ("serve", "`netdensest console`"),
        ("withdraw 5", "`netdensest mitigation withdraw`"),
        ("episodes lsit", "`netdensest episodes list`"),
        ("episodes 5", "`netdensest episodes show 5`"),
        ("silence delete 1", "`netdensest silence remove`"),
        ("day.pcap", "`netdensest replay day.pcap`"),
        ("--state-dir x top", "`netdensest COMMAND --state-dir`"),
        ("top --order bit", "did you mean bits?"),
        ("top --stat-dir x", "did you mean --state-dir?"),
        ("replay x --windwo 5s", "did you mean --window?"),
        ("top --from 02:00", "write the range without a flag"),
        ("replay -r day.pcap", "name the files without a flag"),
        ("zzz", "choose among demo, replay"),
    ],
)
def test_a_mistyped_command_suggests_the_right_one(line, cure):
    assert cure in output(line).splitlines()[-1]


@pytest.mark.parametrize(
    ("name", "value", "cure"),
    [
        ("own_network", "::/0", "did you mean own_networks?"),
        ("method", "exakt", "did you mean exact?"),
        ("evidence", "flase", "did you mean false?"),
        ("history", "atuo", "did you mean auto?"),
        ("remember", "7 dyas", "did you mean 7d?"),
        ("timezone", "Tokio", "such as Asia/Tokyo"),
    ],
)
def test_a_mistyped_setting_suggests_the_right_one(name, value, cure):
    with pytest.raises(UsageError, match=re.escape(cure)):
        loading.load(None, {}, {name: value})


def test_a_mistyped_variable_is_warned_of(cli, monkeypatch):
    monkeypatch.setenv("NETDENSEST_STATEDIR", "state")
    monkeypatch.setenv("NETDENSEST_ROUTER", "for a hook")
    [warning] = cli("config", "show").err.splitlines()
    assert warning.endswith("has no effect; did you mean NETDENSEST_STATE_DIR?")


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("yesteday", "yesterday"),
        ("tusday 02:00..02:40", "tuesday 02:00..02:40"),
        ("2h", "last 2h"),
        ("last week", "last 7d"),
        ("last 2 huors", "last 2 hours"),
        ("last 1.5w", "last 10.5d"),
        ("now-2h", "last 2h"),
        ("3 March 02:00", "2026-03-03 02:00"),
        ("Dec 24th", "2025-12-24"),
        ("1.3.2026", "2026-03-01"),
        ("03/14/2026", "2026-03-14"),
        ("02:00 - 03:00", "02:00..03:00"),
        ("from 2am until 3am", "2:00am..3:00am"),
        ("since monday", "monday..now"),
        ("14.30 yesterday", "yesterday 14:30"),
        ("2026-03-01T02", "2026-03-01t02:00"),
        ("tomorrow", None),
        ("2026-02-30", None),
    ],
)
def test_a_mistyped_range_suggests_one_that_can_be_read(typed, meant):
    with pytest.raises(UsageError) as refusal:
        read_range(typed, NOW)
    cure = str(refusal.value).partition("; ")[2]
    assert cure == f"did you mean {shlex.quote(meant)}?" if meant else cure.startswith("write now")


def test_a_mistyped_time_episode_or_pattern_is_not_taken_for_a_missing_file(cli, tmp_path):
    state = "--state-dir", tmp_path
    cli("pattern", "add", "backup", "--service", "tcp/873", *state)
    assert "did you mean backup?" in cli("search", "pattern:bakup", tmp_path, *state, status=2).err
    assert "did you mean backup?" in cli("pattern", "remove", "bakup", *state, status=2).err
    assert "did you mean episode:5?" in cli("search", "epsiode:5", status=2).err
    assert "did you mean the time yesterday?" in cli("search", "yesteday", status=2).err


def test_bash_completes_commands_flags_and_values():
    needs.tools("bash")
    lines = {
        "exp": "explain export",
        "episodes s": "show sources",
        "replay --own": "--own-networks",
        "run --tunnels i": "inner",
        "top --by service,target-p": "service,target-prefix",
        "explain yes": "yesterday",
        "replay ": "-o default",
        "top --state-dir ": "-o dirnames",
    }
    script = 'eval "$(netdensest completion bash)"; compopt() { echo -n "$@"; }\n' + "".join(
        f"COMP_WORDS=(netdensest {line}); COMP_CWORD={line.count(' ') + 1}; COMPREPLY=(); "
        '_netdensest_completion netdensest; echo "${COMPREPLY[*]}"\n'
        for line in lines
    )
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    done = subprocess.run(["bash", "-c", script], env=env, capture_output=True, text=True)
    assert done.stdout.splitlines() == list(lines.values()), done.stderr
