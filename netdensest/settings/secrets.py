"""Settings that must not be shown. Each may name a file or a systemd credential in place of its value."""

import os
import re
from pathlib import Path
from typing import ClassVar, Self

from netdensest.errors import UsageError
from netdensest.settings.addresses import Url
from netdensest.settings.textfile import read_text

MASK = "****"
REFERENCES = "file:", "credential:"
LARGEST_FILE = 1 << 16


class Secret(str):
    """No message quotes one."""

    __slots__ = ()
    SEPARATOR: ClassVar = r"[\r\n]+"

    @classmethod
    def parse(cls, text: str) -> Self:
        if MASK in text:
            raise ValueError(f"{MASK} is a mask; put the secret back, or save `config show` to a file with >")
        if text and not text.startswith(REFERENCES):
            cls.check(text)
        return cls(text)

    @classmethod
    def check(cls, text: str) -> None:
        raise NotImplementedError

    @property
    def masked(self) -> str:
        """What comes before the first colon is a scheme, or a header's name."""
        if not self or self.startswith(REFERENCES):
            return str(self)
        return re.sub(r"(:(//| *)).*", rf"\1{MASK}", self, count=1)

    @property
    def is_at_hand(self) -> bool:
        """A credential is there only for the service."""
        return not self.startswith("credential:") or "CREDENTIALS_DIRECTORY" in os.environ

    def values(self) -> list[Self]:
        """Itself, or the lines of the file that it names."""
        if not self.startswith(REFERENCES):
            return [self] * bool(self)
        if not self.is_at_hand:
            raise UsageError(
                f"{self} exists only under systemd, with LoadCredential=; elsewhere use file:PATH"
            )
        kind, _, name = self.partition(":")
        path = Path(os.environ["CREDENTIALS_DIRECTORY"] if kind == "credential" else "", name.strip())
        lines = [line.strip() for line in read_text(str(path), "the secret", LARGEST_FILE).splitlines()]
        found = [type(self)(line) for line in lines if line and not line.startswith("#")]
        try:
            for value in found or [type(self)("?")]:
                self.check(value)
        except ValueError as error:
            raise UsageError(f"{path}: {error}") from None
        return found

    def scrubbed(self, text: str) -> str:
        """Another program's words, without any part of this."""
        for part in sorted(re.findall(r"[^\s/?&=:@#]{4,}", self.partition(":")[2]), key=len, reverse=True):
            text = text.replace(part, MASK)
        return text


class WebhookUrl(Secret):
    __slots__ = ()

    @classmethod
    def check(cls, text: str) -> None:
        Url.parse(text)


class NotifyUrl(Secret):
    __slots__ = ()
    SEPARATOR = r"[\s,]+(?=[a-zA-Z][\w+.-]*://|file:|credential:)"

    @classmethod
    def check(cls, text: str) -> None:
        if not re.fullmatch(r"[a-zA-Z][\w+.-]*://.*", text) or not text.isprintable():
            raise ValueError(
                "write an Apprise URL, such as slack://A/B/C or mailto://USER:PASSWORD@example.com"
            )


class HttpHeader(Secret):
    __slots__ = ()

    @classmethod
    def check(cls, text: str) -> None:
        if not re.fullmatch(r"[\w!#$%&'*+.^`|~-]+: *[!-~][ -~]*", text, re.ASCII):
            raise ValueError("write a header such as 'Authorization: Bearer TOKEN', in quotes")
