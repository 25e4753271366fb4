"""Turns the sampled headers of an episode into a pcap file, which is stored as its evidence."""

import struct

import numpy as np

from netdensest.capture.headers import FLOW_RECORD_LINK, take_rows
from netdensest.capture.layers.kinds import LINK, RAW
from netdensest.settings.units import SECOND

MAX_PACKETS = 500  # in one pcap; those with the highest sampling priority are kept
NANOSECOND_PCAP_MAGIC = 0xA1B23C4D
PCAP_VERSION = 2, 4
SNAPLEN = 65_535  # bytes


def evidence_of(sample: np.ndarray, *, is_wanted: bool) -> tuple[bytes | None, str | None]:
    """Return a pcap of the sample and None, or else None and the reason why there is no pcap."""
    if not is_wanted:
        return None, "the setting evidence was false"
    if pcap := as_pcap(sample):
        return pcap, None
    if (sample["link"] == FLOW_RECORD_LINK).any():
        return None, "it came from flow records, which hold none; sFlow's samples do"
    return None, "no source gained in it, or none of their packets was sampled"


def as_pcap(sample: np.ndarray) -> bytes | None:
    """Encode the headers that have their frame's bytes as a pcap, or return None if none has.

    A pcap has one link type, so if the frames have several, each is written from its IP header on.
    """
    rows = take_rows(sample, sample["stored"] > 0)
    if not len(rows):
        return None
    rows = take_rows(rows, np.argsort(-rows["priority"], kind="stable")[:MAX_PACKETS])
    rows = take_rows(rows, np.argsort(rows["time"], kind="stable"))
    link = int(rows["link"][0])
    keeps_link_layer = link >= 0 and (rows["link"] == link).all()
    link_type = link if keeps_link_layer else RAW - LINK
    parts = [struct.pack("<IHH8xII", NANOSECOND_PCAP_MAGIC, *PCAP_VERSION, SNAPLEN, link_type)]
    columns = rows[["time", "size", "ip_at", "stored"]].tolist()
    for (time, size, ip_at, stored), frame in zip(columns, rows["frame"], strict=True):
        begin = 0 if keeps_link_layer else ip_at
        seconds, fraction = divmod(time, SECOND)
        parts.append(
            struct.pack("<4I", seconds % 2**32, fraction, stored - begin, max(int(size), stored) - begin)
        )
        parts.append(frame[begin:stored].tobytes())
    return b"".join(parts)
