"""From a table to a Log: each role's column, read and validated."""

from dataclasses import replace

import numpy as np
import polars as pl

from dml4ssi.arrays import Floats, Ints, Mask
from dml4ssi.errors import InputError
from dml4ssi.log.cluster_index import unit_keys
from dml4ssi.log.extent import Extent, count_hours, find_extent
from dml4ssi.log.footers import totals_note, without_totals
from dml4ssi.log.hashing import hash_labels
from dml4ssi.log.labels import Vocabulary, other_arms, read_features, read_groups, with_segments
from dml4ssi.log.missing import count_missing, counting_weight, fill_blanks, refuse_missing
from dml4ssi.log.observations import OTHER, TREATED, UNKNOWN, Log
from dml4ssi.log.order import compact
from dml4ssi.log.period import WHOLE_LOG, Period, within_period
from dml4ssi.log.repeats import duplicate_warnings, fingerprint_rows
from dml4ssi.log.roles import Roles, names
from dml4ssi.log.sorting import TieOrder, in_file_order, in_time_order
from dml4ssi.log.weights import expand_weights, weight_totals
from dml4ssi.read.lazy import UNORDERED
from dml4ssi.read.limits import MAX_CATEGORIES
from dml4ssi.read.parse import columns
from dml4ssi.read.parse.text import as_text, is_missing
from dml4ssi.read.parse.times import Moment, Times, moment_name
from dml4ssi.read.parse.values import refuse_rows
from dml4ssi.read.table import Table


def build_log(
    table: Table,
    roles: Roles,
    drop_missing: bool,
    tie_order: TieOrder,
    labels: Vocabulary | None = None,
    period: Period = WHOLE_LOG,
) -> Log:
    """Validate a table's rows in the period, and sort them by time."""
    table, total_rows = without_totals(table, roles, drop_missing)
    table, selection = within_period(table, roles, period)
    selection.require_rows(table.frame.height)
    log, times = read_rows(table, roles, drop_missing, labels)

    extent = Extent()
    if times is not None and times.is_clock:
        hours = count_hours(times, log.weight, log.row)
        with_time_notes = replace(table, notes=times.notes)
        extent = find_extent([hours], roles, selection, with_time_notes, drop_missing)

    duplicates = []
    strictly_increasing = times is not None and np.all(times.values[1:] > times.values[:-1])
    if not strictly_increasing:
        fingerprints = fingerprint_rows(log, times, table.files, total=len(log))
        duplicates = duplicate_warnings(fingerprints, table)

    time_notes = times.notes if times else ()
    notes = (*table.notes, *totals_note(len(total_rows)), *time_notes, *extent.notes)
    if times is None and not table.ordered:
        notes += (UNORDERED,)
    log = replace(
        log,
        notes=(*notes, *selection.notes, *log.missing.fill_notes(roles.fill)),
        warnings=(*extent.warnings, *duplicates),
        selection=selection,
    )
    log = expand_and_sort(log, times, extent, tie_order, labels)
    return in_file_order(log) if times is None else replace(log, row=table.stored(log.row))


def expand_and_sort(
    log: Log, times: Times | None, extent: Extent, tie_order: TieOrder, labels: Vocabulary | None
) -> Log:
    """Expand frequency weights and sort by time. Stray times are missing, or else left out."""
    if times is not None:
        stray = extent.strays.hold(times.values) & ~times.missing
        if stray.any():
            times = replace(times, missing=times.missing | stray)
            outcomes = {name: np.where(stray, np.nan, y) for name, y in log.outcomes.items()}
            log = replace(log, outcomes=outcomes)
    if log.weight is not None:
        totals = labels.weight_totals if labels else None
        if totals is None:
            totals = weight_totals(log.weight)
        log = expand_weights(log, totals)
    log = replace(log, pauses=extent.pauses, mistimed=extent.mistimed_rows)
    if times is None:
        return log
    log = in_time_order(log, times, tie_order)
    if log.time is None or not len(extent.mistimed):
        return log
    return log.take(compact(~extent.mistimed.hold(log.time)))


