"""Tests of the capture file formats, with compression, truncation and corruption."""

import bz2
import gzip
import io
import lzma
import struct

import lz4.frame
import numpy as np
import pytest

from netdensest.capture.decode import FrameDecoder
from netdensest.capture.reader import Reader
from netdensest.capture.streams import zstd
from netdensest.errors import InputError
from tests import builders
from tests.builders import SECOND, START, block, enhanced, ethernet, interface, ip, pcap, pcapng, section

PACKETS = builders.traffic(60)
COMPRESSORS = [gzip.compress, bz2.compress, lzma.compress, zstd.compress, lz4.frame.compress]


class Trickle(io.RawIOBase):
    """A stream that returns at most `size` bytes per read, as a slow pipe does."""

    def __init__(self, data, size):
        self.data, self.size = io.BytesIO(data), size

    def readinto(self, buffer):
        return self.data.readinto(memoryview(buffer)[: self.size])


def batches(data, size=1 << 20):
    return Reader(Trickle(data, size), "test.pcap", buffer=256).batches(FrameDecoder())


def read(data, size=1 << 20):
    return builders.packets_of(batches(data, size))[0]


def test_times_and_sources_are_read():
    packets = [(START + 1000, ethernet("10.0.0.1")), (START + 2000, ethernet("2001:db8::1", bytes(3000)))]
    assert read(pcap(packets)) == [(START + 1000, "10.0.0.1"), (START + 2000, "2001:db8::1")]


@pytest.mark.parametrize("magic", [0xA1B2C3D4, 0xA1B23C4D, 0xA1B2CD34])
@pytest.mark.parametrize("order", "<>")
def test_pcap_variants_agree_with_pcapng(order, magic):
    assert read(pcap(PACKETS, order=order, magic=magic)) == read(pcapng(PACKETS))


def test_nanoseconds_stay_exact():
    assert read(pcap([(START + 1, ethernet("10.0.0.1"))], magic=0xA1B23C4D))[0][0] == START + 1


def test_files_joined_by_cat_are_read_through():
    assert read(pcap(PACKETS[:30]) + pcap(PACKETS[30:], magic=0xA1B23C4D)) == read(pcap(PACKETS))


@pytest.mark.parametrize("compress", [bytes, *COMPRESSORS])
@pytest.mark.parametrize("container", [pcap, pcapng])
@pytest.mark.parametrize("size", [1, 7, 1 << 20])
def test_compression_and_delivery_change_nothing(compress, container, size):
    assert read(compress(container(PACKETS)), size) == read(pcap(PACKETS))


def test_each_pcapng_packet_is_read_by_its_own_interface():
    data = section() + interface(1, 9) + interface(101, 0x80 | 10, offset=100)
    data += enhanced(7 * 1024 + 512, ip("10.0.0.2"), 1) + enhanced(START + 1, ethernet("10.0.0.1"))
    data += block(0xBAD, b"a custom block")
    data += section(">") + interface(101, 12, order=">") + enhanced(5 * 10**12 + 7000, ip("::3"), order=">")
    assert read(data) == [(107_500_000_000, "10.0.0.2"), (START + 1, "10.0.0.1"), (5 * SECOND + 7, "::3")]


def test_a_simple_packet_block_gets_the_last_known_time():
    frame = ethernet("10.0.0.9")
    data = pcapng(PACKETS[:1]) + block(3, struct.pack("<I", len(frame)) + frame)
    assert read(data, 5)[1] == (START, "10.0.0.9")


@pytest.mark.parametrize("container", [pcap, pcapng])
@pytest.mark.parametrize("into_the_record", [3, 14, 40])
def test_a_cut_record_gives_one_warning_with_the_offset(container, into_the_record, caplog):
    whole = len(container(PACKETS[:-1]))
    assert read(container(PACKETS)[: whole + into_the_record]) == read(pcap(PACKETS[:-1]))
    assert len(caplog.records) == 1
    assert f"cut short at byte {whole}" in caplog.text


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_a_cut_compressed_stream_keeps_its_whole_packets(compress, caplog):
    plain = pcap(PACKETS)
    found = read(compress(plain[:2000]) + compress(plain[2000:])[:-30])
    assert len(found) > 20
    assert found == read(plain)[: len(found)]
    assert caplog.text.count("cut short") == 1


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b"hello, this is a line of text\n", "not a pcap or pcapng"),
        (b"snoop\0\0\0" + bytes(20), "snoop format.*editcap"),
        (pcap([]) + struct.pack("<4I", 0, 0, 2**32 - 1, 60), "byte 24: a record claims 4,294,967,295 bytes"),
        (section() + struct.pack("<3I", 6, 2**32 - 4, 0), "a block claims 4,294,967,292 bytes"),
        (section() + enhanced(0, b"x"), "never described"),
        (b"\x1f\x8b" + bytes(40), "cannot be read"),
    ],
)
def test_what_is_no_capture_is_refused_with_the_cause(data, message):
    with pytest.raises(InputError, match=message):
        read(data)


@pytest.mark.parametrize("encode", [pcap, pcapng, lambda packets: gzip.compress(pcap(packets), mtime=0)])
def test_mutants_end_the_same_way_however_they_arrive(encode):
    def outcome(data, size):
        seen = 0
        try:
            for found in batches(data, size):
                seen += len(found) + found.skipped.total()
                assert (found.time >= 0).all()
        except InputError:
            return "refused"
        return seen

    rng, whole, outcomes = np.random.default_rng(1), encode(PACKETS[:12]), set()
    for _ in range(400):
        mutant = np.frombuffer(whole, np.uint8).copy()
        mutant[rng.integers(len(whole), size=2)] = rng.choice([0, 1, 3, 6, 12, 0x7F, 0x80, 255], 2)
        data = mutant[: rng.integers(2 * len(whole))].tobytes()
        outcomes.add(outcome(data, 1 << 20))
        assert outcome(data, 1 << 20) == outcome(data, 61)
    assert "refused" in outcomes
    assert len(outcomes) > 3
