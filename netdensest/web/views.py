"""Builds the JSON documents that the page shows. The daemon's API and the report hold the same ones."""

from collections.abc import Sequence
from typing import Any

import msgspec

from netdensest.episodes.signatures import Signature
from netdensest.pipeline import AnalysisStatus
from netdensest.records import EpisodeRecord
from netdensest.render import episode_text, traffic
from netdensest.render.filter_text import filter_cost
from netdensest.render.overview import RunTotals
from netdensest.render.readiness_text import blind_spots
from netdensest.render.run_stats import RunStats
from netdensest.render.summary import advice, verdict
from netdensest.settings import Settings
from netdensest.storage.status_file import WatchStatus
from netdensest.windows.counts import largest
from netdensest.windows.prefixes import Grouping

TOP_PATTERN_SOURCES = 10  # listed for each pattern


def headline(status: WatchStatus, recent: int) -> dict[str, Any]:
    """Returns the fields of /api/status that say what is wrong now."""
    is_open = status.state in ("major", "minor")
    return {
        "watch": status.watch,
        "state": "episode" if is_open else status.state,
        "sentence": status.sentence,
        "severity": status.state if is_open else None,
        "open_episodes": status.open_episodes,
        "present_packets_per_second": status.present_packets_per_second,
        "present_bits_per_second": status.present_bits_per_second,
        "recent_major_episodes": recent,
    }


def run_status(
    status: AnalysisStatus, stats: RunStats, settings: Settings, totals: RunTotals | None
) -> dict[str, Any]:
    """Returns the fields of /api/status that describe the run of one watch."""
    last = stats.recent[-1] if stats.recent else None
    blind = last.blind if last else {}
    return {
        "blind": blind,
        "blind_spots": f"It cannot see {blind_spots(blind)}." if blind and stats.is_judging else "",
        "verdict": verdict(stats, totals) if last else "",
        "learning_progress": status.learning_progress,
        "scales_ready": status.scales_ready,
        "lookback": status.lookbacks,
        "looking_back": episode_text.lookback_lines(status.lookbacks),
        "novel_from": status.novel_from,
        "packets": stats.packets,
        "windows": stats.windows,
        "typical_distance": stats.distance_quantile(0.5) if stats.matched_windows else None,
        "advice": list(advice(stats, settings)),
        "last_window": last,
    }


def episodes(
    records: Sequence[EpisodeRecord], patterns: Sequence[Signature], grouping: Grouping
) -> dict[str, Any]:
    """Returns the document /api/episodes: each record with its texts and tables, and the patterns."""
    names = {pattern.episode: pattern.name for pattern in patterns}
    return {
        "episodes": [
            msgspec.to_builtins(record)
            | {
                "name": names.get(record.episode),
                "text": episode_text.episode_text(record),
                "filter_cost": filter_cost(record),
                "headline": traffic.headline(record),
                "vector": traffic.main_vector(record),
                "target": traffic.main_target(record),
                "tables": traffic.traffic_tables(record),
                "looking_back": episode_text.lookback_lines(record.lookback),
            }
            for record in records
        ],
        "patterns": [
            {
                "name": pattern.name,
                "episode": pattern.episode,
                "sources": len(pattern.sources),
                "top_sources": [
                    {
                        "source": grouping.name(pattern.sources.address(i)),
                        "share": int(pattern.sources.counts[i]) / pattern.sources.packets,
                    }
                    for i in largest(pattern.sources.counts, TOP_PATTERN_SOURCES)
                ],
            }
            for pattern in patterns
        ],
    }
