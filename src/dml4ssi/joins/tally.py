"""Each unit's sums of its events, and the count of what became of them all."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from dml4ssi.arrays import Floats
from dml4ssi.joins.measure import Measure
from dml4ssi.joins.periods import Clock
from dml4ssi.remarks import Remark

UNIT, KEY, TIME, VALUE = "unit", "key", "time", "value"
# What became of the events that pass the filter. Each is in one class.
UNMATCHED, UNTIMED, BLANK = "unmatched", "untimed", "blank"
EARLY, COUNTED, LATE = "early", "counted", "late"
AMOUNT, PRE_COUNTED, PRE_AMOUNT, ROWS = "amount", "pre_counted", "pre_amount", "rows"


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
        self.events[UNMATCHED] += int(grouped[ROWS].filter(grouped[UNIT].is_null()).sum())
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
