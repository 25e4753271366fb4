"""Keeps the templates, sampling rates and sequence numbers of each observation domain, in bounded memory."""

from collections import Counter, OrderedDict
from dataclasses import dataclass, field
from typing import Any

from netdensest.capture.flows.fields import Template
from netdensest.capture.flows.rates import Announced, SamplingRates, Scope
from netdensest.settings.units import DAY

# Datagrams can be forged, so everything that they make the decoder remember has a limit.
MAX_DOMAINS = 4096
MAX_TEMPLATES = 512  # in one domain
MAX_PORTS = 16  # source ports whose own templates and sequence numbers a domain keeps
MAX_CACHED_FIELDS = 400_000  # in all templates together; a sampling rate counts as one field
TEMPLATE_OVERHEAD_FIELDS = 10  # what a template costs beside its fields
TEMPLATE_LIFETIME = 7 * DAY  # a template that is neither sent nor used for longer may be a former exporter's
MAX_SEQUENCE_GAP = 1 << 20  # from here up, a jump in the sequence numbers is a restart and not a loss
MAX_REORDERING = 1024  # a sequence number at most this far behind is that of an overtaken message
RESTART_SEQUENCES = 1024  # a sequence that falls back below this number has restarted
ANY_DOMAIN = -1  # the pseudo-domain that collects an exporter's rates from all its domains

Key = tuple[int, int, int, int]  # the halves of the exporter's address, the protocol's version, the domain


@dataclass(slots=True)
class CachedTemplate:
    """The latest template with a given ID, and the one that each source port last sent under that ID."""

    template: Template
    used_at: int | None  # when it was last sent or used; None if a checkpoint did not say
    by_port: dict[int, Template] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """Its cost in fields, which counts against `MAX_CACHED_FIELDS`."""
        return sum(
            len(template.fields) + TEMPLATE_OVERHEAD_FIELDS
            for template in {self.template, *self.by_port.values()}
        )


@dataclass
class Domain:
    """The state of one observation domain of one exporter address.

    Two exporters may share an address. A source port that has sent a template therefore keeps its own, and any
    other port gets the latest.
    """

    templates: dict[int, CachedTemplate] = field(default_factory=dict)
    rates: SamplingRates = field(default_factory=SamplingRates)
    is_shared: bool = False  # whether two ports have sent different templates under one ID
    next_sequences: dict[int, int] = field(default_factory=dict)  # by port if it is shared, else under 0

    def template(self, template_id: int, port: int, now: int) -> Template | None:
        """Return the template with this ID for this port and mark it as used, or None if it is unknown or expired."""
        cached = self.templates.get(template_id)
        if not cached or now - (cached.used_at or now) > TEMPLATE_LIFETIME:
            return None
        cached.used_at = now
        return cached.by_port.get(port, cached.template)

    def count_lost(self, port: int, sequence: int, step: int | None) -> int:
        """Note a message's sequence number, and return how many datagrams or records were lost before it.

        `step` is what this message adds to the sequence. If it is None, the next message cannot show a loss.
        """
        sequences = self.next_sequences
        port = port if self.is_shared else 0
        gap = (sequence - sequences.get(port, sequence)) % 2**32
        if gap < 2**32 - MAX_REORDERING or sequence < RESTART_SEQUENCES:
            sequences.pop(port, None)
            if step is not None:
                _put(sequences, port, (sequence + step) % 2**32)
        return gap if gap < MAX_SEQUENCE_GAP else 0


def _put(by_port: dict[int, Any], port: int, value: Any) -> None:
    """Store the port's value as the newest, and evict the oldest port if there are too many."""
    by_port.pop(port, None)
    by_port[port] = value
    if len(by_port) > MAX_PORTS:
        del by_port[next(iter(by_port))]


class Domains:
    """All observation domains, by key. At a limit, the least recently used domain is evicted."""

    def __init__(self, problems: Counter[str]) -> None:
        self.templates = 0  # how many are cached, in all domains
        self._domains: OrderedDict[Key, Domain] = OrderedDict()
        self._fields, self._problems = 0, problems

    def __getitem__(self, key: Key) -> Domain:
        """Return the domain, which is created if it is new, and mark it as the most recently used."""
        if key not in self._domains:
            self._domains[key] = Domain()
            self._evict_to_limits()
        self._domains.move_to_end(key)
        return self._domains[key]

    def learn(self, domain: Domain, template_id: int, template: Template, port: int, now: int | None) -> None:
        """Cache a template that this source port has sent under the ID `template_id`."""
        cached = domain.templates.get(template_id)
        if cached and now and now - (cached.used_at or now) > TEMPLATE_LIFETIME:
            self._forget(domain, template_id)
            cached = None
        # Parsing is cached, so a repeated template is the same object.
        if cached and cached.template is template is cached.by_port.get(port):
            cached.used_at = now
            return
        if cached:
            self._forget(domain, template_id)
            domain.is_shared |= any(
                other != port and theirs != template for other, theirs in cached.by_port.items()
            )
        elif len(domain.templates) == MAX_TEMPLATES:
            self._forget(domain, next(iter(domain.templates)))
            self._problems["forgotten_templates"] += 1
        cached = domain.templates[template_id] = CachedTemplate(
            template, now, dict(cached.by_port) if cached else {}
        )
        _put(cached.by_port, port, template)
        self.templates, self._fields = self.templates + 1, self._fields + cached.size
        self._evict_to_limits()

    def rates_of_exporter(self, key: Key) -> SamplingRates | None:
        """Return the rates that the key's exporter has announced in any of its domains."""
        domain = self._domains.get((*key[:3], ANY_DOMAIN))
        if domain:
            self._domains.move_to_end((*key[:3], ANY_DOMAIN))
        return domain.rates if domain else None

    def learn_rates(self, key: Key, updates: dict[Scope, Announced]) -> None:
        domain = self[key]
        before, domain.rates = domain.rates, domain.rates.updated(updates)
        self._fields += len(domain.rates.by_scope) - len(before.by_scope)
        self._evict_to_limits()

    def snapshot(self) -> list[Any]:
        """Return the templates and rates as plain data for a checkpoint.

        It is safe to call beside the capture thread, because each dictionary is copied in one step. Of the
        templates with one ID, the latest comes last.
        """
        return [
            (
                key,
                [
                    (template_id, template.fields, template.is_options, port, cached.used_at)
                    for template_id, cached in dict(domain.templates).items()
                    for port, template in dict(cached.by_port).items()
                ],
                list(domain.rates.by_scope.items()),
            )
            for key, domain in dict.copy(self._domains).items()
        ]

    def restore(self, saved: list[Any]) -> None:
        """Load a `snapshot`. One from checkpoint format 1 has neither ports nor times."""
        for key, templates, rates in saved:
            self.learn_rates(tuple(key), {tuple(s): tuple(r) if isinstance(r, list) else r for s, r in rates})
            for template_id, fields, is_options, *origin in templates:
                self.learn(
                    self[tuple(key)],
                    template_id,
                    Template(tuple(map(tuple, fields)), is_options),
                    *(origin or (0, None)),
                )

    def _forget(self, domain: Domain, template_id: int) -> None:
        self._fields -= domain.templates.pop(template_id).size
        self.templates -= 1

    def _evict_to_limits(self) -> None:
        while len(self._domains) > MAX_DOMAINS or (
            self._fields > MAX_CACHED_FIELDS and len(self._domains) > 1
        ):
            _, domain = self._domains.popitem(last=False)
            self._problems["forgotten_templates"] += len(domain.templates)
            self._fields -= len(domain.rates.by_scope)
            for template_id in list(domain.templates):
                self._forget(domain, template_id)
