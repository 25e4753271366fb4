"""All the watches at work. They share the patterns, the episodes' numbers, a state folder and the memory."""

import logging
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import msgspec

from netdensest.episodes.signatures import Catalogue
from netdensest.history.memory.calendar import LONGEST_STEP, Calendar
from netdensest.service.post import Post
from netdensest.settings import Settings
from netdensest.settings.options import settings_of
from netdensest.settings.units import counted
from netdensest.storage.atlas import AsnDatabase
from netdensest.storage.folder import WATCHES, StateFolder
from netdensest.windows.router import crowding

log = logging.getLogger(__name__)

ESTABLISHED = 8  # windows; a watch with fewer, as a forged exporter makes, has no claim on memory or disk
SHORTEST_HISTORY = 64


class Posts:
    def __init__(self, settings: Settings, horizon: int | None) -> None:
        self.by_name: dict[str | None, Post] = {}
        self.catalogue, self.calendar = Catalogue(), Calendar()
        self.input: dict[str, Any] = {"input": {}, "templates": []}  # as last saved
        self._horizon = horizon
        self._state: StateFolder | None = None
        self._stored: dict[str, tuple[int, bool]] = {}  # each one's latest time; whether `split` made it
        self._retired: dict[Path, dict[str, Any]] = {}  # checkpoints that are yet to be written
        self.reconfigure(settings)

    def reconfigure(self, settings: Settings) -> None:
        names = [None, *(watch.name for watch in settings.watches)]
        paths = {settings_of(settings, name).asn_database for name in names}
        self._atlases = {path: AsnDatabase(path) for path in paths if path}
        self._settings = settings
        for name, post in self.by_name.items():
            kept = {
                key: getattr(post.analysis.settings, key) for key in ("window", "history", "long_history")
            }
            post.analysis.reconfigure(msgspec.structs.replace(settings_of(settings, name), **kept))
            post.analysis.tracker.atlas = self._atlases.get(post.analysis.settings.asn_database)
        self.share_memory()

    def restore(self, state: StateFolder) -> list[str]:
        """Take up the state folder. Returns the watches that `split` had made."""
        self._state = state
        if not self._settings.has_watches:
            return []
        saved = state.load(state.path / WATCHES)
        self.input |= {key: saved[key] for key in self.input.keys() & saved.keys()}
        self._stored = {name: tuple(facts) for name, facts in saved.get("watches", {}).items()}
        self.calendar = Calendar(**saved.get("calendar", {}))
        is_same = saved.get("split") == self._settings.split
        horizon = (self.calendar.trusted or 0) - self._settings.remember
        return [
            name
            for name, (latest, is_split) in self._stored.items()
            if is_split and is_same and latest >= horizon
        ]

    def open(self, name: str | None, among: int) -> Post:
        """`among` so many watches; where they are many, each has wider windows and needs fewer of them."""
        settings = settings_of(self._settings, name)
        if name and (settings.history, settings.long_history) == (
            Settings().history,
            Settings().long_history,
        ):
            history, long_history = (
                size // crowding(among) for size in (settings.history, settings.long_history)
            )
            settings = msgspec.structs.replace(
                settings, history=max(history, SHORTEST_HISTORY), long_history=long_history
            )
        post = Post(name, settings, self.catalogue, self._horizon, _room(among))
        post.analysis.tracker.atlas = self._atlases.get(settings.asn_database)
        if self._state:
            if self._retired:
                self._state.save_each(self._take_retired())
            self._state.wait()
            if (saved := post.restore(self._state)) and name is None:
                self.input |= {key: saved[key] for key in self.input}
                log.info(
                    "restored %s from %s", counted(len(post.analysis.history), "window"), settings.state_dir
                )
        self.catalogue.next_number = max(self.catalogue.next_number, post.analysis.tracker.known.next_number)
        if name is None and not self.by_name:
            self.calendar = post.analysis.memory.calendar
        post.analysis.fit(_room(among), settings.memory_limit // among)
        self.by_name = self.by_name | {name: post}  # other threads may be reading the old one
        return post

    def retire(self, post: Post) -> None:
        """Its state is kept until it expires."""
        self.by_name = {name: other for name, other in self.by_name.items() if other is not post}
        self._retired |= self._snapshots([post])

    def see(self, time: int) -> None:
        """The windows of different watches come a little out of order."""
        if not self.calendar.last - LONGEST_STEP < time <= self.calendar.last:
            self.calendar.see(time)

    def share_memory(self) -> None:
        """Equally; what a small watch leaves of its share goes to the others."""
        posts = sorted(self.by_name.values(), key=lambda post: post.analysis.history.store.nbytes)
        left, claims = int(self._settings.memory_limit), max(sum(map(_is_established, posts)), 1)
        room = _room(claims)
        for post in posts:
            post.analysis.fit(room, share := left // claims)
            if _is_established(post) and claims > 1:
                left, claims = left - min(2 * post.analysis.history.store.nbytes, share), claims - 1

    def checkpoint(self) -> None:
        states = self._snapshots(self.by_name.values()) | self._take_retired()
        if not self._state:
            return
        if self._settings.has_watches:
            self._expire(self._state)
            shared = {
                "watches": dict(self._stored),
                "split": self._settings.split,
                "calendar": dict(vars(self.calendar)),
            }
            states[self._state.path / WATCHES] = self.input | shared
        self._state.save_each(states)

    def _snapshots(self, posts: Iterable[Post]) -> dict[Path, dict[str, Any]]:
        configured, states = {watch.name for watch in self._settings.watches}, {}
        for post in posts:
            if post.name and post.name not in configured and not _is_established(post):
                continue
            if (snapshot := post.snapshot()) and post.folder:
                states[post.folder] = snapshot | ({} if post.name else self.input)
            if post.name:
                self._stored[post.name] = (
                    post.latest,
                    post.name not in configured and post.name in self.by_name,
                )
        return states

    def _take_retired(self) -> dict[Path, dict[str, Any]]:
        retired, self._retired = self._retired, {}
        return retired

    def _expire(self, state: StateFolder) -> None:
        for name, (latest, _) in list(self._stored.items()):
            if latest < (self.calendar.trusted or 0) - self._settings.remember and name not in self.by_name:
                shutil.rmtree(state.of(name), ignore_errors=True)
                del self._stored[name]


def _is_established(post: Post) -> bool:
    return len(post.analysis.history) >= ESTABLISHED or post.digest.windows >= ESTABLISHED


def _room(watches: int) -> float:
    """Together, they may take twice what one does."""
    return min(2 / watches, 1)
