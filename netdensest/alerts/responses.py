"""Shows the HTTP responses that Apprise gets.

Apprise only says whether a notification was sent. To tell a refusal from a passing failure, and to obey Retry-After,
the response itself is needed. The library `requests` has no hook for all sessions, so its method is wrapped.
"""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from requests import Response

_responses: ContextVar[list["Response"] | None] = ContextVar("responses", default=None)


@contextmanager
def recorded_responses() -> Iterator[list["Response"]]:
    """Yield a list that receives each response which this thread gets through `requests`. Others are unaffected."""
    _wrap_send()
    responses: list[Response] = []
    token = _responses.set(responses)
    try:
        yield responses
    finally:
        _responses.reset(token)


@functools.cache
def _wrap_send() -> None:
    from requests import Session

    send = Session.send

    @functools.wraps(send)
    def recording_send(*arguments: Any, **options: Any) -> "Response":
        response = send(*arguments, **options)
        if (responses := _responses.get()) is not None:
            responses.append(response)
        return response

    Session.send = recording_send  # type: ignore[method-assign]
