"""Declares the formats of flow logs. docs/development.md has the recipe for adding one."""

import socket
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from netdensest.capture.batch import IPV4, InputWarning
from netdensest.capture.flows.counters import FLOW_DELETED, FLOW_UPDATED
from netdensest.capture.flows.fields import ABSENT
from netdensest.capture.flows.roles import Role
from netdensest.capture.headers import ICMP, ICMP6
from netdensest.capture.logs.declaration import LogField, LogFormat, Rows
from netdensest.capture.logs.nfcapd_counters import restore_counters
from netdensest.capture.logs.records import DUPLICATE, EMPTY, OTHER_EVENT
from netdensest.capture.protocols import ACK, FIN, PSH, RST, SYN, flags_of_letters
from netdensest.capture.tcp_flags import MAX_ATTEMPTS
from netdensest.settings.units import MINUTE

DIRECTIONS = (
    (Role.PACKETS, Role.OCTETS, Role.TCP_FLAGS),
    (Role.REVERSE_PACKETS, Role.REVERSE_OCTETS, Role.REVERSE_TCP_FLAGS),
)


def _nfdump_rules(rows: Rows) -> None:
    restore_counters(rows.values, rows.exporter[1], rows.memory)


NFDUMP = LogFormat(
    "nfdump's CSV or JSON",
    {
        "start": "ts firstSeen first t_first DateFirstSeen", "end": "te lastSeen last t_last t_event",
        "duration": "td duration", "received": "tr received t_received",
        "source": "sa srcAddr src4_addr src6_addr SrcIPAddr", "target": "da dstAddr dst4_addr dst6_addr DstIPAddr",
        Role.SOURCE_PORT: "sp src_port SrcPt", Role.DESTINATION_PORT: "dp dst_port DstPt",
        Role.PROTOCOL: "pr proto protocol", Role.TCP_FLAGS: "flg flags tcp_flags",
        Role.PACKETS: "ipkt pkt packets in_packets", Role.OCTETS: "ibyt byt bytes in_bytes",
        Role.REVERSE_PACKETS: "opkt out_packets", Role.REVERSE_OCTETS: "obyt out_bytes",
        "exporter": "ra routerIP ip4_router ip6_router", Role.DIRECTION: "dir direction",
        Role.INTERFACE: "in input input_snmp", Role.EGRESS_INTERFACE: "out output output_snmp",
        Role.VLAN: "svln src_vlan vlan", Role.FIREWALL_EVENT: "evt event_id", Role.FLOW_ID: "nfc connect_id",
    },
    _nfdump_rules,
    writes_dates=True,
    is_scaled=True,
    cure="export it with `nfdump -o csv`, or name the nfcapd files themselves",
)  # fmt: skip

# The letters of Zeek's history that stand for packets. Capitals are the originator's, and small ones the responder's.
HISTORY_LETTERS = {"S": SYN, "H": SYN | ACK, "A": ACK, "D": PSH | ACK, "F": FIN, "R": RST}
HISTORY_LETTERS |= dict.fromkeys("CIQTW", 0)
TUNNEL_SERVICES = {"vxlan", "geneve", "gtpv1", "teredo", "ayiya"}  # that Zeek opens, and logs the contents of


def _history_flags(history: str, *, is_reverse: bool) -> int:
    """Return the union of one side's TCP flags, or ABSENT if the history shows no packet from that side."""
    found = [
        HISTORY_LETTERS[c] for c in (history.swapcase() if is_reverse else history) if c in HISTORY_LETTERS
    ]
    return int(np.bitwise_or.reduce(found)) if found else ABSENT


