"""Looks up the autonomous systems (AS) and the countries of addresses in MMDB files."""

import logging
import threading
from collections.abc import Callable
from ipaddress import IPv4Address, IPv6Address
from typing import Any, NamedTuple

import numpy as np

from netdensest.capture.batch import IPV4
from netdensest.capture.headers import merge_samples
from netdensest.errors import InputError
from netdensest.records import Network

log = logging.getLogger(__name__)

MAX_LOOKUPS = 512  # an episode's sample is reduced to so many headers, which bounds the time that it takes
MAX_LISTED_NETWORKS = 10  # in an episode's record
MAX_NAME_CHARS = 80  # of an AS's name
MAX_ASN_DIGITS = 10  # an AS number has 32 bits
# These are spread over the IPv4 space, to test whether a file holds the right kind of data at all.
PROBE_ADDRESSES = [IPv4Address(step << 20 | 1) for step in range(0, 1 << 12, 7)]
# These are the keys of an MMDB record. MaxMind and DB-IP use the first for numbers and names, and IPinfo the others.
NUMBER_KEYS = "autonomous_system_number", "asn"
NAME_KEYS = "autonomous_system_organization", "as_name", "name"
COUNTRY_KEYS = "country_code", "country", "registered_country"  # each a code, or a map with "iso_code"
FIRST_IPV6_POINT = 1 << 32


def _network(record: dict[str, Any]) -> tuple[int, str | None] | None:
    """Return the AS number and name of an MMDB record, or None if it has no number."""
    number = next((str(record[key]) for key in NUMBER_KEYS if key in record), "").removeprefix("AS")
    name = next((str(record[key])[:MAX_NAME_CHARS] for key in NAME_KEYS if key in record), None)
    return (int(number), name) if number.isdecimal() and len(number) <= MAX_ASN_DIGITS else None


def _country(record: dict[str, Any]) -> str | None:
    """Return the two-letter code of an MMDB record's country, if it has one."""
    codes = (
        each.get("iso_code") if isinstance(each, dict) else each for each in map(record.get, COUNTRY_KEYS)
    )
    return next((code.upper() for code in codes if isinstance(code, str) and len(code) == 2), None)


class DatabaseKind(NamedTuple):
    """What a setting's MMDB file holds."""

    setting: str
    contents: str
    example: str
    read: Callable[[dict[str, Any]], Any]  # returns None for a record without such data


ASNS = DatabaseKind("asn_database", "AS numbers", "GeoLite2-ASN.mmdb", _network)
COUNTRIES = DatabaseKind("country_database", "countries", "GeoLite2-Country.mmdb", _country)


class AddressDatabase:
    """An MMDB file. `values` lists what has been found in it, after None for an address that it lacks."""

    def __init__(self, path: str, kind: DatabaseKind, *, in_memory: bool = True) -> None:
        """Open the file. One that is read `in_memory` may be overwritten while in use, but is slower to search."""
        import maxminddb

        self.values: list[Any] = [None]
        self._numbers: dict[Any, int] = {None: 0}  # the index of each value
        self._kind, self._has_failed, self._lock = kind, False, threading.Lock()
        self._name = f"the {kind.setting} {path}"
        self._advice = f"name a database in MMDB format, such as {kind.example}, or fetch it again"
        # The prefixes that have been looked up: the first and the last point of each, and its value's index.
        self._known = np.array([[0], [0], [0]], np.uint64)
        try:
            self._reader = maxminddb.open_database(
                path, maxminddb.MODE_MEMORY if in_memory else maxminddb.MODE_AUTO
            )
            found = [record for probe in PROBE_ADDRESSES if (record := self._reader.get(probe))]
            self._has_ipv6 = self._reader.metadata().ip_version == 6
        except OSError as error:
            raise InputError(f"cannot read {self._name}: {error.strerror}; {self._advice}") from None
        except Exception:  # the reader raises all kinds of errors on damaged data
            raise InputError(f"{self._name} is damaged or no MMDB file; {self._advice}") from None
        if found and not any(map(self._value, found)):
            raise InputError(f"{self._name} holds no {kind.contents}; {self._advice}")

    def numbers(self, high: np.ndarray, low: np.ndarray) -> np.ndarray:
        """Return the index in `values` for each address. Each prefix is looked up once, and kept.

        Each address becomes one integer, called a point: its 32 bits if it is IPv4, and otherwise its upper 64.
        """
        points = np.where(high == IPV4, low, high * (high >= FIRST_IPV6_POINT))
        points, places = np.unique(points, return_inverse=True)
        with self._lock:
            firsts, lasts, _ = self._known
            missing, found, at = points[lasts[firsts.searchsorted(points, "right") - 1] < points], [], 0
            while at < len(missing):
                found.append(self._look_up(missing.item(at)))
                at = int(missing.searchsorted(np.uint64(found[-1][1]), "right"))
            known = np.hstack([self._known, np.array(found, np.uint64).reshape(-1, 3).T])
            firsts, _, numbers = self._known = known[:, known[0].argsort(kind="stable")]
        return numbers[firsts.searchsorted(points, "right") - 1][places]

    def codes(self, high: np.ndarray, low: np.ndarray) -> np.ndarray:
        """Return the AS number or the country's code of each address. One that the file lacks gets -1 or ""."""
        numbers, places = np.unique(self.numbers(high, low), return_inverse=True)
        values = [self.values[number] for number in numbers.tolist()]
        if self._kind is ASNS:
            return np.array([value[0] if value else -1 for value in values], np.int64)[places]
        return np.array([value or "" for value in values], "U2")[places]

    def networks(self, sample: np.ndarray) -> list[Network]:
        """Return the autonomous systems that send most of a sample of headers, with their shares of its packets.

        Addresses that the file lacks count toward the total, but toward no network.
        """
        rows = merge_samples([sample], MAX_LOOKUPS)
        sums = np.bincount(self.numbers(rows["high"], rows["low"]).astype(np.intp), rows["packets"], 1)
        self._known = self._known[:, :1]  # forget the prefixes, so that a daemon's memory stays bounded
        ranked = [number for number in np.argsort(-sums, kind="stable").tolist() if number and sums[number]]
        return [
            Network(*self.values[number], round(float(sums[number] / sums.sum()), 4))  # type: ignore[call-arg]
            for number in ranked[:MAX_LISTED_NETWORKS]
        ]

    def _look_up(self, point: int) -> tuple[int, int, int]:
        """Return the first and the last point of the prefix that holds this one, and the index of its value."""
        is_ipv4, record, host_bits = point < FIRST_IPV6_POINT, None, 0
        if not is_ipv4 and not self._has_ipv6:
            return FIRST_IPV6_POINT, 2**64 - 1, 0
        try:
            record, length = self._reader.get_with_prefix_len(
                IPv4Address(point) if is_ipv4 else IPv6Address(point << 64)
            )
            host_bits = max((32 if is_ipv4 else 64) - length, 0)
        except Exception:
            if not self._has_failed:
                log.error(
                    "%s is damaged, so some %s are left out; %s",
                    self._name,
                    self._kind.contents,
                    self._advice,
                )
            self._has_failed = True
        if (value := self._value(record)) not in self._numbers:
            self._numbers[value] = len(self.values)
            self.values.append(value)
        first = max(point >> host_bits << host_bits, 0 if is_ipv4 else FIRST_IPV6_POINT)
        return first, point | (1 << host_bits) - 1, self._numbers[value]

    def _value(self, record: Any) -> Any:
        return self._kind.read(record) if isinstance(record, dict) else None
