"""Every setting, with its type, limits, default and help. Flags, variables and keys derive from here."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from netdensest.settings.addresses import Endpoint, Endpoints, ExporterRate, Prefix, TunnelPort, Url
from netdensest.settings.secrets import HttpHeader, NotifyUrl, WebhookUrl
from netdensest.settings.units import Duration, Size
from netdensest.settings.watches import Watch


def _about(
    section: str, text: str, least: float | str | None = None, most: float | str | None = None
) -> Meta:
    return Meta(description=text, extra={"section": section, "least": least, "most": most})


# fmt: off
class Settings(Struct, frozen=True, kw_only=True):
    interface: Annotated[str, _about(
        "input", "Capture on this interface; on Linux, `any` means all.")] = ""
    follow: Annotated[str, _about(
        "input", "Read the files that tcpdump -G or dumpcap rotates in this folder.")] = ""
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
        "input", "The buffer that the kernel fills; it rides out bursts.", "1MiB", "1GiB")] = Size.parse("64MiB")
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
        "watches", "Parts of the input to watch apart, such as `customer: {destination: [198.51.100.0/24]}`.")] = ()
    split: Annotated[Literal["none", "exporter", "interface", "vlan"], _about(
        "watches", "Make a watch for each of these that is seen.")] = "none"

    window: Annotated[Duration, _about(
        "windows", "The width of a window.", "1ms", "1h")] = Duration.parse("170ms")
    min_packets: Annotated[int, _about(
        "windows", "A window with fewer packets takes in the following ones, for up to 10s.", 1, 10**9)] = 16
    grace: Annotated[Duration, _about(
        "windows", "How long after its end a window still takes late packets.", "0s", "1h",
    )] = Duration.parse("50ms")

    history: Annotated[int, _about(
        "history", "How many of the latest windows are kept as candidates.", 1, 100_000)] = 2048
    long_history: Annotated[int, _about(
        "history", "How many older windows, chosen for variety, are candidates too.", 0, 1024)] = 128
    remember: Annotated[Duration, _about(
        "history", "How far back the memory of blocks reaches.", "1m", "1000d")] = Duration.parse("30d")
    min_age: Annotated[Duration, _about(
        "history", "Younger windows are no candidates; 0s is the paper's setting.", "0s", "365d",
    )] = Duration.parse("5s")
    memory_limit: Annotated[Size, _about(
        "history", "The history is kept shorter when it would take more memory.", "16MiB", "4096GiB",
    )] = Size.parse("768MiB")

    method: Annotated[Literal[
        "fast", "knockout", "all-pairs", "quick-select", "min-loss-weight", "likelihood", "exact"], _about(
        "matching", "How the finalists are chosen; exact checks every candidate.")] = "fast"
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
        "matching", "The same input and seed give the same output.", 0, 2**63 - 1)] = 0

    sensitivity: Annotated[float, _about(
        "episodes", "2 reports changes half as large as 1 does.", 0.05, 5)] = 1.0
    accept_after: Annotated[Duration, _about(
        "episodes", "A change that lasts this long becomes the new normal.", "1s", "365d")] = Duration.parse("30m")
    retention: Annotated[Duration, _about(
        "episodes", "How long unnamed episodes stay on record.", "1s", "3650d")] = Duration.parse("90d")
    never_block: Annotated[tuple[Prefix, ...], _about(
        "episodes", "Prefixes that `episodes sources` and filters leave out, whatever they did.")] = ()
    evidence: Annotated[bool, _about(
        "episodes", "Keep a sample of each episode's packets, without their payload.")] = True
    asn_database: Annotated[str, _about(
        "episodes", "An MMDB file, by which an episode's sources are grouped into networks.")] = ""

    notify: Annotated[tuple[NotifyUrl, ...], _about(
        "alerts", "Tell people through these Apprise URLs; or file:PATH, or credential:NAME.")] = ()
    notify_severity: Annotated[Literal["major", "minor"], _about(
        "alerts", "The least severity that people are told of.")] = "major"
    webhook: Annotated[WebhookUrl, _about(
        "alerts", "Post each episode record here, as JSON; or file:PATH, or credential:NAME.")] = WebhookUrl("")
    webhook_headers: Annotated[tuple[HttpHeader, ...], _about(
        "alerts", "Send these headers to the webhook; or file:PATH, or credential:NAME.")] = ()
    instance: Annotated[str, _about(
        "alerts", "What alerts call this daemon; by default, the host's name and the input.")] = ""
    public_url: Annotated[Url, _about(
        "alerts", "Where people reach the page; alerts link to it.")] = Url("")

    listen: Annotated[Endpoint, _about(
        "service", "Where /metrics, /healthz and /readyz are served, or off.")] = Endpoint("127.0.0.1:10087")
    page: Annotated[bool, _about(
        "service", "Serve the live page and its API there too; they show addresses.")] = True
    state_dir: Annotated[str, _about(
        "service", "A folder in which the history, episodes and patterns survive restarts.")] = ""
    checkpoint_interval: Annotated[Duration, _about(
        "service", "How often the daemon saves its state; it also does so when it stops.", "100ms", "30d",
    )] = Duration.parse("15m")
# fmt: on

    @property
    def has_watches(self) -> bool:
        return bool(self.watches) or self.split != "none"
