"""Writing files so that a reader never sees half of one, and text stays text."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from dml4ssi.errors import InputError

# A spreadsheet runs a cell that starts like a formula. A leading apostrophe keeps it text.
FORMULA_START = r"^[=+\-@\t\r]"


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and move it into place if the block succeeds."""
    target = Path(path)
    scratch = target.parent / f".{uuid.uuid4().hex[:12]}{target.suffix}"
    try:
        scratch.touch()
        yield scratch
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {str(target)!r}: {error.strerror or error}.") from error
    finally:
        if scratch.exists():
            scratch.unlink()


def csv_text(table: pl.DataFrame) -> str:
    """The table as CSV in which no label or column name can run as a formula."""
    guard = f"({FORMULA_START})"
    names = pl.Series(table.columns).str.replace(guard, "'${1}")
    safe = table.with_columns(pl.col(pl.String).str.replace(guard, "'${1}"))
    safe.columns = names.to_list()
    return safe.write_csv()


def write_table(table: pl.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a CSV or Parquet file, as the path's ending says."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".parquet"):
        raise InputError(f"Cannot write {str(path)!r}: end the name in .csv or .parquet.")
    with atomic(path) as scratch:
        if suffix == ".csv":
            scratch.write_text(csv_text(table), encoding="utf-8")
        else:
            table.write_parquet(scratch)
