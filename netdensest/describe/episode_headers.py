"""The sampled headers that an episode collects, and how the bystanders' packets are taken out of them."""

from dataclasses import dataclass, field

import numpy as np

from netdensest.capture.batch import Batch
from netdensest.capture.headers import NO_HEADERS, effective_samples, join_samples, merge_samples, take_rows
from netdensest.describe.groups import End, address_halves, hosts, pairs, share, sums_for
from netdensest.detect.header_buffer import FULL_WINDOWS, HeaderBuffer
from netdensest.windows.counts import NO_SOURCES, SourceCounts, keys_of
from netdensest.windows.input_sample import TimedSample
from netdensest.windows.prefixes import Grouping

MAX_ROWS = 4096  # of an episode's own packets
USUAL_ROWS = 8192  # of the normal traffic before it
USUAL_SECONDS = 90.0  # of the latest normal traffic, from which those are drawn; more if that has too few
MIN_ROWS = 128  # of each of the two, however many watches share the memory
FULL_SAMPLE_BUDGET_SHARE = 1 / 16  # a watch with less of a lone one's memory keeps fewer rows
MIN_DEVIATIONS = 3  # standard deviations, by which a feature must be more common than the bystanders explain
MIN_TARGET_SENDERS = 8  # an effective number, for a target to be that of a crowd
COLLECT_EVERY_WINDOWS = FULL_WINDOWS * 2 // 3  # so that they are collected before the buffer thins them


@dataclass
class EpisodeHeaders:
    """Samples of the packets that an episode's selector took, and of the normal traffic before it."""

    selected: np.ndarray = field(default_factory=NO_HEADERS.copy)
    latest: np.ndarray = field(default_factory=NO_HEADERS.copy)  # the part of those that was collected last
    until: float = 0.0  # in seconds of traffic
    usual: np.ndarray = field(default_factory=NO_HEADERS.copy)
    usual_packets: float | None = None  # a second
    usual_bytes: float | None = None

    @classmethod
    def before(cls, buffer: HeaderBuffer, began: float) -> "EpisodeHeaders":
        """Start with the normal traffic before `began`, less the last window, in which the episode may have begun."""
        if not (calm := buffer.calm_before(began)[:-1]):
            return cls(until=began)
        calm = calm[-windows_for_usual([(len(sample.headers), sample.seconds) for sample in calm]) :]
        seconds = sum(sample.seconds for sample in calm)
        return cls(
            until=began,
            usual=merge_samples((sample.headers for sample in calm), USUAL_ROWS),
            usual_packets=sum(sample.packets for sample in calm) / seconds,
            usual_bytes=sum(sample.bytes for sample in calm) / seconds or None,
        )

    @property
    def usual_sample(self) -> TimedSample:
        return TimedSample(self.usual, self.usual_seconds)

    @property
    def usual_seconds(self) -> float:
        """The time that `usual` stands for, or 1 if it is empty."""
        return (
            float(self.usual["packets"].sum() / self.usual_packets)
            if self.usual_packets and len(self.usual)
            else 1.0
        )

    def uncollected(self, buffer: HeaderBuffer, until: float) -> np.ndarray:
        """Return the buffer's headers that have not been collected yet, up to this traffic time."""
        samples, self.until = buffer.between(self.until, until), max(self.until, until)
        return join_samples(sample.headers for sample in samples)

    def collect(self, selected: np.ndarray) -> None:
        self.selected, self.latest = merge_samples([self.selected, selected], MAX_ROWS), selected

    def shrink(self, budget_share: float) -> None:
        """Thin the samples for a watch that has this share of the memory."""
        if (part := budget_share / FULL_SAMPLE_BUDGET_SHARE) < 1:
            self.selected = merge_samples([self.selected], max(int(MAX_ROWS * part), MIN_ROWS))
            self.latest = merge_samples([self.latest], max(int(MAX_ROWS * part), MIN_ROWS))
            self.usual = merge_samples([self.usual], max(int(USUAL_ROWS * part), MIN_ROWS))

    def discount(self, is_unusual: np.ndarray, kept_share: float) -> None:
        """Keep only this share of some rows of `usual`, which have turned out to be mostly the episode's own."""
        seconds, usual = self.usual_seconds, self.usual
        self.usual = take_rows(usual, ~is_unusual | (usual["priority"] * kept_share > usual["packets"]))
        self.usual_packets = float(self.usual["packets"].sum() / seconds) or None
        self.usual_bytes = float(self.usual["packets"] @ self.usual["size"] / seconds) or None

    def fade(self) -> None:
        """Let all that has been collected weigh no more than the latest part, because the traffic has changed."""
        if len(self.latest):
            factor = self.latest["packets"].sum() / self.selected["packets"].sum()
            earlier = self.selected.copy()
            earlier["packets"] *= factor
            earlier["priority"] *= factor
            self.selected = merge_samples([earlier, self.latest], MAX_ROWS)


