"""Asks a state folder a question, by running the command in this process."""

import json

from click.testing import CliRunner

from netdensest.cli import netdensest as command

MIDNIGHT = 1_700_006_400  # 2023-11-15


def ask(state, *words):
    result = CliRunner().invoke(
        command, [*map(str, words), "--state-dir", state], env={"COLUMNS": "80"}, catch_exceptions=False
    )
    assert result.exit_code == 0, result.output
    return result.stdout


def answer(state, *words):
    return json.loads(ask(state, *words, "--format", "json"))
