"""Raises an alarm for each key whose sustained rate is far beyond anything in the link's normal traffic.

A key's excess is its reading less twice its own peak. It alarms if that is three times the largest excess that any
key of its group has shown. Bursty traffic makes that threshold high for TCP, and it stays low for NTP replies.

A *part* is about one second of traffic, and a *span* is the last three parts, or two long ones. A *group* is all the
keys with one scope and vector. New peaks are pending at first, and move a step towards use at the end of each *round*.

An alarm that comes out harmless raises only its own key's peak. So a surge of visitors at one host does not hide a
later flood at another.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from netdensest.capture.headers import join_samples, take_rows
from netdensest.detect.constants import (
    FLOOD_HALF_LIFE_SECONDS,
    FLOOD_LEARNING_PARTS,
    FLOOD_TRUSTED_PARTS,
    FLOOD_UNTYPICAL_PARTS,
    GROUP_EXCESS_FACTOR,
    IDLE_FLOOR_SHARE,
    LINK_AVERAGE_SECONDS,
    LONG_SPAN_SECONDS,
    MAX_ALARMS_PER_SPAN,
    MAX_COUNTED_PARTS,
    MAX_HARMLESS_GROWTH,
    MAX_HARMLESS_SECONDS,
    MAX_KEYS_PER_SCOPE,
    MAX_ROUND_SECONDS,
    MAX_THRESHOLD_LINK_FACTOR,
    MIN_FLOOD_DEVIATIONS,
    MIN_FLOOD_PEERS,
    MIN_LONE_HOST_SHARE,
    MIN_SCOPE_SHARE,
    MIN_STEADINESS,
    OWN_PEAK_FACTOR,
    PART_SECONDS,
    ROUND_AGE_SHARE,
    SPAN_PARTS,
)
from netdensest.detect.floods.counting import BITS, PACKETS, PEERS, RATES, answered_rows, read_keys
from netdensest.detect.floods.keys import (
    ANY,
    FIRST_REPLY,
    FROM_HOST,
    SELECTED,
    TCP_SYN,
    TO_HOST,
    UNRELATED,
    WHOLE_LINK,
    FloodKey,
    relations,
    selected_by,
    target_keys,
    vectors_of,
)
from netdensest.detect.floods.peaks import KeyPeaks
from netdensest.kernels.numbering import fast_isin
from netdensest.settings import Settings
from netdensest.settings.units import SECOND, format_rates
from netdensest.windows.windower import Window


class Rates(NamedTuple):
    """Packets and bits a second."""

    packets: float
    bits: float

    def __str__(self) -> str:
        return format_rates(self.packets, self.bits)


class Span(NamedTuple):
    """The sampled headers of the last few seconds, divided into parts."""

    sample: np.ndarray
    ends: np.ndarray  # the index at which each part ends
    seconds: np.ndarray  # of each part

    def without(self, keys: Sequence[FloodKey], *, keeps_answers: bool = False) -> "Span":
        """Return the span less the rows that the keys select, and less the answers to those."""
        if not keys:
            return self
        found = relations(self.sample, keys)
        kept = np.flatnonzero(found != SELECTED if keeps_answers else found == UNRELATED)
        return Span(take_rows(self.sample, kept), kept.searchsorted(self.ends), self.seconds)

    def readings(self, *, with_host_totals: bool = False) -> np.ndarray:
        vectors = vectors_of(self.sample)
        return read_keys(self.sample, vectors, self.ends, self.seconds, with_host_totals=with_host_totals)


class FloodAlarm(NamedTuple):
    """A key that has exceeded its threshold, with the evidence."""

    key: FloodKey
    rates: Rates  # that it sustained
    peak: Rates  # of its normal traffic
    threshold: Rates  # up to which it would not have alarmed
    own: np.ndarray  # its rows of the span
    span: Span  # less the floods that were open
    has_baseline: bool  # otherwise it came while the peaks were first being learned


@dataclass
class HarmlessAlarm:
    """A key whose alarm was found harmless. It is graded less and less often, unless its rate grows."""

    key: FloodKey
    packets: float  # a second, when it was last graded
    graded_at: float  # the detector's age
    wait: float  # the seconds until it is graded again


@dataclass
class Part:
    """The sampled headers and the totals of consecutive windows that last about a second."""

    samples: list[np.ndarray] = field(default_factory=list)
    seconds: float = 0.0
    packets: int = 0
    bytes: int = 0

    def is_idle(self, settings: Settings) -> bool:
        """Whether the whole link is far below `min_packet_rate` and `min_bit_rate`."""
        seconds = self.seconds * IDLE_FLOOR_SHARE
        return not settings.is_above_floor(self.packets / seconds, 8 * self.bytes / seconds)


@dataclass
class FloodDetector:
    """Gathers windows into parts, judges the latest parts each time one is complete, and then learns them."""

    peaks: KeyPeaks = field(default_factory=KeyPeaks)
    parts: list[Part] = field(default_factory=lambda: [Part()])  # the last one is filling
    age: float = 0.0  # seconds of traffic that it has seen
    part_count: int = 0  # that it has completed; a long idle one counts as several
    round_began: float = 0.0  # the age at which the pending peaks last moved on
    usual_packets: float = 0.0  # a second, on the whole link: a moving average without floods
    harmless: list[HarmlessAlarm] = field(default_factory=list)  # of the latest span

    @property
    def is_learning(self) -> bool:
        return self.part_count < FLOOD_LEARNING_PARTS

    @property
    def seconds_left(self) -> float:
        """The time until the part that is filling is complete."""
        return PART_SECONDS - self.parts[-1].seconds

    def interrupt(self) -> None:
        """Drop the parts from before a gap."""
        self.parts = [Part()]

    def add(self, window: Window, seconds: float, settings: Settings) -> Span | None:
        """Take a window that ends `seconds` after the last. Return a span if it is time to judge and learn one.

        There is none while the whole link is far below the floor, since no key can be above it then, unless
        limits for hosts are set.
        """
        part = self.parts[-1]
        part.samples.append(window.headers)
        part.seconds += seconds
        part.packets += window.sources.packets
        part.bytes += window.bytes
        self.age += seconds
        if part.seconds < PART_SECONDS:
            return None
        self.part_count += (
            int(min(part.seconds / PART_SECONDS, MAX_COUNTED_PARTS)) if part.is_idle(settings) else 1
        )
        if self.is_learning and window.input_sample:
            # A watch learns about as fast as its input would, though it has wider windows or no traffic at all.
            each_seconds = window.input_sample.latest_seconds, window.duration / SECOND / MAX_COUNTED_PARTS
            watched_parts = int(window.watched_seconds / max(*each_seconds, PART_SECONDS))
            self.part_count = max(self.part_count, watched_parts)
        parts = self.parts[-SPAN_PARTS:]
        self.parts = [*parts[1 - SPAN_PARTS :], Part()]
        if len(parts) > 1 and parts[-1].seconds + parts[-2].seconds >= LONG_SPAN_SECONDS:
            parts = parts[-2:]
        elif len(parts) < SPAN_PARTS:
            return None
        if not settings.has_host_limits and any(each.is_idle(settings) for each in parts):
            self._average(part.packets, part.seconds)
            return None
        for each in parts:
            each.samples = [join_samples(each.samples)]
        samples = [each.samples[0] for each in parts]
        ends = np.array([*accumulate(map(len, samples))])
        return Span(join_samples(samples), ends, np.array([each.seconds for each in parts]))

    def alarms(
        self, span: Span, readings: np.ndarray, settings: Settings
    ) -> tuple[list[FloodAlarm], np.ndarray]:
        """Return the span's alarms, the largest first, and the readings of the rest. No two have the same packets."""
        whole, found = span, list[FloodAlarm]()
        for _ in range(MAX_ALARMS_PER_SPAN):
            # A flood that begins while the peaks are first learned would be among them.
            peaks = self.peaks.look_up(readings["key"]) * (not self.is_learning)
            allowed = OWN_PEAK_FACTOR * peaks
            if not settings.has_host_limits and not np.count_nonzero(readings["measures"] > allowed):
                break
            thresholds, is_over = self._judge(readings, allowed, settings)
            if not is_over.any() or not len(over := _candidates(span, readings, allowed, is_over)):
                break
            is_answered = answered_rows(span.sample, vectors_of(span.sample))
            by_key: dict[FloodKey, FloodAlarm] = {}
            for index in _most_specific(readings, over):
                key = _key_of(span, readings[index])
                is_own = selected_by(span.sample, [key])
                if key.vector != ANY:
                    is_own &= is_answered == readings["is_answered"][index]
                rates, peak, threshold = (
                    Rates(*each[index, RATES].tolist()) for each in (readings["measures"], peaks, thresholds)
                )
                own = take_rows(span.sample, is_own)
                by_key.setdefault(
                    key, FloodAlarm(key, rates, peak, threshold, own, whole, not self.is_learning)
                )
            found += by_key.values()
            span = span.without(list(by_key), keeps_answers=True)
            readings = span.readings(with_host_totals=settings.has_host_limits)
        return found, readings

    def due(self, alarms: list[FloodAlarm]) -> list[FloodAlarm]:
        """Return the alarms that are to be graded. Each counts as harmless from now on, unless it makes an episode."""
        earlier, self.harmless, due = {each.key: each for each in self.harmless}, [], []
        for alarm in alarms:
            last = earlier.get(alarm.key)
            has_grown = not last or alarm.rates.packets > MAX_HARMLESS_GROWTH * last.packets
            if not last or has_grown or self.age >= last.graded_at + last.wait:
                wait = PART_SECONDS if not last or has_grown else min(2 * last.wait, MAX_HARMLESS_SECONDS)
                last = HarmlessAlarm(alarm.key, alarm.rates.packets, self.age, wait)
                due.append(alarm)
            self.harmless.append(last)
        return due

    def learn(self, span: Span, readings: np.ndarray, calm_readings: np.ndarray, budget_share: float) -> None:
        """Learn a span from which the open floods have been taken out. `calm_readings` lack its alarms too."""
        with_groups = self.part_count >= FLOOD_UNTYPICAL_PARTS and len(self.peaks.slots) > 0
        self.peaks.resize(budget_share)
        self.peaks.learn(_learnable(calm_readings), with_groups=with_groups, at_once=self.is_learning)
        if readings is not calm_readings:
            self.peaks.learn(_learnable(readings), with_groups=False, at_once=self.is_learning)
        self._average(float(span.sample["packets"][span.ends[-2] :].sum()), span.seconds.item(-1))
        elapsed = self.age - self.round_began
        if elapsed >= min(ROUND_AGE_SHARE * self.age, MAX_ROUND_SECONDS):
            self.peaks.end_round(0.5 ** (elapsed / FLOOD_HALF_LIFE_SECONDS))
            self.round_began = self.age

    def discard_pending(self, sample: np.ndarray) -> None:
        """Keep the start of a flood, of which this is a sample, from being learned."""
        if len(self.peaks.slots):
            readings = Span(sample, np.array([len(sample)]), np.ones(1)).readings()
            self.peaks.discard_pending(readings, at_once=self.is_learning)

    def _average(self, packets: float, seconds: float) -> None:
        weight = min(seconds / min(self.age, LINK_AVERAGE_SECONDS), 1) if self.usual_packets else 1
        self.usual_packets += weight * (packets / seconds - self.usual_packets)

    def _judge(
        self, readings: np.ndarray, allowed: np.ndarray, settings: Settings
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each key's thresholds for packets and bits, and whether it alarms.

        A key's excess is the part of its measures that lies above `allowed`.
        """
        measures = readings["measures"]
        excess = measures - allowed
        is_over = settings.is_above_floor(excess[:, PACKETS], excess[:, BITS])
        excess_share = (excess[:, RATES] / np.maximum(measures[:, RATES], 1)).max(axis=1)
        deviations = excess_share * np.sqrt(readings["samples"])
        is_over &= (deviations >= MIN_FLOOD_DEVIATIONS) & (readings["vector"] != ANY)
        # Only SYNs or replies from many senders to one host can be told without a baseline.
        if self.is_learning:
            is_over &= (readings["scope"] == TO_HOST) & (measures[:, PEERS] >= MIN_FLOOD_PEERS)
            is_over &= (readings["vector"] == TCP_SYN) | (readings["vector"] >= FIRST_REPLY)
        if not is_over.any() and not settings.has_host_limits:
            return allowed, is_over
        widening = max(math.sqrt(FLOOD_TRUSTED_PARTS / self.part_count), 1)
        margins = (
            GROUP_EXCESS_FACTOR * widening / settings.sensitivity * self.peaks.look_up(readings["group"])
        )
        margins *= not self.is_learning
        margins[:, PEERS] = np.maximum(margins[:, PEERS], MIN_FLOOD_PEERS)
        highest = MAX_THRESHOLD_LINK_FACTOR * self.usual_packets
        margins[:, PACKETS] = margins[:, PACKETS].clip(0, highest)
        is_over &= (excess > margins).any(axis=1)
        floors = settings.min_packet_rate, settings.min_bit_rate, 0
        thresholds = (allowed + np.maximum(margins, floors))[:, RATES]
        if settings.has_host_limits:
            is_host = readings["vector"] == ANY
            limits = settings.max_host_packet_rate or np.inf, settings.max_host_bit_rate or np.inf
            thresholds[is_host] = limits
            is_over |= is_host & (measures[:, RATES] > thresholds).any(axis=1)
        return thresholds, is_over


def _learnable(readings: np.ndarray) -> np.ndarray:
    """Leave out the totals of hosts, whose limits are set and not learned."""
    is_total = readings["vector"] == ANY
    return readings[~is_total] if is_total.any() else readings


def _key_of(span: Span, reading: np.void) -> FloodKey:
    return FloodKey.of(span.sample[reading["example"] :][:1], int(reading["scope"]), int(reading["vector"]))


def _candidates(span: Span, readings: np.ndarray, allowed: np.ndarray, is_over: np.ndarray) -> np.ndarray:
    """Return the indices of the readings that are over their thresholds, and may be floods.

    A new sender is no flood if its packets go to hosts that have had as much before.
    """
    is_host, is_total = readings["scope"] == TO_HOST, readings["vector"] == ANY
    senders = np.flatnonzero(is_over & (readings["scope"] == FROM_HOST) & ~is_total)
    if len(senders):
        usual = readings[is_host & (readings["measures"][:, RATES] <= allowed[:, RATES]).all(axis=1)]
        is_usual = fast_isin(target_keys(span.sample), target_keys(take_rows(span.sample, usual["example"])))
        for index in senders[:MAX_KEYS_PER_SCOPE]:
            packets = span.sample["packets"] * selected_by(span.sample, [_key_of(span, readings[index])])
            is_over[index] = 2 * (packets @ is_usual) < packets.sum()
    is_steady = (readings["measures"][:, PACKETS] >= MIN_STEADINESS * readings["highest"]) | is_total
    # A wider key seems steady sooner, for its normal traffic. The narrower ones must be among the choices.
    return np.flatnonzero(is_over & fast_isin(readings["vector"], readings["vector"][is_over & is_steady]))


def _most_specific(readings: np.ndarray, over: np.ndarray) -> list[int]:
    """Of the keys that alarm, take the largest one's vector, and the keys of the narrowest scope that holds much of it.

    A host's total is taken only if no vector alarms.
    """
    has_vector = readings["vector"][over] != ANY
    over = over[has_vector] if has_vector.any() else over
    rates = readings["measures"][:, RATES]
    sizes = (rates / np.maximum(rates.max(axis=0), 1)).sum(axis=1)
    over = over[np.argsort(-sizes[over], kind="stable")]
    over = over[readings["vector"][over] == readings["vector"][over[0]]]
    for scope in range(WHOLE_LINK):
        keys = over[readings["scope"][over] == scope]
        shares = sizes[keys] / sizes[over[0]]
        if len(keys) <= MAX_KEYS_PER_SCOPE and shares.sum() >= MIN_SCOPE_SHARE:
            return list(keys)
        if scope == TO_HOST and shares.max(initial=0) >= MIN_LONE_HOST_SHARE:
            return list(keys[:1])
    return list(over[:1])
