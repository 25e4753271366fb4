"""These tests cover a block's sample of conversations: how it is drawn, stored, selected and summed."""

from collections import Counter
from ipaddress import ip_address, ip_network

import numpy as np
import pytest

from netdensest.capture.batch import IPV4, address
from netdensest.capture.headers import LATER_FRAGMENT, UNKNOWN, Header
from netdensest.errors import UsageError
from netdensest.history.archive.conversation_filter import ConversationFilter
from netdensest.history.archive.conversation_format import (
    BlockNotes,
    HarmlessTraffic,
    StoredConversations,
    encode_conversations,
)
from netdensest.history.archive.conversation_roll_up import ConversationRollUp
from netdensest.history.archive.conversation_sample import MAX_ROWS, thinned_conversations
from netdensest.history.archive.conversations import (
    FROM_SERVICE,
    Conversation,
    conversations_of,
    merged,
    scale_to,
    service_name,
    service_number,
)
from netdensest.history.archive.summary import BlockSummary
from netdensest.history.archive.target_peaks import TargetPeaks
from netdensest.history.archive.tier import BlockHead, StoredBlock
from netdensest.history.archive.view import ArchiveView
from netdensest.query.dimensions import DIMENSIONS
from netdensest.query.memory import ConversationChunk, Memory
from netdensest.query.sums import VARIANCE, Sums
from netdensest.settings import Settings
from netdensest.settings.units import DAY, HOUR, SECOND, parse_time
from tests.builders import START

KEY = Conversation.names[:10]
KNOWN_PORTS = {53, 443, 3389}


def random_headers(rng, count=400):
    sample = np.zeros(count, Header)
    for end in "", "to_", "exporter_":
        sample[f"{end}high"] = rng.choice(np.array([IPV4, IPV4, 0x2001_0DB8 << 32], np.uint64), count)
        sample[f"{end}low"] = rng.choice([1, 2, 0x0A00_0101], count)
    for name in "source_port", "destination_port":
        sample[name] = rng.choice([UNKNOWN, 53, 443, 2000, 3389, 50_000], count)
    sample["protocol"], sample["fragment"] = (
        rng.choice([UNKNOWN, 1, 6, 6, 17], count),
        rng.choice([0, 0, 0, 2], count),
    )
    sample["ingress"], sample["egress"] = rng.choice([1, 4_000_000_000], (2, count))
    sample["packets"], sample["size"] = rng.integers(1, 10**7, count), rng.integers(60, 9000, count)
    return sample


def naive_service(header):
    ports = sorted(
        int(port) for port in (header["source_port"], header["destination_port"]) if port != UNKNOWN
    )
    name = {UNKNOWN: "unknown", 1: "icmp", 6: "tcp", 17: "udp"}[header["protocol"]]
    if header["fragment"] == LATER_FRAGMENT:
        return f"{name}/fragments"
    if not ports or name not in ("tcp", "udp"):
        return name
    return f"{name}/{min([port for port in ports if port < 1024 or port in KNOWN_PORTS] or ports)}"


