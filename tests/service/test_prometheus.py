"""Tests of the metrics page, and of the shipped rules and dashboard, with Prometheus's own tools."""

import itertools
import json
import re
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack
from ipaddress import ip_address
from urllib.parse import urlencode, urlsplit

import numpy as np
import pytest
import yaml

from benchmarks import exports, packets
from benchmarks.lab import fetch
from tests import needs
from tests.alerts.story import ZERO, background
from tests.running import eventually
from tests.service.test_flow_daemon import port_of
from tests.service.test_input_faults import datagrams

CONFIG = needs.ROOT / "config"
RULES = yaml.safe_load((CONFIG / "prometheus-rules.yml").read_text())["groups"][0]["rules"]
DASHBOARD = json.loads((CONFIG / "grafana-dashboard.json").read_text())
PANEL_QUERIES = [target["expr"] for panel in DASHBOARD["panels"] for target in panel.get("targets", [])]
GOLDEN = needs.ROOT / "tests" / "fixtures" / "metrics.txt"


@pytest.fixture
def replay(start, cli, tmp_path):
    samples, state = needs.ROOT / "sample_pcaps", ["--state-dir", tmp_path / "state"]
    cli("pattern", "add", 'a "name" \\', samples / "reflection.pcap.xz", *state)
    running = start("replay", samples / "calm.pcap.xz", "--speed", 1, *state)
    eventually(lambda: running.metrics()["windows_total"] > 5)
    return running


def test_no_metric_is_renamed_or_retyped(replay):
    types = [line for line in replay.get("/metrics").splitlines() if line.startswith("# TYPE netdensest")]
    assert sorted(types) == sorted(GOLDEN.read_text().splitlines())


def test_promtool_accepts_the_page_the_configuration_and_the_rules(replay):
    needs.tools("promtool")
    for arguments in (
        ["check", "metrics"],
        ["check", "config", CONFIG / "prometheus.yml"],
        ["test", "rules", GOLDEN.with_name("rules-test.yml")],
    ):
        done = subprocess.run(
            ["promtool", *arguments], input=replay.get("/metrics"), capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture
def query(write, tmp_path):
    """Returns a function that starts a Prometheus for a daemon, and that returns one which asks it."""
    needs.tools("prometheus")
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"

    def ask(expression):
        for variable, value in {"$__rate_interval": "1m", "$instance": ".*", "$watch": ".*"}.items():
            expression = expression.replace(variable, value)
        try:
            answer = fetch(f"http://{address}/api/v1/query?{urlencode({'query': expression})}")
        except OSError as error:
            assert getattr(error, "code", 503) == 503, expression  # it is starting
            return []
        return json.loads(answer)["data"]["result"]

    def scrape(daemon):
        text = (CONFIG / "prometheus.yml").read_text().replace("15s", "500ms")
        config = write(text.replace("127.0.0.1:10087", urlsplit(daemon.url).netloc), "prometheus.yml")
        write((CONFIG / "prometheus-rules.yml").read_text(), "prometheus-rules.yml")
        flags = (
            f"--config.file={config}",
            f"--web.listen-address={address}",
            f"--storage.tsdb.path={tmp_path}/data",
        )
        server = resources.enter_context(subprocess.Popen(["prometheus", *flags], stderr=subprocess.DEVNULL))
        resources.callback(server.terminate)
        return ask

    with ExitStack() as resources:
        yield scrape


def test_every_shipped_query_has_an_answer_from_a_real_prometheus_during_an_attack(
    start, cli, query, write, tmp_path
):
    """A router sends sFlow, and two watches see its flood. Another router sends a little NetFlow."""
    rng, state = np.random.default_rng(0), ["--state-dir", tmp_path / "state"]
    cli("pattern", "add", "ntp", needs.ROOT / "sample_pcaps/reflection.pcap.xz", *state)
    watches = {"customer": {"networks": "198.18.0.0/24"}, "all": {}}
    config = write(yaml.safe_dump({"watches": watches, "hook": shutil.which("true")}), "netdensest.yaml")
    daemon = start("run", "--flows", "127.0.0.1:0", "--window", "50ms", "--config", config, *state)
    address, ask = ("127.0.0.1", port_of(daemon)), query(daemon)
    reflectors = {"source": int(ip_address("203.0.113.1")) + np.arange(250), "target": packets.OWN + 2}
    calm = background(rng, 1, 300)
    flood = np.concatenate([calm, packets.stream(rng, ZERO, 1, 400, **reflectors, **packets.VECTORS["NTP"])])
    flood.sort(order="time")
    sequence = itertools.count()

    def send_a_second_of(scene):
        for _, datagram in datagrams(scene, 0xC0000202):
            sender.sendto(datagram[:16] + next(sequence).to_bytes(4) + datagram[20:], address)
            time.sleep(0.1)
        return True

    def true_rules():
        return {rule["alert"] for rule in RULES if ask(rule["expr"])}

    with socket.socket(type=socket.SOCK_DGRAM) as sender, socket.socket(type=socket.SOCK_DGRAM) as other:
        other.bind(("127.0.0.2", 0))
        fields = [(8, 4), (12, 4), (2, 4), (22, 4), (21, 4)]
        record = exports.data_set(256, fields, [(1, packets.OWN + 10, 1, 0, 100)])
        for number in range(2):
            other.sendto(
                exports.message(9, exports.template_set(9, 256, fields), record, sequence=number), address
            )
        sender.sendto(exports.sflow([exports.flow_sample(10, exports.raw_header(bytes(60), 1))]), address)
        eventually(lambda: send_a_second_of(calm) and ask("max(netdensest_learning) == 0"))
        # The signals get their thresholds a little later, and a pause of the sender suspends them for a moment.
        eventually(lambda: send_a_second_of(calm) and "NetdensestBlind" not in true_rules())
        assert true_rules() - {"NetdensestBlind"} == set()
        eventually(lambda: send_a_second_of(flood) and ask("count(netdensest_major_episodes_total > 0) == 2"))
        eventually(lambda: send_a_second_of(flood) and ask("netdensest_mitigations > 0"))
        for name in "open_incidents{severity='major'}", "major_incidents_total":
            assert [each["value"][1] for each in ask(f"netdensest_{name}")] == ["1"]
        assert true_rules() - {"NetdensestPatternPresent", "NetdensestBlind"} == {
            "NetdensestEpisode",
            "NetdensestLongIncident",
        }
        assert [each for each in PANEL_QUERIES if not ask(each.replace("> 0", ">= 0"))] == []
        names = set(re.findall(r"netdensest_\w+", " ".join(rule["expr"] for rule in RULES)))
        assert [name for name in names if not ask(name)] == ["netdensest_exporter_stopped"]  # none has


def test_the_compose_file_has_configurations_that_the_tools_accept(write):
    needs.tools("promtool", "amtool")
    configs = yaml.safe_load((needs.ROOT / "compose.yaml").read_text())["configs"]
    prometheus, alertmanager = (
        write(configs[name]["content"], name) for name in ("prometheus", "alertmanager")
    )
    write((CONFIG / "prometheus-rules.yml").read_text(), "prometheus-rules.yml")
    subprocess.run(["promtool", "check", "config", prometheus], check=True)
    for name, receiver in {"NetdensestAttack": "operators", "NetdensestEpisode": "nobody"}.items():
        command = ["amtool", "config", "routes", "test", f"--config.file={alertmanager}", f"alertname={name}"]
        assert subprocess.run(command, capture_output=True, text=True).stdout.strip() == receiver
