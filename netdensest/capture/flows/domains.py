"""What is remembered of each observation domain, within fixed bounds: templates, rates and sequence numbers."""

from collections import Counter, OrderedDict
from dataclasses import dataclass, field
from typing import Any

from netdensest.capture.flows.fields import Template
from netdensest.capture.flows.rates import Announced, Rates, Scope
from netdensest.settings.units import DAY

MOST_DOMAINS = 4096
MOST_TEMPLATES = 512  # in one domain
MOST_PORTS = 16  # whose own templates and sequence numbers a domain keeps
MOST_FIELDS = 400_000  # in all templates; a rate counts as one
TEMPLATE_OVERHEAD = 10  # counted as so many fields
LONGEST_IDLE = 7 * DAY  # after which a template that was neither sent nor used may be another's
LONGEST_GAP = 1 << 20  # in a sequence; a longer one is a restart
REORDERING = 1024
ANY_DOMAIN = -1

Key = tuple[int, int, int, int]  # the halves of the exporter's address, the protocol's version, the domain


@dataclass(slots=True)
class Known:
    """The latest template with some number, and what each port last sent under that number."""

    template: Template
    used_at: int | None
    by_port: dict[int, Template] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return sum(
            len(template.fields) + TEMPLATE_OVERHEAD for template in {self.template, *self.by_port.values()}
        )


@dataclass
class Domain:
    """Two exporters may share an address. A port that has sent a template keeps it; any other gets the latest."""

    templates: dict[int, Known] = field(default_factory=dict)
    rates: Rates = field(default_factory=Rates)
    is_shared: bool = False  # by ports that disagree
    next_sequences: dict[int, int] = field(default_factory=dict)  # by port, if it is shared

    def template(self, number: int, port: int, now: int) -> Template | None:
        known = self.templates.get(number)
        if not known or now - (known.used_at or now) > LONGEST_IDLE:
            return None
        known.used_at = now
        return known.by_port.get(port, known.template)

    def missed(self, port: int, sequence: int, step: int | None) -> int:
        """How far the sequence number has run ahead. `step` is what this message adds, if that is known."""
        sequences, port = self.next_sequences, port * self.is_shared
        gap = (sequence - sequences.get(port, sequence)) % 2**32
        if gap < 2**32 - REORDERING or sequence < REORDERING:
            sequences.pop(port, None)
            if step is not None:
                _put(sequences, port, (sequence + step) % 2**32)
        return gap if gap < LONGEST_GAP else 0


def _put(by_port: dict[int, Any], port: int, value: Any) -> None:
    by_port.pop(port, None)
    by_port[port] = value
    if len(by_port) > MOST_PORTS:
        del by_port[next(iter(by_port))]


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

    def learn(self, domain: Domain, number: int, template: Template, port: int, now: int | None) -> None:
        known = domain.templates.get(number)
        if known and now and now - (known.used_at or now) > LONGEST_IDLE:
            self._forget(domain, number)
            known = None
        if known and known.template is template is known.by_port.get(
            port
        ):  # the same bytes give the same object
            known.used_at = now
            return
        if known:
            self._forget(domain, number)
            domain.is_shared |= any(
                other != port and theirs != template for other, theirs in known.by_port.items()
            )
        elif len(domain.templates) == MOST_TEMPLATES:
            self._forget(domain, next(iter(domain.templates)))
            self._problems["forgotten_templates"] += 1
        known = domain.templates[number] = Known(template, now, dict(known.by_port) if known else {})
        _put(known.by_port, port, template)
        self.templates, self._fields = self.templates + 1, self._fields + known.size
        self._make_room()

    def rates_of_exporter(self, key: Key) -> Rates | None:
        """Whichever of its domains they came in."""
        domain = self._domains.get((*key[:3], ANY_DOMAIN))
        if domain:
            self._domains.move_to_end((*key[:3], ANY_DOMAIN))
        return domain.rates if domain else None

    def learn_rates(self, key: Key, news: dict[Scope, Announced]) -> None:
        domain = self[key]
        before, domain.rates = domain.rates, domain.rates.with_more(news)
        self._fields += len(domain.rates.by_scope) - len(before.by_scope)
        self._make_room()

    def snapshot(self) -> list[Any]:
        """Safe beside the capture thread: each dictionary is copied in one step. A number's latest comes last."""
        return [
            (
                key,
                [
                    (number, template.fields, template.is_options, port, known.used_at)
                    for number, known in dict(domain.templates).items()
                    for port, template in dict(known.by_port).items()
                ],
                list(domain.rates.by_scope.items()),
            )
            for key, domain in dict.copy(self._domains).items()
        ]

    def restore(self, saved: list[Any]) -> None:
        """Format 1 has neither ports nor times."""
        for key, templates, rates in saved:
            self.learn_rates(tuple(key), {tuple(s): tuple(r) if isinstance(r, list) else r for s, r in rates})
            for number, fields, is_options, *origin in templates:
                self.learn(
                    self[tuple(key)],
                    number,
                    Template(tuple(map(tuple, fields)), is_options),
                    *(origin or (0, None)),
                )

    def _forget(self, domain: Domain, number: int) -> None:
        self._fields -= domain.templates.pop(number).size
        self.templates -= 1

    def _make_room(self) -> None:
        while len(self._domains) > MOST_DOMAINS or (self._fields > MOST_FIELDS and len(self._domains) > 1):
            _, domain = self._domains.popitem(last=False)
            self._problems["forgotten_templates"] += len(domain.templates)
            self._fields -= len(domain.rates.by_scope)
            for number in list(domain.templates):
                self._forget(domain, number)
