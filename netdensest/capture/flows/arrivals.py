"""Makes a batch of exported flow records, which are timed by their arrival.

No exporter's clock can upset that time. From there a record is spread over as long a time as it covers, so a flow
that is exported once a minute becomes a steady stream, one active timeout late.
"""

from collections import Counter

import numpy as np

from netdensest.capture.batch import Batch
from netdensest.capture.decode import FrameDecoder
from netdensest.capture.flows.hops import EXPORTER_HASH
from netdensest.capture.flows.interpreter import MAX_EXACT_COUNT, RecordInterpreter
from netdensest.capture.flows.long_flows import Timing
from netdensest.capture.flows.netflow import ExportedRecords
from netdensest.capture.flows.records import FlowRecords, addresses
from netdensest.kernels.hashing import GOLDEN
from netdensest.settings.units import SECOND

MAX_SPREAD_SECONDS = 300.0  # of a record that covers more, only this much is recent enough to count


def batch_of_exports(
    data: np.ndarray,
    found: ExportedRecords,
    interpret: RecordInterpreter,
    decoder: FrameDecoder,
    *,
    spreads: bool,
) -> Batch:
    """Interpret exported records, and return them as a batch.

    With `spreads`, the records are prepared for `FlowSpreader`. Without it, each counts in full on arrival.
    """
    source, destination = addresses(data, found.values, inner=len(decoder.ports) > 0)
    exporters = [(each.exporter.high, each.exporter.low, each.exporter.hash) for each in found.contexts]
    high, low, hashes = np.array(exporters, np.uint64).T[:, found.context]
    records = FlowRecords(found.values, source, destination, (high, low), found.time)
    directions, timing, diagnostics = interpret(records, found.contexts, found.context)

    columns, batches = {EXPORTER_HASH: hashes.astype(np.uint32)}, [diagnostics]
    if spreads:
        columns |= _spread_columns(timing, found.period, source[1])
    recent_share = MAX_SPREAD_SECONDS / np.maximum(timing.seconds, MAX_SPREAD_SECONDS) if spreads else 1.0
    for samples in directions:
        whole = samples.weight
        kept = np.where(whole < MAX_EXACT_COUNT, (whole * recent_share).round(), whole)
        diagnostics.skipped += Counter(long_flow=int((whole - kept).sum()))
        recent = samples._replace(weight=kept, columns=samples.columns | columns)
        batches.append(recent.to_batch(data, decoder))
    return Batch.join(batches)


def _spread_columns(timing: Timing, period: np.ndarray, source: np.ndarray) -> dict[str, np.ndarray]:
    """Return two columns of nanoseconds: `lead` is the delay before spreading, and `span` is its length.

    A flow that is shorter than its exporter's period may have been anywhere between the last two bursts. A hash
    of `source`, the low half of its address, chooses where.
    """
    span = timing.seconds.clip(0, MAX_SPREAD_SECONDS) * SECOND
    lead = timing.lead.clip(0, MAX_SPREAD_SECONDS) * SECOND
    if period.any():
        is_timed = ~np.isnan(timing.start) | (span > 0)
        span = np.where(is_timed, span, period)
        phase = (source * GOLDEN >> np.uint64(40)) * 2.0**-24
        lead = np.where(timing.continues, lead, phase * (period - span).clip(0))
    return {"span": span.astype(np.int64), "lead": lead.astype(np.int64)}
