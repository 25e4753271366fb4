"""Every kind of header is one integer: an EtherType as it is, a pcap link type plus LINK, an IP protocol plus
PROTOCOL, or one of our own. A negative kind ends the walk."""

Step = tuple[int, int]  # a kind and an offset

NOT_IP, TRUNCATED, MALFORMED, UNKNOWN_LINK = -1, -2, -3, -4
NO_TUNNEL = -5  # above IP, there is something else
OTHER_ETHERTYPE = -6  # and the offset is that EtherType

LLC, LONGEST_802_3 = 4, 1500  # up to here an EtherType is a length, and LLC follows
IP4, ARP, IP6, MPLS, MPLS_MULTICAST, PPPOE = 0x0800, 0x0806, 0x86DD, 0x8847, 0x8848, 0x8864
VLAN, QINQ, OLD_QINQ, VN_TAG, PORT_EXTENSION = 0x8100, 0x88A8, 0x9100, 0x8926, 0x893F
FABRICPATH, TRUSTSEC, TTAG, ARISTA, BACKBONE_BRIDGE, NSH, MACSEC = (
    0x8903,
    0x8909,
    0x8988,
    0xD28B,
    0x88E7,
    0x894F,
    0x88E5,
)
BRIDGED_ETHERNET, GRE_PPP, ERSPAN_II, ERSPAN_III, WCCP = 0x6558, 0x880B, 0x88BE, 0x22EB, 0x883E

LINK = 0x10000  # https://www.tcpdump.org/linktypes.html
NULL, ETHERNET, PPP, PPP_HDLC, PPP_ETHER, RAW = LINK, LINK + 1, LINK + 9, LINK + 50, LINK + 51, LINK + 101
OLD_RAW, OPENBSD_RAW, CISCO_HDLC, WIFI, LOOP = LINK + 12, LINK + 14, LINK + 104, LINK + 105, LINK + 108
ENC, SLL, PFLOG, RADIOTAP, APPLE_PKTAP, JUNIPER = (
    LINK + 109,
    LINK + 113,
    LINK + 117,
    LINK + 127,
    LINK + 149,
    LINK + 178,
)
LINK_IP4, LINK_IP6, NFLOG, IPOIB, NETLINK = LINK + 228, LINK + 229, LINK + 239, LINK + 242, LINK + 253
PKTAP, SLL2 = LINK + 258, LINK + 276

PROTOCOL = 0x20000
IP4_IN_IP, UDP, IP6_IN_IP, GRE, ESP = PROTOCOL + 4, PROTOCOL + 17, PROTOCOL + 41, PROTOCOL + 47, PROTOCOL + 50
ETHERIP, L2TP_IN_IP, MPLS_IN_IP, ETHERNET_IN_IP = (
    PROTOCOL + 97,
    PROTOCOL + 115,
    PROTOCOL + 137,
    PROTOCOL + 143,
)
HOP_BY_HOP, ROUTING, FRAGMENT = PROTOCOL, PROTOCOL + 43, PROTOCOL + 44
AUTHENTICATION, DESTINATION = PROTOCOL + 51, PROTOCOL + 60
EXTENSIONS = HOP_BY_HOP, ROUTING, FRAGMENT, AUTHENTICATION, DESTINATION

VXLAN, GENEVE, GTP_U, TZSP, CAPWAP, L2TP, FLOW_MESSAGE = range(0x30000, 0x30007)
TUNNELS = {  # what UDP may carry, and on which ports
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
