"""The entry point of the command. It sets up signals and the environment before importing anything heavy."""

import os
import signal
import sys


def main() -> None:
    if sys.argv[1:2] == ["run"]:  # a reload must wait for the daemon, and not kill it
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    if sys.argv[1:2] != ["paper"]:  # BLAS would start a thread on each core, and they spin before they sleep
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

    from netdensest import cli

    cli.main()


if __name__ == "__main__":
    main()
