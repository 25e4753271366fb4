"""Maps the information elements that matter here (IANA's IPFIX registry; RFC 3954) to their roles."""

from enum import IntEnum, auto

VARIABLE_LENGTH = 65535  # in a template, the length of a field whose records state their own
REVERSE = 29305  # the enterprise number that marks a biflow's other direction (RFC 5103)


class Role(IntEnum):
    """What a field is used for. Several information elements may share a role.

    For the roles up to `LAST_OFFSET_ROLE`, which do not fit in an integer, a record's value is the field's offset
    in the buffer.
    """

    IGNORED = 0
    SOURCE_6 = auto()
    DESTINATION_6 = auto()
    FRAME = auto()
    IP_PACKET = auto()
    INTERFACE_NAME = auto()
    SECTION_LENGTH = auto()  # derived: the length of the FRAME, IP_PACKET or INTERFACE_NAME
    FAMILY = auto()  # derived: 4 or 6, by the first source address, or the last if tunnels are decoded
    SOURCE_4 = auto()
    DESTINATION_4 = auto()
    IP_VERSION = auto()
    PROTOCOL = auto()
    SOURCE_PORT = auto()
    DESTINATION_PORT = auto()
    TCP_FLAGS = auto()
    REVERSE_TCP_FLAGS = auto()
    VLAN = auto()
    INTERFACE = auto()  # the ingress interface
    EGRESS_INTERFACE = auto()
    DIRECTION = auto()
    FLOW_ID = auto()
    FIREWALL_EVENT = auto()
    NAT_EVENT = auto()
    PACKETS = auto()
    POST_PACKETS = auto()
    TOTAL_PACKETS = auto()
    INITIATOR_PACKETS = auto()
    OCTETS = auto()
    POST_OCTETS = auto()
    TOTAL_OCTETS = auto()
    INITIATOR_OCTETS = auto()
    REVERSE_PACKETS = auto()
    REVERSE_POST_PACKETS = auto()
    REVERSE_TOTAL_PACKETS = auto()
    RESPONDER_PACKETS = auto()
    REVERSE_OCTETS = auto()
    REVERSE_POST_OCTETS = auto()
    REVERSE_TOTAL_OCTETS = auto()
    RESPONDER_OCTETS = auto()
    FRAME_SIZE = auto()
    SECTION_EXPORTED = auto()  # the bytes of a packet section that are not padding
    RATE = auto()
    PACKET_INTERVAL = auto()  # samplingPacketInterval: packets sampled in a row
    PACKET_SPACE = auto()  # samplingPacketSpace: packets skipped after those
    TIME_TAKEN = auto()  # samplingTimeInterval
    TIME_PASSED_OVER = auto()  # samplingTimeSpace
    SAMPLE_SIZE = auto()
    POPULATION = auto()
    PROBABILITY_32 = auto()
    PROBABILITY_64 = auto()
    SAMPLER = auto()  # the ID of a sampler or selector
    SAMPLER_2 = auto()
    SAMPLER_3 = auto()
    SEQUENCE = auto()  # the ID of a selection sequence
    DOMAIN = auto()
    TEMPLATE = auto()
    START_UPTIME = auto()
    END_UPTIME = auto()
    START_SECONDS = auto()
    END_SECONDS = auto()
    START_MILLISECONDS = auto()
    END_MILLISECONDS = auto()
    START_NTP = auto()
    END_NTP = auto()
    START_AGO = auto()  # microseconds before the export, as is END_AGO
    END_AGO = auto()
    EVENT_MILLISECONDS = auto()
    DURATION_MILLISECONDS = auto()
    DURATION_MICROSECONDS = auto()


