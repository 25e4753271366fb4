"""Runs BGP daemons in two network namespaces: the one under test, and a GoBGP peer whose table is read."""

import json
import os
import subprocess
from contextlib import ExitStack, contextmanager

from benchmarks.lab import two_hosts
from tests import needs
from tests.running import eventually

SPEAKER, PEER = "10.99.0.1", "10.99.0.2"
FAMILIES = "ipv4-unicast", "ipv6-unicast", "ipv4-flowspec", "ipv6-flowspec"
GOBGP = """
[global.config]
as = 64512
router-id = "{own}"
[[neighbors]]
config = {{neighbor-address = "{other}", peer-as = 64512}}
afi-safis = [{families}]
"""
EXABGP = f"""
process commands {{ run /usr/bin/tail -n +1 -F FOLDER/commands; encoder text; }}
neighbor {PEER} {{
    router-id {SPEAKER}; local-address {SPEAKER}; local-as 64512; peer-as 64512;
    family {{ ipv4 unicast; ipv6 unicast; ipv4 flow; ipv6 flow; }}
    api {{ processes [commands]; }}
}}
"""
BIRD = f"""
router id {SPEAKER};
flow4 table flows4;
flow6 table flows6;
protocol device {{}}
protocol bgp {{
    local {SPEAKER} as 64512; neighbor {PEER} as 64512; connect delay time 1;
    ipv4 {{ export all; }}; ipv6 {{ export all; next hop address 100::1; }};
    flow4 {{ export all; }}; flow6 {{ export all; }};
}}
"""


class Routers:
    """`speaker` is the namespace of the daemon under test."""

    def __init__(self, folder, resources):
        self.folder, self._resources = folder, resources
        self.speaker, self.peer = resources.enter_context(two_hosts())
        self.speaker.ip(f"address add {SPEAKER}/24 dev out0")
        self.peer.ip(f"address add {PEER}/24 dev in0")
        self._gobgpd(self.peer, own=PEER, other=SPEAKER)

    def start(self, syntax):
        """Start a daemon. Returns a function that hands it lines, in the way that the manual describes."""
        if syntax == "gobgp":
            self._gobgpd(self.speaker, own=SPEAKER, other=PEER)
            return lambda lines: subprocess.run([*self.speaker.prefix, "sh", "-ec", lines], check=True)
        if syntax == "exabgp":
            commands = self._write("commands", "")
            environment = {"exabgp.daemon.user": "root", "exabgp.api.ack": "false", "exabgp.api.cli": "false"}
            config = self._write("exabgp.conf", EXABGP.replace("FOLDER", str(self.folder)))
            self._start(self.speaker, "exabgp", config, env=os.environ | environment)

            def append(lines):
                with commands.open("a") as file:
                    file.write(lines)

            return append
        socket = self.folder / "bird.socket"
        self._start(self.speaker, "bird", "-f", "-s", socket, "-c", self._write("bird.conf", BIRD))
        eventually(socket.exists)
        return lambda lines: self._configure_bird(socket, lines.splitlines())

    def table(self):
        """Return each route of the peer as GoBGP prints it, with its communities."""
        found = {}
        for family in FAMILIES:
            done = self._gobgp(self.peer, "global", "rib", "-j", "-a", family.removesuffix("-unicast"))
            for route, [path, *_] in json.loads(done.stdout or "{}").items():
                attributes = {each["type"]: each for each in path["attrs"]}
                found[route] = attributes[8]["communities"] if 8 in attributes else attributes[16]["value"]
        return found

    def _configure_bird(self, socket, lines):
        channels = {"flow4": [], "flow6": [], "ipv4": [], "ipv6": []}
        for line in lines:
            word = line.split()[1]
            channels[word if word in channels else "ipv6" if ":" in word else "ipv4"].append(line)
        protocols = [
            f"protocol static {{ {name}; {' '.join(routes)} }}\n" for name, routes in channels.items()
        ]
        self._write("bird.conf", BIRD + "".join(protocols))
        answer = subprocess.run(["birdc", "-s", socket, "configure"], capture_output=True, text=True).stdout
        assert "Reconfigur" in answer, answer

    def _gobgpd(self, host, **values):
        families = ", ".join(f'{{config = {{afi-safi-name = "{name}"}}}}' for name in FAMILIES)
        config = self._write(f"{host.name}.toml", GOBGP.format(families=families, **values))
        self._start(host, "gobgpd", "-f", config, "--api-hosts", "127.0.0.1:50051", "--pprof-disable")
        eventually(lambda: values["other"] in self._gobgp(host, "neighbor").stdout)

    @staticmethod
    def _gobgp(host, *arguments):
        return subprocess.run([*host.prefix, "gobgp", *arguments], capture_output=True, text=True)

    def _start(self, host, *command, env=None):
        with (self.folder / "log").open("a") as log:
            process = subprocess.Popen([*host.prefix, *map(str, command)], stdout=log, stderr=log, env=env)
        self._resources.callback(process.wait)
        self._resources.callback(process.terminate)

    def _write(self, name, text):
        (self.folder / name).write_text(text)
        return self.folder / name


@contextmanager
def routers(folder, *programs):
    needs.tools("gobgpd", "gobgp", *programs)
    needs.namespaces()
    with ExitStack() as resources:
        yield Routers(folder, resources)
