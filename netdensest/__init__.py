"""The public API. Names load on first use, so that the command line starts without numba."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from netdensest.errors import InputError, NetdensestError, UsageError

if TYPE_CHECKING:
    from netdensest.selection.selector import Selection, Selector
    from netdensest.service.library import replay

__all__ = ["InputError", "NetdensestError", "Selection", "Selector", "UsageError", "replay"]

_HOMES = {
    "replay": "netdensest.service.library",
    "Selection": "netdensest.selection.selector",
    "Selector": "netdensest.selection.selector",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'netdensest' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
