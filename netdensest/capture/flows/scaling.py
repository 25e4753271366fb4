"""Chooses the sampling rate by which each record or sample is scaled, and warns of missing or absurd rates."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import InputWarning, address
from netdensest.capture.flows.exporters import Exporter, RateOrigin
from netdensest.capture.flows.rates import MAX_SAMPLING_RATE, SamplingRates, fix_byte_order
from netdensest.settings import Settings

# If more than this share of an exporter's records had an assumed rate, the true rate invalidates the baseline.
MAX_ASSUMED_SHARE = 0.05


class RecordContext(NamedTuple):
    """What many records have in common, and what decides their sampling rate. A log states only the exporter."""

    exporter: Exporter
    number: int = 0  # their template's ID
    header_rate: int = 0  # the sampling rate in a v5 header, or 0
    rates: SamplingRates | None = None  # of their domain
    exporter_rates: SamplingRates | None = None  # of the whole exporter


class Scaling:
    """Chooses sampling rates from the settings and from what the exporters state."""

    def __init__(self, settings: Settings) -> None:
        # Exporters that stated their rate late, and when. Counts from before do not compare with later ones.
        self.changes: list[tuple[Exporter, int]] = []
        self._default = settings.sample_rate
        self._overrides = [each.parts for each in settings.exporter_rates]

    def rates(
        self,
        exporter: Exporter,
        stated_rates: Sequence[tuple[RateOrigin, np.ndarray]],
        is_sampled: np.ndarray,
        time: np.ndarray,
        input_warnings: Counter[InputWarning],
    ) -> np.ndarray:
        """Return the sampling rate of each of one exporter's records, and update that exporter.

        `stated_rates` has the stated rates from each origin, the most trusted first, with 0 where none is stated. The
        setting `exporter_rates` overrides them, and `sample_rate` is the fallback. `is_sampled` marks the records
        that are known to be sampled, for which a missing rate deserves a warning.
        """
        exporter.records += len(is_sampled)
        if override := self._override(exporter):
            exporter.rate, exporter.rate_from = override, "exporter_rates"
            return np.full(len(is_sampled), float(override))
        rates = np.zeros(len(is_sampled))
        exporter.rate_from = "sample_rate" if self._default > 1 else "assumed"
        for origin, stated_rate in reversed(stated_rates):
            if (is_absurd := stated_rate > MAX_SAMPLING_RATE).any():
                absurd, stated_rate = stated_rate[is_absurd][0], fix_byte_order(stated_rate)
                sane = stated_rate[is_absurd][0] or self._default
                text = f"states a sampling rate of {absurd:,.0f}, which is taken as {sane:,.0f}"
                input_warnings[_rate_warning("absurd_rate", exporter, text)] += int(is_absurd.sum())
            rates = np.where(stated_rate > 0, stated_rate, rates)
            exporter.rate_from = origin if stated_rate[-1] > 0 else exporter.rate_from
        if self._default == 1 and (unknown := int((is_sampled & (rates == 0)).sum())):
            text = "samples, but has not said at what rate, so its packets are too few until it does"
            input_warnings[_rate_warning("unknown_rate", exporter, text)] += unknown
        self._note_assumed_rates(exporter, rates, time)
        rates[rates == 0] = self._default
        exporter.rate = float(rates[-1])
        return rates

    def _override(self, exporter: Exporter) -> int | None:
        """Return the rate of the longest prefix in `exporter_rates` that holds the exporter, if there is one."""
        if not self._overrides:
            return None
        addresses = [
            address(*halves) for halves in ((exporter.high, exporter.low), exporter.alias) if any(halves)
        ]
        return max(
            (
                (-i, net.prefixlen, rate)
                for i, each in enumerate(addresses)
                for net, rate in self._overrides
                if each in net
            ),
            default=(None,),
        )[-1]

    def _note_assumed_rates(self, exporter: Exporter, rates: np.ndarray, time: np.ndarray) -> None:
        """Count the records without a rate, and add to `changes`, once, when a rate follows many of those."""
        if exporter.assumed_rate_records < 0:
            return
        exporter.assumed_rate_records += int((rates == 0).sum())
        first = int(np.argmax(rates > 0))
        is_settled = rates[-1] not in (0, self._default) and rates[first:].all()
        if is_settled and exporter.assumed_rate_records > MAX_ASSUMED_SHARE * (
            exporter.records - len(rates) + first
        ):
            self.changes.append((exporter, int(time[first])))
            exporter.assumed_rate_records = -1


def _rate_warning(reason: str, exporter: Exporter, text: str) -> InputWarning:
    return InputWarning(reason, f"{exporter.name} {text}; --exporter-rates {exporter.name}=N sets it")
