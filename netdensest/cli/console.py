"""`netdensest console`: serves the console for a state folder, without reading any traffic."""

import logging
import signal
import threading
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import click

from netdensest.cli.common import load_settings, setting_flags
from netdensest.cli.help import Command
from netdensest.cli.questions import DATABASE_SETTINGS, open_memory
from netdensest.cli.report import range_source
from netdensest.cli.stored import state_folder
from netdensest.errors import UsageError
from netdensest.storage.status_file import is_daemon_running

if TYPE_CHECKING:
    from netdensest.web.source import Source

log = logging.getLogger(__name__)

STOP_SIGNALS = signal.SIGINT, signal.SIGTERM


@click.command("console", cls=Command, examples=["--state-dir state"], everyday=["--state-dir", "--listen"])
@setting_flags(*DATABASE_SETTINGS, "listen", "tls_certificate", "tls_key", "state_dir", "timezone")
def console_(**flags: Any) -> None:
    """Show the stored traffic in a browser, until stopped.

    This is for the state folder of a replay, or of a daemon that is not running. A daemon serves its own console.
    """
    serve_console(flags)


def serve_console(flags: dict[str, Any]) -> None:
    folder = state_folder(flags, "the console shows the traffic in a state folder")
    flags = flags | {"state_dir": str(folder), "page": True}
    if not (settings := load_settings(flags)).listen.is_on:
        raise UsageError("the console needs an address; write --listen 127.0.0.1:10087")
    if is_daemon_running(folder):
        raise UsageError(
            f"a daemon runs on {folder}, and serves the console itself; its log gives the address"
        )
    source = _CurrentSource(folder, flags)

    from netdensest.service.web_interface import serving
    from netdensest.settings.tls import tls_context
    from netdensest.web.route import Access, Reply, Route

    health = Route("GET", "/healthz", "Whether it serves", lambda *_: Reply(b"ok\n"), Access.EVERYBODY)
    signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)  # the server's threads inherit this
    with serving(cast("Source", source), [health], tls_context(settings)):
        log.info("press Ctrl-C to stop")
        signal.sigwait(STOP_SIGNALS)


class _CurrentSource:
    """Provides the console's data as a `Source` does, and reads the state folder again when that has changed."""

    def __init__(self, folder: Path, flags: dict[str, Any]) -> None:
        self._folder, self._flags, self._lock = folder, flags, threading.Lock()
        self._made_from = self._file_times()
        self._source = self._make()

    def __getattr__(self, name: str) -> Any:
        with self._lock:
            if (times := self._file_times()) != self._made_from:
                self._source, self._made_from = self._make(), times
            return getattr(self._source, name)

    def _make(self) -> "Source":
        source, _ = range_source("all", watch=None, flags=self._flags)
        # Two questions may be answered at once, so each needs a view of its own.
        source.open_memory = partial(open_memory, self._flags, may_be_empty=True)
        return source

    def _file_times(self) -> list[int]:
        paths = (self._folder / name for name in ("checkpoint", "episodes.sqlite", "episodes.sqlite-wal"))
        times = []
        for path in paths:
            with suppress(FileNotFoundError):
                if (status := path.stat()).st_size:  # SQLite's write-ahead log is empty if it was only read
                    times.append(status.st_mtime_ns)
        return times
