"""The episodes that one watch is following, and which packets belong to each."""

import numpy as np

from netdensest.describe.episode_headers import COLLECT_EVERY_WINDOWS, EpisodeHeaders
from netdensest.detect.floods.keys import UNRELATED, FloodKey, relations
from netdensest.detect.link import LinkModel
from netdensest.episodes.constants import (
    MAX_OPEN_FLOODS,
    MIN_TAKEOVER_SHARE,
    SAME_ONSET_SECONDS,
    SAME_ONSET_WINDOWS,
)
from netdensest.episodes.episode import Episode
from netdensest.episodes.flood_selector import FloodSelector
from netdensest.episodes.same_traffic import has_sources
from netdensest.episodes.selector import SourceLookup
from netdensest.episodes.source_selector import SourceSelector
from netdensest.windows.prefixes import Grouping


class FollowedEpisodes:
    """The open episodes, oldest first, and those that have ended but are still in some coarse block."""

    def __init__(self, link: LinkModel, grouping: Grouping) -> None:
        self.all: list[Episode] = []
        self._link, self._grouping = link, grouping

    @property
    def open(self) -> list[Episode]:
        return [episode for episode in self.all if episode.closed_at is None] if self.all else []

    @property
    def lookup(self) -> SourceLookup:
        return SourceLookup(self._link.signals.source_table, self._grouping)

    def taken(self, episode: Episode | None = None) -> list[FloodKey]:
        """Return the keys of the open floods. A flood yields only to those that were opened before it."""
        episodes = self.open
        if episode in episodes and episode.flood_keys:
            episodes = episodes[: episodes.index(episode)]
        return [key for other in episodes for key in other.flood_keys]

    def collect_headers(self, episode: Episode) -> EpisodeHeaders:
        return episode.collect_headers(self._link.header_buffer, self.taken(episode), self.lookup)

    def own_packets(self, episode: Episode) -> np.ndarray:
        """Return a sample of the episode's packets, up to now."""
        self.collect_headers(episode)
        return episode.own_packets(self.lookup)

    def collect_if_due(self, episode: Episode) -> None:
        """Collect an episode's packets if the buffer is about to thin them."""
        if self._link.novelty.windows % COLLECT_EVERY_WINDOWS == 0:
            self.collect_headers(episode)

    def merged_by_attack(self, floods: list[Episode]) -> list[Episode]:
        """Make one of those new floods that are the same attack, so that its first record has all its targets."""
        merged: list[Episode] = []
        for flood in floods:
            if same := next((other for other in merged if _is_same_attack(flood, other)), None):
                self._absorb(same, flood)
            else:
                merged.append(flood)
        return merged

    def join_open_flood(self, flood: Episode) -> Episode | None:
        """Add a new flood's packets to the open flood that is the same attack, and return that if there is one."""
        floods = [episode for episode in self.open if episode.flood_keys]
        for episode in reversed(floods):
            if _is_same_attack(flood, episode) or len(floods) >= MAX_OPEN_FLOODS:
                self.collect_headers(episode).fade()
                self._absorb(episode, flood)
                return episode
        return None

    def claim_packets(self, flood: Episode) -> Episode:
        """Take a new flood's packets from the other episodes. Return the one that was about them, or else the flood.

        That episode keeps its number and its records, and goes on with the flood's selector.
        """
        for episode in self.open:
            self.collect_headers(episode)
        if same := next((each for each in reversed(self.open) if self._is_about(each, flood)), None):
            same.continue_as(flood)
            self.all.remove(same)
            self.all.append(same)  # it yields to the floods that were open before
        for episode in self.open:
            if isinstance(episode.selector, SourceSelector):
                episode.selector.release(flood.selector.claimed_keys)
        return same or flood

    def _absorb(self, episode: Episode, flood: Episode) -> None:
        assert isinstance(episode.selector, FloodSelector) and isinstance(flood.selector, FloodSelector)
        self.collect_headers(episode).collect(self.collect_headers(flood).selected)
        episode.selector.absorb(flood.selector, self.lookup.table)
        episode.verdict = episode.verdict if episode.verdict.is_major else flood.verdict

    def _is_about(self, episode: Episode, flood: Episode) -> bool:
        """Whether it is an episode of the source signals with many of the flood's packets, or answers to those."""
        if episode.flood_keys or not episode.headers:
            return False
        return any(
            sample["packets"] @ (relations(sample, flood.flood_keys) != UNRELATED)
            > MIN_TAKEOVER_SHARE * sample["packets"].sum()
            for sample in (episode.own_packets(self.lookup), episode.headers.selected)
        )


def _is_same_attack(flood: Episode, other: Episode) -> bool:
    """Whether a new flood has another's target, or has its vector and began with it, or has its few senders."""
    first, windows = flood.flood_keys[0], flood.selector.evidence.windows
    leeway = max(SAME_ONSET_SECONDS, SAME_ONSET_WINDOWS * flood.selector.seconds / windows)
    began_together = abs(flood.selector.began - other.selector.began) <= leeway
    if any(
        key.place == first.place or (began_together and key.vector == first.vector)
        for key in other.flood_keys
    ):
        return True
    senders, known = flood.selector.attribution.followed, other.selector.attribution.followed
    return flood.kind == other.kind == "heavy" and has_sources(senders, known)
