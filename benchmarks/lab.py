"""Two network namespaces joined by veth, so that generated traffic never leaves the machine. Needs root."""

import ctypes
import os
import socket
import subprocess
import time
import urllib.request
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")

CLONE_NEWNET = 0x40000000
ETH_P_ALL = 3


class Host:
    def __init__(self) -> None:
        self.name = f"netdensest-{uuid.uuid4().hex[:8]}"
        self.prefix = ["ip", "netns", "exec", self.name]

    def ip(self, arguments: str) -> None:
        subprocess.run(["ip", "-n", self.name, *arguments.split()], check=True)

    def enter(self) -> None:
        """Move the calling thread into the namespace."""
        with open(f"/run/netns/{self.name}") as namespace:
            if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), CLONE_NEWNET):
                raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

    def call(self, function: Callable[[], T]) -> T:
        """Run a function on a thread inside the namespace. Sockets that it opens stay there."""

        def enter_and_call() -> T:
            self.enter()
            return function()

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(enter_and_call).result()


def connect(sender: Host, receiver: Host) -> None:
    """A link from the sender's `out0` to the receiver's `in0`."""
    sender.ip(f"link add out0 type veth peer name in0 netns {receiver.name}")
    sender.ip("link set out0 up")
    receiver.ip("link set in0 up")


@contextmanager
def two_hosts() -> Iterator[tuple[Host, Host]]:
    hosts = Host(), Host()
    try:
        for host in hosts:
            subprocess.run(["ip", "netns", "add", host.name], check=True)
            host.call(_silence_ipv6)
            host.ip("link set lo up")
        connect(*hosts)
        yield hosts
    finally:
        for host in hosts:
            subprocess.run(["ip", "netns", "delete", host.name], check=False)


@contextmanager
def bridged_hosts() -> Iterator[tuple[Host, Host]]:
    """A sender, and a bridge that passes what arrives on `in0` on to its own interface `far`."""
    with two_hosts() as (sender, bridge):
        for step in (
            "link add name br0 up type bridge",
            "link add name near up type veth peer name far",
            "link set far up",
            "link set in0 master br0",
            "link set near master br0",
        ):
            bridge.ip(step)
        # Where the module br_netfilter is loaded, it would hand bridged packets to the tables for routed ones.
        switches = [f"net.bridge.bridge-nf-call-{name}=0" for name in ("iptables", "ip6tables")]
        subprocess.run([*bridge.prefix, "sysctl", "-qew", *switches], check=True)
        deadline = time.monotonic() + 10
        while subprocess.getoutput(f"bridge -n {bridge.name} link show").count("forwarding") < 2:
            if time.monotonic() > deadline:
                raise TimeoutError("the bridge does not forward")
            time.sleep(0.03)
        yield sender, bridge


def raw_socket(host: Host, interface: str) -> socket.socket:
    sock = host.call(lambda: socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETH_P_ALL)))
    host.call(lambda: sock.bind((interface, 0)))
    sock.settimeout(20)
    return sock


def _silence_ipv6() -> None:
    """New interfaces would send router solicitations, which would be counted."""
    with open("/proc/sys/net/ipv6/conf/default/disable_ipv6", "w") as switch:
        switch.write("1")


def fetch(url: str) -> str:
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=10) as response:
        return response.read().decode()


def parse_metrics(page: str) -> dict[str, float]:
    samples = (line.rsplit(" ", 1) for line in page.splitlines() if not line.startswith("#"))
    return {name.removeprefix("netdensest_"): float(value) for name, value in samples}


def free_port() -> int:
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
