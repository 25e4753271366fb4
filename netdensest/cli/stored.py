"""What the commands on a state folder share."""

import os
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from netdensest.cli.common import load_settings, setting_flags
from netdensest.errors import UsageError

if TYPE_CHECKING:
    from netdensest.storage.ledger import Ledger

SERVICE_STATE = "/var/lib/netdensest"

state_flags = setting_flags("state_dir")


@contextmanager
def open_ledger(flags: Mapping[str, Any], *, create: bool = False) -> Iterator["Ledger"]:
    """That of the state folder named, or else of the installed service."""
    folder = load_settings(flags).state_dir or (SERVICE_STATE if os.path.lexists(SERVICE_STATE) else "")
    if not folder:
        raise UsageError("episodes and patterns live in a state folder; name it with --state-dir")

    from netdensest.storage.ledger import Ledger

    with closing(Ledger(Path(folder), create=create)) as ledger:
        yield ledger
