"""Expand a table of flow records into a pcap. Each record's packets get random times within it.

python -m benchmarks.generators.expand branch-office.csv.xz --hours 6 9 | netdensest replay -
"""

import argparse
import ipaddress
import lzma
import struct
import sys
from typing import BinaryIO

import numpy as np

EPOCH = 1_700_006_400  # a midnight
TCP, SYN, ACK = 6, 0x02, 0x10
COLUMNS = "start", "seconds", "src", "dst", "protocol", "sport", "dport", "flags", "packets", "bytes"
FLOW = np.dtype([(name, "f8") for name in COLUMNS])
PACKET = np.dtype([("time", "f8"), ("src", "u4"), ("dst", "u4"), ("protocol", "u1"), ("sport", "u2"), ("dport", "u2"),
                   ("flags", "u1"), ("size", "u2")])  # fmt: skip
RECORD = np.dtype([("sec", "<u4"), ("usec", "<u4"), ("kept", "<u4"), ("size", "<u4"), ("macs", "V12"), ("type", ">u4"),
                   ("ip_length", ">u2"), ("fragment", ">u4"), ("ttl", "u1"), ("protocol", "u1"), ("checksum", ">u2"),
                   ("src", ">u4"), ("dst", ">u4"), ("sport", ">u2"), ("dport", ">u2"), ("udp_length", ">u2"),
                   ("unused", "V6"), ("offset", "u1"), ("flags", "u1"), ("rest", "V6")])  # fmt: skip


def read_flows(file: str) -> np.ndarray:
    def address(text: str) -> int:
        return int(ipaddress.IPv4Address(text))

    with lzma.open(file, "rt") as lines:
        return np.loadtxt(lines, FLOW, delimiter=",", skiprows=1, converters={2: address, 3: address})


def expand(flows: np.ndarray, since: float = 0, until: float = np.inf) -> np.ndarray:
    """Return the packets between two times. A flow with the SYN flag has one SYN, or only SYNs if it has no ACK."""
    flows = flows[
        (flows["start"] + flows["seconds"] >= since) & (flows["start"] < until) & (flows["packets"] > 0)
    ]
    counts, flags = flows["packets"].astype(np.int64), flows["flags"].astype(np.uint8)
    packets = np.zeros(counts.sum(), PACKET)
    for name in ("src", "dst", "protocol", "sport", "dport"):
        packets[name] = np.repeat(flows[name].astype(PACKET[name]), counts)
    packets["size"] = np.repeat(np.clip(flows["bytes"] / counts + 14, 60, 9014).astype(np.uint16), counts)
    packets["flags"] = np.repeat(np.where(flags & (SYN | ACK) == SYN, SYN, ACK).astype(np.uint8), counts)
    position = np.random.default_rng(0).random(len(packets))
    opens = flags & (SYN | ACK) == SYN | ACK
    first = (np.cumsum(counts) - counts)[opens]
    packets["flags"][first], position[first] = (
        np.where(flows["sport"] > flows["dport"], SYN, SYN | ACK)[opens],
        0,
    )
    packets["time"] = np.repeat(flows["start"], counts) + np.repeat(flows["seconds"], counts) * position
    return packets[(packets["time"] >= since) & (packets["time"] < until)]


def write_pcap(packets: np.ndarray, file: BinaryIO, epoch: int = EPOCH) -> None:
    file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1))
    for rows in np.array_split(np.argsort(packets["time"], kind="stable"), len(packets) // 10**6 + 1):
        part, out = packets[rows], np.zeros(len(rows), RECORD)
        out["sec"], out["usec"] = np.divmod(
            np.round(part["time"] * 1e6).astype(np.int64) + epoch * 10**6, 10**6
        )
        for name in ("src", "dst", "protocol", "sport", "dport", "size"):
            out[name] = part[name]
        is_tcp = part["protocol"] == TCP
        out["kept"], out["type"], out["ttl"], out["ip_length"] = (
            RECORD.itemsize - 16,
            0x0800_4500,
            64,
            part["size"] - 14,
        )
        out["udp_length"], out["offset"], out["flags"] = (
            ~is_tcp * (part["size"] - 34),
            is_tcp * 0x50,
            is_tcp * part["flags"],
        )
        file.write(out.tobytes())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table")
    parser.add_argument("--hours", type=float, nargs=2, default=[0, 12], metavar=("FROM", "TO"))
    args = parser.parse_args()
    write_pcap(expand(read_flows(args.table), *(hours * 3600 for hours in args.hours)), sys.stdout.buffer)
