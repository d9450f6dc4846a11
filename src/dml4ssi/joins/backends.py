"""What DuckDB and Ibis each do in their own way. The rest of a query is written in Narwhals.

No name or value from a user becomes SQL: columns are taken by position and given our own names.
"""

import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import narwhals.stable.v2 as nw
import polars as pl

from dml4ssi.read.frames import select_columns
from dml4ssi.read.lazy import querying
from dml4ssi.read.names import Wanted
from dml4ssi.read.streams import by_position, is_duckdb

Query = nw.LazyFrame[Any]


def renamed(source: Any, wanted: Wanted) -> tuple[Query, dict[str, str]]:
    """A query of the wanted columns under plain names, and the name that each was given."""
    selected, plain = by_position(source, wanted)
    return nw.from_native(selected), plain


@contextmanager
def uploaded(frame: pl.DataFrame, beside: Query) -> Iterator[Query]:
    """The frame as a query that can be joined to another. No table of the database is touched."""
    native = beside.to_native()
    if not is_duckdb(native):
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
