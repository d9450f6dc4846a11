"""Putting a Log's rows in their order of arrival."""

from dataclasses import replace

import numpy as np
import polars as pl

from dml4ssi.arrays import Floats, Ints, Mask
from dml4ssi.errors import InputError
from dml4ssi.log.order import by_market, interleave, time_order
from dml4ssi.log.units import Log
from dml4ssi.log.weights import pooled
from dml4ssi.read.parse import columns


def in_file_order(log: Log) -> Log:
    order = interleave(log.market)
    if isinstance(order, slice):
        return log
    note = (
        "The markets are listed one after another with no time column, so they are taken to run "
        "side by side over the same period."
    )
    return replace(log.take(order), notes=(*log.notes, note))


def in_time_order(log: Log, times: columns.Times, stable: bool | None) -> Log:
    stable = not times.is_clock if stable is None else stable
    rows = slice(None) if log.roles.weights is None else log.row
    values, missing = times.values[rows], times.missing[rows]
    offset = None if times.offset is None else times.offset[rows]
    if missing.any():
        source = _stand_ins(log.market, values, missing)
        kept = np.flatnonzero(source >= 0)
        if not len(kept):
            raise InputError(f"Column {log.roles.time!r} holds no times at all.")
        log = replace(log.take(kept), unplaced=len(log) - len(kept))
        values, offset = values[source[kept]], None if offset is None else offset[source[kept]]
    if times.is_clock:
        log = replace(log, time=values.astype(np.int64, copy=False), offset=offset)
    if log.job:
        log = replace(log, job=(values.astype(np.float64), np.fmax(log.job[0], values)))
    contents = (log.market, log.arm, *log.outcomes.values(), *log.features.columns.values())
    contents += () if log.weight is None else (log.weight,)
    order = time_order(values, None if stable else contents, log.unit)
    log, values = log.take(order), values[order]
    if log.roles.weights is not None:
        log = replace(log, pooled=pooled(values, log.row))
    grouped = by_market(log.market)
    values, market = values[grouped], log.market[grouped]
    return replace(log, tied=int(np.sum((values[1:] == values[:-1]) & (market[1:] == market[:-1]))))


def _stand_ins(market: Ints, time: Ints | Floats, missing: Mask) -> Ints:
    """For each row, the row whose time it takes, or −1.

    In a file that is otherwise in time order, a row without a time stays beside its neighbour.
    """
    frame = pl.DataFrame({"market": market, "time": time, "known": ~missing}).with_row_index()
    steps = frame.filter("known").select(pl.col("time").diff().over("market").min()).item()
    source: pl.Expr = pl.when("known").then(pl.col("index").cast(pl.Int64))
    if steps is None or steps >= 0:
        source = source.forward_fill().backward_fill().over("market")
    return frame.select(source.fill_null(-1)).to_series().to_numpy()
