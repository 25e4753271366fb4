"""One episode while it lasts: the evidence that it gathers, and whether it goes on."""

from dataclasses import dataclass, field

import numpy as np

from netdensest.episodes.blame import Blame, Span, Visitors, blame_crowd, blame_gainers
from netdensest.episodes.recent import Sighting
from netdensest.episodes.roster import Roster
from netdensest.episodes.signatures import MOST_SOURCES, strongest
from netdensest.episodes.tuning import CONFIRMING, FEW, HOLD, SAME_ONSET, SETTLING
from netdensest.episodes.vigil import Inflow, Presence, Vigil
from netdensest.episodes.what.crest import Crest
from netdensest.episodes.what.dossier import Dossier
from netdensest.kernels.ordered import places_in
from netdensest.records import EpisodeStart, Kind, Lookback, Recurrence
from netdensest.settings.units import SECOND
from netdensest.windows.blocks import Block
from netdensest.windows.counts import NOBODY, SourceCounts

MOST_SUSPECTS = 4 * MOST_SOURCES
MOST_UNREVIEWED = 64  # windows
STRAGGLING = 1 / 8  # of its share, that a reflector may still have just after an attack
PER = 1000  # seconds, for which rates are kept as whole packets


@dataclass
class Exhibit:
    """The suspects' part of some windows."""

    sources: SourceCounts
    returned: SourceCounts  # of the missing
    packets: int  # of the whole windows
    samples: int
    windows: int = 1
    seconds: float = 0.0  # kept for single windows only


