"""Taking stock of captures without matching them."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

from netdensest.capture.batch import LATEST_TIME, Batch
from netdensest.outputs.inventory import Inventory, TopSource, WatchCount
from netdensest.outputs.watchlist import ExporterRow
from netdensest.settings.units import rfc3339
from netdensest.windows.counts import largest
from netdensest.windows.cutter import Event
from netdensest.windows.intake import Intake
from netdensest.windows.tally import count_sources
from netdensest.windows.windower import Window

TOP = 10


def take_census(batches: Iterable[Batch], intake: Intake, files: int) -> Inventory:
    skipped: Counter[str] = Counter()
    windows: Counter[str | None] = Counter()
    first, last, ip_packets = LATEST_TIME, -1, 0

    def count(events: Iterable[Event]) -> None:
        windows.update(event.watch for event in events if isinstance(event, Window))

    def noted() -> Iterator[Batch]:
        nonlocal first, last, ip_packets
        for whole in batches:
            batch = intake.select(whole)
            skipped.update(batch.skipped)
            first, last = int(batch.time.min(initial=first)), int(batch.time.max(initial=last))
            ip_packets += batch.packets
            count(intake.add(replace(whole[:], disorder=whole.disorder)))
            yield batch
        count(intake.finish())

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
        mistimed={reason: count for reason, count in intake.skipped.items() if reason != "filtered"},
        windows=windows.total(),
        first_time=rfc3339(first) if ip_packets else None,
        last_time=rfc3339(last) if ip_packets else None,
        flow_datagrams=dict(+intake.flows.datagrams) if intake.flows else {},
        flow_problems=dict(+intake.flows.problems) if intake.flows else {},
        warnings=intake.doubts.texts,
        watches=[
            WatchCount(name, cutter.packets, windows[name]) for name, cutter in intake.cutters.items() if name
        ],
        exporters=list(map(ExporterRow.of, intake.flows.exporters.known.values())) if intake.flows else [],
    )
