"""The map that `neighbors` describes."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from dml4ssi.design.zones.columns import find_axes, label_columns, zone_column
from dml4ssi.design.zones.coordinates import map_of_coordinates
from dml4ssi.design.zones.labels import SHOWN
from dml4ssi.design.zones.pairs import map_of_pairs
from dml4ssi.design.zones.sources import map_table
from dml4ssi.design.zones.zone_map import ALL, NONE, ZoneMap
from dml4ssi.errors import InputError, counted
from dml4ssi.read.names import listing
from dml4ssi.read.options import DETECT, Reading
from dml4ssi.read.table import Table
from dml4ssi.remarks import Remark


def read_zone_map(neighbors: Any, zones: Sequence[str], reading: Reading) -> ZoneMap:
    """The map that `neighbors` describes, over these zones.

    `reading` describes the log, and the map may come from elsewhere. So it is used only for a map
    that cannot be read without it.
    """
    if isinstance(neighbors, str) and neighbors == ALL:
        return ZoneMap.one_pool(zones)
    if isinstance(neighbors, str) and neighbors == NONE:
        return ZoneMap.each_alone(zones)
    if tuple(zones) == ("",):
        raise InputError("neighbors is a map of markets. Name their column in market (--market).")
    try:
        return _read(neighbors, zones, DETECT)
    except InputError as error:
        if reading != DETECT:
            with suppress(InputError):
                return _read(neighbors, zones, replace(reading, sheet=None))
        raise InputError(f"The map in neighbors (--neighbors) cannot be used. {error}") from error


def _read(neighbors: Any, zones: Sequence[str], reading: Reading) -> ZoneMap:
    table = map_table(neighbors, set(zones), reading)
    zone_map = _map_of(table, zones)
    sentences = [*zone_map.notes, *_pools(zone_map), *(f"In its file: {n}" for n in table.notes)]
    return replace(zone_map, notes=(Remark("zone_map", " ".join(sentences)),))


def _map_of(table: Table, zones: Sequence[str]) -> ZoneMap:
    """Of coordinates, if it has them beside a column of zones; and otherwise of pairs."""
    labels = label_columns(table, set(zones))
    all_axes = find_axes([*labels])
    numeric = {name for axes in all_axes for name in (axes.east, axes.north)}
    others = {name: column for name, column in labels.items() if name not in numeric}
    placed = {axes: name for axes in all_axes if (name := zone_column(axes, others, set(zones)))}
    if len(set(placed.values())) < len(placed):
        raise InputError(
            f"It has several coordinates for each zone: {listing(sorted(numeric))}. Keep one pair."
        )
    if placed:
        return map_of_coordinates(table, {axes: labels[placed[axes]] for axes in placed}, zones)
    # Two columns of zones may be called zone_x and zone_y, as a join leaves them.
    if numeric and not all(set(labels[name].drop_nulls()) <= set(zones) for name in numeric):
        held = [f"{name!r} has {listing(others[name].drop_nulls()[:2])}" for name in others]
        raise InputError(
            f"It has coordinates, but no column with the log's zones, such as {listing(zones[:2])}"
            f"{''.join(f'; {text}' for text in held[:SHOWN])}. Write the zones as the log does."
        )
    return map_of_pairs(table, labels, zones)


def _pools(zone_map: ZoneMap) -> list[str]:
    sizes = np.bincount(zone_map.pool)
    if len(sizes) == 1:
        return []
    kind = "pools" if zone_map.places is None else "cities"
    sentences = [
        f"The zones fall into {len(sizes):,} separate {kind}, which are taken not to affect each "
        f"other. The largest has {counted(int(sizes.max()), 'zone')}."
    ]
    if alone := [zone_map.zones[i] for i in np.flatnonzero(sizes[zone_map.pool] == 1)]:
        sentences.append(f"Alone: {listing(alone, SHOWN)}.")
    return sentences
