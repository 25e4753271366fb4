"""Frames through the decoder and the audit, without a container."""

import numpy as np

from netdensest.capture.audit import Audit
from netdensest.capture.batch import Frames
from netdensest.capture.decode import FrameDecoder
from netdensest.capture.layers.walk import OUTERMOST, tunnel_ports
from netdensest.capture.sampler import Sampler
from tests.builders import WIDTH, packets_of


def run(frames, link=1, inner=False, ports=()):
    """The sources, and the skipped frames by reason."""
    lengths = np.array([len(frame) for frame in frames], np.int32)
    data = np.frombuffer(bytearray().join(frames), np.uint8)
    starts, links = (lengths.cumsum() - lengths).astype(np.int32), np.full(len(frames), link, np.int32)
    where = Frames(
        np.zeros(len(frames), np.int64),
        starts,
        lengths,
        links,
        lengths.copy(),
        np.zeros(len(frames), np.int64),
    )
    Audit(tunnel_ports(ports), opens_tunnels=inner)(data, where)
    packets, skipped = packets_of(
        [FrameDecoder(tunnel_ports(ports) if inner else OUTERMOST, Sampler(WIDTH))(data, where)]
    )
    return [source for _, source in packets], skipped
