"""An irregular map of unequal zones, which follows from their number alone."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import polars as pl
from scipy.spatial import Delaunay, KDTree

from dml4ssi.arrays import Floats, Ints

SPACING_KM = 1.5  # between the centres of adjacent zones, on average
JITTER = 0.4  # the furthest that a centre strays from a grid along each axis, in spacings
SIZE_SPREAD = 0.5  # the standard deviation of the logarithm of a zone's demand


@dataclass(frozen=True, eq=False)
class City:
    """A zone is the area that is nearest to its centre."""

    centres: Floats  # (zones, 2), in km
    sizes: Floats  # each zone's demand, with a mean of 1
    touching: Ints  # (pairs, 2), the lower number first

    @property
    def names(self) -> pl.Series:
        """Such as "z01", so that they sort as their numbers do."""
        zones = len(self.sizes)
        return pl.Series([f"z{zone + 1:0{len(str(zones))}}" for zone in range(zones)])

    def pairs_table(self) -> pl.DataFrame:
        names = self.names
        first, second = self.touching.T
        return pl.DataFrame({"zone": names[first], "neighbor": names[second]})

    def centres_table(self) -> pl.DataFrame:
        x, y = self.centres.T
        return pl.DataFrame({"zone": self.names, "x_km": x, "y_km": y})

    def groups(self, count: int) -> Ints:
        """Each zone's group, of `count` compact ones with about as many zones each."""
        group = np.zeros(len(self.sizes), np.int64)

        def halve(zones: Ints, first: int, parts: int) -> None:
            if parts == 1:
                group[zones] = first
                return
            longer_side = np.ptp(self.centres[zones], axis=0).argmax()
            ordered = zones[self.centres[zones, longer_side].argsort()]
            lower = parts // 2
            cut = len(zones) * lower // parts
            halve(ordered[:cut], first, lower)
            halve(ordered[cut:], first + lower, parts - lower)

        halve(np.arange(len(group)), 0, count)
        return group


@cache
def city_of(zones: int) -> City:
    """Centres on a jittered grid, within a rough circle."""
    rng = np.random.default_rng(zones)
    side = np.arange(int(np.sqrt(zones)) * 2 + 2)
    grid = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2) - side.mean()
    points = grid + rng.uniform(-JITTER, JITTER, grid.shape)
    innermost = np.sort(np.hypot(*points.T).argsort()[:zones])
    centres = (SPACING_KM * (points[innermost] - points[innermost].min(axis=0))).round(3)
    sizes = rng.lognormal(0, SIZE_SPREAD, zones)
    return City(centres, sizes / sizes.mean(), _gabriel_graph(centres))


def _gabriel_graph(centres: Floats) -> Ints:
    """The pairs whose border lies on the straight line between them. They connect every zone."""
    triangles = Delaunay(centres).simplices
    edges = np.unique(np.sort(triangles[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2)), axis=0)
    _, nearest = KDTree(centres).query(centres[edges].mean(axis=1))
    pairs: Ints = edges[(edges == nearest[:, None]).any(axis=1)].astype(np.int64)
    return pairs
