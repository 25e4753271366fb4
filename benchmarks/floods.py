"""The table of floods and harmless traffic: what this package and two other detectors report.

The scenes come from `benchmarks.generators`, and the two others are `reference_floods.py` and FastNetMon.
"""

import json
import os
import re
import subprocess
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from ipaddress import ip_address, ip_network
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import fastnetmon
from benchmarks.generators import expand, vantage
from benchmarks.packets import OWN, VECTORS, outsiders, ramp, stream, write_capture
from benchmarks.scenes import Traffic

Record = dict[str, Any]
ISP_EPOCH = 1_790_000_000
SCENES = (
    "long_attack", "attack_in_a_break", "second_target", "moving_target", "outbound_scan", "own_reflector",
    "small_service", "outbound_flood", "flood_by_bits", "water_torture", "carpet_scattered", "rotating_ipv6",
    "quic_download", "reroute",
)  # fmt: skip
GROUPS = "isp", "calm", "scenes", "senders", "vectors", "real", "branch"
VICTIM = OWN + 600
FLOOD_SECONDS = 20


@dataclass
class Bench:
    """Makes the captures and runs the detectors on them. Each method yields the rows of one group."""

    homes: Sequence[Path]  # of the package's versions
    captures: Sequence[Path]  # of real traffic
    scratch: Path
    seed: int
    with_fastnetmon: bool

    def isp(self) -> Iterator[list[str]]:
        scene = "isp", "all", "--seed", self.seed
        truths = list(map(json.loads, self._generated(*scene, "--truth").read_text().splitlines()))
        path = self._generated(*scene, "--sflow-pcap", "-")
        results = [episode_records(home, path, "--flows") for home in self.homes]
        reference = self._reference(self._generated(*scene, "--pcap", "-"), 100)
        bans = (
            fastnetmon.bans(["-m", "benchmarks.generators.isp", *scene[1:]], self.scratch)
            if self.with_fastnetmon
            else None
        )
        for truth in truths:
            others = [
                _first_alarm(alarms, truth) if alarms is not None else "" for alarms in (reference, bans)
            ]
            yield [
                f"isp: {truth['scene']}",
                *(_against_truth(records, truth) for records in results),
                *others,
            ]
        yield ["isp: in all", *map(_counts, results), "", ""]

    def calm(self) -> Iterator[list[str]]:
        for seed in range(self.seed, self.seed + 10):
            path = self._generated("isp", "calm", "--lead", 900, "--seed", seed, "--sflow-pcap", "-")
            yield [
                f"calm, seed {seed}",
                *(_counts(episode_records(home, path, "--flows")) for home in self.homes),
                "",
                "",
            ]

    def scenes(self) -> Iterator[list[str]]:
        for name in SCENES:
            path = self._generated("scenes", name, "--seed", self.seed)
            cells = [_described(episode_records(home, path)) for home in self.homes]
            yield [name, *cells, f"{len(self._reference(path))} alarms", ""]

    def senders(self) -> Iterator[list[str]]:
        for path, traffic, onset in self._links():
            rng, calm = np.random.default_rng(self.seed), traffic.between(onset, onset + FLOOD_SECONDS)
            rate = 9 * len(calm.time) / FLOOD_SECONDS
            for name in ("1", "3", "40", "the usual"):
                sources = outsiders(rng, int(name)) if name.isdecimal() else traffic.between(0, onset).source
                flood = stream(
                    rng, onset, FLOOD_SECONDS, rate, source=sources, target=VICTIM, **VECTORS["UDP"]
                )
                flood["source_port"] = flood["source"] % 20_000 + 40_000
                yield [f"{_name(path)}: {name} send 90%", *self._delays(path, flood, onset), "", ""]

    def vectors(self) -> Iterator[list[str]]:
        for path, traffic, onset in self._links():
            rng, rate = np.random.default_rng(self.seed), max(len(traffic.time) / traffic.seconds, 300)
            ends: dict[str, Any] = {"source": outsiders(rng, 200), "target": VICTIM}
            for name in ("ACK", "ICMP", "fragments", "GRE"):
                flood = stream(rng, onset, FLOOD_SECONDS, rate, **ends | VECTORS[name])
                yield [f"{_name(path)}: {name}", *self._delays(path, flood, onset), "", ""]
            if traffic.seconds > 600:
                flood = ramp(stream(rng, onset, 300, 3 * rate, **ends | VECTORS["UDP"]), rng)
                yield [f"{_name(path)}: a ramp of 300 s", *self._delays(path, flood, onset), "", ""]

    def real(self) -> Iterator[list[str]]:
        for path in self.captures:
            if ".pcap" in path.name:
                yield [_name(path), *(_counts(episode_records(home, path)) for home in self.homes), "", ""]

    def branch(self) -> Iterator[list[str]]:
        for table in (path for path in self.captures if path.name.endswith(".csv.xz")):
            flows = expand.read_flows(str(table))
            inputs: dict[str, Sequence[object]] = {
                "packets": [self._generated("expand", table)],
                "NetFlow": vantage.as_netflow(flows, self.scratch),
                "a log": vantage.as_log(flows, self.scratch),
            }
            for form, arguments in inputs.items():
                cells = (_counts(episode_records(home, *arguments)) for home in self.homes)
                yield [f"{_name(table)}, as {form}", *cells, "", ""]

    def _links(self) -> Iterator[tuple[Path, Traffic, float]]:
        """Yield each capture on which a flood of 90% is above the floor, with the middle of its time."""
        for path in (
            path for path in self.captures if ".pcap" in path.name and path.stat().st_size < 2 << 20
        ):
            traffic = Traffic.read(path)
            onset = traffic.start + traffic.seconds / 2
            if (
                traffic.seconds > 2 * FLOOD_SECONDS
                and len(traffic.between(onset, onset + FLOOD_SECONDS).time) > 400
            ):
                yield path, traffic, onset

    def _delays(self, link: Path, flood: np.ndarray, onset: float) -> list[str]:
        path, cells = write_capture(self.scratch / "flood.pcap", flood), []
        for home in self.homes:
            majors = [
                r
                for r in episode_records(home, link, path)
                if r["severity"] == "major" and _names(r, str(ip_address(VICTIM)))
            ]
            count = len({record["episode"] for record in majors})
            cells.append(f"{count} in {_time(majors[0]) - onset:.1f} s" if majors else "missed")
        return cells

    def _generated(self, name: str, *arguments: object) -> Path:
        path = self.scratch / "output"
        with path.open("wb") as file:
            command = [sys.executable, "-m", f"benchmarks.generators.{name}", *map(str, arguments)]
            subprocess.run(command, stdout=file, check=True)
        return path

    def _reference(self, path: Path, sampling: int = 1) -> list[tuple[float, str]]:
        """Return the second and the address of each alarm of `reference_floods.py`."""
        command = [sys.executable, "-m", "benchmarks.reference_floods", str(path), str(sampling)]
        text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        return [
            (float(time), host) for time, host in re.findall(r"([\d.]+) to +[\d.]+ s .* ([\d.]+): ", text)
        ]


