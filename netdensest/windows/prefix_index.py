"""Finds the lists of prefixes that hold an address, in a time that does not grow with the lists."""

from collections import defaultdict
from collections.abc import Sequence
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network


class PrefixIndex:
    """A hash table for each prefix length. An empty list holds every address, and also the lack of one."""

    def __init__(self, lists: Sequence[Sequence[IPv4Network | IPv6Network]]) -> None:
        self._unrestricted = {index for index, networks in enumerate(lists) if not networks}
        # By IP version and number of host bits, and then by the network's bits, the indices of the lists.
        self._tables: dict[tuple[int, int], dict[int, list[int]]] = defaultdict(dict)
        for index, networks in enumerate(lists):
            for network in networks:
                host_bits = network.max_prefixlen - network.prefixlen
                table = self._tables[network.version, host_bits]
                table.setdefault(int(network.network_address) >> host_bits, []).append(index)

    def holding(self, address: IPv4Address | IPv6Address | None) -> set[int]:
        """Return the indices of the lists that hold the address."""
        return self._unrestricted.union(
            *(
                table.get(int(address) >> host_bits, ())
                for (version, host_bits), table in self._tables.items()
                if address is not None and version == address.version
            )
        )
