"""What sFlow samples and flow records both become."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import Batch, Frames
from netdensest.capture.decode import decode
from netdensest.capture.headers import FROM_A_RECORD, HAVE_PORTS, LATER_FRAGMENT, TCP, TCP_FLAGS, UNKNOWN
from netdensest.capture.sampler import Sampler

ADDRESS_GIVEN, NO_SOURCE = -1, -2  # in place of a link type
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
        rows["to_high"], rows["to_low"], rows["size"] = (
            self.to_high[places],
            self.to_low[places],
            self.size[places],
        )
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

    @classmethod
    def allocate(cls, size: int) -> "Samples":
        columns = [*np.zeros((4, size), np.uint64), np.zeros(size), *np.full((4, size), UNKNOWN)]
        return cls(Frames.allocate(size), Given(*columns), np.empty(size))

    def first(self, count: int) -> "Samples":
        given = Given(*(column[:count] for column in self.given))
        return Samples(self.frames.first(count), given, self.weight[:count])

    def to_batch(self, data: np.ndarray, *, inner: bool, sampler: Sampler | None) -> Batch:
        link, is_sane = self.frames.link, self.weight <= LARGEST_WEIGHT
        weight = np.where(is_sane, self.weight, 0).round().astype(np.int64)
        batch = self._as_given(np.flatnonzero((link == ADDRESS_GIVEN) & (weight > 0)), weight, sampler)
        batch.skipped += Counter(
            not_ip=int(weight[link == NO_SOURCE].sum()), malformed_flow=int((~is_sane).sum())
        )
        if not (is_sampled := (link >= 0) & (weight > 0)).any():
            return batch
        frames = Frames(*(column[is_sampled] for column in self.frames))
        return Batch.join(
            [batch, decode(data, frames, inner=inner, weight=weight[is_sampled], sampler=sampler)]
        )

    def _as_given(self, places: np.ndarray, weight: np.ndarray, sampler: Sampler | None) -> Batch:
        given = self.given._replace(size=self.given.size * (self.given.size <= LARGEST_PACKET))
        batch = Batch(self.frames.time[places], given.high[places], given.low[places], weight[places])
        batch.octets = (given.size[places] * weight[places]).round().astype(np.int64)
        if sampler and len(batch):
            sampler.pick(batch)
            given.complete(batch.headers, places[batch.picked])
        return batch
