"""Shows the HTTP responses that one of Apprise's services gets.

Apprise only says whether a notification was sent. To tell a refusal from a temporary failure, and to obey Retry-After,
the response itself is needed. So the service's own module gets a stand-in for the library `requests`, which adds a
response hook to each request. The library itself is left as it is.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from requests import Response

REQUEST_FUNCTIONS = "request", "get", "post", "put", "patch", "delete"

_responses: ContextVar[list["Response"] | None] = ContextVar("responses", default=None)


@contextmanager
def recorded_responses(service: object) -> Iterator[list["Response"]]:
    """Yield a list that receives each response which this thread gets through the service."""
    import requests

    for kind in type(service).__mro__:
        if getattr(module := sys.modules[kind.__module__], "requests", None) is requests:
            module.requests = _RecordingRequests()  # type: ignore[attr-defined]
    responses: list[Response] = []
    token = _responses.set(responses)
    try:
        yield responses
    finally:
        _responses.reset(token)


class _RecordingRequests:
    """Stands for the library `requests`, with a hook on every request and session."""

    def __getattr__(self, name: str) -> Any:
        value = getattr(sys.modules["requests"], name)
        return partial(value, hooks={"response": _record}) if name in REQUEST_FUNCTIONS else value

    def Session(self) -> Any:
        session = sys.modules["requests"].Session()
        session.hooks["response"].append(_record)
        return session


def _record(response: "Response", **_: object) -> None:
    if (responses := _responses.get()) is not None:
        responses.append(response)
