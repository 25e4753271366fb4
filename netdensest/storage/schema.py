"""The names under which a checkpoint stores each field.

These tables are the format. Each maps the name in the file to the attribute or array column in memory. Renaming an
attribute means changing the right-hand side here, which leaves the file as it is; if you forget, importing
`encoding.py` fails. A left-hand side never changes within a version of the format, so many no longer match the code's
words. A subclass also has the entries of its bases.
"""

import numpy as np

from netdensest.capture.headers import Header
from netdensest.capture.live.base import FileProgress, LiveInputState
from netdensest.capture.logs.records import TimedFlow
from netdensest.describe.attribution import Attribution, BackgroundArrivals
from netdensest.describe.episode_headers import EpisodeHeaders
from netdensest.detect.clock import TrafficClock
from netdensest.detect.floods.detector import FloodDetector, HarmlessAlarm, Part
from netdensest.detect.floods.keys import FloodKey
from netdensest.detect.floods.peaks import KeyPeaks, PeakEntry
from netdensest.detect.header_buffer import HeaderBuffer, HeaderSample
from netdensest.detect.link import LinkModel
from netdensest.detect.novelty import Novelty
from netdensest.detect.persistent_sources import PersistentSources, SourceSpan
from netdensest.detect.recent import RecentWindows, WindowStats
from netdensest.detect.routine_rate import HeavySender, RoutineRate
from netdensest.detect.sampling_rate import SamplingRate
from netdensest.detect.scale import Scale
from netdensest.detect.signals.crowd import NewSources, RepeatingNewSources
from netdensest.detect.signals.heavy import Heavy
from netdensest.detect.signals.loss import Loss
from netdensest.detect.signals.shift import Shift
from netdensest.detect.signals.signal import Exceedance, Signal
from netdensest.detect.source_peaks import SourcePeaks
from netdensest.detect.source_signals import SourceSignals
from netdensest.detect.source_table import SourceEntry, SourceTable
from netdensest.detect.threshold import AdaptiveThreshold
from netdensest.episodes.acceptance import Acceptances, PastTraffic
from netdensest.episodes.activity import Cusum, NewSourceActivity, SourceActivity
from netdensest.episodes.episode import Episode
from netdensest.episodes.flood_selector import FloodSelector
from netdensest.episodes.selector import PeakRate, PresentRate, SourceTotals, TrafficSelector
from netdensest.episodes.severity import Verdict
from netdensest.episodes.source_selector import SourceSelector
from netdensest.episodes.tracker import TrackerState
from netdensest.history.archive.retention_clock import RetentionClock
from netdensest.history.archive.target_peaks import PeakRow, TargetPeaks
from netdensest.history.finalists import PreviousFinalists
from netdensest.history.history import HistoryState, WindowEntry
from netdensest.history.index import Entry, IndexState
from netdensest.history.slab import RowMark, SlabState
from netdensest.history.store import StoreState
from netdensest.pipeline import AnalysisState
from netdensest.storage.checkpoint import InputCheckpoint, InputState, WatchCheckpoint, WatchSetCheckpoint
from netdensest.windows.blocks import Block, RollUp
from netdensest.windows.counts import SourceCounts
from netdensest.windows.tally import TallyState
from netdensest.windows.windower import SampledHeaders, WindowerState