def _zeek_rules(rows: Rows, event: int = FLOW_DELETED) -> None:
    """Leave out tunnels, read the flags from the history, and mark the counts as a connection's totals.

    They are then treated as those of a firewall's event, so earlier rows of open_conn.log count once.
    """
    values = rows.values
    rows.leave_out(DUPLICATE, rows.where("service", lambda text: bool(TUNNEL_SERVICES & {*text.split(",")})))
    values[Role.PROTOCOL] = np.where(
        (values[Role.PROTOCOL] == ICMP) & (rows.source[0] != IPV4), ICMP6, values[Role.PROTOCOL]
    )
    totals = (Role.TOTAL_PACKETS, Role.TOTAL_OCTETS), (Role.REVERSE_TOTAL_PACKETS, Role.REVERSE_TOTAL_OCTETS)
    for is_reverse, payload in ((False, "payload_bytes"), (True, "reverse_payload_bytes")):
        packets_role, octets_role, flags_role = DIRECTIONS[is_reverse]
        packets, octets = values[packets_role], values[octets_role]
        octets = np.where(octets == ABSENT, rows.count(payload), octets)
        values[flags_role] = rows.mapped("history", partial(_history_flags, is_reverse=is_reverse))
        is_estimated = (packets == ABSENT) & (octets > 0)
        packets = np.where(is_estimated, ABSENT, np.maximum(packets, values[flags_role] != ABSENT))
        values[totals[is_reverse][0]], values[totals[is_reverse][1]] = packets, octets
        values.drop(packets_role, octets_role)
    values[Role.FIREWALL_EVENT], values[Role.FLOW_ID] = np.full(len(values), event), rows.start


ZEEK_ROW = r"\d+(?:\.\d+)?\t\w+\t[\da-f.:]+\t\d+\t[\da-f.:]+\t\d+\t(?:tcp|udp|icmp|unknown_transport)"
ZEEK_HEADER = (
    "ts uid id.orig_h id.orig_p id.resp_h id.resp_p proto service duration orig_bytes resp_bytes conn_state "
    "local_orig local_resp missed_bytes history orig_pkts orig_ip_bytes resp_pkts resp_ip_bytes tunnel_parents"
).replace(" ", "\t")
ZEEK = LogFormat(
    "Zeek's conn.log",
    {
        "start": "ts", "duration": "duration", "source": "id.orig_h id_orig_h", "target": "id.resp_h id_resp_h",
        Role.SOURCE_PORT: "id.orig_p id_orig_p", Role.DESTINATION_PORT: "id.resp_p id_resp_p",
        Role.PROTOCOL: "ip_proto proto", Role.VLAN: "vlan", "history": "history", "service": "service",
        Role.PACKETS: "orig_pkts", Role.OCTETS: "orig_ip_bytes", "payload_bytes": "orig_bytes",
        Role.REVERSE_PACKETS: "resp_pkts", Role.REVERSE_OCTETS: "resp_ip_bytes", "reverse_payload_bytes": "resp_bytes",
    },
    _zeek_rules,
    headerless={  # the default columns, of which local_resp and ip_proto came in later releases
        ZEEK_ROW + r"(?:\t[^\t\n]*){13}$": ZEEK_HEADER.replace("\tlocal_resp", ""),
        ZEEK_ROW + r"(?:\t[^\t\n]*){14}$": ZEEK_HEADER,
        ZEEK_ROW + r"(?:\t[^\t\n]*){14}\t\d+$": ZEEK_HEADER + "\tip_proto",
    },
    mark=r'"id[._]orig_h".*"conn_state"',
    cure="use conn.log as Zeek wrote it",
)  # fmt: skip
ZEEK_OPEN = replace(
    ZEEK, name="Zeek's log of open connections", rules=partial(_zeek_rules, event=FLOW_UPDATED)
)

SKIPPED_DATA = InputWarning(
    "log_gaps", "AWS has left records out of this log, where it says SKIPDATA, so it has too few packets"
)


def _aws_rules(rows: Rows) -> None:
    """Leave out the rows without data, and add the ACK flag, which AWS shows only with SYN.

    It is not added if the packets can all be attempts to connect.
    """
    rows.warnings[SKIPPED_DATA] += int(rows.where("status", lambda text: text == "skipdata").sum())
    has_no_data = rows.where("status", lambda text: text in ("nodata", "skipdata"))
    rows.leave_out(
        EMPTY, has_no_data | (rows.is_unset("source") & rows.is_unset(Role.PACKETS) & (rows.start > 0))
    )
    flags, is_rejected = rows.values[Role.TCP_FLAGS], rows.where("action", lambda text: text == "reject")
    is_attempt = (flags == SYN) & (is_rejected | (rows.values[Role.PACKETS] <= MAX_ATTEMPTS))
    rows.values[Role.TCP_FLAGS] = np.where(is_attempt, flags, flags | ACK)


