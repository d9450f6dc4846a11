"""Zones as points on a plane or on the Earth: their distances, neighbours and clusters."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import Delaunay, KDTree

from dml4ssi.arrays import Floats, Ints, Mask, positive
from dml4ssi.design.zones.reach import METRES

EARTH_RADIUS = 6371.0088  # the mean, in km
# Clusters are separate cities beyond a gap that no courier crosses and no sparse suburb explains.
CITY_GAP_METRES, CITY_GAP_SPACINGS = 30_000, 10
ROUNDING = 1e-9  # a distance that equals the reach is within it
# A grid's cell has its four corners on one circle. With this much slack, rounded coordinates do
# not make neighbours of the corners that lie across from each other.
ON_THE_CIRCLE = 0.01
NEAREST = 6  # these are tried as neighbours too, where far cities cost a triangulation its digits


@dataclass(frozen=True)
class Places:
    """Points on a plane, shape (zones, 2), or on the Earth, shape (zones, 3) and in km."""

    points: Floats
    unit: str = ""  # a key of METRES, if it is known
    unit_is_inferred: bool = False

    @staticmethod
    def on_earth(longitude: Floats, latitude: Floats) -> "Places":
        east, north = np.radians(longitude % 360), np.radians(latitude)
        ring = np.cos(north)
        directions = np.column_stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)])
        return Places(EARTH_RADIUS * directions, "km")

    @property
    def is_on_earth(self) -> bool:
        return bool(self.points.shape[1] == 3)

    def only(self, zones: Ints | Mask | slice) -> "Places":
        return replace(self, points=self.points[zones])

    def chord(self, distance: Floats | float) -> Floats:
        """The straight line that spans a distance along the surface, 2R·sin(d/2R), and a hair."""
        if self.is_on_earth:
            half_angle = np.minimum(distance / (2 * EARTH_RADIUS), np.pi / 2)
            distance = 2 * EARTH_RADIUS * np.sin(half_angle)
        return np.asarray(distance * (1 + ROUNDING))

    @property
    def centre(self) -> tuple[float, float]:
        """The longitude and latitude of points on the Earth, in radians."""
        x, y, z = self.points.mean(axis=0)
        return float(np.arctan2(y, x)), float(np.arctan2(z, np.hypot(x, y)))

    def flat(self) -> Floats:
        """Shape (zones, 2). The Earth is projected stereographically, which keeps shapes."""
        if not self.is_on_earth:
            return self.points
        longitude, latitude = self.centre
        east = np.array([-np.sin(longitude), np.cos(longitude), 0])
        up = np.array([east[1] * np.cos(latitude), -east[0] * np.cos(latitude), np.sin(latitude)])
        scale = 2 / np.maximum(1 + self.points @ up / EARTH_RADIUS, ROUNDING)
        north = np.cross(up, east)
        return np.column_stack([scale * (self.points @ east), scale * (self.points @ north)])

    @cached_property
    def nearest(self) -> Floats:
        """Each zone's distance to the nearest other point, or 0 if all share one."""
        sites = np.unique(self.points, axis=0)
        if len(sites) == 1:
            return np.zeros(len(self.points))
        return np.asarray(KDTree(sites).query(self.points, k=2)[0][:, 1])

    @property
    def spacing(self) -> float:
        return float(np.median(self.nearest))

    def tree(self, pool: Ints) -> KDTree:
        """For searches by distance. A further axis puts each pool beyond `span` of the others."""
        return KDTree(np.column_stack([self.points, 2 * self.span * pool]))

    @property
    def span(self) -> float:
        """More than the distance between any two points."""
        return float(2 * np.linalg.norm(np.ptp(self.points, axis=0))) or 1.0


def symmetric(pairs: Ints, size: int) -> sparse.csr_array:
    """Shape (size, size): 1 for each of the (n, 2) pairs, both ways, and 0 on the diagonal."""
    first, second = pairs[pairs[:, 0] != pairs[:, 1]].T.astype(np.int32)
    links = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(size, size))
    return indicator(links + links.T)


def indicator(counts: sparse.sparray) -> sparse.csr_array:
    """1 where the count is above 0."""
    ones = sparse.csr_array(counts > 0, dtype=np.float64)
    ones.sort_indices()
    return ones


def adjacency(places: Places) -> sparse.csr_array:
    """Shape (zones, zones): the Gabriel graph, without its links from one city to another.

    Two points are neighbours if no other lies in the circle that has them as a diameter. Zones at
    one point touch each other, and share their neighbours.
    """
    points, site = np.unique(places.points, axis=0, return_inverse=True)
    sites = replace(places, points=points)
    pairs = _possible_neighbors(sites)
    length = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    lengths = sparse.csr_array((positive(length), tuple(pairs.T)), shape=(len(points),) * 2)
    spanning = np.column_stack(csgraph.minimum_spanning_tree(lengths).nonzero())
    pairs = np.vstack([pairs[_circle_is_empty(points, pairs, length)], spanning])
    links = symmetric(pairs[~_joins_cities(sites, pairs)], len(points))

    at_site = sparse.eye_array(len(points), format="csr")[site.ravel()]
    near = at_site @ (links + sparse.eye_array(len(points))) @ at_site.T
    return indicator(near - sparse.eye_array(len(places.points)))


def _possible_neighbors(sites: Places) -> Ints:
    """Shape (pairs, 2): the edges of the Delaunay triangulation, which holds the Gabriel graph."""
    count = len(sites.points)
    if count <= NEAREST:
        return np.array([*combinations(range(count), 2)], np.int32).reshape(-1, 2)
    flat = sites.flat()
    # Joggling (QJ) lets points lie on one line, or on one circle.
    corners = Delaunay(flat - flat.mean(axis=0), qhull_options="QJ Qbb").simplices
    sides = np.column_stack([corners.ravel(), np.roll(corners, 1, axis=1).ravel()])
    nearest = KDTree(sites.points).query(sites.points, k=NEAREST + 1)[1][:, 1:]
    close = np.column_stack([np.arange(count).repeat(NEAREST), nearest.ravel()])
    return np.unique(np.sort(np.vstack([sides, close])), axis=0).astype(np.int32)


def _circle_is_empty(points: Floats, pairs: Ints, length: Floats) -> Mask:
    middles, radius = points[pairs].mean(axis=1), (1 + ON_THE_CIRCLE) * length / 2
    third_nearest = KDTree(points).query(middles, k=3)[0][:, 2]
    return np.asarray(third_nearest > radius)


def _joins_cities(sites: Places, pairs: Ints) -> Mask:
    """Which pairs are far apart, both in km and beside the spacing at either end."""
    if not sites.unit:
        return np.zeros(len(pairs), bool)
    length = np.linalg.norm(sites.points[pairs[:, 0]] - sites.points[pairs[:, 1]], axis=1)
    spacing = np.maximum(sites.nearest[pairs].max(axis=1), sites.spacing)
    gap = np.maximum(CITY_GAP_SPACINGS * spacing, CITY_GAP_METRES / METRES[sites.unit])
    return np.asarray(length > gap)
