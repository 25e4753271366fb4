"""Weeks of synthetic blocks, with daily and weekly cycles, through the memory: its cost and its accuracy."""

import resource
import subprocess
import tempfile
import time
from collections.abc import Iterator
from ipaddress import IPv4Address
from pathlib import Path

import click
import numpy as np

from benchmarks.measure import NETDENSEST, counted, print_table, run
from netdensest.capture.batch import IPV4
from netdensest.capture.headers import TCP, Header
from netdensest.capture.synthetic import FIRST_TICK, WIDTH, Backbone
from netdensest.cli.process import tune
from netdensest.history.archive.block_archive import TIER_SPANS
from netdensest.history.archive.conversation_roll_up import ConversationRollUp
from netdensest.history.archive.lookback import look_back, nearest_block
from netdensest.history.archive.summary import BlockSummary
from netdensest.history.archive.tier import BlockHead, StoredBlock
from netdensest.history.query import Query
from netdensest.kernels.hashing import combined
from netdensest.pipeline import Analysis
from netdensest.settings import Settings, loading
from netdensest.settings.units import DAY, HOUR, MINUTE, SECOND, parse_time, rfc3339
from netdensest.storage.blocks import BlockFiles
from netdensest.storage.episode_store import EpisodeStore
from netdensest.warm_up import warm_up
from netdensest.windows.blocks import Block
from netdensest.windows.counts import SourceCounts
from netdensest.windows.windower import Window

START = FIRST_TICK * WIDTH // DAY * DAY
TRIALS, PLANTED_AGE, PLANTED_SHARE = 20, 23 * DAY, 0.2
HEADER_ROWS = 12_288  # that are sampled for a block
BACKUP_START, BACKUP_LENGTH = START + 2 * HOUR, 40 * MINUTE
RATE = 100_000 * SECOND // WIDTH  # packets a second


