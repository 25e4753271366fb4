"""What operators call protocols, ports, flags and attacks."""

from netdensest.capture.headers import ICMP, ICMP6, TCP, UDP, UNKNOWN
from netdensest.episodes.what.services import Vector

FIN, SYN, RST, PSH, ACK, URG = (1 << bit for bit in range(6))
FLAGS = {SYN: "SYN", FIN: "FIN", RST: "RST", PSH: "PSH", URG: "URG", ACK: "ACK"}
PROTOCOLS = {
    UNKNOWN: "unknown", 1: "icmp", 2: "igmp", 4: "ipip", 6: "tcp", 17: "udp", 41: "ipv6", 47: "gre", 50: "esp",
    51: "ah", 58: "icmpv6", 89: "ospf", 112: "vrrp", 132: "sctp",
}  # fmt: skip
REFLECTORS = {  # UDP services that answer a small request with more; most are in CISA's alert TA14-017A
    17: "QOTD", 19: "chargen", 53: "DNS", 69: "TFTP", 111: "portmap", 123: "NTP", 137: "NetBIOS", 161: "SNMP",
    389: "CLDAP", 427: "SLP", 500: "ISAKMP", 520: "RIP", 1194: "OpenVPN", 1434: "MS SQL", 1900: "SSDP",
    3283: "ARMS", 3389: "RDP", 3478: "STUN", 3702: "WS-Discovery", 4500: "ISAKMP", 5060: "SIP", 5353: "mDNS",
    5683: "CoAP", 10001: "Ubiquiti discovery", 11211: "memcached", 27015: "Steam", 37810: "DHCPDiscover",
    47808: "BACnet",
}  # fmt: skip
SERVICES = {
    UDP: REFLECTORS | {67: "DHCP", 443: "QUIC", 514: "syslog", 4789: "VXLAN", 51820: "WireGuard"},
    TCP: {
        21: "FTP", 22: "SSH", 23: "Telnet", 25: "SMTP", 53: "DNS", 80: "HTTP", 179: "BGP", 443: "HTTPS", 445: "SMB",
        502: "Modbus", 873: "rsync", 993: "IMAPS", 2049: "NFS", 3306: "MySQL", 3389: "RDP", 5432: "PostgreSQL",
    },
}  # fmt: skip
FLOODS = {SYN: "SYN flood", SYN | ACK: "SYN-ACK reflection", RST: "RST flood", RST | ACK: "RST flood"}


def protocol_name(protocol: int) -> str:
    return PROTOCOLS.get(protocol, str(protocol))


def flag_names(flags: int) -> str | None:
    return (
        None if flags == UNKNOWN else "-".join(name for bit, name in FLAGS.items() if flags & bit) or "none"
    )


def attack_name(vector: Vector) -> str | None:
    """What it is if many send it and nobody asked for it."""
    if vector.protocol == UDP and vector.source_port in REFLECTORS:
        return f"{REFLECTORS[vector.source_port]} reflection"
    if vector.protocol in (ICMP, ICMP6) and not vector.is_fragment:
        return "ICMP flood"
    return FLOODS.get(vector.flags)


def service_name(vector: Vector) -> str | None:
    known = SERVICES.get(vector.protocol, {})
    return known.get(vector.destination_port) or known.get(vector.source_port)


def is_attack(name: str | None) -> bool:
    return name is not None and name.endswith((" flood", " reflection"))
