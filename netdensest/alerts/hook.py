"""Runs the user's program for the calls that `mitigations.py` has queued, one at a time and each only once."""

import fcntl
import logging
import os
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from netdensest.alerts.destination import MAX_REASON_CHARS, short_hash
from netdensest.errors import UsageError
from netdensest.render.jsonl import json_line
from netdensest.render.text import printable
from netdensest.storage.open_alerts import HookCall, Mitigation, OpenAlertsFile
from netdensest.storage.ownership import open_private
from netdensest.storage.reserved import reserve

log = logging.getLogger(__name__)

# The program does not inherit these: systemd's link to the daemon, and the secrets of other receivers.
PRIVATE_VARIABLES = (
    "NOTIFY_SOCKET", "WATCHDOG_", "NETDENSEST_NOTIFY", "NETDENSEST_WEBHOOK", "NETDENSEST_ALERTMANAGER",
)  # fmt: skip
# This file is reserved for the program's own notes, so that it can write them even on a full disk.
NOTES_FILE, NOTES_BYTES = "hook-notes", 256 << 10
# This shell outlives a killed daemon. Its output is a locked file, to which it writes the number of the finished call.
SUPERVISOR = '"$0" "$1" >&2; status=$?; echo "$2"; exit $status'
MARKER_BYTES = 32  # reserved for that number
LOCK_POLL_SECONDS = 0.05
MAX_LOGGED_LINES, MAX_LOGGED_BYTES = 256, 64 << 10  # of the output of one call


class Hook:
    """A program of the `hook` setting."""

    def __init__(self, program: str) -> None:
        found = shutil.which(program) or shutil.which(os.path.join(".", program))
        if not found:
            raise UsageError(
                f"hook: {program} is no program that this user can run; "
                "give the path of one, without arguments, and make it executable"
            )
        self.path = os.path.abspath(found)
        self.key = f"hook-{short_hash(self.path)}"


