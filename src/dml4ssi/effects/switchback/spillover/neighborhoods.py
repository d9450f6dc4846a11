"""The coins within each zone's reach."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dml4ssi.arrays import Floats, Ints
from dml4ssi.design.zones.geometry import indicator
from dml4ssi.design.zones.zone_map import OWN_ZONE, WHOLE_POOL, Reach, ZoneMap


@dataclass(frozen=True)
class Neighborhood:
    """The matrix of shape (zones, coins) that is 1 where the coin reaches the zone.

    It is kept as a product, so that a whole pool takes no more room than its zones.
    """

    left: sparse.csr_array
    right: sparse.csr_array

    def over_coins(self, values: Floats) -> Floats:
        """For each zone, the sum of the values of the coins that reach it."""
        return np.asarray(self.left @ (self.right @ values))

    def over_zones(self, values: Floats) -> Floats:
        """For each coin, the sum of the values of the zones that it reaches."""
        return np.asarray(self.right.T @ (self.left.T @ values))

    @cached_property
    def size(self) -> float:
        """How many coins reach a zone, on average."""
        return float(self.over_coins(np.ones(self.right.shape[1])).mean())


def neighborhoods(
    zone_map: ZoneMap, coin: Ints, reaches: Iterable[Reach], kept: Reach | None = None
) -> dict[Reach, Neighborhood]:
    """From the zone's own coin outward. Of reaches that hold the same coins only one is listed.

    That is the reach `kept`, or else the shortest.
    """
    by_size: dict[float, tuple[Reach, Neighborhood]] = {}
    for reach in sorted({OWN_ZONE, *reaches}):
        neighborhood = _neighborhood(zone_map, coin, reach)
        if reach == kept or neighborhood.size not in by_size:
            by_size[neighborhood.size] = reach, neighborhood
    return dict(by_size.values())


def _neighborhood(zone_map: ZoneMap, coin: Ints, reach: Reach) -> Neighborhood:
    coin_of_zone = _membership(coin)
    if reach == WHOLE_POOL:
        pool_of_zone = _membership(zone_map.pool)
        return Neighborhood(pool_of_zone, indicator(pool_of_zone.T @ coin_of_zone))
    reached = (
        coin_of_zone if reach == OWN_ZONE else indicator(zone_map.within(reach) @ coin_of_zone)
    )
    return Neighborhood(reached, sparse.eye_array(reached.shape[1], format="csr"))


def _membership(group: Ints) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(group)), (np.arange(len(group)), group)))
