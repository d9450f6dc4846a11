"""Pieces of Parquet files, and what a worker reports of each before any analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

from dml4ssi.arrays import Floats, Ints
from dml4ssi.errors import InputError
from dml4ssi.log import Log, Roles
from dml4ssi.log.build import build_log, read_weights
from dml4ssi.log.labels import Vocabulary, distinct_labels, is_identifier, is_measure
from dml4ssi.log.weights import weight_totals
from dml4ssi.read.files import File, find_files, is_path, partition_values
from dml4ssi.read.formats.columnar import AS_NAMED, count_rows
from dml4ssi.read.formats.detect import blaming
from dml4ssi.read.limits import MAX_CATEGORIES, MAX_SEGMENTS
from dml4ssi.read.parse import columns
from dml4ssi.read.table import Reading, Source, Table, load_table

TIME_SAMPLES = 200


@dataclass(frozen=True)
class Chunk:
    path: Path
    offset: int  # in its file
    rows: int
    before: int  # rows in all earlier chunks

    def read(self, names: Sequence[str], reading: Reading) -> Table:
        with blaming(str(self.path)):
            scan = pl.scan_parquet(self.path, **AS_NAMED)
            stored, folders = scan.collect_schema().names(), partition_values(self.path)
            added = {k: pl.lit(v, pl.String) for k, v in folders.items() if k not in stored}
            rows = scan.slice(self.offset, self.rows).with_columns(**added)
            return load_table(rows, names, reading)

    def clock(self, table: Table, time: str | None) -> tuple[Ints | Floats, Ints]:
        """The times that are present, and their rows. Without times, the rows' order serves."""
        if time is None:
            return np.arange(self.before, self.before + self.rows), np.arange(self.rows)
        times = columns.times(table, time)
        return times.values[~times.missing], np.flatnonzero(~times.missing)


def list_chunks(source: Source, most: int) -> list[Chunk]:
    if not is_path(source):
        raise InputError("On a cluster, the log must be Parquet files that every worker can read.")
    chunks: list[Chunk] = []
    before = 0
    for path in find_files(source)[0]:
        file = File(str(path), path)
        with blaming(file.name):
            if file.head(4) != b"PAR1":
                raise InputError("A cluster reads Parquet only. Convert it, or leave cluster out.")
            rows = count_rows(file)
        for offset in range(0, rows, most):
            chunks.append(Chunk(path.absolute(), offset, min(most, rows - offset), before + offset))
        before += rows
    if not chunks:
        raise InputError("The log has no rows. Check the files.")
    return chunks


@dataclass(frozen=True)
class Inventory:
    """A chunk's labels, missing values and range of times."""

    head: Log  # one row
    times: Ints | Floats  # evenly spaced in rank, from the first to the last
    timeless: int
    arms: pl.Series
    labels: Mapping[str, tuple[pl.Series, int]]  # of each text feature, with its count of values
    identifiers: frozenset[str]
    weights: Floats
    numeric_segment: bool


def take_inventory(roles: Roles, reading: Reading, drop_missing: bool, chunk: Chunk) -> Inventory:
    try:
        table = chunk.read(roles.columns, reading)
        bare = replace(roles, state=(), covariates=(), exogenous=())
        log = build_log(table, bare, drop_missing, stable=True)
        numeric = roles.segment is not None and is_measure(table, roles.segment)
        features = {name: columns.feature(table, name) for name in roles.features}
    except InputError as error:
        after = f", counting from its row {chunk.offset + 1:,}" if chunk.offset else ""
        raise type(error)(f"In {str(chunk.path)!r}{after}: {error}") from error
    times = np.sort(chunk.clock(table, roles.time)[0])
    text = {name: column for name, column in features.items() if column.dtype == pl.String}
    labels = {name: (column.unique().drop_nulls(), column.count()) for name, column in text.items()}
    many = {name: (len(seen), count) for name, (seen, count) in labels.items()}
    return Inventory(
        log.head,
        times[np.linspace(0, len(times) - 1, TIME_SAMPLES).astype(int)],
        chunk.rows - len(times),
        columns.labels(table, str(roles.treatment)).unique(),
        {name: (seen.head(MAX_CATEGORIES + 1), count) for name, (seen, count) in labels.items()},
        frozenset(name for name, n in many.items() if n[0] > MAX_CATEGORIES and is_identifier(*n)),
        weight_totals(read_weights(table, roles.weights)[0] if roles.weights else np.zeros(0)),
        numeric,
    )


def join_vocabulary(found: Sequence[Inventory], roles: Roles) -> Vocabulary:
    """The labels of the whole log, by the rules that hold for a log in memory."""
    arms = pl.DataFrame({str(roles.treatment): pl.concat([one.arms for one in found]).unique()})
    columns.arms(Table(arms), str(roles.treatment), roles.treated, roles.control)
    if len({(one.head.time is None, one.head.offset is None) for one in found}) > 1:
        raise InputError(f"Column {roles.time!r} is not the same kind of time in every file.")
    levels, identifiers = {}, []
    for name in dict.fromkeys(name for one in found for name in one.labels):
        pieces, counts = zip(*(f.labels[name] for f in found if name in f.labels), strict=True)
        labels = pl.concat(pieces).unique()
        flagged = any(name in one.identifiers for one in found)
        if name in roles.covariates and (flagged or is_identifier(len(labels), sum(counts))):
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
