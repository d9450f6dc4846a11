"""Lazy tables that can hand their rows over a batch at a time."""

from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from dml4ssi.read.frames import is_instance, select_columns
from dml4ssi.read.lazy import querying
from dml4ssi.read.names import Wanted


def is_duckdb(source: object) -> bool:
    return is_instance(source, "duckdb", "DuckDBPyRelation")


def is_database_query(source: object) -> bool:
    return is_duckdb(source) or is_instance(source, "ibis.expr.types", "Table")


def can_stream(source: object) -> bool:
    is_dataset = is_instance(source, "pyarrow.dataset", "Dataset")
    return is_dataset or is_database_query(source) or isinstance(source, pl.LazyFrame)


def by_position(source: Any, wanted: Wanted) -> tuple[Any, dict[str, str]]:
    """A database's query of the wanted columns under plain names, and the name that each has.

    So no name from a user or a table becomes SQL.
    """
    present = [*source.columns]
    positions = wanted.positions(present)
    plain = {name: f"c{position}" for name, position in positions.items()}
    if is_duckdb(source):
        return source.project(", ".join(f"#{p + 1} as c{p}" for p in positions.values())), plain
    return source.select(**{f"c{p}": source[present[p]] for p in positions.values()}), plain


def with_own_names(frame: pl.DataFrame, plain: Mapping[str, str]) -> pl.DataFrame:
    """The reverse of `by_position`."""
    return pl.DataFrame([frame[alias].alias(name) for name, alias in plain.items()])


def streamed(source: Any, wanted: Wanted, rows: int) -> Iterator[pl.DataFrame]:
    """The wanted columns, up to so many rows at a time. A table with no rows gives one frame."""
    with querying():
        batches, empty, stored = _batches(source, wanted, rows)
        batch = next(batches, empty)
    while batch is not None:
        yield with_own_names(select_columns(batch, Wanted(tuple(stored.values()))), stored)
        with querying():
            batch = next(batches, None)


def _batches(source: Any, wanted: Wanted, rows: int) -> tuple[Iterator[Any], Any, dict[str, str]]:
    """The batches, one that has no rows, and the name of each wanted column in them."""
    if is_database_query(source):
        query, stored = by_position(source, wanted)
        if is_duckdb(query):
            reader = (getattr(query, "to_arrow_reader", None) or query.fetch_record_batch)(rows)
        else:
            reader = query.to_pyarrow_batches(chunk_size=rows)
        return iter(reader), reader.schema.empty_table(), stored
    is_polars = isinstance(source, pl.LazyFrame)
    present = source.collect_schema().names() if is_polars else source.schema.names
    positions = wanted.positions(present)
    stored = {name: present[position] for name, position in positions.items()}
    if is_polars:
        frame = source.select(map(pl.nth, positions.values()))
        return iter(frame.collect_batches(chunk_size=rows)), frame.clear().collect(), stored
    batches = source.to_batches(columns=[*stored.values()], batch_size=rows)
    return iter(batches), source.schema.empty_table(), stored
