"""The file `inventory`, which lists what a state folder should hold, so that a loss is noticed.

`checked_json.py` describes its form.
"""

import threading
from contextlib import suppress
from pathlib import Path

from msgspec import Struct

from netdensest.storage.checked_json import read_checked, replace_checked
from netdensest.storage.episode_store import EpisodeStore

FILE_NAME = "inventory"
VERSION = 1


class Inventory(Struct):
    """What was last written. It is updated afterwards, so the folder may hold more, but never less."""

    last_episode: int = 0  # the highest number that was given out
    # Of the record that was written last: its episode's number, its time, and whether it is an end.
    latest_record: tuple[int, str, bool] | None = None
    patterns: int = 0
    checkpoints: set[str] = set()  # their folders, relative to the state folder


def read_inventory(folder: Path) -> Inventory:
    try:
        return read_checked(folder / FILE_NAME, FILE_NAME, VERSION, Inventory)
    except (OSError, ValueError):
        return Inventory()


class InventoryFile:
    """Keeps the file up to date. An error is ignored, since the write that it follows has reported the cause."""

    def __init__(self, folder: Path) -> None:
        self.inventory, self._folder, self._lock = read_inventory(folder), folder, threading.Lock()

    def save(self) -> None:
        with self._lock, suppress(OSError):
            replace_checked(self._folder / FILE_NAME, FILE_NAME, VERSION, self.inventory)


def missing_episodes(inventory: Inventory, store: EpisodeStore) -> str | None:
    """Return a sentence on what the store lacks of the inventory, or None if it is complete."""
    stored, last = store.last_number(), inventory.last_episode
    rest = (
        f"the {store.count():,} that are left are in {store.path}, and their traffic is still in the memory"
    )
    if stored < last:
        numbers = f"episode {last} is" if stored + 1 == last else f"episodes {stored + 1} to {last} are"
        also = "" if stored else ", with any patterns and silences"
        return f"{numbers} lost{also}, because the file was emptied, replaced or damaged; {rest}"
    if inventory.latest_record:
        number, time, is_end = inventory.latest_record
        for each in store.episodes(number=number):
            if each.record.time < time or (is_end and not hasattr(each.record, "ended")):
                return f"the latest changes to episode {number} are lost, because of damage; {rest}"
    return None
