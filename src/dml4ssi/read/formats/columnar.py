"""Parquet and Arrow IPC files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import polars as pl

from dml4ssi.read.files import File
from dml4ssi.read.frames import ODD_OFFSET, select_columns, select_polars
from dml4ssi.read.names import Wanted

AS_NAMED: dict[str, Any] = {"glob": False, "hive_partitioning": False}  # a path is just that file


def count_rows(file: File) -> int:
    """The number of rows, from the file's metadata."""
    if not _is_parquet(file):
        return int(pl.scan_ipc(_source(file), glob=False).select(pl.len()).collect().item())
    with _open_parquet(file) as parquet:
        return int(parquet.metadata.num_rows)


def read_columnar(file: File, wanted: Wanted) -> pl.DataFrame:
    """The wanted columns, with the types that the file gives them."""
    if not _is_parquet(file):
        return select_polars(pl.scan_ipc(_source(file), **AS_NAMED), wanted)
    with _open_parquet(file) as parquet:
        schema = parquet.schema_arrow
        used = [schema.names[at] for at in wanted.positions(schema.names).values()]
        if any(ODD_OFFSET.fullmatch(getattr(kind, "tz", None) or "") for kind in schema.types):
            return select_columns(parquet.read(used), wanted)
    return select_polars(pl.scan_parquet(_source(file), **AS_NAMED), wanted)


def _is_parquet(file: File) -> bool:
    return file.head(4) == b"PAR1"


def _source(file: File) -> Path | bytes:
    source = file.whole()
    return source.absolute() if isinstance(source, Path) else source


@contextmanager
def _open_parquet(file: File) -> Iterator[Any]:
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

    source = file.whole()
    try:
        with source.open("rb") if isinstance(source, Path) else pa.BufferReader(source) as stream:
            yield ParquetFile(stream)
    except pa.ArrowException as error:
        raise OSError(str(error)) from error