AWS_ROW = r"2 (?:\d{12}|unknown) eni-"
AWS_HEADER = (
    "version account-id interface-id srcaddr dstaddr srcport dstport protocol packets bytes start end action "
    "log-status"
)
AWS = LogFormat(
    "a VPC flow log of AWS",
    {
        "start": "start", "end": "end", "source": "pkt_srcaddr srcaddr", "target": "pkt_dstaddr dstaddr",
        Role.SOURCE_PORT: "srcport", Role.DESTINATION_PORT: "dstport", Role.PROTOCOL: "protocol",
        Role.PACKETS: "packets", Role.OCTETS: "bytes", Role.TCP_FLAGS: "tcp_flags", Role.DIRECTION: "flow_direction",
        "observer": "interface_id", "action": "action", "status": "log_status",
    },
    _aws_rules,
    # CloudWatch has no header, and its export to S3 puts a time before each row.
    headerless={AWS_ROW: AWS_HEADER, r"\d{4}-\S+ " + AWS_ROW: "exported " + AWS_HEADER},
    embedded=r'"message"\s*:\s*"(?!CWL CONTROL)([^"\n]*)"',
    cure="add start, end, srcaddr, packets and bytes to the flow log's format",
)  # fmt: skip

AZURE_UPDATE_INTERVAL = 5 * MINUTE


def _azure_rules(rows: Rows) -> None:
    """Mark each row as counting what came since its flow's last row. A denied flow has no counts, and is one packet."""
    values, state = rows.values, partial(rows.where, "state")
    is_denied = state(lambda text: text in ("d", "")) | rows.where("decision", lambda text: text == "d")
    values[Role.INITIATOR_PACKETS] = np.maximum(values[Role.PACKETS], is_denied)
    values[Role.RESPONDER_PACKETS] = values[Role.REVERSE_PACKETS].clip(0)
    values[Role.INITIATOR_OCTETS] = values[Role.OCTETS]
    values[Role.RESPONDER_OCTETS] = values[Role.REVERSE_OCTETS]
    values.drop(Role.PACKETS, Role.OCTETS, Role.REVERSE_PACKETS, Role.REVERSE_OCTETS)
    values[Role.FIREWALL_EVENT] = np.where(is_denied, ABSENT, FLOW_UPDATED)
    rows.start = rows.end - AZURE_UPDATE_INTERVAL * (state(lambda text: text == "c") & (rows.end > 0))
    rows.keep_empty(state(lambda text: text in ("b", "e")))  # the flow's next row covers the time since then


AZURE_ROW = r"\d{10,13},[\da-fA-F.:]+,[\da-fA-F.:]+,\d*,\d*,"
AZURE_HEADER = "time,source,target,sourcePort,targetPort,protocol,direction,"
AZURE_COUNTS = ",packetsSent,bytesSent,packetsReceived,bytesReceived"
AZURE = LogFormat(
    "a flow log of Azure",
    {
        "end": "time", "source": "source", "target": "target", Role.PROTOCOL: "protocol", Role.DIRECTION: "direction",
        Role.SOURCE_PORT: "sourcePort", Role.DESTINATION_PORT: "targetPort", "state": "state", "decision": "decision",
        Role.PACKETS: "packetsSent", Role.OCTETS: "bytesSent", "observer": "direction",
        Role.REVERSE_PACKETS: "packetsReceived", Role.REVERSE_OCTETS: "bytesReceived",
    },
    _azure_rules,
    headerless={  # the two versions of a network security group's log, and a virtual network's log
        AZURE_ROW + r"\w,[IO],[AD]$": AZURE_HEADER + "decision",
        AZURE_ROW + r"\w,[IO],[AD],[BCE],": AZURE_HEADER + "decision,state" + AZURE_COUNTS,
        AZURE_ROW + r"\d+,[IO],[BCED],N?X": AZURE_HEADER + "state,encryption" + AZURE_COUNTS,
    },
    embedded=r'"((?=\d{10,13},|(?:[^"\n,]*,){4})[^"\n,]*(?:,[^"\n,]*){1,12})[^"\n]*"',  # later cells are not needed
)  # fmt: skip


