"""Builders for every encapsulation, written from its specification, and a naive walk that takes them off again."""

import struct
from ipaddress import ip_address

MACS = bytes.fromhex("020000000001020000000002")
TYPES = {4: b"\x08\0", 6: b"\x86\xdd"}


def packet(source, protocol=6, payload=bytes(20)):
    """Build an IP packet from `source` to itself, with a correct checksum if it is IPv4."""
    source = ip_address(source)
    if source.version == 6:
        return struct.pack("!IHBB", 6 << 28, len(payload), protocol, 64) + source.packed * 2 + payload
    header = struct.pack("!BBHIBBH", 0x45, 0, 20 + len(payload), 0, 64, protocol, 0) + source.packed * 2
    checksum = -sum(struct.unpack("!10H", header)) % 0xFFFF
    return header[:10] + checksum.to_bytes(2) + header[12:] + payload


def with_ethertype(ip):
    return TYPES[ip[0] >> 4] + ip


def framed(ip, macs=MACS):
    """Put an IP packet in an Ethernet frame."""
    return macs + with_ethertype(ip)


def ppp(ip):
    return b"\xff\x03\0" + (b"\x21" if ip[0] >> 4 == 4 else b"\x57") + ip


def wifi(ip, control=b"\x08\x01"):
    return control + bytes(22) + bytes.fromhex("aaaa03000000") + with_ethertype(ip)


hexed = bytes.fromhex
LABEL = hexed("003e8140")
BELOW_IP = (
    {  # from an IP packet to an EtherType and what follows it
        "plain": with_ethertype,
        "q-in-q": lambda ip: hexed("88a8 000a 8100 0014") + with_ethertype(ip),
        "vn-tag": lambda ip: hexed("8926 00000011") + with_ethertype(ip),
        "802.1br": lambda ip: hexed("893f 000000110000") + with_ethertype(ip),
        "fabricpath": lambda ip: hexed("8903 0060") + framed(ip),
        "trustsec": lambda ip: hexed("8909 0101 0001 0005") + with_ethertype(ip),
        "ttag": lambda ip: hexed("8988 000000000009") + with_ethertype(ip),
        "arista-64": lambda ip: hexed("d28b 0001 0110") + bytes(8) + with_ethertype(ip),
        "arista-48": lambda ip: hexed("d28b 0001 0020") + bytes(6) + with_ethertype(ip),
        "802.1ah": lambda ip: hexed("88e7 00001388") + framed(ip),
        "nsh": lambda ip: hexed("894f 0fc6 0103") + bytes(20) + framed(ip),
        "macsec": lambda ip: hexed("88e5 0000 00000001") + with_ethertype(ip) + bytes(16),
        "macsec-sci": lambda ip: hexed("88e5 2000 00000001") + bytes(8) + with_ethertype(ip) + bytes(16),
        "pppoe": lambda ip: hexed("8864 1100 0001 0000") + ppp(ip)[2:],
        "mpls": lambda ip: hexed("8847 003e8040") + LABEL + ip,
        "pseudowire": lambda ip: hexed("8847") + LABEL + bytes(4) + framed(ip),
    }
    | {
        f"pseudowire-{first:02x}": lambda ip, first=first: (
            hexed("8847") + LABEL + framed(ip, bytes([first]) + MACS[1:])
        )
        for first in (0x00, 0x10, 0x45, 0x62, 0xF2)
    }
)


def udp(port, payload):
    """Return the IP protocol number and the bytes of a UDP datagram to `port`."""
    return 17, struct.pack("!4H", 40_000, port, 8 + len(payload), 0) + payload


TUNNELS = {  # from an IP packet, and the same as an Ethernet frame, to an IP protocol and its payload
    "ip": lambda ip, _: (4 if ip[0] >> 4 == 4 else 41, ip),
    "gre": lambda ip, _: (47, hexed("2000") + with_ethertype(ip)[:2] + bytes(4) + ip),
    "erspan": lambda _, frame: (47, hexed("1000 88be") + bytes(4) + hexed("1000 0001 00000000") + frame),
    "wccp": lambda ip, _: (47, hexed("0000 883e 00000000") + ip),
    "etherip": lambda _, frame: (97, hexed("3000") + frame),
    "srv6": lambda _, frame: (143, frame),
    "l2tp-3": lambda ip, _: (115, hexed("00000007 a1a2a3a4") + framed(ip)),
    "l2tp-3-udp": lambda ip, _: udp(1701, hexed("0003 0000 00000007") + framed(ip)),
    "l2tp-2": lambda ip, _: udp(1701, hexed("4802 0000 0005 0006 0000 0000") + ppp(ip)),
    "vxlan": lambda _, frame: udp(4789, hexed("08000000 00006400") + frame),
    "vxlan-gpe": lambda ip, _: udp(4790, hexed("0c0000") + bytes([1 + (ip[0] >> 4 == 6)]) + bytes(4) + ip),
    "geneve": lambda _, frame: udp(6081, hexed("0100 6558") + bytes(8) + frame),
    "gtp": lambda ip, _: udp(2152, hexed("30ff 0000 00000001") + ip),
    "mpls-udp": lambda ip, _: udp(6635, LABEL + ip),
    "gre-udp": lambda ip, _: udp(4754, bytes(2) + with_ethertype(ip)),
    "tzsp": lambda _, frame: udp(37008, hexed("0100 0001 00 0a01ff 01") + frame),
    "capwap": lambda _, frame: udp(5247, hexed("0010 4200 00000000") + frame),
    "capwap-wifi": lambda ip, _: udp(5247, hexed("0010 4300 00000000") + wifi(ip, b"\x01\x08")),
}


