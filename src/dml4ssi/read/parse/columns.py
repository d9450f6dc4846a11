"""Reading one column of a table for the role that it plays."""

import numpy as np
import polars as pl

from dml4ssi.arrays import Floats
from dml4ssi.errors import InputError, counted
from dml4ssi.read.parse.arms import arms
from dml4ssi.read.parse.dates import looks_like_dates
from dml4ssi.read.parse.numerals import is_numeric
from dml4ssi.read.parse.text import FALSE, TRUE, as_labels, as_text, is_missing, without_missing
from dml4ssi.read.parse.times import Times, times
from dml4ssi.read.parse.values import (
    PREVIEW_ROWS,
    not_numbers_error,
    parse_numbers,
    refuse_rows,
    unparsed,
)
from dml4ssi.read.table import Table

__all__ = ["Times", "arms", "feature", "labels", "numbers", "times"]

HUGE = 1e38  # where single precision ends; programs write such a value for a missing one
MANY_AMOUNTS = 30  # fewer, such as "4G" and "5G", make a sound category

_TRUTH = dict.fromkeys(TRUE, 1.0) | dict.fromkeys(FALSE, 0.0)
# Alone, these may be a class, a sex or a country, so they count only beside their opposite.
_LETTERS = {"t": "f", "f": "t", "y": "n", "n": "y"}


def numbers(table: Table, name: str) -> Floats:
    """The column as float64, NaN where missing. It may be a read-only view of the source."""
    column = table.column(name, codes=True)
    if column.dtype in (pl.Date, pl.Datetime):
        raise InputError(f"Column {name!r} holds dates, where numbers are needed.")
    values = _typed_numbers(column)
    if values is None:
        text = as_text(column)
        values = _text_numbers(table, text)
        if (bad := unparsed(text, values)).any():
            raise not_numbers_error(table, text, bad)
    return _refuse_huge(table, values)


def feature(table: Table, name: str) -> pl.Series:
    """A covariate or state: finite Float64, or String for a category. Null where missing."""
    column = table.column(name)
    if column.dtype in (pl.Categorical, pl.Enum):
        return _category(column)
    if column.dtype in (pl.Date, pl.Datetime):
        return _seconds(table, name)
    values = _typed_numbers(column)
    if values is None:
        values = _text_feature(table, as_text(column))
    return values if values.dtype == pl.String else _finite(table, values)


def labels(table: Table, name: str) -> pl.Series:
    """The column as trimmed text, null only where it is empty: a market may be called "NA"."""
    return as_labels(table.column(name))


def _typed_numbers(column: pl.Series) -> pl.Series | None:
    dtype = column.dtype
    if dtype == pl.Float64:
        return column
    if dtype.is_decimal():  # by way of text, to round as a CSV file's numbers do
        return column.cast(pl.String).cast(pl.Float64)
    if dtype.is_numeric() or dtype in (pl.Boolean, pl.Null):
        return column.cast(pl.Float64)
    if dtype == pl.Duration:
        return column.dt.total_microseconds() / 1e6
    if dtype == pl.Time:
        return column.cast(pl.Int64) / 1e9
    return None


def _text_numbers(table: Table, text: pl.Series) -> pl.Series:
    """Numbers, with yes and no as 1 and 0 in a column that holds no other numbers."""
    values = parse_numbers(table, text)
    if values.null_count() == text.null_count() or not values.is_in((0.0, 1.0)).all():
        return values
    words = text.str.to_lowercase()
    seen = set(words.unique().to_list())
    known = {word: value for word, value in _TRUTH.items() if _LETTERS.get(word, word) in seen}
    return values.fill_null(words.replace_strict(known, default=None, return_dtype=pl.Float64))


def _text_feature(table: Table, text: pl.Series) -> pl.Series:
    """Dates, numbers or a category, by what most of the values are."""
    if looks_like_dates(text):
        return _seconds(table, text.name)
    if _is_plain_category(text):
        return _category(text)
    values = _text_numbers(table, text)
    bad = unparsed(text, values)
    if not bad.any():
        return values
    elapsed = _clock_seconds(text)
    if not unparsed(text, elapsed).any():
        return elapsed
    present = text.filter(~is_missing(text))
    if 2 * is_numeric(present).sum() >= len(present) or _are_amounts(present):
        more = " If the column is a category, give it a categorical type or labels that are words."
        raise not_numbers_error(table, text, bad, more)
    return _category(text)


def _clock_seconds(text: pl.Series) -> pl.Series:
    """Seconds for times of day and durations such as 06:31:00."""
    parts = text.str.extract_groups(r"^([0-9]+):([0-5][0-9])(?::([0-5][0-9](?:\.[0-9]+)?))?$")
    hours, minutes, seconds = parts.struct.unnest().cast(pl.Float64).iter_columns()
    return (hours * 3600 + minutes * 60 + seconds.fill_null(0)).alias(text.name)


def _are_amounts(text: pl.Series) -> bool:
    """Whether these are many different amounts of one unit, such as "2.6 km"."""
    units = text.unique().str.extract(r"^-?[0-9][0-9.,]* ?(\p{L}[\p{L}/]*)$")
    return len(units) > MANY_AMOUNTS and units.n_unique() == 1 and not units.null_count()


def _is_plain_category(text: pl.Series) -> bool:
    """A quick check for a plain category: few labels, none with a digit or a truth value."""
    if text.head(PREVIEW_ROWS).str.contains("[0-9]").any():
        return False
    words = text.unique().str.to_lowercase()
    suggestive = words.str.contains("[0-9]") | words.is_in(TRUE + FALSE)
    return not suggestive.any() and not is_missing(words).all()


def _category(column: pl.Series) -> pl.Series:
    """Labels, null where missing."""
    return without_missing(as_labels(column))


def _seconds(table: Table, name: str) -> pl.Series:
    clock = times(table, name)
    return pl.Series(name, np.where(clock.missing, np.nan, clock.values / 1e6), nan_to_null=True)


def _refuse_huge(table: Table, values: pl.Series) -> Floats:
    """The values as an array, unless a finite one is so large that it must stand for missing."""
    array = values.to_numpy()
    if not -HUGE < array.min(initial=0) <= array.max(initial=0) < HUGE:
        size = np.abs(array)
        huge = (size >= HUGE) & (size < np.inf)
        remedy = "Leave a stand-in for a missing value empty, or rescale."
        refuse_rows(table, values.name, huge, f"{HUGE:g} or more", remedy)
    return array


def _finite(table: Table, values: pl.Series) -> pl.Series:
    array = _refuse_huge(table, values)
    if np.isfinite(array).all():
        return values
    infinite = np.flatnonzero(np.isinf(array))
    if len(infinite):
        raise InputError(
            f"Column {values.name!r} has {counted(len(infinite), 'infinite value')}, first in "
            f"{table.where(infinite[0])}. Cap such values, or leave them empty."
        )
    return values.fill_nan(None)
