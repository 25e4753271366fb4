"""Taking stock of captures without matching them."""

from collections import Counter
from collections.abc import Iterable, Iterator

from netdensest.capture.batch import LATEST_TIME, Batch
from netdensest.outputs.inventory import Inventory, TopSource
from netdensest.pipeline import Intake
from netdensest.settings.units import rfc3339
from netdensest.windows.counts import largest
from netdensest.windows.tally import count_sources

TOP = 10


def take_census(batches: Iterable[Batch], intake: Intake, files: int) -> Inventory:
    skipped: Counter[str] = Counter()
    first, last, ip_packets, windows = LATEST_TIME, -1, 0, 0

    def noted() -> Iterator[Batch]:
        nonlocal first, last, ip_packets, windows
        for batch in map(intake.select, batches):
            skipped.update(batch.skipped)
            first, last = int(batch.time.min(initial=first)), int(batch.time.max(initial=last))
            ip_packets += batch.packets
            windows += len(intake.cutter.windower.add(batch[:]))
            yield batch
        windows += len(intake.finish())

    counts, overflowed_at = count_sources(noted())
    top = largest(counts.counts, TOP)
    return Inventory(
        files=files,
        packets=ip_packets + skipped.total(),
        ip_packets=ip_packets,
        sources=max(len(counts), overflowed_at),
        sources_exact=not overflowed_at,
        top_sources=[
            TopSource(intake.cutter.grouping.name(counts.address(i)), int(counts.counts[i])) for i in top
        ],
        skipped=dict(skipped),
        mistimed=dict(intake.cutter.windower.skipped),
        windows=windows,
        first_time=rfc3339(first) if ip_packets else None,
        last_time=rfc3339(last) if ip_packets else None,
        flow_datagrams=dict(+intake.flows.datagrams) if intake.flows else {},
        flow_problems=dict(+intake.flows.problems) if intake.flows else {},
        warnings=intake.doubts.texts,
    )
