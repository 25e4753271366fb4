"""A step is the consecutive windows that are judged, learned and archived together."""

from msgspec import Struct

from netdensest.detect.novelty import Distance
from netdensest.windows.blocks import Block
from netdensest.windows.windower import Window


class StepWindow(Struct):
    """A window of a step, with what the match and the roll-up have found."""

    window: Window
    distance: Distance | None  # to the nearest normal window
    block: Block  # its own
    closed_before: list[Block]  # the coarser blocks that ended without it
    completed: list[Block]  # and those that end with it
    novelty: float = 0.0


Step = list[StepWindow]
