"""Selects conversations by their addresses, service and place, as the flags of a question or of a pattern do."""

import re
from functools import lru_cache

import numpy as np
from msgspec import Struct, structs

from netdensest.capture.headers import PROTOCOLS_WITH_PORTS, UNKNOWN
from netdensest.capture.prefix_set import prefix_set
from netdensest.capture.protocols import PROTOCOLS, SERVICES
from netdensest.errors import UsageError
from netdensest.history.archive.conversations import (
    FRAGMENTS,
    PROTOCOL_SHIFT,
    Columns,
    service_name,
    service_number,
    without_side,
)
from netdensest.history.archive.conversations import NO_PORT as ANY_PORT
from netdensest.settings.addresses import Prefix
from netdensest.settings.watches import CRITERION_MAXIMA

MAX_VALUES = 64  # of one criterion
MIN_NAMED_SHARE = 0.8  # of some traffic, that a pattern must select for its name to be given to all of it
MAX_CACHED_SERVICES = 1024
MAX_PORT = 65_535
MAX_PROTOCOL = 255
SERVICE_EXAMPLES = "write udp/123, tcp/443, udp/fragments, icmp, or udp for any port"


class ConversationFilter(Struct, frozen=True, omit_defaults=True):
    """Criteria that a conversation must all meet, each by one of its values. The fields are part of a stored format."""

    host: tuple[str, ...] = ()  # prefixes, of which the source or the target is in one
    source: tuple[str, ...] = ()
    target: tuple[str, ...] = ()
    service: tuple[str, ...] = ()  # such as udp/123, or udp for any port
    exporter: tuple[str, ...] = ()
    interface: tuple[int, ...] = ()  # by which it came in or went out
    # Only a question may have the rest, and no pattern. From `asn` on, they need an MMDB file.
    in_interface: tuple[int, ...] = ()
    out_interface: tuple[int, ...] = ()
    asn: tuple[int, ...] = ()  # of the source or of the target
    source_asn: tuple[int, ...] = ()
    target_asn: tuple[int, ...] = ()
    source_country: tuple[str, ...] = ()
    target_country: tuple[str, ...] = ()

    @classmethod
    def parse(cls, **typed: tuple[str, ...]) -> "ConversationFilter":
        """Read each criterion's values as a user typed them, or raise a UsageError. Commas separate values too."""
        found: dict[str, list] = {name: [] for name in cls.__struct_fields__}
        for name, texts in typed.items():
            values, flag = [value.strip() for text in texts for value in text.split(",")], _flag(name)
            if len(values) > MAX_VALUES:
                raise UsageError(f"{flag} takes at most {MAX_VALUES} values; use wider prefixes")
            for text in values:
                if name == "service":
                    found[name].append(service_name(_service(text)))
                elif name.endswith("interface"):
                    exporter, _, number = text.rpartition("/")
                    found[name].append(_interface(number, flag := f"--{name.replace('_', '-')}"))
                    found["exporter"] += [typed_prefix(exporter, f"{flag}: ")] if exporter else []
                elif name.endswith("asn"):
                    found[name].append(_asn(text, flag))
                elif name.endswith("country"):
                    found[name].append(_country(text, flag))
                else:
                    found[name].append(typed_prefix(text, f"{flag}: "))
        if len(set(found["exporter"])) > 1 and any(
            "/" in text for name in typed if name.endswith("interface") for text in typed[name]
        ):
            raise UsageError(
                "--interface names the interfaces of one exporter; write 192.0.2.1/if3,192.0.2.1/if4"
            )
        return cls(**{name: tuple(dict.fromkeys(values)) for name, values in found.items()})

    def __bool__(self) -> bool:
        return self.criteria > 0

    @property
    def criteria(self) -> int:
        """The number of criteria that have values."""
        return sum(map(bool, structs.astuple(self)))

    def __str__(self) -> str:
        criteria = structs.asdict(self).items()
        return " ".join(f"{_flag(name)} {','.join(map(str, values))}" for name, values in criteria if values)

    def reversed(self) -> "ConversationFilter":
        """Return the filter for the opposite direction."""
        return structs.replace(
            self,
            source=self.target,
            target=self.source,
            in_interface=self.out_interface,
            out_interface=self.in_interface,
            source_asn=self.target_asn,
            target_asn=self.source_asn,
            source_country=self.target_country,
            target_country=self.source_country,
        )

    def matches(self, rows: Columns) -> np.ndarray:
        """Return a mask of the conversations that it selects."""
        mask = np.ones(len(rows), bool)
        if self.service:
            services, is_wanted = without_side(rows["service"]), np.zeros(len(rows), bool)
            for number in map(_service, self.service):
                shift = np.uint32(PROTOCOL_SHIFT if number & ANY_PORT else 0)
                is_wanted |= services >> shift == number >> shift
            mask &= is_wanted
        if self.host:
            mask &= _within(self.host, rows, "") | _within(self.host, rows, "to_")
        for prefixes, columns in (self.source, ""), (self.target, "to_"), (self.exporter, "exporter_"):
            if prefixes and mask.any():
                mask &= _within(prefixes, rows, columns)
        if self.interface:
            mask &= np.isin(rows["ingress"], self.interface) | np.isin(rows["egress"], self.interface)
        if self.asn:
            mask &= np.isin(rows["source_asn"], self.asn) | np.isin(rows["target_asn"], self.asn)
        for column, values in (
            ("ingress", self.in_interface),
            ("egress", self.out_interface),
            *(
                (name, getattr(self, name))
                for name in ("source_asn", "target_asn", "source_country", "target_country")
            ),
        ):
            if values:
                mask &= np.isin(rows[column], values)
        return mask


