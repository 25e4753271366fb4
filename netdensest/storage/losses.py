"""Reports stored data that is missing or set aside: in the log, and to the session, for its metrics and its page."""

import logging
from collections import Counter
from pathlib import Path
from typing import Literal, get_args

from netdensest.settings.units import format_count

log = logging.getLogger(__name__)

LossKind = Literal["checkpoint", "episodes", "memory", "alerts", "file"]
LOSS_KINDS: tuple[LossKind, ...] = get_args(LossKind)
SET_ASIDE_INFIX = ".set-aside-"
MAX_KEPT_MESSAGES = 10


def report_loss(kind: LossKind, message: str) -> None:
    """Say what was lost and where the rest is."""
    log.warning("%s", message, extra={"loss": kind})


class Losses(logging.Handler):
    """Collects the losses that are reported in one state folder, until it is closed."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.counts = Counter(dict.fromkeys(LOSS_KINDS, 0))
        self._folder, self._messages = folder, dict[str, None]()
        log.setLevel(logging.WARNING)
        log.addHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._messages:
            self.counts[record.__dict__["loss"]] += 1
            self._messages = self._messages | {message: None}

    def close(self) -> None:
        log.removeHandler(self)
        super().close()

    def set_aside(self) -> list[Path]:
        """Return what this run or an earlier one has set aside, apart from that in the watches' folders."""
        return sorted(self._folder.glob(f"*{SET_ASIDE_INFIX}*"))

    def messages(self) -> list[str]:
        messages = [f"{message[0].upper()}{message[1:]}." for message in self._messages]
        if len(messages) > MAX_KEPT_MESSAGES:
            messages[MAX_KEPT_MESSAGES:] = [f"The log has {len(messages) - MAX_KEPT_MESSAGES:,} more losses."]
        if not messages and (aside := self.set_aside()):
            count = format_count(len(aside), "file")
            return [
                f"An earlier run set aside {count} that it could not use, such as {aside[-1]}; look, and delete."
            ]
        return messages