FIELDS: dict[type, dict[str, str]] = {
    WatchCheckpoint: {
        "settings": "settings",
        "analysis": "analysis",
        "sequence": "sequence",
        "block_files": "block_files",
    },
    InputCheckpoint: {
        "input": "input",
        "templates": "templates",
        "sequence": "sequence",
        "is_wide": "is_wide",
        "senders": "senders",
    },
    WatchSetCheckpoint: {
        "watches": "watches",
        "split": "split",
        "calendar": "retention_clock",
        "roll_up": "roll_up",
    },
    RetentionClock: {"trusted": "trusted", "held": "ahead_for", "last": "last"},
    InputState: {"source": "source", "windower": "windower", "watches": "watches"},
    LiveInputState: {"files": "files", "records": "records", "played_until": "played_until"},
    FileProgress: {
        "packets": "packets",
        "finished_version": "finished_version",
        "overtaken": "is_superseded",
        "missed_scans": "missed_scans",
        "bytes": "bytes",
    },
    WindowerState: {
        "undecided": "unassigned",
        "first_open": "first_open",
        "open": "open",
        "thin": "pending",
        "thin_ticks": "pending_ticks",
        "its_sample": "unassigned_headers",
    },
    SampledHeaders: {"octets": "octets", "picked": "picked", "headers": "headers"},
    TallyState: {
        "keys": "keys",
        "counts": "counts",
        "ipv6": "ipv6",
        "samples": "samples",
        "bytes": "bytes",
        "headers": "headers",
    },
    AnalysisState: {
        "history": "history",
        "roll_up": "roll_up",
        "link": "link",
        "tracker": "tracker",
        "target_peaks": "target_peaks",
    },
    TargetPeaks: {
        "parts": "parts",
        "since": "since",
        "floor": "floor",
        "floor_time": "floor_time",
    },
    HistoryState: {"entries": "entries", "store": "store", "winners": "previous_finalists"},
    StoreState: {
        "blocks": "slabs",
        "long_term": "long_term",
        "block_of": "slab_of",
        "row_of": "row_of",
        "sketches": "sketches",
        "index": "index",
        "serials": "serials",
    },
    IndexState: {"keys": "keys", "log": "log", "bounds": "bounds"},
    SlabState: {
        "marks": "marks",
        "keys": "keys",
        "first_counts": "first_counts",
        "regulars": "column_keys",
        "columns": "columns",
        "cells": "cells",
        "spill_keys": "spill_keys",
        "spill_columns": "spill_columns",
        "spill_counts": "spill_counts",
        "whole": "whole_byte_columns",
    },
    PreviousFinalists: {"clocks": "clocks", "distance": "distance"},
    RollUp: {"widths": "widths", "parts": "parts", "most": "max_sources"},
    Block: {
        "scale": "scale",
        "start": "start",
        "end": "end",
        "sources": "sources",
        "packets": "packets",
        "samples": "samples",
        "windows": "windows",
        "grain": "min_exact_count",
    },
    SourceCounts: {"keys": "keys", "counts": "counts", "ipv6": "ipv6"},
    TrackerState: {
        "episodes": "episodes",
        "acceptances": "acceptances",
        "next_number": "next_number",
    },
    Acceptances: {"past": "past"},
    PastTraffic: {
        "number": "number",
        "keys": "keys",
        "packets_per_second": "packets_per_second",
        "accepted_until": "accepted_until",
    },
    LinkModel: {
        "novelty": "novelty",
        "recent": "recent",
        "floods": "floods",
        "observed_since": "observed_since",
        "sampling": "sampling",
        "pulse": "clock",
        "lookout": "signals",
        "trail": "header_buffer",
    },
    SamplingRate: {"usual": "usual", "deviations": "deviations"},
    FloodDetector: {
        "peaks": "peaks",
        "parts": "parts",
        "age": "age",
        "part_count": "part_count",
        "round_began": "round_began",
        "usual_packets": "usual_packets",
        "harmless": "harmless",
    },
    HarmlessAlarm: {"key": "key", "packets": "packets", "graded_at": "graded_at", "wait": "wait"},
    KeyPeaks: {"slots": "slots"},
    Part: {"samples": "samples", "seconds": "seconds", "packets": "packets", "bytes": "bytes"},
    FloodKey: {"scope": "scope", "high": "high", "low": "low", "vector": "vector"},
    TrafficClock: {
        "now": "now",
        "last_end": "last_end",
        "quiet": "quiet_seconds",
        "is_interrupted": "is_interrupted",
        "waits": "intervals",
    },
    Novelty: {"windows": "windows", "distances": "distances", "samples": "samples"},
    AdaptiveThreshold: {
        "readings": "readings",
        "count": "count",
        "due": "refresh_at",
        "mean": "mean",
        "median": "median",
        "high": "p90",
        "extreme": "p99",
        "is_known": "is_known",
        "doubt": "widening",
    },
    SourceSignals: {
        "roster": "source_table",
        "scales": "scales",
        "restlessness": "largest_surprise_share",
        "routine": "routine",
        "blind": "blind",
    },
    RoutineRate: {"senders": "senders"},
    HeavySender: {"keys": "keys", "packets_per_second": "packets_per_second"},
    SourceTable: {"slots": "slots", "tags": "tags", "taken": "taken", "most": "max_slots"},
    Scale: {
        "resting": "suspended_blocks",
        "arrivals": "new_sources",
        "stayers": "repeating_sources",
        "heavy": "heavy",
        "loss": "loss",
        "shift": "shift",
        "regulars": "persistent",
        "arrived": "new_count",
        "stayed": "repeating_count",
        "waiting": "unlearned",
        "widths": "widths",
        "surprise": "surprise_share",
        "usual": "usual",
    },
    Signal: {
        "limit": "threshold",
        "trend": "trend",
        "sight": "readiness",
        "last": "previous",
        "last_start": "previous_start",
        "waiting": "unlearned",
        "distrusted": "untypical_readings",
        "run": "exceedance",
    },
    Exceedance: {"surplus": "surplus", "windows": "windows", "peak": "peak"},
    NewSources: {"surge": "volume", "last_surge": "previous_volume"},
    RepeatingNewSources: {},
    Heavy: {
        "ceilings": "source_peaks",
        "level": "lasting_volume",
        "levels": "latest_volumes",
        "bulk": "usual_bulk",
        "volumes": "block_packets",
        "unfaded": "blocks_since_decay",
        "surprises": "surprises",
    },
    Loss: {},
    Shift: {},
    SourcePeaks: {"keys": "keys", "heights": "peaks", "size": "size", "small": "peak_floor"},
    PersistentSources: {"sitting": "confirmed", "last": "last", "present": "filling"},
    SourceSpan: {
        "sources": "sources",
        "blocks": "blocks",
        "nanoseconds": "nanoseconds",
        "extra_windows": "extra_windows",
    },
    RecentWindows: {"sightings": "windows", "sources": "sources"},
    WindowStats: {
        "block": "block",
        "now": "now",
        "seconds": "seconds",
        "since": "since",
        "arrivals": "new_sources",
        "stayers": "repeating_sources",
        "novelty": "novelty",
    },
    HeaderBuffer: {"traces": "samples"},
    HeaderSample: {
        "now": "now",
        "seconds": "seconds",
        "packets": "packets",
        "bytes": "bytes",
        "headers": "headers",
        "is_calm": "is_calm",
    },
    Episode: {
        "kind": "kind",
        "why": "why",
        "selector": "selector",
        "began_at": "began_at",
        "ended_at": "ended_at",
        "usual": "usual",
        "usual_rate": "usual_rate",
        "closed_at": "closed_at",
        "verdict": "verdict",
        "record": "record",
        "announced": "announced",
        "lookback": "lookback",
        "recurs": "recurs",
        "peak": "peak_novelty",
        "dossier": "headers",
        "is_unconfirmed": "is_unconfirmed",
        "unobserved_seconds": "unobserved_seconds",
        "described_share": "described_share",
    },
    Verdict: {
        "is_major": "is_major",
        "reason": "reason",
        "is_attack": "is_attack",
        "is_answered": "is_answered",
        "is_usual_mix": "is_usual_mix",
        "is_backscatter": "is_backscatter",
        "is_whole_connections": "is_whole_connections",
        "answers": "answers",
    },
    TrafficSelector: {
        "began": "began",
        "ended": "ended",
        "evidence": "evidence",
        "unlisted": "unlisted",
        "unreviewed": "unreviewed",
        "missing": "missing",
        "lull": "quiet_period",
        "blame": "attribution",
        "crest": "peak_rate",
        "present_rate": "present_rate",
    },
    SourceSelector: {
        "alarmed": "alarmed",
        "follows_missing": "follows_missing",
        "absence": "absence",
        "ceilings": "allowed",
        "lost": "lost_sources",
        "visitors": "background",
        "inflow": "new_source_activity",
        "presence": "activity",
    },
    FloodSelector: {
        "keys": "keys",
        "baseline": "baseline",
        "margin": "margin",
        "background": "background",
        "usual_senders": "usual_senders",
        "has_usual_senders": "has_usual_senders",
        "activity": "activity",
        "responders": "responders",
        "selected_packets": "selected_packets",
        "new_sources": "new_sources",
        "latest_new_sources": "latest_new_sources",
    },
    SourceTotals: {
        "sources": "sources",
        "returned": "returned",
        "packets": "packets",
        "samples": "samples",
        "windows": "windows",
        "seconds": "seconds",
        "packets_per_sample": "packets_per_sample",
    },
    BackgroundArrivals: {
        "rate": "rate",
        "packets": "packets",
        "seconds": "seconds",
        "is_staying": "is_sending",
        "rate_each": "rate_each",
    },
    Cusum: {"debt": "deficit"},
    NewSourceActivity: {
        "usual": "usual_rate",
        "excess": "excess_rate",
        "seen_at": "active_at",
        "lately": "latest_excesses",
    },
    SourceActivity: {"level": "usual"},
    Attribution: {
        "followed": "followed",
        "named": "named",
        "doubt": "bystander_share",
        "sources": "sources",
        "packets": "packets",
    },
    PeakRate: {"highest": "highest", "packets": "packets", "seconds": "seconds"},
    PresentRate: {"packets": "packets", "seconds": "seconds"},
    EpisodeHeaders: {
        "suspects": "selected",
        "latest": "latest",
        "until": "until",
        "usual": "usual",
        "usual_packets": "usual_packets",
        "usual_bytes": "usual_bytes",
    },
}

