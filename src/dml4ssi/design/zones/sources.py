"""Whatever holds a map, as a table: a file, a frame, a list of rows or a mapping by zone."""

import json
from collections.abc import Collection, Iterable, Mapping, Sequence, Set
from contextlib import suppress
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from dml4ssi.design.zones.columns import find_axes
from dml4ssi.design.zones.reach import ALL, NONE
from dml4ssi.errors import InputError
from dml4ssi.read.files import find_files, is_path
from dml4ssi.read.frames import from_objects, is_instance
from dml4ssi.read.parse.text import as_labels
from dml4ssi.read.table import Reading, Table, read_all

PAIR, POINT = ("zone", "neighbor"), ("zone", "x", "y")
FORMS = (
    "Give a table with two columns of zones that touch, or with a column of zones and their "
    "coordinates, named lat and lon or x and y; or the word all or none."
)
Columns = dict[str, list[Any]]


def map_table(neighbors: Any, zones: Set[str], reading: Reading) -> Table:
    """Every column of the map that can be read."""
    source = neighbors
    if is_path(source) and source:
        source = _json_document(_files(source)) or source
    if isinstance(source, np.ndarray) and not source.dtype.names:
        source = source.tolist()
    elif is_instance(source, "pandas", "Series"):
        source = source.to_dict() if source.index.is_unique else [*source.items()]
    elif is_instance(source, "pandas", "DataFrame"):
        source = _with_zones_named(source)

    if isinstance(source, Mapping) and not _holds_columns(source, zones):
        source = _from_mapping(source, zones)
    elif isinstance(source, list | tuple | Set | zip) and not (source and is_path(source)):
        source = _from_rows([*source])
    elif isinstance(source, Real):
        raise InputError(f"{source!r} is not a map. {FORMS}")
    return read_all(source, reading)[0]


def labels_of(values: Iterable[Any]) -> list[str]:
    """Python values as the log would read them, so that 3.0 is "3". A blank is empty."""
    return as_labels(from_objects("zone", [*values])).fill_null("").to_list()


def _files(source: Any) -> list[Path]:
    if isinstance(source, str) and source.lower() in (ALL, NONE) and not Path(source).exists():
        raise InputError(f"There is no file {source!r}. For the word, write {source.lower()!r}.")
    paths, _ = find_files(source)
    if not all(path.is_file() for path in paths):
        raise InputError("It is read more than once, so it cannot be piped in. Save it to a file.")
    return paths


def _json_document(paths: Sequence[Path]) -> Any:
    """The mapping or the list that a JSON file holds. JSON Lines are read as a table."""
    if len(paths) == 1 and paths[0].suffix.lower() == ".json":
        with suppress(OSError, ValueError, RecursionError):
            document = json.loads(paths[0].read_bytes())
            if isinstance(document, dict) or (isinstance(document, list) and not is_path(document)):
                return document
    return None


def _with_zones_named(frame: Any) -> Any:
    """A pandas frame of coordinates alone has its zones in the index."""
    names = [str(name) for name in frame.columns]
    has_labels = not is_instance(frame.index, "pandas", "RangeIndex")
    if has_labels and frame.index.names == [None] and len(names) == 2 and find_axes(names):
        return frame.rename_axis(POINT[0])
    return frame


def _is_many(value: Any) -> bool:
    return isinstance(value, Collection) and not isinstance(value, str | bytes)


def _is_point(value: Any) -> bool:
    """Whether this is two numbers in order."""
    is_ordered = _is_many(value) and not isinstance(value, Set | Mapping)
    return is_ordered and len(value) == 2 and all(isinstance(item, Real) for item in value)


def _holds_columns(mapping: Mapping[Any, Any], zones: Set[str]) -> bool:
    """Whether the keys name columns, as opposed to zones."""
    values = [*mapping.values()]
    if len(values) < 2 or not all(isinstance(key, str) for key in mapping):
        return False
    if any(not _is_many(value) or isinstance(value, Set | Mapping) for value in values):
        return False
    keys = set(labels_of(mapping))
    if keys.isdisjoint(zones):
        looks_like_columns = len(values) == len(PAIR) or bool(find_axes([*mapping]))
        return looks_like_columns or not all(map(_is_point, values))
    if len(set(map(len, values))) > 1 or all(map(_is_point, values)):
        return False
    # Zones may be called "a" and "b", or "x" and "y", as columns are.
    if find_axes([*mapping]) and not keys <= zones and len(values[0]) >= len(zones):
        return True
    if len(values) == len(PAIR) < len(zones) and any(key in [*mapping[key]] for key in mapping):
        raise InputError(
            f"The keys {' and '.join(map(repr, mapping))} could name two columns or two zones. "
            f"Call columns {PAIR[0]!r} and {PAIR[1]!r}, or give a list of pairs."
        )
    return False


def _from_mapping(mapping: Mapping[Any, Any], zones: Set[str]) -> Columns:
    """Each zone's neighbours, its (x, y), or its coordinates by name."""
    values = [*mapping.values()]
    if values and all(isinstance(v, Mapping) and find_axes([*map(str, v)]) for v in values):
        return _from_rows([{**value, POINT[0]: zone} for zone, value in mapping.items()])
    if values and all(map(_is_point, values)) and _are_coordinates(mapping, zones):
        return _from_rows([(zone, *point) for zone, point in mapping.items()])
    return _from_rows([*mapping.items()])


def _are_coordinates(mapping: Mapping[Any, Any], zones: Set[str]) -> bool:
    """Whether two numbers for each zone are its place. They could be two numbered neighbours."""
    keys = labels_of(mapping)
    numbers = labels_of(number for point in mapping.values() for number in point)
    first, second = numbers[::2], numbers[1::2]
    if not set(numbers) <= {*keys, *zones}:
        return zones <= set(keys) or not all(number.isdigit() for number in numbers)
    if any(x == y for x, y in zip(first, second, strict=True)):
        return True
    pairs = {*zip(keys, first, strict=True), *zip(keys, second, strict=True)}
    if not zones <= set(keys) or all((other, zone) in pairs for zone, other in pairs):
        return False
    raise InputError(
        "Each zone has two numbers, which could be its coordinates or its neighbours. Give a table "
        "with the columns zone, x and y, or a list of the pairs that touch."
    )


def _from_rows(rows: Sequence[Any]) -> Columns:
    """Records, (zone, x, y), or (zone, neighbour), where that may be several neighbours."""
    if not rows:
        raise InputError(f"It is empty. {FORMS}")
    if all(isinstance(row, Mapping) for row in rows):
        names = dict.fromkeys(name for row in rows for name in row)
        return {name: [row.get(name) for row in rows] for name in names}
    widths = [len(row) if _is_many(row) else 0 for row in rows]
    if set(widths) == {len(POINT)} and all(_is_point([*row][1:]) for row in rows):
        return dict(zip(POINT, map(list, zip(*rows, strict=True)), strict=True))
    if odd := [row for row, width in zip(rows, widths, strict=True) if width not in (1, 2)]:
        raise InputError(f"{odd[0]!r:.60} is neither a pair of zones nor (zone, x, y). {FORMS}")
    pairs = [(zone, other) for zone, *rest in rows for other in _partners(*rest)]
    return dict(zip(PAIR, map(list, zip(*pairs, strict=True)), strict=True))


def _partners(partners: Any = None) -> list[Any]:
    """An island has a blank one."""
    return ([*partners] or [None]) if _is_many(partners) else [partners]
