"""Finds the word that a user meant, for the message about one that is not known."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches

MIN_SIMILARITY = 0.65  # difflib's ratio; two swapped letters in a word of three give 0.67


def closest(word: str, known: Iterable[str], min_similarity: float = MIN_SIMILARITY) -> str | None:
    """Return the only known word that begins with `word`, or else the most similar one, in any case."""
    by_lower, word = {each.lower(): each for each in known}, word.lower()
    longer = [each for each in by_lower if len(word) > 1 and each.startswith(word)]
    found = longer if len(longer) == 1 else get_close_matches(word, by_lower, 1, min_similarity)
    return by_lower[found[0]] if found else None


def suggestion(word: str, known: Iterable[str], otherwise: str) -> str:
    """Return the cure for an unknown word: the one that was probably meant, or else `otherwise`."""
    return f"did you mean {guess}?" if (guess := closest(word, known)) else otherwise


def not_one_of(word: str, choices: Sequence[str]) -> str:
    """Return the message for a word that is none of the choices."""
    return f"{word!r} is not one of {', '.join(choices)}; {suggestion(word, choices, 'choose one of these')}"