def _inside_or_not(member: str, fields: dict[LogField, str]) -> dict[LogField, str]:
    """Return the fields with their names both as they are, and inside a member of this name."""
    return {
        key: " ".join(f"{member}/{name} {name}" for name in names.split()) for key, names in fields.items()
    }


def _google_rules(rows: Rows) -> None:
    for role, field in ((Role.PACKETS, "dropped_packets"), (Role.OCTETS, "dropped_bytes")):
        dropped = rows.count(field)
        rows.values[role] = np.where(dropped > 0, dropped + rows.values[role].clip(0), rows.values[role])


GOOGLE_FIELDS: dict[LogField, str] = {
    "start": "start_time", "end": "end_time", "source": "connection/src_ip", "target": "connection/dest_ip",
    Role.SOURCE_PORT: "connection/src_port", Role.DESTINATION_PORT: "connection/dest_port",
    Role.PROTOCOL: "connection/protocol", Role.PACKETS: "packets_sent", Role.OCTETS: "bytes_sent",
    Role.DIRECTION: "reporter", "observer": "reporter",
    "dropped_packets": "packets_dropped", "dropped_bytes": "bytes_dropped",
}  # fmt: skip
GOOGLE = LogFormat(
    "a VPC flow log of Google Cloud",
    _inside_or_not("jsonPayload", GOOGLE_FIELDS),
    _google_rules,
    writes_dates=True,
    is_scaled=True,
    cure="export whole entries, as with `gcloud logging read --format json`",
)


def _suricata_rules(rows: Rows) -> None:
    """Keep one event for each flow, and read its TCP flags.

    Alerts have a flow's counts too, and `netflow` events repeat each direction of a `flow` event.
    """
    is_flow, is_netflow = (rows.where("event", name.__eq__) for name in ("flow", "netflow"))
    rows.memory["has_flow_events"] |= bool(is_flow.any())
    rows.leave_out(OTHER_EVENT, ~is_flow & ~is_netflow & ~rows.is_unset("event"))
    rows.leave_out(DUPLICATE, is_netflow & bool(rows.memory["has_flow_events"]))
    for role, field in ((Role.TCP_FLAGS, "flags"), (Role.REVERSE_TCP_FLAGS, "reverse_flags")):
        rows.values[role] = rows.mapped(field, _hexadecimal)


def _hexadecimal(text: str) -> int:
    with suppress(ValueError):
        return int(text, 16) & 0xFF
    return ABSENT


SURICATA = LogFormat(
    "Suricata's EVE log",
    _inside_or_not("event", {  # AWS Network Firewall wraps each event so
        "event": "event_type", "start": "flow/start netflow/start", "end": "flow/end netflow/end",
        "source": "src_ip", "target": "dest_ip", Role.PROTOCOL: "proto",
        Role.SOURCE_PORT: "src_port", Role.DESTINATION_PORT: "dest_port icmp_type",
        Role.PACKETS: "flow/pkts_toserver netflow/pkts", Role.OCTETS: "flow/bytes_toserver netflow/bytes",
        Role.REVERSE_PACKETS: "flow/pkts_toclient", Role.REVERSE_OCTETS: "flow/bytes_toclient",
        "flags": "tcp/tcp_flags_ts tcp/tcp_flags", "reverse_flags": "tcp/tcp_flags_tc",
    }),
    _suricata_rules,
    mark=r'"timestamp"\s*:[^{]*"event_type"\s*:',
    writes_dates=True,
    cure="add `flow` to the types of eve-log in suricata.yaml",
)  # fmt: skip


