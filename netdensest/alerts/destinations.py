"""The destinations that the settings name."""

import socket
from typing import TypeVar

from netdensest.alerts.destination import Destination
from netdensest.alerts.notify import Notifier
from netdensest.alerts.webhook import Webhook
from netdensest.outputs.text import printable
from netdensest.settings import Settings
from netdensest.settings.options import settings_of
from netdensest.settings.secrets import Secret

S = TypeVar("S", bound=Secret)


def destinations(settings: Settings, *, only_at_hand: bool = False) -> list[Destination]:
    """Their secrets are read anew. With `only_at_hand`, credentials are passed over outside the service."""

    def read(*secrets: S) -> list[S]:
        return [
            value for secret in secrets if secret.is_at_hand or not only_at_hand for value in secret.values()
        ]

    headers = read(*settings.webhook_headers)
    found = [
        *(Webhook(url, headers) for url in read(settings.webhook)),
        *map(Notifier, read(*settings.notify)),
    ]
    return list({destination.key: destination for destination in found}.values())


def routes(settings: Settings, *, only_at_hand: bool = False) -> dict[str | None, list[Destination]]:
    """Those of each watch that has its own, and under None those of the rest."""
    choosy = [
        w.name
        for w in settings.watches
        if dict(w.overrides).keys() & {"notify", "webhook", "webhook_headers"}
    ]
    return {
        name: destinations(settings_of(settings, name), only_at_hand=only_at_hand) for name in (None, *choosy)
    }


def instance_name(settings: Settings, input_name: str = "") -> str:
    link = (
        input_name
        or settings.interface
        or settings.follow
        or settings.flows.is_on * f"flows on {settings.flows}"
    )
    return printable(settings.instance or f"{socket.gethostname()} {link}".strip())
