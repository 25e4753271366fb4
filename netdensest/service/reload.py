"""Decides which changed settings a running daemon applies at a reload, and which need a restart."""

import logging

import msgspec

from netdensest.settings import Settings
from netdensest.settings.options import OPTIONS
from netdensest.settings.units import as_written

log = logging.getLogger(__name__)

RELOADABLE = {
    option.name for option in OPTIONS.values() if option.section in ("matching", "episodes", "alerts")
}
RELOADABLE |= {
    "watches",
    "timezone",
    "public_metrics",
    "keep",
    "ignore",
    "min_packets",
    "min_age",
    "remember",
    "memory_limit",
    "checkpoint_interval",
}


def merge_reloaded(running: Settings, loaded: Settings) -> Settings:
    """Return `running` with the reloadable changes of `loaded`, and log what was applied and what was not."""
    loaded, need_restart = _with_running_overrides(running, loaded)
    changed = [name for name in OPTIONS if _differ(getattr(loaded, name), getattr(running, name))]
    applied = [name for name in changed if name in RELOADABLE]
    log.info("configuration reloaded; applied: %s", ", ".join(applied) or "nothing")
    need_restart += [name for name in changed if name not in RELOADABLE]
    if need_restart:
        log.warning("these changes need a restart: %s", ", ".join(need_restart))
    return msgspec.structs.replace(running, **{name: getattr(loaded, name) for name in applied})


def _with_running_overrides(running: Settings, loaded: Settings) -> tuple[Settings, list[str]]:
    """Undo the changes that a running watch cannot take, and return their names too."""
    before, watches, refused = {watch.name: dict(watch.overrides) for watch in running.watches}, [], []
    for watch in loaded.watches:
        new = dict(watch.overrides)
        old = before.get(watch.name, new)
        if fixed := [key for key in OPTIONS if key not in RELOADABLE and _differ(old.get(key), new.get(key))]:
            refused += [f"{key} of {watch.name}" for key in fixed]
            new = {k: v for k, v in new.items() if k not in fixed} | {k: old[k] for k in fixed if k in old}
        watches.append(msgspec.structs.replace(watch, overrides=tuple(new.items())) if fixed else watch)
    return msgspec.structs.replace(loaded, watches=tuple(watches)), refused


def _differ(first: object, second: object) -> bool:
    """Whether two values differ. One that is set differs from `auto`, even where `auto` starts from that value."""
    return first != second or as_written(first) != as_written(second)
