"""What has been doubted about an input: each reason is told once, and counted for ever."""

import logging
from collections import Counter
from collections.abc import Mapping

from netdensest.capture.batch import Doubt

log = logging.getLogger(__name__)

REASONS = (
    "tunnelled", "unopened_tunnel", "cut_tunnel", "mostly_skipped", "offloaded", "seen_twice", "two_clocks",
    "flow_exports", "overwritten", "unknown_rate", "absurd_rate", "estimated_packets", "both_directions",
)  # fmt: skip


class Doubts:
    def __init__(self) -> None:
        self.counts = Counter(dict.fromkeys(REASONS, 0))
        self.texts: dict[str, str] = {}
        self.is_logged = True  # if not, somebody prints the texts at the end

    def note(self, doubts: Mapping[Doubt, int]) -> None:
        for (reason, text), count in doubts.items():
            self.counts[reason] += count
            if reason not in self.texts:
                self.texts[reason] = text
                if self.is_logged:
                    log.warning("%s", text)

    def sentences(self) -> list[str]:
        return [f"Warning: {text}." for text in list(self.texts.values())]
