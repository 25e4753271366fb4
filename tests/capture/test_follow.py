import pytest

from netdensest.capture.decode import FrameDecoder
from netdensest.capture.live import follow
from tests.builders import pcap, traffic

PACKETS = traffic(900)


@pytest.fixture
def source(tmp_path):
    source = follow.FollowSource(str(tmp_path), FrameDecoder())
    yield source
    source.close()


def drain(source, monkeypatch):
    monkeypatch.setattr(follow, "SCAN_EVERY", 0)
    source._next_scan = 0
    return [time for _ in range(12) for time in source.poll(0).batch.time.tolist()]


def test_a_file_renamed_between_the_scan_and_its_turn_is_read(source, write, monkeypatch):
    write(pcap(PACKETS[:400]), "a")
    later = write(pcap(PACKETS[400:]), "b")
    first = source.poll(0).batch.time.tolist()
    later.rename(later.with_name("c"))
    rest = source.poll(0).batch.time.tolist() + drain(source, monkeypatch)
    assert first + rest == [time for time, _ in PACKETS]


def test_a_name_reused_in_place_is_a_new_file(source, write, monkeypatch):
    write(pcap(PACKETS[:300]), "a")
    first = drain(source, monkeypatch)
    write(pcap(PACKETS[300:]), "a")
    assert first + drain(source, monkeypatch) == [time for time, _ in PACKETS]


def test_two_writers_are_remarked_on(source, write, monkeypatch, caplog):
    older = write(pcap(PACKETS[:100]), "a")
    write(pcap(PACKETS[100:200]), "b")
    assert len(drain(source, monkeypatch)) == 200
    with older.open("ab") as file:
        file.write(pcap(PACKETS[200:250])[24:])
    assert len(drain(source, monkeypatch)) == 50
    assert "each writer" in caplog.text
