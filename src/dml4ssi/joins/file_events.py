"""Summing events that are read piece by piece. Memory grows with the units alone."""

from collections.abc import Iterable
from dataclasses import replace

import narwhals.stable.v2 as nw
import numpy as np
import polars as pl

from dml4ssi.joins.extent import day_summary
from dml4ssi.joins.filters import matching, no_match_error, values_seen
from dml4ssi.joins.keys import NO_UNIT, KeyIndex
from dml4ssi.joins.measure import Measure
from dml4ssi.joins.periods import Clock, Enrolment
from dml4ssi.joins.sums import by_unit
from dml4ssi.joins.tally import TIME, UNIT, VALUE, Tally
from dml4ssi.joins.time_reader import TimeReader
from dml4ssi.log.missing import fill_blanks
from dml4ssi.read.parse import columns
from dml4ssi.read.parse.text import as_text, is_missing
from dml4ssi.read.parse.times import Times
from dml4ssi.read.table import Table

EXAMPLES = 3


def tally_pieces(
    tables: Iterable[Table], measure: Measure, index: KeyIndex, enrolment: Enrolment | None
) -> Tally:
    """The first piece that has times settles their format, and whether they are whole dates."""
    tally = Tally(measure, units=len(index.labels))
    times_of, ends_of = TimeReader(), TimeReader()
    periods = None
    seen: dict[str, list[str]] = {}
    for table in tables:
        if not tally.rows:
            tally.notes, seen = table.notes, values_seen(table, measure.where)
            keys = columns.labels(replace(table, frame=table.frame.head(1000)), measure.key)
            tally.keys_seen = keys.drop_nulls().unique(maintain_order=True)[:EXAMPLES].to_list()
        tally.rows += table.frame.height
        passes = matching(table, measure.where)
        passing = table if passes.all() else table.only(passes)
        place = index.find(passing.column(measure.key))
        unit = pl.Series(UNIT, place).set(pl.Series(place == NO_UNIT), None)
        joined = unit.to_frame()

        if measure.time is not None and enrolment is not None:
            times = times_of.read(table, measure.time, needs_clock=enrolment.exposed.is_clock)
            if periods is None and times_of.clock is not None:
                periods = enrolment.periods(measure.window, times_of.clock)
            if times.is_clock:
                tally.days.append(day_summary(times))
            bounds = periods
            if bounds is None:  # no event has had a time so far
                bounds = enrolment.periods(measure.window, Clock.of(enrolment.exposed))
            joined = joined.with_columns(
                as_series(times).filter(passes).alias(TIME), *bounds.select(pl.all().gather(unit))
            )
        if measure.of_times:
            ends = ends_of.read(passing, measure.value_moment, needs_clock=False)
            joined = joined.with_columns(as_series(ends).alias(VALUE))
        elif measure.column is not None:
            values, filled = _values(passing, measure)
            tally.filled += filled
            joined = joined.with_columns(values.alias(VALUE))
        sums = by_unit(nw.from_native(joined.lazy()), measure).to_native()
        tally.add(sums.collect(engine="in-memory"))  # which adds in the same order every time

    if measure.where and tally.rows and not tally.passed:
        raise no_match_error("where", measure.where, seen)
    tally.clock, tally.value_clock = times_of.clock, ends_of.clock
    tally.notes += times_of.notes + ends_of.notes
    return tally


def as_series(times: Times) -> pl.Series:
    return pl.Series(times.values).set(pl.Series(times.missing), None)


def _values(table: Table, measure: Measure) -> tuple[pl.Series, int]:
    """Null where a value is blank or infinite; and the number of blanks that were filled."""
    name = str(measure.column)
    if not table.frame.height:
        return pl.Series(dtype=pl.Float64), 0
    if measure.aggregate == "count":
        return (~is_missing(as_text(table.column(name)))).cast(pl.Float64), 0
    as_read = columns.numbers(table, name)
    values = fill_blanks(as_read, measure.fill)
    filled = int(np.isnan(as_read).sum()) if measure.fills_blanks else 0
    return pl.Series(values).set(pl.Series(~np.isfinite(values)), None), filled
