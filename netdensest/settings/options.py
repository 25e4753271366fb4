"""Each setting as users meet it, and how what they wrote becomes its value."""

import difflib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args, get_origin

import msgspec

from netdensest.errors import UsageError
from netdensest.settings import Settings
from netdensest.settings.watches import KEYS, LIMITS, LONGEST_NAME, MOST_WATCHES, Watch

_BOOLEANS = {"true": True, "yes": True, "on": True, "1": True}
_BOOLEANS |= {"false": False, "no": False, "off": False, "0": False}


@dataclass(frozen=True)
class Option:
    """One field of `Settings`, as users meet it."""

    name: str
    kind: Any  # of the value, or of each item of a list
    is_list: bool
    default: Any
    help: str
    section: str
    least: Any
    most: Any

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    @property
    def choices(self) -> tuple[str, ...]:
        return get_args(self.kind) if get_origin(self.kind) is Literal else ()

    @property
    def takes_many(self) -> bool:
        return self.is_list or hasattr(self.kind, "IS_JOINED")

    def read(self, given: Any, origin: str) -> Any:
        """The typed value of what a user wrote; `origin` says where, for the error message."""
        if self.kind is Watch:
            return _read_watches(given, origin)
        try:
            if self.is_list:
                texts = given if isinstance(given, list | tuple) else [given]
                separator = getattr(self.kind, "SEPARATOR", r"[,;\s]+")
                items = [item for text in texts for item in re.split(separator, str(text).strip()) if item]
                return tuple(map(self._parse, items))
            if isinstance(given, list | tuple) and self.takes_many:
                given = ",".join(map(str, given))
            if isinstance(given, list | tuple):
                raise ValueError("it takes one value, not a list")
            value = self._parse(str(given).strip())
            if self.least is not None and not self._parse(str(self.least)) <= value <= self._parse(
                str(self.most)
            ):
                raise ValueError(f"{given} is out of range; choose from {self.least} to {self.most}")
        except ValueError as error:
            raise UsageError(f"{origin}: {error}") from None
        return value

    def _parse(self, text: str) -> Any:
        if self.choices:
            choice = text.lower().replace("_", "-")
            if choice not in self.choices:
                raise ValueError(f"{text!r} is not one of {', '.join(self.choices)}")
            return choice
        if self.kind is bool:
            if text.lower() not in _BOOLEANS:
                raise ValueError(f"{text!r} is neither true nor false")
            return _BOOLEANS[text.lower()]
        if hasattr(self.kind, "parse"):
            return self.kind.parse(text)
        try:
            return self.kind(text)
        except ValueError:
            wanted = "a whole number such as 2048" if self.kind is int else "a number such as 1.5"
            raise ValueError(f"{text!r} is not {wanted}") from None


def _options() -> Iterator[Option]:
    for field in msgspec.structs.fields(Settings):
        kind, meta = get_args(field.type)
        is_list = get_origin(kind) is tuple
        kind = get_args(kind)[0] if is_list else kind
        yield Option(field.name, kind, is_list, field.default, meta.description, **meta.extra)


OPTIONS = {option.name: option for option in _options()}


WATCH_SECTIONS = "windows", "history", "matching", "episodes", "alerts"
OVERRIDABLE = {name for name, option in OPTIONS.items() if option.section in WATCH_SECTIONS} | {
    "keep",
    "ignore",
}
OVERRIDABLE -= {"memory_limit", "retention"}  # all watches share the memory and the record


def option_named(name: str, origin: str) -> Option:
    if name in OPTIONS:
        return OPTIONS[name]
    close = difflib.get_close_matches(name, OPTIONS, n=1)
    cure = f"did you mean {close[0]}?" if close else "`netdensest config show` lists them"
    raise UsageError(f"{origin}: there is no setting {name!r}; {cure}")


def settings_of(settings: Settings, name: str | None) -> Settings:
    """Those in force for a watch."""
    overrides = next((watch.overrides for watch in settings.watches if watch.name == name), ())
    return msgspec.structs.replace(settings, **dict(overrides)) if overrides else settings


def _read_watches(given: Any, origin: str) -> tuple[Watch, ...]:
    example = "write `customer: {destination: [198.51.100.0/24]}`"
    if not isinstance(given, Mapping):
        raise UsageError(f"{origin}: expected a name for each watch, in a configuration file; {example}")
    if len(given) > MOST_WATCHES:
        raise UsageError(f"{origin}: there are {len(given):,}, and the limit is {MOST_WATCHES:,}")
    for name, keys in given.items():
        if (
            not isinstance(name, str)
            or not name.strip()
            or len(name) > LONGEST_NAME
            or not name.isprintable()
        ):
            raise UsageError(f"{origin}: a watch's name is 1 to {LONGEST_NAME} printable characters")
        if not isinstance(keys or {}, Mapping):
            raise UsageError(f"{origin}: {name}: expected its keys; {example}")
    return tuple(_read_watch(name, keys or {}, f"{origin}: {name}") for name, keys in given.items())


def _read_watch(name: str, keys: Mapping[str, Any], origin: str) -> Watch:
    criteria, overrides = {}, {}
    for spelt, given in keys.items():
        key = spelt.strip().lower().replace("-", "_")
        if key in LIMITS:
            numbers = Option(key, int, True, (), "", "", None, None).read(given, f"{origin}: {key}")
            if not all(0 <= number <= LIMITS[key] for number in numbers):
                raise UsageError(f"{origin}: {key}: choose from 0 to {LIMITS[key]}")
            criteria[key] = numbers
        elif key in KEYS:
            criteria[key] = OPTIONS["direction" if key == "direction" else "keep"].read(
                given, f"{origin}: {key}"
            )
        elif key in OVERRIDABLE:
            overrides[key] = OPTIONS[key].read(given, f"{origin}: {key}")
        elif key in OPTIONS:
            raise UsageError(f"{origin}: {key} holds for all watches; move it to the top level")
        else:
            close = difflib.get_close_matches(key, [*KEYS, *OVERRIDABLE], n=1)
            cure = f"did you mean {close[0]}?" if close else f"use {', '.join(KEYS)}, or a setting"
            raise UsageError(f"{origin}: there is no key {spelt!r}; {cure}")
        if criteria.get(key) == ():
            raise UsageError(f"{origin}: {key} is empty; leave it out, if any is to fit")
    return Watch(name, **criteria, overrides=tuple(overrides.items()))
