"""Which rows hold the values that `where` or `exposure` names. The values are only ever data."""

from contextlib import suppress
from functools import reduce
from operator import or_
from typing import Any, Literal

import numpy as np
import polars as pl

from dml4ssi.arrays import Mask
from dml4ssi.errors import InputError
from dml4ssi.keywords.types import Filter
from dml4ssi.read.names import listing, quoted
from dml4ssi.read.parse import columns
from dml4ssi.read.parse.text import FALSE, TRUE, as_labels
from dml4ssi.read.table import Table

ColumnKind = Literal["number", "truth", "text"]
_SPELLINGS = {True: (*TRUE, "1"), False: (*FALSE, "0")}


def matching(table: Table, where: Filter | None) -> Mask:
    """The rows in which every column holds one of its values. A blank matches none."""
    matches = np.ones(table.frame.height, bool)
    for name, given in (where or {}).items():
        column = table.column(name)
        if column.dtype == pl.Boolean:
            holds = column.is_in(allowed_values(name, given, "truth"))
        elif column.dtype.is_numeric():
            numbers = allowed_values(name, given, "number")
            holds = reduce(or_, (column == number for number in numbers))
        else:
            labels = columns.labels(table, name).str.to_lowercase()
            holds = labels.is_in(allowed_values(name, given, "text"))
        matches &= holds.fill_null(False).to_numpy()
    return matches


def allowed_values(name: str, given: object, kind: ColumnKind) -> list[Any]:
    """The values in the column's own type, and text in lower case. Flags give each as text."""
    values = _listed(given)
    if kind == "text":
        texts = pl.Series([text for value in values for text in _texts(value)], dtype=pl.String)
        return as_labels(texts).drop_nulls().str.to_lowercase().to_list()
    typed = [_truth(value) if kind == "truth" else _number(value) for value in values]
    if None in typed:
        held = "true or false" if kind == "truth" else "numbers"
        wrong = str(values[typed.index(None)])
        raise InputError(f"Column {name!r} holds {held}, so it is never {quoted(wrong)}.")
    return typed


def filter_text(where: Filter) -> str:
    """As in: 'status' is 'paid' or 'sent'."""
    return " and ".join(
        f"{quoted(name)} is {' or '.join(quoted(str(value)) for value in _listed(given))}"
        for name, given in where.items()
    )


def no_match_error(option: str, where: Filter, seen: dict[str, list[str]]) -> InputError:
    """`seen` has some values of each column."""
    held = " ".join(
        f"{quoted(name)} holds {listing(values, 8) or 'nothing'}." for name, values in seen.items()
    )
    return InputError(f"There is no row where {filter_text(where)}, as {option} asks. {held}")


def values_seen(table: Table, where: Filter | None) -> dict[str, list[str]]:
    return {
        name: columns.labels(table, name).drop_nulls().unique(maintain_order=True).to_list()
        for name in where or {}
    }


def _listed(given: object) -> list[Any]:
    return [*given] if isinstance(given, list | tuple | set | frozenset) else [given]


def _texts(value: object) -> tuple[str, ...]:
    """A text file does not say how it spells truth. "F" or "no" alone may mean something else."""
    if isinstance(value, bool | np.bool_):
        return _SPELLINGS[bool(value)]
    if str(value).lower() in ("true", "false", "1", "0"):
        return ("true", "1") if _truth(value) else ("false", "0")
    return (str(value),)


def _truth(value: object) -> bool | None:
    text = str(value).strip().lower()
    return next((truth for truth, words in _SPELLINGS.items() if text in words), None)


def _number(value: object) -> int | float | None:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(str(value))
    truth = _truth(value)
    return None if truth is None else int(truth)
