"""Sends alerts by mail. Each recipient has a queue of its own, so that one who fails repeats nothing for the others."""

import re
from collections.abc import Iterator

from netdensest.alerts.notify import Notifier
from netdensest.settings.secrets import NotifyUrl

MAIL_SCHEMES = "mailto", "mailtos"
# This finds an SMTP reply's code, in the way that Python's errors and Apprise's log print it.
REPLY_CODE_PATTERN = re.compile(r"""(?:\(|refused: )([45]\d\d),? b?['"]""")


class Mail(Notifier):
    """One recipient of a mail URL."""

    @classmethod
    def for_each_recipient(cls, url: NotifyUrl, label: str) -> Iterator["Mail"]:
        """Yield a destination for each address in the URL, whether it is under to, cc or bcc."""
        whole = cls(url, label)
        service = whole._service
        names = dict.fromkeys(sorted(service.cc | service.bcc), False) | {
            address: name for name, address in service.targets
        }
        if len(names) < 2:
            yield whole
            return
        for address, name in names.items():
            part = cls(url, f"{label} to {address}", variant=address)
            part._service.targets, part._service.cc, part._service.bcc = [(name, address)], set(), set()
            yield part

    def _is_refusal(self, reason: str) -> bool:
        """Replies that start with 5 are permanent, and those with 4 temporary (RFC 5321, section 4.2.1)."""
        return any(code.startswith("5") for code in REPLY_CODE_PATTERN.findall(reason))