def read_rows(
    table: Table, roles: Roles, drop_missing: bool, labels: Vocabulary | None = None
) -> tuple[Log, Times | None]:
    """Each role's column, validated and in the table's order. It may be a piece of a log."""
    size = table.frame.height
    if not size:
        raise InputError("The log has no rows. Check the file, or the filter that made it.")
    as_read = {name: columns.numbers(table, name) for name in roles.outcomes}
    unusable: dict[str, Mask] = {}  # by column: the rows that no outcome can be used from
    arm: Ints = np.full(size, TREATED, np.int8)
    if roles.treatment is not None:
        arm = columns.arms(table, roles.treatment, roles.treated, roles.control)
        unusable[roles.treatment] = arm == UNKNOWN
    times, end = None, None
    if roles.time is not None:
        times = columns.times(table, roles.time, needs_clock=roles.on_clock)
        unusable[moment_name(roles.time)] = times.missing
        if roles.end is not None:
            end, unusable[moment_name(roles.end)] = _ends(table, roles.end, times)
    unit_labels, weight = None, None
    if roles.unit is not None:
        unit_labels = columns.labels(table, roles.unit)
        unusable[roles.unit] = is_missing(unit_labels).to_numpy()
        arm = np.where(unusable[roles.unit], UNKNOWN, arm).astype(np.int8)
    if roles.weights is not None:
        weight, unusable[roles.weights] = _weights(table, roles.weights)

    outcomes = {name: fill_blanks(values, roles.fill) for name, values in as_read.items()}
    if not drop_missing:
        zoned = times is not None and times.offset is not None
        refuse_missing(table, outcomes, unusable, zoned)
    unweighted = None if roles.weights is None else unusable[roles.weights]
    missing = count_missing(
        as_read, roles.fill, unusable, counting_weight(size, weight, unweighted)
    )
    if missing.rows:
        dropped = np.any([np.zeros(size, bool), *unusable.values()], axis=0)
        outcomes = {
            name: np.where(~np.isfinite(values) | dropped, np.nan, values)
            for name, values in outcomes.items()
        }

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
    return log, times


def _propensity(table: Table, name: str) -> Floats:
    values = columns.numbers(table, name)
    remedy = (
        "Every row needs some chance of each arm. direct_effect can be run on the rows that had; "
        "long_run_effect needs every arrival, and cannot."
    )
    bad = ~((values > 0) & (values < 1))
    refuse_rows(table, name, bad, "not a probability strictly between 0 and 1", remedy)
    return values


def _ends(table: Table, moment: Moment, starts: Times) -> tuple[Floats, Mask]:
    """Each job's end time, NaN if it has none; and the ends that a clock change made missing."""
    ends = columns.times(table, moment, needs_clock=starts.is_clock)
    name = moment_name(moment)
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
    if ends.offset is not None and ends.missing.any():
        written = as_text(table.column(names("end", moment)[-1]))
        lost = ends.missing & ~is_missing(written).to_numpy()
    return np.where(ends.missing, np.nan, ends.values), lost


def _block_labels(table: Table, name: str) -> Ints:
    """A number for each label. False and true, however spelled, are 0 and 1."""
    labels = columns.labels(table, name)
    refuse_rows(table, name, labels.is_null().to_numpy(), "missing", "Name every row's block.")
    flags = labels.str.to_lowercase().replace_strict(
        {"0": 0, "false": 0, "1": 1, "true": 1}, default=None, return_dtype=pl.UInt64
    )
    return flags.fill_null(pl.Series(hash_labels(labels))).to_numpy()


def _weights(table: Table, name: str) -> tuple[Floats, Mask]:
    """The weights, with 1 in place of the missing ones; and where those are."""
    values = columns.numbers(table, name)
    absent = ~np.isfinite(values)
    refuse_rows(table, name, values < 0, "negative", "weights says how many rows each stands for.")
    return np.where(absent, 1, values), absent
