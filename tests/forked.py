"""Runs the command in a fork of a process that has already loaded Python's modules and the kernels.

That saves most of the two seconds of a start. A test of the start itself needs a real new process.
"""

import multiprocessing
import os
import subprocess
import sys

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["tests.preloaded"])


class Forked:
    """A running command, with as much of the interface of `subprocess.Popen` as the tests use."""

    def __init__(self, arguments, out, err, host=None):
        """Its output goes to the files `out` and `err`. `host` is a network namespace to run it in."""
        details = list(map(str, arguments)), dict(os.environ), os.getcwd(), str(out), str(err), host
        self._process = CONTEXT.Process(target=_run, args=details)
        self._process.start()
        self.pid, self.terminate, self.kill = self._process.pid, self._process.terminate, self._process.kill

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("netdensest", timeout)
        return self.poll()

    def send_signal(self, number):
        os.kill(self.pid, number)


def _run(arguments, environment, folder, out, err, host):
    from netdensest.__main__ import main

    if host:
        host.enter()
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    for descriptor, path in enumerate([os.devnull, out, err]):
        os.dup2(os.open(path, os.O_RDWR | os.O_CREAT), descriptor)
    sys.argv = ["netdensest", *arguments]
    main()
