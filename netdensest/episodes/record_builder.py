"""Makes the records of episodes, and decides which changes are worth announcing."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from ipaddress import ip_network
from typing import Any

import msgspec
import numpy as np

from netdensest.capture.prefix_set import CACHED_SETS
from netdensest.describe import sources
from netdensest.describe.filters import MAX_COLLATERAL, Filter, find_filter
from netdensest.describe.limits import Limits
from netdensest.describe.sample import mean_size, services_of, targets_of
from netdensest.describe.stored_rules import filter_fields
from netdensest.episodes.constants import FILTER_SAVING_FACTOR, RATE_GROWTH_FACTOR
from netdensest.episodes.episode import Episode
from netdensest.episodes.same_traffic import has_new_target, has_new_vector
from netdensest.episodes.signatures import Signature, SignatureIndex, busiest
from netdensest.episodes.silences import OwnPackets, Silence, covered_rows, has_silenced_sources
from netdensest.history.archive.conversation_filter import ConversationFilter
from netdensest.history.archive.conversations import conversations_of
from netdensest.history.archive.target_peaks import MIN_DISPLACING_AGE, TargetPeaks
from netdensest.records import (
    AnyEpisodeRecord,
    EarlierTraffic,
    EpisodeEnd,
    EpisodeRecord,
    EpisodeStart,
    EpisodeUpdate,
    Network,
    Reason,
    Target,
    incident_number,
)
from netdensest.settings import Settings
from netdensest.settings.units import SECOND, parse_time, rfc3339
from netdensest.windows.counts import NO_SOURCES, SourceCounts
from netdensest.windows.prefixes import Grouping

AsnLookup = Callable[[np.ndarray], list[Network]]
_limits = lru_cache(CACHED_SETS)(Limits.of)


@dataclass(frozen=True)
class EpisodeSnapshot:
    """An episode as it stands, for whoever stores it."""

    record: AnyEpisodeRecord
    signature: SourceCounts
    block_list: SourceCounts
    headers: np.ndarray  # a sample of its own packets
    is_announced: bool  # if not, only the evidence has grown
    episode: Episode | None = None  # the live object, which changes with the next window


@dataclass
class RecordBuilder:
    """Makes the records of one watch's episodes. `own` is always a sample of the episode's own packets."""

    settings: Settings
    signatures: SignatureIndex
    watch: str | None
    asn_lookup: AsnLookup | None = None
    peaks: TargetPeaks = field(default_factory=TargetPeaks)
    tick: int = 0  # of the window at which things are being decided
    time: int = 0

    def start(
        self, episode: Episode, own: OwnPackets, number: int, new_source_share: float
    ) -> EpisodeSnapshot:
        """Make an episode's first record, which is always announced."""
        record = EpisodeStart(
            **self._fields(episode, own, number), new_source_share=new_source_share, resembles=None
        )
        self._relate(record, episode, own, finds_incident=True)
        record.expected |= self._is_expected(own)
        self._note_silences(record, own)
        record.earlier_traffic = self._earlier_traffic(record, episode, own)
        episode.record = episode.announced = record
        return self._snapshot(episode, own, record, is_announced=True)

    def update(self, episode: Episode, own: OwnPackets, *, must_announce: bool = False) -> EpisodeSnapshot:
        """Bring the record up to date, and announce it if it has changed in a way that matters."""
        record = episode.record = self._revised(episode, own)
        self._note_silences(record, own)
        if not must_announce and not has_changed(episode.announced or record, record):
            return self._snapshot(episode, own, record, is_announced=False)
        episode.announced = record
        return self._snapshot(
            episode, own, EpisodeUpdate(**msgspec.structs.asdict(record)), is_announced=True
        )

    def end(self, episode: Episode, own: OwnPackets, reason: Reason) -> EpisodeSnapshot:
        """Make an episode's last record, which is always announced."""
        last, seconds = self._revised(episode, own), episode.seconds
        record = end_record(last, rfc3339(episode.ended_at), seconds, episode.peak_novelty, reason)
        return self._snapshot(episode, own, record, is_announced=True)

    @property
    def silences(self) -> list[Silence]:
        """The silences that are in force for this watch."""
        return [
            s for s in self.signatures.silences if s.watch in (None, self.watch) and s.is_active(self.time)
        ]

    @property
    def muted(self) -> list[ConversationFilter]:
        """The traffic that is to wake nobody: that of the silences and of the expected patterns."""
        expected = [each.selection for each in self.signatures.selections if each.is_expected]
        return [silence.selection for silence in self.silences] + expected

    def leaves_only_expected(self, episode: Episode, own: OwnPackets) -> bool:
        """Whether an attack that was announced beside expected traffic is over, while that traffic goes on."""
        last = episode.record
        is_announced = last is not None and last.severity == "major" and not last.is_muted
        return is_announced and episode.described_share < 1 and self._is_expected(own)

    def is_loss_unseen(self, began: int) -> bool:
        """Whether a stop of the input explains a loss in this watch. It is an outage only of the input itself."""
        criteria = next((each.criteria for each in self.settings.watches if each.name == self.watch), {})
        is_of_exporter = criteria.keys() == {"exporter"} or (
            not criteria and self.settings.split == "exporter"
        )
        return bool(self.watch) and not is_of_exporter and self.signatures.is_unseen(began)

    @property
    def grouping(self) -> Grouping:
        return Grouping(self.settings.prefix_v4, self.settings.prefix_v6)

    def _note_silences(self, record: EpisodeStart, own: OwnPackets) -> None:
        record.silenced = (own.is_muted and not self._is_expected(own)) or (
            not len(own.rows) and has_silenced_sources(record, self.silences)
        )

    def _is_expected(self, own: OwnPackets) -> bool:
        """Whether these packets are muted by expected patterns alone, and by no silence."""
        if not own.is_muted or not len(own.rows):
            return False
        silenced = [silence.selection for silence in self.silences]
        return not silenced or not covered_rows(own.rows, silenced).any()

    def _snapshot(
        self, episode: Episode, own: OwnPackets, record: AnyEpisodeRecord, *, is_announced: bool
    ) -> EpisodeSnapshot:
        episode.described_share = own.share
        attribution, verdict = episode.selector.attribution, episode.verdict
        signature = busiest(attribution.followed)
        listed = NO_SOURCES if verdict.is_usual_mix else busiest(attribution.named)
        if verdict.is_answered:
            listed = sources.without_receivers(listed, own.rows, self.grouping)
        if record.direction == "in":
            listed = sources.outside(listed, self.settings.own_networks)
        self.signatures.incidents.note(record)
        if isinstance(record, EpisodeEnd) or self.watch:  # another watch may meet its sources while it lasts
            self.signatures.remember(Signature(signature, None, record.episode, record.began))
        return EpisodeSnapshot(record, signature, listed, own.rows, is_announced, episode)

    def _revised(self, episode: Episode, own: OwnPackets) -> EpisodeStart:
        last = episode.record
        assert last
        fields = self._fields(episode, own, last.episode)
        # Sources that come to resemble a pattern do not mute it: whoever was told of its start must hear of its end.
        fields["expected"] = last.expected and (fields["expected"] or not len(own.rows))
        record = msgspec.structs.replace(last, **fields, incident=incident_number(last))
        record.expected |= self._is_expected(own)
        is_young = not last.earlier_traffic and episode.seconds < MIN_DISPLACING_AGE / SECOND / 2
        if is_young or has_new_target(last.targets, record.targets, is_attack=bool(record.is_attack)):
            record.earlier_traffic = self._earlier_traffic(record, episode, own)
        # Only once it is major may its vector be known.
        has_become_major = (last.severity, record.severity) == ("minor", "major")
        self._relate(record, episode, own, finds_incident=has_become_major)
        return record

    def _relate(
        self, record: EpisodeStart, episode: Episode, own: OwnPackets, *, finds_incident: bool
    ) -> None:
        """Note in the record what it is like. Another watch's episode of the same attack does not count for that."""
        signatures, incidents = self.signatures, self.signatures.incidents
        signature = busiest(episode.selector.attribution.followed)
        elsewhere = incidents.seen_elsewhere(record, partial(signatures.shares_sources, signature))
        if finds_incident:
            record.incident = incidents.incident_of(record, self.settings.resolve_after, elsewhere)
        record.same_vector_as, record.same_vector_time = incidents.last_with_same_vector(record, elsewhere)
        earlier = None if record.resembles and record.resembles.episode in elsewhere else record.resembles
        samples = signature.packets / episode.selector.packets_per_sample
        record.resembles = (
            signatures.selecting(own.rows)
            or signatures.resemblance(signature, samples, elsewhere | {record.episode})
            or earlier
        )

    def _earlier_traffic(
        self, record: EpisodeStart, episode: Episode, own: OwnPackets
    ) -> EarlierTraffic | None:
        rates = record.packets_per_second or 0, episode.usual_packets_per_second
        return self.peaks.earlier(conversations_of(own.rows), *rates, episode.began_at) if rates[0] else None

    def _fields(self, episode: Episode, own: OwnPackets, number: int) -> dict[str, Any]:
        """Return the fields of a record that follow from the evidence so far."""
        return {
            "episode": number,
            "watch": self.watch,
            "window": self.tick,
            "time": rfc3339(self.time),
            "began": rfc3339(episode.began_at),
            "seconds_so_far": round(episode.seconds, 3),
            "kind": episode.kind,
            "why": episode.why,
            "severity": "major" if episode.verdict.is_major else "minor",
            "severity_reason": episode.verdict.reason,
            "lookback": episode.lookback,
            "recurs": episode.recurs,
            "is_attack": episode.verdict.is_attack,
            "answers": episode.verdict.answers,
            **_present_rates(episode, own.share * episode.selector.present_rate.packets_per_second),
            **self._source_fields(episode),
            **self._traffic_fields(episode, own),
        }

    def _source_fields(self, episode: Episode) -> dict[str, Any]:
        selector, attribution = episode.selector, episode.selector.attribution
        packets, signature = max(selector.evidence.packets, 1), busiest(attribution.followed)
        samples = signature.packets / selector.packets_per_sample
        # The few senders of a flood were found by its own packets, so whatever else they send does not matter.
        usual_weight = (
            0
            if episode.flood_keys and episode.kind == "heavy"
            else min(episode.usual_packets_per_second * selector.reviewed_seconds / packets, 1)
        )
        top_sources, top_prefixes = sources.gained_sources(
            attribution.named, packets, episode.usual, self.grouping, usual_weight
        )
        lost_sources, lost_prefixes = sources.lost_sources(
            selector.missing, episode.usual_rate, selector.evidence.returned, packets, self.grouping
        )
        return {
            "share": round(selector.gained_share, 4),
            "named_share": round(min(attribution.named.packets / packets, selector.gained_share), 4),
            "gained_sources": round(attribution.sources),
            "sampling_rate": max(1, int(signature.counts.min(initial=round(selector.packets_per_sample)))),
            "top_sources": top_sources,
            "top_prefixes": top_prefixes,
            "lost_sources": lost_sources,
            "lost_prefixes": lost_prefixes,
            "expected": self.signatures.expects(signature, samples, attribution.packets),
        }

    def _traffic_fields(self, episode: Episode, described: OwnPackets) -> dict[str, Any]:
        own, rate = described.rows, described.share * episode.selector.packets_per_second
        peak, size = described.share * episode.selector.peak_packets_per_second, mean_size(own) if rate else 0
        targets = targets_of(own, is_flood=bool(episode.flood_keys))
        usual_bytes = episode.headers and episode.headers.usual_bytes
        found = self._filter(episode, own, rate, targets)
        return {
            "targets": targets,
            "services": services_of(own, is_attack=episode.verdict.is_attack),
            "direction": sources.direction(own, self.settings.own_networks),
            "networks": self.asn_lookup(own) if self.asn_lookup else [],
            **_mean_and_peak_rates(rate, peak, size and 8 * size),
            "usual_packets_per_second": round(episode.usual_packets_per_second, 2),
            "usual_bits_per_second": usual_bytes and round(8 * usual_bytes),
            **filter_fields(found.rules, found.vlan_tags),
            "filter_cost_share": found.cost,
            "filter_reason": found.reason,
            "filter_collateral": found.collateral,
        }

    def _filter(self, episode: Episode, own: np.ndarray, rate: float, targets: list[Target]) -> Filter:
        if not episode.selector.attribution.packets or not episode.headers:
            return Filter("no source gained, so there is nothing to filter")
        if episode.verdict.is_usual_mix or episode.verdict.is_answered:
            return Filter("it is ordinary traffic, which a filter would cut off")
        return find_filter(
            own,
            episode.headers.usual,
            _limits(self.settings.never_block, self.settings.own_networks),
            rate / episode.usual_packets_per_second,
            is_attack=episode.verdict.is_major,
            listed=[ip_network(each.target) for each in targets],
        )


