"""What sFlow samples and flow records both become."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import Batch, Frames
from netdensest.capture.decode import FrameDecoder
from netdensest.capture.headers import FROM_A_RECORD, HAVE_PORTS, LATER_FRAGMENT, TCP, TCP_FLAGS, UNKNOWN
from netdensest.capture.layers.kinds import LINK

SAMPLED = -LINK  # from here up, a frame's link is a kind of header
ADDRESS_GIVEN, NO_SOURCE = SAMPLED - 1, SAMPLED - 2
LARGEST_WEIGHT = 1 << 40
LARGEST_PACKET = 1 << 18


class Given(NamedTuple):
    """What a record states in place of a header. It may leave any but the source UNKNOWN, or 0 for an address."""

    high: np.ndarray
    low: np.ndarray
    to_high: np.ndarray
    to_low: np.ndarray
    size: np.ndarray  # the mean of its packets
    protocol: np.ndarray
    source_port: np.ndarray
    destination_port: np.ndarray
    flags: np.ndarray  # all that were seen

    def complete(self, rows: np.ndarray, places: np.ndarray) -> None:
        """Routers report later fragments with both ports 0, and ICMP's type as a port."""
        rows["to_high"] = self.to_high[places]
        rows["to_low"] = self.to_low[places]
        rows["size"] = self.size[places]
        protocol, source, destination, flags = (column[places] for column in self[-4:])
        has_ports = np.isin(protocol, HAVE_PORTS)
        is_later = has_ports & (source == 0) & (destination == 0)
        rows["protocol"], rows["fragment"] = protocol.clip(UNKNOWN, 255), is_later * LATER_FRAGMENT
        for name, port in (("source_port", source), ("destination_port", destination)):
            rows[name] = np.where(has_ports & ~is_later & (port < 2**16), port, UNKNOWN)
        rows["flags"] = np.where((protocol == TCP) & (flags > 0), flags & TCP_FLAGS, UNKNOWN)
        rows["link"], rows["ip_length"] = FROM_A_RECORD, UNKNOWN


class Samples(NamedTuple):
    """Each is `given`, or has a sampled header that `frames` locates."""

    frames: Frames
    given: Given
    weight: np.ndarray  # float64, so that absurd counts cannot overflow
    columns: dict[str, np.ndarray]  # for the batch

    def to_batch(self, data: np.ndarray, decoder: FrameDecoder) -> Batch:
        link, is_sane = self.frames.link, self.weight <= LARGEST_WEIGHT
        weight = np.where(is_sane, self.weight, 0).round().astype(np.int64)
        batch = self._as_given((link == ADDRESS_GIVEN) & (weight > 0), weight, decoder)
        batch.skipped += Counter(
            not_ip=int(weight[link == NO_SOURCE].sum()), malformed_flow=int((~is_sane).sum())
        )
        if not (is_sampled := (link >= SAMPLED) & (weight > 0)).any():
            return batch
        columns = {name: column[is_sampled] for name, column in self.columns.items()}
        sampled = decoder(data, self.frames.take(is_sampled), weight[is_sampled], columns)
        return Batch.join([batch, sampled])

    def _as_given(self, is_given: np.ndarray, weight: np.ndarray, decoder: FrameDecoder) -> Batch:
        given = self.given._replace(size=self.given.size * (self.given.size <= LARGEST_PACKET))
        octets = (given.size * weight).round().astype(np.int64)
        batch = Batch(
            self.frames.time, given.high, given.low, weight, octets=octets, columns=dict(self.columns)
        )
        if decoder.labels:
            batch.columns |= {"to_high": given.to_high, "to_low": given.to_low}
        places = np.flatnonzero(is_given)
        if len(places) < len(batch):
            batch = batch[places]
        decoder.sort_out(batch)
        if len(batch.picked):
            given.complete(batch.headers, places[batch.picked])
        return batch
