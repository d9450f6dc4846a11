"""Pieces of Parquet files, and what a worker reports of each before any analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

from dml4ssi.arrays import Floats, Ints
from dml4ssi.errors import InputError
from dml4ssi.log.build import (
    MAX_SEGMENTS,
    Vocabulary,
    build_log,
    distinct_labels,
    is_identifier,
)
from dml4ssi.log.roles import Roles
from dml4ssi.log.rows import Log
from dml4ssi.read.files import File, is_path, list_files, partition_values
from dml4ssi.read.formats.columnar import count_rows
from dml4ssi.read.formats.detect import blaming
from dml4ssi.read.limits import MAX_CATEGORIES
from dml4ssi.read.parse import columns
from dml4ssi.read.table import Reading, Source, Table, load_table

MOST_ROWS = 500_000
MOST_VALUES = 8_000_000
TIME_SAMPLES = 200


def rows_at_once(roles: Roles) -> int:
    return min(MOST_ROWS, MOST_VALUES // len(roles.columns))


@dataclass(frozen=True)
class Chunk:
    path: Path
    offset: int  # in its file
    rows: int
    before: int  # rows in all earlier chunks

    def read(self, names: Sequence[str], reading: Reading) -> Table:
        with blaming(str(self.path)):
            scan = pl.scan_parquet(self.path, glob=False, hive_partitioning=False)
            stored, folders = scan.collect_schema().names(), partition_values(self.path)
            added = {k: pl.lit(v, pl.String) for k, v in folders.items() if k not in stored}
            return load_table(
                scan.slice(self.offset, self.rows).with_columns(**added), names, reading
            )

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
    for path in list_files(source):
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


def take_inventory(roles: Roles, reading: Reading, drop_missing: bool, chunk: Chunk) -> Inventory:
    try:
        table = chunk.read(roles.columns, reading)
        bare = replace(roles, state=(), covariates=())
        log = build_log(table, bare, drop_missing=drop_missing, keep_tie_order=True)
        features = {name: columns.feature(table, name) for name in roles.state + roles.covariates}
    except InputError as error:
        after = f", counting from its row {chunk.offset + 1:,}" if chunk.offset else ""
        raise InputError(f"In {str(chunk.path)!r}{after}: {error}") from error
    times = np.sort(chunk.clock(table, roles.time)[0])
    text = {name: column for name, column in features.items() if column.dtype == pl.String}
    unique = {name: column.unique().drop_nulls() for name, column in text.items()}
    return Inventory(
        log.take(np.zeros(1, np.intp)),
        times[np.linspace(0, len(times) - 1, TIME_SAMPLES).astype(int)],
        chunk.rows - len(times),
        columns.labels(table, str(roles.treatment)).unique(),
        {name: (unique[name].head(MAX_CATEGORIES + 1), text[name].count()) for name in text},
        frozenset(
            name
            for name, labels in unique.items()
            if len(labels) > MAX_CATEGORIES and is_identifier(len(labels), text[name].count())
        ),
    )


def join_vocabulary(found: Sequence[Inventory], roles: Roles) -> Vocabulary:
    """The labels of the whole log, by the rules that hold for a log in memory."""
    arms = pl.DataFrame({str(roles.treatment): pl.concat([one.arms for one in found]).unique()})
    columns.arms(Table(arms), str(roles.treatment), roles.treated, roles.control)
    if len({(one.head.time is None, one.head.offset is None) for one in found}) > 1:
        raise InputError(f"Column {roles.time!r} is not the same kind of time in every file.")
    levels, identifiers = {}, []
    for name in dict.fromkeys(name for one in found for name in one.labels):
        pieces, counts = zip(
            *(one.labels[name] for one in found if name in one.labels), strict=True
        )
        labels = pl.concat(pieces).unique()
        flagged = any(name in one.identifiers for one in found)
        if name in roles.covariates and (flagged or is_identifier(len(labels), sum(counts))):
            identifiers.append(name)
        else:
            levels[name] = distinct_labels(labels, name, MAX_CATEGORIES)
    markets = pl.Series([label for one in found for label in one.head.markets], dtype=pl.String)
    segments = pl.Series([label for one in found for label in one.head.segments], dtype=pl.String)
    return Vocabulary(
        levels,
        distinct_labels(markets, str(roles.market), MAX_CATEGORIES),
        distinct_labels(segments, str(roles.segment), MAX_SEGMENTS),
        tuple(identifiers),
    )
