"""Tests of reading several files, folders and pipes as one stream."""

import json
import os
import threading

import pytest

from netdensest.capture import reader
from netdensest.capture.decode import FrameDecoder
from netdensest.capture.files import Captures
from netdensest.capture.merge import merge
from netdensest.errors import InputError
from netdensest.service.inspection import read_contents
from netdensest.settings import Settings
from netdensest.windows.intake import Intake
from tests.builders import SECOND, batch, packets_of, pcap, pcapng, traffic

PACKETS = traffic()


def read(*paths):
    return packets_of(Captures(paths).batches(FrameDecoder()))[0]


@pytest.mark.parametrize("tunnels", ["outer", "inner"])
def test_every_reference_capture_agrees_with_tshark(captures, tunnels):
    for name, expected in json.loads((captures / "expected.json").read_text()).items():
        expected |= expected.get(tunnels, {})
        intake = Intake(Settings(tunnels=tunnels))
        found = read_contents(Captures([captures / name]).batches(intake.decode), intake, 1)
        top = {row.source: row.packets for row in found.top_sources}
        assert [found.packets, found.ip_packets, found.sources] == [
            expected[key] for key in ("packets", "ip_packets", "sources")
        ], name
        assert list(top.values())[:3] == list(expected["top"].values()), name
        assert all(top.get(source, min(top.values())) == n for source, n in expected["top"].items()), name


def test_foreign_formats_are_refused_by_name(captures):
    for suffix, name in (("erf", "ERF"), ("snoop", "snoop")):
        with pytest.raises(reader.NotACapture, match=f"{name} format.*editcap"):
            Captures([*(captures / "unsupported").glob(f"*.{suffix}")][:1])


def test_rotated_files_are_read_in_order_of_time_whatever_their_names(write):
    late, early = write(pcapng(PACKETS[200:]), "in/cap10.pcap"), write(pcap(PACKETS[:200]), "in/cap2.pcapng")
    assert read(late, early) == read(early.parent) == read(early, early.parent) == read(write(pcap(PACKETS)))


@pytest.mark.parametrize("taps", [3, 40, 250])
def test_overlapping_taps_are_interleaved(write, taps):
    assert read(*(write(pcap(PACKETS[i::taps]), f"tap{i}") for i in range(taps))) == read(
        write(pcap(PACKETS))
    )


def test_an_outlying_timestamp_does_not_hold_back_its_stream():
    even, odd = list(range(0, 600, 2)), list(range(1, 600, 2))
    even[50] = 18 * 3600 * SECOND
    streams = [(t[0], (batch(t[i : i + 17]) for t in [t] for i in range(0, 300, 17))) for t in (even, odd)]
    times = [time for time, _ in packets_of(merge(streams))[0]]
    assert sorted(times) == sorted(even + odd)
    assert all(abs(time - index) < 6 for index, time in enumerate(times) if time < 600)


def test_a_fifo_gives_the_same_packets(write, tmp_path):
    os.mkfifo(tmp_path / "fifo")
    threading.Thread(target=(tmp_path / "fifo").write_bytes, args=[pcap(PACKETS)], daemon=True).start()
    assert read(tmp_path / "fifo") == read(write(pcap(PACKETS)))


def test_a_stray_file_in_a_folder_is_named_and_passed_over(write, caplog):
    stray = write("notes", "in/README")
    with pytest.raises(InputError, match="holds no pcap"):
        read(stray.parent)
    write(pcap(PACKETS), "in/a.pcap")
    assert len(read(stray.parent)) == len(PACKETS)
    assert "README is not a pcap" in caplog.text


def test_damage_to_one_file_is_reported_after_the_rest_is_read(write):
    files = Captures([write(pcap(PACKETS[:9]) + b"\xff" * 30, "a"), write(pcap(PACKETS[9:]), "b")])
    assert sum(map(len, files.batches(FrameDecoder()))) == len(PACKETS)
    with pytest.raises(InputError, match="a is damaged"):
        files.check()
