"""Taking stock of captures without matching them."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from netdensest.capture.batch import LATEST_TIME, Batch
from netdensest.outputs.inventory import Inventory, TopSource
from netdensest.pipeline import Intake
from netdensest.units import rfc3339
from netdensest.windows.counts import SourceCounts, largest
from netdensest.windows.tally import Tally

TOP = 10
MOST_SOURCES = 6_000_000  # beyond this, the quietest half is forgotten


def take_census(batches: Iterable[Batch], intake: Intake, files: int) -> Inventory:
    tally, windower = Tally(), intake.windower
    skipped: Counter[str] = Counter()
    first, last = LATEST_TIME, -1
    ip_packets = windows = overflowed_at = 0
    for batch in map(intake.select, batches):
        skipped += batch.skipped
        ip_packets += batch.packets
        first, last = int(batch.time.min(initial=first)), int(batch.time.max(initial=last))
        windows += len(windower.add(batch[:]))
        tally.add(batch[:])
        if tally.sources > MOST_SOURCES:
            overflowed_at, tally = max(overflowed_at, tally.sources), _busier_half(tally.counts())
    windows += len(windower.finish())
    counts = tally.counts()
    top = largest(counts.counts, TOP)
    return Inventory(
        files=files,
        packets=ip_packets + skipped.total(),
        ip_packets=ip_packets,
        sources=max(len(counts), overflowed_at),
        sources_exact=not overflowed_at,
        top_sources=[TopSource(intake.grouping.name(counts.address(i)), int(counts.counts[i])) for i in top],
        skipped=dict(skipped),
        mistimed=dict(windower.skipped),
        windows=windows,
        first_time=rfc3339(first) if ip_packets else None,
        last_time=rfc3339(last) if ip_packets else None,
    )


def _busier_half(counts: SourceCounts) -> Tally:
    tally = Tally()
    tally.add(counts.as_batch()[np.argsort(counts.counts)[-MOST_SOURCES // 2 :]])
    return tally
