"""`netdensest completion`: prints a shell's script for completion, and completes the values of flags."""

import socket
from collections.abc import Callable, Iterable
from contextlib import suppress

import click
from click.shell_completion import CompletionItem, get_completion_class

from netdensest.cli.help import Choice, Command

VARIABLE = "_NETDENSEST_COMPLETE"  # the script sets it when it asks for completions
START_ZSH_COMPLETION = "(( $+functions[compdef] )) || { autoload -Uz compinit && compinit }"

Completer = Callable[[click.Context, click.Parameter, str], list[CompletionItem]]


@click.command(
    cls=Command,
    examples=[
        "bash > ~/.local/share/bash-completion/completions/netdensest",
        "zsh >> ~/.zshrc",
        "fish > ~/.config/fish/completions/netdensest.fish",
    ],
)
@click.argument("shell", type=Choice(["bash", "zsh", "fish"]))
@click.pass_context
def completion(context: click.Context, shell: str) -> None:
    """Print the script that makes a shell complete commands and flags.

    The folders of the examples may have to be made first. To try it at once: eval "$(netdensest completion bash)"
    """
    script = get_completion_class(shell)
    assert script
    text = script(context.find_root().command, {}, "netdensest", VARIABLE).source()
    if shell == "zsh":  # its first line must stay the first
        text = text.replace("\n", f"\n{START_ZSH_COMPLETION}\n", 1)
    click.echo(text)


def files(_: click.Context, __: click.Parameter, begun: str) -> list[CompletionItem]:
    return [CompletionItem(begun, type="file")]


def folders(_: click.Context, __: click.Parameter, begun: str) -> list[CompletionItem]:
    return [CompletionItem(begun, type="dir")]


def interfaces(context: click.Context, flag: click.Parameter, begun: str) -> list[CompletionItem]:
    with suppress(OSError):
        return among(name for _, name in socket.if_nameindex())(context, flag, begun)
    return []


def among(choices: Iterable[str]) -> Completer:
    """Return a function that completes one of these words, or the last of several that are joined by commas."""
    words = list(choices)

    def complete(_: click.Context, __: click.Parameter, begun: str) -> list[CompletionItem]:
        done, comma, last = begun.rpartition(",")
        return [CompletionItem(done + comma + word) for word in words if word.startswith(last)]

    return complete