@dataclass(eq=False)
class Episode:
    kind: Kind
    why: str
    began: float  # in seconds of traffic, as are `ended` and `alarmed`
    began_at: int  # by the packets' clock, as is `ended_at`
    ended: float
    ended_at: int
    alarmed: float  # the onset of its latest alarm
    usual: SourceCounts  # a block from before it
    usual_rate: float  # the link's packets then, PER so many seconds
    record: EpisodeStart | None = None  # as it last stood
    closed_at: int | None = None  # by the packets' clock
    peak: float = 0.0
    lookback: list[Lookback] = field(default_factory=list)
    recurs: Recurrence | None = None

    ceilings: SourceCounts = NOBODY  # of the sources that an alarm named, in packets PER so many seconds
    missing: SourceCounts = NOBODY  # with what they usually send, likewise
    lost: int = 0  # sources, with those that are not regulars
    visitors: Visitors | None = None  # with `inflow`, for a crowd: every source that arrives is a suspect
    inflow: Inflow | None = None
    presence: Presence = field(default_factory=Presence)
    absence: Vigil = field(default_factory=Vigil)

    evidence: Exhibit = field(default_factory=lambda: Exhibit(NOBODY, NOBODY, 0, 0, 0))
    unlisted: int = 0  # suspects seen once, for whom there was no room
    unreviewed: list[Exhibit] = field(default_factory=list)
    lull: list[Exhibit] = field(default_factory=list)  # since it was last seen
    blame: Blame = field(default_factory=Blame)
    crest: Crest = field(default_factory=Crest)
    dossier: Dossier | None = None

    @classmethod
    def of_silence(cls, why: str, began: float, began_at: int, usual: Block) -> "Episode":
        seconds = (usual.end - usual.start) / SECOND
        episode = cls(
            "loss", why, began, began_at, began, began_at, began, usual.sources, usual.packets * PER / seconds
        )
        episode.missing = rates(usual.sources, seconds)
        return episode

    @property
    def is_mostly_spoofed(self) -> bool:
        """Its sources hardly ever return, so nothing would tell them from another crowd's."""
        return self.inflow is not None and self.blame.packets < 1.5 * self.sample * self.blame.sources

    @property
    def is_open(self) -> bool:
        return self.closed_at is None

    @property
    def suspects(self) -> SourceCounts:
        return self.evidence.sources

    @property
    def seconds(self) -> float:
        return self.ended - self.began

    @property
    def sample(self) -> float:
        return self.evidence.packets / self.evidence.samples if self.evidence.samples else 1.0

    @property
    def gained_share(self) -> float:
        return min(self.blame.packets / max(self.evidence.packets, 1), 1.0)

    @property
    def packets_per_second(self) -> float:
        reviewed = self.seconds - sum(exhibit.seconds for exhibit in self.unreviewed)
        return float(self.blame.packets / reviewed) if reviewed > 0 else 0.0

    @property
    def size(self) -> float:
        """The share of the packets that it brought, or of the usual ones that it took away."""
        return max(self.gained_share, min(self.missing.packets / self.usual_rate, 1.0))

    @property
    def is_silence(self) -> bool:
        return not self.evidence.packets

    @property
    def hold(self) -> float:
        """The seconds of lull that end it; more, if it is so thin that chance makes such lulls."""
        sparse = FEW * self.seconds * self.sample / max(self.blame.packets, 1) if self.blame.packets else 0
        return max(HOLD, min(sparse, FEW * HOLD))

    def touches(self, block: Block) -> bool:
        return self.closed_at is None or block.start <= self.closed_at

    def left_at(self, time: float) -> bool:
        """Whether its sources went away at about this time."""
        return self.kind != "loss" and bool(self.lull) and abs(time - self.ended) <= SAME_ONSET

    def gather(self, sighting: Sighting, taken: list["Episode"]) -> None:
        """Put the window in the lull, less the sources that later episodes have `taken`."""
        block = sighting.block
        is_suspect = places_in(self.ceilings.keys, block.sources.keys) >= 0
        if self.inflow:
            until = min((later.began for later in taken if later.inflow), default=np.inf)
            is_suspect |= (sighting.since > self.began) & (sighting.since <= until)
        sources = block.sources.take(is_suspect)
        for later in taken:
            sources = sources.without(later.ceilings.keys)
        returned = self.missing.with_counts(block.sources.counts_of(self.missing.keys))
        self.lull.append(Exhibit(sources, returned, block.packets, block.samples, seconds=sighting.seconds))

    def is_in(self, sighting: Sighting, arrivals: int) -> bool:
        """Whether its traffic is in the window, given the arrivals that no later episode explains."""
        sources, seconds = sighting.block.sources, sighting.seconds
        is_there = self.inflow is not None and self.inflow.sees_arrivals(arrivals, seconds)
        places = places_in(self.blame.followed.keys, sources.keys)
        is_blamed = places >= 0
        if self.inflow:  # those that came after the rush are too often visitors
            self.inflow.seen_at = max(self.inflow.seen_at, sighting.now * is_there)
            is_blamed &= sighting.since <= self.inflow.seen_at
        ceilings = self.ceilings.counts_of(sources.keys[is_blamed]) * (seconds / PER)
        samples = (sources.counts[is_blamed] - ceilings) * (sighting.block.samples / sources.packets)
        is_there |= self.presence.sees_packets(samples, self.blame.votes[places[is_blamed]], self.blame.doubt)
        if len(self.missing) and self.kind in ("loss", "shift") and not self.is_silence:
            expected = -np.expm1(self.missing.counts * (-seconds / PER / self.sample)).sum()
            returned = np.count_nonzero(sources.counts_of(self.missing.keys))
            is_there |= self.absence.sees(float(expected / 2 - returned))
        return is_there

    def extend(self, sighting: Sighting, arrivals: int) -> None:
        """It has lasted through the lull, to the end of this window."""
        self.ended, self.ended_at = sighting.now, sighting.block.end
        self.peak = max(self.peak, sighting.novelty)
        self.unreviewed += self.lull
        self.lull = []
        if self.inflow:
            self.inflow.note(arrivals, sighting.seconds)

    @property
    def is_due_for_review(self) -> bool:
        """Often at first, when each window tells much."""
        waiting = len(self.unreviewed) - SETTLING
        if waiting >= min(max(self.evidence.windows / 4, CONFIRMING), MOST_UNREVIEWED):
            return True
        return waiting > 0 and len(self.unreviewed[0].sources) * waiting > MOST_SUSPECTS

    def review(self, roster: Roster, *, leave: int = 0, is_over: bool = False) -> None:
        """Decide anew who is to blame. The last windows, which may start another event, can be left for later."""
        count = len(self.unreviewed) - leave
        reviewed, self.unreviewed = self.unreviewed[:count], self.unreviewed[count:]
        self.evidence = _joined([self.evidence, *reviewed])
        suspects = strongest(self.suspects, MOST_SUSPECTS)
        self.unlisted += len(self.suspects) - len(suspects)
        self.evidence.sources = suspects
        after = self.lull[SETTLING:] if is_over and not self.is_silence else []
        if after:
            part = STRAGGLING if self.visitors else 1 / 2  # of its share, that clears a source
            suspects = suspects.without(
                _still_sending(suspects, part / self.evidence.packets, _joined(after))
            )
        if self.visitors:
            window = self.seconds / (self.evidence.windows + leave)
            span = Span(self.began, self.seconds, window, self.sample, HOLD if after else 0)
            blame = blame_crowd(suspects, self.unlisted, self.ceilings.keys, roster, self.visitors, span)
            self._shift_blame(blame, suspects)
        else:
            self.blame = blame_gainers(suspects)
        self._note_rates(reviewed)

    def _note_rates(self, exhibits: list[Exhibit]) -> None:
        """The suspects that are not followed bear their part of the blame evenly."""
        followed = self.blame.followed
        others = self.suspects.packets + self.unlisted * self.sample - followed.packets
        guilt = min((self.blame.packets - followed.packets) / max(others, 1), 1)
        for exhibit in exhibits:
            sure = int(exhibit.sources.counts @ (places_in(followed.keys, exhibit.sources.keys) >= 0))
            self.crest.note(float(sure + guilt * (exhibit.sources.packets - sure)), exhibit.seconds)

    def _shift_blame(self, blame: Blame, suspects: SourceCounts) -> None:
        old, new = (
            each.weight(suspects, self.evidence.windows * self.sample) for each in (self.blame, blame)
        )
        self.presence.rescale(old, new)
        self.blame = blame

    def release(self, later: "Episode") -> None:
        """Give up the first windows of a later episode's sources."""
        for exhibit in (self.evidence, *self.unreviewed, *self.lull):
            exhibit.sources = exhibit.sources.without(later.suspects.keys)


def rates(sources: SourceCounts, seconds: float) -> SourceCounts:
    return sources.with_counts(np.ceil(sources.counts * (PER / seconds)).astype(np.int64))


def _joined(exhibits: list[Exhibit]) -> Exhibit:
    return Exhibit(
        SourceCounts.sum([exhibit.sources for exhibit in exhibits]),
        SourceCounts.sum([exhibit.returned for exhibit in exhibits]),
        sum(exhibit.packets for exhibit in exhibits),
        sum(exhibit.samples for exhibit in exhibits),
        sum(exhibit.windows for exhibit in exhibits),
    )


def _still_sending(suspects: SourceCounts, share_a_packet: float, after: Exhibit) -> np.ndarray:
    shares = after.sources.counts_of(suspects.keys) / after.packets
    return suspects.keys[shares > suspects.counts * share_a_packet]
