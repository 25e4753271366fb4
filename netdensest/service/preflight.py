"""Checks that the daemon could start with some settings, as far as that is known without opening the input."""

import errno
import os
import socket
import sys
from pathlib import Path

from netdensest.alerts.destinations import routes
from netdensest.capture.file_access import STANDARD_INPUT
from netdensest.capture.live import bpf
from netdensest.errors import InputError, UsageError
from netdensest.settings import Settings
from netdensest.settings.addresses import Endpoint
from netdensest.settings.memory_budget import with_fitting_limit
from netdensest.settings.options import settings_of
from netdensest.settings.tls import tls_context

MAX_INTERFACE_NAME_BYTES = 15  # Linux's IFNAMSIZ, less the final NUL
ONE_INPUT_MESSAGE = "name exactly one input: --interface NAME, --follow FOLDER or --flows HOST:PORT"


def check_settings(settings: Settings) -> None:
    """Raise UsageError if the settings cannot work. They need not name an input, as the command line may."""
    try:
        with_fitting_limit(settings)
        check_input(settings)
        _check_environment(settings)
    except InputError as error:
        raise UsageError(str(error)) from None


def uses_packet_ring(settings: Settings) -> bool:
    return sys.platform == "linux" and settings.capture != "scapy"


def check_input(settings: Settings) -> None:
    """Raise an error if there are several inputs, or if the input is unusable or has options that it cannot take."""
    if bool(settings.interface) + bool(settings.follow) + settings.flows.is_on > 1:
        raise UsageError(ONE_INPUT_MESSAGE)
    if settings.follow or settings.flows.is_on:
        if settings.filter:
            raise UsageError("filter needs an interface; select with keep or ignore")
    elif settings.filter:
        bpf.compile_expression(
            settings.filter,
            bpf.DLT_RAW if settings.interface == "any" and uses_packet_ring(settings) else bpf.DLT_EN10MB,
        )
    if (
        settings.interface
        and not uses_packet_ring(settings)
        and (settings.direction, settings.sample_rate) != ("both", 1)
    ):
        raise UsageError("direction and sample_rate need Linux's packet ring; leave them out")
    if uses_packet_ring(settings) and len(os.fsencode(settings.interface)) > MAX_INTERFACE_NAME_BYTES:
        raise UsageError(f"{settings.interface!r} is too long for an interface name; `ip link` lists them")
    if (path := settings.follow) not in ("", STANDARD_INPUT):
        is_usable = os.access(path, os.X_OK) if os.path.isdir(path) else os.path.isfile(path)
        if not (is_usable and os.access(path, os.R_OK)):
            raise InputError(
                f"{path} is no folder or file that this user can read; name the one that is written to"
            )


def _check_environment(settings: Settings) -> None:
    """Check what the settings refer to: local addresses, the state folder, alert destinations and ASN databases."""
    for name, endpoint in (*(("flows", each) for each in settings.flows.each), ("listen", settings.listen)):
        if endpoint.is_on:
            _check_address(name, endpoint)
    if settings.state_dir:
        path = Path(settings.state_dir).absolute()
        # The path itself, or its first parent that exists.
        nearest = next(filter(os.path.lexists, [path, *path.parents]))
        if not os.path.isdir(nearest):
            raise UsageError(f"state_dir: {nearest} is no folder; choose another")
    routes(settings, skip_unavailable=True)
    tls_context(settings, skip_unavailable=True)
    names = [None, *(watch.name for watch in settings.watches)]
    asn_paths = {settings_of(settings, name).asn_database for name in names}
    if any(asn_paths) or settings.country_database:
        from netdensest.storage.address_databases import ASNS, COUNTRIES, AddressDatabase

        for file, kind in [*((each, ASNS) for each in asn_paths), (settings.country_database, COUNTRIES)]:
            if file:
                AddressDatabase(file, kind)


def _check_address(name: str, endpoint: Endpoint) -> None:
    """Check that the address can be bound. Any free port is used, since a running daemon may hold the real one."""
    try:
        family, address = endpoint.with_port(0).resolve()
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.bind(address)
    except OSError as error:
        cause = "it is no address of this machine" if error.errno == errno.EADDRNOTAVAIL else error.strerror
        raise UsageError(f"{name}: cannot use {endpoint.host}: {cause}; choose another") from None
