"""Loss and latency on a veth link, beside tcpdump. Needs root, tcpreplay and tcpdump."""

import json
import re
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import click
import numpy as np

from benchmarks.lab import Host, fetch, parse_metrics, two_hosts
from benchmarks.measure import NETDENSEST, capture_of, print_table, warm_up
from netdensest.capture.synthetic import Backbone
from netdensest.settings.units import SECOND, parse_time

COPIES = 8  # on veth a sender also does the receiving kernel's work, and tcpreplay alone may be too slow


def add_copier(sender: Host) -> None:
    """Each packet sent on `feed0` leaves by `out0` COPIES times, which is cheaper than as many system calls."""
    sender.ip("link add feed0 type veth peer name feed1")
    for end in ("feed0", "feed1"):
        sender.ip(f"link set {end} up")
    actions = (
        "action mirred egress mirror dev out0 " * (COPIES - 1) + "action mirred egress redirect dev out0"
    )
    for command in ("qdisc add dev feed0 clsact", f"filter add dev feed0 egress u32 match u32 0 0 {actions}"):
        subprocess.run([*sender.prefix, "tc", *command.split()], check=True)


def offer(sender: Host, path: Path, rate: int, seconds: int) -> tuple[int, float]:
    """The packets sent, and their true rate. A rate of 0 is as fast as possible."""
    pace = [f"--pps={rate // COPIES}", "--pps-multi=64", "--timer=nano"] if rate else ["--topspeed"]
    command = [
        *sender.prefix,
        "tcpreplay",
        "-i",
        "feed0",
        "--no-flow-stats",
        "--preload-pcap",
        "--loop=10000",
    ]
    command += [f"--duration={seconds}", *pace, str(path)]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    sent, rates = re.findall(r"Successful packets:\s+(\d+)", report), re.findall(r"([\d.]+) pps", report)
    return COPIES * int(sent[0]), COPIES * float(rates[0])


def try_netdensest(sender: Host, receiver: Host, path: Path, rate: int, seconds: int) -> list[str]:
    command = [*receiver.prefix, *NETDENSEST, "run", "--interface", "in0", "--format", "jsonl"]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as daemon,
        ThreadPoolExecutor() as pool,
    ):
        try:
            next(line for line in daemon.stderr or [] if b"reading interface" in line)
            arrivals = pool.submit(lambda: [(time.time(), json.loads(line)) for line in daemon.stdout or []])
            sent, true_rate = offer(sender, path, rate, seconds)
            time.sleep(1)
            metrics = parse_metrics(receiver.call(lambda: fetch("http://127.0.0.1:10087/metrics")))
        finally:
            daemon.terminate()
    delays = [
        at - parse_time(r["time"]) / SECOND - r["seconds"]
        for at, r in arrivals.result()
        if r["type"] == "window"
    ]
    return [
        f"{true_rate:,.0f}",
        f"{sent - metrics['packets_total']:,.0f} of {sent:,}",
        f"{metrics['shed_windows_total']:.0f}",
        f"{np.percentile(delays, 99) * 1000:.0f} ms",
    ]


def try_tcpdump(sender: Host, receiver: Host, path: Path, rate: int, seconds: int) -> list[str]:
    command = [*receiver.prefix, "tcpdump", "-i", "in0", "-s", "128", "-B", "65536", "-w", "-"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as tcpdump:
        try:
            next(line for line in tcpdump.stderr or [] if "listening" in line)
            sent, true_rate = offer(sender, path, rate, seconds)
            time.sleep(2)
        finally:
            tcpdump.send_signal(signal.SIGINT)
        captured = int(re.findall(r"(\d+) packets captured", tcpdump.communicate()[1])[0])
    return [f"{true_rate:,.0f}", f"{sent - captured:,}"]


@click.command(help=__doc__)
@click.option(
    "--rate", "rates", multiple=True, default=[600_000, 0], help="Packets a second; 0 is top speed."
)
@click.option("--seconds", default=60, show_default=True)
def main(rates: tuple[int, ...], seconds: int) -> None:
    warm_up()
    with capture_of(map(Backbone().packets, range(30))) as path, two_hosts() as hosts:
        add_copier(hosts[0])
        print_table(
            [
                "packets a second",
                "lost",
                "windows shed",
                "99% of results within",
                "tcpdump's rate",
                "tcpdump lost",
            ],
            (
                try_netdensest(*hosts, path, rate, seconds) + try_tcpdump(*hosts, path, rate, seconds)
                for rate in rates
            ),
        )


if __name__ == "__main__":
    main()
