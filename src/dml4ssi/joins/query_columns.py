"""A query's columns as keys, filters and times, so that they mean what they do in a file."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import and_, or_

import narwhals.stable.v2 as nw
import polars as pl

from dml4ssi.errors import InputError
from dml4ssi.joins.backends import Query, fetched
from dml4ssi.joins.filters import ColumnKind, allowed_values, no_match_error
from dml4ssi.keywords.types import Filter
from dml4ssi.read.names import quoted
from dml4ssi.read.parse import columns
from dml4ssi.read.parse.epochs import DAY, MICROSECONDS, UNIT_NAMES
from dml4ssi.read.parse.text import MISSING, as_labels
from dml4ssi.read.parse.times import Moment, Times
from dml4ssi.read.table import Reading, Table


class NeedsParsing(Exception):
    """The database cannot read a column as it has to be read. The argument says which and why."""


def as_label(query: Query, column: str) -> nw.Expr:
    """Whole numbers where the column holds numbers, and otherwise trimmed text."""
    dtype, value = query.collect_schema()[column], nw.col(column)
    if dtype.is_integer():
        return value
    if dtype.is_numeric():  # as ids become beside a blank, or in a warehouse with no integers
        return without_nan(query, column)
    return value.cast(nw.String).str.strip_chars()


def is_blank(query: Query, column: str, *, spares: str | None = None) -> nw.Expr:
    """Null, or a usual spelling of a missing value other than the one that it `spares`."""
    label = as_label(query, column)
    if query.collect_schema()[column].is_numeric():
        return label.is_null()
    spellings = [word for word in MISSING if word != spares]
    return label.str.to_lowercase().is_in(spellings).fill_null(True)


def without_nan(query: Query, column: str) -> nw.Expr:
    value = nw.col(column)
    return (
        nw.when(~value.is_nan()).then(value) if query.collect_schema()[column].is_float() else value
    )


def passing(query: Query, where: Filter, plain: dict[str, str]) -> nw.Expr:
    """Whether a row passes a filter that names at least one column."""
    conditions = []
    for name, given in where.items():
        column = plain[name]
        dtype = query.collect_schema()[column]
        kind: ColumnKind = "number" if dtype.is_numeric() else "text"
        kind = "truth" if dtype == nw.Boolean else kind
        held = as_label(query, column).str.to_lowercase() if kind == "text" else nw.col(column)
        values = allowed_values(name, given, kind)
        conditions.append(reduce(or_, (held == nw.lit(v) for v in values), nw.lit(False)))
    return reduce(and_, conditions)


def none_pass(option: str, query: Query, where: Filter, plain: dict[str, str]) -> InputError:
    seen = {name: some_labels(query, plain[name], 9) for name in where}
    return no_match_error(option, where, seen)


def some_labels(query: Query, column: str, most: int) -> list[str]:
    labels = query.select(label=as_label(query, column)).drop_nulls().unique().head(most)
    return as_labels(fetched(labels)["label"]).drop_nulls().sort().to_list()


@dataclass(frozen=True)
class TimeColumn:
    """Dates, timestamps or numbers, which the database compares as they are stored."""

    name: str
    column: str
    dtype: nw.dtypes.DType
    reading: Reading  # with the unit of numbers that are times
    extremes: Times  # the first and the last

    @staticmethod
    def of(
        query: Query, moment: Moment, plain: dict[str, str], reading: Reading, needs_clock: bool
    ) -> "TimeColumn":
        if not isinstance(moment, str):
            raise NeedsParsing("its dates and its times of day are in two columns")
        column = plain[moment]
        dtype = query.collect_schema()[column]
        if not (dtype.is_numeric() or dtype in (nw.Date, nw.Datetime)):
            raise NeedsParsing(f"{quoted(moment)} is not stored as times")
        time = without_nan(query, column)
        ends = fetched(query.select(first=time.min(), last=time.max()))
        stored = Table(pl.concat(ends.get_columns()).alias(moment).to_frame(), reading)
        extremes = columns.times(stored, moment, needs_clock=needs_clock)
        if extremes.missing.all():
            raise NeedsParsing(f"{quoted(moment)} is empty")
        unit = extremes.inferred.get("time_unit", reading.time_unit)
        if dtype.is_numeric() and extremes.is_clock and unit not in UNIT_NAMES:
            raise NeedsParsing(f"{quoted(moment)} is not stored as times")
        return TimeColumn(moment, column, dtype, replace(reading, time_unit=unit), extremes)

    @property
    def value(self) -> nw.Expr:
        value = nw.col(self.column)
        if self.dtype.is_float():
            return nw.when(~value.is_nan()).then(value)
        return value.cast(nw.Datetime("us")) if self.dtype == nw.Date else value

    @property
    def day(self) -> nw.Expr:
        if self.dtype.is_numeric():
            return self.value // (DAY / MICROSECONDS[str(self.reading.time_unit)])
        return self.value.dt.date()

    def parsed(self, stored: pl.Series) -> Times:
        return columns.times(Table(stored.alias(self.name).to_frame(), self.reading), self.name)

    def stored(self, times: pl.Series) -> pl.Series:
        """The reverse of `parsed`, for the `values` of some times."""
        if not self.extremes.is_clock:
            return times
        if self.dtype.is_numeric():
            size = MICROSECONDS[str(self.reading.time_unit)]
            if self.dtype.is_float():
                return times / size
            return times * round(1 / size) if size < 1 else -(-times // int(size))
        instants = times.cast(pl.Datetime("us", "UTC"))
        if getattr(self.dtype, "time_zone", None):
            return instants
        return instants.dt.convert_time_zone(self.reading.time_zone or "UTC").dt.replace_time_zone(
            None
        )
