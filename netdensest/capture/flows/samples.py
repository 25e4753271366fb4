"""The common form of sFlow samples and flow records, and its conversion to a batch."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import Batch, Frames
from netdensest.capture.decode import FrameDecoder
from netdensest.capture.headers import (
    FLOW_RECORD_LINK,
    ICMP,
    ICMP6,
    LATER_FRAGMENT,
    PROTOCOLS_WITH_PORTS,
    TCP,
    TCP_FLAGS_MASK,
    UNKNOWN,
)
from netdensest.capture.layers.kinds import LINK
from netdensest.capture.protocols import ECHO_REQUESTS

# `Frames.link` also says what a sample consists of.
SAMPLED = -LINK  # from here up, it is the link type of a sampled packet header
FROM_FIELDS = SAMPLED - 1  # there is no header, but `FlowFields` has the source
NO_SOURCE = SAMPLED - 2  # there is neither

MAX_WEIGHT = 1 << 40  # a sample that stands for more packets is taken as malformed
MAX_PACKET_BYTES = 1 << 18  # a larger packet size is not believed


class FlowFields(NamedTuple):
    """The fields that records state in place of a packet header.

    Any but the source may be missing: an address or the size is then 0, and the others are UNKNOWN.
    """

    high: np.ndarray  # with `low`, the source address
    low: np.ndarray
    to_high: np.ndarray  # with `to_low`, the destination address
    to_low: np.ndarray
    size: np.ndarray  # the mean size of the record's packets, in bytes
    protocol: np.ndarray
    source_port: np.ndarray
    destination_port: np.ndarray
    flags: np.ndarray  # the union of their TCP flags

    def fill_headers(self, rows: np.ndarray, indices: np.ndarray) -> None:
        """Fill the `Header` rows in `rows` from the records at `indices`.

        Routers report later fragments with both ports 0, and ICMP's type as a port; neither is kept as a port.
        A later fragment has no TCP header, so a record with TCP flags really has the ports 0. The ICMP type is the
        high byte of the destination port in NetFlow, and a whole port in Zeek's logs and from some routers.
        """
        rows["to_high"] = self.to_high[indices]
        rows["to_low"] = self.to_low[indices]
        rows["size"] = self.size[indices]
        protocol, source, destination, flags = (column[indices] for column in self[-4:])
        has_ports = np.isin(protocol, PROTOCOLS_WITH_PORTS)
        has_flags = (protocol == TCP) & (flags > 0)
        is_later = has_ports & (source == 0) & (destination == 0) & ~has_flags
        rows["protocol"], rows["fragment"] = protocol.clip(UNKNOWN, 255), is_later * LATER_FRAGMENT
        for name, port in (("source_port", source), ("destination_port", destination)):
            rows[name] = np.where(has_ports & ~is_later & (port < 2**16), port, UNKNOWN)
        rows["flags"] = np.where(has_flags, flags & TCP_FLAGS_MASK, UNKNOWN)
        icmp_type = np.where(
            np.isin(source, ECHO_REQUESTS), source, np.where(destination > 255, destination >> 8, destination)
        )
        rows["icmp_type"] = np.where(
            (protocol == ICMP) | (protocol == ICMP6), icmp_type.clip(UNKNOWN, 255), UNKNOWN
        )
        rows["link"], rows["ip_length"] = FLOW_RECORD_LINK, UNKNOWN


class Samples(NamedTuple):
    """sFlow samples or flow records. Each is described by `fields`, or by a packet header that `frames` locates."""

    frames: Frames
    fields: FlowFields
    weight: np.ndarray  # the packets that each stands for; float64, so that absurd counts cannot overflow
    columns: dict[str, np.ndarray]  # passed on as `Batch.columns`
    record_packets: np.ndarray | None = None  # of each whole record, if `weight` is only a part of that

    def to_batch(self, data: np.ndarray, decoder: FrameDecoder) -> Batch:
        """Make an entry of each sample that has a source and a weight. Unusable samples are counted as skipped."""
        link, is_sane = self.frames.link, self.weight <= MAX_WEIGHT
        weight = np.where(is_sane, self.weight, 0).round().astype(np.int64)
        has_fields, has_header = (link == FROM_FIELDS) & (weight > 0), (link >= SAMPLED) & (weight > 0)
        parts = []  # there is at least one, so that even an empty batch has its columns
        if has_fields.any() or not has_header.any():
            parts.append(self._from_fields(has_fields, weight, decoder))
        if len(has_header) and has_header.all():
            parts.append(decoder(data, self.frames, weight, dict(self.columns)))
        elif has_header.any():
            columns = {name: column[has_header] for name, column in self.columns.items()}
            parts.append(decoder(data, self.frames.take(has_header), weight[has_header], columns))
        batch = Batch.join(parts)
        batch.skipped += Counter(
            not_ip=int(weight[link == NO_SOURCE].sum()), malformed_flow=int((~is_sane).sum())
        )
        return batch

    def _from_fields(self, has_fields: np.ndarray, weight: np.ndarray, decoder: FrameDecoder) -> Batch:
        """Make a batch of the samples that are described by their fields rather than by a header."""
        fields = self.fields._replace(size=self.fields.size * (self.fields.size <= MAX_PACKET_BYTES))
        octets = (fields.size * weight).round().astype(np.int64)
        batch = Batch(
            self.frames.time, fields.high, fields.low, weight, octets=octets, columns=dict(self.columns)
        )
        if decoder.labels:
            batch.columns |= {"to_high": fields.to_high, "to_low": fields.to_low}
        indices = np.flatnonzero(has_fields)
        if len(indices) < len(batch):
            batch = batch[indices]
        decoder.classify_and_sample(batch)
        if len(batch.picked):
            rows, indices = batch.headers, indices[batch.picked]
            fields.fill_headers(rows, indices)
            if "rate" in self.columns:  # otherwise each is one sampled packet
                rate = self.columns["rate"][indices].clip(1)
                whole = weight if self.record_packets is None else self.record_packets
                rows["samples"] = np.where(
                    rows["packets"] > weight[indices], 1, (weight[indices] / rate).clip(1)
                )
                # The packets of a record were observed one by one, and not as a single sample.
                rows["dispersion"] = rows["packets"] - weight[indices] + rate - 1
                rows["record_packets"] = (whole[indices] / rate).round().clip(1)
                decoder.record_flags.interpret(rows)
        return batch
