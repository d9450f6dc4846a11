"""What a worker reports of each chunk before any analysis, and the labels of the whole."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from dml4ssi.arrays import Floats, Ints
from dml4ssi.cluster.chunks import Chunk, Reader
from dml4ssi.errors import InputError
from dml4ssi.log import Log, Roles
from dml4ssi.log.build import read_rows
from dml4ssi.log.extent import count_days
from dml4ssi.log.labels import Vocabulary, distinct_labels, is_identifier, is_measure, no_values
from dml4ssi.log.repeats import Trace, traces
from dml4ssi.log.weights import weight_totals
from dml4ssi.read.limits import MAX_CATEGORIES, MAX_SEGMENTS
from dml4ssi.read.parse import columns

TIME_SAMPLES = 200


@dataclass(frozen=True)
class Inventory:
    """A chunk's labels, missing values and range of times."""

    head: Log  # one row
    times: Ints | Floats  # evenly spaced in rank, from the first to the last
    timed: int  # rows that have a time
    kind: tuple[bool, bool] | None  # whether those are on a clock, and have a zone
    days: pl.DataFrame | None
    traces: list[Trace]
    values: Mapping[str, int]  # how many each feature has
    labels: Mapping[str, pl.Series]  # of each text feature
    identifiers: frozenset[str]
    weights: Floats
    numeric_segment: bool


def take_inventory(reader: Reader, total: int, chunk: Chunk) -> Inventory:
    roles, table = reader.roles, reader.table(chunk)
    bare = replace(roles, state=(), covariates=(), exogenous=())
    log, times = read_rows(table, bare, reader.drop_missing)
    features = {name: columns.feature(table, name) for name in roles.features}
    values = {name: column.count() for name, column in features.items()}
    labels = {k: v.unique().drop_nulls() for k, v in features.items() if v.dtype == pl.String}
    many = [name for name, seen in labels.items() if len(seen) > MAX_CATEGORIES]
    clock = np.sort(times.values[~times.missing] if times else reader.order(chunk, table))
    return Inventory(
        log.head,
        clock[np.linspace(0, len(clock) - 1, TIME_SAMPLES * bool(len(clock))).astype(int)],
        len(clock),
        (times.is_clock, times.offset is not None) if times and len(clock) else None,
        count_days(times, chunk.before) if times and times.is_clock else None,
        traces(replace(log, roles=roles), times, [range(len(log))], chunk.before, total),
        values,
        {name: seen.head(MAX_CATEGORIES + 1) for name, seen in labels.items()},
        frozenset(name for name in many if is_identifier(len(labels[name]), values[name])),
        weight_totals(np.zeros(0) if log.weight is None else log.weight),
        roles.segment is not None and is_measure(table, roles.segment),
    )


def join_vocabulary(found: Sequence[Inventory], roles: Roles) -> Vocabulary:
    """The labels of the whole log, by the rules that hold for a log in memory."""
    if len({one.kind for one in found} - {None}) > 1:
        raise InputError(
            f"Column {roles.time!r} is not the same kind of time in every file. If only some have "
            "a zone, name that of the others in time_zone (--time-zone)."
        )
    levels, identifiers = {}, []
    for name in roles.features:
        if not (count := sum(one.values[name] for one in found)):
            raise no_values(name)
        if not (pieces := [one.labels[name] for one in found if name in one.labels]):
            continue
        if any(one.values[name] and name not in one.labels for one in found):
            raise InputError(f"Column {name!r} holds numbers in one file and text in another.")
        labels = pl.concat(pieces).unique()
        flagged = any(name in one.identifiers for one in found)
        if name in roles.covariates and (flagged or is_identifier(len(labels), count)):
            identifiers.append(name)
        else:
            levels[name] = distinct_labels(labels, name, MAX_CATEGORIES)
    markets = pl.Series([label for one in found for label in one.head.markets], dtype=pl.String)
    segments = pl.Series([label for one in found for label in one.head.segments], dtype=pl.String)
    places = distinct_labels(markets, str(roles.market), MAX_CATEGORIES)
    many = segments.n_unique() > MAX_SEGMENTS or any(one.head.measure is not None for one in found)
    ranged = many and all(one.numeric_segment for one in found)
    if many and not ranged and segments.n_unique() <= MAX_SEGMENTS:
        raise InputError(f"Column {roles.segment!r} holds numbers in one file and text in another.")
    groups = () if ranged else distinct_labels(segments, str(roles.segment), MAX_SEGMENTS)
    weights = np.sum([one.weights for one in found], axis=0)
    return Vocabulary(levels, places, groups, tuple(identifiers), ranged, weights)
