"""The reaches among which a log chooses: few, each well beyond the last, and none too costly."""

from collections.abc import Callable

import numpy as np

from dml4ssi.arrays import Floats, Ints, Mask
from dml4ssi.design.zones.geometry import Places

MOST_CANDIDATES = 6
MOST_STEPS = 12  # further than MOST_CANDIDATES, since a step may pass only zones without rows
MOST_IN_REACH = 100  # zones on average, which keeps time and memory linear in the zones
MOST_OF_POOL = 0.75  # of its pairs; a longer reach is as noisy as the whole pool
# Zones in the first reach: one and those beside it, or in a small pool a share of them.
FIRST_IN_REACH, FIRST_OF_POOL = 4.3, 0.6
GROWTH, LEAST_GROWTH = 1.7, 1.25  # of the zones in reach, from one distance to the next
ROUND_DIGITS = (10, 12, 15, 20, 25, 30, 35, 40, 50, 60, 70, 80)
UNROUND_COST = 0.08  # a round distance may miss the aim by this share more than another
CLEARANCE = 1.03  # a distance is better for having few pairs within this factor of it


def candidate_steps(pairs_within: Callable[[int], int], pool: Ints) -> list[int]:
    """1, 2, 3… steps. `pairs_within` counts ordered pairs, a zone and itself among them."""
    steps: list[int] = []
    last = 1.0
    for step in range(1, MOST_STEPS + 1):
        in_reach = pairs_within(step) / len(pool)
        if len(steps) == MOST_CANDIDATES or _is_too_wide(in_reach, pool, is_first=not steps):
            break
        if in_reach > last:
            steps.append(step)
            last = in_reach
    return steps


def candidate_distances(places: Places, pool: Ints) -> list[float]:
    """Round distances, each with about GROWTH times the zones in reach of the one before."""
    if not places.spacing:
        return []
    tree = places.tree(pool)

    def zones_within(distances: Floats) -> Floats:
        return np.asarray(tree.count_neighbors(tree, places.chord(distances)) / len(pool))

    # Within this distance half of the zones have twice the most that a reach may hold.
    crowded = np.median(tree.query(tree.data, k=[2 * MOST_IN_REACH])[0])
    longest = max(min(crowded, places.span), places.spacing)
    distances, is_round = _two_digit_numbers(places.nearest.min(), longest)
    in_reach = zones_within(distances)
    on_the_edge = np.log(zones_within(distances * CLEARANCE) / zones_within(distances / CLEARANCE))
    cost = UNROUND_COST * ~is_round + 2 * on_the_edge

    chosen: list[float] = []
    aim, least = min(FIRST_IN_REACH, FIRST_OF_POOL * _mean_pool(pool)), 1.0
    while len(chosen) < MOST_CANDIDATES:
        allowed = (in_reach > least) & (in_reach < _mean_pool(pool))
        best = np.where(allowed, np.abs(np.log(in_reach / aim)) + cost, np.inf).argmin()
        if not allowed.any() or _is_too_wide(in_reach[best], pool, is_first=not chosen):
            break
        chosen.append(float(distances[best]))
        aim, least = GROWTH * in_reach[best], LEAST_GROWTH * in_reach[best]
    return chosen


def _mean_pool(pool: Ints) -> float:
    """How many zones a zone's pool holds, on average."""
    return float(np.bincount(pool)[pool].sum() / len(pool))


def _is_too_wide(in_reach: float, pool: Ints, *, is_first: bool) -> bool:
    share = in_reach / _mean_pool(pool)
    return in_reach > MOST_IN_REACH or (share >= 1 if is_first else share > MOST_OF_POOL)


def _two_digit_numbers(least: float, most: float) -> tuple[Floats, Mask]:
    """Those from `least` to somewhat over `most`, and which of them are round."""
    powers = range(int(np.floor(np.log10(least))) - 1, int(np.ceil(np.log10(most))) + 1)
    leads = range(10, 100)
    numbers = np.array([float(f"{digits}e{power}") for power in powers for digits in leads])
    is_round = np.tile(np.isin(leads, ROUND_DIGITS), len(powers))
    kept = (numbers >= least) & (numbers <= GROWTH * most)
    return numbers[kept], is_round[kept]
