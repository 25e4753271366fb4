"""Gives an episode its verdict: by the rules for its kind, and then by what has been accepted or has become routine."""

import numpy as np

from netdensest.detect.link import LinkModel
from netdensest.episodes.acceptance import Acceptances
from netdensest.episodes.episode import Episode
from netdensest.episodes.record_builder import RecordBuilder
from netdensest.episodes.severity import OVER_HOST_LIMIT, Verdict, grade_routine
from netdensest.episodes.source_verdict import grade_gain, grade_missing


def current_verdict(
    episode: Episode,
    own: np.ndarray,
    link: LinkModel,
    acceptances: Acceptances,
    records: RecordBuilder,
    *,
    is_live: bool,
) -> Verdict:
    """Return the verdict on an episode, of whose packets `own` is a sample. Once announced as major, it stays so."""
    verdict = episode.verdict  # a flood was graded when its alarm came
    if episode.record and episode.record.severity == "major":
        return verdict
    if episode.kind == "loss":
        verdict = grade_missing(episode, link, records.signatures, records.settings, is_live=is_live)
    elif not episode.flood_keys:
        verdict = grade_gain(episode, own, link, records.settings)
    if number := acceptances.covering(own, episode.selector.peak_packets_per_second, link.clock.now):
        return Verdict(False, f"It is like episode {number}, which was accepted as normal")
    if episode.kind == "heavy" and episode.recurs and verdict.reason != OVER_HOST_LIMIT:
        return grade_routine(verdict)
    return verdict
