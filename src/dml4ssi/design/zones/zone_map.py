"""Which zones lie within reach of which."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dml4ssi.arrays import Floats, Ints
from dml4ssi.design.zones.candidates import candidate_distances, candidate_steps
from dml4ssi.design.zones.geometry import Places, indicator, symmetric
from dml4ssi.design.zones.reach import (
    ALL,
    METRES,
    NONE,
    OWN_ZONE,
    STEPS,
    WHOLE_POOL,
    Reach,
    amount_and_unit,
    in_distance,
    in_steps,
)
from dml4ssi.errors import InputError
from dml4ssi.remarks import Remark

__all__ = ["ALL", "NONE", "OWN_ZONE", "WHOLE_POOL", "Reach", "ZoneMap"]


@dataclass(frozen=True, eq=False)
class ZoneMap:
    """The log's markets as zones, numbered as the log numbers them."""

    zones: tuple[str, ...]
    pool: Ints  # each zone's connected component, numbered from 0
    # 1 where two zones touch. After the log's zones come any that only the map has.
    links: sparse.csr_array | None = None
    places: Places | None = None
    notes: tuple[Remark, ...] = ()
    _within: dict[Reach, sparse.csr_array] = field(default_factory=dict, init=False, repr=False)

    @staticmethod
    def one_pool(zones: Sequence[str]) -> "ZoneMap":
        """No map: any zone may reach any other."""
        return ZoneMap(tuple(zones), np.zeros(len(zones), np.int64))

    @staticmethod
    def each_alone(zones: Sequence[str]) -> "ZoneMap":
        """No zone reaches any other."""
        return ZoneMap(tuple(zones), np.arange(len(zones)))

    @staticmethod
    def linked(
        zones: Sequence[str], links: sparse.csr_array, places: Places | None = None
    ) -> "ZoneMap":
        """Zones that a chain of links joins are one pool."""
        component = csgraph.connected_components(links, directed=False)[1][: len(zones)]
        return ZoneMap(tuple(zones), np.unique(component, return_inverse=True)[1], links, places)

    @cached_property
    def touching(self) -> sparse.csr_array | None:
        """Shape (zones, zones): 1 where two different zones are a step apart."""
        return None if self.links is None else self.links[: len(self.zones), : len(self.zones)]

    @cached_property
    def coordinates(self) -> Floats | None:
        """Shape (zones, 2), on a plane. Degrees become km east and north of the zones' centre."""
        return None if self.places is None else self.places.flat()

    def within(self, reach: Reach) -> sparse.csr_array:
        """Shape (zones, zones): 1 where two zones of a pool are in reach, and on the diagonal.

        The matrix is kept for the next caller, so it must not be changed.
        """
        if reach not in self._within:
            self._within[reach] = self._pairs_within(reach)
        return self._within[reach]

    def zones_within(self, reach: Reach) -> float:
        """How many zones are within this reach of a zone, on average and with itself."""
        if reach == WHOLE_POOL:
            return float(np.bincount(self.pool)[self.pool].mean())
        return float(self.within(reach).nnz / len(self.zones))

    def candidate_reaches(self) -> list[Reach]:
        """The finite reaches above 0 to choose from, in rising order. None without a map."""
        return [*self._candidates]

    def parse_reach(self, reach: object) -> Reach:
        """The caller's `reach`."""
        amount, unit = amount_and_unit(reach)
        if amount in (0, math.inf):
            return Reach(amount)
        if self.links is None:
            raise InputError(
                f"A reach of {reach!r} needs a map. Give neighbors (--neighbors) a table of zones "
                "that touch or of their coordinates, or leave reach out."
            )
        if unit == STEPS or (self.places is None and not unit):
            return in_steps(amount)
        if self.places is None:
            raise InputError(
                f"reach is the distance {reach!r}, but neighbors says only which zones touch. Give "
                "it in steps, as in '2 steps', or give neighbors the zones' coordinates."
            )
        return _distance(amount, unit, self.places)

    def drawing(self) -> dict[str, Any]:
        """What a plot needs beside the coordinates: their unit if it is sure, and the pools."""
        is_sure = self.places is not None and not self.places.unit_is_inferred
        unit = self.places.unit if self.places and is_sure else ""
        return {"unit": unit, "pool": self.pool.tolist()}

    @cached_property
    def _candidates(self) -> tuple[Reach, ...]:
        if self.places is not None:
            distances = candidate_distances(self.places, self.pool)
            return tuple(_round_distance(distance, self.places) for distance in distances)
        if self.links is None:
            return ()
        steps = candidate_steps(lambda step: self.within(Reach(step, "steps")).nnz, self.pool)
        return tuple(Reach(step, "steps") for step in steps)

    def _pairs_within(self, reach: Reach) -> sparse.csr_array:
        count = len(self.zones)
        itself = sparse.eye_array(count, format="csr")
        if reach == OWN_ZONE:
            return itself
        if reach == WHOLE_POOL or self.links is None:
            return indicator(itself[self.pool] @ itself[self.pool].T)
        if reach.unit == STEPS or self.places is None:
            return _within_steps(self.links, count, int(reach.size))
        radius = min(float(self.places.chord(reach.size)), self.places.span)
        pairs = self.places.tree(self.pool).query_pairs(radius, output_type="ndarray")
        return indicator(itself + symmetric(pairs, count))


def _within_steps(links: sparse.csr_array, count: int, steps: int) -> sparse.csr_array:
    """Among the first `count` zones, by way of any."""
    reached = sparse.eye_array(count, links.shape[0], format="csr")
    for _ in range(steps):
        further = indicator(reached + reached @ links)
        if further.nnz == reached.nnz:
            break
        reached = further
    return reached[:, :count]


def _distance(amount: float, unit: str, places: Places) -> Reach:
    if not unit and places.is_on_earth:
        raise InputError(
            f"With latitudes and longitudes, a reach of {amount:g} could mean several things. Give "
            f"its unit, as in '{amount:g}km' or '{math.ceil(amount)} steps'."
        )
    if unit and not places.unit:
        raise InputError(
            f"reach is in {unit}, but the unit of the coordinates in neighbors is not known. Name "
            "their columns x_km and y_km, x_m and y_m, or lat and lon; or give reach as a bare "
            "number in their own unit."
        )
    if not unit and (places.unit_is_inferred or not places.unit):
        return Reach(amount)
    return in_distance(amount, unit or places.unit, places.unit)


def _round_distance(distance: float, places: Places) -> Reach:
    """Named as people say it: 800m and 1.5km. A unit that was only inferred is left unsaid."""
    if places.unit_is_inferred or places.unit not in ("m", "km"):
        return _distance(distance, "", places)
    metres = distance * METRES[places.unit]
    unit = "m" if metres < METRES["km"] else "km"
    return in_distance(float(f"{metres / METRES[unit]:.2g}"), unit, places.unit)
