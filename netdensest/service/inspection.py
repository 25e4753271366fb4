"""Counts what captures hold, without matching any windows, for `netdensest inspect`."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

from netdensest.capture.batch import LATEST_TIME, Batch
from netdensest.render.capture_contents import CaptureContents, TopSource, WatchCount
from netdensest.render.watchlist import ExporterRow
from netdensest.settings.units import rfc3339
from netdensest.windows.counts import largest
from netdensest.windows.cutter import Event
from netdensest.windows.intake import Intake
from netdensest.windows.tally import count_sources
from netdensest.windows.windower import Window

TOP_SOURCE_COUNT = 10  # how many of the largest sources are listed


def read_contents(batches: Iterable[Batch], intake: Intake, files: int) -> CaptureContents:
    """Read the batches once, and count their packets, sources, windows, watches and exporters.

    `files` is the number of files that they came from.
    """
    skipped: Counter[str] = Counter()
    windows: Counter[str | None] = Counter()
    first, last, ip_packets = LATEST_TIME, -1, 0

    def count_windows(events: Iterable[Event]) -> None:
        windows.update(event.watch for event in events if isinstance(event, Window))

    def selected_batches() -> Iterator[Batch]:
        """Yield the packets that pass the filters, and keep all the other counts on the way."""
        nonlocal first, last, ip_packets
        for unfiltered in batches:
            batch = intake.select(unfiltered)
            skipped.update(batch.skipped)
            first, last = int(batch.time.min(initial=first)), int(batch.time.max(initial=last))
            ip_packets += batch.packets
            # The skipped counts and the warnings are counted above.
            count_windows(intake.add(replace(unfiltered, skipped=Counter(), input_warnings=Counter())))
            yield batch
        count_windows(intake.finish())

    counts, overflowed_at = count_sources(selected_batches())
    top = largest(counts.counts, TOP_SOURCE_COUNT)
    return CaptureContents(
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
        log_rows=dict(+intake.log_rows),
        warnings=intake.input_warnings.texts,
        watches=[
            WatchCount(name, cutter.packets, windows[name]) for name, cutter in intake.cutters.items() if name
        ],
        exporters=list(map(ExporterRow.of, intake.flows.exporters.known.values())) if intake.flows else [],
    )
