"""Sentences that help with a name that was not found."""

from collections.abc import Iterable
from difflib import get_close_matches

MOST_CHOICES = 20


def listing(names: Iterable[str], limit: int = 12) -> str:
    """Quote the first few names."""
    quoted = [repr(str(name)) for name in names if name]
    rest = f" and {len(quoted) - limit} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + rest


def nearest(name: object, candidates: Iterable[str]) -> str:
    """Return a sentence with the candidate that a name is a misspelling of, or else them all."""
    choices = [str(candidate) for candidate in candidates]
    by_key = {choice.casefold(): choice for choice in choices}
    if close := get_close_matches(str(name).casefold(), by_key, n=1):
        return f"Did you mean {by_key[close[0]]!r}?"
    return f"The choices are {listing(choices, MOST_CHOICES) or 'none'}."
