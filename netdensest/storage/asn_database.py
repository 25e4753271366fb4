"""Looks up the autonomous systems (AS) of sampled sources in an MMDB file."""

import logging
from collections import Counter
from ipaddress import IPv4Address, IPv6Address
from typing import Any

import numpy as np

from netdensest.capture.batch import address
from netdensest.capture.headers import merge_samples
from netdensest.errors import InputError
from netdensest.records import Network

log = logging.getLogger(__name__)

MAX_LOOKUPS = 512  # a sample is reduced to so many headers, which bounds the time that it takes
MAX_LISTED_NETWORKS = 10  # in an episode's record
MAX_NAME_CHARS = 80  # of an AS's name
MAX_ASN_DIGITS = 10  # an AS number has 32 bits
# These are spread over the IPv4 space, to test whether a file holds AS numbers at all.
PROBE_ADDRESSES = [IPv4Address(step << 20 | 1) for step in range(0, 1 << 12, 7)]
NUMBER_KEYS = "autonomous_system_number", "asn"  # MaxMind and DB-IP have the first of each, IPinfo the others
NAME_KEYS = "autonomous_system_organization", "as_name", "name"
ADVICE = "name an ASN database in MMDB format, such as GeoLite2-ASN.mmdb, or fetch it again"


class AsnDatabase:
    """An MMDB file of AS numbers and names. It is read whole, so that it may be replaced while the daemon runs."""

    def __init__(self, path: str) -> None:
        import maxminddb

        self._path, self._has_failed = path, False
        try:
            self._reader = maxminddb.open_database(path, maxminddb.MODE_MEMORY)
            found = [record for probe in PROBE_ADDRESSES if (record := self._reader.get(probe))]
        except OSError as error:
            raise InputError(f"cannot read the asn_database {path}: {error.strerror}; {ADVICE}") from None
        except Exception:  # the reader raises all kinds of errors on damaged data
            raise InputError(f"the asn_database {path} is damaged or no MMDB file; {ADVICE}") from None
        if found and not any(map(_network, found)):
            raise InputError(f"the asn_database {path} holds no AS numbers; {ADVICE}")

    def __call__(self, sample: np.ndarray) -> list[Network]:
        """Return the networks that send most of a sample of headers, with their shares of its packets.

        Addresses that the file lacks count toward the total, but toward no network.
        """
        rows = merge_samples([sample], MAX_LOOKUPS)
        by_source: Counter[tuple[int, int]] = Counter()
        for high, low, packets in rows[["high", "low", "packets"]].tolist():
            by_source[high, low] += packets
        by_network: Counter[tuple[int, str | None]] = Counter()
        for source, packets in by_source.items():
            if network := self._find(address(*source)):
                by_network[network] += packets
        return [
            Network(*network, round(packets / by_source.total(), 4))
            for network, packets in by_network.most_common(MAX_LISTED_NETWORKS)
        ]

    def _find(self, source: IPv4Address | IPv6Address) -> tuple[int, str | None] | None:
        if source.version > self._reader.metadata().ip_version:
            return None
        try:
            return _network(self._reader.get(source))
        except Exception:
            if not self._has_failed:
                log.error(
                    "the asn_database %s is damaged, so some networks are left out; %s", self._path, ADVICE
                )
            self._has_failed = True
            return None


def _network(record: Any) -> tuple[int, str | None] | None:
    """Return the AS number and name of an MMDB record, or None if it has no number."""
    if not isinstance(record, dict):
        return None
    number = next((str(record[key]) for key in NUMBER_KEYS if key in record), "").removeprefix("AS")
    name = next((str(record[key])[:MAX_NAME_CHARS] for key in NAME_KEYS if key in record), None)
    return (int(number), name) if number.isdecimal() and len(number) <= MAX_ASN_DIGITS else None
