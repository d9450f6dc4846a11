"""Summing events by unit. The query is written once, for a piece of a file and for a database."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import polars as pl

from dml4ssi.arrays import Floats
from dml4ssi.joins.measure import Measure
from dml4ssi.joins.periods import PRE_START, PRE_STOP, START, STOP, Clock
from dml4ssi.remarks import Remark

UNIT, KEY, TIME, VALUE = "unit", "key", "time", "value"
# What became of the events that pass the filter. Each is in one class.
UNMATCHED, UNTIMED, BLANK = "unmatched", "untimed", "blank"
EARLY, COUNTED, LATE = "early", "counted", "late"
AMOUNT, PRE_COUNTED, PRE_AMOUNT, _ROWS = "amount", "pre_counted", "pre_amount", "rows"


def by_unit(joined: "nw.LazyFrame[Any]", measure: Measure) -> "nw.LazyFrame[Any]":
    """A row for each unit that has events, and one with no unit for those that match none.

    `joined` has a row for each event: its unit's number, and where they apply its time, its value
    and its unit's periods.
    """
    present = joined.collect_schema().names()
    if measure.left_joined and TIME in present:
        holds_event = ~nw.col(TIME).is_null()
        if VALUE in present:
            holds_event |= (nw.col(VALUE) != 0).fill_null(False)
        joined = joined.filter(holds_event)
    flags = _flags(present)
    amounts = {}
    if VALUE in present:
        value = nw.col(VALUE)
        if measure.aggregate == "any":
            value = (value != 0).cast(nw.Float64)
        sources = {AMOUNT: COUNTED, PRE_AMOUNT: PRE_COUNTED}
        amounts = {
            name: nw.when(flags[flag]).then(value)
            for name, flag in sources.items()
            if flag in flags
        }
    counts = {name: flag.fill_null(False).cast(nw.Int32) for name, flag in flags.items()}
    reduce = nw.max if measure.aggregate == "max" else nw.sum
    sums = [nw.len().alias(_ROWS), *map(nw.sum, counts), *map(reduce, amounts)]
    grouped = joined.select(UNIT, **counts, **amounts).group_by(UNIT).agg(sums)
    return grouped.with_columns(nw.col(_ROWS, *counts).cast(nw.Int64))


def _flags(present: Collection[str]) -> dict[str, nw.Expr]:
    inside = ~nw.col(UNIT).is_null()
    flags = {}
    if START in present:
        time = nw.col(TIME)
        flags[UNTIMED] = time.is_null()
        flags[EARLY] = time < nw.col(START)
        inside = time >= nw.col(START)
    if STOP in present:
        flags[LATE] = inside & (time >= nw.col(STOP))
        inside = inside & (time < nw.col(STOP))
    if PRE_STOP in present:
        flags[PRE_COUNTED] = time < nw.col(PRE_STOP)
    if PRE_START in present:
        flags[PRE_COUNTED] &= time >= nw.col(PRE_START)
    flags[COUNTED] = inside
    if VALUE in present:
        is_blank = nw.col(VALUE).is_null()
        flags[BLANK] = inside & is_blank
        flags |= {name: flags[name] & ~is_blank for name in (COUNTED, PRE_COUNTED) if name in flags}
    return flags


@dataclass
class Tally:
    """The units' sums so far, and what is known of the table."""

    measure: Measure
    units: int
    sums: dict[str, Floats] = field(default_factory=dict)  # each unit's, by name
    events: Counter[str] = field(default_factory=Counter)  # by what became of them
    examples: dict[str, int] = field(default_factory=dict)  # a unit with an event of each fault
    rows: int = 0  # of the table, whether they pass the filter or not
    filled: int = 0  # blanks among those that pass
    days: list[pl.DataFrame] = field(default_factory=list)  # from `day_summary`
    clock: Clock | None = None  # of the events' times
    value_clock: Clock | None = None  # of their values, where those are times
    keys_seen: list[str] = field(default_factory=list)  # a few, for a message
    notes: tuple[Remark, ...] = ()

    def add(self, grouped: pl.DataFrame) -> None:
        """Take in one result of `by_unit`."""
        self.events[UNMATCHED] += int(grouped[_ROWS].filter(grouped[UNIT].is_null()).sum())
        grouped = grouped.drop_nulls(UNIT)
        unit = grouped[UNIT].to_numpy()
        for name in {UNTIMED, EARLY, LATE, BLANK, COUNTED, PRE_COUNTED} & {*grouped.columns}:
            count = int(grouped[name].sum())
            self.events[name] += count
            if count and name in (UNTIMED, BLANK):
                self.examples.setdefault(name, int(unit[grouped[name].to_numpy() > 0].min()))
        for name in {COUNTED, PRE_COUNTED, AMOUNT, PRE_AMOUNT} & {*grouped.columns}:
            values = grouped[name].cast(pl.Float64)
            is_maximum = name in (AMOUNT, PRE_AMOUNT) and self.measure.aggregate == "max"
            if name not in self.sums:
                self.sums[name] = np.full(self.units, np.nan if is_maximum else 0.0)
            if is_maximum:
                self.sums[name][unit] = np.fmax(self.sums[name][unit], values.to_numpy())
            else:
                self.sums[name][unit] += values.fill_null(0).to_numpy()

    @property
    def passed(self) -> int:
        """The events that pass the filter."""
        return sum(self.events[name] for name in (UNMATCHED, UNTIMED, EARLY, LATE, BLANK, COUNTED))

    @property
    def matched(self) -> int:
        """Those of them that belong to a unit."""
        return self.passed - self.events[UNMATCHED]

    def latest_times(self) -> pl.Series:
        """Each unit's greatest value, where values are times. Null for one with none."""
        latest = pl.Series(self.sums.get(AMOUNT, np.full(self.units, np.nan)), nan_to_null=True)
        if self.value_clock is None or not self.value_clock.is_clock:
            return latest
        zone = None if self.value_clock.offset is None else "UTC"
        return latest.cast(pl.Int64).cast(pl.Datetime("us", zone))

    def counts(self, *, before: bool = False) -> Floats:
        """Each unit's number of events: in its window, or `before` its exposure."""
        return self.sums.get(PRE_COUNTED if before else COUNTED, np.zeros(self.units))

    def aggregate(self, *, before: bool = False) -> Floats:
        """Each unit's aggregate of those events. One with none has zero."""
        counts = self.counts(before=before)
        amounts = self.sums.get(PRE_AMOUNT if before else AMOUNT, counts)
        if self.measure.aggregate == "any":
            return (amounts > 0).astype(np.float64)
        if self.measure.aggregate == "mean":
            return amounts / np.maximum(counts, 1)
        return np.where(counts > 0, amounts, 0.0)
