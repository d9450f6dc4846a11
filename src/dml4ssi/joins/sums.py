"""Summing events by unit. The query is written once, for a piece of a file and for a database."""

from collections.abc import Collection
from typing import Any

import narwhals.stable.v2 as nw

from dml4ssi.joins.measure import Measure
from dml4ssi.joins.periods import PRE_START, PRE_STOP, START, STOP
from dml4ssi.joins.tally import (
    AMOUNT,
    BLANK,
    COUNTED,
    EARLY,
    LATE,
    PRE_AMOUNT,
    PRE_COUNTED,
    ROWS,
    TIME,
    UNIT,
    UNTIMED,
    VALUE,
)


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
    sums = [nw.len().alias(ROWS), *map(nw.sum, counts), *map(reduce, amounts)]
    grouped = joined.select(UNIT, **counts, **amounts).group_by(UNIT).agg(sums)
    return grouped.with_columns(nw.col(ROWS, *counts).cast(nw.Int64))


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
