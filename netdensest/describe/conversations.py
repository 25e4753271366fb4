"""What the rest of the link says about some packets: whether they are answered, and whether they look ordinary.

`own` is always a sample of those packets, and `link` a sample of the whole link over the last `seconds`.
"""

from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import IPV4
from netdensest.capture.headers import take_rows
from netdensest.capture.protocols import AMPLIFIER_PORTS
from netdensest.describe.episode_headers import EpisodeHeaders
from netdensest.detect.floods.counting import answered_rows
from netdensest.detect.floods.detector import Rates
from netdensest.detect.floods.keys import ANY_ICMP, FIRST_REPLY, PLAIN_TCP, TCP_RST, TCP_SYN, vectors_of
from netdensest.kernels.hashing import GOLDEN
from netdensest.kernels.numbering import fast_isin

MIN_ANSWERED_SHARE = 0.5  # of the packets, between hosts that are seen to answer each other
MIN_ANSWER_GROWTH = 0.1  # more packets from the target's service, for each added one that it receives
MIN_KEPT_RATIO = 0.75  # of its usual answers for each packet, that a service must keep up
MIN_TWO_WAY_SHARE = 0.5  # of a link's packets, with a host that is seen both to send and to receive
MIN_AMPLIFICATION = 10  # the bytes of the replies, for each byte of the requests; ordinary DNS reaches 6
FIRST_CLIENT_PORT = 1024
MIN_DATA_BYTES = 500  # of a packet that carries part of a download
MAX_REPLIES_PER_REQUEST = 100  # beyond this, the requests are acknowledgements
MIN_HANDSHAKE_RATIO = 1  # other TCP packets for each SYN, between the same hosts
MIN_CONNECTION_SAMPLES = 4  # for each connection, in a transfer
MIN_TARGET_ROWS = 50  # of normal traffic to a target, for its own mix to be known
MIN_COMPANION_ROWS = 10  # that the usual mix would bring, for their absence to mean something
MIN_COMPANION_SHARE = 0.3  # of those, that must be there
MAX_USUAL_RARITY = 100  # other packets for each of a shape, in a mix that it is part of


class MixComparison(NamedTuple):
    """How added traffic compares with the usual mix at its targets, or on the link if those had no traffic."""

    can_tell: bool  # the usual mix has enough packets of other shapes
    has_companions: bool  # those have grown along with it
    growth: float  # its rate, as a multiple of that mix's usual rate


def rates_of(sample: np.ndarray, seconds: float) -> Rates:
    return Rates(
        float(sample["packets"].sum() / seconds), float(8 * sample["packets"] @ sample["size"] / seconds)
    )


def effective_count(values: np.ndarray, packets: np.ndarray) -> float:
    """Return the number of equally busy values that would be as concentrated: 1 / Σ share²."""
    sums = np.bincount(np.unique(values, return_inverse=True)[1], packets)
    return float(sums.sum() ** 2 / (sums @ sums))


def main_vector(own: np.ndarray) -> int:
    """Return the vector with the largest sum of its shares of the packets and of the bytes."""
    packets = own["packets"] / own["packets"].sum()
    octets = packets * own["size"]
    return int(np.bincount(vectors_of(own), packets + octets / max(octets.sum(), 1)).argmax())


def without_refusals(own: np.ndarray) -> np.ndarray:
    """Leave out the resets and ICMP that go back to the senders of the other packets."""
    is_refusal = np.isin(vectors_of(own), (TCP_RST, ANY_ICMP))
    return take_rows(own, ~(is_refusal & fast_isin(_targets(own), _sources(own)[~is_refusal])))


def is_unicast(own: np.ndarray) -> bool:
    """Whether most packets go to single hosts. Multicast and broadcast are never answered."""
    is_group = np.where(own["to_high"] == IPV4, own["to_low"] >> 28 >= 0xE, own["to_high"] >> 56 == 0xFF)
    # An address that ends in 255, from a near neighbour, is a subnet's broadcast.
    is_group |= (own["to_low"] & 0xFF == 0xFF) & (own["to_low"] >> 10 == own["low"] >> 10)
    return _share(own, is_group) < 0.5


def is_two_way(usual: np.ndarray) -> bool:
    """Whether this sample of a link shows both directions."""
    sources, targets = _sources(usual), _targets(usual)
    return _share(usual, fast_isin(sources, targets) | fast_isin(targets, sources)) >= MIN_TWO_WAY_SHARE


