"""One entry point for every kind of log: frames, files, folders and standard input."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from dml4ssi.arrays import Ints, Mask
from dml4ssi.errors import InputError, counted
from dml4ssi.read import limits
from dml4ssi.read.database import opened
from dml4ssi.read.files import File, find_files, is_path, open_file, partition_values
from dml4ssi.read.formats.detect import blaming, read_file, size_of
from dml4ssi.read.frames import select_columns
from dml4ssi.read.lazy import is_query
from dml4ssi.read.names import ColumnsListed, ListColumns, Wanted, listing, match_columns
from dml4ssi.read.options import DETECT, Part, Reading, option
from dml4ssi.read.parse.epochs import within_calendar
from dml4ssi.read.parse.text import CODE, LABEL, as_text, is_labelled
from dml4ssi.remarks import Remark

__all__ = ["Reading", "Source", "Table", "load_table"]

# A pandas, Polars, Arrow or lazy table, a mapping of arrays, a path, folder, pattern or list of
# them, a table in a DuckDB file, or "-" for standard input.
Source: TypeAlias = Any

MAX_NOTES = 10


@dataclass(frozen=True)
class Origin:
    """The file that a run of rows came from."""

    name: str
    height: int
    lines: Ints | None
    skipped: int = 0  # rows of the file before these


@dataclass(frozen=True)
class Table:
    """The wanted columns as they were stored, under the caller's names and in stored order."""

    frame: pl.DataFrame
    reading: Reading = DETECT
    notes: tuple[Remark, ...] = ()
    origins: tuple[Origin, ...] = ()
    decimal_hint: str | None = None
    # Where this is a piece of a log: the treatment's labels in the whole, and the earlier rows.
    arms: tuple[str, ...] = ()
    before: int = 0
    ordered: bool = True  # a database's rows may come in any order
    kept: Ints | None = None  # each row's position as it was stored, where some are left out
    # What it was loaded from, and further columns of that which were wanted afterwards.
    source: Source = field(default=None, repr=False)
    read_later: list[dict[str, Ints]] = field(default_factory=list, repr=False)

    def only(self, rows: Mask) -> "Table":
        """These rows. Messages still name each by its place among them all."""
        return replace(self, frame=self.frame.filter(rows), kept=self.stored(np.flatnonzero(rows)))

    def stored(self, rows: Ints) -> Ints:
        """The positions that these rows had as they were stored."""
        return rows if self.kept is None else self.kept[rows]

    def where(self, row: int, *, lines: bool = True) -> str:
        """Where a person finds the row with this 0-based position."""
        row = row_in_file = int(row if self.kept is None else self.kept[row])
        for origin in self.origins:
            if row_in_file < origin.height:
                if lines and origin.lines is not None:
                    place = f"line {origin.lines[row_in_file]}"
                else:
                    place = f"row {origin.skipped + row_in_file + 1}"
                name = origin.name if origin.name.isprintable() else repr(origin.name)
                return f"row {self.before + row + 1} ({place} of {name})"
            row_in_file -= origin.height
        return f"row {row + 1}"

    @property
    def files(self) -> list[range]:
        """Each file's rows. A table from memory counts as one file."""
        if not self.origins:
            return [range(self.frame.height)]
        edges = [*accumulate((origin.height for origin in self.origins), initial=0)]
        if self.kept is not None:
            edges = np.searchsorted(self.kept, edges).tolist()
        return [range(a, b) for a, b in pairwise(edges)]

    def column(self, name: str, *, codes: bool = False) -> pl.Series:
        """One column, by the name under which it was asked for.

        Numbers that have labels give those, as a category, unless their `codes` are asked for.
        """
        stored = name if name in self.frame else match_columns([name], self.frame.columns)[name]
        column = self.frame.get_column(stored)
        if is_labelled(column):
            parts = column.struct
            column = parts.field(CODE) if codes else parts.field(LABEL).cast(pl.Categorical)
        return within_calendar(column).alias(name)


def load_table(
    source: Source,
    columns: Sequence[str],
    reading: Reading = DETECT,
    optional: Sequence[str] = (),
    work: limits.Work = limits.READING,
) -> Table:
    """Read the columns, and the optional ones that are present. The source is never changed.

    They are refused unless there is memory for them, and for the `work` that is to follow.
    """
    wanted = Wanted(tuple(columns), tuple(optional))
    for name in wanted.required + wanted.optional:
        if not isinstance(name, str):
            raise InputError(f"A column is named by a string, not by {name!r:.60}.")
    limits.require_columns(len(wanted.names))
    if isinstance(source, Table):
        frame = select_columns(source.frame, wanted)
        return replace(
            source, frame=frame, reading=source.reading if reading == DETECT else reading
        )
    with opened(source) as (rows,):
        if is_path(rows):
            return replace(_load_files(rows, wanted, reading, work), source=source)
        frame = select_columns(rows, wanted)
        work.require(frame.height, frame.height * frame.width * limits.BYTES_PER_FRAME_VALUE)
        return Table(frame, reading, ordered=not is_query(rows), source=source)


def column_names(source: Source, reading: Reading = DETECT) -> list[str]:
    """The names in a table, or in the first of the files and in its `key=value` folders."""
    with opened(source) as (source,):
        if not is_path(source):
            try:
                select_columns(source, ListColumns(()))
            except ColumnsListed as listed:
                return [*dict.fromkeys(listed.args)]
    paths, _ = find_files(source)
    path = paths[0]
    names = []
    with blaming(str(path)):
        file = open_file(path)
        try:
            read_file(file, ListColumns(()), reading)
        except ColumnsListed as listed:
            names = [*listed.args]
    return [name for name in dict.fromkeys([*names, *partition_values(path)]) if name.strip()]


