"""Tests of `alertmanager` against the real one, which passes its notifications on to a receiver on loopback."""

import json
import socket
import subprocess

import numpy as np
import pytest
import yaml

from benchmarks import packets
from benchmarks.lab import fetch
from netdensest.alerts import alertmanager, dispatch
from netdensest.settings.units import SECOND
from tests import needs
from tests.alerting import LATER, attack, dispatcher, end_of, send
from tests.alerts.story import ZERO, background
from tests.running import eventually

PROGRAM = "prometheus-alertmanager"


class Alertmanager:
    """The program, on a port that stays the same when it is started again."""

    def __init__(self, folder, receiver):
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = f"127.0.0.1:{free.getsockname()[1]}"
        route = {"receiver": "r", "group_by": ["..."], "group_wait": "100ms", "group_interval": "200ms"}
        config = {"route": route, "receivers": [{"name": "r", "webhook_configs": [{"url": receiver.url}]}]}
        (folder / "am.yml").write_text(yaml.safe_dump(config))
        self.url, self._receiver, self._process = f"http://{address}", receiver, None
        self._flags = [
            f"--config.file={folder}/am.yml",
            f"--storage.path={folder}/am",
            "--cluster.listen-address=",
        ]
        self._flags.append(f"--web.listen-address={address}")

    def start(self):
        self._process = subprocess.Popen([PROGRAM, *self._flags], stderr=subprocess.DEVNULL)
        eventually(lambda: self.firing() is not None)

    def stop(self):
        if self._process:
            self._process.terminate()
            self._process.wait()

    def firing(self):
        try:
            return json.loads(fetch(f"{self.url}/api/v2/alerts"))
        except OSError:
            return None

    @property
    def notifications(self):
        return [body["status"] for body in self._receiver.bodies if "status" in body]


@pytest.fixture
def server(tmp_path, receiver):
    needs.tools(PROGRAM)
    yield (server := Alertmanager(tmp_path, receiver))
    server.stop()


def test_two_daemons_give_one_notification_that_has_the_facts_and_resolves(server, start, write, tmp_path):
    """Each daemon has another half of the packets, as if it sampled them by itself."""
    rng, watches = np.random.default_rng(0), {"all": {}, "alpha": {"networks": "198.18.0.0/24"}}
    ntp = {
        "source": packets.outsiders(rng, 200),
        "target": packets.OWN + np.arange(2, 5),
        **packets.VECTORS["NTP"],
    }
    scene = np.concatenate([background(rng, 45, 120), packets.stream(rng, ZERO + 22, 6, 2000, **ntp)])
    server.start()
    daemons = []
    for half in range(2):
        own, folder = scene[half::2], write(b"", f"in{half}/1.pcap").parent
        packets.write_capture(folder / "1.pcap", own[own["time"] < ZERO + 28])
        settings = {"alertmanager": server.url, "public_url": f"http://gw{half}.test/", "resolve_after": "0s"}
        config = write(yaml.safe_dump(settings | {"watches": watches, "history": 8}), f"{half}.yaml")
        daemons.append(start("run", "--follow", folder, "--config", config))
        eventually(
            lambda half=half: any(f"gw{half}" in each.get("generatorURL", "") for each in server.firing())
        )
    [alert] = server.firing()
    assert alert["labels"] == {
        "alertname": "NetdensestAttack",
        "severity": "major",
        "target": "198.18.0.2",
        "vector": "NTP reflection",
        "watch": "alpha",
    }
    assert "Mbit/s" in alert["annotations"]["rate"]
    assert "udp and src port 123" in alert["annotations"]["filter"]
    eventually(lambda: server.notifications)
    for half in range(2):
        packets.write_capture(
            tmp_path / f"in{half}/2.pcap", (own := scene[half::2])[own["time"] >= ZERO + 28]
        )
    eventually(lambda: server.notifications[-1] == "resolved")
    assert server.notifications[:2] == ["firing", "resolved"]


def test_an_incident_stays_firing_through_a_restart_of_either_side(server, tmp_path, monkeypatch):
    monkeypatch.setattr(dispatch, "REPEAT_SECONDS", 0)
    server.start()
    with dispatcher(tmp_path, alertmanager=server.url) as alerts:
        send(alerts, attack(severity="minor"))
        assert server.firing() == []
        send(alerts, attack())
    eventually(lambda: server.notifications)
    with dispatcher(tmp_path, alertmanager=server.url) as alerts:
        server.stop()
        server.start()
        assert server.firing() == []
        alerts.repeat_if_due(lambda: [attack(present_packets_per_second=7, present_bits_per_second=9000)])
        [alert] = eventually(server.firing)
        assert alert["annotations"]["rate"].startswith("7 packets/s, 9 kbit/s")
        send(alerts, end_of(attack()))
        alerts.pass_time(LATER)
    assert server.firing() == []
    eventually(lambda: server.notifications[-1] == "resolved")
    assert server.notifications == ["firing", "resolved"]


def test_one_that_is_down_delays_nobody_and_misses_no_incident(server, receiver, tmp_path, monkeypatch):
    monkeypatch.setattr(alertmanager, "MIN_LATENESS", 0)
    monkeypatch.setattr(alertmanager, "LATE_VALID_TIME", 2 * SECOND)
    with dispatcher(tmp_path, alertmanager=server.url, notify=receiver.notify) as alerts:
        for record in (attack(), end_of(attack())):
            alerts.send(record)
        alerts.pass_time(LATER)
        eventually(lambda: alerts.waiting == 2 and receiver.bodies)
    server.start()
    with dispatcher(tmp_path, alertmanager=server.url):
        eventually(lambda: len(server.notifications) == 2)
    assert server.notifications == ["firing", "resolved"]


def test_a_login_in_the_url_is_sent_as_a_header_and_never_logged(receiver, caplog):
    receiver.statuses.append(401)
    with dispatcher(alertmanager=f"http://ann:s3cret%21@{receiver.address}/am/") as alerts:
        send(alerts, attack())
    assert (receiver.paths, receiver.headers[0]["Authorization"]) == (
        ["/am/api/v2/alerts"],
        "Basic YW5uOnMzY3JldCE=",
    )
    assert "401" in caplog.text
    assert "s3cret" not in caplog.text
