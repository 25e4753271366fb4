"""Tests of the metrics page, and of the shipped rules and dashboard, with Prometheus's own tools."""

import json
import re
import socket
import subprocess
from urllib.parse import urlencode, urlsplit

import pytest
import yaml

from benchmarks.lab import fetch
from tests import needs
from tests.running import eventually

CONFIG = needs.ROOT / "config"
RULES = yaml.safe_load((CONFIG / "prometheus-rules.yml").read_text())["groups"][0]["rules"]
PANELS = json.loads((CONFIG / "grafana-dashboard.json").read_text())["panels"]
QUERIES = [rule["expr"] for rule in RULES] + [
    target["expr"] for panel in PANELS for target in panel["targets"]
]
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


def test_every_shipped_query_runs_against_a_real_prometheus(replay, write, tmp_path):
    needs.tools("prometheus")
    text = (CONFIG / "prometheus.yml").read_text().replace("15s", "500ms")
    config = write(text.replace("127.0.0.1:10087", urlsplit(replay.url).netloc), "prometheus.yml")
    write((CONFIG / "prometheus-rules.yml").read_text(), "prometheus-rules.yml")
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"

    def query(expression):
        expression = (
            expression.replace("$__rate_interval", "1m").replace("$instance", ".*").replace("$watch", ".*")
        )
        return json.loads(fetch(f"http://{address}/api/v1/query?{urlencode({'query': expression})}"))["data"][
            "result"
        ]

    def is_scraping():
        try:
            return query("rate(netdensest_packets_total[1m]) > 0")
        except OSError:
            return False

    command = ["prometheus", f"--config.file={config}", f"--web.listen-address={address}"]
    with subprocess.Popen(
        [*command, f"--storage.tsdb.path={tmp_path}/data"], stderr=subprocess.DEVNULL
    ) as server:
        try:
            eventually(is_scraping)
            assert not any(query(rule["expr"]) for rule in RULES)
            for panel in PANELS:
                assert any([query(target["expr"]) for target in panel["targets"]]), panel["title"]  # noqa: C419
            for name in set(re.findall(r"netdensest_\w+", " ".join(QUERIES))) - {
                "netdensest_flow_problems_total",
                "netdensest_exporter_stopped",
                "netdensest_exporter_last_heard_timestamp_seconds",
            }:
                assert query(name), name
        finally:
            server.terminate()