def is_answered(
    own: np.ndarray, rate: float, link: np.ndarray, seconds: float, before: EpisodeHeaders | None
) -> bool:
    """Whether the packets, `rate` a second, are answered.

    With few samples for each pair of hosts, the answers are seen only as more packets from the same service.
    Without the traffic from `before`, all of those count.
    """
    is_own = fast_isin(_pairs(link), _pairs(own))
    if _share(take_rows(link, is_own), answered_rows(link, vectors_of(link))[is_own]) >= MIN_ANSWERED_SHARE:
        return True
    forward, answers = _service_rates(own, link, seconds)
    usual_forward, usual_answers = (
        _service_rates(own, before.usual, before.usual_seconds) if before else (0, 0)
    )
    has_grown = answers - usual_answers >= max(MIN_ANSWER_GROWTH * rate, usual_answers / 2)
    keeps_pace = (
        answers >= MIN_ANSWER_GROWTH * forward
        and answers * usual_forward >= MIN_KEPT_RATIO * usual_answers * forward
    )
    return bool(answers and (has_grown or (keeps_pace and usual_forward)))


def rate_no_longer_answered(
    own: np.ndarray, link: np.ndarray, seconds: float, before: EpisodeHeaders
) -> float:
    """Return the part of the usual packets a second to this service whose answers have stopped."""
    usual_forward, usual_answers = _service_rates(own, before.usual, before.usual_seconds)
    if not usual_answers or usual_answers < MIN_ANSWER_GROWTH * usual_forward:
        return 0.0
    return usual_forward * max(1 - _service_rates(own, link, seconds)[1] / usual_answers, 0)


def rate_without_answers(own: np.ndarray, link: np.ndarray, seconds: float) -> float:
    """Return the link's packets a second, less those that go back from the targets of `own` to its sources."""
    is_back = fast_isin(_sources(link), _targets(own)) & fast_isin(_targets(link), _sources(own))
    return float(link["packets"] @ (~is_back | fast_isin(_pairs(link), _pairs(own))) / seconds)


def is_amplified(own: np.ndarray, link: np.ndarray) -> bool:
    """Whether these are replies of an amplifying service to another network, far larger than the requests."""
    port = main_vector(own) - FIRST_REPLY
    is_local = np.where(  # within a /16 or a /48
        own["high"] == IPV4,
        own["low"] >> 16 == own["to_low"] >> 16,
        own["high"] >> 16 == own["to_high"] >> 16,
    )
    if port not in AMPLIFIER_PORTS or _share(own, is_local) >= 0.5:
        return False
    replies = take_rows(link, fast_isin(_sources(link), _sources(own)) & (link["source_port"] == port))
    requests = take_rows(link, fast_isin(_targets(link), _sources(own)) & (link["destination_port"] == port))
    sent, asked = rates_of(replies, 1), rates_of(requests, 1)
    return (
        sent.bits > MIN_AMPLIFICATION * asked.bits and sent.packets <= MAX_REPLIES_PER_REQUEST * asked.packets
    )


def handshakes_complete(own: np.ndarray, link: np.ndarray) -> bool:
    """Whether the hosts that send these SYNs also send the rest of their connections."""
    same_hosts = take_rows(link, fast_isin(_pairs(link), _pairs(own)))
    vectors = vectors_of(same_hosts)
    return _share(same_hosts, vectors == PLAIN_TCP) > MIN_HANDSHAKE_RATIO * _share(
        same_hosts, vectors == TCP_SYN
    )


def has_few_connections(own: np.ndarray) -> bool:
    """Whether most packets belong to connections that are sampled again and again, as those of a transfer are."""
    ports = (own["source_port"].astype(np.int64) << 17) + own["destination_port"]
    _, which, rows = np.unique(_pairs(own) + ports.astype(np.uint64), return_inverse=True, return_counts=True)
    is_repeated = (rows[which] >= MIN_CONNECTION_SAMPLES) | (
        own["packets"] >= MIN_CONNECTION_SAMPLES * own["packets"].min()
    )
    return _share(own, is_repeated) >= 0.5


def is_from_servers(own: np.ndarray) -> bool:
    """Whether most packets carry data from a well-known port to a client's, as those of downloads do."""
    is_to_client = (own["source_port"] < FIRST_CLIENT_PORT) & (own["destination_port"] >= FIRST_CLIENT_PORT)
    return _share(own, is_to_client & (own["size"] >= MIN_DATA_BYTES)) >= 0.5