def episode_records(home: Path, *arguments: object) -> list[Record]:
    """Return the episode records of a replay by the version of the package that is in `home`."""
    command = [sys.executable, "-m", "netdensest", "replay", "--format", "jsonl", *map(str, arguments)]
    done = subprocess.run(
        command, cwd=home, env=os.environ | {"PYTHONPATH": str(home)}, capture_output=True, check=True
    )
    return [json.loads(line) for line in done.stdout.splitlines() if b'"episode_' in line[:30]]


def _name(path: Path) -> str:
    return path.name.partition(".")[0]


def _time(record: Record, field: str = "time") -> float:
    return datetime.fromisoformat(record[field]).timestamp() + 0.17 * (
        field == "time"
    )  # when its window was over


def _names(record: Record, host: str) -> bool:
    named = [target["target"] for target in record["targets"][:2]] + [
        s["source"] for s in record["top_sources"][:1]
    ]
    return host in named


def _counts(records: Sequence[Record]) -> str:
    severities = list({record["episode"]: record["severity"] for record in records}.values())
    return f"{severities.count('major')} major, {severities.count('minor')} minor"


def _first_alarm(alarms: Sequence[tuple[float, str]], truth: Record) -> str:
    times = [t - truth["start"] for t, host in alarms if ip_address(host) in ip_network(truth["host"])]
    return next((f"{time:.1f} s" for time in times if 0 <= time < truth["end"] - truth["start"] + 10), "none")


def _against_truth(records: Sequence[Record], truth: Record) -> str:
    """Give the delays of the page and of the filter, and the errors of the end and of the rate."""
    start, end = ISP_EPOCH + truth["start"], ISP_EPOCH + truth["end"]
    majors = [r for r in records if r["severity"] == "major" and start <= _time(r) < end + 30]
    own = [record for record in majors if _names(record, truth["host"])] if truth["harmful"] else majors
    if not own or not truth["harmful"]:
        return "major" if own else "none"
    parts = [f"{_time(own[0]) - start:.1f} s"]
    parts += [f"filter {_time(record) - start:.1f} s" for record in own if record["filter"]][:1]
    for last in [record for record in own if record["type"] == "episode_end"][:1]:
        error = last["packets_per_second"] / truth["packets_per_second"] - 1
        parts += [f"end {_time(last, 'ended') - end:+.1f} s", f"rate {error:+.0%}"]
    return ", ".join(parts)


def _described(records: Sequence[Record]) -> str:
    """Give each episode's severity, its delay after its own start, its length and its name."""
    cells = []
    for last in {record["episode"]: record for record in records}.values():
        first = next(
            r for r in records if (r["episode"], r["severity"]) == (last["episode"], last["severity"])
        )
        name = last["services"][0]["name"] if last["services"] else last["kind"]
        delay = _time(first) - _time(last, "began")
        cells.append(f"{last['severity']} {name} in {delay:.1f} s for {last['seconds_so_far']:.0f} s")
    return "; ".join(cells) or "none"
