"""Flags in which a comma may part two names or belong to one. Only the log can tell which."""

import io
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from dml4ssi.cli.flags import split
from dml4ssi.errors import UnknownArm, UnknownColumn


def on_log(function: Callable[..., Any], file: Any, flags: dict[str, Any]) -> Any:
    """--time a,b is a date and a time of day, or else one column of that name.

    --treated b,c is one arm if the log has that label, and otherwise two.
    """
    call = _repeatable(function, file)
    given = {name: split(flags.get(name, "")) for name in ("time", "end")}
    pairs = {name: parts for name, parts in given.items() if len(parts) == 2}
    try:
        return _with_arms(call, {**flags, **pairs})
    except UnknownColumn as error:
        if not pairs:
            raise
        try:
            return _with_arms(call, flags)
        except UnknownColumn:
            raise error from None


def _with_arms(call: Callable[..., Any], flags: dict[str, Any]) -> Any:
    given, chances = flags.get("treated", []), flags.get("propensity")
    given = [given] if isinstance(given, str) else given
    listed = [arm for text in given for arm in split(text)]
    if len(listed) <= len(given):
        return call(**flags)
    if not (isinstance(chances, tuple) and len(chances) == len(listed) + 1):
        with suppress(UnknownArm):
            return call(**flags)
    return call(**{**flags, "treated": listed})


def _repeatable(function: Callable[..., Any], file: Any) -> Callable[..., Any]:
    """The call on this log. Standard input is kept, so that each call reads all of it."""
    if file != "-" or sys.stdin is None or sys.stdin.isatty() or not hasattr(sys.stdin, "buffer"):
        return partial(function, file)
    content = sys.stdin.buffer.read()

    def call(**flags: Any) -> Any:
        sys.stdin = io.TextIOWrapper(io.BytesIO(content))
        return function(file, **flags)

    return call