def windows_for_usual(sizes: list[tuple[int, float]]) -> int:
    """Return how many of the latest windows make a sample of normal traffic, given the rows and seconds of each."""
    rows, seconds = np.cumsum(sizes[::-1], axis=0).T
    return 1 + int(max(rows.searchsorted(USUAL_ROWS), seconds.searchsorted(USUAL_SECONDS)))


def is_among(keys: np.ndarray, ascending: np.ndarray) -> np.ndarray:
    """Return for each key whether it is in the ascending array. The keys may be in any order."""
    return np.searchsorted(ascending, keys) < np.searchsorted(ascending, keys, side="right")


def source_counts(sample: np.ndarray, grouping: Grouping) -> SourceCounts:
    """Return the packets that each source's rows stand for, rounded so that their sum is kept."""
    if not len(sample):
        return NO_SOURCES
    packets = np.diff(np.cumsum(sample["packets"]).round(), prepend=0).astype(np.int64)
    counts = SourceCounts.of(
        [grouping(Batch(sample["time"], sample["high"].copy(), sample["low"].copy(), packets))]
    )
    return counts.with_counts(counts.counts)


def address_keys(sample: np.ndarray, end: End, grouping: Grouping) -> np.ndarray:
    """Return for each row the key under which the address at one end is counted as a source."""
    high, low = address_halves(sample, end)
    return keys_of(grouping(Batch(sample["time"], high.copy(), low.copy())))


def without_background(sample: np.ndarray, bystander_share: float, usual: np.ndarray) -> np.ndarray:
    """Remove the packets that bystanders, who make this share of the sample, are expected to have sent.

    Their packets go where the usual ones do. So a row counts only as far as its destination, its service and its
    shape are each clearly more common than that explains.
    """
    if not len(sample) or not len(usual) or bystander_share <= 0:
        return sample
    own_part = np.ones(len(sample))
    for feature in (_destination, _service, _shape):
        _, which = np.unique(np.append(feature(sample), feature(usual)), return_inverse=True)
        here, there = which[: len(sample)], which[len(sample) :]
        seen = np.bincount(here, sample["packets"])[here] / sample["packets"].sum()
        due = (
            bystander_share * np.bincount(there, usual["packets"], len(which))[here] / usual["packets"].sum()
        )
        is_clear = seen - due > MIN_DEVIATIONS * np.sqrt(due * (1 - due) / effective_samples(sample))
        own_part = np.minimum(own_part, (1 - due / seen) * is_clear)
    if not own_part.any():  # it is just like the usual traffic
        return sample
    kept = take_rows(sample, own_part > 0)
    kept["packets"] *= own_part[own_part > 0]
    return kept


def without_stray_targets(crowd: np.ndarray) -> np.ndarray:
    """Remove the targets that only a few senders of a crowd have, unless the crowd is spread over such targets.

    They are those of bystanders, such as a download that began meanwhile.
    """
    packets, targets = crowd["packets"], hosts(crowd, "target")
    by_pair, by_target = (sums_for(groups, groups, packets) for groups in (pairs(crowd), targets))
    is_stray = by_target**2 < MIN_TARGET_SENDERS * sums_for(targets, targets, packets * by_pair)
    return take_rows(crowd, ~is_stray) if share(crowd, is_stray) < 0.5 else crowd


def _destination(sample: np.ndarray) -> np.ndarray:
    return sample["to_high"] ^ sample["to_low"]


def _service(sample: np.ndarray) -> np.ndarray:
    """Return the protocol and the lower port, which is nearly always the server's."""
    return sample["protocol"] + 512 * np.minimum(sample["source_port"], sample["destination_port"])


def _shape(sample: np.ndarray) -> np.ndarray:
    """Return the TCP flags and the octave of the size."""
    return sample["flags"] + 128 * np.log2(sample["size"] + 1).astype(int)
