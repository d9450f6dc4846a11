"""The one error that bad input raises, and helpers that word messages."""

import difflib
from collections.abc import Collection, Iterable


class InputError(ValueError):
    """The log or the arguments cannot give a sound answer. The message names the remedy."""


class UnknownArm(InputError):
    """The log has no arm with a label that the caller named."""


class UnknownColumn(InputError):
    """The table has no column with a name that the caller gave."""


class TooShort(InputError):
    """The log holds too little for an answer, which more of it may cure."""


class TooEarly(InputError):
    """A planned experiment has no answer yet, and has looks to come."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that proposes the nearest known name, or nothing."""
    folded = {item.casefold(): item for item in known}
    close = difflib.get_close_matches(name.casefold(), folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def counted(count: int, noun: str, plural: str = "") -> str:
    """A count and its noun: "1 row", "2,000 rows"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def require_choice(option: str, value: object, allowed: Collection[str]) -> None:
    """Refuse a value that is not among the allowed ones, and list those."""
    if not isinstance(value, str) or value not in allowed:
        listed = ", ".join(map(repr, allowed))
        raise InputError(
            f"{option} must be one of {listed}, not {value!r}.{suggestion(str(value), allowed)}"
        )


def require_whole(option: str, value: object, least: int) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise InputError(f"{option} must be a whole number of at least {least}, not {value!r}.")


def require_between(option: str, value: object, low: float, high: float) -> None:
    """Refuse anything but a number strictly between the two bounds."""
    if not hasattr(value, "__float__") or not low < value.__float__() < high:
        raise InputError(f"{option} must be a number between {low:g} and {high:g}, not {value!r}.")
