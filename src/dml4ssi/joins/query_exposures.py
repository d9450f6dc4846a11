"""Each unit's first exposure, found inside a database."""

from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import polars as pl

from dml4ssi.errors import InputError, counted
from dml4ssi.joins.backends import Query, fetched, renamed
from dml4ssi.joins.exposures import Exposures
from dml4ssi.joins.measure import ExposureLog
from dml4ssi.joins.query_columns import TimeColumn, as_label, is_blank, none_pass, passing
from dml4ssi.log.hashing import hash_labels
from dml4ssi.log.period import Instant, Selection, read_instant
from dml4ssi.read.names import Wanted
from dml4ssi.read.parse.text import as_labels
from dml4ssi.read.parse.zones import localised
from dml4ssi.read.streams import with_own_names
from dml4ssi.read.table import Table


def first_in_query(source: Any, log: ExposureLog) -> Exposures:
    """What `first_exposures` gives for the same rows, save that a database's have no order.

    So rows at the same time are told apart by their values, and units are put in the order of a
    hash of their labels, which has nothing to do with their arms.
    """
    query, plain = renamed(source, Wanted(tuple(log.columns_to_read), log.optional))
    rows = query.filter(passing(query, log.exposure, plain)) if log.exposure else query
    lacking = {log.unit: is_blank(query, plain[log.unit])}
    if log.arm is not None and log.holds_events:
        rows = rows.filter(~is_blank(query, plain[log.arm], spares="none"))
    elif log.arm is not None:
        lacking[log.arm] = is_blank(query, plain[log.arm], spares="none")
    time, selection = None, Selection()
    rows = rows.with_columns(label=as_label(query, plain[log.unit]), time=nw.lit(0))
    sides = {}  # the rows on each side of the period
    if log.time is not None:
        time = TimeColumn.of(query, log.time, plain, log.reading, log.needs_clock)
        rows, lacking[time.name] = rows.with_columns(time=time.value), nw.col("time").is_null()
        since = read_instant("since", log.period.since, time.extremes, time.reading)
        until = read_instant("until", log.period.until, time.extremes, time.reading)
        selection = Selection(since, until)
        if since is not None:
            sides["before"] = (nw.col("time") < _literal(since, time)).fill_null(False)
        if until is not None:
            sides["after"] = (nw.col("time") >= _literal(until, time)).fill_null(False)
    outside = nw.any_horizontal(*sides.values(), nw.lit(False), ignore_nulls=True)
    rows = rows.with_columns(inside=~outside)

    total, blanks, by_side = _counts(rows, lacking, sides)
    if log.exposure and not total:
        raise none_pass("exposure", query, log.exposure, plain)
    if blanks and not log.drop_missing:
        name, count = next(iter(blanks.items()))
        raise InputError(
            f"Column {name!r} is missing in {counted(count, 'row')}. Fill them in, or drop them "
            "with drop_missing=True (--drop-missing)."
        )
    selection = replace(selection, **by_side)
    sound = rows.filter(*(~blank for blank in lacking.values()))
    firsts = fetched(_firsts(sound, [*plain.values()], plain.get(str(log.arm))))
    firsts = firsts[np.argsort(hash_labels(as_labels(firsts["label"])))]

    frame = with_own_names(firsts, plain).with_columns(firsts["label"].alias(log.unit))
    table, earliest = Table(frame, log.reading), None
    if time is not None:
        table = Table(frame, time.reading, notes=time.extremes.notes)
        if selection.before and firsts.height:
            earliest = time.parsed(firsts["earliest"]).values
    return Exposures(
        table=table,
        labels=as_labels(firsts["label"]),
        mixed=firsts["mixed"].to_numpy(),
        earliest=earliest,
        rows=total,
        blanks=blanks,
        selection=selection,
    )


def _literal(instant: Instant, time: TimeColumn) -> nw.Expr:
    """`since` or `until`, as the column stores its times."""
    value = instant.value
    if instant.is_local and time.extremes.offset is not None:
        zone = time.reading.time_zone or getattr(time.dtype, "time_zone", None) or "UTC"
        local = pl.Series([value]).cast(pl.Datetime("us"))
        value = localised(local, zone).dt.epoch("us").fill_null(value - time.extremes.offset[0])[0]
    return nw.lit(time.stored(pl.Series([value]))[0])


def _counts(
    rows: Query, lacking: dict[str, nw.Expr], sides: dict[str, nw.Expr]
) -> tuple[int, dict[str, int], dict[str, Any]]:
    """All the rows; those in the period that lack each column; and those on each side of it."""
    flags = [*(blank & nw.col("inside") for blank in lacking.values()), *sides.values()]
    sums = {f"n{place}": flag.cast(nw.Int32).sum() for place, flag in enumerate(flags)}
    total, *counts = (int(count or 0) for count in fetched(rows.select(nw.len(), **sums)).row(0))
    blanks = {name: count for name, count in zip(lacking, counts, strict=False) if count}
    return total, blanks, dict(zip(sides, counts[len(lacking) :], strict=True))


def _firsts(rows: Query, columns: list[str], arm: str | None) -> Query:
    """Each unit's first row in the period, its earliest time of all, and if it has several arms."""
    inside = nw.col("inside")
    spelling = nw.lit("") if arm is None else as_label(rows, arm).cast(nw.String).str.to_lowercase()
    marked = rows.select(
        "label", "time", due=nw.when(inside).then("time"), arm=nw.when(inside).then(spelling)
    )
    units = marked.group_by("label").agg(
        earliest=nw.min("time"), first=nw.min("due"), least=nw.min("arm"), greatest=nw.max("arm")
    )
    units = units.select(
        "label", "earliest", time=nw.col("first"), mixed=nw.col("least") != nw.col("greatest")
    )
    at_first_time = rows.join(units, on=["label", "time"], how="inner")
    is_first = nw.col("label").is_first_distinct().over(order_by=columns)
    firsts = at_first_time.with_columns(is_first=is_first).filter(nw.col("is_first"))
    return firsts.select(*columns, "label", "earliest", "mixed")
