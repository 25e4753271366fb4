"""Episodes as records. Each is announced once, once more if it turns out to be major, and at its end."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from netdensest.episodes import explain
from netdensest.episodes.episode import Episode
from netdensest.episodes.signatures import Catalogue, Known, strongest
from netdensest.episodes.what.witness import Testimony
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
    headers: np.ndarray  # a sample of its own packets
    is_news: bool = True  # if not, only the evidence has grown


class Herald:
    def __init__(
        self,
        grouping: Grouping,
        catalogue: Catalogue,
        testify: Callable[[Episode], Testimony],
        watch: str | None,
    ) -> None:
        self._watch = watch
        self.tick = self.time = 0  # at which things are being decided
        self.progress: list[Progress] = []
        self._grouping, self._catalogue, self._testify = grouping, catalogue, testify

    def turn_to(self, tick: int, time: int) -> None:
        self.tick, self.time, self.progress = tick, time, []

    def start(self, episode: Episode, number: int, severity: Severity, newness: float) -> None:
        found, headers = self._findings(episode, number)
        episode.record = EpisodeStart(**found, severity=severity, new_source_share=newness)
        self._report(episode, episode.record, headers)

    def raise_to_major(self, episode: Episode) -> None:
        record, headers = self._revised(episode)
        episode.record = msgspec.structs.replace(record, severity="major")
        self._report(episode, EpisodeUpdate(**msgspec.structs.asdict(episode.record)), headers)

    def keep_up(self, episode: Episode) -> None:
        """It is news if it has outgrown what was expected."""
        was_expected = episode.record and episode.record.expected
        episode.record, headers = self._revised(episode)
        if was_expected and not episode.record.expected:
            self._report(episode, EpisodeUpdate(**msgspec.structs.asdict(episode.record)), headers)
        else:
            self._report(episode, episode.record, headers, is_news=False)

    def end(self, episode: Episode, reason: Reason) -> None:
        last, headers = self._revised(episode)
        self._report(
            episode, ending(last, rfc3339(episode.ended_at), episode.seconds, episode.peak, reason), headers
        )

    def _report(
        self, episode: Episode, record: AnyEpisodeRecord, headers: np.ndarray, *, is_news: bool = True
    ) -> None:
        blame = episode.blame
        self.progress.append(
            Progress(record, strongest(blame.followed), strongest(blame.named), headers, is_news)
        )
        self._catalogue.precedents.note(record)
        if isinstance(record, EpisodeEnd) or self._watch:  # another watch may meet its sources while it lasts
            self._catalogue.remember(Known(self.progress[-1].signature, None, record.episode, record.began))

    def _revised(self, episode: Episode) -> tuple[EpisodeStart, np.ndarray]:
        last = episode.record
        assert last
        found, headers = self._findings(episode, last.episode)
        found["resembles"] = found["resembles"] or last.resembles
        found["expected"] &= last.expected  # whoever was told of its start must hear of its end
        return msgspec.structs.replace(last, **found), headers

    def _findings(self, episode: Episode, number: int) -> Testimony:
        """The fields of a record that follow from the evidence so far."""
        what, headers = self._testify(episode)
        what["same_vector_as"], what["same_vector_time"] = self._catalogue.precedents.before(
            number, what["targets"], what["services"]
        )
        return Testimony(self._who(episode, number) | what, headers)

    def _who(self, episode: Episode, number: int) -> dict[str, Any]:
        blame, grouping, packets = episode.blame, self._grouping, max(episode.evidence.packets, 1)
        signature, returned = strongest(blame.followed), episode.evidence.returned
        top_sources, top_prefixes = explain.rises(blame.named, packets, episode.usual, grouping)
        lost_sources, lost_prefixes = explain.falls(
            episode.missing, episode.usual_rate, returned, packets, grouping
        )
        return {
            "episode": number,
            "watch": self._watch,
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
            "expected": self._catalogue.expects(signature, signature.packets / episode.sample, blame.packets),
            "seconds_so_far": round(episode.seconds, 3),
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
