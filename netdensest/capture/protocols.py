"""The numbers and names of IP protocols, TCP flags and the UDP services that are abused for reflection."""

from netdensest.capture.headers import TCP, UDP, UNKNOWN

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
# Of those, the ones with one request for each reply. Large replies of the others may be an ordinary transfer.
AMPLIFIER_PORTS = frozenset(REFLECTORS) - {69, 161, 500, 1194, 3389, 3478, 4500, 5060, 27015}
QUIC_PORT = 443
MAX_SYSTEM_PORT = 1023
ECHO_REQUESTS = 8, 128  # the types in ICMP and in ICMPv6
TUNNEL_PROTOCOLS = 4, 41, 47, 50  # IPv4 and IPv6 in IP, GRE and ESP
SERVICES = {
    UDP: REFLECTORS | {67: "DHCP", 443: "QUIC", 514: "syslog", 4789: "VXLAN", 51820: "WireGuard"},
    TCP: {
        21: "FTP", 22: "SSH", 23: "Telnet", 25: "SMTP", 53: "DNS", 80: "HTTP", 179: "BGP", 443: "HTTPS", 445: "SMB",
        502: "Modbus", 873: "rsync", 993: "IMAPS", 2049: "NFS", 3306: "MySQL", 3389: "RDP", 5432: "PostgreSQL",
    },
}  # fmt: skip


def protocol_name(protocol: int) -> str:
    return PROTOCOLS.get(protocol, str(protocol))


def flag_names(flags: int) -> str | None:
    return (
        None if flags == UNKNOWN else "-".join(name for bit, name in FLAGS.items() if flags & bit) or "none"
    )


def flags_of_letters(letters: str) -> int:
    """Return the TCP flags that their initials stand for, as in nfdump's ...AP.S., or UNKNOWN if there is none."""
    return sum(bit for bit, name in FLAGS.items() if name[0] in letters) or UNKNOWN
