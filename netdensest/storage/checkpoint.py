"""The top-level contents of the checkpoint files. `schema.py` gives the names under which fields are stored."""

from dataclasses import dataclass, field
from typing import Any

from netdensest.capture.live.base import LiveInputState
from netdensest.history.archive.retention_clock import RetentionClock
from netdensest.pipeline import AnalysisState
from netdensest.windows.blocks import RollUp
from netdensest.windows.windower import WindowerState


@dataclass
class InputState:
    """The daemon's position in a followed folder, and the packets that are in no closed window yet."""

    source: LiveInputState = field(default_factory=LiveInputState)
    windower: WindowerState | None = None  # if there are no named watches
    watches: dict[str, WindowerState] | None = None  # otherwise, that of each


@dataclass
class InputCheckpoint:
    """The checkpoint of the input. Before format 3, its fields were in one of the two other kinds."""

    input: InputState = field(default_factory=InputState)
    templates: list[Any] = field(default_factory=list)  # as `Domains.snapshot` lists them
    # Counts the checkpoints. This one is written last, so a crash may leave a watch's ahead of it.
    sequence: int = 0
    is_wide: bool | None = None  # whether windows had the width for flow records; None if that is unknown
    senders: list[list[int]] = field(default_factory=list)  # as `Agents.snapshot` lists them


@dataclass
class WatchCheckpoint:
    """The checkpoint of one watch."""

    settings: dict[str, str]  # those that windows must share to be comparable
    analysis: AnalysisState
    sequence: int = 0
    # The watch's block files, as `BlockFiles.listing` gives them.
    block_files: list[tuple[str, int, int]] = field(default_factory=list)


@dataclass
class WatchSetCheckpoint:
    """The checkpoint of what all named watches share."""

    # For each stored watch: the time of its latest window, and whether `split` made it.
    watches: dict[str, tuple[int, bool]] = field(default_factory=dict)
    split: str | None = None  # the value of that setting
    retention_clock: RetentionClock = field(default_factory=RetentionClock)
    roll_up: RollUp | None = None  # of the whole input's memory
