"""These tests run the manual's commands, and check its flags, settings and links."""

import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import click
import numpy as np
import pytest

import netdensest
from benchmarks import packets
from benchmarks.exports import flow_sample, ipv4_header, raw_header, sflow
from benchmarks.lab import two_hosts
from benchmarks.logs import START, archive
from netdensest.cli import netdensest as top_command
from netdensest.settings import loading
from tests import needs
from tests.manual import PAGES, blocks, shows
from tests.needs import ROOT
from tests.running import eventually

LIVE_GUIDES = "start-mirror.md", "start-router.md"
WEEKS_GUIDE = "memory.md"  # cli/test_explain.py has its state folder, and runs it
ENVIRONMENT = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "no_proxy": "*"}


def shell(script, folder, prefix):
    command = [*prefix, "bash", "-o", "pipefail", "-c", script]
    return subprocess.run(command, cwd=folder, env=os.environ | ENVIRONMENT, capture_output=True, text=True)


@pytest.fixture
def clone(tmp_path):
    for name in ("sample_pcaps", "config"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    return tmp_path


@pytest.fixture(scope="module")
def demo_state(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo") / "state"
    list(netdensest.replay(ROOT / "sample_pcaps/demo.pcap.xz", state_dir=folder))
    return folder


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "sh") and page not in (*LIVE_GUIDES, WEEKS_GUIDE)]
)
def test_the_commands_of_a_page_work_and_print_what_it_says(page, clone, cli, monkeypatch, request):
    script, output = "".join(blocks(page, "sh")).replace("/var/cache/nfdump", "nfdump"), ""
    monkeypatch.chdir(clone)
    if page == "start-archive.md":
        needs.tools("nfcapd", "cc")
        archive(clone / "nfdump", packets.visitors(np.random.default_rng(0), START, 880, 5, packets.OWN + 1))
    elif page != "start-capture.md":
        shutil.copytree(request.getfixturevalue("demo_state"), clone / "state")
    for line in re.findall("`(export .*?)`", PAGES[page].read_text()) + script.splitlines():
        program, *words = shlex.split(line.partition(" > ")[0], comments=True)
        if program == "export":
            monkeypatch.setenv(*words[0].split("="))
        else:
            assert program == "netdensest"
            output += cli(*words).out
    assert page == "night.md" or shows(output, page), output  # that page shows an alert


@pytest.mark.slow
@pytest.mark.parametrize("page", LIVE_GUIDES)
def test_a_guide_to_live_input_ends_in_what_it_says(page, clone):
    needs.namespaces()
    needs.tools("curl")
    start, check = (block.replace("eth1", "lo") for block in blocks(page, "sh"))
    samples = [flow_sample(100, raw_header(ipv4_header(source))) for source in range(1, 21)]
    with ExitStack() as resources:
        host, _ = resources.enter_context(two_hosts())
        sender = resources.enter_context(host.call(lambda: socket.socket(type=socket.SOCK_DGRAM)))
        command = [*host.prefix, *shlex.split(start)]
        daemon = resources.enter_context(subprocess.Popen(command, cwd=clone, env=os.environ | ENVIRONMENT))
        resources.callback(daemon.kill)

        def is_shown():
            for _ in range(20):
                sender.sendto(sflow(samples), ("127.0.0.1", 6343))
            return shows(shell(check, clone, host.prefix).stdout.replace(" lo ", " eth1 "), page)

        assert eventually(is_shown)


@pytest.mark.parametrize("page", PAGES)
def test_every_command_and_flag_exists(page):
    text = PAGES[page].read_text()
    lines = "".join(blocks(page, "sh(?:ell)?")).splitlines() + re.findall(r"`(netdensest [^`\n]*)`", text)
    unknown = []
    for line in lines:
        words, command = (
            shlex.split(re.split(" [|>] ", line)[0].removeprefix("sudo "), comments=True),
            top_command,
        )
        if words[:2] == ["python", "-m"] and not (ROOT / f"{words[2].replace('.', '/')}.py").exists():
            unknown.append(words[2])
        if words[:1] != ["netdensest"]:
            continue
        while isinstance(command, click.Group) and words[1].islower() and not words[1].startswith("-"):
            command = command.commands[words.pop(1)]
        flags = {
            "--help",
            *(flag for option in command.params for flag in option.opts + option.secondary_opts),
        }
        unknown += [word for word in words if word.startswith("--") and word not in flags]
    assert unknown == []


@pytest.mark.parametrize("text", [block for page in PAGES for block in blocks(page, "yaml")])
def test_every_example_of_settings_changes_them(text, write):
    assert loading.load(write(text, "netdensest.yaml"), {}, {}) != loading.load(None, {}, {})


@pytest.mark.parametrize("page", PAGES)
def test_every_link_leads_somewhere(page):
    broken = []
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page].read_text()):
        path = PAGES[page].parent / file if file else PAGES[page]
        headings = re.findall("^#+ (.*)", path.read_text(), re.M) if anchor and path.exists() else []
        anchors = ["", *(re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings)]
        broken += [f"{file}#{anchor}"] * (not path.exists() or anchor not in anchors)
    assert broken == []
