"""Traffic through a real replay: a capture is written, read with its headers, and analysed."""

import tempfile
from copy import deepcopy
from ipaddress import ip_address
from pathlib import Path

import numpy as np

from benchmarks.scenes import Traffic, next_tick
from netdensest.capture.files import Captures
from netdensest.episodes.signatures import SignatureIndex
from netdensest.history.query import Query
from netdensest.pipeline import Analysis, AnalysisState
from netdensest.records import EpisodeEnd, EpisodeStart, WindowRecord
from netdensest.render.jsonl import json_line
from netdensest.settings import Settings
from netdensest.settings.units import SECOND, parse_time
from netdensest.storage.encoding import from_stored, to_stored
from netdensest.storage.statefile import read_state, write_state
from netdensest.windows.intake import Intake
from tests.builders import START, WIDTH


def by_window(sources_of, windows):
    """Traffic from a function of the window's number."""
    parts = [np.asarray(sources_of(i), np.uint32) for i in range(windows)]
    times = [START + (i + np.linspace(0.01, 0.99, len(part))) * WIDTH for i, part in enumerate(parts)]
    return Traffic(np.concatenate(times) / SECOND, np.concatenate(parts))


class Link:
    """One analysis that traffic is played through, with the records that it has made."""

    def __init__(self, signatures=None, **settings):
        self.signatures = signatures or SignatureIndex()  # which a session loads from its episode store
        self.analysis = Analysis(Settings(**{"history": 256} | settings), self.signatures)
        self.records, self.named, self.onset, self.rest = [], {}, 0, None

    @classmethod
    def after(cls, traffic, seconds, **settings):
        """One that has seen the first seconds of the traffic. Its times count from there, where `rest` begins."""
        link = cls(**settings)
        link.onset = next_tick(traffic.start + seconds)
        link.rest = traffic.between(link.onset, np.inf)
        return link.play(traffic.between(0, link.onset))

    def play(self, traffic):
        """Replay traffic of which only the sources are known. Its packets are UDP, all to one host."""
        with tempfile.TemporaryDirectory() as folder:
            return self.replay(traffic.write(Path(folder, "traffic.pcap")))

    def replay(self, *paths, until=np.inf):
        """Replay captures, merged by time, up to a time in seconds since the epoch."""
        intake = Intake(Settings(), headers=True)
        for window in intake.windows(intake.read(Captures(paths))):
            if window.start >= until * SECOND:
                break
            self._keep(self.analysis.process(window, Query(window.sources)))
        self._keep(self.analysis.close_step())
        assert all(map(json_line, self.records))  # no numpy number has leaked in
        return self

    def _keep(self, results):
        self.records += results.records
        self.named |= {each.record.episode: each.block_list for each in results.snapshots}

    def restarted(self, **settings):
        """A copy that goes on from a checkpoint, with no records yet."""
        link = Link(deepcopy(self.signatures), **settings)
        with tempfile.TemporaryFile() as file:
            write_state(file, to_stored(self.analysis.snapshot()))
            file.seek(0)
            link.analysis.restore(from_stored(AnalysisState, read_state(file)[0]))
        link.onset, link.rest = self.onset, self.rest
        return link

    def calm(self, seconds, since=0):
        return self.rest.between(self.onset + since, self.onset + since + seconds)

    def attacked(self, senders, share, seconds, then=0):
        calm = self.calm(seconds + then)
        return self.play(calm + calm.attack(senders, share, self.onset, seconds))

    def at(self, time):
        return parse_time(time) / SECOND - self.onset

    def major_at(self, number=None):
        """When the window that made an episode major was over."""
        majors = [
            r for r in self.records if getattr(r, "severity", "") == "major" and number in (None, r.episode)
        ]
        return self.at(majors[0].time) + WIDTH / SECOND

    @property
    def windows(self):
        return [record for record in self.records if isinstance(record, WindowRecord)]

    @property
    def starts(self):
        return [record for record in self.records if isinstance(record, EpisodeStart)]

    @property
    def ends(self):
        return [record for record in self.records if isinstance(record, EpisodeEnd)]


def addresses(changes):
    return [int(ip_address(change.source)) for change in changes]
