"""The time by which stored things age: the traffic's, but a jump ahead counts only once it has held for a day."""

from dataclasses import dataclass

from netdensest.settings.units import DAY, HOUR

LONGEST_STEP = HOUR


@dataclass
class Calendar:
    trusted: int | None = None
    held: int = 0  # for how long the time has been ahead of that
    last: int = 0

    def see(self, time: int) -> None:
        """A step back is believed at once, since it deletes nothing."""
        step, self.last = time - self.last, time
        if self.trusted is not None and time > self.trusted + LONGEST_STEP:
            self.held = self.held + min(step, LONGEST_STEP) if 0 <= step <= DAY else 0
            if self.held < DAY:
                return
        self.trusted, self.held = time, 0
