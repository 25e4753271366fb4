"""The definition of "the same traffic", by which alarms join episodes and episodes join incidents.

Traffic is known by its targets and vectors or, where no target stands out, by its sources. Other traffic is the same
if most of its packets have those. While its packets are at hand, `is_mostly` counts them. A record keeps only its
main targets, vectors and sources, so `TrafficProfile` compares those.
"""

from collections.abc import Sequence, Set
from dataclasses import dataclass, replace
from ipaddress import IPv4Network, IPv6Network, ip_network

import numpy as np

from netdensest.describe.targets import MIN_SPECIFIC_PREFIX_LENGTH
from netdensest.detect.floods.keys import ANY, UNRELATED, WHOLE_LINK, FloodKey, relations, selected_by
from netdensest.records import EpisodeRecord, Service, Target
from netdensest.windows.counts import SourceCounts

MIN_MAIN_SHARE = 0.25  # of an episode's packets, for a target or a service to be a main one
MIN_COMPLETE_LIST_SHARE = 0.97  # of an attack's packets, for its listed targets to be all its victims
MIN_LEADING_RATIO = 0.75  # of the largest one's share, for it to lead too; chance may have put that one first

VectorKey = tuple[object, ...]


def is_mostly(packets: np.ndarray, is_selected: np.ndarray) -> bool:
    """Whether the selected rows stand for more than half of the packets."""
    return bool(2 * (packets @ is_selected) > packets.sum())


def has_keys(sample: np.ndarray, keys: Sequence[FloodKey]) -> bool:
    """Whether most of the sampled packets have the target and the vector of one of the keys."""
    return is_mostly(sample["packets"], selected_by(sample, keys))


def is_related(sample: np.ndarray, keys: Sequence[FloodKey]) -> bool:
    """Whether most of the sampled packets belong to one of the keys or may answer such, as a victim's resets do."""
    return is_mostly(sample["packets"], relations(sample, keys) != UNRELATED)


def has_targets(sample: np.ndarray, keys: Sequence[FloodKey]) -> bool:
    """Whether most have the target of one of the keys, or the sample is empty because floods have taken its packets."""
    places = [replace(key, vector=ANY) for key in keys if key.scope != WHOLE_LINK]
    return bool(places) and (not len(sample) or has_keys(sample, places))


def has_sources(traffic: SourceCounts, known: SourceCounts) -> bool:
    """Whether the known sources send most of the traffic's packets."""
    return is_mostly(traffic.counts, known.counts_of(traffic.keys) > 0)


@dataclass(frozen=True)
class TrafficProfile:
    """The main targets, vectors and sources of an episode."""

    targets: frozenset[IPv4Network | IPv6Network]
    vectors: frozenset[VectorKey]
    sources: frozenset[str]
    leading: frozenset[tuple[str, VectorKey]]  # each largest target with each largest vector

    @classmethod
    def of(cls, record: EpisodeRecord) -> "TrafficProfile":
        """Return the profile of a record.

        The largest target and service are always main ones. Fragments count only if there is nothing else.
        """
        least = min(MIN_MAIN_SHARE, record.targets[0].share / 2) if record.targets else 0
        services = [service for service in record.services if not service.fragments] or record.services
        return cls(
            frozenset(
                ip_network(each.target)
                for each in record.targets
                if each.share >= least and is_specific(each)
            ),
            frozenset(vector_key(s) for s in services if s is services[0] or s.share >= MIN_MAIN_SHARE),
            frozenset(each.source for each in record.top_sources),
            frozenset(
                (target.target, vector_key(service))
                for target in record.targets
                for service in services
                if target.share >= MIN_LEADING_RATIO * record.targets[0].share
                and service.share >= MIN_LEADING_RATIO * services[0].share
            ),
        )

    def after(self, earlier: "TrafficProfile") -> "TrafficProfile":
        """Return the profile with the targets and vectors that its episode had earlier."""
        return replace(self, targets=self.targets | earlier.targets, vectors=self.vectors | earlier.vectors)

    def is_same(self, other: "TrafficProfile") -> bool:
        """Whether they share a vector and a target. Where neither has a target, as with two scans, a source does."""
        if not _share_something(self.vectors, other.vectors):
            return False
        if self.targets or other.targets:
            return self.shares_target(other)
        return _share_something(self.sources, other.sources)

    def shares_target(self, other: "TrafficProfile") -> bool:
        """Whether one of its targets overlaps one of the other's."""
        return any(a.overlaps(b) for a in self.targets for b in other.targets)


def is_same_traffic(first: EpisodeRecord, second: EpisodeRecord) -> bool:
    """Whether two records of one watch add the same traffic. Where attacks overlap, their incidents may differ."""
    is_comparable = first.watch == second.watch and "loss" not in (first.kind, second.kind) and first.targets
    return bool(is_comparable) and TrafficProfile.of(first).is_same(TrafficProfile.of(second))


def is_specific(target: Target) -> bool:
    """Whether the target is narrow enough to name. A wider prefix only means that there are many."""
    return ip_network(target.target).prefixlen >= MIN_SPECIFIC_PREFIX_LENGTH


def has_new_target(old: Sequence[Target], new: Sequence[Target], *, is_attack: bool) -> bool:
    """Whether a main one of the `new` targets overlaps none of the `old`.

    In an attack, any victim counts. That needs lists that cover it, since those of a scattered one differ by chance.
    """
    known = [ip_network(target.target) for target in old]
    is_listed = is_attack and all(
        sum(target.share for target in each) >= MIN_COMPLETE_LIST_SHARE for each in (old, new)
    )
    main = (ip_network(target.target) for target in new if is_listed or target.share >= MIN_MAIN_SHARE)
    return any(not any(map(target.overlaps, known)) for target in main)


def has_new_vector(old: Sequence[Service], new: Sequence[Service]) -> bool:
    """Whether a main one of the `new` services is not among the `old`."""
    known = set(map(vector_key, old))
    return any(service.share >= MIN_MAIN_SHARE and vector_key(service) not in known for service in new)


def vector_key(service: Service) -> VectorKey:
    """Return what identifies a service: a reflection's source port, a flood's destination port, or a server's port."""
    source, destination = service.source_port, service.destination_port
    if service.is_attack and service.protocol == "udp":
        return service.protocol, "from", source
    if service.is_attack:
        return service.protocol, service.name, destination
    is_from_a_server = source is not None and (destination is None or source < destination)
    return (service.protocol, "from", source) if is_from_a_server else (service.protocol, "to", destination)


def _share_something(first: Set[object], second: Set[object]) -> bool:
    """Whether the sets have a common member, or are both empty."""
    return first == second or not first.isdisjoint(second)
