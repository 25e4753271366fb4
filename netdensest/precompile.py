"""Compiles the usual kernels into the cache, so that no first run waits for them: `python -m netdensest.precompile`."""

import io
import os
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from functools import partial
from tempfile import TemporaryDirectory

from netdensest.capture.flows.decoder import warm_up_flows
from netdensest.capture.live.datagram_buffer import warm_up_datagrams
from netdensest.cli.demo import demo
from netdensest.warm_up import warm_up, warm_up_analysis, warm_up_signals


def warm_up_logs_and_questions() -> None:
    with TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
        demo.main([folder], standalone_mode=False)


JOBS = (
    warm_up_flows,
    warm_up_signals,
    warm_up_analysis,
    warm_up_datagrams,
    partial(warm_up, watches=True),
    warm_up_logs_and_questions,
)

if __name__ == "__main__":
    with ProcessPoolExecutor(min(2, os.cpu_count() or 1)) as pool:  # more would compile the same kernels
        for done in [pool.submit(job) for job in JOBS]:
            done.result()
