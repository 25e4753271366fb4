"""The notifications of sd_notify(3)."""

import contextlib
import os
import socket


def notify(**fields: object) -> None:
    """Does nothing outside systemd."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    message = "\n".join(f"{name}={' '.join(str(value).split())}" for name, value in fields.items())
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock, contextlib.suppress(OSError):
        sock.setblocking(False)
        sock.sendto(message.encode(errors="replace"), "\0" + address[1:] if address[0] == "@" else address)


def heartbeat_interval() -> float:
    """Seconds between status lines: one, or less if the watchdog asks for it."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    return min(1.0, int(microseconds) / 3e6) if microseconds.isdigit() else 1.0
