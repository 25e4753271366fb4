"""Tests of the shipped systemd unit files."""

import re
import subprocess

import pytest

from tests import needs

UNITS = [needs.ROOT / "systemd" / name for name in ("netdensest.service", "netdensest@.service")]


@pytest.mark.parametrize("unit", UNITS, ids=["plain", "template"])
def test_systemd_finds_the_unit_valid_and_well_sandboxed(unit, write):
    needs.tools("systemd-analyze")
    path = write(unit.read_text(), unit.name.replace("@", "@eth0"))
    verdict = subprocess.run(["systemd-analyze", "verify", path], capture_output=True, text=True)
    assert (verdict.returncode, verdict.stdout + verdict.stderr) == (0, "")
    report = subprocess.check_output(["systemd-analyze", "security", "--offline=true", path], text=True)
    assert float(re.findall(r"exposure level for \S+ ([\d.]+)", report)[0]) <= 2.0


def test_the_template_has_the_same_sandbox():
    plain, template = (unit.read_text().partition("TimeoutStartSec")[2] for unit in UNITS)
    assert plain == template != ""


@pytest.mark.parametrize("unit", UNITS, ids=["plain", "template"])
def test_the_daemon_is_signalled_to_reload_before_the_check_can_fail(unit):
    assert re.findall(r"^ExecReload=\S+ (\w+)", unit.read_text(), re.M) == ["kill", "netdensest"]
