"""What watches choose by, beside the source. Each is a column of a batch, made only if some watch needs it."""

import numpy as np

from netdensest.capture.batch import OUTGOING, VLAN_SHIFT, Frames
from netdensest.capture.layers import ip
from netdensest.capture.layers.kinds import ETHERNET, LINK, OLD_QINQ, QINQ, SLL, SLL2, VLAN
from netdensest.capture.octets import u8, u16, u32
from netdensest.kernels.jit import parser, wide

DESTINATION = "to_high", "to_low"
EXPORTER = "exporter_high", "exporter_low"
PLACE = "vlan", "ingress", "egress", "is_outgoing"
LABELS = frozenset([*DESTINATION, *EXPORTER, *PLACE])
SENT_BY_US = 4  # a cooked header's packet type


def label(
    data: np.ndarray,
    frames: Frames,
    ip_at: np.ndarray,
    wanted: frozenset[str],
    columns: dict[str, np.ndarray],
) -> None:
    """What a flow's envelope has told already stands, but for a VLAN of 0."""
    if wanted & set(DESTINATION):
        columns["to_high"], columns["to_low"] = np.empty((2, len(ip_at)), np.uint64)
        _read_destinations(data, frames, ip_at, columns["to_high"], columns["to_low"])
    if wanted & set(PLACE):
        vlan, ingress, egress, is_outgoing = found = np.empty((4, len(ip_at)), np.int64)
        _read_places(data, frames, vlan, ingress, egress, is_outgoing)
        told = columns.pop("vlan", vlan)
        columns |= dict(zip(PLACE, found, strict=True)) | columns | {"vlan": np.where(told > 0, told, vlan)}


@parser
def _read_destinations(
    data: np.ndarray, frames: Frames, ip_at: np.ndarray, high: np.ndarray, low: np.ndarray
) -> None:
    for i in range(len(ip_at)):
        high[i], low[i] = ip.destination(
            data[frames.start[i] : frames.start[i] + frames.length[i]], wide(ip_at[i])
        )


@parser
def _read_places(
    data: np.ndarray,
    frames: Frames,
    vlan: np.ndarray,
    ingress: np.ndarray,
    egress: np.ndarray,
    is_outgoing: np.ndarray,
) -> None:
    """Of frames that reach their IP header. The VLAN is the outermost."""
    for i in range(len(vlan)):
        at, link, port = wide(frames.start[i]), LINK + frames.link[i], frames.port[i]
        interface, is_outgoing[i], vlan[i] = port % OUTGOING, port & OUTGOING != 0, port >> VLAN_SHIFT
        if link == SLL2:
            interface, is_outgoing[i] = u32(data, at + 4), u8(data, at + 10) == SENT_BY_US
        elif link == SLL:
            is_outgoing[i] = u16(data, at) == SENT_BY_US
        type_at = at + (12 if link == ETHERNET else 14 if link == SLL else 0)
        if not vlan[i] and link in (ETHERNET, SLL, SLL2) and u16(data, type_at) in (VLAN, QINQ, OLD_QINQ):
            vlan[i] = u16(data, at + 20 if link == SLL2 else type_at + 2) & 0xFFF
        ingress[i], egress[i] = (-1, interface) if is_outgoing[i] else (interface, -1)