EVERYTHING = ConversationFilter()


class NamedTraffic(Struct, frozen=True):
    """A pattern that names traffic by what it is. If it is expected, its episodes send no alerts."""

    name: str
    selection: ConversationFilter
    is_expected: bool = False


def typed_prefix(text: str, context: str = "") -> str:
    """Return an address or a prefix in its usual spelling. It may have brackets or a zone, as in a URL or a log."""
    try:
        network = Prefix.parse(re.sub(r"[\[\]]|%[^/]*", "", text)).network
    except ValueError as error:
        raise UsageError(
            f"{context}{error}".replace("write 192.0.2.0", "write 192.0.2.5, 192.0.2.0")
        ) from None
    return str(network.network_address if network.num_addresses == 1 else network)


def _within(prefixes: tuple[str, ...], rows: Columns, columns: str) -> np.ndarray:
    high, low = (np.ascontiguousarray(rows[f"{columns}{half}"]) for half in ("high", "low"))
    return prefix_set(tuple(map(Prefix, prefixes))).contains(high, low)


def _flag(criterion: str) -> str:
    return f"--{criterion.replace('_', '-')}"


def _asn(text: str, flag: str) -> int:
    if not (parts := re.fullmatch(r"(?:as ?)?(\d{1,10})", text, re.ASCII | re.IGNORECASE)):
        raise UsageError(f"{flag}: {text!r} is no AS number; write AS64500")
    return int(parts[1])


def _country(text: str, flag: str) -> str:
    if not re.fullmatch("[A-Za-z]{2}", text):
        raise UsageError(f"{flag}: {text!r} is no country's code; write its two letters, such as DE")
    return text.upper()


def _interface(text: str, flag: str) -> int:
    if not re.fullmatch(r"(if)?\d{1,10}", text, re.ASCII) or (
        (number := int(text.removeprefix("if"))) >= CRITERION_MAXIMA["interface"]
    ):
        raise UsageError(
            f"{flag}: {text!r} is no interface's index; write 3, or 192.0.2.1/if3 with its exporter"
        )
    return number


@lru_cache(MAX_CACHED_SERVICES)
def _service(text: str) -> int:
    """Return the number of a service. It has `ANY_PORT` if only a protocol is named."""
    name, has_port, port = text.lower().replace(":", "/").partition("/")
    if name.isdecimal() and not port.isdecimal():  # as /etc/services has it
        name, port = port, name
    protocols = {each: number for number, each in PROTOCOLS.items()}
    protocols |= {f"ip-{number}": number for number in range(MAX_PROTOCOL + 1)}
    if (protocol := protocols.get(name)) is None:
        known = [
            service_name(service_number(number, each))
            for number, names in SERVICES.items()
            for each, word in names.items()
            if text.lower() in (word.lower(), str(each))
        ]
        advice = f"write {' or '.join(known)}" if known else SERVICE_EXAMPLES
        raise UsageError(f"--service: {text!r} names no protocol; {advice}")
    if not has_port:
        return service_number(protocol, ANY_PORT)
    if port == "fragments" and protocol != UNKNOWN:
        return service_number(protocol, FRAGMENTS)
    if (
        protocol not in PROTOCOLS_WITH_PORTS
        or not re.fullmatch(r"\d{1,5}", port, re.ASCII)
        or int(port) > MAX_PORT
    ):
        raise UsageError(f"--service: {text!r} has no port of {name}; {SERVICE_EXAMPLES}")
    return service_number(protocol, int(port))