def compare_mix(
    own: np.ndarray, rate: float, link: np.ndarray, seconds: float, before: EpisodeHeaders
) -> MixComparison:
    """Compare added traffic of `rate` packets a second with the usual mix.

    Real traffic comes in several shapes, such as SYNs, data and DNS replies, and a flood in one. So this asks
    whether the other shapes have grown at the same targets, in about their usual proportion to the commonest.
    """
    shapes, which = np.unique(_shapes(own), return_inverse=True)
    sums = np.bincount(which, own["packets"])
    shape, main_rate = shapes[sums.argmax()], rate * sums.max() / sums.sum()
    now, earlier = (take_rows(s, fast_isin(_prefixes(s), _prefixes(own))) for s in (link, before.usual))
    if effective_count(_targets(own), own["packets"]) < MIN_CONNECTION_SAMPLES:
        now, earlier = (take_rows(s, fast_isin(_targets(s), _targets(own))) for s in (now, earlier))
    reference = earlier if len(earlier) >= MIN_TARGET_ROWS else before.usual
    usual_share = _share(reference, _shapes(reference) == shape)
    if usual_share * MAX_USUAL_RARITY < 1:
        return MixComparison(can_tell=True, has_companions=False, growth=np.inf)
    expected = main_rate * (1 - usual_share) / usual_share
    others = now["packets"] @ (_shapes(now) != shape) / seconds
    others -= earlier["packets"] @ (_shapes(earlier) != shape) / before.usual_seconds
    return MixComparison(
        can_tell=bool(expected * seconds >= MIN_COMPANION_ROWS * np.median(link["packets"])),
        has_companions=bool(others >= MIN_COMPANION_SHARE * expected),
        growth=rate / rates_of(reference, before.usual_seconds).packets,
    )


def busiest_host_rates(own: np.ndarray, link: np.ndarray, seconds: float) -> Rates:
    """Return the highest rates at which one of the hosts in `own` receives or sends, over all its traffic."""
    packets = bits = 0.0
    for side in (_sources, _targets):
        rows = take_rows(link, fast_isin(side(link), side(own)))
        which = np.unique(side(rows), return_inverse=True)[1]
        packets = max(packets, np.bincount(which, rows["packets"]).max(initial=0))
        bits = max(bits, np.bincount(which, 8 * rows["packets"] * rows["size"]).max(initial=0))
    return Rates(packets / seconds, bits / seconds)


def _service_rates(own: np.ndarray, sample: np.ndarray, seconds: float) -> tuple[float, float]:
    """Return the packets a second that go the same way as `own`, and the opposite way, at its hosts and ports.

    Its hosts are those of the side that has fewer: the target of a flood, or the source of a scan.
    """
    is_fanning_out = effective_count(_targets(own), own["packets"]) > 2 * effective_count(
        _sources(own), own["packets"]
    )
    near, far = (_sources, _targets) if is_fanning_out else (_targets, _sources)
    is_forward, is_answer = np.zeros((2, len(sample)), bool)
    for port, opposite_port in (("source_port", "destination_port"), ("destination_port", "source_port")):
        endpoints = _endpoints(near(own), own, port)
        is_forward |= fast_isin(_endpoints(near(sample), sample, port), endpoints)
        is_answer |= fast_isin(_endpoints(far(sample), sample, opposite_port), endpoints)
    is_answer &= vectors_of(sample) != TCP_RST
    return float(sample["packets"] @ is_forward / seconds), float(sample["packets"] @ is_answer / seconds)


def _endpoints(hosts: np.ndarray, sample: np.ndarray, port: str) -> np.ndarray:
    return hosts * GOLDEN + (sample[port].astype(np.int64) * 512 + sample["protocol"]).astype(np.uint64)


def _sources(sample: np.ndarray) -> np.ndarray:
    return sample["high"] * GOLDEN + sample["low"]


def _targets(sample: np.ndarray) -> np.ndarray:
    return sample["to_high"] * GOLDEN + sample["to_low"]


def _prefixes(sample: np.ndarray) -> np.ndarray:
    """Return a number for each target's /24 or /48."""
    return np.where(sample["to_high"] == IPV4, sample["to_low"] >> 8, sample["to_high"] >> 16)


def _pairs(sample: np.ndarray) -> np.ndarray:
    return (_sources(sample) * GOLDEN + _targets(sample)) * GOLDEN + sample["protocol"].astype(np.uint64)


def _shapes(sample: np.ndarray) -> np.ndarray:
    """Return a number for each packet's vector and TCP flags."""
    return vectors_of(sample) * 128 + sample["flags"]


def _share(sample: np.ndarray, which: np.ndarray) -> float:
    return float(sample["packets"] @ which / sample["packets"].sum()) if len(sample) else 0.0