def nflog(ip, family):
    return (
        bytes([family, 0, 0, 5]) + struct.pack("<HH2sxxHH", 8, 1, with_ethertype(ip)[:2], 4 + len(ip), 9) + ip
    )


LINKS = {  # from an IP packet to a link type and a frame
    "nflog-bridge": lambda ip: (239, nflog(ip, 7)),
    "nflog-netdev": lambda ip: (239, nflog(ip, 5)),
    "pktap": lambda ip: (258, struct.pack("<3I96x", 108, 1, 1) + framed(ip)),
    "pktap-149": lambda ip: (149, struct.pack("<3I144x", 156, 1, 12) + ip),
    "juniper": lambda ip: (178, hexed("4d474380 0003 030101") + framed(ip)),
    "juniper-no-l2": lambda ip: (178, hexed("4d474302 02000000") + ip),
    "enc": lambda ip: (109, bytes(12) + ip),
    "ipoib": lambda ip: (242, bytes(40) + with_ethertype(ip)[:2] + bytes(2) + ip),
}
LINKS |= {
    f"pflog-{size}": lambda ip, size=size: (117, bytes([size]) + bytes(size - 1 + -size % 4) + ip)
    for size in (61, 69, 100)
}
LINKS |= {
    f"leftover-{tag:04x}": lambda ip, tag=tag: (
        113,
        bytes(14) + with_ethertype(ip)[:2] + tag.to_bytes(2) + with_ethertype(ip),
    )
    for tag in (0x0014, 0x4514, 0x6014, 0xE014)
}


def random_stack(rng):
    """Return a link type, a randomly encapsulated frame, and its sources from the outermost to the innermost."""

    def pick(choices):
        return list(choices.values())[rng.integers(len(choices))]

    def source():
        return str(ip_address(rng.bytes(4) if rng.random() < 0.6 else b"\x20\x01" + rng.bytes(14)))

    sources = [source()]
    ip = packet(sources[0])
    for _ in range(rng.integers(3)):
        sources.insert(0, source())
        ip = packet(sources[0], *pick(TUNNELS)(ip, MACS + pick(BELOW_IP)(ip)))
    return *(pick(LINKS)(ip) if rng.random() < 0.3 else (1, MACS + pick(BELOW_IP)(ip))), sources


def _word(data, at=0):
    return int.from_bytes(data[at : at + 2])


def _after_type(data):
    kind, rest = _word(data), data[2:]
    if tag := {0x8100: 2, 0x88A8: 2, 0x8926: 4, 0x893F: 6, 0x8909: 6, 0x8988: 6}.get(kind):
        return _after_type(rest[tag:])
    return {
        0x8903: lambda: _after_macs(rest[2:]),
        0x88E7: lambda: _after_macs(rest[4:]),
        0x6558: lambda: _after_macs(rest),
        0x894F: lambda: _after_macs(rest[4 * (rest[1] % 64) :]),
        0xD28B: lambda: _after_type(rest[12 if rest[3] == 0x10 else 10 :]),
        0x88E5: lambda: _after_type(rest[14 if rest[0] & 0x20 else 6 :]),
        0x8864: lambda: rest[8:],
        0x8847: lambda: _after_labels(rest),
    }.get(kind, lambda: rest)()


def _after_macs(data):
    return _after_type(data[12:])


def _after_labels(data):
    if not data[2] & 1:
        return _after_labels(data[4:])
    return next((_after_macs(data[at:]) for at in (4, 8) if data[at + 1 : at + 12] == MACS[1:]), data[4:])


def _after_gre(data):
    kind, rest = _word(data, 2), data[4 + 4 * (data[0] >> 4).bit_count() :]
    return _after_macs(rest[8:]) if kind == 0x88BE else rest[4:] if kind == 0x883E else rest


def _after_udp(port, data):
    return {
        1701: lambda: _after_macs(data[8:]) if data[1] == 3 else data[16:],
        2152: lambda: data[8:],
        4754: lambda: _after_gre(data),
        4789: lambda: _after_macs(data[8:]),
        4790: lambda: data[8:],
        5247: lambda: data[8 + 32 :] if data[2] & 1 else _after_macs(data[8:]),
        6081: lambda: _after_macs(data[8 + 4 * data[0] :]),
        6635: lambda: _after_labels(data),
        37008: lambda: _after_macs(data[data.index(b"\xff\x01") + 2 :]),
    }[port]()


def naive_sources(link, data):
    """Yield the sources of a whole frame from `random_stack`, outermost first."""
    ip = {
        1: lambda: _after_macs(data),
        109: lambda: data[12:],
        113: lambda: data[20:],
        117: lambda: data[data[0] + -data[0] % 4 :],
        149: lambda: data[data[0] :],
        178: lambda: data[8:] if data[3] & 2 else _after_macs(data[6 + _word(data, 4) :]),
        239: lambda: data[16:],
        242: lambda: data[44:],
        258: lambda: _after_macs(data[data[0] :]),
    }[link]()
    while ip:
        source, protocol, data = (
            (ip[12:16], ip[9], ip[20:]) if ip[0] >> 4 == 4 else (ip[8:24], ip[6], ip[40:])
        )
        yield str(ip_address(source))
        ip = {
            6: lambda _: b"",
            17: lambda data: _after_udp(_word(data, 2), data[8:]),
            47: _after_gre,
            97: lambda data: _after_macs(data[2:]),
            115: lambda data: _after_macs(data[8:]),
            143: _after_macs,
        }.get(protocol, bytes)(data)
