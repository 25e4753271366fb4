"""Every setting, with its type, limits, default and help. Flags, variables and keys derive from here."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from netdensest.settings.addresses import Endpoint, Endpoints, ExporterRate, Prefix, TunnelPort, Url
from netdensest.settings.secrets import AlertmanagerUrl, HttpHeader, NotifyUrl, WebhookUrl
from netdensest.settings.time_zones import TimeZone
from netdensest.settings.units import (
    AcceptAfter,
    AutomaticCount,
    AutomaticDuration,
    AutomaticSize,
    Duration,
    HostLimit,
    Rate,
    Size,
)
from netdensest.settings.watches import Watch

SERVICE_STATE = "/var/lib/netdensest"  # the installed service's state folder


def _about(
    section: str, text: str, minimum: float | str | None = None, maximum: float | str | None = None
) -> Meta:
    """Returns a setting's metadata: its section, its help text and its inclusive range."""
    return Meta(description=text, extra={"section": section, "minimum": minimum, "maximum": maximum})


# fmt: off
class Settings(Struct, frozen=True, kw_only=True):
    """The value of every setting. Durations are in nanoseconds, and sizes in bytes."""

    interface: Annotated[str, _about(
        "input", "Capture on this interface; on Linux, `any` means all.")] = ""
    follow: Annotated[str, _about(
        "input", "Read the captures or flow logs that rotate in this folder or file; - is standard input.")] = ""
    flows: Annotated[Endpoints, _about(
        "input", "Take sFlow, NetFlow and IPFIX datagrams on these UDP addresses.")] = Endpoints("off")
    exporters: Annotated[tuple[Prefix, ...], _about(
        "input", "Take flow datagrams only from these prefixes.")] = ()
    exporter_rates: Annotated[tuple[ExporterRate, ...], _about(
        "input", "Sampling rates that replace what exporters state, such as 192.0.2.1=1000.")] = ()
    filter: Annotated[str, _about(
        "input", "A capture filter for the interface, as tcpdump takes it.")] = ""
    promiscuous: Annotated[bool, _about(
        "input", "Also take packets for other hosts, as a mirror port needs.")] = True
    direction: Annotated[Literal["both", "in", "out"], _about(
        "input", "Which of an interface's packets to take, or of flow records with a direction.")] = "both"
    sample_rate: Annotated[int, _about(
        "input", "On an interface, take 1 packet in N. For flows, N where the exporter states none.", 1, 10**6)] = 1
    ring_size: Annotated[Size, _about(
        "input", "The size of the kernel's buffer, which absorbs bursts.", "1MiB", "1GiB")] = Size.parse("64MiB")
    capture: Annotated[Literal["auto", "scapy"], _about(
        "input", "auto is Linux's packet ring, or scapy's slow sniffer elsewhere.")] = "auto"

    tunnels: Annotated[Literal["outer", "inner"], _about(
        "sources", "Which IP header of a tunnelled packet gives the source.")] = "outer"
    tunnel_ports: Annotated[tuple[TunnelPort, ...], _about(
        "sources", "Tunnels on other UDP ports than the usual ones, such as vxlan:8473.")] = ()
    prefix_v4: Annotated[int, _about(
        "sources", "Group IPv4 sources into prefixes of this length.", 0, 32)] = 32
    prefix_v6: Annotated[int, _about(
        "sources", "Group IPv6 sources into prefixes of this length.", 0, 128)] = 128
    keep: Annotated[tuple[Prefix, ...], _about(
        "sources", "Use only sources in these prefixes.")] = ()
    ignore: Annotated[tuple[Prefix, ...], _about(
        "sources", "Leave out sources in these prefixes, even kept ones.")] = ()

    watches: Annotated[tuple[Watch, ...], _about(
        "watches", "Parts of the input to judge apart, such as `customer: {destination: [198.51.100.0/24]}`.")] = ()
    split: Annotated[Literal["none", "exporter", "interface", "vlan"], _about(
        "watches", "Make a watch for each of these that is seen.")] = "none"

    window: Annotated[Duration, _about(
        "windows", "The width of a window; auto is 170ms, but wider for flow records and many watches.", "1ms", "1h",
    )] = AutomaticDuration.parse("170ms")
    min_packets: Annotated[int, _about(
        "windows", "A window with fewer packets takes in the following ones, for up to 10s.", 1, 10**9)] = 16
    grace: Annotated[Duration, _about(
        "windows", "How long after its end a window still takes late packets.", "0s", "1h",
    )] = Duration.parse("50ms")

    history: Annotated[int, _about(
        "history", "How many of the latest windows are kept; auto is 2048, but fewer for many watches.", 1, 100_000,
    )] = AutomaticCount(2048)
    long_history: Annotated[int, _about(
        "history", "How many older, varied windows are kept too; auto is 128, but fewer for many watches.", 0, 1024,
    )] = AutomaticCount(128)
    remember: Annotated[Duration, _about(
        "history", "How long past traffic is remembered.", "1m", "1000d")] = Duration.parse("30d")
    min_age: Annotated[Duration, _about(
        "history", "A past window must be this old to be a match; 0s is the paper's setting.", "0s", "365d",
    )] = Duration.parse("5s")
    memory_limit: Annotated[Size, _about(
        "history", "The process stays below this plus 300MiB; auto is 768MiB, or less on a small host.",
        "16MiB", "4096GiB",
    )] = AutomaticSize.parse("768MiB")

    method: Annotated[Literal[
        "fast", "knockout", "all-pairs", "quick-select", "min-loss-weight", "likelihood", "exact"], _about(
        "matching", "How the nearest past window is sought; exact measures every candidate.")] = "fast"
    test: Annotated[Literal["signed", "scheffe"], _about(
        "matching", "The test between two candidates; scheffe is the paper's.")] = "signed"
    samples: Annotated[int, _about(
        "matching", "The size of the subsample that the tournament sees.", 1, 10_000)] = 250
    fast_const: Annotated[int, _about(
        "matching", "Round i of the fast tournament uses i times this many samples.", 1, 10_000)] = 25
    n_all_pairs: Annotated[int, _about(
        "matching", "Survivors of each round that also meet all-pairs at the end.", 0, 1000)] = 0
    finalists: Annotated[int, _about(
        "matching", "Candidates whose exact distance is taken; 1 is the paper's algorithm.", 1, 100_000)] = 64
    seed: Annotated[int, _about(
        "matching", "The seed of all random choices; the same input and seed give the same output.", 0, 2**63 - 1)] = 0

    sensitivity: Annotated[float, _about(
        "episodes", "A value of 2 reports changes that are half as large.", 0.05, 5)] = 1.0
    own_networks: Annotated[tuple[Prefix, ...], _about(
        "episodes", "Your prefixes, or a file of them. They give an episode its direction.")] = ()
    min_packet_rate: Annotated[Rate, _about(
        "episodes", "An episode below this and min_bit_rate is minor; 0 removes the floor.")] = Rate(100)
    min_bit_rate: Annotated[Rate, _about(
        "episodes", "An episode below this and min_packet_rate is minor.")] = Rate.parse("1M")
    max_host_packet_rate: Annotated[HostLimit, _about(
        "episodes", "A host that receives or sends more packets a second is a major episode.")] = HostLimit(0)
    max_host_bit_rate: Annotated[HostLimit, _about(
        "episodes", "A host that receives or sends more bits a second is a major episode.")] = HostLimit(0)
    accept_after: Annotated[AcceptAfter, _about(
        "episodes", "A change that lasts this long becomes normal; auto is 30m, but never for a major attack.",
    )] = AcceptAfter(0)
    retention: Annotated[Duration, _about(
        "episodes", "How long unnamed episodes stay on record.", "1s", "3650d")] = Duration.parse("90d")
    never_block: Annotated[tuple[Prefix, ...], _about(
        "episodes", "Prefixes that no route or block list covers, nor a filter unless they are its victim.")] = ()
    evidence: Annotated[bool, _about(
        "episodes", "Keep a sample of each episode's packets, without their payload.")] = True
    asn_database: Annotated[str, _about(
        "episodes", "An MMDB file, by which an episode's sources are grouped into networks.")] = ""
    country_database: Annotated[str, _about(
        "episodes", "An MMDB file, by which questions about the past group addresses into countries.")] = ""

    notify: Annotated[tuple[NotifyUrl, ...], _about(
        "alerts", "Tell people through these Apprise URLs; or file:PATH, or credential:NAME.")] = ()
    notify_severity: Annotated[Literal["major", "minor"], _about(
        "alerts", "The least severity that people are told of.")] = "major"
    notify_customer: Annotated[tuple[NotifyUrl, ...], _about(
        "alerts", "In a watch: tell these Apprise URLs too, and only of attacks on its addresses.")] = ()
    alertmanager: Annotated[tuple[AlertmanagerUrl, ...], _about(
        "alerts", "Post major incidents to these Alertmanagers; or file:PATH, or credential:NAME.")] = ()
    webhook: Annotated[WebhookUrl, _about(
        "alerts", "Post each episode record here, as JSON; or file:PATH, or credential:NAME.")] = WebhookUrl("")
    webhook_headers: Annotated[tuple[HttpHeader, ...], _about(
        "alerts", "Send these headers to the webhook; or file:PATH, or credential:NAME.")] = ()
    hook: Annotated[str, _about(
        "alerts", "Run this program for each record of a major episode, with start, update or end.")] = ""
    hook_timeout: Annotated[Duration, _about(
        "alerts", "A hook that takes longer is killed.", "100ms", "1h")] = Duration.parse("30s")
    hook_hold: Annotated[Duration, _about(
        "alerts", "The hook's end waits until the incident's traffic has stayed away for this long.", "0s", "1d",
    )] = Duration.parse("0s")
    resolve_after: Annotated[Duration, _about(
        "alerts", "An incident is resolved once its traffic has stayed away for this long.", "0s", "7d",
    )] = Duration.parse("5m")
    instance: Annotated[str, _about(
        "alerts", "What alerts call this daemon; by default, the host's name and the input.")] = ""
    public_url: Annotated[Url, _about(
        "alerts", "Where people reach the console; alerts link to it.")] = Url("")

    listen: Annotated[Endpoint, _about(
        "service", "Where the console, /metrics and /healthz are served, or off.")] = Endpoint("127.0.0.1:10087")
    page: Annotated[bool, _about(
        "service", "Serve the console and its API there too; they show addresses.")] = True
    public_metrics: Annotated[bool, _about(
        "service", "Serve /metrics without a token, even if there are users.")] = False
    tls_certificate: Annotated[str, _about(
        "service", "Serve HTTPS with the certificate chain in this PEM file; or credential:NAME.")] = ""
    tls_key: Annotated[str, _about(
        "service", "The PEM file with that certificate's private key; or credential:NAME.")] = ""
    state_dir: Annotated[str, _about(
        "service", "A folder in which the history, episodes and patterns survive restarts.")] = ""
    timezone: Annotated[TimeZone, _about(
        "service", "The zone of times that people read and type: an IANA name, or local.")] = TimeZone("UTC")
    checkpoint_interval: Annotated[Duration, _about(
        "service", "How often the daemon saves its state; it also does so when it stops.", "100ms", "30d",
    )] = Duration.parse("15m")
# fmt: on

    @property
    def has_watches(self) -> bool:
        return bool(self.watches) or self.split != "none"

    @property
    def has_host_limits(self) -> bool:
        return bool(self.max_host_packet_rate or self.max_host_bit_rate)

    def is_above_floor(self, packets: Any, bits: Any) -> Any:
        """Whether rates a second, or each pair in two arrays of them, can make a major episode."""
        return (packets >= self.min_packet_rate) | (bits >= self.min_bit_rate)
