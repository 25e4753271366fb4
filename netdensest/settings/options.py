"""Describes each setting as an `Option`, which parses and checks what a user wrote for it."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args, get_origin

import msgspec

from netdensest.errors import UsageError
from netdensest.settings import Settings
from netdensest.settings.addresses import Prefix
from netdensest.settings.prefix_lists import read_prefixes
from netdensest.settings.spelling import closest, not_one_of, suggestion
from netdensest.settings.units import Automatic
from netdensest.settings.watches import CRITERIA, CRITERION_MAXIMA, MAX_NAME_LENGTH, MAX_WATCHES, Watch

_BOOLEANS = {"true": True, "yes": True, "on": True, "1": True}
_BOOLEANS |= {"false": False, "no": False, "off": False, "0": False}


class LocatedText(str):
    """A key or a value of the configuration file, which knows its line."""

    line: int

    def __new__(cls, text: str, line: int) -> "LocatedText":
        located = super().__new__(cls, text)
        located.line = line
        return located


def _at(origin: str, text: object) -> str:
    """Returns `origin` with the line of a text, if that is known."""
    return (
        re.sub(r"(?<=, line )\d+", str(text.line), origin, count=1)
        if isinstance(text, LocatedText)
        else origin
    )


@dataclass(frozen=True)
class Option:
    """One field of `Settings`, with its flag, help text, range and parser."""

    name: str
    kind: Any  # of the value, or of each item of a list
    is_list: bool
    default: Any
    help: str
    section: str
    minimum: Any  # these two as a user would write them, or None if there is no range
    maximum: Any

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
        """Returns the typed value of what a user wrote. `origin` says where, for the error message."""
        if self.kind is Watch:
            return _read_watches(given, origin)
        if self.is_list and isinstance(given, list) and any(isinstance(item, LocatedText) for item in given):
            return tuple(value for item in given for value in self.read(item, _at(origin, item)))
        try:
            if self.is_list:
                texts = given if isinstance(given, list | tuple) else [given]
                separator = getattr(self.kind, "SEPARATOR", r"[,;\s]+")
                if self.kind is Prefix:
                    return tuple(prefix for text in texts for prefix in read_prefixes(str(text)))
                items = [item for text in texts for item in re.split(separator, str(text).strip()) if item]
                return tuple(map(self._parse, items))
            if isinstance(given, list | tuple) and self.takes_many:
                given = ",".join(map(str, given))
            if isinstance(given, list | tuple):
                raise ValueError("it takes one value, not a list")
            if isinstance(self.default, Automatic) and str(given).strip().lower() == "auto":
                return self.default
            if isinstance(self.default, Automatic) and closest(str(given), ["auto"]):
                raise ValueError(f"cannot read {given!r}; did you mean auto?")
            value = self._parse(str(given).strip())
            if self.minimum is not None:
                lowest, highest = self._parse(str(self.minimum)), self._parse(str(self.maximum))
                if not lowest <= value <= highest:
                    raise ValueError(f"{given} is out of range; choose from {self.minimum} to {self.maximum}")
        except ValueError as error:
            raise UsageError(f"{origin}: {error}") from None
        return value

    def _parse(self, text: str) -> Any:
        if self.choices:
            choice = text.lower().replace("_", "-")
            if choice not in self.choices:
                raise ValueError(not_one_of(text, self.choices))
            return choice
        if self.kind is bool:
            if text.lower() not in _BOOLEANS:
                hint = suggestion(text, ("true", "false"), "write one of the two")
                raise ValueError(f"{text!r} is neither true nor false; {hint}")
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


# A watch may override the settings of these sections.
WATCH_SECTIONS = "windows", "history", "matching", "episodes", "alerts"
PREFIX = Option("prefix", Prefix, False, None, "", "", None, None)  # reads a flag that takes one
OVERRIDABLE = {name for name, option in OPTIONS.items() if option.section in WATCH_SECTIONS}
OVERRIDABLE |= {"keep", "ignore"}
OVERRIDABLE -= {"memory_limit", "retention"}  # all watches share the RAM and the episode store


def option_named(name: str, origin: str) -> Option:
    """Returns the option of that name, or raises a UsageError that suggests the closest name."""
    if name in OPTIONS:
        return OPTIONS[name]
    hint = suggestion(name, OPTIONS, "`netdensest config show` lists them")
    raise UsageError(f"{origin}: there is no setting {name!r}; {hint}")


def settings_of(settings: Settings, name: str | None) -> Settings:
    """Returns the settings in force for the watch `name`: the general ones with its overrides applied."""
    watch = next((watch for watch in settings.watches if watch.name == name), None)
    overrides = dict(watch.overrides) if watch else {}
    if watch and watch.networks:
        overrides["own_networks"] = (*overrides.get("own_networks", settings.own_networks), *watch.networks)
    return msgspec.structs.replace(settings, **overrides) if overrides else settings


def _read_watches(given: Any, origin: str) -> tuple[Watch, ...]:
    example = "write `customer: {destination: [198.51.100.0/24]}`"
    if not isinstance(given, Mapping):
        raise UsageError(f"{origin}: expected a name for each watch, in a configuration file; {example}")
    if len(given) > MAX_WATCHES:
        raise UsageError(f"{origin}: there are {len(given):,}, and the limit is {MAX_WATCHES:,}")
    for name, keys in given.items():
        if (
            not isinstance(name, str)
            or not name.strip()
            or len(name) > MAX_NAME_LENGTH
            or not name.isprintable()
        ):
            raise UsageError(
                f"{_at(origin, name)}: a watch's name is 1 to {MAX_NAME_LENGTH} printable characters"
            )
        if not isinstance(keys or {}, Mapping):
            raise UsageError(f"{_at(origin, name)}: {name}: expected its keys; {example}")
    return tuple(_read_watch(str(name), keys or {}, f"{origin}: {name}") for name, keys in given.items())


def _read_watch(name: str, keys: Mapping[str, Any], origin: str) -> Watch:
    """Parses one watch, whose keys are either criteria for packets or overrides of settings."""
    criteria, overrides = {}, {}
    for spelt, given in keys.items():
        key, origin = spelt.strip().lower().replace("-", "_"), _at(origin, spelt)
        if key in CRITERION_MAXIMA:
            numbers = Option(key, int, True, (), "", "", None, None).read(given, f"{origin}: {key}")
            if not all(0 <= number <= CRITERION_MAXIMA[key] for number in numbers):
                raise UsageError(f"{origin}: {key}: choose from 0 to {CRITERION_MAXIMA[key]}")
            criteria[key] = numbers
        elif key in CRITERIA:
            # The criteria other than `direction` are lists of prefixes, as `keep` is.
            option = OPTIONS["direction" if key == "direction" else "keep"]
            criteria[key] = option.read(given, f"{origin}: {key}")
        elif key in OVERRIDABLE:
            overrides[key] = OPTIONS[key].read(given, f"{origin}: {key}")
        elif key in OPTIONS:
            raise UsageError(f"{origin}: {key} holds for all watches; move it to the top level")
        else:
            hint = suggestion(key, [*CRITERIA, *OVERRIDABLE], f"use {', '.join(CRITERIA)}, or a setting")
            raise UsageError(f"{origin}: there is no key {spelt!r}; {hint}")
        if criteria.get(key) == ():
            raise UsageError(
                f"{origin}: {key} is empty; give it a value, or leave it out to match everything"
            )
    return Watch(name, **criteria, overrides=tuple(overrides.items()))