def _goflow2_rules(rows: Rows) -> None:
    """Count each sFlow sample as at least one packet, and put the ICMP type in the destination port.

    The type of an sFlow sample is in a field of its own, and that of NetFlow may be in the port already.
    """
    rows.set_not_ip(rows.is_unset("source"))
    is_sample = rows.where("type", lambda text: text.startswith("sflow"))
    rows.values[Role.PACKETS] = np.where(
        is_sample, rows.values[Role.PACKETS].clip(1), rows.values[Role.PACKETS]
    )
    port = rows.values[Role.DESTINATION_PORT]
    is_icmp = np.isin(rows.values[Role.PROTOCOL], (ICMP, ICMP6))
    rows.values[Role.DESTINATION_PORT] = np.where(is_icmp & (port <= 0), rows.count("icmp_type"), port)


GOFLOW2 = LogFormat(
    "goflow2's JSON",
    {
        "start": "time_flow_start_ns time_flow_start_ms TimeFlowStartMs time_flow_start TimeFlowStart",
        "end": "time_flow_end_ns time_flow_end_ms TimeFlowEndMs time_flow_end TimeFlowEnd",
        "received": "time_received_ns time_received TimeReceived",
        "source": "src_addr SrcAddr", "target": "dst_addr DstAddr", "exporter": "sampler_address SamplerAddress",
        Role.SOURCE_PORT: "src_port SrcPort", Role.DESTINATION_PORT: "dst_port DstPort",
        Role.PROTOCOL: "proto Proto", Role.TCP_FLAGS: "tcp_flags TcpFlags TCPFlags",
        Role.PACKETS: "packets Packets", Role.OCTETS: "bytes Bytes", Role.RATE: "sampling_rate SamplingRate",
        Role.INTERFACE: "in_if InIf", Role.EGRESS_INTERFACE: "out_if OutIf", Role.VLAN: "src_vlan SrcVlan",
        Role.DIRECTION: "flow_direction FlowDirection", "icmp_type": "icmp_type IcmpType", "type": "type Type",
    },
    _goflow2_rules,
    cure="keep time_flow_end_ns, src_addr and packets among the fields of its mapping",
)  # fmt: skip


def _pmacct_rules(rows: Rows) -> None:
    rows.leave_out(OTHER_EVENT, rows.where("event", lambda text: text in ("purge_init", "purge_close")))
    rows.set_not_ip(rows.is_unset("source") & ~rows.is_unset(Role.PACKETS))


PMACCT = LogFormat(
    "pmacct's JSON or CSV",
    {
        "event": "event_type", "start": "timestamp_start timestamp_min stamp_inserted",
        "end": "timestamp_end timestamp_max stamp_updated", "received": "timestamp_arrival",
        "source": "ip_src SRC_IP", "target": "ip_dst DST_IP", "exporter": "peer_ip_src PEER_SRC_IP",
        Role.SOURCE_PORT: "port_src SRC_PORT", Role.DESTINATION_PORT: "port_dst DST_PORT",
        Role.PROTOCOL: "ip_proto PROTOCOL", Role.TCP_FLAGS: "tcp_flags",
        Role.PACKETS: "packets", Role.OCTETS: "bytes", Role.RATE: "sampling_rate",
        Role.INTERFACE: "iface_in IN_IFACE", Role.EGRESS_INTERFACE: "iface_out OUT_IFACE", Role.VLAN: "vlan vlan_in",
    },
    _pmacct_rules,
    writes_dates=True,
    is_scaled=True,
    cure="add src_host, timestamp_start and timestamp_end to pmacct's `aggregate`",
)  # fmt: skip

DIVIDED = InputWarning(
    "estimated_packets",
    "the log counts the packets of both directions together, so they are divided as their bytes are; "
    "export it with `ra -s +spkts`",
)
UNDIVIDED = InputWarning(
    "estimated_packets",
    "the log counts both directions together, so all packets are taken as the initiator's; "
    "export it with `ra -s +spkts +sbytes`",
)
NOT_IP_PROTOCOLS = "arp", "rarp", "llc", "ipx/spx", "lldp", "isis"


