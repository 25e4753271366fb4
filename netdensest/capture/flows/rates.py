"""Reads the sampling rates that records and options state, and finds the one that applies to a record (RFC 5476).

A rate of N means that one packet in N was sampled. A rate of 0 means that none is known.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from math import prod

import numpy as np

from netdensest.capture.flows.fields import ABSENT, Values
from netdensest.capture.flows.roles import SELECTORS, Role

Scope = tuple[str, int]  # the kind of thing that a rate was announced for, and its number
Announced = float | tuple[int, ...]  # a rate; or, for a selection sequence, its selectors
WHOLE_DOMAIN = ("domain", 0)
SCOPE_KINDS = {  # the kinds of scope, narrowest first
    "sequence": Role.SEQUENCE,
    "sampler": Role.SAMPLER,
    "interface": Role.INTERFACE,
    "egress": Role.EGRESS_INTERFACE,
    "template": Role.TEMPLATE,
}
MIN_PROBABILITY = 2.0**-32  # a smaller sampling probability is ignored
MAX_SAMPLING_RATE = 10**6  # a higher rate is taken as the exporter's mistake
MAX_RATES = 1 << 16  # in one domain; beyond that, the oldest are dropped
INGRESS, EGRESS = 0, 1  # the values of flowDirection


def stated_rates(values: Values) -> np.ndarray:
    """Return the sampling rate that each record states, in any of five ways, or 0 if it states none."""
    rates = np.zeros(len(values))
    for taken, passed in (
        (Role.TIME_TAKEN, Role.TIME_PASSED_OVER),
        (Role.PACKET_INTERVAL, Role.PACKET_SPACE),
    ):
        if values.has(taken):  # some exporters put N alone in the count of those taken
            rate = np.where(
                values[passed] == ABSENT,
                values[taken] * (taken == Role.PACKET_INTERVAL),
                1 + values[passed] / values[taken].clip(1),
            )
            rates = np.where(values[taken] > 0, rate, rates)
    if values.has(Role.SAMPLE_SIZE):
        size, population = values[Role.SAMPLE_SIZE], values[Role.POPULATION]
        rates = np.where((size > 0) & (population > 0), population / size.clip(1), rates)
    for role, bits, real in ((Role.PROBABILITY_32, "u4", "f4"), (Role.PROBABILITY_64, "u8", "f8")):
        if values.has(role):
            probability = values[role].astype(bits).view(real)  # ABSENT becomes NaN
            np.divide(1, probability, out=rates, where=(probability >= MIN_PROBABILITY) & (probability <= 1))
    return np.where(values[Role.RATE] > 0, values[Role.RATE], rates) if values.has(Role.RATE) else rates


def fix_byte_order(rates: np.ndarray) -> np.ndarray:
    """Byte-swap the rates that are too high, or make them 0 if they are too high even then.

    Some releases of MikroTik's RouterOS write the rate in the wrong byte order.
    """
    swapped = np.where(rates < 2**32, rates, 0).astype(np.uint32).byteswap()
    return np.where(rates <= MAX_SAMPLING_RATE, rates, swapped * (swapped <= MAX_SAMPLING_RATE))


def announced_rates(options: Values) -> Iterator[tuple[int, Scope, Announced]]:
    """Yield the domain, scope and announcement of each options record about sampling.

    The domain is ABSENT if the record names none.
    """
    columns = [options[role].tolist() for role in (Role.DOMAIN, *SCOPE_KINDS.values())]
    selectors = zip(*(options[role].tolist() for role in SELECTORS), strict=True)
    for (domain, *numbers), chain, rate in zip(
        zip(*columns, strict=True), selectors, stated_rates(options).tolist(), strict=True
    ):
        scope = next(
            ((kind, n) for kind, n in zip(SCOPE_KINDS, numbers, strict=True) if n != ABSENT), WHOLE_DOMAIN
        )
        if rate > 0:
            yield domain, ("interface", scope[1]) if scope[0] == "egress" else scope, rate
        elif scope[0] == "sequence" and chain[0] != ABSENT:
            yield domain, scope, tuple(selector for selector in chain if selector != ABSENT)


@dataclass(frozen=True, eq=False)
class SamplingRates:
    """The sampling rates that options have announced, by scope.

    It is immutable, because queued records must keep the rates that held when they arrived.
    """

    by_scope: dict[Scope, Announced] = field(default_factory=dict)

    def updated(self, updates: dict[Scope, Announced]) -> "SamplingRates":
        """Return these rates updated with `updates`, or the same object if nothing changes."""
        if all(self.by_scope.get(scope) == announcement for scope, announcement in updates.items()):
            return self
        return SamplingRates(dict(list((self.by_scope | updates).items())[-MAX_RATES:]))

    def for_records(self, values: Values, template: int) -> np.ndarray:
        """Return the rate of each record, or 0. The narrowest scope that has a rate wins.

        Records that name no sampler, or no interface, get the rate that all of those share, if there is one.
        """
        rates = np.full(len(values), self._rate(("template", template)) or self._rate(WHOLE_DOMAIN))
        ingress, egress = values[Role.INTERFACE], values[Role.EGRESS_INTERFACE]
        is_egress = values[Role.DIRECTION] == EGRESS
        for kind, numbers in (
            ("interface", np.where(values[Role.DIRECTION] == ABSENT, egress.clip(0), 0)),
            ("interface", np.where(is_egress & (egress != ABSENT), egress, ingress)),
            ("sampler", values[Role.SAMPLER]),
            ("sequence", values[Role.SEQUENCE]),
        ):
            if kind in self._shared:
                distinct, which = np.unique(numbers, return_inverse=True)
                found = np.array([self._rate((kind, number)) for number in distinct.tolist()])[which]
                rates = np.where(
                    found > 0, found, np.where((numbers == ABSENT) & (rates == 0), self._shared[kind], rates)
                )
        return rates

    def _rate(self, scope: Scope) -> float:
        """Return a scope's rate, or 0.

        That of a selection sequence is the product of its selectors' rates. A selector without a rate is a filter,
        and is left out.
        """
        announcement = self.by_scope.get(scope, 0.0)
        if not isinstance(announcement, tuple):
            return announcement
        rates = [rate for selector in announcement if (rate := self._rate(("sampler", selector)))]
        return prod(rates) if rates else 0.0

    @cached_property
    def _shared(self) -> dict[str, float]:
        """For each kind of scope, the rate that all scopes of that kind have, or 0 if they differ."""
        distinct: defaultdict[str, set[float]] = defaultdict(set)
        for scope in self.by_scope:
            distinct[scope[0]].add(self._rate(scope))
        return {kind: min(rates) if len(rates) == 1 else 0.0 for kind, rates in distinct.items()}
