"""From the paths that the user gave to tables, each with a profile of its columns."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from dml4ssi.decision.drafting.profiles import Profile, profiles_of
from dml4ssi.decision.drafting.vocabulary import Hint, hinted, says
from dml4ssi.errors import InputError
from dml4ssi.log import Roles
from dml4ssi.log.footers import without_totals
from dml4ssi.read.database import DUCKDB_HEADER, opened, tables_in
from dml4ssi.read.files import TABLE_MARK, find_files, is_path, split_table_name
from dml4ssi.read.formats.detect import blaming
from dml4ssi.read.names import normalised
from dml4ssi.read.pieces import PIECE_ROWS, pieces
from dml4ssi.read.table import Reading, Table, column_names, load_table

SHARED_COLUMNS = 0.75  # from which numbered files are parts of one table, which gained a column


class Stored(NamedTuple):
    """Where a table lies: files that are stacked, or a table in a database."""

    paths: tuple[str, ...]
    names: tuple[str, ...]  # of its columns

    @property
    def source(self) -> str | list[str]:
        return self.paths[0] if len(self.paths) == 1 else [*self.paths]

    @property
    def title(self) -> str:
        path, table = split_table_name(self.paths[0])
        return table or Path(path).name.split(".")[0]

    def written_from(self, folder: Path) -> str | list[str]:
        """The source, as an experiment file in this folder names it."""
        return self._replace(paths=tuple(_relative(path, folder) for path in self.paths)).source


@dataclass(frozen=True, eq=False)
class Export:
    """A table, or the first rows of a long one."""

    stored: Stored
    table: Table
    columns: tuple[Profile, ...]
    is_whole: bool
    has_totals: bool

    @property
    def title(self) -> str:
        return self.stored.title

    @property
    def rows(self) -> int:
        return self.table.frame.height

    def named(self, name: str) -> Profile | None:
        exact = [column for column in self.columns if column.name == name]
        loose = [column for column in self.columns if normalised(column.name) == normalised(name)]
        return next(iter(exact or loose), None)

    def whole(self) -> "Export":
        return self if self.is_whole else read_export(self.stored, self.table.reading, whole=True)


def find_tables(given: Sequence[str], reading: Reading) -> list[Stored]:
    """Files with the same columns are one table, and a database has each of its own."""
    in_databases: list[str] = []
    files: dict[str, list[Path]] = {}
    for item in given:
        paths = find_files(item)[0]
        if not all(path.is_file() for path in paths):
            raise InputError(
                "An experiment file names its log by a path. Save the log to a file first."
            )
        if split_table_name(item)[1] is not None:
            in_databases.append(item)
            continue
        for path in filter(_is_database, paths):
            in_databases += [f"{path}{TABLE_MARK}{name}" for name in tables_in(path)]
        if plain := [path for path in paths if not _is_database(path)]:
            files[item] = plain
    tables = [Stored((item,), (*column_names(item, reading),)) for item in in_databases]
    if files:
        tables += _stacks(files, reading)
    if not tables:
        raise InputError(f"{given[0]!r} is a DuckDB database with no tables.")
    return tables


def read_export(stored: Stored, reading: Reading, whole: bool) -> Export:
    """Every column that can be read: in all rows, or only in the first piece."""
    load = load_table if whole else _first_piece
    try:
        table = load(stored.source, stored.names, reading)
    except InputError:
        readable = []
        for name in stored.names:
            with suppress(InputError):
                readable += _first_piece(stored.source, [name], reading).frame.columns
        if not readable:
            raise
        table = load(stored.source, readable, reading)
    is_whole = whole or table.frame.height < PIECE_ROWS // 2  # a piece's size is approximate
    table, totals = without_totals(table, Roles((*table.frame.columns,)), drop=True)
    return Export(stored, table, (*profiles_of(table),), is_whole, bool(totals))


def _is_database(path: Path) -> bool:
    with blaming(str(path)), path.open("rb") as file:
        return bool(DUCKDB_HEADER.fullmatch(file.read(16)))


def _first_piece(source: str | list[str], names: Sequence[str], reading: Reading) -> Table:
    with opened(source) as (table,):
        if is_path(table):
            return next(pieces(table, names, reading))
        return replace(load_table(table.limit(PIECE_ROWS), names, reading), ordered=False)


def _stacks(files: dict[str, list[Path]], reading: Reading) -> Iterator[Stored]:
    """`files` has those that each of the user's paths stands for."""
    paths = find_files([path for paths in files.values() for path in paths])[0]
    names = {path: column_names(path, reading) for path in paths}
    stacks: list[list[Path]] = []
    for path in paths:
        alike = (stack for stack in stacks if _are_parts(stack[0], path, names))
        if (stack := next(alike, None)) is None:
            stacks.append([path])
        else:
            stack.append(path)
    if len(stacks) > 1:
        stacks = [part for stack in stacks for part in _by_subject(stack, names[stack[0]])]
    for stack in stacks:
        in_all = set.intersection(*({*map(normalised, names[path])} for path in stack))
        shared = [name for name in names[stack[0]] if normalised(name) in in_all]
        yield Stored(_shortest_paths(stack, files), (*shared,))


def _are_parts(first: Path, second: Path, names: dict[Path, list[str]]) -> bool:
    ours, theirs = ({*map(normalised, names[path])} for path in (first, second))
    numbered_alike = re.sub(r"\d+", "", str(first)) == re.sub(r"\d+", "", str(second))
    mostly_shared = len(ours & theirs) >= SHARED_COLUMNS * len(ours | theirs)
    has_arm = any(says(name, Hint.ARM, Hint.GROUP, Hint.LEVER) for name in ours & theirs)
    return ours == theirs or (numbered_alike and mostly_shared and has_arm)


def _by_subject(stack: list[Path], names: Sequence[str]) -> list[list[Path]]:
    """Beside a log, orders and refunds may have the same columns. Their names tell them apart."""
    if any(says(name, Hint.ARM, Hint.GROUP) for name in names):
        return [stack]
    subjects: dict[frozenset[str], list[Path]] = {}
    for path in stack:
        title = f"{path.parent.name} {path.name}"
        subjects.setdefault(hinted(title, Hint.GAIN) | hinted(title, Hint.LOSS), []).append(path)
    return [*subjects.values()]


def _shortest_paths(stack: list[Path], files: dict[str, list[Path]]) -> tuple[str, ...]:
    """The user's own paths or a folder, where they hold just these files, so new ones count too."""
    members = {*stack}
    own = [item for item in files if {*find_files(item)[0]} <= members]
    if sum(len(files[item]) for item in own) == len(stack):
        return (*own,)
    with suppress(ValueError, InputError):  # paths that have no folder in common
        folder = os.path.commonpath(stack)
        if {*find_files(folder)[0]} == members:
            return (folder,)
    return (*map(str, stack),)


def _relative(text: str, folder: Path) -> str:
    if text.startswith("~") or Path(text).is_absolute():
        return text
    path, table = split_table_name(text)
    relative = Path(os.path.relpath(path, folder.resolve())).as_posix()
    return relative if table is None else f"{relative}{TABLE_MARK}{table}"
