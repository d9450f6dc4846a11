"""Which zones share a coin: as `groups` lists them, or as many groups as it asks for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import numpy as np
import polars as pl

from dml4ssi.arrays import Ints
from dml4ssi.design.zones.grouping import fewest_groups, form_groups
from dml4ssi.design.zones.zone_map import ZoneMap
from dml4ssi.errors import InputError, counted, require_whole
from dml4ssi.read.names import listing
from dml4ssi.read.parse import columns
from dml4ssi.read.table import Reading, load_table

ZONE_COLUMNS = ("zone", "market")
WHAT_IT_TAKES = (
    "groups is a number, a mapping from each zone to its group, or a table with the columns zone "
    "(or market) and group."
)


@dataclass(frozen=True)
class Groups:
    """The zones, and the name of each one's group."""

    zones: tuple[str, ...]
    names: tuple[str, ...]

    @staticmethod
    def numbered(zones: Sequence[str], group: Ints) -> "Groups":
        """Named from 1, in the order of their first zones."""
        return Groups(tuple(zones), tuple(str(n + 1) for n in _in_order_seen(group.tolist())))

    @property
    def count(self) -> int:
        return len(set(self.names))

    @property
    def coin(self) -> Ints:
        """Each zone's group, numbered from 0."""
        return np.array(_in_order_seen(self.names))

    def over(self, zones: Sequence[str]) -> "Groups":
        """For these zones, each of which must have a group."""
        name_of = dict(zip(self.zones, self.names, strict=True))
        if lacking := [zone for zone in zones if zone not in name_of]:
            raise InputError(
                f"groups gives no group for {listing(lacking, 5)}. It lists "
                f"{listing(self.zones, 5)}. Give every market a group, if only one of its own."
            )
        return Groups(tuple(zones), tuple(name_of[zone] for zone in zones))


def _in_order_seen(labels: Sequence[object]) -> list[int]:
    number = {label: place for place, label in enumerate(dict.fromkeys(labels))}
    return [number[label] for label in labels]


def parse_groups(groups: Any, reading: Reading) -> int | Groups:
    """How many groups to form, or the groups that are listed."""
    if isinstance(groups, str) and groups.strip().removeprefix("-").isdecimal():
        groups = int(groups)
    if isinstance(groups, Number):
        require_whole("groups", groups, 1)
        return int(str(groups))
    return _read_groups(_as_table(groups), replace(reading, sheet=None))


def _as_table(groups: Any) -> Any:
    """A mapping or a pandas Series from zones to groups, as two columns. A table is kept."""
    is_series = hasattr(groups, "items") and getattr(groups, "ndim", None) == 1
    if is_series or (isinstance(groups, Mapping) and all(map(_is_label, groups.values()))):
        pairs = [*groups.items()]
        return {"zone": [zone for zone, _ in pairs], "group": [group for _, group in pairs]}
    if isinstance(groups, list | tuple | set):
        raise InputError(WHAT_IT_TAKES)
    return groups


def _is_label(value: object) -> bool:
    return isinstance(value, str) or not hasattr(value, "__len__")


def _read_groups(source: Any, reading: Reading) -> Groups:
    try:
        table = load_table(source, ["group"], reading, optional=ZONE_COLUMNS)
    except InputError as error:
        raise InputError(f"{WHAT_IT_TAKES} {error}") from None
    zone_column = next((name for name in ZONE_COLUMNS if name in table.frame.columns), None)
    if zone_column is None or not table.frame.height:
        raise InputError(f"{WHAT_IT_TAKES} This one lists no zones.")
    zone, group = columns.labels(table, zone_column), columns.labels(table, "group")
    blank = (zone.is_null() | group.is_null()).arg_true()
    if len(blank):
        raise InputError(f"In groups, {table.where(blank[0])} lacks a zone or a group. Fill it in.")
    pairs = pl.DataFrame({"zone": zone, "group": group}).unique(maintain_order=True)
    twice = pairs["zone"].filter(pairs["zone"].is_duplicated()).unique(maintain_order=True)
    if len(twice):
        raise InputError(f"groups puts {listing(twice, 5)} in several groups. Give each zone one.")
    return Groups(tuple(pairs["zone"]), tuple(pairs["group"]))


def groups_of(asked: int | Groups, zones: Sequence[str], zone_map: ZoneMap | None) -> Groups:
    """The groups of these zones. One for them all, or one for each, needs no map."""
    if isinstance(asked, Groups):
        return asked.over(zones)
    if asked > len(zones):
        raise InputError(
            f"{counted(len(zones), 'zone')} cannot form {asked:,} groups. Ask for fewer."
        )
    if asked in (1, len(zones)):
        return Groups.numbered(zones, np.arange(len(zones)) % asked)
    if zone_map is None or zone_map.touching is None:
        raise InputError(
            f"Forming {asked:,} groups takes a map. Give the zones that touch, or their "
            "coordinates, in neighbors (--neighbors); or list each zone's group in groups."
        )
    pools = fewest_groups(zone_map)
    if asked < pools:
        raise InputError(
            f"The map falls into {pools:,} parts that do not touch, so it has no "
            f"{asked:,} connected groups. Ask for {pools:,} or more, or for 1 to give all "
            "zones one coin; or list each zone's group in groups."
        )
    return Groups.numbered(zone_map.zones, form_groups(zone_map, asked)).over(zones)
