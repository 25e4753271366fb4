"""How much of a synthetic attack gets through a rule in nftables that lies before the sampler. Needs root and nft.

A sender's frames cross a bridge, where the hook puts the rule. The daemon captures behind the bridge.
"""

import shlex
import subprocess
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from socket import socket
from typing import NamedTuple

import click
import numpy as np

from benchmarks import packets
from benchmarks.lab import bridged_hosts, raw_socket
from benchmarks.measure import NETDENSEST, print_table, warm_up

ATTACK_RATE, USUAL_RATE = 2000, 300  # packets a second
ATTACK_BYTES = 482
ADDRESSES = bytes.fromhex("020000000002 020000000001")  # a bridge drops frames without them
LAST_FRAME = ADDRESSES + b"\x88\xb5" + bytes(46)
HOOK = """#!/bin/sh
echo "$1" >>{calls}
if [ "$1" = end ]; then undo=--undo; fi
{netdensest} episodes filter - --syntax nftables $undo | nft -f -
"""


class Result(NamedTuple):
    passed_seconds: float  # of the attack
    usual_share: float  # of the usual packets, that passed
    calls: list[str]


def attack(lead: float, seconds: float, flags: Sequence[str]) -> Result:
    rng = np.random.default_rng(0)
    ntp = {"source": packets.outsiders(rng, 500), "target": packets.OWN + 1, **packets.VECTORS["NTP"]}
    usual = packets.visitors(rng, 0, lead + seconds, USUAL_RATE, packets.OWN + 1)
    usual["size"] = packets.STORED_BYTES
    scene = np.sort(
        np.concatenate([usual, packets.stream(rng, lead, seconds, ATTACK_RATE, **ntp)]), order="time"
    )
    with tempfile.TemporaryDirectory() as name, bridged_hosts() as (sender, bridge):
        hook, calls = Path(name, "hook"), Path(name, "calls")
        hook.write_text(HOOK.format(calls=calls, netdensest=shlex.join(NETDENSEST)))
        hook.chmod(0o755)
        command = [*bridge.prefix, *NETDENSEST, "run", "--interface", "far", "--hook", str(hook), *flags]
        with (
            subprocess.Popen(
                [*command, "--state-dir", name], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
            ) as daemon,
            raw_socket(sender, "out0") as out,
            raw_socket(bridge, "far") as far,
            ThreadPoolExecutor(1) as pool,
        ):
            try:
                next(line for line in daemon.stderr or [] if b"reading interface" in line)
                sizes = pool.submit(
                    lambda: [len(frame) for frame in iter(lambda: far.recv(2000), LAST_FRAME)]
                )
                send(out, scene)
            finally:
                daemon.terminate()
        passed = sizes.result().count(ATTACK_BYTES)
        return Result(
            passed / ATTACK_RATE, (len(sizes.result()) - passed) / len(usual), calls.read_text().split()
        )


def whole_frame(stored: np.ndarray, size: int) -> bytes:
    return (ADDRESSES + stored[len(ADDRESSES) :].tobytes()).ljust(size, b"\0")


def send(out: socket, scene: np.ndarray) -> None:
    zero, frames = time.monotonic(), packets.pcap_records(scene)[:, 16:]
    for frame, at, size in zip(frames, scene["time"].tolist(), scene["size"].tolist(), strict=True):
        if (wait := zero + at - time.monotonic()) > 0.005:
            time.sleep(wait)
        out.send(whole_frame(frame, size))
    out.send(LAST_FRAME)


@click.command(help=__doc__)
@click.option("--seconds", default=150, help="The length of the attack.")
def main(seconds: int) -> None:
    warm_up()
    rows = []
    for hold in ("0s", "10m"):
        result = attack(25, seconds, ["--hook-hold", hold])
        rows.append(
            [hold, f"{result.passed_seconds:.1f} s", f"{result.usual_share:.1%}", result.calls.count("start")]
        )
    print_table(["hook_hold", "attack that passed", "usual packets that passed", "starts"], rows)


if __name__ == "__main__":
    main()
