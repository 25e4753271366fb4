"""Sampling rates: what records and options state, and which of them applies to a record (RFC 5476)."""

from collections.abc import Iterator

import numpy as np

from netdensest.capture.flows.fields import ABSENT, Role

Scope = tuple[str, int]  # the kind of thing that a rate was announced for, and its number
Rates = dict[Scope, float]
WHOLE_DOMAIN = ("domain", 0)
KINDS = {
    "sampler": Role.SAMPLER,
    "interface": Role.INTERFACE,
    "template": Role.TEMPLATE,
}  # the narrowest first
LEAST_PROBABILITY = 2.0**-32


def stated(values: np.ndarray) -> np.ndarray:
    """The 1 in N that each record states, in any of four ways; 0 if it states none."""
    taken, passed, size, population = (
        values[:, role].astype(float) for role in range(Role.TAKEN, Role.POPULATION + 1)
    )
    rates = np.where((size > 0) & (population > 0), population / size.clip(1), 0)
    for role, bits, real in ((Role.PROBABILITY_32, "u4", "f4"), (Role.PROBABILITY_64, "u8", "f8")):
        chance = values[:, role].astype(bits).view(real)  # ABSENT becomes NaN
        np.divide(1, chance, out=rates, where=(chance >= LEAST_PROBABILITY) & (chance <= 1))
    rates = np.where((taken > 0) & (passed != ABSENT), (taken + passed) / taken.clip(1), rates)
    rates = np.where(values[:, Role.RATE] > 0, values[:, Role.RATE], rates)
    return np.where((rates == 0) & (taken > 0), taken, rates)  # some exporters put N alone in the interval


def announced(options: np.ndarray) -> Iterator[tuple[int, Scope, float]]:
    """For each options record with a rate: the observation domain that it names or ABSENT, the scope, the rate."""
    for record, rate in zip(options.tolist(), stated(options).tolist(), strict=True):
        if rate > 0:
            scopes = ((kind, record[role]) for kind, role in KINDS.items() if record[role] != ABSENT)
            yield record[Role.DOMAIN], next(scopes, WHOLE_DOMAIN), rate


def applying(values: np.ndarray, template: int, known: Rates) -> np.ndarray | float:
    """The announced rate of each record of one set, or 0.

    Records that name no sampler, or no interface, get the rate that all of those share, if there is one.
    """
    rates: np.ndarray | float = known.get(("template", template)) or known.get(WHOLE_DOMAIN, 0)
    for kind in ("interface", "sampler"):
        if not (
            by_number := {number: rate for (its_kind, number), rate in known.items() if its_kind == kind}
        ):
            continue
        if len(distinct := set(by_number.values())) == 1 and not np.any(rates):
            by_number[ABSENT] = distinct.pop()
        rates, numbers = np.full(len(values), rates, float), values[:, KINDS[kind]]
        for number in by_number.keys() & numbers.tolist():
            rates[numbers == number] = by_number[number]
    return rates
