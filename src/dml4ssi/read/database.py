"""A table or a view in a DuckDB file, written "warehouse.duckdb::orders"."""

import os
import re
from collections.abc import Iterator, Sequence, Set
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from dml4ssi.errors import InputError, counted, suggestion
from dml4ssi.read.files import TABLE_MARK, expand, is_path, split_table_name
from dml4ssi.read.names import listing, quoted

DUCKDB_HEADER = re.compile(rb".{8}DUCK.{2}\0\0", re.DOTALL)  # a checksum, the name, and a version
_MAIN = "main"  # the schema that goes without saying
_CATALOG = (
    "select table_catalog, table_schema, table_name from information_schema.tables "
    "where table_catalog = ? order by table_schema != 'main', table_schema, table_name"
)


class DatabaseTable(NamedTuple):
    file: Path
    name: str  # "orders" or "schema.orders"


class _Entry(NamedTuple):
    """A table or a view, as the catalog spells it."""

    catalog: str
    schema: str
    table: str

    @property
    def name(self) -> str:
        return self.table if self.schema == _MAIN else f"{self.schema}.{self.table}"


def database_table(source: Any) -> DatabaseTable | None:
    """The table that a source names in a DuckDB file, if it does. A bare file must hold one."""
    if not is_path(source):
        return None
    items = source if isinstance(source, list | tuple) else [source]
    named = [table for item in items if (table := _named(os.fsdecode(item)))]
    if not named:
        return None
    if len(items) > 1:
        raise InputError(
            "A table in a DuckDB file cannot be stacked with other tables. Name one, which may be "
            "a view of their union."
        )
    file, name = named[0]
    return DatabaseTable(file, name or _only_table(file))


def tables_in(path: str | os.PathLike[str]) -> list[str]:
    """The names of a DuckDB file's tables and views, as they are written after "::"."""
    with _connection() as connection:
        _attach(connection, Path(path), "listed")
        return [entry.name for entry in _entries(connection, "listed")]


@contextmanager
def opened(*sources: Any) -> Iterator[tuple[Any, ...]]:
    """The sources, with a DuckDB relation in place of each name of a table in a file.

    The relations share one connection, which cannot write to the files and is closed afterwards.
    """
    tables = [database_table(source) for source in sources]
    if not any(tables):
        yield sources
        return
    with _connection() as connection:
        relations = _relations(connection, {table for table in tables if table})
        yield tuple(
            relations[table] if table else source
            for source, table in zip(sources, tables, strict=True)
        )


def _relations(connection: Any, tables: Set[DatabaseTable]) -> dict[DatabaseTable, Any]:
    catalogs: dict[Path, str] = {}
    entries = {}
    for table in sorted(tables):
        real = table.file.resolve()
        if real not in catalogs:
            catalogs[real] = f"source_{len(catalogs)}"
            _attach(connection, table.file, catalogs[real])
        entries[table] = _look_up(table, _entries(connection, catalogs[real]))
    # A view in another schema finds the main one's tables by the search path. With two files on
    # that, it might find the other file's.
    searching = {entry.catalog for entry in entries.values() if entry.schema != _MAIN}
    if len(searching) == 1:
        connection.execute(f"set search_path = 'memory.main,{searching.pop()}.main'")
    return {table: _relation(connection, table.file, entry) for table, entry in entries.items()}


def _named(text: str) -> DatabaseTable | None:
    """The file, and the name after it, which is empty for a bare file."""
    path, name = split_table_name(text)
    if name is None:
        with suppress(InputError, OSError):  # which the reader of files will report
            files = expand(path)
            if len(files) == 1 and _is_database(files[0]):
                return DatabaseTable(files[0], "")
        return None
    files = expand(path)
    if len(files) > 1 or not files[0].is_file():
        raise InputError(f"{path!r} must be one DuckDB file, since a table's name follows it.")
    return DatabaseTable(files[0], name)


def _is_database(path: Path) -> bool:
    if not path.is_file():  # a pipe can be read only once
        return False
    if path.suffix.lower() == ".duckdb":  # to close a file ends any lock that this process holds
        return True
    with path.open("rb") as file:
        return bool(DUCKDB_HEADER.fullmatch(file.read(16)))


def _only_table(file: Path) -> str:
    names = tables_in(file)
    if not names:
        raise InputError(f"{str(file)!r} is a DuckDB database with no tables.")
    if len(names) > 1:
        raise InputError(
            f"{str(file)!r} is a DuckDB database, not a table. It holds "
            f"{counted(len(names), 'table')}: {listing(names)}. Name one, as in "
            f"{f'{file}{TABLE_MARK}{names[0]}'!r}."
        )
    return names[0]


@contextmanager
def _connection() -> Iterator[Any]:
    """An empty database in memory, which downloads nothing and spills to a folder of its own."""
    try:
        import duckdb
    except ImportError:
        raise InputError(
            "Reading a DuckDB file needs DuckDB: pip install 'dml4ssi[duckdb]'."
        ) from None
    with TemporaryDirectory(prefix="dml4ssi-") as scratch:
        config: dict[str, Any] = {
            "autoinstall_known_extensions": False,
            "python_enable_replacements": False,  # or a view could read this module's variables
            "temp_directory": scratch,
        }
        with duckdb.connect(":memory:", config=config) as connection:
            connection.execute("set enable_progress_bar = false")
            connection.execute("set TimeZone = 'UTC'")  # as in an export, on any machine
            yield connection


def _attach(connection: Any, file: Path, catalog: str) -> None:
    import duckdb

    literal = str(file.absolute()).replace("'", "''")
    try:
        connection.execute(f"attach '{literal}' as {catalog} (type duckdb, read_only)")
    except duckdb.Error as error:
        raise InputError(
            f"Cannot open {str(file)!r} as a DuckDB database: {quoted(str(error), 300)}. If it is "
            "open for writing, here or in another program, close it there or name a copy. In "
            "Python, you can pass connection.table(name) from your own connection."
        ) from error


def _entries(connection: Any, catalog: str) -> list[_Entry]:
    return [_Entry(*row) for row in connection.execute(_CATALOG, [catalog]).fetchall()]


def _relation(connection: Any, file: Path, entry: _Entry) -> Any:
    import duckdb

    identifiers = ".".join('"' + part.replace('"', '""') + '"' for part in entry)
    try:
        return connection.sql(f"select * from {identifiers}")
    except duckdb.Error as error:  # a view of something that is gone, or that needs an extension
        raise InputError(
            f"Cannot read {quoted(entry.name)} in {str(file)!r}: {quoted(str(error), 300)}. "
            "If it is a view, mend it or save its rows as a table."
        ) from error


def _look_up(table: DatabaseTable, entries: Sequence[_Entry]) -> _Entry:
    """The one entry with this name, in any case. Its schema is needed only to tell two apart."""
    wanted = table.name.lower()
    in_full = [e for e in entries if wanted in (e.name.lower(), f"{e.schema}.{e.table}".lower())]
    matches = in_full or [entry for entry in entries if wanted == entry.table.lower()]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(
            f"{quoted(table.name)} could be {listing(entry.name for entry in matches)} in "
            f"{str(table.file)!r}. Name one with its schema."
        )
    names = [entry.name for entry in entries]
    raise InputError(
        f"There is no table {quoted(table.name)} in {str(table.file)!r}."
        f"{suggestion(table.name, names)} The tables are {listing(names) or 'none'}."
    )
