"""Sends systemd the notifications of sd_notify(3): readiness, status and the watchdog's heartbeat."""

import contextlib
import os
import socket

MAX_HEARTBEAT_SECONDS = 1.0  # a heartbeat also refreshes the status line
HEARTBEATS_PER_TIMEOUT = 3  # so that one late heartbeat does not trip the watchdog


def notify(**fields: object) -> None:
    """Send the fields as NAME=value lines. This never blocks, and does nothing outside systemd."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    message = "\n".join(f"{name}={' '.join(str(value).split())}" for name, value in fields.items())
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock, contextlib.suppress(OSError):
        sock.setblocking(False)
        sock.sendto(message.encode(errors="replace"), "\0" + address[1:] if address[0] == "@" else address)


def heartbeat_interval() -> float:
    """Return the seconds between two heartbeats. A short timeout of the watchdog shortens them."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    if not microseconds.isdigit():
        return MAX_HEARTBEAT_SECONDS
    return min(MAX_HEARTBEAT_SECONDS, int(microseconds) / (HEARTBEATS_PER_TIMEOUT * 1e6))
