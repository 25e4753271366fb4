"""The failures that users see. Each message gives the cause and the cure."""


class NetdensestError(Exception):
    """A failure that is reported as one message, without a traceback."""

    exit_status = 1


class InputError(NetdensestError):
    """Outside data or the system is at fault: a damaged file, a missing privilege, a full disk."""


class UsageError(NetdensestError, ValueError):
    """The caller is at fault: a wrong option, setting or argument."""

    exit_status = 2
