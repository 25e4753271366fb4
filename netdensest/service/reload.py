"""Which changes of the settings a running daemon can take."""

import logging

import msgspec

from netdensest.settings import Settings
from netdensest.settings.options import OPTIONS

log = logging.getLogger(__name__)

RELOADABLE = {
    option.name for option in OPTIONS.values() if option.section in ("matching", "episodes", "alerts")
}
RELOADABLE |= {
    "watches",
    "keep",
    "ignore",
    "min_packets",
    "min_age",
    "remember",
    "memory_limit",
    "checkpoint_interval",
}


def merge_reloaded(running: Settings, loaded: Settings) -> Settings:
    """The settings in force after a reload. Logs what was applied and what was not."""
    changed = [name for name in OPTIONS if getattr(loaded, name) != getattr(running, name)]
    applied = [name for name in changed if name in RELOADABLE]
    log.info("configuration reloaded; applied: %s", ", ".join(applied) or "nothing")
    if waiting := [name for name in changed if name not in RELOADABLE]:
        log.warning("these changes need a restart: %s", ", ".join(waiting))
    return msgspec.structs.replace(running, **{name: getattr(loaded, name) for name in applied})
