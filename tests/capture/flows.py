"""Helpers that pass datagrams to the flow decoder without a capture file."""

import numpy as np

from netdensest.capture.flows.datagrams import Datagrams
from netdensest.settings import loading
from netdensest.windows.counts import SourceCounts
from netdensest.windows.intake import Intake
from tests.builders import START, batch, counts_by_address


def make_decoder(**settings):
    return Intake(loading.load(None, {}, settings), flows=True, headers=True).flows


def decoded(decoder, *payloads, exporter="192.0.2.2", port=1, time=START):
    """Decode the payloads as datagrams from one sender, and return the batch."""
    lengths = np.array(list(map(len, payloads)))
    sender = batch([time] * len(payloads), [exporter] * len(payloads))
    ports = np.full(len(payloads), port)
    datagrams = Datagrams(
        sender.time, lengths.cumsum() - lengths, lengths, ports, ports, sender.high, sender.low
    )
    return decoder.decode(np.frombuffer(bytearray().join(payloads), np.uint8), datagrams)


def feed(decoder, *payloads, **options):
    """Decode the payloads, and return the packets by source and the skipped counts by reason."""
    found = decoded(decoder, *payloads, **options)
    return dict(counts_by_address(SourceCounts.of([found]))), dict(found.skipped)
