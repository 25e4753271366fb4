"""Tests of following a folder whose files are renamed, reused and appended to."""

import pytest

from netdensest.capture.decode import FrameDecoder
from netdensest.capture.live import follow
from netdensest.settings import Settings
from netdensest.windows.intake import Intake
from tests.builders import pcap, traffic

PACKETS = traffic(900)


@pytest.fixture
def folder_input(tmp_path):
    folder_input = follow.FolderInput(str(tmp_path), FrameDecoder(), Intake(Settings()).playback())
    yield folder_input
    folder_input.close()


def drain(folder_input, monkeypatch):
    """Poll with a scan each time until all must have been read, and return the packets' times."""
    monkeypatch.setattr(follow, "SCAN_EVERY_SECONDS", 0)
    folder_input._next_scan = 0
    return [time for _ in range(12) for time in folder_input.poll(0).batch.time.tolist()]


def test_a_file_renamed_between_the_scan_and_its_turn_is_read(folder_input, write, monkeypatch):
    write(pcap(PACKETS[:400]), "a")
    later = write(pcap(PACKETS[400:]), "b")
    first = folder_input.poll(0).batch.time.tolist()
    later.rename(later.with_name("c"))
    rest = folder_input.poll(0).batch.time.tolist() + drain(folder_input, monkeypatch)
    assert first + rest == [time for time, _ in PACKETS]


def test_a_name_reused_in_place_is_a_new_file(folder_input, write, monkeypatch):
    write(pcap(PACKETS[:300]), "a")
    first = drain(folder_input, monkeypatch)
    write(pcap(PACKETS[300:]), "a")
    assert first + drain(folder_input, monkeypatch) == [time for time, _ in PACKETS]


def test_two_writers_cause_a_warning(folder_input, write, monkeypatch, caplog):
    older = write(pcap(PACKETS[:100]), "a")
    write(pcap(PACKETS[100:200]), "b")
    assert len(drain(folder_input, monkeypatch)) == 200
    assert "two programs" not in caplog.text
    with older.open("ab") as file:
        file.write(pcap(PACKETS[200:250])[24:])
    assert len(drain(folder_input, monkeypatch)) == 50
    assert "two programs" in caplog.text
