"""From a table to a Log: types, missing values, categories and time order."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from dml4ssi.arrays import Floats, Ints, Mask
from dml4ssi.errors import InputError, counted
from dml4ssi.log.features import Features, Levels, encode
from dml4ssi.log.order import by_market, interleave, time_order
from dml4ssi.log.roles import Roles
from dml4ssi.log.units import TREATED, UNKNOWN, Log
from dml4ssi.read.limits import MAX_CATEGORIES, MAX_SEGMENTS
from dml4ssi.read.parse import columns
from dml4ssi.read.parse.text import as_text, is_missing
from dml4ssi.read.table import Table

IDENTIFIER_ROWS, IDENTIFIER_SHARE = 20, 0.9  # text with that share of distinct labels is left out


@dataclass(frozen=True)
class Vocabulary:
    """The labels of a log. Giving one log's to another makes their codes agree."""

    levels: Levels
    markets: tuple[str, ...]
    segments: tuple[str, ...]
    identifiers: tuple[str, ...]

    @staticmethod
    def of(log: Log) -> "Vocabulary":
        return Vocabulary(dict(log.features.levels), log.markets, log.segments, log.identifiers)


def build_log(
    table: Table, roles: Roles, drop_missing: bool, stable: bool, labels: Vocabulary | None = None
) -> Log:
    """Validate the table and sort it by time. In a `stable` sort, ties keep the file's order."""
    size = table.frame.height
    if not size:
        raise InputError("The log has no rows. Check the file, or the filter that made it.")
    outcomes = {name: columns.numbers(table, name) for name in roles.outcomes}
    absent = {name: ~np.isfinite(values) for name, values in outcomes.items()}
    arm: Ints = np.full(size, TREATED, np.int8)
    if roles.treatment is not None:
        arm = columns.arms(table, roles.treatment, roles.treated, roles.control)
        absent[roles.treatment] = arm == UNKNOWN
    times, end = None, None
    if roles.time is not None:
        times = columns.times(table, roles.time)
        absent[roles.time] = times.missing
        if roles.end is not None:
            end, absent[roles.end] = _ends(table, roles.end, times)
    missing = _count_missing(table, absent, drop_missing)
    if missing:
        unusable = (arm == UNKNOWN) | (times.missing if times else False)
        unusable |= absent[roles.end] if roles.end else False
        outcomes = {k: np.where(absent[k] | unusable, np.nan, v) for k, v in outcomes.items()}

    features, identifiers = _features(table, roles, labels)
    log = Log(
        roles=roles,
        outcomes=outcomes,
        arm=arm,
        features=features,
        market=np.zeros(size, np.int16),
        row=np.arange(size, dtype=np.int32 if size < 2**31 else np.int64),
        propensities=tuple(_propensity(table, name) for name in roles.propensities),
        block_label=None if roles.block is None else _block_labels(table, roles.block),
        job=() if end is None else (end,),
        missing=missing,
        identifiers=identifiers,
        notes=table.notes,
    )
    if roles.market is not None:
        known = labels.markets if labels else None
        market, markets = _groups(table, roles.market, known, MAX_CATEGORIES)
        log = replace(log, market=market, markets=markets)
    if roles.segment is not None:
        known = labels.segments if labels else None
        segment, segments = _groups(table, roles.segment, known, MAX_SEGMENTS, "(missing)")
        log = replace(log, segment=segment, segments=segments)
    return _unclocked(log) if times is None else _sorted(log, times, stable)


def _refuse_rows(table: Table, name: str, bad: Mask, fault: str, remedy: str) -> None:
    if bad.any():
        raise InputError(
            f"Column {name!r} is {fault} in {counted(int(bad.sum()), 'row')}, first in "
            f"{table.where(int(bad.argmax()))}. {remedy}"
        )


def _count_missing(table: Table, absent: Mapping[str, Mask], allowed: bool) -> dict[str, int]:
    for name, bad in absent.items():
        if not allowed:
            remedy = "Fill them in, or drop them with drop_missing=True (--drop-missing)."
            if table.reading.time_zone:
                remedy += " A local time that a clock change skips or repeats counts as missing."
            _refuse_rows(table, name, bad, "missing or infinite", remedy)
    return {name: int(bad.sum()) for name, bad in absent.items() if bad.any()}


