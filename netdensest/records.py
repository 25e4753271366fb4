"""What the pipeline reports. These structures, field for field, are the JSON records."""

from typing import Literal

from msgspec import UNSET, Struct, UnsetType, field

Reason = Literal["calm", "accepted", "reset", "interrupted"]
Kind = Literal["crowd", "heavy", "loss", "shift"]
Severity = Literal["major", "minor"]
Sight = Literal["ready", "learning", "too_few_packets", "no_room"]  # whether a signal can fire, or why not


class Nearest(Struct):
    window: int
    time: str
    age_seconds: float
    distance: float


class Lookback(Struct):
    at_least: str
    time: str
    seconds: float
    age_seconds: float
    distance: float


class Recurrence(Struct):
    days: int  # earlier ones, on which the same sources made an episode at about this hour
    episodes: list[int]  # the latest few


class PatternShare(Struct):
    name: str
    share: float


class WindowRecord(Struct, tag_field="type", tag="window"):
    window: int
    time: str
    seconds: float
    packets: int
    sources: int
    operations: int
    nearest: Nearest | None
    novelty: float = 0.0
    novel: bool = False
    learning: bool = False
    episode: int | None = None
    patterns: list[PatternShare] = field(default_factory=list)
    episodes: list[int] = field(default_factory=list)
    method: str | None = None  # that found the nearest
    blind: dict[Kind, Sight] = field(default_factory=dict)  # the signals that could not have fired
    bytes: int = 0
    watch: str | None = None
    lookback: list[Lookback] | UnsetType = UNSET  # only if it completes a block


class SourceChange(Struct):
    source: str
    share: float
    usual_share: float


class PrefixChange(Struct):
    prefix: str
    share: float
    usual_share: float


class Resemblance(Struct):
    episode: int | None  # None for a pattern that came from a file
    name: str | None
    time: str | None
    similarity: float


class Target(Struct):
    target: str  # an address or a prefix
    share: float


class Service(Struct):
    protocol: str
    source_port: int | None  # None if it varies
    destination_port: int | None
    share: float
    bits_share: float | None = None
    tcp_flags: str | None = None
    fragments: bool = False  # later ones, which have no ports
    name: str | None = None


class Network(Struct):
    asn: int
    name: str | None
    share: float


class EpisodeRecord(Struct, tag_field="type", kw_only=True):
    episode: int
    window: int  # at which this record was decided
    time: str
    began: str
    share: float  # of the packets, from the sources that gained
    gained_sources: int
    sampling_rate: int  # the fewest packets that one sample or flow record stood for
    top_sources: list[SourceChange]
    top_prefixes: list[PrefixChange]
    lost_sources: list[SourceChange]
    lost_prefixes: list[PrefixChange]
    new_source_share: float
    resembles: Resemblance | None
    kind: Kind
    severity: Severity
    why: str
    named_share: float  # the part of `share` that comes from the sources that can be named
    lookback: list[Lookback] = field(default_factory=list)
    recurs: Recurrence | None = None
    watch: str | None = None
    expected: bool = False  # it resembles a pattern that is to wake nobody
    seconds_so_far: float = 0.0
    targets: list[Target] = field(default_factory=list)
    services: list[Service] = field(default_factory=list)
    networks: list[Network] = field(default_factory=list)
    packets_per_second: float | None = None  # a rate is None if it is unknown
    peak_packets_per_second: float | None = None
    usual_packets_per_second: float | None = None
    bits_per_second: float | None = None
    peak_bits_per_second: float | None = None
    usual_bits_per_second: float | None = None
    same_vector_as: int | None = None
    same_vector_time: str | None = None  # when that one began
    filter: str | None = None
    filter_nftables: list[str] = field(default_factory=list)  # the matches of each rule
    filter_reason: str | None = "it was recorded by a release that kept no headers"  # why there is none


class EpisodeStart(EpisodeRecord, tag="episode_start"):
    pass


class EpisodeUpdate(EpisodeRecord, tag="episode_update"):
    """A minor episode has become major, or an expected one has outgrown its pattern."""


class EpisodeEnd(EpisodeRecord, tag="episode_end", kw_only=True):
    ended: str
    seconds: float
    peak_novelty: float
    reason: Reason


AnyEpisodeRecord = EpisodeStart | EpisodeUpdate | EpisodeEnd
Record = WindowRecord | AnyEpisodeRecord
