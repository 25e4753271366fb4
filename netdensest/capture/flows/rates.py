"""Sampling rates: what records and options state, and which of them applies to a record (RFC 5476)."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from math import prod

import numpy as np

from netdensest.capture.flows.fields import ABSENT, Values
from netdensest.capture.flows.roles import Role

Scope = tuple[str, int]  # the kind of thing that a rate was announced for, and its number
Announced = float | tuple[int, ...]  # a rate; or, for a selection sequence, its selectors
WHOLE_DOMAIN = ("domain", 0)
KINDS = {  # the narrowest first
    "sequence": Role.SEQUENCE,
    "sampler": Role.SAMPLER,
    "interface": Role.INTERFACE,
    "egress": Role.EGRESS_INTERFACE,
    "template": Role.TEMPLATE,
}
SELECTORS = Role.SAMPLER, Role.SAMPLER_2, Role.SAMPLER_3
LEAST_PROBABILITY = 2.0**-32
HIGHEST_RATE = 10**6
MOST_RATES = 1 << 16  # in one domain
EGRESS = 1  # as a flow's direction


def stated(values: Values) -> np.ndarray:
    """The 1 in N that each record states, in any of five ways; 0 if it states none."""
    rates = np.zeros(len(values))
    for taken, passed in ((Role.TIME_TAKEN, Role.TIME_PASSED_OVER), (Role.TAKEN, Role.PASSED_OVER)):
        if values.has(taken):  # some exporters put N alone in the count of those taken
            share = np.where(
                values[passed] == ABSENT,
                values[taken] * (taken == Role.TAKEN),
                1 + values[passed] / values[taken].clip(1),
            )
            rates = np.where(values[taken] > 0, share, rates)
    if values.has(Role.SAMPLE_SIZE):
        size, population = values[Role.SAMPLE_SIZE], values[Role.POPULATION]
        rates = np.where((size > 0) & (population > 0), population / size.clip(1), rates)
    for role, bits, real in ((Role.PROBABILITY_32, "u4", "f4"), (Role.PROBABILITY_64, "u8", "f8")):
        if values.has(role):
            chance = values[role].astype(bits).view(real)  # ABSENT becomes NaN
            np.divide(1, chance, out=rates, where=(chance >= LEAST_PROBABILITY) & (chance <= 1))
    return np.where(values[Role.RATE] > 0, values[Role.RATE], rates) if values.has(Role.RATE) else rates


def made_sane(rates: np.ndarray) -> np.ndarray:
    """Some releases of MikroTik's RouterOS write the rate in the wrong byte order. 0 if that does not explain it."""
    swapped = np.where(rates < 2**32, rates, 0).astype(np.uint32).byteswap()
    return np.where(rates <= HIGHEST_RATE, rates, swapped * (swapped <= HIGHEST_RATE))


def announced(options: Values) -> Iterator[tuple[int, Scope, Announced]]:
    """For each options record about sampling: the observation domain that it names or ABSENT, its scope, and what."""
    columns = [options[role].tolist() for role in (Role.DOMAIN, *KINDS.values())]
    selectors = zip(*(options[role].tolist() for role in SELECTORS), strict=True)
    for (domain, *numbers), chain, rate in zip(
        zip(*columns, strict=True), selectors, stated(options).tolist(), strict=True
    ):
        scope = next(((kind, n) for kind, n in zip(KINDS, numbers, strict=True) if n != ABSENT), WHOLE_DOMAIN)
        if rate > 0:
            yield domain, ("interface", scope[1]) if scope[0] == "egress" else scope, rate
        elif scope[0] == "sequence" and chain[0] != ABSENT:
            yield domain, scope, tuple(selector for selector in chain if selector != ABSENT)


@dataclass(frozen=True, eq=False)
class Rates:
    """Never changed, since records that wait to be read hold it."""

    by_scope: dict[Scope, Announced] = field(default_factory=dict)

    def with_more(self, news: dict[Scope, Announced]) -> "Rates":
        if all(self.by_scope.get(scope) == what for scope, what in news.items()):
            return self
        return Rates(dict(list((self.by_scope | news).items())[-MOST_RATES:]))

    def applying(self, values: Values, template: int) -> np.ndarray:
        """The rate of each record, or 0.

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
        """A selector without a rate is a filter."""
        what = self.by_scope.get(scope, 0.0)
        if not isinstance(what, tuple):
            return what
        rates = [rate for selector in what if (rate := self._rate(("sampler", selector)))]
        return prod(rates) if rates else 0.0

    @cached_property
    def _shared(self) -> dict[str, float]:
        """For each kind of scope, the rate that all of them have, or 0."""
        distinct: defaultdict[str, set[float]] = defaultdict(set)
        for scope in self.by_scope:
            distinct[scope[0]].add(self._rate(scope))
        return {kind: min(rates) * (len(rates) == 1) for kind, rates in distinct.items()}
