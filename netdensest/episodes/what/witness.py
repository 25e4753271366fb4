"""Follows episodes through the samples of headers, and says what their traffic is."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from netdensest.capture.headers import NO_HEADERS, chosen
from netdensest.episodes.episode import PER, Episode
from netdensest.episodes.roster import Roster
from netdensest.episodes.what.describe import mean_size, services_of, targets_of
from netdensest.episodes.what.dossier import Dossier, source_keys, without_background
from netdensest.episodes.what.filters import Filter, find_filter
from netdensest.episodes.what.trail import Trail
from netdensest.records import Network
from netdensest.settings import Settings
from netdensest.windows.prefixes import Grouping

NOTABLE = 0.03  # of an episode's packets, from sources that were seen once and cannot be followed

Atlas = Callable[[np.ndarray], list[Network]]


class Testimony(NamedTuple):
    fields: dict[str, Any]  # of a record
    headers: np.ndarray  # of the episode's own packets


class Witness(NamedTuple):
    settings: Settings
    trail: Trail
    roster: Roster
    atlas: Atlas | None

    def follow(self, episode: Episode) -> Dossier:
        """File the headers of all who may turn out to be its sources, before the trail grows thin."""
        dossier = episode.dossier = episode.dossier or Dossier.opened(self.trail, episode.began)
        if len(headers := dossier.unfiled(self.trail, episode.ended)):
            keys = self._keys(headers)
            is_suspect = np.isin(keys, episode.ceilings.keys)
            if episode.inflow:
                stays = self.roster.stays_of(keys)
                is_suspect |= (stays["since"] > episode.began) | (stays["packets"] == 0)
            dossier.file(headers, is_suspect | _among(keys, episode.blame.followed.keys))
        return dossier

    def testify(self, episode: Episode) -> Testimony:
        dossier = self.follow(episode)
        usual = chosen(dossier.usual, ~_among(self._keys(dossier.usual), episode.blame.followed.keys))
        own = without_background(*self._own(episode, dossier.suspects), usual)
        if episode.blame.packets:
            found = find_filter(own, usual, [prefix.network for prefix in self.settings.never_block])
        else:
            found = Filter("no source gained, so there is nothing to filter")
        rate, size = episode.packets_per_second, mean_size(own) if episode.blame.packets else 0
        peak = max(episode.crest.highest, rate)
        fields = {
            "targets": targets_of(own),
            "services": services_of(own, dossier.context),
            "networks": self.atlas(own) if self.atlas else [],
            "packets_per_second": round(rate, 2),
            "peak_packets_per_second": round(peak, 2),
            "usual_packets_per_second": round(dossier.usual_packets or episode.usual_rate / PER, 2),
            "bits_per_second": size and round(8 * size * rate),
            "peak_bits_per_second": size and round(8 * size * peak),
            "usual_bits_per_second": dossier.usual_bytes and round(8 * dossier.usual_bytes),
            "filter": found.tcpdump,
            "filter_nftables": found.nftables,
            "filter_reason": found.reason,
        }
        return Testimony(fields, own)

    def _own(self, episode: Episode, suspects: np.ndarray) -> tuple[np.ndarray, float]:
        """The rows of the sources that are blamed, and the share of bystanders among those."""
        blame, keys = episode.blame, self._keys(suspects)
        if not blame.packets:
            return NO_HEADERS, 0
        is_own = _among(keys, blame.followed.keys)
        if blame.packets - blame.followed.packets <= NOTABLE * blame.packets:
            return chosen(suspects, is_own), blame.doubt * bool(episode.visitors)
        is_own |= self.roster.stays_of(keys)["packets"] < 1.5 * episode.sample
        others = episode.suspects.without(blame.followed.keys).counts
        singles = others[others < 1.5 * episode.sample].sum() + episode.unlisted * episode.sample
        return chosen(suspects, is_own), max(
            1 - blame.packets / (blame.followed.packets + singles + 1), blame.doubt
        )

    def _keys(self, sample: np.ndarray) -> np.ndarray:
        return source_keys(sample, Grouping(self.settings.prefix_v4, self.settings.prefix_v6))


def _among(keys: np.ndarray, ascending: np.ndarray) -> np.ndarray:
    return np.searchsorted(ascending, keys) < np.searchsorted(ascending, keys, side="right")
