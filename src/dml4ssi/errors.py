"""The error that bad input raises, the warning of a failed check, and helpers for messages."""

import difflib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The log or the arguments cannot give a sound answer.

    Args:
        message: The cause, and the remedy. A command prints it and exits with status 2.

    Example:
        >>> import dml4ssi as ssi
        >>> try:
        ...     ssi.direct_effect({"fare": [9, 7], "d": [0, 1]}, outcome="fair", treatment="d")
        ... except ssi.InputError as error:
        ...     print("Did you mean 'fare'?" in str(error))
        True

    References:
        docs/input.md lists the faults that are refused.
    """


class UnknownArm(InputError):
    """The log has no arm with a label that the caller named."""


class UnknownColumn(InputError):
    """The table has no column with a name that the caller gave."""


class TooShort(InputError):
    """The log holds too little for an answer, which more of it may cure."""


class TooEarly(InputError):
    """A planned experiment has no answer yet, and has looks to come."""


class CheckWarning(UserWarning):
    """A result has a failed check, so its interval may not hold. A call raises at most one.

    Args:
        message: Each check's finding, and its remedy. The result's `warnings` hold them too.
        codes: The names of the checks that failed.

    Example:
        >>> import warnings
        >>> import dml4ssi as ssi
        >>> log = ssi.world("rental").simulate(2000)  # half of the rows are treated
        >>> with warnings.catch_warnings(record=True) as raised:
        ...     warnings.simplefilter("always", ssi.CheckWarning)  # or "error", or "ignore"
        ...     result = ssi.direct_effect(log, outcome="booked", treatment="d", propensity=0.7)
        >>> [warning.message.codes for warning in raised]
        [('assignment',)]

    References:
        docs/warnings.md lists the checks.
    """

    def __init__(self, message: str = "", codes: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.codes = codes


@contextmanager
def within(place: str) -> Iterator[None]:
    """Say where a refusal arose."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from error.__cause__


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
