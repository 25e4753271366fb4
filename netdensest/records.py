"""What the pipeline reports. These structures, field for field, are the JSON records."""

from typing import ClassVar, Literal, get_args

from msgspec import UNSET, Struct, UnsetType, convert, field

from netdensest import earlier_records

Reason = Literal["calm", "accepted", "reset", "interrupted"]
Kind = Literal["crowd", "heavy", "loss", "shift", "flood"]
KINDS: tuple[Kind, ...] = get_args(Kind)
Direction = Literal["in", "out"]
Severity = Literal["major", "minor"]
Answers = Literal["seen", "missing", "unknown"]
# Whether a signal can fire, or why not
Readiness = Literal["ready", "learning", "too_few_packets", "no_room"]
FaultKind = Literal[
    "exporter_stopped",
    "no_input",
    "dropped_datagrams",
    "lost_exports",
    "dropped_packets",
    "unwatched",
    "hook",
]
MAX_SIMILAR_DISTANCE = 0.9  # traffic with less than a tenth in common is never called alike


class Nearest(Struct):
    """The past window that is nearest to a window."""

    window: int
    time: str
    age_seconds: float
    distance: float


class Lookback(Struct):
    """The nearest past block among those that are at least a certain age."""

    at_least: str
    time: str
    seconds: float
    age_seconds: float
    distance: float
    is_similar: bool | None = None  # whether it is nearer than unrelated traffic on this link would be

    def __post_init__(self) -> None:
        if self.is_similar is None:  # an earlier release recorded it
            self.is_similar = self.distance <= MAX_SIMILAR_DISTANCE


class Recurrence(Struct):
    """The earlier days on which the same sources made an episode at about the same hour."""

    days: int
    episodes: list[int]  # the latest few


class EarlierTraffic(Struct):
    """When an episode's main target last received its main service at half its rate or more."""

    since: str  # from when the traffic is known
    time: str | None = None  # None if it has not since then
    packets_per_second: float | None = None


class PatternShare(Struct):
    """The share of a window's packets that a named pattern explains."""

    name: str
    share: float


class WindowRecord(Struct, tag_field="type", tag="window"):
    """The result for one window."""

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
    blind: dict[Kind, Readiness] = field(default_factory=dict)  # the signals that could not have fired
    bytes: int = 0
    watch: str | None = None
    lookback: list[Lookback] | UnsetType = UNSET  # only if it completes a block


class SourceChange(Struct):
    """A source's share of the packets in an episode, and its usual share."""

    source: str
    share: float
    usual_share: float


class PrefixChange(Struct):
    """A prefix's share of the packets in an episode, and its usual share."""

    prefix: str
    share: float
    usual_share: float


class Resemblance(Struct):
    """The earlier episode or the pattern whose sources are most like an episode's."""

    episode: int | None  # None for a pattern that came from a file
    name: str | None
    time: str | None
    similarity: float


class Target(Struct):
    """A destination and its share of an episode's packets."""

    target: str  # an address or a prefix
    share: float


class Service(Struct):
    """A protocol with those ports and flags that do not vary, and its share of an episode's traffic."""

    protocol: str
    source_port: int | None  # None if it varies
    destination_port: int | None
    share: float
    bits_share: float | None = None
    tcp_flags: str | None = None
    fragments: bool = False  # later ones, which have no ports
    name: str | None = None
    is_attack: bool | None = None  # whether `name` is that of an attack

    def __post_init__(self) -> None:
        if self.is_attack is None:  # an earlier release recorded it
            self.is_attack = earlier_records.is_attack_name(self.name)


class FilterVector(Struct):
    """A kind of packet that a rule of a filter takes. A port or flags of None match any."""

    protocol: int  # its number in the IP header
    source_port: int | None = None
    destination_port: int | None = None
    tcp_flags: int | None = None  # the six lowest bits of that byte, which must be exactly these
    fragments: bool = False  # later ones, which have no ports


class FilterRule(Struct):
    """A rule of a filter. It takes a packet if all its parts do, and an empty part takes every packet."""

    ip_version: int
    targets: list[str]  # prefixes, as are the next two
    sources: list[str]
    spared_sources: list[str]
    vectors: list[FilterVector]
    lengths: tuple[int, int] | None  # the least and the greatest, as IP headers state them
    vlan_tags: int  # the most that its packets had
    spared_targets: list[str] = field(default_factory=list)  # only if it has no `targets`


class Network(Struct):
    """An autonomous system and its share of an episode's packets."""

    asn: int
    name: str | None
    share: float


class EpisodeRecord(Struct, tag_field="type", kw_only=True):
    """What is known about an episode at one moment. The three types of episode record share these fields."""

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
    filter_collateral: float | None = None  # the share of the targets' usual packets that it would drop too
    direction: Direction | None = None
    severity_reason: str = "It was recorded by a release that gave no reason"
    incident: int | None = None  # the number of its first episode; None if an earlier release recorded it
    silenced: bool = False
    is_attack: bool | None = None  # whether it was graded as an attack
    rules: list[FilterRule] = field(default_factory=list)  # the filter as data
    answers: Answers = "unknown"  # to its packets; they are unknown where the input would not show them
    present_packets_per_second: float | None = None  # in the last few seconds; None once it has ended
    present_bits_per_second: float | None = None
    # This is `filter_collateral` with the packets of the TCP connections that the filter would break.
    filter_cost_share: float | None = None
    earlier_traffic: EarlierTraffic | None = None  # None if the memory cannot tell

    def __post_init__(self) -> None:
        if self.is_attack is None:  # an earlier release recorded it
            self.is_attack = any(service.is_attack for service in self.services)
            self.rules = convert(earlier_records.rules(self.filter_nftables, self.filter), list[FilterRule])
        if self.filter_cost_share is None and not any(v.tcp_flags for r in self.rules for v in r.vectors):
            self.filter_cost_share = self.filter_collateral  # likewise

    @property
    def is_muted(self) -> bool:
        """Whether it is to wake nobody, however severe it is."""
        return self.expected or self.silenced


class EpisodeStart(EpisodeRecord, tag="episode_start"):
    """An episode has begun."""


class EpisodeUpdate(EpisodeRecord, tag="episode_update"):
    """An episode has become major, has a new target, vector or filter, has grown tenfold, or is no longer muted."""


class EpisodeEnd(EpisodeRecord, tag="episode_end", kw_only=True):
    """An episode is over, or is no longer followed."""

    ended: str
    seconds: float
    peak_novelty: float
    reason: Reason


class Fault(Struct, tag_field="type", tag="fault"):
    """Something that keeps the daemon from seeing traffic or from acting on it. Only the operator is told."""

    kind: FaultKind
    summary: str  # a sentence without its full stop, as is the next
    cure: str
    began: str
    exporters: list[str] = field(default_factory=list)
    ended: str | None = None

    watch: ClassVar[None] = None
    severity: ClassVar[Severity] = "major"


AnyEpisodeRecord = EpisodeStart | EpisodeUpdate | EpisodeEnd
Record = WindowRecord | AnyEpisodeRecord


def incident_number(record: EpisodeRecord) -> int:
    """Return the number of the record's incident. An episode that an earlier release recorded is one by itself."""
    return record.incident or record.episode
