"""The input that the settings name."""

import logging

from netdensest.capture.live.follow import FollowSource
from netdensest.capture.live.interface import InterfaceSource
from netdensest.capture.live.sniffer import SnifferSource
from netdensest.capture.live.source import Source
from netdensest.capture.live.udp import UdpSource
from netdensest.errors import UsageError
from netdensest.service.preflight import ONE_INPUT, check_input, uses_the_ring
from netdensest.settings import Settings
from netdensest.windows.intake import Intake

log = logging.getLogger(__name__)


def make_source(settings: Settings, intake: Intake) -> Source:
    if not (settings.interface or settings.follow or settings.flows.is_on):
        raise UsageError(ONE_INPUT)
    check_input(settings)
    if settings.interface:
        return (InterfaceSource if uses_the_ring(settings) else SnifferSource)(settings, intake.decode)
    if not intake.flows:
        return FollowSource(settings.follow, intake.decode)
    if settings.window == Settings().window:
        log.info(
            "windows are %s wide for sFlow, and widen to 10 s if NetFlow or IPFIX brings most of the data",
            settings.window,
        )
    return UdpSource(settings.flows.each, intake.flows)
