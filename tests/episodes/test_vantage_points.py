"""The same synthetic events, seen in other forms and from other places, give the same major episodes."""

from ipaddress import ip_address

import numpy as np
import pytest

import netdensest
from benchmarks.generators import vantage
from benchmarks.generators.vantage import FLOODS, HARMLESS, OWN, SUBSCRIBERS
from netdensest.settings.units import SECOND, parse_time
from tests.needs import ROUNDS

LEAD, LENGTH, GAP, TAIL = 210, 30, 15, 60  # seconds; the last minute of a flow log is not judged
WATCHES = {f"c{n}": {"networks": [f"198.18.{n}.0/24"]} for n in range(4)}
ALWAYS_DECIDABLE = vantage.download, vantage.visitors, vantage.crawler


@pytest.fixture(autouse=True)
def short_events(monkeypatch):
    monkeypatch.setattr(vantage, "LENGTH", LENGTH)


def series(rng, makers, lead=LEAD):
    """Return the flows of a link with these events in a random order, and the hosts of each flood by its number."""
    seconds = lead + len(makers) * (LENGTH + GAP) + TAIL
    parts, floods = [vantage.background(rng, seconds)], {}
    for number, index in enumerate(rng.permutation(len(makers))):
        flows, hosts = makers[index](rng, lead + number * (LENGTH + GAP))
        parts.append(flows)
        if makers[index] in FLOODS:
            floods[number] = {str(ip_address(host)) for host in hosts}
    return vantage.clipped(np.concatenate(parts), 0, seconds), floods


def pages(write, flows, folder, lead=LEAD, **settings):
    """Return the own hosts that major episodes name, by the number of the event with which they began."""
    [path], named = write(flows, folder), {}
    for record in netdensest.replay(path, history=8, own_networks="198.18.0.0/22", **settings):
        if record.get("severity") == "major":
            began = parse_time(record["began"]) / SECOND - vantage.EPOCH
            ends = record["top_sources"] if record["direction"] == "out" else record["targets"]
            hosts = named.setdefault(round((began - lead) / (LENGTH + GAP)), set())
            hosts |= {each.get("source") or each["target"] for each in ends}
    return named


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2 * ROUNDS))
@pytest.mark.long
def test_records_watches_and_an_earlier_start_change_no_major_verdict(seed, tmp_path):
    rng = np.random.default_rng(seed)
    flows, floods = series(rng, [rng.choice(FLOODS), rng.choice(HARMLESS)])
    until = flows["start"].max() - TAIL
    late = vantage.clipped(flows, LEAD - rng.uniform(30, 60), until)
    views = {
        "packets": pages(vantage.as_pcap, late, tmp_path),
        "an earlier start": pages(vantage.as_pcap, vantage.clipped(flows, LEAD - 100, until), tmp_path),
        "watches": pages(vantage.as_pcap, late, tmp_path, watches=WATCHES),
        "flow records": pages(vantage.as_log, flows, tmp_path),
    }
    assert views == dict.fromkeys(views, floods)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3 * ROUNDS))
@pytest.mark.long
def test_hiding_one_direction_makes_no_calm_traffic_major(seed, tmp_path):
    rng = np.random.default_rng(seed)
    flows, _ = series(rng, ALWAYS_DECIDABLE, lead=60)
    flows = vantage.clipped(flows, 0, flows["start"].max() - TAIL)
    first, count = [(OWN, 1024), (SUBSCRIBERS, 256), (OWN, 256)][seed % 3]
    for end in ("src", "dst"):
        is_hidden = (flows[end] >= first) & (flows[end] < first + count)
        assert pages(vantage.as_pcap, flows[~is_hidden], tmp_path, lead=60) == {}
