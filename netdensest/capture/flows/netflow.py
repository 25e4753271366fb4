"""Collects NetFlow and IPFIX messages, so that the records of many are read in one go.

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
from netdensest.capture.flows.scaling import RecordContext

MAX_NAME_BYTES = 64  # a longer interface name is cut, which bounds the memory


class ExportedRecords(NamedTuple):
    """The flow records of consecutive messages. Each array has one entry per record."""

    values: Values
    time: np.ndarray  # of arrival, in nanoseconds since the epoch
    period: np.ndarray  # the exporter's `period` at that time
    context: np.ndarray  # an index into `contexts`
    contexts: list[RecordContext]


class _Message(NamedTuple):
    exporter: Exporter
    domain: Domain
    header: Header
    port: int
    other_records: int | None  # its options records; None if some of its records could not be counted


class NetflowMessages:
    """Consecutive NetFlow and IPFIX messages in one buffer.

    `add` applies each message's templates and options at once, and queues its data sets. `finish` reads them all.
    """

    def __init__(
        self, data: np.ndarray, domains: Domains, exporters: Exporters, skipped: Counter[str]
    ) -> None:
        self.max_records = 0  # an upper bound on the flow records that are queued
        self._data, self._domains, self._exporters, self._skipped = data, domains, exporters, skipped
        self._view = data.data
        self._templates: list[Template] = []  # one for each queued set, as in the next two lists
        self._spans: list[tuple[int, int]] = []
        # The time of arrival, the exporter's period, and the indices of the context and of the message.
        self._set_details: list[tuple[int, int, int, int]] = []
        self._contexts: dict[RecordContext, int] = {}  # the index of each
        self._messages: list[_Message] = []

    def add(self, start: int, length: int, port: int, header: Header, key: Key, exporter: Exporter) -> bool:
        """Take one message, and return whether it was well formed and held flow records.

        Options anywhere in a message apply to all its records, and so does a template that was missing.
        """
        message = self._view[start : start + length]
        domain = self._domains[key]
        time = exporter.last_heard
        data_sets = []
        is_well_formed = True
        try:
            for number, begin, end in messages.sets(message, header):
                if number >= FIRST_DATA_SET:
                    data_sets.append(
                        (number, domain.template(number, port, time), (start + begin, start + end))
                    )
                elif number in messages.TEMPLATE_SETS[header.version]:
                    found, is_whole = messages.templates(bytes(message[begin:end]), header.version, number)
                    for template_id, each in found:
                        self._domains.learn(domain, template_id, each, port, time)
                    if not is_whole:
                        raise Malformed
        except Malformed:
            self._skipped["malformed_flow"] += 1
            is_well_formed = False
        is_countable = is_well_formed
        options = 0  # records
        flows = []  # the data sets that hold flow records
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
            context = RecordContext(
                exporter, number, header.rate, domain.rates, self._domains.rates_of_exporter(key)
            )
            self._templates.append(template)
            self._spans.append(span)
            self._set_details.append(
                (
                    time,
                    exporter.period,
                    self._contexts.setdefault(context, len(self._contexts)),
                    len(self._messages),
                )
            )
            self.max_records += (span[1] - span[0]) // template.min_record_bytes
        self._messages.append(_Message(exporter, domain, header, port, options if is_countable else None))
        return is_well_formed and bool(flows)

    def finish(self, problems: Counter[str], *, inner: bool) -> ExportedRecords | None:
        """Read the queued sets and count the losses. Returns None if there are no flow records."""
        if not self._templates:
            self._count_losses([0] * len(self._messages), problems)
            return None
        values, counts, broken = read_sets(self._data, self._templates, self._spans, inner=inner)
        self._skipped["malformed_flow"] += broken
        *details, message = np.array(self._set_details).T
        self._count_losses(np.bincount(message, counts, len(self._messages)).astype(int).tolist(), problems)
        time, period, context = (column.repeat(counts) for column in details)
        return ExportedRecords(values, time, period, context, list(self._contexts)) if len(values) else None

    def _read_options(self, key: Key, exporter: Exporter, template: Template, span: tuple[int, int]) -> int:
        """Learn the sampling rates and interface names in a set of options, and return its number of records."""
        values, _, broken = read_sets(self._data, [template], [span])
        self._skipped["malformed_flow"] += broken
        own_domain = key[3]
        by_domain: defaultdict[int, dict[rates.Scope, rates.Announced]] = defaultdict(dict)
        for domain, scope, announcement in rates.announced_rates(values):
            by_domain[own_domain if domain == ABSENT else domain][scope] = announcement
            if domain in (ABSENT, 0, own_domain):
                by_domain[ANY_DOMAIN][scope] = announcement
        for domain, found in by_domain.items():
            self._domains.learn_rates((*key[:3], domain), found)
        if values.has(Role.INTERFACE_NAME):
            names = (
                values[role].tolist() for role in (Role.INTERFACE, Role.INTERFACE_NAME, Role.SECTION_LENGTH)
            )
            for number, at, length in zip(*names, strict=True):
                name = bytes(self._view[at : at + min(length, MAX_NAME_BYTES)]).partition(b"\0")[0]
                self._exporters.name_interface(exporter, number, name.decode(errors="replace").strip())
        return len(values)

    def _count_losses(self, flow_records: list[int], problems: Counter[str]) -> None:
        """Count the gaps in sequence numbers.

        Version 9 numbers its datagrams; version 5 and IPFIX number their records.
        """
        for (exporter, domain, header, port, others), count in zip(self._messages, flow_records, strict=True):
            step = 1 if header.version == V9 else None if others is None else others + count
            if lost := domain.count_lost(port, header.sequence, step):
                problems["lost_datagrams" if header.version == V9 else "lost_records"] += lost
                exporter.lost += lost
