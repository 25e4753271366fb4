"""The input that the settings name."""

import logging
import sys

from netdensest.capture.live.follow import FollowSource
from netdensest.capture.live.interface import InterfaceSource
from netdensest.capture.live.sniffer import SnifferSource
from netdensest.capture.live.source import Source
from netdensest.capture.live.udp import UdpSource
from netdensest.errors import UsageError
from netdensest.pipeline import Intake
from netdensest.settings import Settings

log = logging.getLogger(__name__)


def make_source(settings: Settings, intake: Intake) -> Source:
    if bool(settings.interface) + bool(settings.follow) + settings.flows.is_on != 1:
        raise UsageError("name exactly one input: --interface NAME, --follow FOLDER or --flows HOST:PORT")
    if settings.interface:
        use_ring = sys.platform == "linux" and settings.capture != "scapy"
        return (InterfaceSource if use_ring else SnifferSource)(settings, intake.decode)
    if settings.filter or settings.direction != "both" or (settings.follow and settings.sample_rate != 1):
        raise UsageError("filter, direction and sample_rate need an interface; select with keep or ignore")
    if not intake.flows:
        return FollowSource(settings.follow, intake.decode)
    if settings.window == Settings().window:
        log.info(
            "windows are %s wide for sFlow, and widen to 10 s if NetFlow or IPFIX arrives", settings.window
        )
    return UdpSource(settings.flows, intake.flows)
