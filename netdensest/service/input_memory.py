"""The memory of the whole input, which a session keeps beside those of its watches."""

from pathlib import Path

from netdensest.history.archive.block_archive import BlockArchive
from netdensest.history.archive.conversation_format import HarmlessTraffic
from netdensest.pipeline import roll_up_for
from netdensest.settings import Settings
from netdensest.storage.blocks import BlockFiles
from netdensest.windows.blocks import Block, RollUp
from netdensest.windows.cutter import InputWindow


class InputMemory:
    """Rolls the windows of the whole input up into blocks, and stores them. It judges nothing."""

    def __init__(self, settings: Settings, folder: Path | None, saved: RollUp | None) -> None:
        """The blocks go where a run without watches has them, so a folder's memory goes on when watches are added."""
        self.folder, self.roll_up = folder, roll_up_for(settings)
        if saved and saved.widths == self.roll_up.widths:
            self.roll_up = saved
        self.archive = BlockArchive(settings, self.roll_up.widths)
        self._files = BlockFiles(folder) if folder else None
        if self._files:
            self.archive.max_bytes = 0  # questions read the files
            self.archive.restore(self._files.read())
            self.archive.unsaved = []

    def add(self, event: InputWindow, *, is_learning: bool) -> None:
        window, archive = event.window, self.archive
        if window.is_partial and 0 not in archive.scales:
            return
        block = Block.of(window)
        for closed in () if window.is_partial else self.roll_up.close_before(block.end):
            archive.add(closed)
        archive.observe_window(window)
        archive.conversations.watch_names = event.watch_names
        archive.conversations.add_window(window, is_learning=is_learning)
        for completed in (block,) if window.is_partial else (block, *self.roll_up.add(block)):
            archive.add(completed)
        self._write()

    def note_harmless(self, found: list[HarmlessTraffic]) -> None:
        self.archive.conversations.note_harmless(found)

    def remember_open_blocks(self) -> None:
        for block in self.roll_up.open_blocks():
            self.archive.add(block, is_open=True)
        self._write()

    def _write(self) -> None:
        if self._files and self.archive.unsaved:
            self._files.write(self.archive)
