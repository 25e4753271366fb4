"""What some packets look like: their kind, how their senders behave, and how that compares with normal traffic.

`own` is always a sample of those packets. `present` is a sample of all traffic meanwhile, and `usual` one from before.
"""

from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import IPV4
from netdensest.capture.headers import UNKNOWN, effective_samples, take_rows
from netdensest.capture.protocols import MAX_SYSTEM_PORT
from netdensest.describe.groups import (
    BLOCK,
    HOST,
    OPPOSITE,
    WIDE_BLOCK,
    End,
    combined,
    connections,
    effective_count,
    further_packets,
    has_same,
    hosts,
    pairs,
    sampling_interval,
    share,
    sums_for,
)
from netdensest.detect.floods.detector import Rates
from netdensest.detect.floods.keys import PLAIN_TCP, TCP_SYN, TCP_SYN_ACK, vectors_of
from netdensest.kernels.numbering import fast_isin
from netdensest.windows.input_sample import TimedSample

MIN_DATA_BYTES = 500  # of a packet that carries part of a download
MAX_FEW_TARGETS = 4  # an effective number; with more, traffic is compared with that of their /24s or /48s
MIN_FAN_OUT = 2  # effective targets for each source, above which traffic is known by its sources

# Handshakes
MIN_CONNECTION_PACKETS = 3  # that follow its SYN, in the shortest whole connection
MIN_COMPLETED_SHARE = 0.25  # of the SYNs or of such packets, that are seen with the other kind
MIN_COMPLETED_RATIO = 0.1  # of the share that the sampling would show of whole connections
MIN_EXPECTED_COMPLETIONS = 5  # that the sample would hold, for their absence not to be chance
MIN_TCP_GROWTH = 0.5  # of the hosts' usual TCP packets, that whole connections must add to those

# Senders
MAX_FORGED_PACKETS = 4  # further ones from a typical sender, for each to count as sending once
MIN_STAYING_PACKETS = 20  # further ones from a typical usual sender, for those to count as staying
MIN_FORGED_GROWTH = 2  # times the target's usual packets of that kind, that such senders must add
BOT_CONNECTION_FACTOR = 5  # times the connections of a usual sender, that a bot opens
MIN_USUAL_SYN_SAMPLES = 20  # at a target, for its own senders to show what is usual

# The usual mix
MIN_TARGET_SAMPLES = 50  # of normal traffic to a target, for its own mix to be known
MIN_COMPANION_SAMPLES = 10  # that the usual mix would bring, for their absence to mean something
MAX_USUAL_RARITY = 100  # other packets for each of a shape, in a mix that it is part of
MAX_REMAINING_SHARE = 0.1  # of its usual packets, at which a prefix's traffic has vanished
MIN_VANISHED_SAMPLES = 10  # that those packets would bring, for their absence not to be chance


class MixComparison(NamedTuple):
    """How added traffic compares with the usual mix at its targets, or on the link if those had no traffic."""

    can_tell: bool  # the usual mix has enough packets of other shapes
    companion_share: float  # by how much those have grown, as a share of what the usual mix would bring
    growth: float  # its rate, as a multiple of that mix's usual rate


def rates_of(sample: np.ndarray, seconds: float) -> Rates:
    """Return the packets and bits a second that a sample of so many seconds stands for."""
    return Rates(
        float(sample["packets"].sum() / seconds), float(8 * sample["packets"] @ sample["size"] / seconds)
    )


def main_vector(own: np.ndarray) -> int:
    """Return the vector with the largest sum of its shares of the packets and of the bytes."""
    packets = own["packets"] / own["packets"].sum()
    octets = packets * own["size"]
    return int(np.bincount(vectors_of(own), packets + octets / max(octets.sum(), 1)).argmax())


def near_end(own: np.ndarray) -> End:
    """Return the end that has fewer hosts: the target of a flood, or the source of a scan."""
    sources, targets = (effective_count(hosts(own, end), own["packets"]) for end in OPPOSITE)
    return "source" if targets > MIN_FAN_OUT * sources else "target"


