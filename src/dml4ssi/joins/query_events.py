"""Summing events inside a database. It is sent each unit's periods, and returns each one's sums."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import polars as pl

from dml4ssi.design.spans import DAY
from dml4ssi.joins.backends import Query, fetched, renamed, uploaded
from dml4ssi.joins.file_events import EXAMPLES, as_series
from dml4ssi.joins.keys import KeyIndex
from dml4ssi.joins.measure import Measure
from dml4ssi.joins.periods import Clock, Enrolment
from dml4ssi.joins.query_columns import (
    NeedsParsing,
    TimeColumn,
    as_label,
    is_blank,
    none_pass,
    passing,
    some_labels,
    without_nan,
)
from dml4ssi.joins.sums import by_unit
from dml4ssi.joins.tally import AMOUNT, KEY, TIME, UNIT, VALUE, Tally
from dml4ssi.read.names import Wanted, quoted


def tally_query(
    source: Any, measure: Measure, index: KeyIndex, enrolment: Enrolment | None
) -> Tally:
    """What `tally_pieces` gives for the same rows."""
    query, plain = renamed(source, Wanted(tuple(measure.columns)))
    tally = Tally(measure, units=len(index.labels))
    key = plain[measure.key]
    units = pl.DataFrame({KEY: _keys_like(query.collect_schema()[key], index)}).with_row_index(UNIT)
    selected = {KEY: as_label(query, key)}

    if measure.time is not None and enrolment is not None:
        needs_clock = enrolment.exposed.is_clock
        time = TimeColumn.of(query, measure.time, plain, measure.reading, needs_clock)
        tally.clock, tally.days = _calendar(query, time)
        tally.notes = time.extremes.notes
        periods = enrolment.periods(measure.window, tally.clock)
        units = units.with_columns(map(time.stored, periods.iter_columns()))
        selected[TIME] = time.value
    ends = None
    if measure.of_times:
        ends = TimeColumn.of(query, measure.value_moment, plain, measure.reading, needs_clock=False)
        selected[VALUE], tally.value_clock = ends.value, Clock.of(ends.extremes)
    elif measure.column is not None:
        selected[VALUE] = _value(query, measure, plain[measure.column])

    tally.rows = fetched(query.select(nw.len())).item()
    events = query.filter(passing(query, measure.where, plain)) if measure.where else query
    if measure.fills_blanks:
        blanks = events.filter(is_blank(query, plain[str(measure.column)]))
        tally.filled = fetched(blanks.select(nw.len())).item()
    with uploaded(units.drop_nulls(KEY), beside=query) as beside:
        joined = events.select(**selected).join(beside, on=KEY, how="left")
        grouped = fetched(by_unit(joined, measure))
    if ends is not None and grouped.height:
        grouped = grouped.with_columns(as_series(ends.parsed(grouped[AMOUNT])).alias(AMOUNT))
    tally.add(grouped)

    if measure.where and tally.rows and not tally.passed:
        raise none_pass("where", query, measure.where, plain)
    if not tally.matched:
        tally.keys_seen = some_labels(query, key, EXAMPLES)
    return tally


def _keys_like(dtype: nw.dtypes.DType, index: KeyIndex) -> pl.Series:
    """The units' keys in a type that compares with the events'. Null where there is none such."""
    return index.whole_numbers if dtype.is_numeric() else index.labels


def _calendar(query: Query, time: TimeColumn) -> tuple[Clock, list[pl.DataFrame]]:
    """The kind of times, and what `day_summary` gives."""
    clock = Clock.of(time.extremes)
    if not clock.is_clock:
        return clock, []
    by_day = query.select(time=time.value, day=time.day).drop_nulls("time").group_by("day")
    days = fetched(by_day.agg(events=nw.len(), first=nw.min("time"), last=nw.max("time")))
    first, last = time.parsed(days["first"]), time.parsed(days["last"])
    known = ~first.missing & ~last.missing
    whole_dates = not np.any(np.r_[first.wall[known], last.wall[known]] % DAY)
    summary = pl.DataFrame({"events": days["events"], "first": first.values, "last": last.values})
    return Clock(True, clock.offset, whole_dates), [summary.filter(known)]


def _value(query: Query, measure: Measure, column: str) -> nw.Expr:
    """Null where a value is blank or infinite."""
    if measure.aggregate == "count":
        return (~is_blank(query, column)).cast(nw.Int32)
    dtype = query.collect_schema()[column]
    if not (dtype.is_numeric() or dtype == nw.Boolean):
        raise NeedsParsing(f"{quoted(str(measure.column))} is not stored as numbers")
    value = without_nan(query, column)
    value = (value.cast(nw.Int32) if dtype == nw.Boolean else value).cast(nw.Float64)
    if measure.fill is not None:
        value = value.fill_null(float(measure.fill))
    return nw.when(value.is_finite()).then(value) if dtype.is_float() else value
