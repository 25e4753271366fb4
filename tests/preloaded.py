"""Importing this loads the package and its kernels. Running it compiles them, so that the test workers need not."""

import gc
from concurrent.futures import ProcessPoolExecutor

from netdensest import cli
from netdensest.capture.flows.decoder import warm_up_flows
from netdensest.capture.live.datagram_buffer import warm_up_datagrams
from netdensest.metrics import registry  # noqa: F401
from netdensest.service import daemon, replay  # noqa: F401
from netdensest.warm_up import warm_up, warm_up_analysis, warm_up_signals

JOBS = warm_up_flows, warm_up_analysis, warm_up_signals, warm_up_datagrams, warm_up

if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        for done in [pool.submit(job) for job in JOBS]:
            done.result()
else:
    cli.process.tune()
    for watches in (False, True):
        warm_up(watches=watches)
    warm_up_flows()
    warm_up_datagrams()
    gc.freeze()
