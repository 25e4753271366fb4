"""An unexpected error in any thread is counted and survived, or it stops the daemon."""

import logging
import os
import signal
import threading
from contextlib import closing

import pytest
import requests

from netdensest.alerts.webhook import Webhook
from netdensest.errors import NetdensestError
from netdensest.service.daemon import Daemon
from netdensest.settings import Settings, loading
from netdensest.storage import folder
from tests.alerting import attack, dispatcher, send


@pytest.mark.parametrize(("faults", "delivered"), [(1, [1, 2]), (2, [2])])
def test_a_destination_outlives_an_unexpected_error(receiver, monkeypatch, caplog, faults, delivered):
    deliver, errors = Webhook.deliver, [KeyError(f"{receiver.url}/s3cret")] * faults

    def faulty(*arguments):
        if errors:
            raise errors.pop()
        return deliver(*arguments)

    monkeypatch.setattr(Webhook, "deliver", faulty)
    with dispatcher(webhook=f"{receiver.url}/s3cret") as alerts:
        send(alerts, attack(1), attack(2))
        assert alerts.failures("webhook") == faults
    assert [body["episode"] for body in receiver.bodies] == delivered
    assert caplog.text.count("unexpected error") == faults
    assert "s3cret" not in caplog.text


@pytest.mark.parametrize("is_staged", [False, True])
def test_an_unexpected_error_of_the_checkpoints_writer_is_a_failure(tmp_path, monkeypatch, caplog, is_staged):
    monkeypatch.setattr(folder, "write_state", lambda *_: 1 / 0)
    with closing(folder.StateFolder(Settings(state_dir=str(tmp_path)))) as state:
        if is_staged:
            state.stage(tmp_path, {})
        state.save_each({} if is_staged else {tmp_path: {}})
        assert not state.wait()
        assert (state.failures, state.saved_at) == (1, 0)
    assert "ZeroDivisionError" in caplog.text
    assert list(tmp_path.glob("checkpoint*")) == []


def test_a_thread_that_dies_stops_the_daemon_after_a_checkpoint(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(threading, "excepthook", threading.excepthook)  # which the daemon replaces
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    caplog.set_level(logging.INFO)
    os.mkdir(tmp_path / "in")
    flags = {"follow": tmp_path / "in", "state_dir": tmp_path / "state", "listen": "off"}
    daemon = Daemon(lambda: loading.load(None, {}, flags), None, 60)
    start = daemon._capture.start
    dying = threading.Thread(target=lambda: 1 / 0, name="faulty")
    monkeypatch.setattr(daemon._capture, "start", lambda *saved: start(*saved) or dying.start())
    with pytest.raises(NetdensestError, match=r"thread faulty .* ZeroDivisionError"):
        daemon.run()
    assert (tmp_path / "state" / "checkpoint").exists()


def test_notifying_leaves_the_library_requests_as_it_is(receiver):
    before = dict(vars(requests.Session)), requests.post
    receiver.statuses += [(400, "refused", None)]
    with dispatcher(notify=receiver.notify) as alerts:
        send(alerts, attack())
        assert alerts.failures("notify") == 1  # so the response was seen, and taken for a refusal
    assert (dict(vars(requests.Session)), requests.post) == before
    assert not hasattr(requests.Session.send, "__wrapped__")