def with_latest_rates(record: EpisodeStart, episode: Episode, is_link_silent: bool) -> EpisodeStart:
    """Return the record with the present, mean and peak rates as they are now. The last two keep its packet size."""
    selector, share = episode.selector, episode.described_share
    present = 0 if is_link_silent else share * selector.present_rate.packets_per_second
    fields = _present_rates(episode, present)
    if record.packets_per_second:
        mean = share * selector.packets_per_second
        peak = max(share * selector.peak_packets_per_second, present)
        bits = record.bits_per_second and record.bits_per_second / record.packets_per_second
        fields |= _mean_and_peak_rates(mean, peak, bits)
    return msgspec.structs.replace(record, **fields)


def _mean_and_peak_rates(mean: float, peak: float, packet_bits: float | None) -> dict[str, Any]:
    return {
        "packets_per_second": round(mean, 2),
        "peak_packets_per_second": round(peak, 2),
        "bits_per_second": packet_bits and round(packet_bits * mean),
        "peak_bits_per_second": packet_bits and round(packet_bits * peak),
    }


def _present_rates(episode: Episode, rate: float) -> dict[str, Any]:
    headers = episode.headers
    size = rate and headers and (mean_size(headers.latest) or mean_size(headers.selected))
    return {
        "present_packets_per_second": round(rate, 2),
        "present_bits_per_second": size and round(8 * size * rate),
    }


