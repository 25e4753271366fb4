"""A step is the consecutive windows that are judged, learned and archived together.

Each call of the signals has a fixed cost, which on a thin link is far more than that of a window's few packets. So
windows are gathered until they have enough samples, or last about a second.
"""

from msgspec import Struct

from netdensest.detect.constants import STEP_SAMPLES
from netdensest.detect.novelty import Distance
from netdensest.windows.blocks import Block
from netdensest.windows.windower import Window

MAX_JOINING_LENGTH_FACTOR = 2  # times the step's length so far; a longer window begins a new step
MAX_STEP_TO_REST_RATIO = 3  # a step goes on if it is so many times as long as the time that it would leave


class StepWindow(Struct):
    """A window of a step, with what the match and the roll-up have found."""

    window: Window
    distance: Distance | None  # to the nearest normal window
    block: Block  # its own
    closed_before: list[Block]  # the coarser blocks that ended without it
    completed: list[Block]  # and those that end with it
    novelty: float = 0.0


class Step:
    """The windows that have been matched, and wait to be judged. `max_length` is in nanoseconds."""

    def __init__(self, max_length: float) -> None:
        self.windows: list[StepWindow] = []
        self._max_length = max_length
        self._samples = self.length = self._end = 0

    def continues_with(self, window: Window) -> bool:
        """Whether a window may join. It must follow the last one directly, and not be much longer than the step."""
        is_ordinary = window.is_judged and not (window.is_partial or window.resets_baseline)
        is_short = window.duration <= MAX_JOINING_LENGTH_FACTOR * self.length
        return is_ordinary and window.start == self._end and is_short

    def add(self, each: StepWindow) -> None:
        self.windows.append(each)
        self._samples += each.window.samples
        self.length += each.window.duration
        self._end = each.block.end

    @property
    def is_complete(self) -> bool:
        """Whether to judge it now. It takes more than enough samples rather than leave a very short next step."""
        left = self._max_length - self.length
        may_end_early = len(self.windows) == 1 or MAX_STEP_TO_REST_RATIO * left > self.length
        return left <= 0 or (self._samples >= STEP_SAMPLES and may_end_early)
