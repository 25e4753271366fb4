"""The three promises of docs/mitigation.md, over random nights of a daemon that is stopped, killed and out of space.

Each test plays another night. `NETDENSEST_TEST_ROUNDS` multiplies them.
"""

import json
import re
import shutil
import subprocess
from collections import Counter
from contextlib import ExitStack
from ipaddress import ip_network
from itertools import pairwise

import numpy as np
import pytest
import yaml
from click.testing import CliRunner

from benchmarks import packets
from netdensest.cli import netdensest as command
from netdensest.storage.open_alerts import stored_mitigations
from tests import needs
from tests.alerts.story import CUSTOMERS, NEVER_BLOCK, ZERO, HookScript, background, harm, random_attack
from tests.running import eventually

pytestmark = pytest.mark.slow

SECONDS, CUTS = 112, 2
HOLD = 20  # seconds; the second pulse of an attack comes within it
NAMES = {"NTP": "NTP reflection", "GRE": "GRE flood", "ICMP": "ICMP flood"}


class Night:
    """Three attacks with other vectors, of which one may be silenced, and a daemon that is ended twice meanwhile."""

    def __init__(self, seed, folder, start, receiver):
        self.rng = rng = np.random.default_rng(seed)
        self.folder, self.state, self._start = folder, folder / "disk" / "state", start
        self.hook, self.receiver = HookScript(folder), receiver
        self.attacks = []
        while len(self.attacks) < len(NAMES):
            vector, at = list(NAMES)[len(self.attacks)], 22 + 8 * len(self.attacks)
            pulses = [(at, 6), (at + 20, 4)][: rng.integers(1, 3)]
            attack = random_attack(rng, vector, pulses, [53, *range(10 + len(self.attacks), 250, 40)])
            attack.rate //= 4
            if not any(
                a.overlaps(b) for other in self.attacks for a in other.victims for b in attack.victims
            ):
                self.attacks.append(attack)
        self.silenced = self.attacks[rng.integers(3)] if rng.random() < 0.5 else None
        self.heard = [each for each in self.attacks if each is not self.silenced]
        self.has_watches = seed % 3 != 0
        self.lists = []  # what `mitigation list` said, and what the hook had been told, each time the daemon was down

    def play(self):
        needs.namespaces()
        rng, disk = self.rng, self.state.parent
        scene = np.concatenate([background(rng, SECONDS, 30), *(each.packets(rng) for each in self.attacks)])
        for each in (disk, self.folder / "in"):
            each.mkdir()
        with ExitStack() as resources:
            subprocess.run(["mount", "-t", "tmpfs", "-o", "size=48m", "disk", disk], check=True)
            resources.callback(subprocess.run, ["umount", "--lazy", disk])
            for victim in self.silenced.victims if self.silenced else []:
                self.run("silence", "add", "--for", "1h", "--target", victim)
            edges, full_in = [0, *sorted(rng.integers(24, 75, CUTS)), SECONDS], rng.integers(CUTS + 1)
            for part, (since, until) in enumerate(pairwise(edges)):
                daemon = self._start("run", "--config", self._config()).until_logged("reading")
                if part == full_in:
                    subprocess.run(f"cat /dev/zero >{disk}/filler", shell=True, capture_output=True)
                    assert not shutil.disk_usage(disk).free
                times = scene["time"] - ZERO
                packets.write_capture(
                    self.folder / "in" / f"{part}.pcap", scene[(times >= since) & (times < until)]
                )
                self._wait_for(daemon, until - 3)
                if part == CUTS:
                    eventually(lambda daemon=daemon: daemon.metrics()["mitigations"] == 0)
                (daemon.process.kill if part < CUTS and rng.random() < 0.6 else daemon.process.terminate)()
                daemon.process.wait(60)
                assert "Traceback" not in daemon.log
                self._compare_lists()
                if rng.random() < 0.5:
                    (disk / "filler").unlink(missing_ok=True)

    def run(self, *words):
        arguments = [*map(str, words), "--state-dir", str(self.state)]
        return CliRunner().invoke(command, arguments, catch_exceptions=False).stdout

    def _config(self):
        url = f"json://{self.receiver.address}"
        watches = {
            name: {"networks": [str(network)], "notify_customer": [f"{url}/{name}"]}
            for name, network in CUSTOMERS.items()
        }
        settings = {
            "follow": str(self.folder / "in"),
            "state_dir": str(self.state),
            "history": 8,
            "own_networks": list(map(str, CUSTOMERS.values())),
            "never_block": list(map(str, NEVER_BLOCK)),
            "hook": str(self.hook.path),
            "hook_hold": f"{HOLD}s",
            "notify": [f"{url}/operator"],
            "public_url": "http://noc.test/",
            "watches": watches | {"all": {}} if self.has_watches else {},
        }
        (self.folder / "config.yaml").write_text(yaml.safe_dump(settings))
        return self.folder / "config.yaml"

    def _wait_for(self, daemon, second):
        def latest():
            return json.loads(self.run("status", "--format", "json"))["latest"] or ""

        wanted = np.datetime64(int(ZERO + second), "s").astype(str)
        eventually(lambda: [r for r in daemon.records() if r["time"] >= wanted] or latest() >= wanted)

    def _compare_lists(self):
        """A call that was under way at a kill is finished by its own process, and the list then lags by that call."""
        calls = {each.episode: each.calls[:1] for each in stored_mitigations(self.state)}
        listed = {
            e["episode"]: e["rules"] for e in json.loads(self.run("mitigation", "list", "--format", "json"))
        }
        told = {record["episode"]: step != "end" and record["rules"] for step, record in self.hook.records}
        settled = [number for number in {*told, *listed} if not calls.get(number)]
        self.lists.append(([listed.get(n, False) for n in settled], [told.get(n, False) for n in settled]))

    def messages(self, name):
        pairs = zip(self.receiver.paths, self.receiver.bodies, strict=True)
        return [f"{body['title']}\n{body['message']}" for path, body in pairs if path == f"/{name}"]


