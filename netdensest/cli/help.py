"""The classes of commands and flags, which lay out the help and suggest what a mistyped word was meant to be."""

import os
import shlex
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import click

from netdensest.settings.spelling import closest, not_one_of

OTHER_FLAGS = "More options"
SETTINGS = "Settings for"  # with a section's name, it is the heading of that section's flags
# The flags by which other tools take what is an argument here.
TIME_FLAGS = "--from", "--to", "--since", "--until", "--start", "--end", "--last", "--range", "-t"
FILE_FLAGS = "-r", "-R", "--read", "--file", "--pcap", "--input"
# What people type who know other tools, and the command that does it here.
OTHER_NAMES = {
    **dict.fromkeys(["analyse", "analyze", "read"], "replay"),
    **dict.fromkeys(["start", "daemon", "watch", "listen", "capture", "collect"], "run"),
    **dict.fromkeys(["serve", "web", "ui", "page", "dashboard"], "console"),
    **dict.fromkeys(["incidents", "attacks", "events"], "episodes list"),
    **dict.fromkeys(["delete", "del", "rm"], "remove"),
    "ls": "list",
    "diff": "compare",
    "help": "--help",
    "version": "--version",
}


class HeadedOption(click.Option):
    """A flag that the help lists under a heading of its own, unless it is an everyday one."""

    def __init__(self, *arguments: Any, heading: str = OTHER_FLAGS, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.heading = heading


class Choice(click.Choice[str]):
    """One of some words, in any case. The error for another word suggests the nearest."""

    def __init__(self, choices: Sequence[str]) -> None:
        super().__init__(choices, case_sensitive=False)

    def get_invalid_choice_message(self, value: Any, ctx: click.Context | None) -> str:
        return not_one_of(value, self.choices)


class Command(click.Command):
    """A command whose help has its examples, then its everyday flags, and then the rest under headings.

    An example is what follows the command's name. Without `everyday`, the everyday flags are --state-dir and
    those without a heading of their own.
    """

    def __init__(
        self, *arguments: Any, examples: Sequence[str], everyday: Sequence[str] = (), **options: Any
    ) -> None:
        super().__init__(*arguments, **options)
        self.examples, self.everyday = examples, everyday

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except click.NoSuchOption as error:
            raise click.UsageError(
                f"there is no flag {error.option_name}; {self._cure(error.option_name)}", ctx
            ) from None

    def _cure(self, flag: str) -> str:
        arguments = {each.name for each in self.params}
        if flag in TIME_FLAGS and "words" in arguments:
            return 'write the range without a flag, as in "last 2h" or 02:00..03:00'
        if flag in FILE_FLAGS and "paths" in arguments:
            return "name the files without a flag"
        flags = [
            name for each in self.params for name in (*each.opts, *each.secondary_opts) if name[0] == "-"
        ]
        guess = closest(flag.lstrip("-"), (name.lstrip("-") for name in flags))
        return f"did you mean --{guess}?" if guess else "--help lists them"

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Examples" if len(self.examples) > 1 else "Example"):
            for example in self.examples:
                formatter.write(f"  {ctx.command_path} {example}".rstrip() + "\n")
        flags = {each.opts[0]: each for each in self.get_params(ctx) if isinstance(each, click.Option)}
        first = self.everyday or [name for name, each in flags.items() if _is_everyday(each)]
        _write_flags(ctx, formatter, "Options", [flags.pop(name) for name in first])
        super().format_epilog(ctx, formatter)
        sections = defaultdict(list)
        for each in flags.values():
            sections[getattr(each, "heading", OTHER_FLAGS)].append(each)
        for heading in sorted(sections, key=lambda heading: heading.startswith(SETTINGS)):
            _write_flags(ctx, formatter, heading, sections[heading])

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write nothing, since `format_options` has put the epilog after the everyday flags."""


class CommandGroup(click.Group):
    """A group whose help lists its commands under `tasks`, and which suggests a command for an unknown word."""

    command_class = Command

    def __init__(
        self, *arguments: Any, tasks: Mapping[str, Sequence[click.Command]] | None = None, **options: Any
    ) -> None:
        super().__init__(*arguments, **options)
        self._tasks = tasks or {}
        for members in self._tasks.values():
            self.commands.update({str(each.name): each for each in members})

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self.commands))
        for task, members in (self._tasks or {"Commands": list(self.commands.values())}).items():
            with formatter.section(task):
                formatter.write_dl([(f"{each.name:<{width}}", _first_sentence(each)) for each in members])

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except click.NoSuchOption as error:
            if any(error.option_name in flag.opts for _, each in self._all() for flag in each.params):
                example = f"{ctx.command_path} COMMAND {error.option_name}"
                raise click.UsageError(f"a flag comes after the command; write `{example}`", ctx) from None
            raise

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] in self.commands or ctx.resilient_parsing:
            return super().resolve_command(ctx, args)
        guesses = " or ".join(f"`{ctx.command_path} {each}`" for each in self._guesses(args[0]))
        cure = f"did you mean {guesses}?" if guesses else f"choose among {', '.join(self.commands)}"
        raise click.UsageError(f"there is no command {args[0]!r}; {cure}", ctx)

    def _guesses(self, word: str) -> list[str]:
        """Return what may have been meant: a command, several subcommands, or a replay of the file `word`."""
        meant, paths = OTHER_NAMES.get(word.lower(), word.lower()), [path for path, _ in self._all()]
        if meant in paths or meant == "--help" or any(meant in each.opts for each in self.params):
            return [meant]
        if subcommands := [path for path in paths if path.endswith(f" {meant}")]:
            return subcommands
        if word.isdigit() and "show" in self.commands:
            return [f"show {word}"]
        if "replay" in self.commands and word.isprintable() and ("." in word or os.path.exists(word)):
            return [f"replay {shlex.quote(word)}"]
        return list(filter(None, [closest(word, self.commands)]))

    def _all(self) -> Iterator[tuple[str, click.Command]]:
        """Yield the commands and their subcommands, each with the words that call it."""
        for name, command in self.commands.items():
            yield name, command
            yield from ((f"{name} {sub}", each) for sub, each in getattr(command, "commands", {}).items())


def _is_everyday(flag: click.Option) -> bool:
    return flag.name == "state_dir" if isinstance(flag, HeadedOption) else "--help" not in flag.opts


def _write_flags(
    context: click.Context, formatter: click.HelpFormatter, heading: str, flags: Sequence[click.Option]
) -> None:
    if rows := list(filter(None, (each.get_help_record(context) for each in flags))):
        with formatter.section(heading):
            formatter.write_dl(rows)


def _first_sentence(command: click.Command) -> str:
    return command.get_short_help_str(limit=len(command.help or ""))
