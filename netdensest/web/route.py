"""The types that describe a route and its reply. `routes.py` lists the routes of the console."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Literal

from msgspec import Struct

from netdensest.web.parameters import NoParameters
from netdensest.web.scope import Scope

TEXT = "text/plain; charset=utf-8"
JSON = "application/json"
# Each kind of work has its own threads, so that questions hold up neither a scrape nor a silence.
Work = Literal["health", "metrics", "state", "question", "change"]


class Access(Enum):
    """Who may use a route. `access.py` has the rules."""

    NOBODY = auto()
    EVERYBODY = auto()
    READERS = auto()
    METRICS_READERS = auto()
    USERS = auto()
    OPERATORS = auto()


@dataclass(frozen=True)
class Reply:
    """A complete answer. A handler returns one unless its answer is JSON with the status 200."""

    body: bytes
    content_type: str = TEXT
    status: int = 200
    cookie: str | None = None  # the sign-in to set; an empty one deletes it


@dataclass(frozen=True)
class Route:
    """A method and a path, with their handler. It is closed to all until it is given an `access`."""

    method: Literal["GET", "POST", "DELETE"]
    path: str
    summary: str
    handler: Callable[[Scope, Any], object]
    access: Access = Access.NOBODY
    parameters: type[Struct] = NoParameters
    reply: Any = TEXT  # the type of its JSON, or else its content type
    work: Work = "state"
    is_cached: bool = False
