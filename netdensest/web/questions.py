"""Answers /api/top, /api/host and /api/explain. Their parameters and their JSON are those of the commands."""

import re
from collections.abc import Callable, Mapping

from netdensest.capture.batch import LATEST_TIME
from netdensest.errors import UsageError
from netdensest.history.archive.conversation_filter import ConversationFilter
from netdensest.query.explain import Explanation, explain
from netdensest.query.host import Host, host
from netdensest.query.memory import Memory
from netdensest.query.ranges import asked_range
from netdensest.query.top import Top, top
from netdensest.settings.units import SECOND, rfc3339

MAX_LIMIT = 1000  # rows
RANGE_PARAMETERS = "range", "since", "until", "watch"
CRITERIA = ConversationFilter.__struct_fields__

Parameters = Mapping[str, str]


def _explain(memory: Memory, given: Parameters) -> Explanation:
    _check_names(given, *CRITERIA)
    return explain(memory, _range(given), _selection(given))


def _top(memory: Memory, given: Parameters) -> Top:
    _check_names(given, "by", "order", "limit", *CRITERIA)
    if (order := given.get("order", "packets")) not in ("packets", "bits"):
        raise UsageError(f"order is packets or bits, not {order!r}")
    since, until = asked_range(memory.view, _range(given))
    by = given.get("by", "source")
    return top(
        memory, since, until, by, "bits" if order == "bits" else "packets", _limit(given), _selection(given)
    )


def _host(memory: Memory, given: Parameters) -> Host:
    _check_names(given, "address", "limit")
    if "address" not in given:
        raise UsageError("name the host, as in address=192.0.2.5")
    return host(memory, given["address"], _range(given), _limit(given))


QUESTIONS: dict[str, Callable[[Memory, Parameters], object]] = {
    "explain": _explain,
    "top": _top,
    "host": _host,
}


def _check_names(given: Parameters, *own: str) -> None:
    """A mistyped parameter must not give the answer to another question."""
    if unknown := given.keys() - {*RANGE_PARAMETERS, *own}:
        raise UsageError(
            f"there is no parameter {min(unknown)!r}; choose among {', '.join([*RANGE_PARAMETERS, *own])}"
        )


def _range(given: Parameters) -> str | None:
    """`since` and `until` are the two ends of a range, as a command takes them or in seconds since the epoch."""
    if not given.keys() & {"since", "until"}:
        return given.get("range")
    if "range" in given or "since" not in given:
        raise UsageError("give either range, or since with until, as in since=2026-03-01T02:00Z&until=02:30")

    def as_typed(end: str) -> str:
        is_epoch = re.fullmatch(r"\d{9,10}(\.\d+)?", end, re.ASCII) and float(end) < LATEST_TIME / SECOND
        return rfc3339(round(float(end) * 1000) * SECOND // 1000) if is_epoch else end

    return f"{as_typed(given['since'])}..{as_typed(given.get('until', 'now'))}"


def _selection(given: Parameters) -> ConversationFilter:
    return ConversationFilter.parse(**{name: (given[name],) for name in CRITERIA if name in given})


def _limit(given: Parameters) -> int | None:
    if "limit" not in given:
        return None
    if not re.fullmatch(r"\d{1,9}", given["limit"], re.ASCII) or not 1 <= int(given["limit"]) <= MAX_LIMIT:
        raise UsageError(f"limit is a number from 1 to {MAX_LIMIT}, such as 10")
    return int(given["limit"])