def _argus_rules(rows: Rows) -> None:
    """Divide a row's totals between the directions that lack counts, and read its ports and flags.

    A port may be a name or hexadecimal.
    """
    values = rows.values
    rows.leave_out(OTHER_EVENT, rows.where(Role.PROTOCOL, lambda text: text == "man"))
    has_mac = rows.matches("source", r"^([[:xdigit:]]{1,2}:){5}[[:xdigit:]]{1,2}$")
    rows.set_not_ip(has_mac | rows.where(Role.PROTOCOL, NOT_IP_PROTOCOLS.__contains__))
    packets, octets = rows.count("total_packets"), rows.count("total_bytes")
    sent_octets = np.where(values[Role.OCTETS] == ABSENT, octets, values[Role.OCTETS])
    is_divided = (values[Role.PACKETS] == ABSENT) & (packets > 1) & (sent_octets < octets)
    has_no_sides = np.maximum(values[Role.PACKETS], values[Role.OCTETS]) == ABSENT
    rows.warnings[UNDIVIDED] += int((has_no_sides & (packets > 1)).sum())
    rows.warnings[DIVIDED] += int(is_divided.sum())
    part = (
        (packets * (sent_octets / octets.clip(1))).round().clip(sent_octets > 0, packets - 1).astype(np.int64)
    )
    sent = np.where(values[Role.PACKETS] == ABSENT, np.where(is_divided, part, packets), values[Role.PACKETS])
    values[Role.PACKETS], values[Role.OCTETS] = sent, sent_octets
    for role, rest in ((Role.REVERSE_PACKETS, packets - sent), (Role.REVERSE_OCTETS, octets - sent_octets)):
        values[role] = np.where(values[role] == ABSENT, rest.clip(0), values[role])
    for role in (Role.SOURCE_PORT, Role.DESTINATION_PORT):
        values[role] = rows.mapped(role, _argus_port)
    # For ICMP, the source port holds the code and the type.
    is_icmp = np.isin(values[Role.PROTOCOL], (ICMP, ICMP6))
    values[Role.DESTINATION_PORT][is_icmp] = values[Role.SOURCE_PORT][is_icmp] & 0xFF
    for side, role in enumerate((Role.TCP_FLAGS, Role.REVERSE_TCP_FLAGS)):
        values[role] = rows.mapped("state", partial(_argus_flags, side=side))


def _argus_port(text: str) -> int:
    with suppress(ValueError):
        return int(text, 0) & 0xFFFF
    with suppress(OSError, ValueError):
        return socket.getservbyname(text)
    return ABSENT


def _argus_flags(state: str, side: int) -> int:
    """Return one side's TCP flags. With `ra -Z b`, the state has those of both sides, as in FSPA_SA."""
    return flags_of_letters(state.split("_")[side]) if "_" in state else ABSENT


ARGUS = LogFormat(
    "Argus's CSV",
    {
        "start": "StartTime stime", "end": "LastTime ltime", "duration": "Dur", "state": "State",
        "source": "SrcAddr saddr", "target": "DstAddr daddr", Role.PROTOCOL: "Proto",
        Role.SOURCE_PORT: "Sport", Role.DESTINATION_PORT: "Dport",
        Role.PACKETS: "SrcPkts spkts", Role.OCTETS: "SrcBytes sbytes", "total_packets": "TotPkts pkts",
        Role.REVERSE_PACKETS: "DstPkts dpkts", Role.REVERSE_OCTETS: "DstBytes dbytes", "total_bytes": "TotBytes bytes",
    },
    _argus_rules,
    writes_dates=True,
    cure=(
        "export it with `ra -n -u -c , -Z b -s stime dur proto saddr sport daddr dport spkts dpkts sbytes dbytes state`"
    ),
)  # fmt: skip

FORMATS = NFDUMP, ZEEK, AWS, GOOGLE, SURICATA, GOFLOW2, PMACCT, ARGUS, AZURE
