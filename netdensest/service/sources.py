"""The input that the settings name."""

import sys

from netdensest.capture.live.follow import FollowSource
from netdensest.capture.live.interface import InterfaceSource
from netdensest.capture.live.sniffer import SnifferSource
from netdensest.capture.live.source import Source
from netdensest.capture.reader import Decoder
from netdensest.errors import UsageError
from netdensest.settings import Settings


def make_source(settings: Settings, decode: Decoder) -> Source:
    if bool(settings.interface) + bool(settings.follow) != 1:
        raise UsageError("name exactly one input: --interface NAME or --follow FOLDER")
    if settings.follow:
        if settings.filter or settings.sample_rate != 1 or settings.direction != "both":
            raise UsageError(
                "filter, direction and sample_rate apply to an interface only; use keep or ignore"
            )
        return FollowSource(settings.follow, decode)
    use_ring = sys.platform == "linux" and settings.capture != "scapy"
    return (InterfaceSource if use_ring else SnifferSource)(settings, decode)
