"""The running totals of the warnings about an input."""

import logging
from collections import Counter
from collections.abc import Mapping

from netdensest.capture.batch import InputWarning

log = logging.getLogger(__name__)

REASONS = (
    "tunnelled", "unopened_tunnel", "cut_tunnel", "mostly_skipped", "offloaded", "seen_twice", "two_clocks",
    "flow_exports", "overwritten", "unknown_rate", "absurd_rate", "estimated_packets", "both_directions",
    "several_hops", "local_times", "ambiguous_times", "log_gaps", "bad_rows", "nfdump_remark",
    "late_flows",
)  # fmt: skip


class InputWarnings:
    """Counts warnings by reason, and keeps and logs only the first text of each reason."""

    def __init__(self) -> None:
        self.counts = Counter(dict.fromkeys(REASONS, 0))
        self.texts: dict[str, str] = {}
        self.is_logged = True  # a command that prints the texts itself turns this off

    def note(self, input_warnings: Mapping[InputWarning, int]) -> None:
        for (reason, text), count in input_warnings.items():
            self.counts[reason] += count
            if reason not in self.texts:
                self.texts[reason] = text
                if self.is_logged:
                    log.warning("%s", text)

    def messages(self) -> list[str]:
        """Return the warnings so far, formatted for display."""
        return [f"Warning: {text}." for text in list(self.texts.values())]
