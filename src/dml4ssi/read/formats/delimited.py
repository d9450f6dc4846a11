"""CSV and its relatives. Values stay text, so that each column is parsed for its own role.

Arrow reads as long as there is one full row on each line. The rest goes through the standard
library's reader, which is slower but can say on which line a row starts and what is wrong with it.
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from typing import TextIO

import numpy as np
import polars as pl

from dml4ssi.arrays import Ints
from dml4ssi.errors import InputError, counted
from dml4ssi.read.files import File
from dml4ssi.read.formats.decode import open_text
from dml4ssi.read.formats.header import (
    SEARCHED_ROWS,
    Header,
    find_header,
    is_blank,
    long_cells,
    skip_notes,
)
from dml4ssi.read.names import Wanted, quoted
from dml4ssi.read.options import Part, option
from dml4ssi.read.parse.numerals import evident_mark
from dml4ssi.remarks import Remark

BLOCK_CHARACTERS = 1 << 23
BATCH_ROWS = 20_000
ROW_NAMES = Remark(
    "row_names",
    "The rows have one more cell than the header, so their first is taken for R's row name.",
)

Body = tuple[pl.DataFrame, Ints, int]  # the rows, the line of each, and the count of empty rows


def read_delimited(file: File, wanted: Wanted, encoding: str, separator: str | None) -> Part:
    """The wanted columns as text."""
    header, positions = _header(file, wanted, encoding, separator)
    with _open_below_header(file, encoding, header) as text:
        frames, lines, empty = zip(*_bodies(text, header, positions), strict=True)
    notes = _notes(header, sum(empty))
    return Part(pl.concat(frames), notes, np.concatenate(lines), _decimal_hint(header))


def delimited_parts(
    file: File, wanted: Wanted, encoding: str, separator: str | None
) -> Iterator[Part]:
    """The same, a few megabytes at a time. The first part has the notes."""
    header, positions = _header(file, wanted, encoding, separator)
    hint = _decimal_hint(header)
    with _open_below_header(file, encoding, header) as text:
        for index, (frame, lines, empty) in enumerate(_bodies(text, header, positions)):
            yield Part(frame, () if index else _notes(header, empty), lines, hint)


@long_cells()
def _header(
    file: File, wanted: Wanted, encoding: str, separator: str | None
) -> tuple[Header, dict[str, int]]:
    with open_text(file, encoding) as text:
        header = find_header(list(islice(text, SEARCHED_ROWS)), wanted, separator)
    return header, _positions(header, wanted)


def _notes(header: Header, empty: int) -> tuple[Remark, ...]:
    return (*skip_notes(header.above, empty), *([ROW_NAMES] if header.row_names else []))


def _decimal_hint(header: Header) -> str | None:
    mark = evident_mark(pl.Series([cell for row in header.below for cell in row], dtype=pl.String))
    # In a comma-separated file, "1,2" is as likely to be a list as a number.
    return None if mark == header.separator else mark


@contextmanager
def _open_below_header(file: File, encoding: str, header: Header) -> Iterator[TextIO]:
    with open_text(file, encoding) as text:
        for _ in range(header.line):
            text.readline()
        yield text


def _positions(header: Header, wanted: Wanted) -> dict[str, int]:
    try:
        return wanted.positions(header.names)
    except InputError as error:
        if len(header.names) > 1:
            raise
        hint = f"If that is several columns, name the separator, as in {option('separator', ';')}."
        raise type(error)(f"{error} {hint}") from None


def _bodies(text: TextIO, header: Header, positions: dict[str, int]) -> Iterator[Body]:
    """At least one. Arrow reads block by block, up to the first that has an irregular row."""
    lines_read = header.line
    while block := text.read(BLOCK_CHARACTERS) + text.readline():
        block = block if block.endswith("\n") else block + "\n"
        frame = _parse_block(block, header, positions)
        if frame is None:
            break
        numbers = np.arange(frame.height) + lines_read + 1
        lines_read += frame.height
        if empty := _empty_rows(frame, block, header.separator):
            keep = np.ones(frame.height, bool)
            keep[empty] = False
            frame, numbers = frame.filter(keep), numbers[keep]
        yield frame, numbers, len(empty)
    yield from _any_bodies(chain(io.StringIO(block), text), header, positions, lines_read)


def _parse_block(block: str, header: Header, positions: dict[str, int]) -> pl.DataFrame | None:
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    spaced = (
        '"' in block and ' "' in block and re.search(f'{re.escape(header.separator)} +"', block)
    )
    if spaced or header.separator == " ":  # Arrow keeps such spaces, and the quotes after them
        return None
    names = [str(index) for index in range(len(header.names))]
    used = [names[index] for index in positions.values()]
    try:
        table = arrow_csv.read_csv(
            # The extra line is lost to a quote that never closes, even one on the last line.
            pa.py_buffer((block + "\n").encode()),
            arrow_csv.ReadOptions(column_names=names, use_threads=False),
            arrow_csv.ParseOptions(delimiter=header.separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                include_columns=used, column_types=dict.fromkeys(used, pa.string())
            ),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != block.count("\n") + 1:
        return None
    return pl.DataFrame(table.rename_columns(list(positions))).head(-1)


def _empty_rows(frame: pl.DataFrame, block: str, separator: str) -> list[int]:
    """Rows that are empty in every column, wanted or not."""
    if not frame.width:
        return []
    suspects = (frame.to_series().str.strip_chars() == "").arg_true().to_list()
    lines = block.split("\n") if suspects else []
    return [row for row in suspects if is_blank(lines[row].replace('""', "").split(separator))]


def _any_bodies(
    text: Iterable[str], header: Header, positions: dict[str, int], lines_read: int
) -> Iterator[Body]:
    """Read row by row with the standard library, and refuse a row of the wrong width."""
    schema = dict.fromkeys(positions, pl.String)
    records = _records(text, header, lines_read)
    width = len(header.names) if lines_read > header.line else None
    while True:
        with long_cells():
            batch = list(islice(records, BATCH_ROWS))
        filled = [(line, row) for line, row in batch if not is_blank(row)]
        for line, row in filled:
            width = width or _body_width(header.names, row)
            if len(row) != width or not is_blank(row[len(header.names) :]):
                raise _ragged_row_error(line, row, header, width)
        cells = [[row[index] for index in positions.values()] for _, row in filled]
        lines = np.array([line for line, _ in filled], np.int64)
        yield pl.DataFrame(cells, schema=schema, orient="row"), lines, len(batch) - len(filled)
        if len(batch) < BATCH_ROWS:
            return


def _records(
    text: Iterable[str], header: Header, lines_read: int
) -> Iterator[tuple[int, list[str]]]:
    reader = header.dialect.rows(text, strict=True)
    line = lines_read + 1
    try:
        for row in reader:
            yield line, row
            line = lines_read + reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"The row that starts on line {line:,} has a quote that is not closed properly "
            f"({error}). Repair that line, or export the file again if it was cut short."
        ) from error


def _body_width(names: list[str], first: list[str]) -> int:
    """Rows may differ from the header by separators at the end, if all rows do so alike."""
    surplus = first[len(names) :] + names[len(first) :]
    return len(first) if is_blank(surplus) else len(names)


def _ragged_row_error(line: int, row: list[str], header: Header, width: int) -> InputError:
    remedy = (
        "Complete or remove that line, or export the file again if it was cut short."
        if len(row) < width
        else f"Put quotes around values that contain {header.separator!r}, and name every column."
    )
    expected = len(header.names) if len(row) == width else width
    return InputError(
        f"Line {line:,} has {counted(len(row), 'field')} where {expected:,} are expected: "
        f"{quoted(header.separator.join(row))}. {remedy}"
    )