@pytest.fixture
def night(seed, tmp_path, start, receiver):
    night = Night(seed, tmp_path, start, receiver)
    night.play()
    return night


@pytest.mark.parametrize("seed", range(0, 3 * needs.ROUNDS, 3))
def test_a_rule_harms_nobody_but_its_victims(night):
    check_rules(night)


@pytest.mark.parametrize("seed", range(1, 3 * needs.ROUNDS, 3))
def test_what_is_announced_is_known_and_holds_and_is_withdrawn(night):
    check_hook(night)


@pytest.mark.parametrize("seed", range(2, 3 * needs.ROUNDS, 3))
def test_the_operator_hears_once_and_a_customer_only_of_their_own(night):
    check_people(night)


def check_rules(night):
    records = [record for _, record in night.hook.records]
    assert [problem for record in records for problem in harm(record, night.heard)] == []
    named = {
        ip_network(target) for record in records for rule in record["rules"] for target in rule["targets"]
    }
    for attack in night.heard:  # a lone victim in its /24 may get too little to raise an alarm
        assert np.mean([any(map(victim.overlaps, named)) for victim in attack.victims]) > 0.5


def check_hook(night):
    steps = {}
    for step, number in night.hook.calls:
        steps[number] = steps.get(number, "") + step[0]
    assert steps
    assert [each for each in steps.values() if not re.fullmatch("su*e", each)] == []
    assert [listed for listed, _ in night.lists] == [told for _, told in night.lists]
    assert night.lists[-1][0] == [False] * len(steps)
    starts = Counter(
        (r["watch"], r["services"][0]["name"]) for step, r in night.hook.records if step == "start"
    )
    assert max(starts.values()) == 1


def check_people(night):
    """Attacks on one /24 may be one incident, and then the later one is a follow-up."""

    def check(name, least, most):
        text = "\n".join(night.messages(name))
        pages = Counter(re.findall(r"(\w+ \w+) at [^\n]*has begun", text))
        assert pages <= Counter(NAMES[each.vector] for each in most)
        assert all(NAMES[each.vector] in text for each in least)
        return text

    text = check("operator", night.heard, night.heard)
    assert not night.silenced or NAMES[night.silenced.vector] not in text
    for name, network in CUSTOMERS.items() if night.has_watches else ():
        # Its own watch may find too little of an attack that is spread over several customers.
        least = [each for each in night.heard if each.customers == {name}]
        text = check(name, least, [each for each in night.heard if name in each.customers])
        assert all(
            ip_network(each).subnet_of(network) for each in re.findall(r"\d+(?:\.\d+){3}(?:/\d+)?", text)
        )
        assert not re.search("|".join([*CUSTOMERS, "netdensest", "noc.test", night.folder.name]), text)
