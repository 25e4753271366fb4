"""Checks for what some tests need from the machine. Without it they skip, except in CI, where they fail."""

import os
import shutil
import socket
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
ROUNDS = int(os.environ.get("NETDENSEST_TEST_ROUNDS", 1))  # multiplies the trials of the seeded tests
CAPTURES = Path(os.environ.get("REFERENCE_CAPTURES", ROOT.parent / "shared" / "captures"))


def require(condition, reason):
    if not condition:
        (pytest.fail if os.environ.get("NETDENSEST_TEST_ALL") else pytest.skip)(f"needs {reason}")


def tools(*names):
    for name in names:
        require(shutil.which(name), f"the program {name}")


def namespaces():
    tools("ip", "unshare")
    require(subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode == 0, "root")


def ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        require(False, "IPv6 on loopback")
