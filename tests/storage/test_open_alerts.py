"""The journal of open alerts against a plain dictionary, and how much it writes."""

import numpy as np
import pytest

from netdensest.storage import open_alerts
from netdensest.storage.open_alerts import OpenAlertsFile, OpenEpisode
from netdensest.storage.reserved import read_reserved
from tests.alerting import attack


def opened(folder):
    return OpenAlertsFile(folder, is_replay=False)


@pytest.mark.parametrize("seed", range(3))
def test_the_journal_gives_what_was_saved_also_if_its_last_entry_is_cut_short(tmp_path, seed):
    rng, file, path = np.random.default_rng(seed), opened(tmp_path), tmp_path / "incidents"
    for turn in range(120):
        before, data = dict(file.open.episodes), read_reserved(path) if path.exists() else b""
        if (number := int(rng.integers(1, 9))) in before and rng.random() < 0.4:
            del file.open.episodes[number]
        else:
            file.open.episodes[number] = OpenEpisode(attack(number, window=turn), "")
        file.save()
        assert opened(tmp_path).open.episodes == file.open.episodes
        if (
            data
            and path.exists()
            and (now := read_reserved(path)).startswith(data)
            and now != data
            and rng.random() < 0.3
        ):
            path.write_bytes(now[: rng.integers(len(data), len(now))])
            file = opened(tmp_path)
            assert file.open.episodes == before


def test_a_damaged_entry_is_reported(tmp_path, caplog):
    file, path = opened(tmp_path), tmp_path / "incidents"
    for number in (1, 2):
        file.open.episodes[number] = OpenEpisode(attack(number), "")
        file.save()
    path.write_bytes(read_reserved(path)[:-9] + b"x" * 8 + b"\n")
    assert opened(tmp_path).open.episodes == {}
    assert "set aside" in caplog.text


def test_the_writes_grow_with_the_records_and_not_with_their_square(tmp_path, monkeypatch):
    sizes, write_at, replace = [], open_alerts.write_at, open_alerts.replace_reserved
    monkeypatch.setattr(open_alerts, "write_at", lambda *a, **k: sizes.append(len(a[2])) or write_at(*a, **k))
    monkeypatch.setattr(
        open_alerts, "replace_reserved", lambda *a, **k: sizes.append(len(a[1])) or replace(*a, **k)
    )
    file = opened(tmp_path)
    for turn in range(1000):
        file.open.episodes[turn % 100] = OpenEpisode(attack(turn % 100, window=turn), "")
        file.save()
    assert sum(sizes) < 2 * 1000 * sizes[0]
    assert (tmp_path / "incidents").stat().st_size <= max(5 * 100 * sizes[0], open_alerts.RESERVED_BYTES)
