"""Flags in which a comma may separate two names or belong to one. Only the log can tell which."""

import io
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from dml4ssi.cli.flags import split
from dml4ssi.errors import UnknownArm, UnknownColumn


def call_on_log(function: Callable[..., Any], file: Any, flags: dict[str, Any]) -> Any:
    """Call the function on the log, with each reading of the commas in turn.

    --time a,b is a date and a time of day, or else one column of that name. So is --end a,b.
    """
    call = _repeatable(function, file)
    columns = {name: split(flags.get(name, "")) for name in ("time", "end", "event_time")}
    pairs = {name: parts for name, parts in columns.items() if len(parts) == 2}
    try:
        return _call_with_arms(call, {**flags, **pairs})
    except UnknownColumn as error:
        if not pairs:
            raise
        try:
            return _call_with_arms(call, flags)
        except UnknownColumn:
            raise error from None


def _call_with_arms(call: Callable[..., Any], flags: dict[str, Any]) -> Any:
    """--treated b,c is one arm if the log has that label, and otherwise two.

    A propensity for each of the two and one for the control also means two.
    """
    treated = flags.get("treated", [])
    labels = [treated] if isinstance(treated, str) else treated
    split_labels = [arm for text in labels for arm in split(text)]
    if len(split_labels) <= len(labels):
        return call(**flags)
    propensities = flags.get("propensity")
    one_for_each = isinstance(propensities, tuple) and len(propensities) == len(split_labels) + 1
    if not one_for_each:
        with suppress(UnknownArm):
            return call(**flags)
    return call(**{**flags, "treated": split_labels})


def _repeatable(function: Callable[..., Any], file: Any) -> Callable[..., Any]:
    """The call on this log. Standard input is kept, so that each call reads all of it."""
    if file != "-" or sys.stdin is None or sys.stdin.isatty() or not hasattr(sys.stdin, "buffer"):
        return partial(function, file)
    content = sys.stdin.buffer.read()

    def call(**flags: Any) -> Any:
        sys.stdin = io.TextIOWrapper(io.BytesIO(content))
        return function(file, **flags)

    return call
