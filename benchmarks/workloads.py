"""The links on which speed is measured, from a few packets a second to a backbone. Each is written on demand."""

import json
import lzma
from collections.abc import Callable
from ipaddress import ip_address, summarize_address_range
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.generators import expand, scenes, vantage, weeks
from netdensest.capture.synthetic import Backbone, spoofed, write_pcap

HOUR_SECONDS = 3600


class Workload(NamedTuple):
    """An input to replay. `write` gets the file to make and the folder of the real captures."""

    write: Callable[[Path, Path], object]
    suffix: str = ".pcap"
    flags: tuple[str, ...] = ()
    has_state: bool = False  # it is replayed into a new state folder
    is_real: bool = False
    watches: int = 1


def configuration(count: int, folder: str) -> Path:
    """Write a configuration that divides the sources among so many watches."""
    edges = [n * 2**12 // count << 20 for n in range(count + 1)]
    ranges = [
        summarize_address_range(ip_address(edges[n]), ip_address(edges[n + 1] - 1)) for n in range(count)
    ]
    watches = {f"w{n}": {"source": list(map(str, each))} for n, each in enumerate(ranges)}
    path = Path(folder, "watches.yaml")
    path.write_text(json.dumps({"watches": watches} if count > 1 else {}))
    return path


def _inbound(path: Path, seconds: float, rate: int) -> None:
    path.write_bytes(scenes.pcap(scenes.inbound(np.random.default_rng(1), seconds, rate)))


def _factory(path: Path, captures: Path) -> None:
    path.write_bytes(lzma.decompress((captures / "factory-bottom.pcap.xz").read_bytes()))


def _office(path: Path, captures: Path) -> None:
    flows = expand.read_flows(str(captures / "branch-office.csv.xz"))
    with path.open("wb") as file:
        expand.write_pcap(expand.expand(flows, 9 * HOUR_SECONDS, 9.5 * HOUR_SECONDS), file)


def _as_pcap(path: Path, flows: np.ndarray) -> None:
    Path(vantage.as_pcap(flows, path.parent)[0]).rename(path)


def _background(path: Path, _: Path) -> None:
    _as_pcap(path, vantage.clipped(vantage.background(np.random.default_rng(1), 1000), 0, 1000))


def _backbone(path: Path, _: Path) -> None:
    with path.open("wb") as file:
        write_pcap(file, map(Backbone().packets, range(2148)))


def _spoofed_flood(path: Path, _: Path) -> None:
    rng = np.random.default_rng(0)
    with path.open("wb") as file:
        write_pcap(file, (spoofed(200_000, rng) for _ in range(900)))


WORKLOADS = {
    "factory": Workload(_factory, is_real=True),
    "background": Workload(_background),
    "office": Workload(_office, is_real=True),
    "inbound-20000": Workload(lambda path, _: _inbound(path, 700, 20_000)),
    "vantage": Workload(lambda path, _: _as_pcap(path, vantage.tour(1)[0])),
    "weeks": Workload(
        lambda path, _: vantage.write_csv(weeks.weeks(1)[0], path),
        ".csv",
        ("--window", "60s"),
        has_state=True,
    ),
    "backbone": Workload(_backbone),
    "backbone-100-watches": Workload(_backbone, watches=100),
    "spoofed-flood": Workload(_spoofed_flood),
}