def read_all(source: Source, reading: Reading) -> tuple[Table, list[str]]:
    """Every column that can be read, and the names of all."""
    names = column_names(source, reading)
    try:
        table = load_table(source, names, reading)
    except InputError:
        readable = [name for name in names if _loads(source, name, reading)]
        if not readable:
            raise
        table = load_table(source, readable, reading)
    return table, names


def _loads(source: Source, name: str, reading: Reading) -> bool:
    with suppress(InputError):
        return bool(load_table(source, [name], reading).frame.width)
    return False


def _load_files(source: Source, wanted: Wanted, reading: Reading, work: limits.Work) -> Table:
    paths, skipped = find_files(source)
    files = []
    for path in paths:
        with blaming(str(path)):
            files.append(open_file(path))
    require_memory_for(files, len(wanted.required), work)
    parts = {}
    for file in files:
        with blaming(file.name):
            parts[file.name] = read_file(file, wanted, reading)
    return one_table(parts, skipped, wanted, reading)


def one_table(
    parts: dict[str, Part], skipped: list[Path], wanted: Wanted, reading: Reading
) -> Table:
    """The files' rows, one file after another, with what was noted of them all."""
    if not any(part.frame.height for part in parts.values()):
        raise InputError(f"There are column names but no rows in {listing(parts, 3)}.")
    mark = reading.decimal or _shared_mark(parts)
    frames = {name: part.frame for name, part in parts.items() if part.frame.height}
    return Table(
        stack_frames(frames, wanted, mark),
        reading,
        _notes(parts, skipped),
        tuple(Origin(name, part.frame.height, part.lines) for name, part in parts.items()),
        mark,
    )


def require_memory_for(files: list[File], columns: int, work: limits.Work = limits.READING) -> None:
    """Refuse files that would not fit. All are taken to have the largest's rows per stored byte."""
    with blaming(files[0].name):
        sizes = [file.size for file in files]
    largest = files[sizes.index(max(sizes))]
    with blaming(largest.name):
        rows, bytes_per_value = size_of(largest)
    rows *= sum(sizes) / max(*sizes, 1)
    work.require(rows, rows * columns * bytes_per_value)


def _shared_mark(parts: dict[str, Part]) -> str | None:
    """The decimal mark that the files show, if any. They must agree."""
    file_with = {part.decimal_hint: name for name, part in parts.items() if part.decimal_hint}
    if len(file_with) > 1:
        raise InputError(
            f"{file_with['.']!r} has decimal points and {file_with[',']!r} has decimal commas. "
            "Save the files alike, or name the mark of the columns used, as in "
            f"{option('decimal', '.')}."
        )
    return next(iter(file_with), None)


def stack_frames(frames: dict[str, pl.DataFrame], wanted: Wanted, mark: str | None) -> pl.DataFrame:
    """The frames' rows, one frame after another. `mark` is the decimal mark of any text."""
    columns = []
    for name in wanted.names:
        lacking = [file for file, frame in frames.items() if name not in frame]
        if not lacking:
            columns.append(_join([frame[name] for frame in frames.values()], mark))
        elif len(lacking) < len(frames):
            raise InputError(f"Column {name!r} is in some files, but not in {listing(lacking, 3)}.")
    return pl.DataFrame(columns)


def _join(pieces: list[pl.Series], mark: str | None) -> pl.Series:
    """One column from many files. Types that do not agree meet as numbers, or else as text."""
    with_values = [piece for piece in pieces if piece.null_count() < len(piece)] or pieces[:1]
    kinds = {piece.dtype for piece in with_values}
    if len(kinds) == 1:
        kind = with_values[0].dtype
        return pl.concat(
            [part if part.dtype == kind else with_values[0].clear(len(part)) for part in pieces],
            rechunk=False,
        )
    if all(kind.is_numeric() for kind in kinds):
        common = pl.Int128 if all(kind.is_integer() for kind in kinds) else pl.Float64
        return pl.concat([piece.cast(common) for piece in pieces])
    if any(map(is_labelled, pieces)):
        return _join(
            [
                part.struct.field(CODE).alias(part.name) if is_labelled(part) else part
                for part in pieces
            ],
            mark,
        )
    text = pl.concat([_as_text_with_mark(piece, mark) for piece in pieces])
    categorical = any(kind in (pl.Categorical, pl.Enum) for kind in kinds)
    return text.cast(pl.Categorical) if categorical else text


def _as_text_with_mark(piece: pl.Series, mark: str | None) -> pl.Series:
    """Typed numbers take the decimal mark of the text files beside them."""
    text = as_text(piece)
    return text.str.replace(".", mark, literal=True) if mark and piece.dtype.is_numeric() else text


def _notes(parts: dict[str, Part], skipped: list[Path]) -> tuple[Remark, ...]:
    files: dict[Remark, list[str]] = {}
    for name, part in parts.items():
        for note in part.notes:
            files.setdefault(note, []).append(name)
    notes = [
        note if len(parts) == 1 else Remark(note.code, f"{listing(names, 2)}: {note}")
        for note, names in files.items()
    ]
    if len(notes) > MAX_NOTES:
        text = f"And {counted(len(notes) - MAX_NOTES, 'more note')} like these."
        notes[MAX_NOTES:] = [Remark("more_notes", text)]
    if skipped:
        text = f"Passed over {listing(map(str, skipped), 3)}: not named like a log file."
        notes.append(Remark("skipped_files", text))
    return tuple(notes)
