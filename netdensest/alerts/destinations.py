"""Builds the destinations of alerts from the settings."""

import socket
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeVar

from netdensest.alerts.alertmanager import Alertmanager
from netdensest.alerts.destination import CUSTOMER, Destination
from netdensest.alerts.hook import Hook
from netdensest.alerts.notify import MAIL_SCHEMES, Mail, Notifier
from netdensest.alerts.pagers import PAGERS
from netdensest.alerts.webhook import Webhook
from netdensest.errors import UsageError
from netdensest.render.text import printable
from netdensest.settings import Settings
from netdensest.settings.options import settings_of
from netdensest.settings.secrets import NotifyUrl, Secret

ROUTE_SETTINGS = {"notify", CUSTOMER, "alertmanager", "webhook", "webhook_headers", "hook"}

Routes = Mapping[str | None, Sequence[Destination]]
S = TypeVar("S", bound=Secret)


def destinations(
    settings: Settings, watch: str | None, *, skip_unavailable: bool = False
) -> list[Destination]:
    """Return the destinations of a watch, without duplicates. Their secrets are read anew.

    With `skip_unavailable`, systemd credentials are skipped if this process is not the service, which alone has
    them.
    """

    def read(*secrets: S) -> list[S]:
        return [
            value
            for secret in secrets
            if secret.is_available or not skip_unavailable
            for value in secret.values()
        ]

    def labelled(kind: str, urls: list[S]) -> Iterator[tuple[S, str]]:
        for number, url in enumerate(urls, 1):
            yield url, kind + f" {number}" * (len(urls) > 1) + f" of {watch}" * bool(watch)

    settings = settings_of(settings, watch)
    headers = read(*settings.webhook_headers)
    found: list[Destination] = [
        Webhook(url, headers, label) for url, label in labelled("webhook", read(settings.webhook))
    ]
    for url, label in labelled("notify", read(*settings.notify)):
        found += _notifiers(url, label)
    for url, label in labelled(CUSTOMER, read(*settings.notify_customer)):
        for notifier in _notifiers(url, label):
            notifier.kind = CUSTOMER
            found.append(notifier)
    found += [
        Alertmanager(url, label) for url, label in labelled("alertmanager", read(*settings.alertmanager))
    ]
    return list({destination.key: destination for destination in found}.values())


def hook_of(settings: Settings) -> Hook | None:
    return Hook(settings.hook) if settings.hook else None


def _notifiers(url: NotifyUrl, label: str) -> list[Notifier]:
    scheme = url.partition(":")[0].lower()
    if scheme in MAIL_SCHEMES:
        return list(Mail.for_each_recipient(url, label))
    return [PAGERS.get(scheme, Notifier)(url, label)]


def routes(settings: Settings, *, skip_unavailable: bool = False) -> Routes:
    """Return the destinations of each watch that sets its own, and under None those of all other watches."""
    _check(settings)
    names = [watch.name for watch in settings.watches if dict(watch.overrides).keys() & ROUTE_SETTINGS]
    return {name: destinations(settings, name, skip_unavailable=skip_unavailable) for name in (None, *names)}


def _check(settings: Settings) -> None:
    """Raise UsageError for a setting that would do nothing, or that would tell a customer of others' traffic."""
    if settings.notify_customer:
        raise UsageError(
            "notify_customer would tell one customer of all attacks; move it into that customer's watch"
        )
    hooks = {settings.hook, *(dict(watch.overrides).get("hook", "") for watch in settings.watches)} - {""}
    for program in hooks:
        Hook(program)  # this raises if the program cannot be run
    if settings.hook_hold and not hooks:
        raise UsageError("hook_hold delays the end of a hook, and none is set; set hook, or remove hook_hold")
    for watch in settings.watches:
        own = dict(watch.overrides)
        if own.get("hook_hold") and not own.get("hook", settings.hook):
            raise UsageError(f"watches: {watch.name}: hook_hold needs a hook; set hook, or remove hook_hold")
        if own.get(CUSTOMER) and not watch.addresses:
            raise UsageError(
                f"watches: {watch.name}: notify_customer needs the customer's addresses; "
                "give the watch networks, destination or own_networks"
            )


def instance_name(settings: Settings, input_name: str = "") -> str:
    """Return the name by which alerts identify their sender: the `instance` setting, or else the host and input."""
    link = input_name or settings.interface or settings.follow
    if not link and settings.flows.is_on:
        link = f"flows on {settings.flows}"
    return printable(settings.instance or f"{socket.gethostname()} {link}".strip())
