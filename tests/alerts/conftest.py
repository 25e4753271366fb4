import re

import pytest
import requests

from netdensest.alerts import delivery


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(delivery, "RETRY_DELAYS_SECONDS", (0.01,) * 4)


@pytest.fixture
def service(receiver, monkeypatch):
    """The receiver, which gets the requests for every host. Each one's path begins with that host."""
    request = requests.Session.request

    def to_loopback(self, method, url, **more):
        return request(self, method, re.sub(r"^\w+://", f"http://{receiver.address}/", url), **more)

    monkeypatch.setattr(requests.Session, "request", to_loopback)
    return receiver
