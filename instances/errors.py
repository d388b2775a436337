"""The error and the warning that users see for their input."""

from collections.abc import Iterable
from difflib import get_close_matches


class InstanceError(ValueError):
    """Bad input. The message names the source, the key and the fix."""


class InstanceWarning(UserWarning):
    """Input that is allowed but probably not what was meant."""


def nearest(word: str, names: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The name that `word` is most likely a misspelling of."""
    choices = list(names)
    matches = [word] if word in choices else get_close_matches(word[:100].lower(), choices, n=1, cutoff=cutoff)
    return matches[0] if matches else None


def suggest(word: str, names: Iterable[str]) -> str:
    """A sentence that offers the nearest name, or else all of them."""
    choices = list(names)
    match = nearest(word, choices)
    return f"Did you mean '{match}'?" if match else f"Choose from: {', '.join(choices)}."


def brief(value: object) -> str:
    """A user's value, short enough for a message."""
    try:
        text = repr(value)
    except (ValueError, RecursionError):  # an integer of thousands of digits, or deep nesting
        return "a value too large to show"
    return text if len(text) <= 60 else text[:57] + "..."