COLUMNS: dict[np.dtype, dict[str, str]] = {
    Header: {
        "time": "time",
        "high": "high",
        "low": "low",
        "to_high": "to_high",
        "to_low": "to_low",
        "exporter_high": "exporter_high",
        "exporter_low": "exporter_low",
        "priority": "priority",
        "packets": "packets",
        "samples": "samples",
        "record_packets": "record_packets",
        "dispersion": "dispersion",
        "ingress": "ingress",
        "egress": "egress",
        "watches": "watches",
        "size": "size",
        "ip_length": "ip_length",
        "source_port": "source_port",
        "destination_port": "destination_port",
        "link": "link",
        "protocol": "protocol",
        "flags": "flags",
        "fragment": "fragment",
        "is_extended": "is_extended",
        "wrapping": "wrapping",
        "ip_at": "ip_at",
        "icmp_type": "icmp_type",
        "stored": "stored",
        "frame": "frame",
    },
    WindowEntry: {
        "tick": "tick",
        "start": "start",
        "clock": "clock",
        "sources": "sources",
        "noise": "noise",
        "role": "role",
        "normal": "normal",
        "pinned": "pinned",
    },
    RowMark: {
        "entries": "entries",
        "columns": "columns",
        "cells": "cells",
        "spills": "spills",
        "total": "total",
    },
    TimedFlow: {
        "start": "start",
        "end": "end",
        "high": "high",
        "low": "low",
        "to_high": "to_high",
        "to_low": "to_low",
        "exporter_high": "exporter_high",
        "exporter_low": "exporter_low",
        "packets": "packets",
        "bytes": "bytes",
        "rate": "rate",
        "ingress": "ingress",
        "egress": "egress",
        "source_port": "source_port",
        "destination_port": "destination_port",
        "protocol": "protocol",
        "flags": "flags",
        "vlan": "vlan",
        "is_outgoing": "is_outgoing",
    },
    PeakRow: {"key": "key", "time": "time", "packets_per_second": "packets_per_second"},
    Entry: {"index": "index", "share": "share"},
    PeakEntry: {"key": "key", "peaks": "peaks", "is_group": "is_group"},
    SourceEntry: {"key": "key", "since": "since", "last": "last", "packets": "packets"},
}
