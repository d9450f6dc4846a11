"""Finding the separator and the header of a text table, below any title."""

import csv
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from dml4ssi.errors import InputError, counted
from dml4ssi.read.names import Wanted, quoted

SEPARATORS = ",;\t|"
SEARCHED_ROWS = 200


@dataclass(frozen=True)
class Header:
    """A row of names, with the rows seen above and below it."""

    separator: str
    names: list[str]
    line: int  # the 1-based line on which the header ends
    above: list[list[str]]
    below: list[list[str]]


def find_header(lines: Sequence[str], wanted: Wanted, separator: str | None) -> Header:
    """The separator and row under which most of the wanted names appear."""
    headers = [_header(lines, wanted, mark) for mark in separator or SEPARATORS]
    found = [header for header in headers if header is not None]
    if not found:
        raise InputError("The file is empty, or its first lines hold no column names.")
    return max(found, key=lambda header: (wanted.score(header.names), len(header.names)))


def header_row(rows: Sequence[Sequence[str]], wanted: Wanted) -> int:
    """The first row with most of the wanted names, or else the first one as wide as the table."""
    widths = [sum(bool(cell.strip()) for cell in row) for row in rows]
    usual = Counter(width for width in widths if width).most_common(1)[0][0]
    best = (-1, False), 0
    for at, row in enumerate(rows):
        rank = wanted.score(row), widths[at] > usual / 2
        if rank == (len(wanted.names), True):
            return at
        if rank > best[0]:
            best = rank, at
    return best[1]


def is_blank(cells: Sequence[str]) -> bool:
    """Whether a row holds nothing but spaces."""
    return not "".join(cells).strip(" \t\n\xa0\x1a\ufeff")


def skip_notes(above: Sequence[Sequence[str]], empty: int) -> list[str]:
    """Tell of the titles above the header, and of the empty rows below it."""
    titles = [" ".join(row).strip() for row in above if not is_blank(row)]
    notes = []
    if titles:
        count = counted(len(titles), "line")
        notes.append(f"Skipped {count} above the header, starting with {quoted(titles[0])}.")
    if empty:
        notes.append(f"Skipped {counted(empty, 'empty row')}.")
    return notes


def _header(lines: Sequence[str], wanted: Wanted, separator: str) -> Header | None:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, ends = [], []
    with suppress(csv.Error):  # the body's reader words the fault
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    if all(map(is_blank, rows)):
        return None
    at = header_row(rows, wanted)
    names = [name.strip().lstrip("\ufeff") for name in rows[at]]
    return Header(separator, names, ends[at], rows[:at], rows[at + 1 :])
