"""Telling a column that is each zone's own state from one that is its whole pool's."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dml4ssi.arrays import Floats, Ints, positive
from dml4ssi.effects.long_run.transitions import MOST_LEVELS
from dml4ssi.log import Log, Parts
from dml4ssi.log.order import rank_in_market
from dml4ssi.records import add_up

NEAREST_PAIRS = 500  # of one zone's rows, in each part: they show a mean square step to a tenth
JUMP_RATIO = 2.0  # of mean square steps; it is at most 1 for a column that the zones share
JUMP_Z = 4.0


@dataclass(frozen=True)
class _SquaredSteps:
    """Sums of a column's squared steps between two rows of a pool, at different times."""

    across: Floats  # from a row to the next, in another zone: the count, Σ step² and Σ step⁴
    within: Floats  # the same from a row to its zone's next, where those are closest

    @property
    def jumps(self) -> bool:
        """Whether the column moves far more from zone to zone than within one, in no more time."""
        across, fourth_moment = self.across[1:] / positive(self.across[0])
        within = self.within[1] / positive(self.within[0])
        pairs = min(self.across[0], self.within[0])
        std_error = np.sqrt(max(fourth_moment - across**2, 0) / positive(pairs))
        return bool(across > JUMP_RATIO * within and across - within > JUMP_Z * std_error)


def zones_own_columns(parts: Parts[Log], pool: Ints, names: tuple[str, ...]) -> tuple[str, ...]:
    """Those of the state's columns that describe the row's zone, and not its whole pool."""
    if not names:
        return ()
    steps = add_up(parts.collect(partial(_squared_steps, pool, names)))
    return tuple(name for name in names if steps[name].jumps)


def _squared_steps(pool: Ints, names: tuple[str, ...], log: Log) -> dict[str, _SquaredSteps]:
    """Rows that share a time are not compared, since their order may be by zone."""
    zone, market = log.market, pool[log.market]
    stamp = log.stamp

    def successive(group: Ints) -> Ints:
        """Shape (2, pairs): each row of a group and the next, if that comes later."""
        order = np.argsort(group, kind="stable")
        pairs = np.array([order[:-1], order[1:]])
        first, second = pairs
        return pairs[:, (group[first] == group[second]) & (stamp[first] != stamp[second])]

    across, within = successive(market), successive(zone)
    across = across[:, zone[across[0]] != zone[across[1]]]
    within = within[:, np.bincount(pool)[market[within[0]]] > 1]
    distance = np.diff(rank_in_market(market)[within], axis=0)[0]
    furthest = np.sort(distance)[:NEAREST_PAIRS].max(initial=0)
    within = within[:, distance <= furthest]

    def sums(name: str, pairs: Ints) -> Floats:
        columns = log.features.as_numbers([name], MOST_LEVELS).values()
        squares = np.sum([(1.0 * x[pairs[1]] - x[pairs[0]]) ** 2 for x in columns], axis=0)
        squares = squares[~np.isnan(squares)].astype(np.float64)
        return np.array([len(squares), squares.sum(), squares @ squares])

    return {name: _SquaredSteps(sums(name, across), sums(name, within)) for name in names}
