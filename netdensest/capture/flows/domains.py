"""What is remembered of each exporter and observation domain, within fixed bounds."""

from collections import Counter, OrderedDict
from dataclasses import dataclass, field
from typing import Any

from netdensest.capture.flows.fields import Template
from netdensest.capture.flows.rates import Rates

MOST_DOMAINS = 4096
MOST_TEMPLATES = MOST_RATES = 512  # in one domain
MOST_FIELDS = 400_000  # in all templates
TEMPLATE_OVERHEAD = 10  # counted as so many fields
LONGEST_GAP = 1 << 20  # in a sequence; a longer one is a restart
REORDERING = 1024

Key = tuple[int, int, int, int]  # the halves of the exporter's address, the protocol's version, the domain


@dataclass
class Domain:
    templates: dict[int, Template] = field(default_factory=dict)
    rates: Rates = field(default_factory=dict)  # never changed: pending records hold it
    next_sequence: int | None = None

    def learn_rates(self, rates: Rates) -> None:
        self.rates = dict(list((self.rates | rates).items())[-MOST_RATES:])

    def missed(self, sequence: int, step: int | None) -> int:
        """How far the sequence number has run ahead. `step` is what this message adds, if that is known."""
        gap = 0 if self.next_sequence is None else (sequence - self.next_sequence) % 2**32
        if gap < 2**32 - REORDERING or sequence < REORDERING:
            self.next_sequence = None if step is None else (sequence + step) % 2**32
        return gap if gap < LONGEST_GAP else 0


class Domains:
    """The domain that has been silent longest makes room."""

    def __init__(self, problems: Counter[str]) -> None:
        self.templates = 0
        self._domains: OrderedDict[Key, Domain] = OrderedDict()
        self._fields, self._problems = 0, problems

    def __getitem__(self, key: Key) -> Domain:
        if key not in self._domains:
            self._domains[key] = Domain()
            self._make_room()
        self._domains.move_to_end(key)
        return self._domains[key]

    def learn(self, domain: Domain, number: int, template: Template) -> None:
        if domain.templates.get(number) == template:
            return
        if number in domain.templates:
            self._forget(domain, number)
        elif len(domain.templates) == MOST_TEMPLATES:
            self._forget(domain, next(iter(domain.templates)))
            self._problems["forgotten_templates"] += 1
        domain.templates[number] = template
        self.templates = self.templates + 1
        self._fields = self._fields + len(template.fields) + TEMPLATE_OVERHEAD
        self._make_room()

    def snapshot(self) -> list[Any]:
        """Safe beside the capture thread: each dictionary is copied in one step."""
        return [
            (
                key,
                [(n, t.fields, t.is_options) for n, t in dict(domain.templates).items()],
                list(domain.rates.items()),
            )
            for key, domain in dict.copy(self._domains).items()
        ]

    def restore(self, saved: list[Any]) -> None:
        for key, templates, rates in saved:
            domain = self[tuple(key)]
            domain.learn_rates({tuple(scope): rate for scope, rate in rates})
            for number, fields, is_options in templates:
                self.learn(domain, number, Template(tuple(map(tuple, fields)), is_options))

    def _forget(self, domain: Domain, number: int) -> None:
        self._fields -= len(domain.templates.pop(number).fields) + TEMPLATE_OVERHEAD
        self.templates -= 1

    def _make_room(self) -> None:
        while len(self._domains) > MOST_DOMAINS or (self._fields > MOST_FIELDS and len(self._domains) > 1):
            _, domain = self._domains.popitem(last=False)
            self._problems["forgotten_templates"] += len(domain.templates)
            for number in list(domain.templates):
                self._forget(domain, number)
