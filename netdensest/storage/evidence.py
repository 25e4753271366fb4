"""An episode's sampled headers as a pcap file."""

import struct

import numpy as np

from netdensest.capture.headers import FROM_A_RECORD, chosen
from netdensest.capture.layers.kinds import LINK, RAW
from netdensest.settings.units import SECOND

MOST_PACKETS = 500
NANOSECOND_PCAP, SNAPLEN = 0xA1B23C4D, 65_535


def evidence_of(sample: np.ndarray, *, is_wanted: bool) -> tuple[bytes | None, str | None]:
    """A pcap, or why there is none."""
    if not is_wanted:
        return None, "the setting evidence was false"
    if pcap := as_pcap(sample):
        return pcap, None
    if (sample["link"] == FROM_A_RECORD).any():
        return None, "it came from flow records, which hold none; sFlow's samples do"
    return None, "no source gained in it, or none of their packets was sampled"


def as_pcap(sample: np.ndarray) -> bytes | None:
    """None if no row has its bytes. A pcap has one link type, so frames of several are cut down to IP."""
    rows = chosen(sample, sample["stored"] > 0)
    if not len(rows):
        return None
    rows = chosen(rows, np.argsort(-rows["priority"], kind="stable")[:MOST_PACKETS])
    rows = chosen(rows, np.argsort(rows["time"], kind="stable"))
    link = int(rows["link"][0])
    is_whole = link >= 0 and (rows["link"] == link).all()
    parts = [struct.pack("<IHH8xII", NANOSECOND_PCAP, 2, 4, SNAPLEN, link if is_whole else RAW - LINK)]
    columns = rows[["time", "size", "ip_at", "stored"]].tolist()
    for (time, size, ip_at, stored), frame in zip(columns, rows["frame"], strict=True):
        begin = 0 if is_whole else ip_at
        seconds, fraction = divmod(time, SECOND)
        parts.append(
            struct.pack("<4I", seconds % 2**32, fraction, stored - begin, max(int(size), stored) - begin)
        )
        parts.append(frame[begin:stored].tobytes())
    return b"".join(parts)
