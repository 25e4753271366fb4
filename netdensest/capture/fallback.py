"""Link types that the compiled decoder lacks go through scapy, one packet at a time."""

import logging
from functools import cache
from typing import Any

import numpy as np

from netdensest.capture.batch import Frames
from netdensest.capture.layers.kinds import LINK, RAW

log = logging.getLogger(__name__)

_NO_IP = np.int32(253)  # LINKTYPE_NETLINK, which the decoder counts as not IP


def find_ip_with_scapy(data: np.ndarray, frames: Frames, which: np.ndarray) -> bool:
    """Narrow the given frames, in place, to their IP packets. Returns whether any frame changed."""
    links, changed = frames.link[which], False
    for link in np.unique(links).tolist():
        dissector = _dissector(link)
        if dissector is None:
            continue
        changed = True
        for i in which[links == link]:
            frame = data[frames.start[i] : frames.start[i] + frames.length[i]].tobytes()
            offset = _ip_offset(dissector, frame)
            frames.link[i] = _NO_IP if offset < 0 else RAW - LINK
            frames.start[i] += max(offset, 0)
            frames.length[i] -= max(offset, 0)
    return changed


@cache
def _dissector(link: int) -> Any:
    """Return scapy's class for a link type, or None. The cache ensures one warning per link type."""
    import scapy.layers.all  # noqa: F401  # fills the table of link types
    from scapy.config import conf

    dissector = conf.l2types.num2layer.get(link)
    if dissector is None:
        log.warning(
            "link type %d is unknown, so its packets are counted as unknown_link_type; "
            "capture on an Ethernet or IP interface, or with `tcpdump -i any`",
            link,
        )
    else:
        log.warning("link type %d is read through scapy, at a few thousand packets a second", link)
    return dissector


def _ip_offset(dissector: Any, frame: bytes) -> int:
    """Return the offset of the first IP header that scapy finds in the frame, or -1."""
    from scapy.layers.inet import IP
    from scapy.layers.inet6 import IPv6

    try:
        layers = list(dissector(frame).iterpayloads())
    except Exception:  # scapy's dissectors raise all kinds of errors on damaged frames
        return -1
    return next((frame.find(layer.original) for layer in layers if isinstance(layer, IP | IPv6)), -1)