class Weeks:
    """The backbone's senders and rates. Each has a busy hour and a weekend habit, and changes its address."""

    def __init__(self, senders: int, seed: int) -> None:
        rng, self._seed = np.random.default_rng(seed), seed
        self._rates = np.arange(1, senders + 1) ** -0.77
        self._busy_hour, self._weekend = rng.normal(0.55, 0.2, senders), rng.choice([0.2, 1, 2], senders)
        self._life, self._age = rng.permutation(np.geomspace(HOUR, 1000 * DAY, senders)), rng.random(senders)
        self._first, self._stride = rng.integers(1, 2**32, (2, senders))

    def block(self, scale: int, start: int, width: int, visitors: int | None = None) -> Block:
        """With `visitors`, that one of several crowds has a part of the packets."""
        rng, elapsed = np.random.default_rng([self._seed, start]), start - START
        rates = self._rates * (1.1 + np.cos(2 * np.pi * (elapsed / DAY - self._busy_hour)).astype(np.float32))
        rates *= rng.uniform(0.7, 1.3, len(rates)) * (self._weekend if elapsed // DAY % 7 > 4 else 1)
        addresses = self._first + (self._age + elapsed / self._life).astype(np.int64) * self._stride
        if visitors is not None:
            addresses = np.append(addresses, np.random.default_rng(visitors).integers(2**32, size=3000))
            rates = np.append(rates, np.full(3000, rates.sum() * PLANTED_SHARE / (1 - PLANTED_SHARE) / 3000))
        keys, first = np.unique(addresses % 0xE000_0000, return_index=True)
        counts = np.ceil(rates[first] * (RATE * width / SECOND / rates.sum())).astype(np.int64)
        sources = SourceCounts(keys.astype(np.uint64), counts, np.empty((0, 2), np.uint64))
        return Block(scale, start, start + width, sources, sources.packets, sources.packets)


def distance(a: SourceCounts, b: SourceCounts) -> float:
    return float(1 - np.minimum(a.shares, b.shares_of(a.keys)).sum())


def as_rolled_up(block: Block) -> Block:
    """With the errors that the roll-up's thinning brings, at each scale below its own."""
    scale = block.scale
    for block.scale in range(scale):
        block = block.thinned()
    block.scale = scale
    return block


def window_of(block: Block, rng: np.random.Generator) -> Window:
    """Return a window with the block's time and a sample of its headers. Each sender has a few peers and ports.

    On Tuesdays from 02:00, a backup takes a part of it.
    """
    sources, sample = block.sources, np.zeros(HEADER_ROWS, Header)
    senders = sources.keys[
        np.cumsum(sources.counts).searchsorted(rng.integers(sources.packets, size=HEADER_ROWS), "right")
    ]
    peers = combined(senders, rng.geometric(0.4, HEADER_ROWS))
    ranks = (len(sources) ** (peers % 4096 / 4096)).astype(
        np.uint64
    )  # a few targets have much of the traffic
    sample["high"], sample["low"], sample["to_high"], sample["to_low"] = (
        IPV4,
        senders,
        IPV4,
        combined(ranks) % 0xE000_0000,
    )
    sample["protocol"], sample["source_port"] = TCP, 60_000
    sample["destination_port"] = np.where(peers % 3, 443, (30_000 ** (peers % 1021 / 1021)).astype(int))
    sample["size"] = np.where(peers % 5 < 2, 66, rng.integers(1200, 1500, HEADER_ROWS))
    if (block.start - BACKUP_START) % (7 * DAY) < BACKUP_LENGTH:
        backup = sample[: HEADER_ROWS // 4]
        backup["low"], backup["to_low"], backup["destination_port"], backup["size"] = (
            0xC000_0232,
            0xC633_6409,
            873,
            1500,
        )
    sample["packets"] = block.packets / HEADER_ROWS
    sample["dispersion"] = sample["packets"] - 1
    octets = int(sample["packets"] @ sample["size"])
    return Window(0, block.start, block.end - block.start, sources, block.packets, octets, sample)


def part_of(block: Block, tier: int, rng: np.random.Generator) -> StoredBlock:
    """Return a stored block that gives this one, of this tier, its conversations."""
    roll_up, head = ConversationRollUp([block.end]), np.zeros((), BlockHead)
    roll_up.add_window(window_of(block, rng), is_learning=False)
    counted = roll_up.count(0, block.end, is_open=False)
    assert counted
    head["tier"], head["observed_since"], head["end"] = max(tier - 1, 0), block.start, block.end
    head["counted_packets"], head["bytes"], head["has_conversations"] = counted.packets, counted.octets, True
    return StoredBlock(head, np.empty(0), np.empty(0), np.empty(0), counted.conversations)


def questions(folder: Path, host: str, end: int) -> Iterator[tuple[str, str]]:
    backup = end - (end - BACKUP_START) % (7 * DAY)
    hour, bump = (
        f"{rfc3339(start)}..{rfc3339(start + n)}"
        for start, n in ((end - 9 * DAY, HOUR), (backup, BACKUP_LENGTH))
    )
    for command in (
        ("top", hour),
        ("top", "last 1h", "--by", "conversation"),
        ("top", "all"),
        ("top", "all", "--by", "conversation"),
        ("top", "all", "--by", "target", "--service", "tcp/873"),
        ("host", host, "all"),
        ("compare", "now", "7d ago"),
        ("compare", "yesterday", "8d ago..7d ago", "--by", "conversation"),
        ("explain",),
        ("explain", bump),
        ("explain", "yesterday"),
        ("search", "now"),
        ("search", hour, "--by", "service"),
    ):
        seconds = min(run(*NETDENSEST, *command, "--state-dir", folder).seconds for _ in range(2))
        yield (
            " ".join(command).replace(hour, "HOUR").replace(bump, "BACKUP").replace(host, "ADDRESS"),
            f"{seconds:.1f} s",
        )


def window_cost() -> float:
    """Processor seconds of a window of the backbone, from its counts to its record, with a full history."""
    analysis, model, spent = Analysis(Settings()), Backbone(), 0.0
    for index in range(analysis.settings.history + 200):
        sources, tick = counted(model.packets(index)), FIRST_TICK + index
        window, began = Window(tick, tick * WIDTH, WIDTH, sources, sources.packets), time.process_time()
        (analysis.history.add if index < analysis.settings.history else analysis.process)(
            window, Query(sources)
        )
        spent += (time.process_time() - began) * (index >= analysis.settings.history)
    return spent / 200


def resident() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()


def rows(days: int, senders: int, seed: int, folder: Path) -> Iterator[tuple[str, str]]:
    settings = loading.load(None, {}, {"remember": f"{days}d"})
    weeks = Weeks(senders, seed)
    end = START + days * DAY
    analysis, files = Analysis(settings), BlockFiles(folder)
    archive = analysis.archive
    EpisodeStore.open(folder, create=True).close()
    coarse = analysis.archive.tiers[-1]
    plants = end - PLANTED_AGE + HOUR * np.arange(TRIALS)
    weeks.block(0, START, WIDTH)
    rng = np.random.default_rng(seed)
    before, archive.unsaved, load = resident(), [], 0.0

    def made(number: int, start: int) -> Block:
        planted = np.flatnonzero((plants <= start) & (start < plants + HOUR))
        return weeks.block(
            archive.scales[number],
            start,
            archive.tiers[number].width,
            int(planted[0]) if len(planted) else None,
        )

    for number, span in reversed(list(enumerate([*TIER_SPANS, days * DAY]))):
        width, costs = archive.tiers[number].width, []
        starts = range((end - span) // width * width, end, width)
        for start in starts:
            block = as_rolled_up(made(number, start))
            archive.conversations.note_stored(part_of(block, number, rng))
            began = time.process_time()
            archive.retention_clock.observe(max(start, archive.retention_clock.trusted or 0))
            (analysis.lookbacks.add if start >= starts[-50] else archive.add)(block)
            files.write(archive)
            costs.append(time.process_time() - began)
        load += float(np.mean(costs[-40:])) / (width / WIDTH)
    yield "blocks", f"{sum(len(tier.live()) for tier in archive.tiers):,}"
    size = sum(path.stat().st_size for path in folder.glob("memory*/*"))
    yield "on disk", f"{size / 2**20:,.0f} MiB"
    yield "more memory", f"{(resident() - before) / 2**20:,.0f} MiB"

    live, errors, excesses, found = coarse.live(), [], [], 0
    for trial in range(TRIALS):
        now = end + int(rng.integers(7 * DAY // coarse.width)) * coarse.width
        full = weeks.block(archive.scales[-1], now, coarse.width)
        query = BlockSummary.of(as_rolled_up(weeks.block(archive.scales[-1], now, coarse.width)).sources)
        estimates, (row, _) = coarse.distances(live, query), nearest_block(coarse, live, query, settings, now)
        checked = [
            row,
            *live[np.argsort(estimates)[:40]],
            *rng.choice(live, 10),
        ]  # the true nearest is among these
        true = np.array(
            [distance(full.sources, made(2, int(coarse.heads["start"][r])).sources) for r in checked]
        )
        errors += (coarse.distances(np.array(checked), query) - true).tolist()
        excesses.append(true[0] - true.min())
        again = as_rolled_up(
            weeks.block(archive.scales[-1], int(plants[trial]) + PLANTED_AGE, coarse.width, trial)
        )
        [answer] = look_back(archive, BlockSummary.of(again.sources), again.start, ["7d"])
        found += plants[trial] <= parse_time(answer.time) < plants[trial] + HOUR
    yield (
        "error of a distance: rms, worst",
        f"{np.sqrt(np.mean(np.square(errors))):.4f}, {np.abs(errors).max():.4f}",
    )
    yield "excess over the true nearest", f"{np.mean(excesses):.4f}"
    yield "planted hours found", f"{found} of {TRIALS}"
    host = str(IPv4Address(int(full.sources.keys[full.sources.counts.argmax()])))
    yield from questions(folder, host, end)
    began = time.perf_counter()
    subprocess.run([*NETDENSEST, "status", "--state-dir", folder], capture_output=True)
    yield "status", f"{time.perf_counter() - began:.1f} s"
    yield "processor time, against a window's analysis", f"{load / window_cost():.1%}"


@click.command(help=__doc__)
@click.option("--days", default=30, show_default=True, type=click.IntRange(24, 1000))
@click.option("--senders", default=72_000, show_default=True)
@click.option("--seed", default=0, show_default=True)
@click.option("--keep", type=Path, help="Make the state folder here, and keep it.")
def main(days: int, senders: int, seed: int, keep: Path | None) -> None:
    tune()
    warm_up()
    with tempfile.TemporaryDirectory() as folder:
        print_table(["", f"{days} days"], rows(days, senders, seed, keep or Path(folder)))


if __name__ == "__main__":
    main()
