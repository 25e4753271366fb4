"""Random nights at a small ISP: its synthetic traffic, attacks and settings, and what its receivers got."""

import json
from dataclasses import dataclass
from ipaddress import ip_address, ip_network

import numpy as np

from benchmarks import packets

ZERO = 1_790_000_000
CUSTOMERS = {
    name: ip_network(prefix)
    for name, prefix in {"alpha": "198.18.0.0/24", "beta": "198.18.1.0/24", "gamma": "198.200.7.0/24"}.items()
}
RESOLVERS = [network[53] for network in CUSTOMERS.values()]
NEVER_BLOCK = [ip_network(RESOLVERS[0]), ip_network("11.0.0.64/26")]
REFLECTORS = (11 << 24) + np.arange(1000)


@dataclass
class Attack:
    """Its `victims` are hosts, or one prefix. It comes in `pulses`, each of a start and a length in seconds."""

    vector: str
    victims: list
    pulses: list
    rate: int
    sources: np.ndarray

    @property
    def customers(self):
        return {name for name, own in CUSTOMERS.items() for each in self.victims if each.overlaps(own)}

    def packets(self, rng):
        hosts = [int(host) for each in self.victims for host in each]
        fields = {"source": self.sources, "target": hosts, **packets.VECTORS[self.vector]}
        return np.concatenate(
            [packets.stream(rng, ZERO + at, length, self.rate, **fields) for at, length in self.pulses]
        )


def background(rng, seconds, rate=60):
    """Visitors of web servers, and the NTP and DNS replies that many hosts get now and then."""
    servers = [int(network[host]) for network in CUSTOMERS.values() for host in (10, 11)]
    clients = [int(network[host]) for network in CUSTOMERS.values() for host in range(20, 250)]
    replies = {"source": REFLECTORS[:20], "protocol": 17, "size": 90}
    return np.concatenate(
        [
            packets.with_answers(packets.visitors(rng, ZERO, seconds, rate, servers)),
            packets.stream(rng, ZERO, seconds, rate / 20, target=clients, source_port=123, **replies),
            packets.stream(
                rng, ZERO, seconds, rate / 10, target=list(map(int, RESOLVERS)), source_port=53, **replies
            ),
        ]
    )


def random_attack(rng, vector, pulses, hosts):
    """Return an attack on a prefix, or on one or many of the hosts with these last bytes."""
    networks, shape = list(CUSTOMERS.values()), rng.choice(["host", "hosts", "prefix"])
    if shape == "prefix":
        network = networks[rng.integers(len(networks))]
        victims = [[network, *network.subnets()][rng.integers(3)]]
    else:
        chosen = rng.choice(
            [int(n[host]) for n in networks for host in hosts], 1 if shape == "host" else 8, False
        )
        victims = [ip_network(ip_address(int(each))) for each in chosen]
    senders = {"NTP": REFLECTORS}.get(
        vector,
        packets.outsiders(rng, rng.choice([3, 50_000]) if shape == "host" and vector != "GRE" else 50_000),
    )
    return Attack(vector, victims, pulses, int(rng.integers(1200, 2500)), senders)


def harm(record, attacks):
    """Return how the record's rules break the first promise of docs/mitigation.md, if they do."""
    victims, found = [each for attack in attacks for each in attack.victims], []
    for rule in record["rules"]:
        targets = list(map(ip_network, rule["targets"]))
        found += ["no target"] * (not targets)
        for target in targets:
            if not all(any(host in each for each in victims) for host in target):
                found.append(f"{target} is no victim")
            if any(target.overlaps(each) and target.num_addresses > 1 for each in NEVER_BLOCK):
                found.append(f"{target} covers a protected host")
        if not all(
            any(each.subnet_of(ip_network(s)) for s in rule["spared_sources"]) for each in NEVER_BLOCK
        ):
            found.append("a protected source is not spared")
    return found


class HookScript:
    """A hook that logs its argument and its record, and then runs `more`."""

    def __init__(self, folder, more=""):
        self.path, self._log = folder / "my hook; true", folder / "calls"
        self.path.write_text(f'#!/bin/sh\necho "$* $(cat)" >> {self._log}\n{more}\n')
        self.path.chmod(0o755)
        self._log.touch()

    @property
    def records(self):
        lines = (line.partition(" ") for line in self._log.read_text().split("\n")[:-1])
        return [(step, json.loads(record)) for step, _, record in lines]

    @property
    def calls(self):
        return [(step, record["episode"]) for step, record in self.records]
