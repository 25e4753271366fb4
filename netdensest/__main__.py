"""The command's entry. It imports nothing heavy before the signals are in order."""

import signal
import sys


def main() -> None:
    if sys.argv[1:2] == ["run"]:  # a reload must wait for the daemon, and not kill it
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])

    from netdensest import cli

    cli.main()


if __name__ == "__main__":
    main()
