"""Recognises flow logs by their content, and knows what each format calls its fields."""

import codecs
import os
import re
from contextlib import suppress
from typing import Literal, NamedTuple

from netdensest.settings.times import read_iso_time

LogKind = Literal["nfcapd", "text"]

HEAD_BYTES = 16 << 10  # that are looked at to recognise a file
NFCAPD_MAGIC = b"\x0c\xa5\x01\x00", b"\x0c\xa5\x02\x00"  # with the layout of nfdump 1.6, and of 1.7
NEEDS_NFDUMP = (
    "is an nfcapd file, which needs the program nfdump; install it, as with `sudo apt install nfdump`"
)
SEPARATORS = "\t", ";", ",", "|", " "

# The names of each field in nfdump's CSV, in its JSON, in Zeek's conn.log and in VPC flow logs. Where a row has
# several of one field, the first that is set counts.
FIELD_NAMES = {
    "start": ("ts", "firstSeen", "first", "t_first", "start"),
    "end": ("te", "lastSeen", "last", "t_last", "end"),
    "duration": ("td", "duration"),
    "source": ("sa", "srcAddr", "src4_addr", "src6_addr", "id.orig_h", "id_orig_h", "pkt-srcaddr"),
    "target": ("da", "dstAddr", "dst4_addr", "dst6_addr", "id.resp_h", "id_resp_h", "pkt-dstaddr"),
    "source_port": ("sp", "src_port", "id.orig_p", "id_orig_p"),
    "destination_port": ("dp", "dst_port", "id.resp_p", "id_resp_p"),
    "protocol": ("ip_proto", "pr", "proto", "protocol"),
    "flags": ("flg", "flags", "tcp_flags"),
    "history": ("history",),
    "packets": ("ipkt", "pkt", "packets", "in_packets", "orig_pkts"),
    "bytes": ("ibyt", "byt", "bytes", "in_bytes", "orig_ip_bytes"),
    "reverse_packets": ("opkt", "out_packets", "resp_pkts"),
    "reverse_bytes": ("obyt", "out_bytes", "resp_ip_bytes"),
    "payload_bytes": ("orig_bytes",),
    "reverse_payload_bytes": ("resp_bytes",),
    "exporter": ("ra", "routerIP", "ip4_router", "ip6_router"),
    "ingress": ("in", "input", "input_snmp"),
    "egress": ("out", "output", "output_snmp"),
    "vlan": ("svln", "src_vlan", "vlan"),
    "direction": ("dir", "direction", "flow-direction"),
    "status": ("log-status",),
}
VPC_DEFAULT_FIELDS = (
    "version account-id interface-id srcaddr dstaddr srcport dstport protocol "
    "packets bytes start end action log-status"
)
# A row of the default format, which has no header in CloudWatch Logs. An export puts a time before it.
VPC_DEFAULT_ROW = re.compile(r"(\d{4}-\S+ )?2 (\d{12}|unknown) eni-")
JSON_SOURCE = re.compile(r'"(%s)"\s*:' % "|".join(map(re.escape, FIELD_NAMES["source"])))  # noqa: UP031


def plain_name(name: str) -> str:
    """Return a field's name without case and punctuation, so that ${pkt-srcaddr} and PktSrcAddr are the same."""
    return re.sub(r"[^a-z0-9]", "", name.lower())


class LogLayout(NamedTuple):
    """The columns of a table of text."""

    separator: str
    names: list[str]  # as `plain_name` gives them

    @classmethod
    def of(cls, line: str) -> "LogLayout | None":
        """Return the layout that a header line describes, or None if it is no header of a flow log."""
        line = re.sub(r"^#fields.", "", line.strip("\ufeff\r\n"))
        sources, starts = ({*map(plain_name, FIELD_NAMES[field])} for field in ("source", "start"))
        for separator in SEPARATORS:
            names = [plain_name(name) for name in line.split(separator)]
            if sources & {*names} and starts & {*names}:
                return cls(separator, names)
        return None

    @classmethod
    def without_header(cls, line: str) -> "LogLayout | None":
        if not (row := VPC_DEFAULT_ROW.match(line)):
            return None
        return cls(" ", ["exported"] * bool(row[1]) + [*map(plain_name, VPC_DEFAULT_FIELDS.split())])


def encoding_of(head: bytes) -> str:
    return "utf-16" if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"


def recognise(head: bytes) -> LogKind | None:
    """Return the kind of flow log that begins with these uncompressed bytes, if it is one."""
    if head.startswith(NFCAPD_MAGIC):
        return "nfcapd"
    text = head.decode(encoding_of(head), "replace").lstrip()
    if text.startswith(("{", "[")):
        is_log = JSON_SOURCE.search(text) and re.search(r'"(conn_state|orig_pkts|in_packets)"', text)
        return "text" if is_log else None
    lines = text.splitlines()
    if "\0" in text or not lines:
        return None
    counted = {
        plain_name(name) for field in ("packets", "payload_bytes", "bytes") for name in FIELD_NAMES[field]
    }
    layout = next(filter(None, map(LogLayout.of, lines)), None) or LogLayout.without_header(lines[0])
    return "text" if layout and counted & {*layout.names} else None


def is_being_written(path: str) -> bool:
    """Whether nfcapd is still writing this file, which it renames when it is finished."""
    return os.path.basename(path).startswith("nfcapd.current")


def period_of(path: str) -> int:
    """Return when the period of an nfcapd file began, in nanoseconds, by its name. It is 0 if that does not say."""
    with suppress(ValueError):
        if stamp := re.match(r"nfcapd\.(\d{8})(\d{4})", os.path.basename(path)):
            return read_iso_time(f"{stamp[1]}T{stamp[2]}Z")
    return 0
