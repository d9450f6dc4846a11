"""The variance of the long-run effect, where conditions move as well as the state."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dml4ssi.analysis.timeline import Timeline
from dml4ssi.arrays import Floats
from dml4ssi.checks.blocks import effective_number
from dml4ssi.design.calendar import recurring
from dml4ssi.effects.long_run.pools import Pool
from dml4ssi.effects.long_run.regression import standardised
from dml4ssi.effects.long_run.transitions import Transitions
from dml4ssi.inference.variance import Variance, dof_limit
from dml4ssi.learn.sample import Sample

MOST_DRIVERS = 4  # of the exogenous columns
FEWEST_MEMORIES = 8  # in a stretch of g; with fewer, g may only be following a slow state
MOST_CHAINS = 4  # more would take the variance from frequencies inside the state's memory


def chain_variance(
    sample: Sample, timeline: Timeline, rows: Transitions, pools: Sequence[Pool], coins: float
) -> Variance:
    """The effect swings with demand. Swings that the clock repeats are no noise; others are.

    The state's memory is that of what the conditions leave of it.
    """
    chains = min(effective_number(np.bincount(sample.units.market) * 1.0), MOST_CHAINS)
    plain = Variance(timeline.counts, dof_limit(timeline.rows, coins), chains=chains)
    random = any(pool.conditions.random for pool in pools)
    followed = any(pool.stretch < FEWEST_MEMORIES * pool.memory for pool in pools)
    if followed or not (random or any(pool.conditions.names for pool in pools)):
        return replace(plain, state_cosines=timeline.state_cosines)
    state, left = rows.state, np.empty(rows.state.shape)
    for pool in pools:
        left[pool.place] = state[pool.place] - pool.usual(state[pool.place])
    net = {
        name: plain.cosines(sample.along_time(own / own.std()))
        for name, whole, own in zip(rows.state_names, state.T, left.T, strict=True)
        if own.std() > 1e-6 * whole.std() > 0
    }
    cycles, drivers = _cycles(sample, timeline, pools, coins), None
    if random:
        level = np.zeros(len(sample))
        for pool in (pool for pool in pools if pool.conditions.random):
            level[pool.place] = pool.conditions.modifiers[:, 0]
        named = standardised(rows.named[:, :MOST_DRIVERS])
        sums = np.column_stack([sample.along_time(values) for values in (level, *named.T)])
        drivers = sums / np.maximum(timeline.counts, 1)[:, None]
    return replace(plain, state_cosines=net, cycles=cycles, drivers=drivers)


def _cycles(
    sample: Sample, timeline: Timeline, pools: Sequence[Pool], coins: float
) -> Floats | None:
    if (wall := sample.units.wall) is None:
        return None
    calendar = recurring([c for pool in pools if (c := pool.conditions.calendar)], wall, coins)
    columns = calendar.columns(timeline.wall)
    return np.column_stack(columns) if columns else None
