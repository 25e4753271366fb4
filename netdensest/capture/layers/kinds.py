"""The numbering of header kinds, which puts every layer's protocol numbers into one range of integers.

A kind is an EtherType as it is, a pcap link type plus LINK, an IP protocol plus PROTOCOL, or a number of our own. A
negative kind ends the reading of a frame's headers, and says why.
"""

NextHeader = tuple[int, int]  # its kind, and its offset in the frame

NOT_IP, TRUNCATED, MALFORMED, UNKNOWN_LINK = -1, -2, -3, -4
NO_TUNNEL = -5  # IP's payload is not a known tunnel
OTHER_ETHERTYPE = -6  # an EtherType that cannot be read; it stands in place of the offset

MAX_802_3_LENGTH = 1500  # up to here the EtherType field is a length, and LLC follows
LLC = 4  # any such length would do as LLC's kind
IP4, ARP, IP6, MPLS, MPLS_MULTICAST, PPPOE = 0x0800, 0x0806, 0x86DD, 0x8847, 0x8848, 0x8864
VLAN, QINQ, OLD_QINQ, VN_TAG, PORT_EXTENSION = 0x8100, 0x88A8, 0x9100, 0x8926, 0x893F
FABRICPATH = 0x8903
TRUSTSEC = 0x8909
TTAG = 0x8988  # Cisco's timestamp tag
ARISTA = 0xD28B
BACKBONE_BRIDGE = 0x88E7
NSH = 0x894F
MACSEC = 0x88E5
BRIDGED_ETHERNET, GRE_PPP, ERSPAN_II, ERSPAN_III, WCCP = 0x6558, 0x880B, 0x88BE, 0x22EB, 0x883E

LINK = 0x10000  # https://www.tcpdump.org/linktypes.html
NULL, ETHERNET, PPP, PPP_HDLC, PPP_ETHER, RAW = LINK, LINK + 1, LINK + 9, LINK + 50, LINK + 51, LINK + 101
OLD_RAW, OPENBSD_RAW, CISCO_HDLC, WIFI, LOOP = LINK + 12, LINK + 14, LINK + 104, LINK + 105, LINK + 108
ENC = LINK + 109  # the BSDs' interface for decrypted IPsec
SLL = LINK + 113
PFLOG = LINK + 117
RADIOTAP = LINK + 127
APPLE_PKTAP = LINK + 149
JUNIPER = LINK + 178
LINK_IP4, LINK_IP6, NFLOG, IPOIB, NETLINK = LINK + 228, LINK + 229, LINK + 239, LINK + 242, LINK + 253
PKTAP, SLL2 = LINK + 258, LINK + 276

PROTOCOL = 0x20000
IP4_IN_IP, UDP, IP6_IN_IP, GRE, ESP = PROTOCOL + 4, PROTOCOL + 17, PROTOCOL + 41, PROTOCOL + 47, PROTOCOL + 50
ETHERIP = PROTOCOL + 97
L2TP_IN_IP = PROTOCOL + 115
MPLS_IN_IP = PROTOCOL + 137
ETHERNET_IN_IP = PROTOCOL + 143
TUNNEL_PROTOCOLS = IP4_IN_IP, IP6_IN_IP, GRE, ETHERIP, L2TP_IN_IP, MPLS_IN_IP, ETHERNET_IN_IP
HOP_BY_HOP, ROUTING, FRAGMENT = PROTOCOL, PROTOCOL + 43, PROTOCOL + 44
AUTHENTICATION, DESTINATION = PROTOCOL + 51, PROTOCOL + 60
EXTENSIONS = HOP_BY_HOP, ROUTING, FRAGMENT, AUTHENTICATION, DESTINATION

# Our own numbers, for headers that no registry above covers. FLOW_MESSAGE is a message of an IPFIX file.
VXLAN, GENEVE, GTP_U, TZSP, CAPWAP, L2TP, FLOW_MESSAGE = range(0x30000, 0x30007)
TUNNELS = {  # what UDP may carry, and on which ports; `tunnel_ports` adds more
    "vxlan": (VXLAN, (4789, 4790, 8472)),
    "geneve": (GENEVE, (6081,)),
    "gtp": (GTP_U, (2152,)),
    "tzsp": (TZSP, (37008,)),
    "capwap": (CAPWAP, (5247,)),
    "l2tp": (L2TP, (1701,)),
    "mpls": (MPLS, (6635,)),
    "gre": (GRE, (4754,)),
    "ip": (RAW, ()),
    "ethernet": (ETHERNET, ()),
}