def is_group_address(sample: np.ndarray) -> np.ndarray:
    """Return for each row whether it goes to a multicast or broadcast address, which never answers."""
    target = sample["to_low"]
    # An address that ends in 255, from a near neighbour, is a subnet's broadcast.
    is_broadcast = (target == 0xFFFF_FFFF) | ((target & 0xFF == 0xFF) & (target >> 10 == sample["low"] >> 10))
    return np.where(
        sample["to_high"] == IPV4, (target >> 28 == 0xE) | is_broadcast, sample["to_high"] >> 56 == 0xFF
    )


def is_from_servers(own: np.ndarray) -> bool:
    """Whether most packets carry data from a well-known port to a client's, as those of downloads do."""
    is_to_client = (own["source_port"] <= MAX_SYSTEM_PORT) & (own["destination_port"] > MAX_SYSTEM_PORT)
    return share(own, is_to_client & (own["size"] >= MIN_DATA_BYTES)) >= 0.5


def handshakes_complete(
    openings: np.ndarray, rate: float, present: TimedSample, usual: TimedSample | None
) -> bool:
    """Whether these SYNs or SYN-ACKs, `rate` a second, are followed by the rest of their connections.

    Under sparse sampling, the rest is seen only as more TCP packets at the same hosts. That does not count if the
    senders of the SYNs would have been sampled again, and were not.
    """
    rest = take_rows(present.rows, vectors_of(present.rows) == PLAIN_TCP)
    completed = share(openings, fast_isin(pairs(openings), pairs(rest)))
    least_rate = MIN_CONNECTION_PACKETS * MIN_COMPLETED_SHARE * rate
    following = rest["packets"] @ fast_isin(pairs(rest), pairs(openings))
    if completed >= MIN_COMPLETED_SHARE and following >= least_rate * present.seconds:
        return True
    expected = -np.expm1(-MIN_CONNECTION_PACKETS / sampling_interval(present.rows))
    is_conclusive = expected * effective_samples(openings) >= MIN_EXPECTED_COMPLETIONS
    if not usual or (is_conclusive and completed < MIN_COMPLETED_RATIO * expected):
        return False
    near = near_end(openings)
    now, before = (
        rows["packets"]
        @ (has_same(rows, openings, near) & (vectors_of(rows) == PLAIN_TCP))
        / max(seconds, 1e-9)
        for rows, seconds in (present, usual)
    )
    return bool(now - before >= max(least_rate, MIN_TCP_GROWTH * before))


def follows_handshakes(own: np.ndarray, rows: np.ndarray) -> bool:
    """Whether many of these packets are on connections whose SYN or SYN-ACK is among the rows.

    The rest of a flow record does not count, since its SYN was only inferred from the same record.
    """
    openings = take_rows(rows, np.isin(vectors_of(rows), (TCP_SYN, TCP_SYN_ACK)))
    follows = fast_isin(connections(own), connections(openings)) & (own["flags"] != UNKNOWN)
    return share(own, follows) >= MIN_COMPLETED_SHARE


def opens_many_connections(syns: np.ndarray, usual: np.ndarray) -> bool:
    """Whether a typical sender of these SYNs opens many times as many as a usual one does, in a far longer time.

    The usual senders are those of the same target or, if that had too few, of its neighbours.
    """
    usual = take_rows(usual, vectors_of(usual) == TCP_SYN)
    for level in (HOST, BLOCK, WIDE_BLOCK):
        earlier = take_rows(usual, has_same(usual, syns, "target", level))
        if effective_samples(earlier) >= MIN_USUAL_SYN_SAMPLES:
            most = 1 + further_packets(earlier, pairs(earlier)).high
            return 1 + further_packets(syns, pairs(syns)).low >= BOT_CONNECTION_FACTOR * most
    return False


def has_forged_senders(own: np.ndarray, rate: float, usual: TimedSample) -> bool:
    """Whether each new sender sends once, where the usual senders to the same hosts and ports stay."""
    rows = usual.rows
    services = (combined(hosts(s, "target"), s["protocol"], s["destination_port"]) for s in (rows, own))
    earlier = take_rows(rows, fast_isin(*services))
    new = take_rows(own, ~has_same(own, earlier, "source"))
    return (
        further_packets(earlier, hosts(earlier, "source")).low >= MIN_STAYING_PACKETS
        and rate >= MIN_FORGED_GROWTH * rates_of(earlier, usual.seconds).packets
        and further_packets(new, hosts(new, "source")).high <= MAX_FORGED_PACKETS
    )


