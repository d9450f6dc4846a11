"""Finding the files that a path, folder or pattern stands for, and opening them."""

import bz2
import glob
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, cast
from urllib.parse import unquote

from dml4ssi.errors import InputError, counted, suggestion
from dml4ssi.read.names import listing

TABLE_SUFFIXES = frozenset(
    {".csv", ".tsv", ".tab", ".txt", ".parquet", ".pq", ".arrow", ".feather"}
    | {".jsonl", ".ndjson", ".json", ".xlsx", ".xlsm", ".xls", ".gz", ".bz2", ".xz", ""}
)
# Beside other tables these are likelier to be a backup, so a folder yields them only when alone.
LONE_SUFFIXES = frozenset({".zip", ".dta", ".arrows", ".ipc"})
TABLE_MARK = "::"  # between a DuckDB file and the name of one of its tables
_WORKBOOK_PARTS = frozenset({"[content_types].xml", "xl/workbook.xml", "mimetype"})
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
_HIDDEN = re.compile(r"\.|~\$|__MACOSX$|_(SUCCESS|metadata|common_metadata)$|_(committed|started)_")
_NOT_A_LOG = re.compile(r"_|(readme|licen[cs]e)(\.|$)", re.IGNORECASE)


@dataclass(frozen=True)
class File:
    """A file on disk, or the bytes of a stream that can be read only once."""

    name: str
    content: Path | bytes

    @property
    def size(self) -> int:
        return self.content.stat().st_size if isinstance(self.content, Path) else len(self.content)

    def open_raw(self) -> IO[bytes]:
        """The bytes as they are stored."""
        if isinstance(self.content, Path):
            return self.content.open("rb")
        return io.BytesIO(self.content)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The bytes, decompressed."""
        with self.open_raw() as raw, decompressed(raw) as stream:
            yield stream

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def whole(self) -> Path | bytes:
        """What to give a reader that needs to seek: the path, or the decompressed bytes."""
        with self.open_raw() as raw, decompressed(raw) as stream:
            return self.content if stream is raw else stream.read()


def decompressed(raw: IO[bytes]) -> IO[bytes]:
    """Undo the compression that the first bytes announce, whatever the file is called."""
    magic = raw.read(10)
    raw.seek(0)
    if magic.startswith(b"\x1f\x8b"):
        return cast(IO[bytes], gzip.GzipFile(fileobj=raw))
    if magic.startswith(b"BZh") and magic.endswith(b"1AY&SY"):
        return bz2.BZ2File(raw)
    if magic.startswith(b"\xfd7zXZ"):
        return lzma.LZMAFile(raw)
    return _unzipped(raw) if magic.startswith((b"PK\x03\x04", b"PK\x05\x06")) else raw


def _unzipped(raw: IO[bytes]) -> IO[bytes]:
    """The one table in a zip archive. A workbook is an archive too, and stays whole."""
    try:
        archive = zipfile.ZipFile(raw)
        names = [name for name in archive.namelist() if not name.endswith("/")]
        if _WORKBOOK_PARTS & {name.lower() for name in names}:
            raw.seek(0)
            return raw
        visible = [name for name in names if not any(map(_HIDDEN.match, name.split("/")))]
        logs = [name for name in visible if not _NOT_A_LOG.match(Path(name).name)]
        known = TABLE_SUFFIXES | LONE_SUFFIXES
        tables = [name for name in logs if Path(name).suffix.lower() in known] or logs
        if len(tables) == 1:
            return archive.open(tables[0])
    except (zipfile.BadZipFile, RuntimeError, ValueError) as error:  # a password, say
        raise InputError(
            f"This is not a readable zip archive or Excel workbook ({str(error)[:200]!r}). "
            "Unpack it, or export it again."
        ) from error
    shown = listing(tables or names, 4)
    raise InputError(
        f"The archive holds {counted(len(tables), 'table')}, not one: {shown}. "
        "Unpack it, and name the file or the folder."
    )


def is_path(source: Any) -> bool:
    """Whether the source names files, as opposed to holding a table."""
    items = source if isinstance(source, list | tuple) else [source]
    return all(isinstance(item, str | os.PathLike) for item in items)


def find_files(source: Any) -> tuple[list[Path], list[Path]]:
    """The files to read, in natural name order or a list's own; and those passed over.

    A table in a database stands for the database's file.
    """
    if not is_path(source):
        raise InputError(f"Expected a path, folder or pattern, not {type(source).__name__}.")
    paths: list[Path] = []
    skipped: list[Path] = []
    for item in source if isinstance(source, list | tuple) else [source]:
        try:
            for path in expand(split_table_name(os.fsdecode(item))[0]):
                tables, others = _walk(path) if path.is_dir() else ([path], [])
                paths += tables
                skipped += others
        except OSError as error:
            name = str(error.filename or item)
            raise InputError(f"Cannot read {name!r}: {error.strerror}.") from error
    if not paths:
        paths = [
            path
            for path in skipped
            if path.suffix.lower() in LONE_SUFFIXES and not _NOT_A_LOG.match(path.name)
        ]
        skipped = [path for path in skipped if path not in paths]
    if not paths:
        shown = "the list" if isinstance(source, list | tuple) else repr(os.fsdecode(source))
        raise InputError(f"There are no CSV, Parquet or other tables in {shown}.")
    _require_distinct(paths)
    return paths, skipped


def files_behind(*sources: Any) -> list[Path]:
    """The files that these sources stand for, as far as they name any that can be found."""
    paths: list[Path] = []
    for source in sources:
        if isinstance(source, list | tuple):
            paths += files_behind(*source)
        elif is_path(source):
            with suppress(InputError):
                paths += find_files(source)[0]
    return paths


def open_file(path: Path) -> File:
    """A file that can be read several times. Pipes and standard input are held in memory."""
    if str(path) != "-":
        return File(str(path), path if path.is_file() else path.read_bytes())
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("Nothing is piped to standard input. Pipe a log in, or name a file.")
    content = getattr(sys.stdin, "buffer", sys.stdin).read()
    return File("standard input", content.encode() if isinstance(content, str) else content)


def partition_values(path: Path) -> dict[str, str | None]:
    """The columns that `key=value` folders above a file stand for."""
    pairs = (part.split("=", 1) for part in path.parent.parts if "=" in part)
    return {
        unquote(key): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, value in pairs
    }


def split_table_name(text: str) -> tuple[str, str | None]:
    """A database's path, and the table's name that follows it. Any other path has none."""
    if TABLE_MARK not in text or _finds(text):
        return text, None
    pieces = text.split(TABLE_MARK)
    paths = [TABLE_MARK.join(pieces[:count]) for count in range(1, len(pieces))]
    path = next((path for path in reversed(paths) if _finds(path)), paths[0])
    return path, text.removeprefix(path + TABLE_MARK)


def _finds(text: str) -> bool:
    with suppress(InputError, OSError):
        return bool(expand(text))
    return False


def expand(text: str) -> list[Path]:
    """The files and folders that a path or a glob pattern names."""
    if _URL.match(text):
        raise InputError(
            f"Only local files can be read, and this is a URL ({text.split('://')[0]}://...). "
            "Download the log, or load it into a frame and pass that."
        )
    if not text or "\0" in text:
        raise InputError(f"{text!r} is not a path. Name a file, a folder or a pattern.")
    text = os.path.expanduser(text)  # noqa: PTH111  (Path.expanduser raises on "~$book.xlsx")
    path = Path(text)
    if text == "-" or path.exists():
        return [path]
    if not re.search(r"[*?\[]", text):
        siblings = [item.name for item in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(f"There is no file or folder {text!r}.{suggestion(path.name, siblings)}")
    matches = map(Path, glob.glob(text, recursive=True))  # noqa: PTH207  (may be absolute)
    visible = {match for match in matches if not _HIDDEN.match(match.name)}
    if not visible:
        raise InputError(f"No file matches {text!r}.")
    return sorted((match for match in visible if visible.isdisjoint(match.parents)), key=_natural)


def _walk(folder: Path) -> tuple[list[Path], list[Path]]:
    """The tables in a folder and below it, and the other files that are not hidden."""
    if (folder / "_delta_log").is_dir():
        raise InputError(
            f"{str(folder)!r} is a Delta table, whose files include deleted rows. "
            "Load it with polars.read_delta and pass the frame."
        )
    tables: list[Path] = []
    others: list[Path] = []
    for path in sorted(folder.iterdir(), key=_natural):
        if _HIDDEN.match(path.name):
            continue
        if _NOT_A_LOG.match(path.name) and "=" not in path.name:
            others.append(path)
        elif path.is_dir():
            inner_tables, inner_others = _walk(path)
            tables += inner_tables
            others += inner_others
        elif path.suffix.lower() in TABLE_SUFFIXES:
            tables.append(path)
        else:
            others.append(path)
    return tables, others


def _natural(path: Path) -> tuple[list[list[str | int]], str]:
    """A sort key under which part-2 comes before part-10."""
    pieces = (re.split(r"([0-9]+)", part.casefold()) for part in path.parts)
    return [[int(s) if i % 2 else s for i, s in enumerate(part)] for part in pieces], str(path)


def _require_distinct(paths: list[Path]) -> None:
    seen: set[str] = set()
    for path in paths:
        real = os.path.realpath(path)
        if real in seen:
            raise InputError(f"{str(path)!r} is given twice, which would count its rows twice.")
        seen.add(real)
