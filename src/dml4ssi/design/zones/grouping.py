"""Cutting a map into connected, compact groups of about equally many zones.

It is recursive bisection of the graph of zones that touch. Distances are whole steps and ties go
by name, so the groups depend neither on the zones' order nor on the machine.
"""

import heapq
from itertools import permutations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dml4ssi.arrays import Ints, Mask
from dml4ssi.design.zones.zone_map import ZoneMap

LANDMARKS = 5  # outlying zones, each pair of which gives a direction to cut across
CUTS_MENDED = 8  # of the shortest cuts, which may leave a side in pieces
# A cut that misses its sides' sizes by a tenth is as bad as one that is this many tenths longer.
IMBALANCE_COST = 4


def fewest_groups(zone_map: ZoneMap) -> int:
    """One for each pool, or more where only zones that take no part hold a pool together."""
    return int(csgraph.connected_components(zone_map.touching, directed=False)[0])


def form_groups(zone_map: ZoneMap, count: int) -> Ints:
    """Each zone's group, numbered from 0. `count` is at least `fewest_groups`."""
    assert zone_map.touching is not None
    by_name = np.argsort(zone_map.zones)
    touching = sparse.csr_array(zone_map.touching[by_name][:, by_name])
    pool = csgraph.connected_components(touching, directed=False)[1]
    counts = apportion(np.bincount(pool), count)
    to_cut = [(np.flatnonzero(pool == number), wanted) for number, wanted in enumerate(counts)]

    groups: list[Ints] = []
    while to_cut:
        zones, wanted = to_cut.pop()
        if wanted in (1, len(zones)):
            groups += np.split(zones, wanted)
            continue
        side = bisect(touching[zones][:, zones], wanted)
        sides = zones[side], zones[~side]
        to_cut += zip(sides, apportion(np.array([*map(len, sides)]), wanted), strict=True)

    group = np.empty(len(pool), np.int64)
    for number, members in enumerate(groups):
        group[by_name[members]] = number
    return group


def apportion(sizes: Ints, count: int) -> list[int]:
    """Share `count` groups among parts of these sizes: one each, and the rest by Webster's rule."""
    counts = [1] * len(sizes)
    claims = [(-size / 1.5, part) for part, size in enumerate(sizes.tolist())]
    heapq.heapify(claims)
    for _ in range(count - len(sizes)):
        _, part = heapq.heappop(claims)
        counts[part] += 1
        heapq.heappush(claims, (-sizes[part] / (counts[part] + 0.5), part))
    return counts


def bisect(touching: sparse.csr_array, groups: int) -> Mask:
    """One of two connected sides of a connected map, each with room for a whole number of groups.

    The best has the least ratio cut, links cut / (|A|·|B|), after a charge for missing its size.
    """
    zones = touching.shape[0]
    link_from, link_to = touching.nonzero()
    group_size = zones / groups

    def cost(side: Mask) -> float:
        smaller = min(int(side.sum()), int((~side).sum()))
        room = smaller / group_size
        imbalance = abs(room / max(round(room), 1) - 1)
        links_cut = int(np.count_nonzero(side[link_from] != side[link_to]))
        penalty = (1 + IMBALANCE_COST * imbalance) / min(room, 1)
        return float(penalty * links_cut / (smaller * (zones - smaller)))

    sizes = sorted({round(group_size * max(groups // parts, 1)) for parts in (2, 3)})
    cuts = sorted((rank < size for rank in _sweeps(touching) for size in sizes), key=cost)
    mended = []
    for side in cuts[:CUTS_MENDED]:
        mended.append(_both_connected(link_from, link_to, side))
        if np.array_equal(mended[-1], side):
            break
    return min(mended, key=cost)


def _sweeps(touching: sparse.csr_array) -> list[Ints]:
    """Rankings of the zones from one side of the map to the other, for each pair of landmarks.

    A landmark is the zone that lies farthest from the earlier ones.
    """

    def steps_from(zone: int) -> Ints:
        return np.asarray(csgraph.dijkstra(touching, indices=zone, unweighted=True), np.int64)

    steps = [steps_from(int(steps_from(0).argmax()))]
    while len(steps) < min(LANDMARKS, touching.shape[0]):
        nearest, total = np.min(steps, axis=0), np.sum(steps, axis=0)
        steps.append(steps_from(int(np.lexsort((total, nearest))[-1])))
    return [np.lexsort((near, near - far)).argsort() for near, far in permutations(steps, 2)]


def _both_connected(link_from: Ints, link_to: Ints, side: Mask) -> Mask:
    """The cut after each side in turn has kept its largest piece, and given up the others."""
    for _ in range(2):
        inside = side[link_from] & side[link_to]
        links = np.ones(inside.sum()), (link_from[inside], link_to[inside])
        graph = sparse.csr_array(links, shape=(len(side), len(side)))
        piece = csgraph.connected_components(graph, directed=False)[1]
        side = piece != np.bincount(piece[side]).argmax()
    return side
