"""Columns that name a place, by which arms may have been given even if no role says so."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import polars as pl

from dml4ssi.arrays import Ints
from dml4ssi.errors import InputError
from dml4ssi.read.database import database_table
from dml4ssi.read.files import find_files, is_path
from dml4ssi.read.lazy import is_query
from dml4ssi.read.names import normalised, words_of
from dml4ssi.read.parse import columns
from dml4ssi.read.table import Reading, Source, Table, column_names, load_table

_PLACES = frozenset(
    {"city", "town", "metro", "dma", "geo", "market", "region", "county", "province", "country"}
    | {"store"}
)
# With a word before them, as in button_location, these may describe the treatment itself.
_PLACES_ALONE = frozenset({"area", "district", "location", "state", "territory", "zone"})
_QUALIFIERS = frozenset({"id", "name", "code", "key", "no", "number"})


def names_a_place(column: str) -> bool:
    words = [word for word in words_of(column) if word not in _QUALIFIERS]
    return bool(words) and (words[-1] in _PLACES or (len(words) == 1 and words[0] in _PLACES_ALONE))


def place_columns(
    source: Source, reading: Reading, taken: Sequence[str]
) -> Iterator[tuple[str, Ints]]:
    """Each such column that is not taken, with a code for each stored row's label, or −1.

    They are read afresh, once for a `Table`. A source that may not give the same rows again has
    none.
    """
    if isinstance(source, Table):
        if not source.read_later:
            source.read_later.append(_read_places(source.source, reading, taken))
        (places,) = source.read_later
    else:
        places = _read_places(source, reading, taken)
    yield from places.items()


def _read_places(source: Source, reading: Reading, taken: Sequence[str]) -> dict[str, Ints]:
    with suppress(InputError):  # a column that was not asked for is no fault of the log's
        present = column_names(source, reading) if _can_be_read_again(source) else []
        free = (name for name in present if normalised(name) not in map(normalised, taken))
        if names := [*filter(names_a_place, free)]:
            table = load_table(source, names, reading)
            return {name: _codes(table, name) for name in names}
    return {}


def _codes(table: Table, name: str) -> Ints:
    labels = columns.labels(table, name)
    distinct = pl.Enum(labels.unique().drop_nulls().sort())
    return labels.cast(distinct).to_physical().cast(pl.Int32).fill_null(-1).to_numpy()


def _can_be_read_again(source: Source) -> bool:
    if is_path(source):
        return not database_table(source) and all(p.is_file() for p in find_files(source)[0])
    is_stream = hasattr(source, "read_next_batch")
    return not (source is None or is_stream or isinstance(source, pl.LazyFrame) or is_query(source))
