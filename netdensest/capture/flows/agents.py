"""Decides which address stands for an sFlow agent: that of its sender, or its own if the sender relays several."""

from collections import OrderedDict
from dataclasses import dataclass

from netdensest.capture.flows.exporters import FORGET_AFTER, MAX_EXPORTERS
from netdensest.settings.units import SECOND

Address = tuple[int, int]  # its two halves, as in a batch

# A sender's first agent keeps the sender's address if it was alone for so long. A later change of its name would
# leave its watch without traffic.
SETTLING_TIME = 15 * SECOND


@dataclass(slots=True)
class _Sender:
    lone_agent: Address  # that goes by the sender's address; (0, 0) if none does
    first_heard: int
    last_heard: int


class Agents:
    """The agents that each sender of sFlow has sent for."""

    def __init__(self) -> None:
        self._senders = OrderedDict[Address, _Sender]()  # the one that was heard longest ago is first

    def note(self, sender: Address, agent: Address, time: int) -> None:
        """Note that the sender has sent a datagram of this agent."""
        if not any(agent):
            return
        if known := self._senders.get(sender):
            if known.lone_agent != agent and abs(time - known.first_heard) < SETTLING_TIME:
                known.lone_agent = 0, 0
            known.last_heard = time
            self._senders.move_to_end(sender)
        elif len(self._senders) < MAX_EXPORTERS or self._evict_idle(time):
            self._senders[sender] = _Sender(agent, time, time)

    def name_and_alias(self, sender: Address, agent: Address) -> tuple[Address, Address]:
        """Return the address that names the exporter, and the other one, which a watch may also match."""
        known = self._senders.get(sender)
        return (agent, sender) if known and any(agent) and known.lone_agent != agent else (sender, agent)

    def snapshot(self) -> list[list[int]]:
        """Return for each sender its address, that of its lone agent, and when it was first heard."""
        return [
            [*sender, *known.lone_agent, known.first_heard] for sender, known in list(self._senders.items())
        ]

    def restore(self, saved: list[list[int]]) -> None:
        self._senders = OrderedDict(
            ((high, low), _Sender((a, b), time, time)) for high, low, a, b, time in saved
        )

    def _evict_idle(self, time: int) -> bool:
        """Drop the sender that was heard longest ago if it has long been silent, and return whether it was."""
        sender, known = next(iter(self._senders.items()))
        if is_idle := time - known.last_heard >= FORGET_AFTER:
            del self._senders[sender]
        return is_idle
