"""Formatting that all text for people shares: numbers, percentages, reasons for skipping and untrusted strings."""

from collections.abc import Mapping
from decimal import Decimal

from netdensest.records import Fault

# Why packets were skipped, as words that follow a count. {s} is the plural ending.
SKIP_REASON_WORDS = {
    "not_ip": "not IP",
    "truncated": "cut off before the source address",
    "malformed": "malformed",
    "unknown_link_type": "of an unknown link type",
    "filtered": "left out by keep or ignore",
    "unwatched": "in no watch",
    "late": "too late for their window (raise --grace)",
    "ahead": "timed far ahead of their neighbours",
    "window_full": "beyond the 2 million sources that one window holds",
    "long_flow": "from the earlier part of very long flows",
    "late_flow": "in flows that were logged long after their time had been analysed",
    "other_direction": "in flow records of the other direction",
    "not_flow": "datagram{s} without flow data",
    "missing_template": "set{s} of flow records without a template",
    "malformed_flow": "piece{s} of malformed flow data",
    "empty_record": "row{s} of a flow log without packets",
    "exporter_not_allowed": "datagram{s} or row{s} from exporters that are not allowed",
}
# What became of the rows of flow logs, likewise.
ROW_OUTCOME_WORDS = {
    "used": "used",
    "malformed_flow": "malformed",
    "empty_record": "without packets",
    "other_event": "about something else than a flow",
    "other_line": "line{s} of headers, comments or summaries",
    "duplicate": "whose packets are in other rows",
    "exporter_not_allowed": "from exporters that are not allowed",
    "already_known": "from a time that the state folder already holds",
}


def printable(text: str) -> str:
    """Escapes the control characters in untrusted text, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def skipped_phrase(skipped: Mapping[str, int]) -> str:
    """Lists the counts of skipped packets with their reasons in words, leaving out zeros."""
    return _counts_phrase(skipped, SKIP_REASON_WORDS)


def with_skipped(used: str, skipped: Mapping[str, int]) -> str:
    """Adds to a phrase on the packets that were used how many were skipped, and why."""
    return f"{used}; skipped: {skipped_phrase(skipped)}" if any(skipped.values()) else f"{used}, none skipped"


def rows_phrase(rows: Mapping[str, int]) -> str:
    """Lists the counts of a flow log's rows with their outcomes in words, leaving out zeros."""
    return _counts_phrase({outcome: rows.get(outcome, 0) for outcome in ROW_OUTCOME_WORDS}, ROW_OUTCOME_WORDS)


def _counts_phrase(counts: Mapping[str, int], words: Mapping[str, str]) -> str:
    return ", ".join(
        f"{count:,} {words.get(key, key).format(s='' if count == 1 else 's')}"
        for key, count in counts.items()
        if count
    )


def problems_phrase(counts: Mapping[str, int]) -> str:
    """Lists counts with their own keys as words, leaving out zeros: "3 missing template"."""
    return ", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in counts.items() if count)


def compact(number: float) -> str:
    """Formats a number with three digits and an SI prefix, such as 12.3k."""
    for size, suffix in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
        if number >= size * 0.9995:  # from here on, three digits would round up to the next unit
            return f"{number / size:.3g}{suffix}"
    return f"{number:.3g}" if not 0 < number < 0.1 else f"{Decimal(f'{number:.2g}'):f}"


def percent(share: float) -> str:
    """Formats a share as a percentage, with one decimal if it is small."""
    return f"{share:.0%}" if share >= 0.095 or not share else f"{share:.1%}"


def as_sentence(clause: str) -> str:
    return f"{clause[:1].upper()}{clause[1:].rstrip('.')}."


def fault_sentence(fault: Fault) -> str:
    """Says what is wrong, and what to do about it."""
    return printable(" ".join(as_sentence(part) for part in (fault.summary, fault.cure) if part))
