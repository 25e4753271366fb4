"""Loads the settings. Flags override environment variables, which override the YAML file."""

from collections.abc import Iterable, Mapping
from typing import Any

import yaml

from netdensest.errors import UsageError
from netdensest.settings import Settings
from netdensest.settings.addresses import ExporterRate, TunnelPort
from netdensest.settings.options import OPTIONS, LocatedText, option_named
from netdensest.settings.secrets import HttpHeader, Secret
from netdensest.settings.spelling import closest
from netdensest.settings.textfile import read_text
from netdensest.settings.units import as_written
from netdensest.settings.watches import Watch

VARIABLE_PREFIX = "NETDENSEST_"
MIN_VARIABLE_SIMILARITY = 0.8  # other programs, such as a hook, may have variables with the same prefix
MAX_FILE_BYTES = 4 << 20  # a larger file is surely not a configuration
MAX_ALIAS_EXPANSION = 8  # times the file's length; nested YAML aliases could otherwise exhaust the memory
# For the types whose values are pairs, the text that joins the two halves.
PAIR_SEPARATORS = {HttpHeader: ": ", ExporterRate: "=", TunnelPort: ":"}


def load(path: str | None, environment: Mapping[str, str], flags: Mapping[str, Any]) -> Settings:
    """Returns the settings from the file at `path`, the environment and `flags`, or raises a UsageError."""
    values = _read_file(path) if path else {}
    for option in OPTIONS.values():
        variable = VARIABLE_PREFIX + option.name.upper()
        if environment.get(variable):
            values[option.name] = option.read(environment[variable], variable)
    for name, given in flags.items():
        option = option_named(name, "arguments")
        values[name] = option.read(given, option.flag)
    return Settings(**values)


def misspelt_variables(environment: Iterable[str]) -> dict[str, str]:
    """Returns the variable that was probably meant, for each that is nearly a setting's and so has no effect."""
    known = ["CONFIG", *(name.upper() for name in OPTIONS)]
    names = (name.removeprefix(VARIABLE_PREFIX) for name in environment if name.startswith(VARIABLE_PREFIX))
    guesses = {name: closest(name, known, MIN_VARIABLE_SIMILARITY) for name in names if name not in known}
    return {VARIABLE_PREFIX + name: VARIABLE_PREFIX + guess for name, guess in guesses.items() if guess}


def dump(settings: Settings, *, masked: bool = False) -> str:
    """Returns YAML that loads as the same settings, unless its secrets are `masked`."""

    def plain(value: Any) -> Any:
        if isinstance(value, tuple) and value and isinstance(value[0], Watch):
            return {
                w.name: {key: plain(each) for key, each in (*w.criteria.items(), *w.overrides)} for w in value
            }
        if isinstance(value, tuple):
            return list(map(plain, value))
        if masked and isinstance(value, Secret):
            return value.masked
        return value if type(value) in (int, float, bool) else str(as_written(value))

    return yaml.safe_dump({name: plain(getattr(settings, name)) for name in OPTIONS}, sort_keys=False)


def _read_file(path: str) -> dict[str, Any]:
    """Returns the parsed value of each setting in a YAML file. Errors name the line.

    Values are taken as text, so YAML's guesses (1:2:3 as a number, no as false) never apply.
    """
    root = _compose(path)
    if root is None or root.value == "":
        return {}
    if not isinstance(root, yaml.MappingNode):
        raise UsageError(f"{path}, line {root.start_mark.line + 1}: expected lines such as `window: 170ms`")
    values: dict[str, Any] = {}
    lines: dict[str, int] = {}
    for key, node in root.value:
        line = key.start_mark.line + 1
        name = key.value.strip().lower().replace("-", "_") if isinstance(key, yaml.ScalarNode) else "?"
        if name in OPTIONS or not isinstance(node, yaml.MappingNode):
            option = option_named(name, f"{path}, line {line}")
        else:
            raise UsageError(
                f"{path}, line {line}: {name}: there are no sections; unindent the keys below it"
            )
        origin = f"{path}, line {line}: {name}"
        if name in lines:
            raise UsageError(f"{origin} is already set on line {lines[name]}; remove one of the two")
        lines[name] = line
        if option.kind is Watch:
            values[name] = option.read(_as_data(node, path) or {}, origin)
            continue
        if separator := PAIR_SEPARATORS.get(option.kind):
            node = _join_pairs(node, separator)
        items = node.value if isinstance(node, yaml.SequenceNode) else [node]
        if not all(isinstance(item, yaml.ScalarNode) for item in items):
            raise UsageError(f"{origin}: expected a plain value; quote one that holds ': ' or ends with ':'")
        if isinstance(node, yaml.SequenceNode) and option.is_list:
            lists = [option.read(i.value, f"{path}, line {i.start_mark.line + 1}: {name}") for i in items]
            values[name] = tuple(value for part in lists for value in part)
        elif isinstance(node, yaml.SequenceNode):
            values[name] = option.read([item.value for item in items], origin)
        elif node.value not in ("", "~", "null"):
            values[name] = option.read(node.value, origin)
    return values


