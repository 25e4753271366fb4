"""NetFlow and IPFIX messages, gathered so that their records are read in one go.

Python visits each message and set; a kernel reads the records.
"""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from netdensest.capture.flows import messages, rates
from netdensest.capture.flows.domains import ANY_DOMAIN, Domain, Domains, Key
from netdensest.capture.flows.exporters import Exporter, Exporters
from netdensest.capture.flows.fields import ABSENT, Template, Values, read_sets
from netdensest.capture.flows.messages import FIRST_DATA_SET, V5, V5_RECORD, V9, Header, Malformed
from netdensest.capture.flows.roles import Role

LONGEST_NAME = 64


class Setting(NamedTuple):
    """What the records of many sets have in common."""

    exporter: Exporter
    number: int  # of their template
    header_rate: int
    rates: rates.Rates  # of their domain
    other_rates: rates.Rates | None  # of the whole exporter


class Records(NamedTuple):
    values: Values
    time: np.ndarray  # of arrival
    period: np.ndarray  # of the exporter's bursts, then
    setting: np.ndarray  # a place in `settings`
    settings: list[Setting]


class _Message(NamedTuple):
    exporter: Exporter
    domain: Domain
    header: Header
    port: int
    other_records: int | None  # of options; None if some records could not be counted


class NetflowRun:
    def __init__(
        self, data: np.ndarray, domains: Domains, exporters: Exporters, skipped: Counter[str]
    ) -> None:
        self.most_records = 0
        self._data, self._domains, self._exporters, self._skipped = data, domains, exporters, skipped
        self._view = data.data
        self._templates: list[Template] = []  # of each set, as are the next two
        self._spans: list[tuple[int, int]] = []
        self._facts: list[tuple[int, int, int, int]] = []  # time, period, setting, message
        self._settings: dict[Setting, int] = {}
        self._messages: list[_Message] = []

    def add(self, start: int, length: int, port: int, header: Header, key: Key, exporter: Exporter) -> bool:
        """Returns whether the message was sound and held flow records.

        Options anywhere in a message apply to all its records, and so does a template that was missing.
        """
        message, domain, time = self._view[start : start + length], self._domains[key], exporter.last_heard
        data_sets, is_sound, options, flows = [], True, 0, []
        try:
            for number, begin, end in messages.sets(message, header):
                if number >= FIRST_DATA_SET:
                    data_sets.append(
                        (number, domain.template(number, port, time), (start + begin, start + end))
                    )
                elif number in messages.TEMPLATE_SETS[header.version]:
                    found, is_whole = messages.templates(bytes(message[begin:end]), header.version, number)
                    for known_as, each in found:
                        self._domains.learn(domain, known_as, each, port, time)
                    if not is_whole:
                        raise Malformed
        except Malformed:
            self._skipped["malformed_flow"] += 1
            is_sound = False
        is_countable = is_sound
        for number, in_force, span in data_sets:
            template = V5_RECORD if header.version == V5 else in_force or domain.template(number, port, time)
            if not template:
                self._skipped["missing_template"] += 1
                is_countable = False
            elif template.is_options:
                options += self._read_options(key, exporter, template, span)
            else:
                flows.append((number, template, span))
        for number, template, span in flows:
            setting = Setting(
                exporter, number, header.rate, domain.rates, self._domains.rates_of_exporter(key)
            )
            self._templates.append(template)
            self._spans.append(span)
            self._facts.append(
                (
                    time,
                    exporter.period,
                    self._settings.setdefault(setting, len(self._settings)),
                    len(self._messages),
                )
            )
            self.most_records += (span[1] - span[0]) // template.shortest
        self._messages.append(_Message(exporter, domain, header, port, options if is_countable else None))
        return is_sound and bool(flows)

    def finish(self, problems: Counter[str], *, inner: bool) -> Records | None:
        if not self._templates:
            self._count_losses([0] * len(self._messages), problems)
            return None
        values, counts, broken = read_sets(self._data, self._templates, self._spans, inner=inner)
        self._skipped["malformed_flow"] += broken
        *facts, message = np.array(self._facts).T
        self._count_losses(np.bincount(message, counts, len(self._messages)).astype(int).tolist(), problems)
        time, period, setting = (column.repeat(counts) for column in facts)
        return Records(values, time, period, setting, list(self._settings)) if len(values) else None

    def _read_options(self, key: Key, exporter: Exporter, template: Template, span: tuple[int, int]) -> int:
        values, _, broken = read_sets(self._data, [template], [span])
        self._skipped["malformed_flow"] += broken
        by_domain: defaultdict[int, dict[rates.Scope, rates.Announced]] = defaultdict(dict)
        for domain, scope, what in rates.announced(values):
            by_domain[key[3] if domain == ABSENT else domain][scope] = what
            if domain in (ABSENT, 0, key[3]):
                by_domain[ANY_DOMAIN][scope] = what
        for domain, found in by_domain.items():
            self._domains.learn_rates((*key[:3], domain), found)
        if values.has(Role.INTERFACE_NAME):
            names = (
                values[role].tolist() for role in (Role.INTERFACE, Role.INTERFACE_NAME, Role.SECTION_LENGTH)
            )
            for number, at, length in zip(*names, strict=True):
                name = bytes(self._view[at : at + min(length, LONGEST_NAME)]).partition(b"\0")[0]
                self._exporters.name_interface(exporter, number, name.decode(errors="replace").strip())
        return len(values)

    def _count_losses(self, flow_records: list[int], problems: Counter[str]) -> None:
        """Version 9 numbers its datagrams; version 5 and IPFIX number their records."""
        for (exporter, domain, header, port, others), count in zip(self._messages, flow_records, strict=True):
            step = 1 if header.version == V9 else None if others is None else others + count
            if lost := domain.missed(port, header.sequence, step):
                problems["lost_datagrams" if header.version == V9 else "lost_records"] += lost
                exporter.lost += lost
