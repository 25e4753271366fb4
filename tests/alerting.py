"""Builds a dispatcher of alerts, and records to give to it."""

from contextlib import closing

from netdensest.alerts.destinations import routes
from netdensest.alerts.dispatch import AlertDispatcher
from netdensest.episodes.record_builder import end_record
from netdensest.records import Service, Target
from netdensest.settings import loading
from tests.builders import episode_start
from tests.running import eventually

LATER = 2**62  # a time of the traffic at which everything is due


def dispatcher(state=None, **settings):
    alerts = AlertDispatcher(state, "eth0", is_replay=False)
    reload(alerts, **settings)
    return closing(alerts)


def reload(alerts, **settings):
    loaded = loading.load(None, {}, settings)
    alerts.configure(loaded, routes(loaded))


def attack(number=1, **fields):
    usual = {
        "episode": number,
        "incident": number,
        "targets": [Target("192.0.2.5", 1)],
        "services": [Service("udp", 123, None, 1, name="NTP reflection")],
        "packets_per_second": 4000,
        "peak_packets_per_second": 4000,
        "bits_per_second": 38e6,
    }
    return episode_start(**usual | fields)


def end_of(record, reason="calm"):
    return end_record(record, record.time, 10, 0, reason)


def send(alerts, *records):
    """Send each record, and wait until its alerts are delivered or dropped."""
    for record in records:
        alerts.send(record)
        eventually(lambda: not alerts.waiting)