def _as_data(node: yaml.Node, path: str) -> Any:
    """Converts a YAML node into dictionaries, lists and strings, refusing repeated keys."""
    if isinstance(node, yaml.ScalarNode):
        return LocatedText("" if node.value in ("~", "null") else node.value, node.start_mark.line + 1)
    if isinstance(node, yaml.SequenceNode):
        return [_as_data(item, path) for item in node.value]
    data: dict[str, Any] = {}
    for key, value in node.value:
        name = LocatedText(key.value if isinstance(key, yaml.ScalarNode) else "", key.start_mark.line + 1)
        if name in data:
            raise UsageError(
                f"{path}, line {key.start_mark.line + 1}: {name} is already set; remove one of the two"
            )
        data[name] = _as_data(_join_pairs(value, ": ") if name == "webhook_headers" else value, path)
    return data


def _join_pairs(node: yaml.Node, separator: str) -> yaml.Node:
    """Turns each `key: value` under a node into one string, joined by `separator`.

    A header written as `Name: value` without quotes is a mapping to YAML, but one value to the user.
    """
    lines: list[yaml.Node] = []
    for item in node.value if isinstance(node, yaml.SequenceNode) else [node]:
        is_flat = isinstance(item, yaml.MappingNode) and all(
            isinstance(n, yaml.ScalarNode) for pair in item.value for n in pair
        )
        lines += (
            [yaml.ScalarNode("", f"{k.value}{separator}{v.value}", k.start_mark) for k, v in item.value]
            if is_flat
            else [item]
        )
    return node if isinstance(node, yaml.ScalarNode) else yaml.SequenceNode("", lines)


def _compose(path: str) -> Any:
    """Parses a file into YAML nodes, which keep their line numbers. Returns None for an empty file."""
    text = read_text(path, "the configuration", MAX_FILE_BYTES)
    try:
        root = yaml.compose(text, Loader=yaml.BaseLoader)
        if root and _expanded_size(root, {}) > MAX_ALIAS_EXPANSION * len(text):
            raise UsageError(
                f"{path}: its aliases make it over {MAX_ALIAS_EXPANSION} times as long; use fewer"
            )
        return root
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        if "\t" in "".join(text.splitlines()[line : line + 1]):
            raise UsageError(f"{path}, line {line + 1}: YAML allows no tab here; use spaces") from None
        raise UsageError(
            f"{path}, line {line + 1}: {error.problem}; check the indentation, and quote values with : or ["
        ) from None
    except (yaml.YAMLError, RecursionError):
        raise UsageError(f"{path} is not YAML text; start from `netdensest config show`") from None


def _expanded_size(node: yaml.Node, sizes: dict[int, int]) -> int:
    """Returns about how many characters a node has with every alias written out. `sizes` memoises by node."""
    if id(node) not in sizes:
        if isinstance(node, yaml.ScalarNode):
            sizes[id(node)] = 1 + len(node.value)
        else:
            parts = (
                node.value
                if isinstance(node, yaml.SequenceNode)
                else [n for pair in node.value for n in pair]
            )
            sizes[id(node)] = 1 + sum(_expanded_size(part, sizes) for part in parts)
    return sizes[id(node)]
