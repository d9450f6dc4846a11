"""What DuckDB and Ibis each do in their own way. The rest of a query is written in Narwhals.

No name or value from a user becomes SQL: columns are taken by position and given our own names.
"""

import sys
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import narwhals.stable.v2 as nw
import polars as pl

from dml4ssi.read.frames import is_instance, select_columns
from dml4ssi.read.lazy import querying
from dml4ssi.read.names import Wanted
from dml4ssi.read.pieces import PIECE_ROWS
from dml4ssi.read.table import Reading, Table

Query = nw.LazyFrame[Any]


def is_database_query(source: object) -> bool:
    return _is_duckdb(source) or is_instance(source, "ibis.expr.types", "Table")


def _is_duckdb(source: object) -> bool:
    return is_instance(source, "duckdb", "DuckDBPyRelation")


def renamed(source: Any, wanted: Wanted) -> tuple[Query, dict[str, str]]:
    """A query of the wanted columns under plain names, and the name that each was given."""
    present = [*source.columns]
    positions = wanted.positions(present)
    plain = {name: f"c{position}" for name, position in positions.items()}
    if _is_duckdb(source):
        selected = source.project(", ".join(f"#{p + 1} as c{p}" for p in positions.values()))
    else:
        selected = source.select(**{f"c{p}": source[present[p]] for p in positions.values()})
    return nw.from_native(selected), plain


@contextmanager
def uploaded(frame: pl.DataFrame, beside: Query) -> Iterator[Query]:
    """The frame as a query that can be joined to another. No table of the database is touched."""
    native = beside.to_native()
    if not _is_duckdb(native):
        yield nw.from_native(sys.modules["ibis"].memtable(frame.to_arrow()))
        return
    # A relation does not give its connection away, but runs SQL on it under a temporary name.
    alias = f"dml4ssi_{uuid.uuid4().hex}"
    with TemporaryDirectory(prefix="dml4ssi-") as folder:
        path = Path(folder, "units.parquet")
        frame.write_parquet(path, compression="uncompressed")
        literal = str(path).replace("'", "''")
        try:
            yield nw.from_native(native.query(alias, f"select * from read_parquet('{literal}')"))
        finally:
            native.query(alias, f"drop view if exists {alias}")


def fetched(query: Query) -> pl.DataFrame:
    with querying():
        arrow = query.collect("pyarrow").to_native()
    return select_columns(arrow, Wanted(tuple(arrow.column_names)))


def fetched_pieces(
    source: Any, columns: Sequence[str], reading: Reading, optional: Sequence[str] = ()
) -> Iterator[Table]:
    """Every row of the columns, in at least one piece."""
    import pyarrow as pa

    query, plain = renamed(source, Wanted(tuple(columns), tuple(optional)))
    native = query.to_native()
    with querying():
        if _is_duckdb(native):
            open_reader = getattr(native, "to_arrow_reader", None) or native.fetch_record_batch
            reader = open_reader(PIECE_ROWS)
        else:
            reader = native.to_pyarrow_batches(chunk_size=PIECE_ROWS)
        batches = iter(reader)
        batch = next(batches, pa.RecordBatch.from_pylist([], reader.schema))
    before = 0
    while batch is not None:
        frame = with_own_names(select_columns(batch, Wanted(tuple(plain.values()))), plain)
        yield Table(frame, reading, before=before, ordered=False)
        before += frame.height
        with querying():
            batch = next(batches, None)


def with_own_names(frame: pl.DataFrame, plain: Mapping[str, str]) -> pl.DataFrame:
    return pl.DataFrame([frame[alias].alias(name) for name, alias in plain.items()])
