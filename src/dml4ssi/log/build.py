"""From a table to a Log: each role's column, read and validated."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from dml4ssi.arrays import Floats, Ints, Mask
from dml4ssi.errors import InputError
from dml4ssi.log.census import unit_keys
from dml4ssi.log.labels import Vocabulary, other_arms, read_features, read_groups, with_segments
from dml4ssi.log.roles import Roles
from dml4ssi.log.sorting import in_file_order, in_time_order
from dml4ssi.log.units import OTHER, TREATED, UNKNOWN, Log
from dml4ssi.log.weights import copied, weight_totals
from dml4ssi.read.limits import MAX_CATEGORIES
from dml4ssi.read.parse import columns
from dml4ssi.read.parse.text import as_text, is_missing
from dml4ssi.read.parse.values import refuse_rows
from dml4ssi.read.table import Table


def build_log(
    table: Table,
    roles: Roles,
    drop_missing: bool,
    stable: bool | None,
    labels: Vocabulary | None = None,
) -> Log:
    """Validate the table and sort it by time. In a `stable` sort, ties keep the file's order.

    None asks for one unless the times are dates.
    """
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
    unit_labels, weight = None, None
    if roles.unit is not None:
        unit_labels = columns.labels(table, roles.unit)
        absent[roles.unit] = is_missing(unit_labels).to_numpy()
        arm = np.where(absent[roles.unit], UNKNOWN, arm).astype(np.int8)
    if roles.weights is not None:
        weight, absent[roles.weights] = read_weights(table, roles.weights)
    missing = _count_missing(table, absent, drop_missing)
    if missing:
        unusable = (arm == UNKNOWN) | (times.missing if times else False)
        for name in filter(None, (roles.end, roles.weights)):
            unusable |= absent[name]
        outcomes = {k: np.where(absent[k] | unusable, np.nan, v) for k, v in outcomes.items()}

    features, identifiers = read_features(table, roles, labels)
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
        weight=weight,
        unit=None if unit_labels is None else unit_keys(unit_labels),
        unit_labels=unit_labels,
        others=other_arms(table, roles, arm == OTHER, weight),
    )
    if roles.market is not None:
        known = labels.markets if labels else None
        market, markets = read_groups(table, roles.market, known, MAX_CATEGORIES)
        log = replace(log, market=market, markets=markets)
    if roles.segment is not None:
        log = with_segments(log, table, roles.segment, labels)
    if weight is not None:
        log = copied(
            log, weight_totals(weight) if not labels or labels.weights is None else labels.weights
        )
    return in_file_order(log) if times is None else in_time_order(log, times, stable)


def _count_missing(table: Table, absent: Mapping[str, Mask], allowed: bool) -> dict[str, int]:
    for name, bad in absent.items():
        if not allowed:
            remedy = "Fill them in, or drop them with drop_missing=True (--drop-missing)."
            if table.reading.time_zone:
                remedy += " A local time that a clock change skips or repeats counts as missing."
            refuse_rows(table, name, bad, "missing or infinite", remedy)
    return {name: int(bad.sum()) for name, bad in absent.items() if bad.any()}


def _propensity(table: Table, name: str) -> Floats:
    values = columns.numbers(table, name)
    remedy = (
        "Every row needs some chance of each arm. direct_effect can be run on the rows that had; "
        "long_run_effect needs every arrival, and cannot."
    )
    bad = ~((values > 0) & (values < 1))
    refuse_rows(table, name, bad, "not a probability strictly between 0 and 1", remedy)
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
    refuse_rows(table, name, early, "before the row's start", remedy)
    lost = np.zeros(len(early), bool)
    if table.reading.time_zone and ends.missing.any():
        lost = ends.missing & ~is_missing(as_text(table.column(name))).to_numpy()
    return np.where(ends.missing, np.nan, ends.values), lost


def _block_labels(table: Table, name: str) -> Ints:
    """A number for each label. False and true, however spelled, are 0 and 1."""
    labels = columns.labels(table, name)
    refuse_rows(table, name, labels.is_null().to_numpy(), "missing", "Name every row's block.")
    flags = labels.str.to_lowercase().replace_strict(
        {"0": 0, "false": 0, "1": 1, "true": 1}, default=None, return_dtype=pl.UInt64
    )
    return flags.fill_null(labels.hash()).to_numpy()


def read_weights(table: Table, name: str) -> tuple[Floats, Mask]:
    """The weights, with 1 in place of the missing ones; and where those are."""
    values = columns.numbers(table, name)
    absent = ~np.isfinite(values)
    refuse_rows(table, name, values < 0, "negative", "weights says how many rows each stands for.")
    if not values.any():
        raise InputError(f"Column {name!r} is 0 in every row, so nothing is left. Check weights.")
    return np.where(absent, 1, values), absent
