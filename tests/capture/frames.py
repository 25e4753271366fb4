"""Runs bare frames through the decoder and the input checks, without a capture file."""

import numpy as np

from netdensest.capture.batch import Frames
from netdensest.capture.decode import FrameDecoder
from netdensest.capture.input_checks import InputChecks
from netdensest.capture.layers.walk import NO_TUNNEL_PORTS, tunnel_ports
from netdensest.capture.sampler import Sampler
from tests.builders import WIDTH, packets_of


def decode_frames(frames, link=1, inner=False, ports=()):
    """Return the frames' sources, and the skipped frames by reason.

    The input checks run only to show that they do not raise.
    """
    lengths = np.array([len(frame) for frame in frames], np.int32)
    data = np.frombuffer(bytearray().join(frames), np.uint8)
    starts, links = (lengths.cumsum() - lengths).astype(np.int32), np.full(len(frames), link, np.int32)
    positions = Frames(
        np.zeros(len(frames), np.int64),
        starts,
        lengths,
        links,
        lengths.copy(),
        np.zeros(len(frames), np.int64),
    )
    InputChecks(tunnel_ports(ports), opens_tunnels=inner)(data, positions)
    packets, skipped = packets_of(
        [FrameDecoder(tunnel_ports(ports) if inner else NO_TUNNEL_PORTS, Sampler(WIDTH))(data, positions)]
    )
    return [source for _, source in packets], skipped
