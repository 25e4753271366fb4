"""The types of settings that are prefixes, socket addresses and URLs.

Each is a string. Its `parse` checks what a user wrote, and raises a ValueError that says what to write instead.
"""

import re
import socket
from ipaddress import IPv4Network, IPv6Network, ip_interface, ip_network
from typing import Any


class Prefix(str):
    """An IP prefix or a single address, in its canonical spelling."""

    __slots__ = ()

    @classmethod
    def parse(cls, text: str) -> "Prefix":
        try:
            given = ip_interface("".join(text.split()))
        except ValueError:
            raise ValueError(
                f"{text!r} is no address or prefix; write 192.0.2.0/24 or 2001:db8::/32"
            ) from None
        if given.ip != given.network.network_address:
            raise ValueError(
                f"{text} has host bits set; write {given.network} for the network or {given.ip} for the host"
            )
        return cls(given.network)

    @property
    def network(self) -> IPv4Network | IPv6Network:
        return ip_network(str(self))


class Endpoint(str):
    """A socket address: HOST:PORT, [IPV6]:PORT or "off". An empty host means every IPv4 address."""

    __slots__ = ()

    @classmethod
    def parse(cls, text: str) -> "Endpoint":
        if text.lower() in ("off", ""):
            return cls("off")
        parts = re.fullmatch(
            r"(\[[0-9a-fA-F:.]+(%[\w.-]+)?\]|([\w-]{1,63}\.)*[\w-]{0,63}):([0-9]{1,5})", text, re.ASCII
        )
        if not parts or int(parts[4]) > 65535:
            raise ValueError(f"{text!r} is not HOST:PORT; write 127.0.0.1:10087, [::1]:10087 or off")
        return cls(text)

    @property
    def is_on(self) -> bool:
        return self != "off"

    @property
    def host(self) -> str:
        return self.rpartition(":")[0].strip("[]") or "0.0.0.0"

    def with_port(self, port: int) -> "Endpoint":
        return Endpoint(f"{self.rpartition(':')[0] or self.host}:{port}")

    def resolve(self) -> tuple[socket.AddressFamily, Any]:
        """Returns the family and address to bind to. If a name has several addresses, IPv4 is preferred."""
        family, *_, address = min(socket.getaddrinfo(self.host, self.rpartition(":")[2]))
        return family, address


class Url(str):
    """An HTTP or HTTPS URL without a user name or password, or the empty string."""

    __slots__ = ()

    @classmethod
    def parse(cls, text: str) -> "Url":
        if text and not re.fullmatch(r"https?://[\w.:\[\]-]+([/?][!-~]*)?", text, re.ASCII | re.IGNORECASE):
            raise ValueError(
                "write a URL such as https://example.com/hook, with any token in its path or query"
            )
        return cls(text)


class Endpoints(str):
    """Several socket addresses separated by commas, or "off"."""

    __slots__ = ()
    IS_JOINED = True  # a list of values, or a repeated flag, is joined into one value
    MAX_ENDPOINTS = 16  # each takes a socket

    @classmethod
    def parse(cls, text: str) -> "Endpoints":
        found = dict.fromkeys(each for each in map(Endpoint.parse, re.split(r"[,;\s]+", text)) if each.is_on)
        if len(found) > cls.MAX_ENDPOINTS:
            raise ValueError(f"name at most {cls.MAX_ENDPOINTS} addresses")
        return cls(", ".join(found) or "off")

    @property
    def is_on(self) -> bool:
        return self != "off"

    @property
    def each(self) -> list[Endpoint]:
        return list(map(Endpoint, self.split(", "))) if self.is_on else []


class ExporterRate(str):
    """The sampling rate of the exporters in a prefix, written PREFIX=N."""

    __slots__ = ()
    SEPARATOR = r"[,;]\s*|(?<!=)\s+(?![\s=])"  # between the items of a list; spaces around = do not count

    @classmethod
    def parse(cls, text: str) -> "ExporterRate":
        prefix, _, rate = "".join(text.split()).partition("=")
        if not rate.isdecimal() or not 1 <= int(rate) <= 10**6:
            raise ValueError(f"{text!r} is not ADDRESS=N, with N up to a million; write 192.0.2.1=1000")
        return cls(f"{Prefix.parse(prefix)}={int(rate)}")

    @property
    def parts(self) -> tuple[IPv4Network | IPv6Network, int]:
        prefix, _, rate = self.partition("=")
        return Prefix(prefix).network, int(rate)


class TunnelPort(str):
    """A UDP port that carries a kind of tunnel, written KIND:PORT."""

    __slots__ = ()
    KINDS = "vxlan", "geneve", "gtp", "tzsp", "capwap", "l2tp", "mpls", "gre", "ip", "ethernet"

    @classmethod
    def parse(cls, text: str) -> "TunnelPort":
        # Either order is accepted: sorting puts the digits before the letters.
        port, _, kind = ":".join(sorted(re.split("[:=]", text.lower()))).partition(":")
        if kind not in cls.KINDS or not port.isdecimal() or not 0 < int(port) < 2**16:
            raise ValueError(
                f"{text!r} is not KIND:PORT, such as vxlan:8473; the kinds are {', '.join(cls.KINDS)}"
            )
        return cls(f"{kind}:{int(port)}")

    @property
    def parts(self) -> tuple[str, int]:
        kind, _, port = self.partition(":")
        return kind, int(port)
