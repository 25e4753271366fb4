"""Says what a file is that cannot be read as a flow log, and what to do about it."""

import os
import re

from netdensest.capture.logs.declaration import plain_name
from netdensest.capture.logs.formats import ARGUS
from netdensest.capture.logs.recognition import (
    HAS_TIME,
    MAX_HEADER_LINES,
    SEPARATORS,
    as_text,
    closest_format,
    json_keys,
)

MAX_SHOWN_CHARS = 160  # of a row or a header, in a message
COMPANION_NAME = re.compile(
    r"(conn-summary|stdout|stderr|loaded_scripts)\.|(fast|stats|suricata|suricata-start)\.log"
)
OTHER_ZEEK_LOG = re.compile(r'#separator |\{"(_path|ts)":')
MAX_UNDECODABLE_SHARE = 1 / 8  # of its characters; a file with more is taken as binary
KNOWN_TOOLS = "nfdump, Zeek, Suricata, goflow2, pmacct, Argus, AWS, Google Cloud or Azure"
SILK_CURE = (
    "export it with `rwcut --no-titles --delimited=, --fields=sTime,eTime,sIP,dIP,sPort,dPort,protocol,packets,bytes`, "
    "and put the header ts,te,sa,da,sp,dp,pr,ipkt,ibyt above it"
)
# Text that cannot be read, by a pattern in its first bytes: what it is, and the cure.
OTHER_TEXTS = {
    r'\A"?No\."?[,;\t]"?Time|"_source":\s*\{\s*"layers"|\A<\?xml.*\n.*\n*.*<pdml': (
        "Wireshark's list of packets",
        "save the capture itself as pcapng, and name that",
    ),
    r"^Date (first seen|flow start) |^Flow Record: |\A(2|10)(\|\d+){20}|\A([\d :.-]{19,},){2}[\d.]+,": (
        "output of nfdump without the names of its CSV",
        "export it with `nfdump -o csv`, and without -q",
    ),
    r"^.*\bSRC_IP  +.*\bPACKETS  ": ("pmacct's table for people", "set `print_output: json` or `csv`"),
    r"^ +StartTime +\w+ ": ("Argus's table for people", ARGUS.cure),
    r"^ *sIP\| *dIP\|": ("a table of SiLK's rwcut", SILK_CURE),
    r"^type=\w+ time_received": ("goflow2's text", "start goflow2 with `-format json`"),
    r"\b\d (\d{12}|unknown) .*\b(eni|tgw)-|\b(eni|vpc)-[0-9a-f]{8}.* (ACCEPT|REJECT)\b": (
        "a flow log of AWS in a custom format, without a header",
        "put a line with the names of its fields above its rows, or have AWS deliver it to S3",
    ),
    r"\A\d+\.\d+\t.*\t(tcp|udp|icmp)\b": (
        "a log of Zeek without its header",
        "use conn.log as Zeek wrote it, or keep the header with `zeek-cut -c`",
    ),
    r"\A(\d\d:\d\d:)?\d+\.\d+ .*\bIP6? ": (
        "tcpdump's text",
        "record the packets themselves with `tcpdump -w`",
    ),
}
OTHER_BINARIES = {
    rb"PK\x03\x04(?s:.*)(xl/|opendocument\.spreadsheet)|\xd0\xcf\x11\xe0": (
        "a spreadsheet",
        "save it as CSV",
    ),
    rb"(?s:.{257})ustar": ("a tar archive", "unpack it with `tar -xf`, and name the folder"),
    rb"\xde\xad\xbe\xef": ("a file of SiLK", SILK_CURE),
    rb"\xcf\x10[\x01\x02]": ("a file of flow-tools", "convert it with nfdump's `ft2nfdump`"),
    rb"\x83\x10\x00\x20": ("a binary file of Argus", ARGUS.cure),
    rb"\xa5\x0c\x00": ("an nfcapd file of a big-endian machine", "export it there with `nfdump -o csv`"),
    rb"\0?(?:[\t -~]\0){16}": ("text in UTF-16 without a byte order mark", "save it as UTF-8"),
    rb"Obj\x01": ("an Avro file", "have its writer put out JSON, as with pmacct's `print_output: json`"),
}


def is_companion_log(head: bytes, name: str) -> bool:
    """Whether this file, which is no flow log, is one that Zeek or Suricata writes beside its flows."""
    return bool(COMPANION_NAME.match(os.path.basename(name)) or OTHER_ZEEK_LOG.match(as_text(head) or ""))


def refusal(head: bytes, name: str) -> str | None:
    """Say what a file is that is no flow log, and what to do. The result is None for an unknown binary file."""
    for magic, (kind, cure) in OTHER_BINARIES.items():
        if re.match(magic, head):
            return f"{name} is {kind}; {cure}"
    if not (text := as_text(head)) or text.count("\ufffd") > MAX_UNDECODABLE_SHARE * len(text):
        return None
    for pattern, (kind, cure) in OTHER_TEXTS.items():
        if re.search(pattern, text, re.MULTILINE):
            return f"{name} is {kind}; {cure}"
    if OTHER_ZEEK_LOG.match(text) and "#path\tconn\n" not in text:
        return f"{name} is one of Zeek's logs, but has no counts of packets; name its conn.log"
    if keys := json_keys(text):
        return lacking_fields(name, keys, is_json=True)
    lines = [line for line in text.split("\n")[:MAX_HEADER_LINES] if not re.search(HAS_TIME, line)]
    headers = [line.split(mark) for line in lines for mark in SEPARATORS[:-1] if line.count(mark) > 2]
    aws_headers = (line.split() for line in lines if "srcaddr" in line)
    if header := max(headers, key=len, default=None) or next(aws_headers, None):
        return lacking_fields(name, header)
    return (
        f"{name} is not a pcap or pcapng capture, but text without the header of a flow log, and begins with "
        f"{shown(text.strip())}. Name a log of {KNOWN_TOOLS} with its header"
    )


def lacking_fields(name: str, names: list[str], *, is_json: bool = False) -> str:
    """Say why a file with these columns or members is no flow log."""
    log_format, lacking = closest_format(map(plain_name, names), is_json=is_json)
    if not lacking:
        return f"{name} has the names of {log_format.name}, but its first lines are damaged; export it again"
    noun, found = "field" if is_json else "column", shown(", ".join(dict.fromkeys(names)))
    if "source address" not in lacking and log_format.cure:
        return (
            f"{name} looks like {log_format.name}, but has no {noun} for the {lacking[0]}; {log_format.cure}"
        )
    return (
        f"{name} is no flow log of {KNOWN_TOOLS}: none of its {noun}s, {found}, is known as the {lacking[0]}. If its "
        f"rows are flows, give the {noun}s nfdump's names: ts and te for the start and the end, sa and da for the "
        "addresses, sp and dp for the ports, pr, ipkt and ibyt for the protocol, the packets and the bytes"
    )


def shown(text: str) -> str:
    """Quote the beginning of untrusted text for a message, with its control characters escaped."""
    return repr(text[:MAX_SHOWN_CHARS].rstrip("\n") + "…" * (len(text) > MAX_SHOWN_CHARS))
