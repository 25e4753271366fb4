"""An episode as a record."""

from typing import Any

import msgspec
import numpy as np

from netdensest.episodes import explain
from netdensest.episodes.episode import PER, Episode
from netdensest.episodes.signatures import Catalogue, strongest
from netdensest.records import EpisodeEnd, EpisodeRecord, Reason
from netdensest.settings.units import rfc3339
from netdensest.windows.counts import SourceCounts
from netdensest.windows.prefixes import Grouping


def gained_share(episode: Episode) -> float:
    return min(episode.blame.packets / max(episode.evidence.packets, 1), 1.0)


def lost_share(episode: Episode) -> float:
    """Of the usual packets."""
    return min(episode.missing.packets / PER / (episode.usual.packets / episode.usual_seconds), 1.0)


def findings(episode: Episode, number: int, grouping: Grouping, catalogue: Catalogue) -> dict[str, Any]:
    """The fields of a record that follow from the evidence so far."""
    blame, usual, packets = episode.blame, episode.usual, max(episode.evidence.packets, 1)
    prefixes, signature = explain.prefix_grouping(grouping), strongest(blame.followed)

    def by_prefix(sources: SourceCounts) -> SourceCounts:
        return explain.by_prefix(sources, grouping)

    def fallen(missing: SourceCounts, returned: SourceCounts) -> tuple[SourceCounts, np.ndarray, np.ndarray]:
        usual_shares = np.minimum(missing.counts / PER * episode.usual_seconds / usual.packets, 1)
        return missing, returned.counts_of(missing.keys) / packets, usual_shares

    missing, returned = episode.missing, episode.evidence.returned
    return {
        "episode": number,
        "began": rfc3339(episode.began_at),
        "kind": episode.kind,
        "why": episode.why,
        "share": round(gained_share(episode), 4),
        "named_share": round(min(blame.named.packets / packets, gained_share(episode)), 4),
        "gained_sources": round(blame.sources),
        "sampling_rate": max(1, int(signature.counts.min(initial=round(episode.sample)))),
        "top_sources": explain.rises(blame.named, packets, usual, grouping),
        "top_prefixes": explain.as_prefixes(
            explain.rises(by_prefix(blame.named), packets, by_prefix(usual), prefixes)
        ),
        "lost_sources": explain.falls(*fallen(missing, returned), grouping),
        "lost_prefixes": explain.as_prefixes(
            explain.falls(*fallen(by_prefix(missing), by_prefix(returned)), prefixes)
        ),
        "resembles": catalogue.resemblance(signature, signature.packets / episode.sample, number),
    }


def ending(last: EpisodeRecord, ended: str, seconds: float, peak: float, reason: Reason) -> EpisodeEnd:
    fields: dict[str, Any] = msgspec.structs.asdict(last)
    return EpisodeEnd(
        **fields, ended=ended, seconds=round(seconds, 3), peak_novelty=round(peak, 2), reason=reason
    )
