"""An episode: a selector with its baseline, a verdict, and the record that was last made of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from netdensest.capture.headers import NO_HEADERS, take_rows
from netdensest.describe.episode_headers import EpisodeHeaders
from netdensest.detect.floods.keys import FloodKey, without_keys
from netdensest.detect.header_buffer import HeaderBuffer
from netdensest.episodes.constants import MAX_UNOBSERVED_SECONDS
from netdensest.episodes.flood_selector import FloodSelector
from netdensest.episodes.selector import MAX_CANDIDATES, MIN_CANDIDATES, RATE_SECONDS, SourceLookup
from netdensest.episodes.severity import Verdict
from netdensest.episodes.source_selector import SourceSelector
from netdensest.records import EpisodeStart, Kind, Lookback, Recurrence
from netdensest.settings.units import SECOND
from netdensest.windows.counts import SourceCounts


@dataclass(eq=False)
class Episode:
    """A stretch of unusual traffic, from its first alarm until no block that is being judged holds it any more."""

    kind: Kind
    why: str
    selector: FloodSelector | SourceSelector
    began_at: int  # in nanoseconds since the epoch, as are `ended_at` and `closed_at`
    ended_at: int
    usual: SourceCounts  # a block from before it
    usual_rate: float  # the link's packets per RATE_SECONDS then
    closed_at: int | None = None
    verdict: Verdict = field(default_factory=Verdict)
    record: EpisodeStart | None = None  # as it last stood
    announced: EpisodeStart | None = None  # as it was last announced
    peak_novelty: float = 0.0
    lookback: list[Lookback] = field(default_factory=list)
    recurs: Recurrence | None = None
    headers: EpisodeHeaders | None = None
    is_unconfirmed: bool = False  # it was active when the last run stopped, and has not been seen since
    unobserved_seconds: float = 0.0  # for which it went on while no run was looking
    described_share: float = 1.0  # of its packets, that its record is about; silences cover the others

    @property
    def seconds(self) -> float:
        return self.selector.seconds + self.unobserved_seconds

    def note_activity(self, now: float, time: int, *, is_live: bool) -> None:
        """Extend it to a window that ends at `now` in seconds of traffic, and at `time` since the epoch.

        A gap between two live runs counts toward its length, and one between two captures does not.
        """
        self.selector.extend(now)
        if is_live and self.is_unconfirmed and 0 <= time - self.ended_at <= MAX_UNOBSERVED_SECONDS * SECOND:
            self.count_unobserved_until(time)
        self.ended_at, self.is_unconfirmed = time, False

    def continue_as(self, other: "Episode") -> None:
        """Go on with the selector, the baseline and the verdict of a new episode that is about the same packets."""
        identity = {name: getattr(self, name) for name in ("record", "announced", "peak_novelty", "lookback")}
        vars(self).update(vars(other) | identity)

    def count_unobserved_until(self, time: int) -> None:
        self.unobserved_seconds = max((time - self.began_at) / SECOND - self.selector.seconds, 0)

    @property
    def is_open(self) -> bool:
        return self.closed_at is None

    @property
    def is_silence(self) -> bool:
        """Whether no packet at all has come during it."""
        return not self.selector.evidence.packets

    @property
    def adds_harmful_traffic(self) -> bool:
        return self.verdict.is_major and self.kind != "loss"

    @property
    def leaves_traffic_normal(self) -> bool:
        """Whether the link's traffic during it may serve as a sample of normal traffic."""
        return self.kind == "loss" and not self.verdict.is_major

    @property
    def flood_keys(self) -> list[FloodKey]:
        return self.selector.keys if isinstance(self.selector, FloodSelector) else []

    @property
    def size(self) -> float:
        """The share of the packets that it brought, or of the usual ones that it took away."""
        return max(self.selector.gained_share, min(self.selector.missing.packets / self.usual_rate, 1.0))

    @property
    def usual_packets_per_second(self) -> float:
        return (self.headers and self.headers.usual_packets) or self.usual_rate / RATE_SECONDS

    def collect_headers(
        self, buffer: HeaderBuffer, taken: Sequence[FloodKey], lookup: SourceLookup
    ) -> EpisodeHeaders:
        """Collect its packets from the buffer before that thins them, less those that other episodes have `taken`."""
        if not self.headers:
            buffer.mark_unusual(self.selector.began)
        headers = self.headers = self.headers or EpisodeHeaders.before(buffer, self.selector.began)
        if len(sample := without_keys(headers.uncollected(buffer, self.selector.ended), taken)):
            headers.collect(take_rows(sample, self.selector.selects(sample, lookup)))
        return headers

    def shrink(self, budget_share: float) -> None:
        """Thin its evidence to this share of what a lone watch may keep."""
        self.selector.limit_candidates(max(int(MAX_CANDIDATES * budget_share), MIN_CANDIDATES))
        if self.headers:
            self.headers.shrink(budget_share)

    def own_packets(self, lookup: SourceLookup) -> np.ndarray:
        """Return a sample of its packets, less what normal traffic explains."""
        headers = self.headers
        return self.selector.own_packets(headers.selected, headers.usual, lookup) if headers else NO_HEADERS
