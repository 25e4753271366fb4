"""Flow input: records a second of processor time beside nfcapd, and attacks seen through sampled sFlow."""

import os
import re
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np

import netdensest
from benchmarks import exports
from benchmarks.lab import fetch, free_port, parse_metrics
from benchmarks.measure import NETDENSEST, print_table
from netdensest.capture.synthetic import FIRST_TICK, WIDTH, Backbone, spoofed

RECORDS = 30  # a datagram
VISITS = (range(200, 271), range(500, 571))


def cpu_seconds(pid: int) -> float:
    return sum(
        map(int, Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13])
    ) / os.sysconf("SC_CLK_TCK")


def offer(pid: int, port: int, rate: int, seconds: int) -> tuple[int, float]:
    """NetFlow v9 to a collector on loopback. Returns the records sent and the collector's processor time."""
    sources = Backbone().packets(0)[: 3000 * RECORDS].reshape(-1, RECORDS).tolist()
    sets = [
        exports.data_set(256, exports.USUAL_FIELDS, ([s, 1, 1, 60, 5, 9, 1, 2, 6, 0, 1, 2] for s in row))
        for row in sources
    ]
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.connect(("127.0.0.1", port))
        sock.send(exports.message(9, exports.template_set(9, 256, exports.USUAL_FIELDS)))
        time.sleep(1)
        before, started, count = cpu_seconds(pid), time.monotonic(), rate * seconds // RECORDS
        for number in range(count):
            sock.send(exports.message(9, sets[number % len(sets)], sequence=number + 1))
            if number % 8 == 0:
                time.sleep(max(0, started + number * RECORDS / rate - time.monotonic()))
    time.sleep(1)
    return count * RECORDS, cpu_seconds(pid) - before


def throughput(rate: int, seconds: int) -> Iterator[list[str]]:
    def row(name: str, sent: int, taken: float, cpu: float) -> list[str]:
        return [name, f"{rate:,}", f"{1 - taken / sent:.2%}", f"{cpu / seconds:.0%}", f"{taken / cpu:,.0f}"]

    port, one_core = free_port(), ["taskset", "-c", "0"]
    command = [*one_core, *NETDENSEST, "run", "--flows", f"127.0.0.1:{port}", "--listen", f"127.0.0.1:{port}"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as daemon:
        try:
            next(line for line in daemon.stderr or [] if b"reading flows" in line)
            sent, cpu = offer(daemon.pid, port, rate, seconds)
            taken = parse_metrics(fetch(f"http://127.0.0.1:{port}/metrics"))["packets_total"]
        finally:
            daemon.terminate()
    yield row("netdensest, with matching", sent, taken, cpu)
    with tempfile.TemporaryDirectory() as folder:
        command = [*one_core, "nfcapd", "-b", "127.0.0.1", "-p", str(port), "-w", folder]
        with subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        ) as nfcapd:
            try:
                time.sleep(1)
                sent, cpu = offer(nfcapd.pid, port, rate, seconds)
            finally:
                nfcapd.terminate()
            yield row(
                "nfcapd, writing to disk",
                sent,
                sum(map(int, re.findall(r"Flows: (\d+)", nfcapd.communicate()[1]))),
                cpu,
            )


def attacked_twice(path: Path, rate: int, seed: int, reflectors: int = 3000) -> None:
    """The backbone as sFlow, with an attack of 30% during each of the VISITS."""
    model, rng = Backbone(seed=seed), np.random.default_rng(seed)
    attackers = spoofed(reflectors, rng)
    windows = (
        np.append(
            model.packets(i), rng.choice(attackers, 42_857 if any(i in visit for visit in VISITS) else 0)
        )
        for i in range(VISITS[-1].stop + 50)
    )
    path.write_bytes(exports.capture(exports.sampled(windows, rate, WIDTH, FIRST_TICK * WIDTH)))


def trial(rate: int, seed: int, reflectors: int) -> tuple[float | None, bool, bool, int]:
    """Replay an attack that comes twice.

    Return the delay to its first episode, whether its return is found, whether that is recognised as the same
    attack, and the number of other episodes.
    """
    with tempfile.NamedTemporaryFile() as file:
        attacked_twice(Path(file.name), rate, seed, reflectors)
        starts = [r for r in netdensest.replay(file.name, flows=True) if r["type"] == "episode_start"]
    first, second = ([r for r in starts if r["window"] - FIRST_TICK in visit][:1] for visit in VISITS)
    delay = (first[0]["window"] - FIRST_TICK - VISITS[0].start + 1) * WIDTH / 1e9 if first else None
    like = second[0]["resembles"] if second else None
    is_known = bool(first and like and like["episode"] == first[0]["episode"])
    return delay, bool(second), is_known, len(starts) - len(first + second)


def detection(seeds: int) -> Iterator[list[str]]:
    for rate in (100, 1000):
        for reflectors in (50, 3000, 40_000):
            trials = (trial(rate, seed, reflectors) for seed in range(seeds))
            firsts, returns, recognised, others = zip(*trials, strict=True)
            delays = [delay for delay in firsts if delay]
            yield [
                f"1 in {rate:,}",
                f"{reflectors:,}",
                f"{len(delays)}/{seeds}",
                f"{max(delays):.2f} s" if delays else "",
                f"{sum(returns)}/{seeds}",
                f"{sum(recognised)}/{seeds}",
                str(sum(others)),
            ]


@click.command(help=__doc__)
@click.option("--rate", default=400_000, show_default=True, help="Records a second.")
@click.option("--seconds", default=30, show_default=True)
@click.option("--seeds", default=3, show_default=True)
def main(rate: int, seconds: int, seeds: int) -> None:
    print_table(
        ["collector", "records a second", "lost", "of one core", "records a processor-second"],
        throughput(rate, seconds),
    )
    print()
    print_table(
        ["sampling", "attacking sources", "found", "delay", "return found", "recognised", "other episodes"],
        detection(seeds),
    )


if __name__ == "__main__":
    main()