@pytest.mark.parametrize("seed", range(3))
def test_conversations_are_merged_and_stored_like_dictionaries(seed):
    rng, blocks, expected = np.random.default_rng(seed), [], []
    notes = BlockNotes({7: ("a", "b")}, [HarmlessTraffic("target", "192.0.2.5", "why", 9)], True)
    for size in 1, 3000, 40:
        sample = random_headers(rng, size)
        rows, exact = conversations_of(sample), Counter()
        assert list(map(service_name, rows["service"].tolist())) == list(map(naive_service, sample))
        for row in rows:
            exact[row.item()[: len(KEY)]] += row["bytes"]
        blocks.append(encode_conversations(merged([rows[: size // 2], rows[size // 2 :]]), notes))
        expected.append(exact)
    stored = StoredConversations(blocks)
    assert stored.notes() == [notes] * 3
    for block, exact in enumerate(expected):
        own = stored.rows()[stored["block"] == block]
        assert len(own) == len(exact)
        assert {row.item()[: len(KEY)]: row["bytes"] for row in own} == pytest.approx(exact, rel=0.001)


def test_a_service_knows_which_end_has_its_port():
    sample = np.zeros(2, Header)
    sample["protocol"], sample["source_port"], sample["destination_port"] = 17, [123, 50_000], [50_000, 123]
    assert conversations_of(sample)["service"].tolist() == [
        service_number(17, 123) | FROM_SERVICE,
        service_number(17, 123),
    ]


@pytest.mark.parametrize(
    "typed",
    [
        {"host": ("0.0.0.1",)},
        {"source": ("10.0.0.0/8", "2001:db8::/32"), "service": ("TCP/443",)},
        {"target": ("[2001:db8::2]",), "service": ("udp,icmp",)},
        {"exporter": ("0.0.0.2",), "interface": ("if4000000000",)},
        {"service": ("udp/fragments", "53/udp")},
    ],
)
def test_a_filter_selects_what_its_flags_say(typed):
    sample, selection = random_headers(np.random.default_rng(0)), ConversationFilter.parse(**typed)

    def is_selected(header):
        def within(prefixes, *ends):
            found = [address(header[f"{end}high"], header[f"{end}low"]) for end in ends]
            return not prefixes or any(each in ip_network(prefix) for each in found for prefix in prefixes)

        service = naive_service(header)
        return (
            within(selection.host, "", "to_")
            and within(selection.source, "")
            and within(selection.target, "to_")
            and within(selection.exporter, "exporter_")
            and (not selection.service or bool({service, service.partition("/")[0]} & {*selection.service}))
            and (
                not selection.interface
                or bool({header["ingress"], header["egress"]} & {*selection.interface})
            )
        )

    expected = list(map(is_selected, sample))
    assert 0 < sum(expected) < len(sample)
    assert selection.matches(conversations_of(sample)).tolist() == expected


@pytest.mark.parametrize(
    ("flag", "text", "advice"),
    [
        ("service", "ntp", "write udp/123"),
        ("service", "53", "udp/53 or tcp/53"),
        ("service", "udp/70000", "no port"),
        ("service", "icmp/8", "no port"),
        ("service", "", "udp/123"),
        ("host", "192.0.2", "192.0.2.5"),
        ("source", "192.0.2.5/24", "192.0.2.0/24"),
        ("interface", "eth0", "write 3"),
    ],
)
def test_a_bad_criterion_gets_its_cause_and_an_example(flag, text, advice):
    with pytest.raises(UsageError, match=f"--{flag}.*{advice}"):
        ConversationFilter.parse(**{flag: (text,)})


def small_conversations(rng, count=30_000):
    """No conversation is large. Targets and services have 1% each, and so have the values of `low` modulo 100."""
    rows = np.zeros(count, Conversation)
    rows["high"] = rows["to_high"] = IPV4
    rows["low"], rows["to_low"] = rng.integers(1 << 24, 1 << 31, count), rng.integers(100, size=count) << 16
    rows["service"], rows["packets"] = service_number(6, 443), rng.integers(1, 20, count)
    rows["bytes"] = rows["packets"] * rng.choice([60, 1500], count)
    return rows


def sums_by(rows, name):
    stored = StoredConversations([encode_conversations(rows, BlockNotes())])
    sums = Sums.of(
        Memory(ArchiveView.empty(), Settings()),
        ConversationChunk(stored, np.zeros(1, int), None),
        (DIMENSIONS[name],),
    )
    return sums.counts[sums.keys[-2].argsort()]


def test_a_sample_is_unbiased_and_its_large_conversations_are_exact():
    rows = small_conversations(np.random.default_rng(0), 8000)
    rows["packets"][:5] = rows["bytes"][:5] = 5000
    samples = [thinned_conversations(rows, 1024, seed) for seed in range(100)]
    exact = np.bincount(rows["low"].astype(int) % 5, rows["bytes"])
    means = np.mean([np.bincount(each["low"].astype(int) % 5, each["bytes"]) for each in samples], axis=0)
    np.testing.assert_allclose(means, exact, rtol=0.02)
    assert max(map(len, samples)) <= 1025
    assert all(np.count_nonzero(each["packets"] == 5000) == 5 for each in samples)


@pytest.mark.parametrize("seed", range(3))
def test_a_busy_target_is_nearly_exact_and_the_stated_errors_hold(seed):
    rows = small_conversations(np.random.default_rng(seed))
    kept = thinned_conversations(rows, MAX_ROWS, seed)
    counts, exact = sums_by(kept, "target"), np.bincount(rows["to_low"].astype(int) >> 16, rows["packets"])
    errors, stated = counts[:, 0] / exact - 1, counts[:, VARIANCE] ** 0.5 / exact
    assert errors.std() < 0.1  # independent draws would give 0.17
    assert np.mean(np.abs(errors) <= 2 * stated) >= 0.9
    assert stated.mean() < 2 * errors.std()
    kept["to_low"], exact = kept["low"] % 400, np.bincount(rows["low"].astype(int) % 400, rows["packets"])
    counts = sums_by(kept, "target")  # these groups have nothing to do with the order of the draws
    assert 0.87 <= np.mean(np.abs(counts[:, 0] - exact) <= 2 * counts[:, VARIANCE] ** 0.5) <= 0.99


@pytest.mark.parametrize("targets", [1, 200])
def test_a_flood_from_forged_sources_leaves_rows_for_the_rest(targets):
    rng = np.random.default_rng(targets)
    usual, flood = small_conversations(rng, 5000), small_conversations(rng, 50_000)
    flood["to_low"], flood["service"] = (
        0xC000_0200 + rng.integers(targets, size=len(flood)),
        service_number(17, 80),
    )
    flood["packets"], flood["bytes"] = 200, 200_000
    usual["to_low"] = 0x0A00_0000 + rng.zipf(1.3, len(usual)) % 2000
    kept = thinned_conversations(np.concatenate([usual, flood]), MAX_ROWS, 0)
    rest = kept[kept["service"] == usual["service"][0]]
    assert len(rest) > 400  # its share of the traffic would give it 20
    assert rest["packets"].sum() == pytest.approx(usual["packets"].sum(), rel=0.1)
    for target in 0x0A00_0001 + np.arange(4):
        estimate, exact = (each["packets"] @ (each["to_low"] == target) for each in (rest, usual))
        assert estimate == pytest.approx(exact, rel=0.2)


def test_scaling_to_a_total_leaves_the_exact_rows():
    rows = np.zeros(3, Conversation)
    rows["packets"], rows["bytes"], rows["packets_variance"] = 100, 1000, [0, 9, 9]
    scale_to(rows, 320, 6000)
    assert (rows["packets"].tolist(), rows["bytes"].tolist()) == (pytest.approx([100, 110, 110]), [2000] * 3)


def test_a_block_that_is_read_again_in_part_keeps_its_conversations_in_the_next_tier():
    roll_up, rows = ConversationRollUp([10, 100]), small_conversations(np.random.default_rng(0), 3)
    details = encode_conversations(rows, BlockNotes())
    for since, end, packets in ((0, 10, 700), (10, 15, 50), (8, 10, 200), (10, 20, 90)):
        head = np.zeros((), BlockHead)
        head["observed_since"], head["end"], head["counted_packets"], head["has_conversations"] = (
            since,
            end,
            packets,
            1,
        )
        roll_up.note_stored(StoredBlock.of(head, BlockSummary(np.ones(1, np.uint32), np.ones(1)), details))
    counted = roll_up.count(1, 20, is_open=True)
    assert (counted.packets, counted.unobserved) == (790, 0)
    assert StoredConversations([counted.conversations])["packets"].sum() == pytest.approx(790, rel=0.001)


def to_target(target, packets, port=123):
    rows = np.zeros(1, Conversation)
    rows["to_high"], rows["to_low"], rows["packets"] = IPV4, int(ip_address(target)), packets
    rows["service"] = service_number(17, port)
    return rows


@pytest.mark.parametrize("seed", range(3))
def test_the_peaks_give_the_last_time_that_a_search_of_all_blocks_would(seed):
    rng, peaks, seen = np.random.default_rng(seed), TargetPeaks(), []
    targets = ["192.0.2.1", "198.51.100.1"]
    for time in range(START, START + 300 * HOUR, HOUR):
        seen.append((time, targets[rng.integers(2)], float(rng.integers(20, 5000))))
        peaks.add(to_target(*seen[-1][1:]), time, time + SECOND, 0)
    assert sum(map(len, peaks.parts)) < 200
    for target, rate in zip(rng.choice(targets, 20), rng.integers(100, 12_000, 20), strict=True):
        found = peaks.earlier(to_target(target, 1), rate, 100, START + 301 * HOUR)
        expected = max((time for time, to, each in seen if to == target and each >= rate / 2), default=None)
        assert (found.time and parse_time(found.time)) == expected
    assert peaks.earlier(to_target(targets[0], 1, port=53), 100, 100, START + 301 * HOUR).time is None


def test_the_peaks_do_not_deny_traffic_that_they_had_no_room_for():
    peaks = TargetPeaks()
    peaks.max_entries = 16
    for number in range(40):
        peaks.add(
            to_target(f"10.0.{number}.1", 100 + number), time := START + number * HOUR // 2, time + SECOND, 0
        )
    assert peaks.earlier(to_target("10.0.0.1", 1), 100, 100, START + DAY) is None
    assert peaks.earlier(to_target("10.0.0.1", 1), 1000, 100, START + DAY).time is None
