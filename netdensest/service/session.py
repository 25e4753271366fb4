"""What a replay and the daemon share: the pipeline of each watch, the state folder, and those who are told."""

import logging
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any

from netdensest.alerts.destinations import routes
from netdensest.alerts.dispatch import Dispatch
from netdensest.episodes.tracker import Tracker
from netdensest.errors import InputError
from netdensest.history.query import Query
from netdensest.outputs.overview import Overview
from netdensest.outputs.story import story
from netdensest.records import Record, WindowRecord
from netdensest.service.post import Post
from netdensest.service.posts import Posts
from netdensest.settings import Settings
from netdensest.storage.folder import StateFolder
from netdensest.storage.recorder import Recorder
from netdensest.windows.cutter import Event
from netdensest.windows.intake import Intake
from netdensest.windows.windower import Window

log = logging.getLogger(__name__)

SHARE_EVERY = 16  # windows a watch, between two sharings of the memory


class Session:
    def __init__(
        self,
        settings: Settings,
        name: str = "",
        *,
        flows: bool = False,
        horizon: int | None = None,
        is_live: bool = False,
    ) -> None:
        """`name` is that of the input; timelines forget what is older than `horizon`."""
        self.settings, self.name, self.is_live = settings, name, is_live
        self.intake = Intake(settings, flows=flows, headers=True, watches=True)
        self.posts, self.overview = Posts(settings, horizon), Overview(self.intake.cutter.grouping)
        self.state: StateFolder | None = None
        self.recorder: Recorder | None = None
        self.alerts: Dispatch | None = None
        self.observe: Callable[[Post, Record, float], None] | None = None  # with the seconds it took
        self._routes, self._unshared = routes(settings), 0
        if not flows and (settings.split == "exporter" or any(watch.exporter for watch in settings.watches)):
            log.warning("only flow data has exporters to watch by; is --flows missing?")

    def take_folder(self, resources: ExitStack) -> None:
        if self.settings.state_dir and not self.state:
            self.state = resources.enter_context(closing(StateFolder(self.settings)))

    def open(self, resources: ExitStack) -> None:
        """Restore each watch, and end the episodes that a crash has left open."""
        self.take_folder(resources)
        posts, intake = self.posts, self.intake
        for name in posts.restore(self.state) if self.state else []:
            if intake.router:
                intake.router.admit(name)
        self.follow_the_watches()
        if intake.flows:
            intake.flows.domains.restore(posts.input["templates"])
        folder = self.state.path if self.state else None
        if folder:
            recorder = Recorder(folder, self.settings, posts.catalogue, posts.calendar, self._trackers)
            self.recorder = resources.enter_context(closing(recorder))
        alerts = Dispatch(folder, "" if self.is_live else self.name, is_replay=not self.is_live)
        self.alerts = resources.enter_context(closing(alerts))
        alerts.configure(self.settings, self._routes)
        if self.recorder:
            for end in self.recorder.interrupted:
                log.info("%s", story(end))
                alerts.send(end)
            self.recorder.sync()

    def process(self, event: Event, query: Query | None = None) -> list[Record]:
        started, posts = time.perf_counter(), self.posts
        post = posts.by_name.get(event.watch) or posts.open(event.watch, len(self.intake.cutters))
        if isinstance(event, Window):
            self.overview.add(event)
            if post.analysis.memory.calendar is not posts.calendar:
                posts.see(event.start)
        if event.watch:
            self._unshared = (self._unshared + 1) % (SHARE_EVERY * len(posts.by_name))
            if not self._unshared:
                posts.share_memory()
        return self._publish(post, post.process(event, query), started)

    def follow_the_watches(self) -> list[Record]:
        """Open a post for each watch that the intake has, and retire the others."""
        names, records = self.intake.cutters, []
        for name, post in self.posts.by_name.items():
            if name not in names:
                records += self._publish(post, post.keep(post.analysis.retire()), time.perf_counter())
                self.posts.retire(post)
        for name in names:
            if name not in self.posts.by_name:
                self.posts.open(name, len(names))
        return records

    def reconfigure(self, settings: Settings) -> None:
        """The intake, which another thread may be running, is left to the caller."""
        self._routes = routes(settings)
        self.posts.reconfigure(settings)
        self.settings = settings
        if self.alerts:
            self.alerts.configure(settings, self._routes)
        if self.recorder:
            self.recorder.settings = settings

    def checkpoint(self, bookmark: dict[str, Any] | None = None) -> None:
        """`bookmark` is the daemon's place in its input."""
        if bookmark:
            self.posts.input["input"] = bookmark
        if self.intake.flows:
            self.posts.input["templates"] = self.intake.flows.domains.snapshot()
        self.posts.checkpoint()

    def check_saved(self) -> None:
        if self.state and not self.state.wait():
            raise InputError(f"the state was not saved in {self.state.path}; free some space there")

    def _publish(self, post: Post, records: list[Record], started: float) -> list[Record]:
        for record in records:
            if self.observe:
                self.observe(post, record, time.perf_counter() - started)
            if not isinstance(record, WindowRecord) and self.alerts:
                self.alerts.send(record)
        if self.recorder:
            self.recorder.sync(post.analysis.progress)
        return records

    def _trackers(self) -> dict[str | None, Tracker]:
        return {name: post.analysis.tracker for name, post in self.posts.by_name.items()}
