"""The arm that each simulated zone is in: from coins, or from a given schedule."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from dml4ssi.arrays import Floats, Ints
from dml4ssi.design.spans import MINUTE
from dml4ssi.errors import InputError, require_whole
from dml4ssi.simulate.city import City
from dml4ssi.simulate.rides import START


@dataclass(frozen=True, eq=False)
class Coins:
    """A fair coin for each group of zones and each `block` of minutes."""

    group: Ints  # of each zone
    block: int
    minutes: float | None = None  # how long the log lasts, if its rows do not decide that
    start = START

    def of(self, at: Floats, zone: Ints, rng: np.random.Generator) -> Ints:
        block = (at // self.block - at[0] // self.block).astype(np.int64)
        coins = rng.integers(2, size=(self.group.max() + 1, block[-1] + 1), dtype=np.int8)
        arms: Ints = coins[self.group[zone], block]
        return arms


@dataclass(frozen=True, eq=False)
class Scheduled:
    """The same arms in every log. Before the log starts, zones are in their first block's arm."""

    arms: Ints  # (zones, blocks)
    switches: Floats  # the minutes at which the second and later blocks start
    minutes: float
    start: np.datetime64

    def of(self, at: Floats, zone: Ints, rng: np.random.Generator) -> Ints:
        return self.arms[zone, np.searchsorted(self.switches, at, side="right")]


Arms = Coins | Scheduled


def group_of_each_zone(groups: int | Mapping[str, Any] | None, city: City) -> Ints:
    """From the number of groups, or from each zone's group by name. None leaves zones alone."""
    names = city.names.to_list()
    if groups is None:
        return np.arange(len(names))
    if isinstance(groups, Mapping):
        if set(groups) != set(names):
            raise InputError(f"groups must give a group to each of {names[0]} to {names[-1]}.")
        return np.unique([str(groups[name]) for name in names], return_inverse=True)[1]
    require_whole("groups", groups, 1)
    if groups > len(names):
        raise InputError(f"groups must be at most the number of zones, {len(names)}.")
    return city.groups(groups)


def scheduled(schedule: pl.DataFrame, city: City) -> Scheduled:
    """The arms in a table from `schedule`. One with no markets holds for every zone."""
    names = city.names
    unfit = InputError(
        "schedule must be a table from schedule(), in clock time with no time zone, whose markets "
        f"are {names[0]} to {names[-1]} or left out."
    )
    if not isinstance(schedule, pl.DataFrame) or {"start", "end", "arm"} - set(schedule.columns):
        raise unfit
    if "market" not in schedule.columns:
        schedule = schedule.join(names.to_frame("market"), how="cross")
    blocks = schedule.select("start", "end").unique().sort("start")
    rows = schedule.unique(["market", "start"]).sort("market", "start")
    complete = rows.height == schedule.height == len(names) * blocks.height
    clock = blocks["start"].dtype
    local_time = isinstance(clock, pl.Datetime) and clock.time_zone is None
    fits_zones = set(rows["market"]) == set(names) and set(rows["arm"]) <= {0, 1}
    if not (complete and local_time and fits_zones):
        raise unfit
    edges = blocks["start"].append(blocks["end"][-1:]).dt.cast_time_unit("us").to_numpy()
    minutes = (edges - edges[0]).astype(np.int64) / MINUTE
    arms = rows["arm"].cast(pl.Int8).to_numpy().reshape(len(names), blocks.height)
    return Scheduled(arms, minutes[1:-1], float(minutes[-1]), edges[0])