class HookWorker:
    """A thread that makes one hook's calls in order. One that fails is not repeated, as it may have done half its work.

    `timeout_of` gives the seconds that a watch's call may take. `report` is called after each, with the lock held.
    """

    def __init__(
        self,
        hook: Hook,
        file: OpenAlertsFile,
        state_dir: Path | None,
        timeout_of: Callable[[str | None], float],
        report: Callable[[Mitigation, HookCall], None],
    ) -> None:
        self.hook = hook
        self._file, self._state_dir, self._timeout_of, self._report = file, state_dir, timeout_of, report
        self._condition = threading.Condition(file.lock)
        self._process: subprocess.Popen[bytes] | None = None
        self._is_closing = self._is_aborted = False
        self._finished_at = 0.0  # monotonic seconds
        if state_dir:
            reserve(state_dir / hook.key, MARKER_BYTES)
            reserve(state_dir / NOTES_FILE, NOTES_BYTES)
        self._thread = threading.Thread(target=self._run, name="hook", daemon=True)
        self._thread.start()

    def wake(self) -> None:
        with self._condition:
            self._condition.notify()

    def close(self, since: float, wait_seconds: float, *, while_progressing: bool) -> None:
        """Wait for the queued calls as `DeliveryWorker.join` does. One that is then stopped stays in the queue."""
        self._is_closing = True
        self.wake()
        while self._thread.is_alive():
            remaining = max(since, self._finished_at * while_progressing) + wait_seconds - time.monotonic()
            if remaining <= 0:
                with self._condition:
                    self._is_aborted = True
                    self._kill()
                log.warning("the hook %s has not had all its calls yet", self.hook.path)
                return
            self._thread.join(remaining)

    def _run(self) -> None:
        while found := self._next_call():
            mitigation, call = found
            try:
                problem = self._call(call)
            except OSError as error:
                problem = f"it could not be run: {error.strerror}"
            with self._condition:
                if self._is_aborted:
                    return
                mitigation.calls.remove(call)
                mitigation.told = None if call.step == "end" else call.record
                mitigation.problem = problem and printable(" ".join(problem.split()))
                self._finished_at = time.monotonic()
                self._report(mitigation, call)
                self._file.save()

    def _next_call(self) -> tuple[Mitigation, HookCall] | None:
        """Wait for a call, and note that the hook is told of it. Return None when the thread is to end."""
        with self._condition:
            while not (waiting := [m for m in self._file.open.mitigations.values() if self._has_call(m)]):
                if self._is_closing:
                    return None
                self._condition.wait()
            first = min(waiting, key=lambda each: each.calls[0].queued)
            if first.calls[0].step != "end":
                first.told = first.calls[0].record
                self._file.save()
            return first, first.calls[0]

    def _has_call(self, mitigation: Mitigation) -> bool:
        return bool(mitigation.calls) and mitigation.hook == self.hook.key

    def _call(self, call: HookCall) -> str | None:
        """Run the program, and return what went wrong, if anything.

        Its input and output are files, because a child could hold a pipe open, and a crash could leave one empty.
        """
        environment = {k: value for k, value in os.environ.items() if not k.startswith(PRIVATE_VARIABLES)}
        if self._state_dir:
            environment["NETDENSEST_STATE_DIR"] = os.path.abspath(self._state_dir)
        timeout_seconds = self._timeout_of(call.record.watch)
        with (
            self._marker(timeout_seconds) as marker,
            _file_in_memory() as record,
            _file_in_memory() as output,
        ):
            if os.pread(marker.fileno(), MARKER_BYTES, 0).startswith(b"%d\n" % call.queued):
                return None  # it was finished after the last run had died
            record.write(json_line(call.record))
            record.seek(0)
            with self._condition:
                if self._is_aborted:
                    return None
                self._process = subprocess.Popen(
                    ["/bin/sh", "-c", SUPERVISOR, self.hook.path, call.step, str(call.queued)],
                    stdin=record,
                    stdout=marker,
                    stderr=output,
                    env=environment,
                    start_new_session=True,
                )
            try:
                status = self._process.wait(timeout_seconds)
            except subprocess.TimeoutExpired:
                self._kill()
                self._process.wait()
                return f"it was killed after {timeout_seconds:g} s; see hook_timeout"
            if not status:
                _log_output(output)
                return None
            output.seek(max(output.seek(0, os.SEEK_END) - MAX_REASON_CHARS, 0))
            return f"exit status {status}: {output.read().decode(errors='replace').strip()}".rstrip(": ")

    @contextmanager
    def _marker(self, timeout_seconds: float) -> Iterator[IO[bytes]]:
        """Open and lock the file that tells of the last finished call. A call of the last run may still hold it."""
        file: IO[bytes] | None = None
        if self._state_dir:
            with suppress(OSError):
                file = open(self._state_dir / self.hook.key, "r+b", opener=open_private)  # noqa: SIM115
        with file or _file_in_memory() as marker:
            deadline = time.monotonic() + timeout_seconds
            while time.monotonic() < deadline:
                try:
                    fcntl.flock(marker, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                except BlockingIOError:
                    time.sleep(LOCK_POLL_SECONDS)
            yield marker

    def _kill(self) -> None:
        if (process := self._process) and process.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def _file_in_memory() -> IO[bytes]:
    """Return a temporary file that needs no space on a disk, where the system has those."""
    return open(os.memfd_create("hook"), "w+b") if hasattr(os, "memfd_create") else tempfile.TemporaryFile()


def _log_output(output: IO[bytes]) -> None:
    """Log the first lines of a call that has succeeded, and say so if there were more."""
    output.seek(0)
    lines = output.read(MAX_LOGGED_BYTES).decode(errors="replace").splitlines()
    for line in filter(str.strip, lines[:MAX_LOGGED_LINES]):
        log.info("the hook: %s", printable(line))
    if len(lines) > MAX_LOGGED_LINES or output.read(1):
        log.info("the hook printed more, which is not logged")
