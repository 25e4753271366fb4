import json
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

import netdensest
from netdensest.alerts import webhook
from tests.builders import episode_start
from tests.needs import ROOT
from tests.running import eventually

RECORD = episode_start()


@pytest.fixture
def receiver(monkeypatch):
    monkeypatch.setattr(webhook, "PAUSES", (0, 0))
    monkeypatch.setenv("no_proxy", "*")

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            server.bodies.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(server.statuses.pop(0) if server.statuses else 204)
            self.send_header("Location", "/elsewhere")
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.bodies, server.statuses, server.url = [], [], f"http://127.0.0.1:{server.server_port}/hook"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def test_each_start_and_end_is_posted(receiver):
    records = list(netdensest.replay(ROOT / "sample_pcaps" / "demo.pcap.xz", webhook=receiver.url))
    texts = [body.pop("text") for body in receiver.bodies]
    assert "It began at 2023-11-14 22:14:00" in texts[0]
    assert receiver.bodies == [record for record in records if record["type"] != "window"]


@pytest.mark.parametrize(
    ("statuses", "tries", "failures"), [([500], 2, 0), ([503] * 9, 3, 1), ([404], 1, 1), ([302], 1, 1)]
)
def test_retries_are_bounded(receiver, statuses, tries, failures):
    receiver.statuses += statuses
    with webhook.Webhook() as hook:
        hook.post(receiver.url, RECORD)
        eventually(lambda: len(receiver.bodies) >= tries)
    assert (len(receiver.bodies), hook.failures) == (tries, failures)


def test_a_receiver_that_never_answers_holds_nothing_up(receiver, monkeypatch):
    monkeypatch.setattr(webhook, "TIMEOUT", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as mute, webhook.Webhook() as hook:
        for _ in range(webhook.BACKLOG + 20):
            hook.post(f"http://127.0.0.1:{mute.getsockname()[1]}/", RECORD)
        assert hook.failures >= 19