def _features(
    table: Table, roles: Roles, vocabulary: Vocabulary | None
) -> tuple[Features, tuple[str, ...]]:
    values: dict[str, Floats] = {}
    levels: dict[str, tuple[str, ...]] = {}
    identifiers = list(vocabulary.identifiers) if vocabulary else []
    for name in roles.features:
        if name in identifiers:
            continue
        column = columns.feature(table, name)
        if column.null_count() == len(column) and vocabulary is None:
            raise InputError(f"Column {name!r} has no values at all. Leave it out.")
        if vocabulary and name in vocabulary.levels:
            column, levels[name] = columns.labels(table, name), vocabulary.levels[name]
        elif column.dtype != pl.String:
            values[name] = column.to_numpy()
            continue
        elif vocabulary:
            raise InputError(f"Column {name!r} holds numbers in one table and text in another.")
        elif name in roles.covariates and is_identifier(
            column.drop_nulls().n_unique(), column.count()
        ):
            identifiers.append(name)
            continue
        else:
            levels[name] = distinct_labels(column, name, MAX_CATEGORIES)
        codes = encode(column, levels[name])
        values[name] = np.where(codes < 0, np.nan, codes).astype(np.float32)
    return Features(values, levels), tuple(identifiers)


def is_identifier(distinct: int, present: int) -> bool:
    return present >= IDENTIFIER_ROWS and distinct > IDENTIFIER_SHARE * present


def distinct_labels(labels: pl.Series, name: str, most: int) -> tuple[str, ...]:
    distinct = labels.unique().drop_nulls()
    if len(distinct) > most:
        raise InputError(
            f"Column {name!r} has {len(distinct):,} different labels; the limit is {most:,}. "
            "If it is an identifier, leave it out; otherwise group the rare labels."
        )
    return tuple(sorted(distinct))


def _groups(
    table: Table, name: str, known: tuple[str, ...] | None, most: int, blank: str | None = None
) -> tuple[Ints, tuple[str, ...]]:
    labels = columns.labels(table, name)
    if blank is None:
        _refuse_rows(table, name, labels.is_null().to_numpy(), "missing", "Fill them in.")
    else:
        labels = labels.fill_null(blank)
    levels = distinct_labels(labels, name, most)
    if known is not None:
        levels = (*known, *sorted(set(levels) - set(known)))
    return encode(labels, levels), levels


def _propensity(table: Table, name: str) -> Floats:
    values = columns.numbers(table, name)
    remedy = (
        "Every row needs some chance of each arm. direct_effect can be run on the rows that had; "
        "long_run_effect needs every arrival, and cannot."
    )
    bad = ~((values > 0) & (values < 1))
    _refuse_rows(table, name, bad, "not a probability strictly between 0 and 1", remedy)
    return values


def _ends(table: Table, name: str, starts: columns.Times) -> tuple[Floats, Mask]:
    """When each row's job ended, NaN if it had none; and the ends that a clock change lost."""
    ends = columns.times(table, name)
    kinds = {(times.is_clock, times.offset is None) for times in (starts, ends)}
    if len(kinds) > 1 and not ends.missing.all():
        raise InputError(
            f"Column {name!r} is not the same kind of time as the rows' starts. Give both as "
            "numbers, or both as dates and times, with a zone in both or in neither."
        )
    early = ~ends.missing & ~starts.missing & (ends.values < starts.values)
    remedy = "end takes the moment at which a job ended, not its length. Correct those times."
    _refuse_rows(table, name, early, "before the row's start", remedy)
    lost = np.zeros(len(early), bool)
    if table.reading.time_zone and ends.missing.any():
        lost = ends.missing & ~is_missing(as_text(table.column(name))).to_numpy()
    return np.where(ends.missing, np.nan, ends.values), lost


def _block_labels(table: Table, name: str) -> Ints:
    """A number for each label. False and true, however spelled, are 0 and 1."""
    labels = columns.labels(table, name)
    _refuse_rows(table, name, labels.is_null().to_numpy(), "missing", "Name every row's block.")
    flags = labels.str.to_lowercase().replace_strict(
        {"0": 0, "false": 0, "1": 1, "true": 1}, default=None, return_dtype=pl.UInt64
    )
    return flags.fill_null(labels.hash()).to_numpy()


def _unclocked(log: Log) -> Log:
    order = interleave(log.market)
    if isinstance(order, slice):
        return log
    note = (
        "The markets are listed one after another with no time column, so they are taken to run "
        "side by side over the same period."
    )
    return replace(log.take(order), notes=(*log.notes, note))


def _sorted(log: Log, times: columns.Times, stable: bool) -> Log:
    values, offset = times.values, times.offset
    if times.missing.any():
        source = _stand_ins(log.market, values, times.missing)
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
    order = time_order(values, None if stable else contents)
    log, values = log.take(order), values[order]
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
