"""The headers that an episode gathers, and which of them are its own."""

from dataclasses import dataclass, field

import numpy as np

from netdensest.capture.batch import Batch
from netdensest.capture.headers import NO_HEADERS, chosen, joined, merged
from netdensest.episodes.what.trail import YOUNG_WINDOWS, Trail
from netdensest.windows.counts import keys_of
from netdensest.windows.prefixes import Grouping

MOST_ROWS, USUAL_ROWS = 4096, 8192
CHANCE = 3  # standard deviations
FILED_EVERY = YOUNG_WINDOWS * 2 // 3  # windows


@dataclass
class Dossier:
    suspects: np.ndarray = field(default_factory=NO_HEADERS.copy)
    context: np.ndarray = field(default_factory=NO_HEADERS.copy)  # of the whole link, meanwhile
    until: float = 0.0  # in seconds of traffic
    usual: np.ndarray = field(default_factory=NO_HEADERS.copy)
    usual_packets: float | None = None  # a second
    usual_bytes: float | None = None

    @classmethod
    def opened(cls, trail: Trail, began: float) -> "Dossier":
        """The last calm window is left out, since the episode may have begun within it."""
        for trace in trail.between(began, np.inf):
            trace.is_calm = False
        if not (calm := trail.calm_before(began)[:-1]):
            return cls(until=began)
        seconds = sum(trace.seconds for trace in calm)
        return cls(
            until=began,
            usual=merged((trace.headers for trace in calm), USUAL_ROWS),
            usual_packets=sum(trace.packets for trace in calm) / seconds,
            usual_bytes=sum(trace.bytes for trace in calm) / seconds or None,
        )

    def unfiled(self, trail: Trail, until: float) -> np.ndarray:
        traces, self.until = trail.between(self.until, until), max(self.until, until)
        return joined(trace.headers for trace in traces)

    def file(self, headers: np.ndarray, is_suspect: np.ndarray) -> None:
        self.suspects = merged([self.suspects, chosen(headers, is_suspect)], MOST_ROWS)
        self.context = merged([self.context, headers], MOST_ROWS // 4)


def source_keys(sample: np.ndarray, grouping: Grouping) -> np.ndarray:
    return keys_of(grouping(Batch(sample["time"], sample["high"].copy(), sample["low"].copy())))


def without_background(sample: np.ndarray, doubt: float, usual: np.ndarray) -> np.ndarray:
    """If this share of the sample is bystanders, their packets go where the usual ones do. So a row counts
    only as far as its destination, its service and its shape are each clearly more common than that explains."""
    if not len(sample) or not len(usual) or doubt <= 0:
        return sample
    own_part = np.ones(len(sample))
    for trait in (_destination, _service, _shape):
        _, which = np.unique(np.append(trait(sample), trait(usual)), return_inverse=True)
        here, there = which[: len(sample)], which[len(sample) :]
        seen = np.bincount(here, sample["packets"])[here] / sample["packets"].sum()
        due = doubt * np.bincount(there, usual["packets"], len(which))[here] / usual["packets"].sum()
        is_clear = seen - due > CHANCE * np.sqrt(due * (1 - due) / len(sample))
        own_part = np.minimum(own_part, (1 - due / seen) * is_clear)
    if not own_part.any():  # it is just like the usual traffic
        return sample
    kept = chosen(sample, own_part > 0)
    kept["packets"] *= own_part[own_part > 0]
    return kept


def _destination(sample: np.ndarray) -> np.ndarray:
    return sample["to_high"] ^ sample["to_low"]


def _service(sample: np.ndarray) -> np.ndarray:
    """The lower port is nearly always the server's."""
    return sample["protocol"] + 512 * np.minimum(sample["source_port"], sample["destination_port"])


def _shape(sample: np.ndarray) -> np.ndarray:
    return sample["flags"] + 128 * np.log2(sample["size"] + 1).astype(int)
