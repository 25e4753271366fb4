"""A run over capture files."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator, Sequence

from rich.console import Console

from netdensest.capture.files import Captures
from netdensest.outputs.digest import Digest
from netdensest.outputs.jsonl import json_line
from netdensest.outputs.progress import progress_bar
from netdensest.outputs.summary import accounting, advice, print_summary
from netdensest.outputs.text import time_of_day
from netdensest.pipeline import Analysis, Intake, analyse
from netdensest.settings import Settings
from netdensest.units import SECOND
from netdensest.windows.windower import Window

log = logging.getLogger(__name__)

LONGEST_PAUSE = 2 * SECOND  # a paced replay skips the rest of a silence


def run_replay(paths: Sequence[str], settings: Settings, console: Console | None, speed: float) -> None:
    """Ends with a summary on the console, also when interrupted. Without a console, writes JSON lines."""
    captures, intake, analysis, digest = Captures(paths), Intake(settings), Analysis(settings), Digest()
    windows = intake.windows(captures.batches(intake.decode))
    interruption = None
    try:
        with progress_bar(captures.size, hidden=not console and sys.stdout.isatty()) as show:
            for record in analyse(paced(windows, speed) if speed > 0 else windows, analysis):
                digest.add(record)
                distance = f", distance {record.nearest.distance:.2f}" if record.nearest else ""
                show(captures.bytes_read, f"{time_of_day(record.time)}, {digest.packets:,} packets{distance}")
                if not console:
                    sys.stdout.buffer.write(json_line(record))
                    sys.stdout.buffer.flush()
    except KeyboardInterrupt as error:
        interruption = error
    if console:
        print_summary(console, digest, intake.windower.skipped, settings)
    else:
        for line in (accounting(digest, intake.windower.skipped), *advice(digest, settings)):
            log.info("%s", line)
    if interruption:
        raise interruption
    captures.check()


def paced(windows: Iterable[Window], speed: float) -> Iterator[Window]:
    due, previous_end = 0.0, None
    for window in windows:
        if previous_end is None:
            due, previous_end = time.monotonic(), window.start
        pause = min(max(window.start - previous_end, 0), LONGEST_PAUSE)
        due += (pause + window.duration) / SECOND / speed
        previous_end = window.start + window.duration
        time.sleep(max(0, due - time.monotonic()))
        yield window
