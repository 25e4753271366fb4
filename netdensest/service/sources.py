"""Chooses the daemon's input from the settings: an interface, a followed folder or pipe, or UDP ports for flows."""

import logging

from netdensest.capture.file_access import STANDARD_INPUT
from netdensest.capture.live.base import LiveInput
from netdensest.capture.live.follow import FolderInput
from netdensest.capture.live.interface import InterfaceInput
from netdensest.capture.live.sniffer import ScapyInput
from netdensest.capture.live.stream import StreamInput
from netdensest.capture.live.udp import UdpInput
from netdensest.errors import UsageError
from netdensest.service.preflight import ONE_INPUT_MESSAGE, check_input, uses_packet_ring
from netdensest.settings import Settings
from netdensest.settings.units import Automatic
from netdensest.windows.intake import Intake

log = logging.getLogger(__name__)


def make_source(settings: Settings, intake: Intake) -> LiveInput:
    """Check the input's settings and return its source, which is not open yet."""
    if not (settings.interface or settings.follow or settings.flows.is_on):
        raise UsageError(ONE_INPUT_MESSAGE)
    check_input(settings)
    if settings.interface:
        return (InterfaceInput if uses_packet_ring(settings) else ScapyInput)(settings, intake.decode)
    if not intake.flows:
        if (settings.direction, settings.sample_rate) != ("both", 1):
            log.info(
                "direction and sample_rate apply to the flow logs that are followed, and not to captures"
            )
        if settings.follow == STANDARD_INPUT:
            return StreamInput(intake.playback(is_live=True))
        return FolderInput(settings.follow, intake.decode, intake.playback(is_live=True))
    if isinstance(settings.window, Automatic):
        log.info(
            "windows are %s wide for sFlow, and widen to 10 s if NetFlow or IPFIX brings most of the data",
            settings.window,
        )
    return UdpInput(settings.flows.each, intake.flows, settings.window, settings.grace)
