"""Tests that a doubtful input causes one warning, which names the remedy."""

import gzip
import io
import json
import struct

import pytest

from benchmarks import exports
from netdensest.capture.files import Captures
from netdensest.capture.live.follow import FolderInput
from netdensest.capture.reader import Reader
from netdensest.errors import InputError
from netdensest.settings import Settings
from netdensest.windows.intake import Intake
from tests import aimed
from tests.builders import SECOND, START, enhanced, interface, pcap, section, traffic
from tests.capture.wrappers import MACS, TUNNELS, framed, packet, udp, with_ethertype

IP = packet("198.51.100.7")
VXLAN = framed(packet("192.0.2.1", *TUNNELS["vxlan"](IP, framed(IP))))
EXPORT = exports.message(
    10, exports.template_set(10, 256, [(8, 4), (2, 4)]), exports.flow_set(256, bytes(range(1, 9)))
)


def repeated(frame, link=1):
    return pcap([(START + i * 10**6, frame) for i in range(200)], link)


def duplicated_packets():
    """Build a Linux cooked capture in which each packet appears twice, 9 microseconds apart."""
    packets = [with_ethertype(packet("10.0.0.1", payload=i.to_bytes(20))) for i in range(100)]
    return pcap(
        [
            (START + i * 10**6 + copy * 9000, bytes(14) + p)
            for i, p in enumerate(packets)
            for copy in range(2)
        ],
        113,
    )


def read(path, flows=False, **settings):
    intake = Intake(Settings(**settings), flows=flows)
    return intake, list(intake.windows(Captures([path]).batches(intake.decode)))


@pytest.mark.parametrize(
    ("capture", "tunnels", "reason", "remedy"),
    [
        (repeated(VXLAN), "outer", "tunnelled", "--tunnels inner"),
        (repeated(VXLAN[:68]), "inner", "cut_tunnel", "tcpdump -s 128"),
        (
            repeated(framed(packet("192.0.2.1", *udp(9999, bytes(8) + IP)))),
            "inner",
            "unopened_tunnel",
            "vxlan:9999",
        ),
        (repeated(framed(packet("192.0.2.1", 50))), "inner", "unopened_tunnel", "protocol 50"),
        (repeated(MACS + b"\x12\x34" + IP), "outer", "mostly_skipped", "0x1234"),
        (aimed.pcap([(START, framed(IP), 48_000)] * 50), "outer", "offloaded", "ethtool"),
        (duplicated_packets(), "outer", "seen_twice", "one interface"),
        (exports.capture([(START, EXPORT)] * 20), "outer", "flow_exports", "--flows"),
        (EXPORT, "outer", "flow_exports", "--flows"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_problem_gives_its_reason_and_remedy(write, caplog, capture, tunnels, reason, remedy):
    intake, _ = read(write(capture), tunnels=tunnels)
    assert list(+intake.input_warnings.counts) == [reason]
    assert caplog.text.count(remedy) == 1


def test_a_warning_that_many_batches_raise_is_logged_once_and_counted_by_frames(caplog):
    intake = Intake(Settings())
    batches = list(Reader(io.BytesIO(repeated(VXLAN)), "test", buffer=2000).batches(intake.decode))
    assert sum(bool(batch.input_warnings) for batch in batches) > 1
    list(intake.windows(batches))
    assert caplog.text.count("--tunnels inner") == 1
    assert intake.input_warnings.counts["tunnelled"] == pytest.approx(200, abs=8)


def test_real_traffic_raises_no_warning(captures):
    for path in [
        *(captures / "traffic").iterdir(),
        *(captures / "attack-headers").iterdir(),
        captures / "long/home-p2p.pcap.xz",
    ]:
        assert not read(path)[0].input_warnings.texts, path


def test_inspect_and_the_summary_say_it_once(cli, write):
    path = write(repeated(VXLAN))
    for command in ("inspect", "replay"):
        result = cli(command, path)
        assert (result.out + result.err).count("--tunnels inner") == 1
    assert list(json.loads(cli("inspect", path, "--format", "json").out)["warnings"]) == ["tunnelled"]


@pytest.mark.parametrize(("run", "offset"), [(500, 0), (1, 37), (250, 37)])
def test_two_interfaces_fill_whole_windows_in_runs_and_on_two_clocks(write, run, offset):
    blocks = [
        enhanced(START // 1000 + (first + i) * 2000 + number * offset * 10**6, framed(IP), number)
        for first in range(0, 5100, run)
        for number in range(2)
        for i in range(min(run, 5100 - first))
    ]
    intake, windows = read(write(section() + interface() * 2 + b"".join(blocks)))
    assert (sum(w.sources.packets for w in windows), intake.cutter.windower.skipped) == (10_200, {})
    assert 60 <= len(windows) <= 66
    assert ("two_clocks" in intake.input_warnings.texts) == bool(offset)


def test_joined_files_may_differ_in_byte_order_and_zone(write):
    second = bytearray(pcap(traffic()[200:], order=">"))
    struct.pack_into(">i", second, 8, -3600)
    assert sum(w.sources.packets for w in read(write(pcap(traffic()[:200]) + second))[1]) == 400


def test_a_compressed_copy_counts_once_and_a_zip_is_called_one(write, caplog):
    write(gzip.compress(pcap(traffic())), "in/a.pcap.gz")
    assert sum(w.sources.packets for w in read(write(pcap(traffic()), "in/a.pcap").parent)[1]) == 400
    assert "compressed copy" in caplog.text
    with pytest.raises(InputError, match="zip archive"):
        read(write(b"PK\3\4\x14\0\0\0\x08\0\0\x50" + bytes(99)))


def test_a_compressed_file_with_the_same_name_and_start_but_other_packets_is_no_copy(write):
    write(gzip.compress(pcap(traffic(seed=1))), "in/a.pcap.gz")
    assert sum(w.sources.packets for w in read(write(pcap(traffic()), "in/a.pcap").parent)[1]) == 800


def test_a_followed_file_that_goes_before_it_is_read_is_a_loss(write):
    write(pcap(traffic()), "in/a")
    unread = write(pcap((time + 9 * SECOND, frame) for time, frame in traffic()), "in/b")
    intake = Intake(Settings())
    source = FolderInput(str(unread.parent), intake.decode, intake.playback())
    assert len(source.poll(0).batch) == 400
    unread.write_bytes(pcap((time + 20 * SECOND, frame) for time, frame in traffic()))
    input_warnings = [warning.reason for _ in range(16) for warning in source.poll(0.05).batch.input_warnings]
    source.close()
    assert input_warnings == ["overwritten"]
