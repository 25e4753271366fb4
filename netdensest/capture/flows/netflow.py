"""NetFlow and IPFIX messages to samples. Python visits each message and set; a kernel reads the records.

A record is timed by its arrival, which no exporter's clock can upset. Its own times give only its duration.
"""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from netdensest.capture.flows import messages, rates, records
from netdensest.capture.flows.domains import Domain, Domains, Key
from netdensest.capture.flows.fields import ABSENT, Template, read_sets
from netdensest.capture.flows.messages import FIRST_DATA_SET, V5, V5_RECORD, V9, Header, Malformed
from netdensest.capture.flows.samples import Samples

LONGEST_FLOW = 150  # seconds; beyond common active timeouts, with room for their jitter


class _Set(NamedTuple):
    template: Template
    span: tuple[int, int]
    time: int
    number: int
    header_rate: int
    announced: rates.Rates
    message: int


class _Message(NamedTuple):
    domain: Domain
    header: Header
    other_records: int | None  # of options; None if some records could not be counted


class NetflowRun:
    """Messages from one buffer, gathered so that their records are read in one go."""

    def __init__(self, data: np.ndarray, domains: Domains, default_rate: int, skipped: Counter[str]) -> None:
        self.most_records = 0
        self._data, self._domains, self._default_rate, self._skipped = data, domains, default_rate, skipped
        self._sets: list[_Set] = []
        self._messages: list[_Message] = []

    def add(self, start: int, length: int, time: int, header: Header, key: Key) -> bool:
        """Returns whether the message was sound and held flow records.

        Options anywhere in a message apply to all its records, and so does a template that was missing.
        """
        message, domain = self._data.data[start : start + length], self._domains[key]
        data_sets, is_countable, options, flows = [], True, 0, []
        try:
            for number, begin, end in messages.sets(message, header):
                if number >= FIRST_DATA_SET:
                    data_sets.append((number, domain.templates.get(number), (start + begin, start + end)))
                elif number in messages.TEMPLATE_SETS[header.version]:
                    for known_as, found in messages.templates(message[begin:end], header.version, number):
                        self._domains.learn(domain, known_as, found)
        except Malformed:
            self._skipped["malformed_flow"] += 1
            is_countable = False
        is_sound = is_countable
        for number, in_force, span in data_sets:
            template = V5_RECORD if header.version == V5 else in_force or domain.templates.get(number)
            if not template:
                self._skipped["missing_template"] += 1
                is_countable = False
            elif template.is_options:
                options += self._read_options(key, template, span)
            else:
                flows.append((number, template, span))
        for number, template, span in flows:
            self._sets.append(
                _Set(template, span, time, number, header.rate, domain.rates, len(self._messages))
            )
            self.most_records += (span[1] - span[0]) // template.shortest
        self._messages.append(_Message(domain, header, options if is_countable else None))
        return is_sound and bool(flows)

    def finish(self, window_seconds: float | None, problems: Counter[str]) -> list[Samples]:
        """Of a flow longer than LONGEST_FLOW, only one window's worth is used: it is no news of the present."""
        if not self._sets:
            self._count_losses(np.zeros(len(self._messages), int), problems)
            return []
        templates, spans, times, *_, message = zip(*self._sets, strict=True)
        values, counts, broken = read_sets(self._data, templates, spans)
        self._skipped["malformed_flow"] += broken
        self._count_losses(np.bincount(message, counts, len(self._messages)).astype(int), problems)
        scale = self._rates(values, counts)
        seconds = records.durations(values)
        problems["bad_times"] += int((seconds < 0).sum())
        directions = records.directions(self._data, values, np.repeat(times, counts))
        for samples in directions:
            samples.weight[:] = (samples.weight * scale).round()
            if window_seconds:
                is_long = (seconds > max(LONGEST_FLOW, window_seconds)) & (samples.weight < 2**53)
                recent = (samples.weight[is_long] * window_seconds / seconds[is_long]).round()
                self._skipped["long_flow"] += int((samples.weight[is_long] - recent).sum())
                samples.weight[is_long] = recent
        return directions

    def _rates(self, values: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The record's own rate, or else the header's or the announced one, or else the default."""
        given = np.repeat([float(each.header_rate) for each in self._sets], counts)
        for each, end, count in zip(self._sets, counts.cumsum().tolist(), counts.tolist(), strict=True):
            if each.announced:
                given[end - count : end] = rates.applying(
                    values[end - count : end], each.number, each.announced
                )
        own = rates.stated(values)
        return np.where(own > 0, own, np.where(given > 0, given, self._default_rate))

    def _read_options(self, key: Key, template: Template, span: tuple[int, int]) -> int:
        values, _, broken = read_sets(self._data, [template], [span])
        self._skipped["malformed_flow"] += broken
        by_domain: defaultdict[int, rates.Rates] = defaultdict(dict)
        for domain, scope, rate in rates.announced(values):
            by_domain[key[3] if domain == ABSENT else domain][scope] = rate
        for domain, found in by_domain.items():
            self._domains[*key[:3], domain].learn_rates(found)
        return len(values)

    def _count_losses(self, flow_records: np.ndarray, problems: Counter[str]) -> None:
        """Version 9 numbers its datagrams; version 5 and IPFIX number their records."""
        for (domain, header, others), count in zip(self._messages, flow_records.tolist(), strict=True):
            if header.version == V9:
                problems["lost_datagrams"] += domain.missed(header.sequence, 1)
            else:
                problems["lost_records"] += domain.missed(
                    header.sequence, None if others is None else others + count
                )
