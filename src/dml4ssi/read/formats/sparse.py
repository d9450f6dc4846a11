"""Closing up the empty space in a workbook's sheets.

The reader holds every cell between a sheet's corners in memory, so one stray cell in the last row
and column would ask for hundreds of gigabytes and end the process.
"""

import io
import re
import zipfile
from collections.abc import Mapping
from pathlib import PurePosixPath
from xml.etree import ElementTree

import numpy as np

from dml4ssi.arrays import Ints
from dml4ssi.memory import require_memory

SMALL_AREA = 1_000_000  # cells; a sheet within this is left alone
MOST_EMPTY = 4  # and so is one whose area is at most so many times its cells
BYTES_PER_CELL = 100

_CELL = re.compile(rb"""(<(?:\w+:)?c\s(?:[^>]*?\s)?r=["'])([A-Z]{1,3})([0-9]{1,7})""")
_ROW = re.compile(rb"""(<(?:\w+:)?row\s(?:[^>]*?\s)?r=["'])([0-9]{1,7})""")
_FAR_COLUMN = re.compile(rb"""r=["']([A-Z]{2,3})[0-9]""")
_DIMENSION = re.compile(rb"<(?:\w+:)?dimension\s[^>]*/>")


def closed_up(content: bytes) -> tuple[bytes, Mapping[str, Ints]]:
    """The workbook, and for each sheet that was changed the former numbers of its rows."""
    if not content.startswith(b"PK"):
        return content, {}
    with zipfile.ZipFile(io.BytesIO(content)) as book:
        sheets, changed, former = _sheet_parts(book), {}, {}
        for name, part in sheets.items():
            if _is_sparse(xml := book.read(part)):
                changed[part], former[name] = _compact(xml)
        if not changed:
            return content, {}
        with zipfile.ZipFile(packed := io.BytesIO(), "w") as copy:
            for part in dict.fromkeys(book.namelist()):
                copy.writestr(part, changed.get(part) or book.read(part))
    return packed.getvalue(), former


def _sheet_parts(book: zipfile.ZipFile) -> dict[str, str]:
    """Each sheet's name, and its file in the archive."""
    parts = {name.lower(): name for name in book.namelist()}
    try:
        listed, links = (
            ElementTree.fromstring(book.read(parts[name]))
            for name in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
        )
    except (KeyError, ElementTree.ParseError):  # another format, or for the reader to refuse
        return {}
    paths = {link.get("Id"): PurePosixPath("/xl", link.get("Target", "")) for link in links}
    found = {}
    for sheet in listed.iterfind(".//{*}sheet"):
        key = next((value for name, value in sheet.items() if name.endswith("}id")), None)
        if part := parts.get(str(paths.get(key))[1:].lower()):
            found[sheet.get("name", "")] = part
    return found


def _is_sparse(xml: bytes) -> bool:
    height = max((int(found[2]) for found in _ROW.finditer(xml)), default=2**20)
    width = max(map(_column_number, set(_FAR_COLUMN.findall(xml))), default=26)
    return height * width > max(SMALL_AREA, MOST_EMPTY * xml.count(b"</"))


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1]))


def _letters(number: int) -> bytes:
    return _letters((number - 1) // 26) + bytes([65 + (number - 1) % 26]) if number else b""


def _compact(xml: bytes) -> tuple[bytes, Ints]:
    rows, columns = {found[2] for found in _ROW.finditer(xml)}, set()
    for found in _CELL.finditer(xml):
        columns.add(found[2])
        rows.add(found[3])
    require_memory("A sheet", len(rows) * len(columns) * BYTES_PER_CELL, "Save the log as CSV.")
    row = {old: b"%d" % new for new, old in enumerate(sorted(rows, key=int), 1)}
    column = {old: _letters(new) for new, old in enumerate(sorted(columns, key=_column_number), 1)}
    xml = _CELL.sub(lambda found: found[1] + column[found[2]] + row[found[3]], xml)
    xml = _ROW.sub(lambda found: found[1] + row[found[2]], xml)
    return _DIMENSION.sub(b"", xml, 1), np.array([*map(int, row)], np.int64)
