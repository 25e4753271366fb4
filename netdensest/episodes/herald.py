"""Episodes as records. Each is announced once, once more if it turns out to be major, and at its end."""

from dataclasses import dataclass
from typing import Any

import msgspec

from netdensest.episodes import explain
from netdensest.episodes.episode import Episode
from netdensest.episodes.signatures import Catalogue, Known, strongest
from netdensest.records import (
    AnyEpisodeRecord,
    EpisodeEnd,
    EpisodeRecord,
    EpisodeStart,
    EpisodeUpdate,
    Reason,
    Severity,
)
from netdensest.settings.units import rfc3339
from netdensest.windows.counts import SourceCounts
from netdensest.windows.prefixes import Grouping


@dataclass(frozen=True)
class Progress:
    """An episode as it stands, for whoever stores it."""

    record: AnyEpisodeRecord
    signature: SourceCounts
    named: SourceCounts
    is_news: bool = True  # if not, only the lists of sources have grown


class Herald:
    def __init__(self, grouping: Grouping, catalogue: Catalogue) -> None:
        self.tick = self.time = 0  # at which things are being decided
        self.progress: list[Progress] = []
        self._grouping, self._catalogue = grouping, catalogue

    def turn_to(self, tick: int, time: int) -> None:
        self.tick, self.time, self.progress = tick, time, []

    def start(self, episode: Episode, number: int, severity: Severity, newness: float) -> None:
        episode.record = EpisodeStart(
            **self._findings(episode, number), severity=severity, new_source_share=newness
        )
        self._report(episode, episode.record)

    def raise_to_major(self, episode: Episode) -> None:
        episode.record = msgspec.structs.replace(self._revised(episode), severity="major")
        self._report(episode, EpisodeUpdate(**msgspec.structs.asdict(episode.record)))

    def keep_up(self, episode: Episode) -> None:
        self._report(episode, self._revised(episode), is_news=False)

    def end(self, episode: Episode, reason: Reason) -> None:
        last = self._revised(episode)
        self._report(episode, ending(last, rfc3339(episode.ended_at), episode.seconds, episode.peak, reason))
        self._catalogue.remember(Known(self.progress[-1].signature, None, last.episode, last.began))

    def _report(self, episode: Episode, record: AnyEpisodeRecord, *, is_news: bool = True) -> None:
        blame = episode.blame
        self.progress.append(Progress(record, strongest(blame.followed), strongest(blame.named), is_news))

    def _revised(self, episode: Episode) -> EpisodeStart:
        last = episode.record
        assert last
        found = self._findings(episode, last.episode)
        return msgspec.structs.replace(last, **found | {"resembles": found["resembles"] or last.resembles})

    def _findings(self, episode: Episode, number: int) -> dict[str, Any]:
        """The fields of a record that follow from the evidence so far."""
        blame, grouping, packets = episode.blame, self._grouping, max(episode.evidence.packets, 1)
        signature, returned = strongest(blame.followed), episode.evidence.returned
        top_sources, top_prefixes = explain.rises(blame.named, packets, episode.usual, grouping)
        lost_sources, lost_prefixes = explain.falls(
            episode.missing, episode.usual_rate, returned, packets, grouping
        )
        return {
            "episode": number,
            "window": self.tick,
            "time": rfc3339(self.time),
            "began": rfc3339(episode.began_at),
            "kind": episode.kind,
            "why": episode.why,
            "share": round(episode.gained_share, 4),
            "named_share": round(min(blame.named.packets / packets, episode.gained_share), 4),
            "gained_sources": round(blame.sources),
            "sampling_rate": max(1, int(signature.counts.min(initial=round(episode.sample)))),
            "lookback": episode.lookback,
            "recurs": episode.recurs,
            "top_sources": top_sources,
            "top_prefixes": top_prefixes,
            "lost_sources": lost_sources,
            "lost_prefixes": lost_prefixes,
            "resembles": self._catalogue.resemblance(signature, signature.packets / episode.sample, number),
        }


def ending(last: EpisodeRecord, ended: str, seconds: float, peak: float, reason: Reason) -> EpisodeEnd:
    fields: dict[str, Any] = msgspec.structs.asdict(last)
    return EpisodeEnd(
        **fields, ended=ended, seconds=round(seconds, 3), peak_novelty=round(peak, 2), reason=reason
    )
