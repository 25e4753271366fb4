"""Runs the user's program for the records of major episodes."""

import os
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import suppress

from netdensest.alerts.destination import MAX_REASON_CHARS, Destination, Failure
from netdensest.errors import UsageError
from netdensest.render.jsonl import json_line
from netdensest.storage.outbox import QueuedAlert

# The program does not inherit these: systemd's link to the daemon, and the secrets of other receivers.
PRIVATE_VARIABLES = "NOTIFY_SOCKET", "WATCHDOG_", "NETDENSEST_NOTIFY", "NETDENSEST_WEBHOOK"


class Hook(Destination):
    """A destination of the `hook` setting. A call that fails is not repeated, since it may have done half its work."""

    kind = "hook"

    def __init__(self, program: str, timeout_seconds: float) -> None:
        found = shutil.which(program) or shutil.which(os.path.join(".", program))
        if not found:
            raise UsageError(
                f"hook: {program} is no program that this user can run; "
                "give the path of one, without arguments, and make it executable"
            )
        self._path, self._timeout_seconds = os.path.abspath(found), timeout_seconds
        self._process: subprocess.Popen[bytes] | None = None
        super().__init__(f"the hook {self._path}", self._path)

    def deliver(self, alerts: Sequence[QueuedAlert]) -> Failure | None:
        [alert] = alerts
        environment = {
            name: value for name, value in os.environ.items() if not name.startswith(PRIVATE_VARIABLES)
        }
        if alert.state_dir:
            environment["NETDENSEST_STATE_DIR"] = alert.state_dir
        try:
            problem = self._run(alert.step, json_line(alert.record), environment)
        except OSError as error:
            problem = f"it could not be run: {error.strerror}"
        return self._failure(problem, is_permanent=True) if problem else None

    def send_test(self, instance: str) -> Failure | None:
        """Run nothing, because the program might act on a made-up episode."""
        return None

    def abort(self) -> None:
        if (process := self._process) and process.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)

    def _run(self, step: str, record: bytes, environment: dict[str, str]) -> str | None:
        """Return what went wrong, if anything. The output goes to a file, as a child process could hold a pipe open."""
        with (
            tempfile.TemporaryFile() as output,
            subprocess.Popen(
                [self._path, step],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                env=environment,
                start_new_session=True,
            ) as self._process,
        ):
            try:
                self._process.communicate(record, self._timeout_seconds)
            except subprocess.TimeoutExpired:
                self.abort()
                return f"it was killed after {self._timeout_seconds:g} s; see hook_timeout"
            if not self._process.returncode:
                return None
            output.seek(max(output.seek(0, os.SEEK_END) - MAX_REASON_CHARS * 2 // 3, 0))
            return f"exit status {self._process.returncode}: {output.read().decode(errors='replace')}".rstrip(
                ": "
            )