def has_changed(old: EpisodeRecord, new: EpisodeRecord) -> bool:
    """Whether someone who was told of `old` should be told of `new`."""
    if new.severity != old.severity or (old.is_muted and not new.is_muted):
        return True
    return has_other_filter(old, new) or has_new_traffic(old, new)


def has_other_filter(old: EpisodeRecord, new: EpisodeRecord) -> bool:
    """Whether `new` has a first filter or, if it is major, one with other targets or vectors or a far lower cost."""
    if not new.filter or not old.filter or new.severity != "major":
        return bool(new.filter and not old.filter)
    before, now = (
        {str(part) for rule in each.rules for part in (*rule.targets, *rule.vectors)} for each in (old, new)
    )
    old_cost, cost = (math.inf if r.filter_cost_share is None else r.filter_cost_share for r in (old, new))
    return before != now or (old_cost > MAX_COLLATERAL and FILTER_SAVING_FACTOR * cost < old_cost)


def has_new_traffic(old: EpisodeRecord, new: EpisodeRecord) -> bool:
    """Whether `new` has a target or a vector that `old` lacks, or ten times its rate."""
    return (
        has_grown(old, new.peak_packets_per_second or 0)
        or has_new_target(old.targets, new.targets, is_attack=bool(new.is_attack))
        or has_new_vector(old.services, new.services)
    )


def has_grown(old: EpisodeRecord, packets_per_second: float) -> bool:
    """Whether this rate is so far above the peak in `old` that it is to be announced."""
    return packets_per_second >= RATE_GROWTH_FACTOR * (old.peak_packets_per_second or np.inf)


def end_record(last: EpisodeRecord, ended: str, seconds: float, peak: float, reason: Reason) -> EpisodeEnd:
    """Return the end record that follows from an episode's last record."""
    fields: dict[str, Any] = msgspec.structs.asdict(last)
    fields["present_packets_per_second"] = fields["present_bits_per_second"] = None
    return EpisodeEnd(
        **fields, ended=ended, seconds=round(seconds, 3), peak_novelty=round(peak, 2), reason=reason
    )


def interrupted(record: EpisodeRecord) -> EpisodeEnd:
    """Return an end for an episode that can be followed no further, at the time of its last record.

    Format 1 did not store `seconds_so_far`, so for its records the length comes from their times.
    """
    seconds = record.seconds_so_far or max(0, parse_time(record.time) - parse_time(record.began)) / SECOND
    return end_record(record, record.time, seconds, 0, "interrupted")
