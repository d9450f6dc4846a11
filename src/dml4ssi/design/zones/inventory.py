"""The zones that a map lists, where there is no log to tell them from its other labels."""

import json
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import polars as pl

from dml4ssi.design.zones.columns import (
    PARTNER_WORDS,
    ZONE_WORDS,
    find_axes,
    label_columns,
    pair_columns,
    zone_column,
)
from dml4ssi.design.zones.sources import labels_of, map_table
from dml4ssi.design.zones.zone_map import ALL, NONE
from dml4ssi.errors import InputError
from dml4ssi.read.frames import is_instance
from dml4ssi.read.names import listing, words_of
from dml4ssi.read.parse import columns
from dml4ssi.read.table import Reading


def zones_of(neighbors: Any, reading: Reading) -> tuple[str, ...]:
    """In the order of their names. "all" and "none" list none."""
    if isinstance(neighbors, str) and neighbors in (ALL, NONE):
        return ()
    try:
        keys = _keys_that_are_zones(_as_mapping(neighbors))
        table = map_table(neighbors, keys, reading)
        labels = label_columns(table, keys)
        names = _zone_columns(labels)
    except InputError as error:
        raise InputError(
            f"The map in neighbors (--neighbors) does not tell its zones. {error} Or list the "
            "zones in markets (--markets)."
        ) from error
    zones = {zone for name in names for zone in labels[name].drop_nulls()}
    if names:  # "NA" is a blank as a partner, but in the first column it is a zone
        zones.update(columns.labels(table, names[0]).drop_nulls())
    heading = labels_of(names)
    if table.origins and not zones.isdisjoint(heading):  # the file's first line is a pair too
        zones.update(heading)
    return tuple(sorted(zones))


def _as_mapping(neighbors: Any) -> Mapping[Any, Any]:
    """The mapping that this is or holds, or else an empty one. Reading the map reports faults."""
    if is_instance(neighbors, "pandas", "Series"):
        neighbors = neighbors.to_dict()
    elif isinstance(neighbors, str | Path) and Path(neighbors).suffix.lower() == ".json":
        with suppress(OSError, ValueError, RecursionError):
            neighbors = json.loads(Path(neighbors).read_bytes())
    return neighbors if isinstance(neighbors, Mapping) else {}


def _keys_that_are_zones(source: Mapping[Any, Any]) -> set[str]:
    """A mapping's keys, unless they name the columns of a table."""
    keys, values = labels_of(source), [*source.values()]
    lists = [v for v in values if isinstance(v, Collection) and not isinstance(v, str | Mapping)]
    if len(lists) < len(values) or len(set(map(len, lists))) != 1:
        return set(keys)
    is_pair = len(keys) == 2 and all((ZONE_WORDS | PARTNER_WORDS) & {*words_of(k)} for k in keys)
    is_listed = any(key in map(str, items) for key in keys for items in lists)
    return set() if (is_pair or find_axes(keys)) and not is_listed else set(keys)


def _zone_columns(labels: Mapping[str, pl.Series]) -> list[str]:
    """The column beside the coordinates, or else the two of zones that touch."""
    all_axes = find_axes([*labels])
    numeric = {name for axes in all_axes for name in (axes.east, axes.north)}
    others = {name: column for name, column in labels.items() if name not in numeric} or labels
    anything = {label for column in others.values() for label in column.drop_nulls().unique()}
    if all_axes and others is not labels:
        return [name for axes in all_axes if (name := zone_column(axes, others, anything))]
    names = pair_columns(labels, anything)
    if len(names) > 2:
        raise InputError(f"The columns {listing(names)} could all hold zones. Keep only two.")
    return names
