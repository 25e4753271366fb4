"""Labels: the properties other than the source by which a watch selects traffic.

Each label is a column of a batch, and is read only if some watch needs it or the header sample keeps it.
"""

import numpy as np

from netdensest.capture.batch import OUTGOING, VLAN_SHIFT, Batch, Frames
from netdensest.capture.layers import ip
from netdensest.capture.layers.kinds import ETHERNET, LINK, OLD_QINQ, QINQ, SLL, SLL2, VLAN
from netdensest.capture.octets import u8, u16, u32
from netdensest.kernels.jit import as_int64, inline_parser, kernel, parser

DESTINATION = "to_high", "to_low"
EXPORTER = "exporter_high", "exporter_low"
# Of the addresses of an sFlow agent and its sender, the one that does not name the exporter.
EXPORTER_ALIAS = "alias_high", "alias_low"
LINK_LABELS = "vlan", "ingress", "egress", "is_outgoing"
PLACE_LABELS = *EXPORTER, "ingress", "egress"  # those that the header sample keeps
LABELS = frozenset([*DESTINATION, *EXPORTER, *EXPORTER_ALIAS, *LINK_LABELS])
PACKET_OUTGOING = 4  # Linux's packet type for a frame that the host sent
VLAN_ID_MASK = 0xFFF

# Offsets in the link headers. The protocol is the first field of SLL2, and the packet type that of SLL.
ETHERTYPE_AT = 12
SLL_PROTOCOL_AT = 14
SLL2_INTERFACE_AT = 4
SLL2_PACKET_TYPE_AT = 10
SLL2_PAYLOAD_AT = 20


def label(
    data: np.ndarray,
    frames: Frames,
    ip_at: np.ndarray,
    wanted: frozenset[str],
    columns: dict[str, np.ndarray],
) -> None:
    """Add the `wanted` labels of the frames to `columns`.

    A VLAN, interface or direction that a flow exporter has already supplied is kept, except for a VLAN of 0.
    """
    if wanted & set(DESTINATION):
        columns["to_high"], columns["to_low"] = np.empty((2, len(ip_at)), np.uint64)
        _read_destinations(data, frames, ip_at, columns["to_high"], columns["to_low"])
    if wanted & set(LINK_LABELS):
        vlan, ingress, egress, is_outgoing = found = np.empty((4, len(ip_at)), np.int64)
        _read_link_labels(data, frames, vlan, ingress, egress, is_outgoing)
        exported_vlan = columns.pop("vlan", vlan)
        for name, column in zip(LINK_LABELS, found, strict=True):
            columns.setdefault(name, column)
        columns["vlan"] = np.where(exported_vlan > 0, exported_vlan, vlan)


def add_places(batch: Batch, labels: dict[str, np.ndarray]) -> None:
    """Give the batch's headers the exporters and the interfaces of their entries."""
    high, low, ingress, egress = (np.ascontiguousarray(labels[name]) for name in PLACE_LABELS)
    _copy_places(high, low, ingress.astype(np.uint32), egress.astype(np.uint32), batch.picked, batch.headers)


@kernel
def _copy_places(
    high: np.ndarray,
    low: np.ndarray,
    ingress: np.ndarray,
    egress: np.ndarray,
    picked: np.ndarray,
    rows: np.ndarray,
) -> None:
    for k, i in enumerate(picked):
        rows[k]["exporter_high"], rows[k]["exporter_low"] = high[i], low[i]
        rows[k]["ingress"], rows[k]["egress"] = ingress[i], egress[i]


@parser
def _read_destinations(
    data: np.ndarray, frames: Frames, ip_at: np.ndarray, high: np.ndarray, low: np.ndarray
) -> None:
    for i in range(len(ip_at)):
        high[i], low[i] = ip.destination(
            data[frames.start[i] : frames.start[i] + frames.length[i]], as_int64(ip_at[i])
        )


@parser
def _read_link_labels(
    data: np.ndarray,
    frames: Frames,
    vlan: np.ndarray,
    ingress: np.ndarray,
    egress: np.ndarray,
    is_outgoing: np.ndarray,
) -> None:
    """Read each frame's outermost VLAN, interface and direction. An interface that does not apply is -1.

    The frames must be whole as far as their IP header.
    """
    for i in range(len(vlan)):
        at, link = as_int64(frames.start[i]), LINK + frames.link[i]
        interface, is_outgoing[i] = interface_of(data, frames, i)
        vlan[i] = frames.interface_info[i] >> VLAN_SHIFT
        type_at = at + (ETHERTYPE_AT if link == ETHERNET else SLL_PROTOCOL_AT if link == SLL else 0)
        if not vlan[i] and link in (ETHERNET, SLL, SLL2) and u16(data, type_at) in (VLAN, QINQ, OLD_QINQ):
            vlan[i] = u16(data, at + SLL2_PAYLOAD_AT if link == SLL2 else type_at + 2) & VLAN_ID_MASK
        ingress[i], egress[i] = (-1, interface) if is_outgoing[i] else (interface, -1)


@inline_parser
def interface_of(data: np.ndarray, frames: Frames, i: int) -> tuple[int, bool]:
    """Return the index of a frame's interface, and whether the host sent the frame."""
    at, link = as_int64(frames.start[i]), LINK + frames.link[i]
    if link == SLL2:
        packet_type = u8(data, at + SLL2_PACKET_TYPE_AT)
        return as_int64(u32(data, at + SLL2_INTERFACE_AT)), packet_type == PACKET_OUTGOING
    is_outgoing = (
        u16(data, at) == PACKET_OUTGOING if link == SLL else frames.interface_info[i] & OUTGOING != 0
    )
    return as_int64(frames.interface_info[i] % OUTGOING), is_outgoing
