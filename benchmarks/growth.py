"""How the cost of each job grows, from a usual size to ten times that."""

import json
import signal
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from ipaddress import IPv4Address
from pathlib import Path

import click
import msgspec
import numpy as np

from benchmarks import exports
from benchmarks.measure import DEMO, NETDENSEST, capture_of, print_table, run, warm_up
from benchmarks.workloads import configuration
from netdensest.capture.synthetic import FIRST_TICK, WIDTH, Backbone, write_pcap
from netdensest.storage.episode_store import EpisodeStore

PCAP_HEADER_BYTES = 24
PACKETS_PER_FILE = 100
POLL_SECONDS = 0.1


class Daemon:
    """A running daemon, with its log and its metrics."""

    def __init__(self, process: subprocess.Popen[str]) -> None:
        self.process = process
        self._url = "http://" + self.wait_for("http://").partition("http://")[2].split("/")[0]

    def wait_for(self, words: str) -> str:
        """Return the next line of the log that has these words."""
        assert self.process.stderr
        return next(line for line in self.process.stderr if words in line)

    def metrics(self) -> str:
        with urllib.request.urlopen(f"{self._url}/metrics") as response:
            return str(response.read().decode())

    def wait_for_packets(self, packets: int) -> None:
        while packets > sum(
            float(line.split()[-1])
            for line in self.metrics().splitlines()
            if line.startswith("netdensest_packets_total")
        ):
            time.sleep(POLL_SECONDS)


@contextmanager
def following(folder: Path, files: int, *flags: object) -> Iterator[Daemon]:
    """Run a daemon on a folder that has a file for each of so many windows."""
    (captures := folder / "captures").mkdir()
    backbone = Backbone(PACKETS_PER_FILE)
    for number in range(files):
        with (captures / f"{number}.pcap").open("wb") as file:
            write_pcap(file, [np.resize(backbone.packets(number), PACKETS_PER_FILE)], FIRST_TICK + number)
    command = [*NETDENSEST, "run", "--follow", captures, "--listen", "127.0.0.1:0", *flags]
    with subprocess.Popen(
        list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            yield Daemon(process)
        finally:
            process.kill()


def timed(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def with_ignored(path: Path, prefixes: int) -> Path:
    ignored = [f"{IPv4Address((10 << 24) + 64 * number)}/27" for number in range(prefixes)]
    path.write_text(json.dumps(json.loads(path.read_text()) | {"ignore": ignored}))
    return path


def follow(folder: Path, files: int) -> float:
    with following(folder, files) as daemon:
        return timed(lambda: daemon.wait_for_packets((files - 1) * PACKETS_PER_FILE))


def reload(folder: Path, watches: int, prefixes: int) -> float:
    path = configuration(watches, str(folder))
    with following(folder, 100, "--config", path) as daemon:
        daemon.wait_for_packets(90 * PACKETS_PER_FILE)
        with_ignored(path, prefixes)
        daemon.process.send_signal(signal.SIGHUP)
        return timed(lambda: daemon.wait_for("configuration reloaded"))


def ignore(folder: Path, prefixes: int) -> float:
    path = with_ignored(configuration(1, str(folder)), prefixes)
    with capture_of(map(Backbone().packets, range(200))) as capture:
        return run(*NETDENSEST, "replay", capture, "--config", path).processor_seconds


def scrape(folder: Path, scrapers: int) -> float:
    with following(folder, 100, "--config", configuration(500, str(folder))) as daemon:
        daemon.wait_for_packets(90 * PACKETS_PER_FILE)
        with ThreadPoolExecutor(scrapers) as pool:
            return timed(lambda: list(pool.map(lambda _: daemon.metrics(), range(scrapers))))


def collect(folder: Path, exporters: int) -> float:
    """The same sFlow datagrams are divided among the exporters."""
    windows = map(Backbone(10_000).packets, range(1000))
    datagrams = list(exports.sampled(windows, 10, WIDTH, FIRST_TICK * WIDTH))
    records = (
        exports.capture([datagram], (10 << 24) + number % exporters)[PCAP_HEADER_BYTES:]
        for number, datagram in enumerate(datagrams)
    )
    (path := folder / "sflow.pcap").write_bytes(exports.capture([]) + b"".join(records))
    return run(*NETDENSEST, "replay", "--flows", path).processor_seconds


def restart(folder: Path, episodes: int) -> float:
    """The demo's last episode is stored so many times, and a short replay then goes on from that state."""
    run(*NETDENSEST, "replay", DEMO, "--state-dir", folder)
    with closing(EpisodeStore.open(folder, create=False)) as store:
        last = store.last_number()
        record, sources = store.episode(last).record, (store.sources(last), store.responsible_sources(last))
        for number in range(last + 1, episodes + 1):
            store.save_episode(msgspec.structs.replace(record, episode=number), *sources)
    with (path := folder / "next.pcap").open("wb") as file:
        write_pcap(file, [Backbone(100).packets(0)], (3 * 86_400 * 10**9) // WIDTH + FIRST_TICK)
    return run(*NETDENSEST, "replay", path, "--state-dir", folder).processor_seconds


JOBS: dict[str, tuple[int, Callable[[Path, int], float]]] = {
    "reading a followed folder, by files": (1000, follow),
    "a reload with 5,000 prefixes, by watches": (40, lambda folder, size: reload(folder, size, 5000)),
    "a replay with `ignore`, by prefixes": (5000, ignore),
    "`/metrics` of 500 watches, by scrapers at once": (5, scrape),
    "a replay of sFlow, by exporters": (100, collect),
    "a start, by stored episodes": (1000, restart),
}


@click.command(help=__doc__)
def main() -> None:
    warm_up()

    def rows() -> Iterator[list[str]]:
        for name, (size, job) in JOBS.items():
            cells = [name, f"{size:,}"]
            for factor in (1, 10):
                with tempfile.TemporaryDirectory() as folder:
                    cells.append(f"{job(Path(folder), factor * size):.1f} s")
            yield cells

    print_table(["job", "usual size", "time", "at ten times the size"], rows())


if __name__ == "__main__":
    main()