LAST_OFFSET_ROLE = Role.INTERFACE_NAME
_ELEMENTS = {
    Role.SOURCE_4: [8], Role.DESTINATION_4: [12], Role.SOURCE_6: [27], Role.DESTINATION_6: [28], Role.IP_VERSION: [60],
    Role.PROTOCOL: [4], Role.SOURCE_PORT: [7, 180, 182], Role.DESTINATION_PORT: [11, 181, 183], Role.TCP_FLAGS: [6],
    Role.FRAME: [315, 104], Role.IP_PACKET: [313], Role.FRAME_SIZE: [312, 103], Role.SECTION_EXPORTED: [410],
    Role.VLAN: [58, 243], Role.INTERFACE: [10], Role.EGRESS_INTERFACE: [14], Role.INTERFACE_NAME: [82],
    Role.DIRECTION: [61], Role.FLOW_ID: [148], Role.FIREWALL_EVENT: [233, 40005], Role.NAT_EVENT: [230],
    Role.PACKETS: [2], Role.POST_PACKETS: [24], Role.TOTAL_PACKETS: [86, 172],
    Role.OCTETS: [1], Role.POST_OCTETS: [23], Role.TOTAL_OCTETS: [85, 171],
    Role.INITIATOR_PACKETS: [298], Role.RESPONDER_PACKETS: [299],
    Role.INITIATOR_OCTETS: [231], Role.RESPONDER_OCTETS: [232],
    Role.RATE: [34, 50], Role.PACKET_INTERVAL: [305], Role.PACKET_SPACE: [306], Role.TIME_TAKEN: [307],
    Role.TIME_PASSED_OVER: [308], Role.SAMPLE_SIZE: [309], Role.POPULATION: [310],
    Role.SAMPLER: [48, 302], Role.SEQUENCE: [301], Role.DOMAIN: [149], Role.TEMPLATE: [145],
    Role.START_UPTIME: [22], Role.END_UPTIME: [21], Role.START_SECONDS: [150], Role.END_SECONDS: [151],
    Role.START_MILLISECONDS: [152], Role.END_MILLISECONDS: [153], Role.START_NTP: [154, 156], Role.END_NTP: [155, 157],
    Role.START_AGO: [158], Role.END_AGO: [159], Role.EVENT_MILLISECONDS: [323],
    Role.DURATION_MILLISECONDS: [161], Role.DURATION_MICROSECONDS: [162],
}  # fmt: skip
ROLES = {element: role for role, elements in _ELEMENTS.items() for element in elements}
REVERSED = {
    role: Role[f"REVERSE_{role.name}"]
    for role in (
        Role.TCP_FLAGS,
        Role.PACKETS,
        Role.POST_PACKETS,
        Role.TOTAL_PACKETS,
        Role.OCTETS,
        Role.POST_OCTETS,
        Role.TOTAL_OCTETS,
    )
}
PROBABILITY = 311  # the element samplingProbability, which is a float
PROBABILITIES = {4: Role.PROBABILITY_32, 8: Role.PROBABILITY_64}  # its role, by its length
SECTIONS = Role.FRAME, Role.IP_PACKET, Role.INTERFACE_NAME  # the roles whose fields may have any length
SELECTORS = Role.SAMPLER, Role.SAMPLER_2, Role.SAMPLER_3  # of a selection sequence, in their order
# The lengths that a role's field may have, in bytes. Any other integer may have 1 to 8.
_SIZES = {Role.SOURCE_4: (4,), Role.DESTINATION_4: (4,), Role.SOURCE_6: (16,), Role.DESTINATION_6: (16,)}
_SIZES |= {Role.START_NTP: (8,), Role.END_NTP: (8,)}

Field = tuple[int, int, int]  # enterprise, element, length


def roles_of(fields: tuple[Field, ...]) -> list[Role]:
    """Return each field's role.

    A selection sequence lists several selectors, of which the first three get a role.
    """
    selectors = iter(SELECTORS)
    roles = [_role(*field) for field in fields]
    return [next(selectors, Role.IGNORED) if role == Role.SAMPLER else role for role in roles]


def _role(enterprise: int, element: int, length: int) -> Role:
    """Return a field's role, which is IGNORED if the element is not used here or its length is impossible."""
    role = (
        PROBABILITIES.get(length, Role.IGNORED)
        if element == PROBABILITY
        else ROLES.get(element, Role.IGNORED)
    )
    if enterprise:
        role = REVERSED.get(role, Role.IGNORED) if enterprise == REVERSE else Role.IGNORED
    return role if role in SECTIONS or length in _SIZES.get(role, range(1, 9)) else Role.IGNORED