def flow_shares(own: np.ndarray) -> np.ndarray:
    """Return each connection's share of the packets, largest first. Those seen only a few times are left out."""
    groups = connections(own)
    distinct, first = np.unique(groups, return_index=True)
    packets, samples = (sums_for(distinct, groups, own[column]) for column in ("packets", "samples"))
    is_repeated = np.maximum(samples, own["record_packets"][first]) > MIN_CONNECTION_PACKETS
    return np.sort(packets[is_repeated])[::-1] / packets.sum()


def is_standing(own: np.ndarray, usual: TimedSample) -> bool:
    """Whether most of these packets are on connections that the older half of the normal traffic has too."""
    rows = usual.rows
    older = take_rows(rows, rows["time"] <= np.median(rows["time"])) if len(rows) else rows
    return share(own, fast_isin(connections(own), connections(older))) >= 0.5


def compare_mix(own: np.ndarray, rate: float, present: TimedSample, usual: TimedSample) -> MixComparison:
    """Compare added traffic of `rate` packets a second with the usual mix.

    Real traffic comes in several shapes, such as SYNs, data and DNS replies, and a flood in one. So this asks
    whether the other shapes have grown at the same targets, in about their usual proportion to the commonest.
    """
    shapes, which = np.unique(_shapes(own), return_inverse=True)
    sums = np.bincount(which, own["packets"])
    shape, main_rate = shapes[sums.argmax()], rate * sums.max() / sums.sum()
    level = HOST if effective_count(hosts(own, "target"), own["packets"]) < MAX_FEW_TARGETS else BLOCK
    now, earlier = (
        take_rows(rows, has_same(rows, own, "target", level)) for rows in (present.rows, usual.rows)
    )
    reference = earlier if effective_samples(earlier) >= MIN_TARGET_SAMPLES else usual.rows
    usual_share = share(reference, _shapes(reference) == shape)
    if usual_share * MAX_USUAL_RARITY < 1:
        return MixComparison(can_tell=True, companion_share=0, growth=np.inf)
    expected = main_rate * (1 - usual_share) / usual_share
    others = now["packets"] @ (_shapes(now) != shape) / present.seconds
    others -= earlier["packets"] @ (_shapes(earlier) != shape) / usual.seconds
    return MixComparison(
        can_tell=bool(expected * present.seconds >= MIN_COMPANION_SAMPLES * sampling_interval(present.rows)),
        companion_share=float(others / expected) if expected else 0,
        growth=rate / rates_of(reference, usual.seconds).packets,
    )


def vanished_rate(present: TimedSample, usual: TimedSample) -> float:
    """Return the usual packets a second to those /24s and /48s that now get next to none."""
    if not len(usual.rows):
        return 0.0
    blocks, rates = hosts(usual.rows, "target", BLOCK), usual.rows["packets"] / usual.seconds
    before = sums_for(blocks, blocks, rates)
    now = sums_for(blocks, hosts(present.rows, "target", BLOCK), present.rows["packets"] / present.seconds)
    is_expected = before * present.seconds >= MIN_VANISHED_SAMPLES * sampling_interval(present.rows)
    return float(rates @ (is_expected & (now <= MAX_REMAINING_SHARE * before)))


def busiest_host_rates(own: np.ndarray, present: TimedSample) -> Rates:
    """Return the highest rates at which one of the hosts in `own` receives or sends, over all its traffic."""
    rows = present.rows
    ends = (hosts(own, "target"), hosts(rows, "target")), (_senders(own), _senders(rows))
    packets, bits = (
        max(sums_for(*groups, values).max(initial=0) for groups in ends)
        for values in (rows["packets"], 8 * rows["packets"] * rows["size"])
    )
    return Rates(packets / present.seconds, bits / present.seconds)


def _senders(sample: np.ndarray) -> np.ndarray:
    """Group by an IPv4 source or by the /64 of an IPv6 one, as the flood signal does."""
    return np.where(sample["high"] == IPV4, sample["low"], sample["high"])


def _shapes(sample: np.ndarray) -> np.ndarray:
    """Return a number for each packet's vector and TCP flags."""
    return vectors_of(sample) * 128 + sample["flags"]
