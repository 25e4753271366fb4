"""The rate by which each record or sample is scaled, and what is doubtful about it."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from netdensest.capture.batch import Doubt, address
from netdensest.capture.flows.exporters import Exporter, Origin
from netdensest.capture.flows.rates import HIGHEST_RATE, made_sane
from netdensest.settings import Settings

NOTABLE = 0.05  # of an exporter's records


class Scaling:
    def __init__(self, settings: Settings) -> None:
        self.changes: list[
            tuple[Exporter, int]
        ] = []  # so large that what was learned before that time is void
        self._default = settings.sample_rate
        self._overrides = [each.parts for each in settings.exporter_rates]

    def rates(
        self,
        exporter: Exporter,
        claims: Sequence[tuple[Origin, np.ndarray]],
        is_sampled: np.ndarray,
        time: np.ndarray,
        doubts: Counter[Doubt],
    ) -> np.ndarray:
        """For some of one exporter's records. `claims` are the best first, with 0 for none."""
        exporter.records += len(is_sampled)
        if override := self._override(exporter):
            exporter.rate, exporter.rate_from = override, "exporter_rates"
            return np.full(len(is_sampled), float(override))
        rates = np.zeros(len(is_sampled))
        exporter.rate_from = "sample_rate" if self._default > 1 else "assumed"
        for origin, claim in reversed(claims):
            if (is_absurd := claim > HIGHEST_RATE).any():
                absurd, claim = claim[is_absurd][0], made_sane(claim)
                sane = claim[is_absurd][0] or self._default
                text = f"states a sampling rate of {absurd:,.0f}, which is taken as {sane:,.0f}"
                doubts[_doubt("absurd_rate", exporter, text)] += int(is_absurd.sum())
            rates = np.where(claim > 0, claim, rates)
            exporter.rate_from = origin if claim[-1] > 0 else exporter.rate_from
        if self._default == 1 and (unknown := int((is_sampled & (rates == 0)).sum())):
            text = "samples, but has not said at what rate, so its packets are too few until it does"
            doubts[_doubt("unknown_rate", exporter, text)] += unknown
        self._note_guesses(exporter, rates, time)
        rates[rates == 0] = self._default
        exporter.rate = float(rates[-1])
        return rates

    def _override(self, exporter: Exporter) -> int | None:
        """That of the longest prefix."""
        if not self._overrides:
            return None
        sender = address(exporter.high, exporter.low)
        return max(
            ((net.prefixlen, rate) for net, rate in self._overrides if sender in net), default=(0, None)
        )[1]

    def _note_guesses(self, exporter: Exporter, rates: np.ndarray, time: np.ndarray) -> None:
        if exporter.guessed < 0:
            return
        exporter.guessed += int((rates == 0).sum())
        first = int(np.argmax(rates > 0))
        is_settled = rates[-1] not in (0, self._default) and rates[first:].all()
        if is_settled and exporter.guessed > NOTABLE * (exporter.records - len(rates) + first):
            self.changes.append((exporter, int(time[first])))
            exporter.guessed = -1


def _doubt(reason: str, exporter: Exporter, text: str) -> Doubt:
    return Doubt(reason, f"{exporter.name} {text}; --exporter-rates {exporter.name}=N sets it")
