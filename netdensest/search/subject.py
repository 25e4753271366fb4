"""What `search` looks for and `compare` compares: a capture, an episode, a pattern, or a remembered time."""

import os
import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import msgspec

from netdensest.errors import InputError, UsageError
from netdensest.history.memory.memory import WIDEST_BLOCKS, Memory
from netdensest.history.memory.summary import Summary
from netdensest.history.memory.survey import Survey
from netdensest.outputs.text import date_and_time, printable
from netdensest.pipeline import roll_up_for
from netdensest.search import question
from netdensest.search.times import read_range
from netdensest.settings import Settings
from netdensest.settings.units import counted, rfc3339
from netdensest.storage.blocks import BlockFiles
from netdensest.storage.ledger import Ledger
from netdensest.windows.counts import SourceCounts

LOOKS_LIKE_A_TIME = re.compile(
    r"\s*(\d|(now|today|yesterday|last|mon|tue|wed|thu|fri|sat|sun)(\b|[a-z]*day\b)|.* )", re.I
)
LOOKS_LIKE_A_FILE = re.compile(r"^\.{0,2}/|\.(pcap|pcapng|cap|gz|xz|zst|bz2|lz4)$", re.I)


@dataclass(frozen=True)
class Subject:
    label: str  # how the text was read
    sources: SourceCounts
    remembered: Summary | None = None
    since: int = 0  # of the blocks that it was made of
    until: int = 0

    @property
    def summary(self) -> Summary:
        return self.remembered or Summary.of(self.sources)


def is_time(text: str) -> bool:
    return bool(
        LOOKS_LIKE_A_TIME.match(text) and not os.path.exists(text) and not LOOKS_LIKE_A_FILE.search(text)
    )


class Subjects:
    def __init__(
        self,
        settings: Settings,
        folder: Callable[[], Path],
        ledger: Callable[[], AbstractContextManager[Ledger]],
    ) -> None:
        """The state folder and its ledger are asked for only when they are needed."""
        self.settings, self._folder, self._ledger = settings, folder, ledger

    @cached_property
    def survey(self) -> Survey:
        """From here on, sources are grouped as the memory's latest are."""
        folder = self._folder()
        if os.path.exists(folder) and not os.access(folder, os.R_OK | os.X_OK):
            raise InputError(f"cannot read {folder}: Permission denied; try sudo, or another --state-dir")
        if not (entries := list(BlockFiles(folder).read())):
            raise InputError(
                f"{folder} holds no memory of traffic yet; name the --state-dir of a run or replay"
            )
        last = max(entries, key=lambda entry: int(entry.head["serial"])).head
        self.settings = msgspec.structs.replace(
            self.settings,
            prefix_v4=int(last["prefix_v4"]),
            prefix_v6=int(last["prefix_v6"]),
            window=int(last["tick"]),
        )
        memory = Memory(self.settings, roll_up_for(self.settings).widths)
        memory.restore(entries)
        return Survey(memory)

    def read(self, text: str, since: str | None = None, until: str | None = None) -> Subject:
        """`since` and `until` select a part of a capture."""
        kind, _, name = text.partition(":")
        is_stored = kind in ("episode", "pattern") and not os.path.exists(text)
        if not is_stored and not is_time(text):
            sources = question.from_capture(text, since, until, self.settings)
            return Subject(f"{printable(text)}, {counted(sources.packets, 'packet')}", sources)
        if since or until:
            raise UsageError("--from and --to select a part of a capture; leave them out")
        if not is_stored:
            return self._remembered(text)
        with self._ledger() as ledger:
            sources = question.from_ledger(kind, name, ledger, self.settings)
        return Subject(f"the {counted(len(sources), 'source')} of {kind} {printable(name)}", sources)

    def _remembered(self, text: str) -> Subject:
        survey, heads = self.survey, self.survey.heads
        since, until = read_range(text, survey.now)
        asked = span_in_words(since, until)
        blocks = survey.between(since, until)
        if since == until:  # a moment between the packets of a thin link stands for the nearest ones
            gaps = (heads["start"] - since).clip(0) + (since + 1 - heads["end"]).clip(0)
            blocks = gaps.argsort(kind="stable")[: int(gaps.min() <= WIDEST_BLOCKS[-1])]
        if not len(blocks):
            held = span_in_words(int(heads["start"][0]), survey.now)
            raise InputError(f"no traffic is remembered for {asked}; the memory is of {held}")
        packets = heads["packets"][blocks]
        summary = Summary.mixed(survey.summaries(blocks), packets.tolist())
        since, until = int(heads["start"][blocks].min()), int(heads["end"][blocks].max())
        label = f"{asked}, by {counted(len(blocks), 'block')} of {span_in_words(since, until)}"
        return Subject(label, summary.sources(int(packets.sum())), summary, since, until)


def span_in_words(since: int, until: int) -> str:
    first, last = date_and_time(rfc3339(since)), date_and_time(rfc3339(until))
    return first + (f" to {last.removeprefix(first[:11])}" if until > since else "") + " UTC"
