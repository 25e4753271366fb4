"""The retention clock gives the time by which stored data ages.

It follows the traffic's time, but a jump ahead counts only once it has lasted for a day, so that one wrong
timestamp cannot expire everything.
"""

from dataclasses import dataclass

from netdensest.settings.units import DAY, HOUR

MAX_TRUSTED_STEP = HOUR  # a longer step forward may be a wrong timestamp
MIN_CONFIRMATION = DAY  # of traffic at the new time, before such a jump is trusted
MAX_CONFIRMING_GAP = DAY  # a longer gap in that traffic is another jump, and the count starts again


@dataclass
class RetentionClock:
    """The traffic's time in nanoseconds, without jumps ahead that are not yet confirmed."""

    trusted: int | None = None  # the time that retention goes by; None before any traffic
    ahead_for: int = 0  # the traffic's time since an unconfirmed jump; a step counts for an hour at most
    last: int = 0  # the time that was seen last

    def observe(self, time: int) -> None:
        """Advance to a time of the traffic. A step back is trusted at once, since it deletes nothing."""
        step, self.last = time - self.last, time
        if self.trusted is not None and time > self.trusted + MAX_TRUSTED_STEP:
            self.ahead_for = (
                self.ahead_for + min(step, MAX_TRUSTED_STEP) if 0 <= step <= MAX_CONFIRMING_GAP else 0
            )
            if self.ahead_for < MIN_CONFIRMATION:
                return
        self.trusted, self.ahead_for = time, 0
