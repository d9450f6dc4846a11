"""Telling a file's format from its first bytes, and handing it to the right reader."""

import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import polars as pl

from dml4ssi.errors import InputError, within
from dml4ssi.read import limits
from dml4ssi.read.database import DUCKDB_HEADER
from dml4ssi.read.files import File, decompressed, partition_values
from dml4ssi.read.formats.columnar import (
    ARROW_FILE,
    ARROW_STREAM,
    PARQUET,
    count_rows,
    read_columnar,
)
from dml4ssi.read.formats.decode import find_encoding, open_text
from dml4ssi.read.formats.delimited import delimited_parts, read_delimited
from dml4ssi.read.formats.records import read_records
from dml4ssi.read.formats.stata import STATA, read_stata, stata_rows
from dml4ssi.read.formats.workbook import read_workbook
from dml4ssi.read.names import Wanted, normalised
from dml4ssi.read.options import Part, Reading

_COLUMNAR = (PARQUET, ARROW_FILE, ARROW_STREAM)
_WORKBOOK = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# An object or an array of them. A comment above it is for the JSON reader to refuse.
_JSON = re.compile(r'(?:(?:#|//|```).*\n)*[\s\ufeff\x1e]*(\[\s*)?\{\s*["}]')
_SAMPLE_BYTES = 1 << 22
_WHOLE_FILE = replace(limits.READING, remedy="Save it as Parquet or CSV, which are read in pieces.")


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Name the file in any refusal, and turn the faults of a damaged file into refusals."""
    try:
        with within(repr(name)):
            yield
    except (
        OSError,
        EOFError,
        UnicodeError,
        zlib.error,
        zipfile.BadZipFile,
        lzma.LZMAError,
        pl.exceptions.PolarsError,
        pl.exceptions.PanicException,
    ) as error:
        cause = getattr(error, "strerror", None) or (
            f"it is damaged or cut short ({str(error).partition(chr(10))[0][:200]!r})"
        )
        raise InputError(f"Cannot read {name!r}: {cause}.") from error


def read_file(file: File, wanted: Wanted, reading: Reading, rows: range | None = None) -> Part:
    """The wanted columns of one file, with those that its `key=value` folders supply.

    Of a Parquet file, some `rows` can be asked for.
    """
    in_file, supplied = _folder_columns(file, wanted)
    return _with_constants(_read(file, in_file, reading, rows), supplied)


def read_in_parts(file: File, wanted: Wanted, reading: Reading, rows: int) -> Iterator[Part]:
    """The same in parts: of so many rows for Parquet, and of some megabytes for delimited text.

    Any other file is one part.
    """
    in_file, supplied = _folder_columns(file, wanted)
    for part in _parts(file, in_file, reading, rows):
        yield _with_constants(part, supplied)


def _folder_columns(file: File, wanted: Wanted) -> tuple[Wanted, dict[str, str | None]]:
    """What is wanted of the file itself, and the values that its folders supply."""
    folders = partition_values(file.content) if isinstance(file.content, Path) else {}
    values = {normalised(key): value for key, value in folders.items()}
    supplied = {n: values[normalised(n)] for n in wanted.names if normalised(n) in values}
    required = tuple(name for name in wanted.required if name not in supplied)
    return replace(wanted, required=required, optional=(*wanted.optional, *supplied)), supplied


def _with_constants(part: Part, constants: dict[str, str | None]) -> Part:
    lacking = {name: value for name, value in constants.items() if name not in part.frame}
    added = [pl.lit(value, pl.String).alias(name) for name, value in lacking.items()]
    return replace(part, frame=part.frame.with_columns(added)) if added else part


def size_of(file: File) -> tuple[float, float]:
    """Roughly its rows, from metadata or the first few megabytes; and the bytes for each value."""
    head = file.head(8)
    if head.startswith(_COLUMNAR):
        return count_rows(file), limits.BYTES_PER_FILE_VALUE
    if head.startswith(_WORKBOOK):  # a sheet holds a million rows at most
        return 0, 0
    if STATA.match(head):
        return stata_rows(file), 2 * limits.BYTES_PER_FILE_VALUE  # pandas holds a copy
    with file.open_raw() as raw, decompressed(raw) as stream:
        sample = stream.read(_SAMPLE_BYTES)
        share = raw.tell() / max(file.size, 1) if len(sample) == _SAMPLE_BYTES else 1
    lines = sample.count(b"\n") or sample.count(b"\r")
    separators = len(sample) - len(sample.translate(None, b",;\t|\n\r"))
    cell_width = min(len(sample) / max(separators, 1), limits.MAX_CELL_WIDTH)
    bytes_per_value = limits.BYTES_PER_FILE_VALUE + limits.BYTES_PER_LETTER * cell_width
    rows = lines / share if share else 0
    return rows, bytes_per_value


def _read(file: File, wanted: Wanted, reading: Reading, rows: range | None) -> Part:
    head = file.head(8)
    if head.startswith(_COLUMNAR):
        return Part(read_columnar(file, wanted, rows))
    if STATA.match(head):
        return read_stata(file, wanted)
    if DUCKDB_HEADER.fullmatch(file.head(16)):
        raise InputError(
            "This is a DuckDB database, not a table. Save it as a file, uncompressed, and name one "
            "of its tables, as in warehouse.duckdb::orders."
        )
    if head.startswith(_WORKBOOK):
        return read_workbook(file, wanted, reading.sheet)
    encoding, notes = find_encoding(file, reading.encoding, wanted.names)
    if start := _json_start(file, encoding):
        part = read_records(file, wanted, encoding, array=bool(start[1]))
    else:
        part = read_delimited(file, wanted, encoding, reading.separator)
    return replace(part, notes=(*notes, *part.notes))


def _parts(file: File, wanted: Wanted, reading: Reading, rows: int) -> Iterator[Part]:
    head = file.head(16)
    if head.startswith(PARQUET):
        every_row = range(count_rows(file))
        for start in every_row[::rows] or [0]:
            yield Part(read_columnar(file, wanted, every_row[start : start + rows]))
        return
    if not (
        head.startswith(_COLUMNAR + _WORKBOOK) or STATA.match(head) or DUCKDB_HEADER.fullmatch(head)
    ):
        encoding, notes = find_encoding(file, reading.encoding, wanted.names)
        if not _json_start(file, encoding):
            for part in delimited_parts(file, wanted, encoding, reading.separator):
                yield replace(part, notes=(*notes, *part.notes))
            return
    row_count, bytes_per_value = size_of(file)
    _WHOLE_FILE.require(row_count, row_count * len(wanted.required) * bytes_per_value)
    yield _read(file, wanted, reading, None)


def _json_start(file: File, encoding: str) -> re.Match[str] | None:
    with open_text(file, encoding) as text:
        return _JSON.match(text.read(4096))
