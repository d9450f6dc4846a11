"""The residuals as a panel: every zone's rows and total, over common intervals of time."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dml4ssi.arrays import Floats, Ints
from dml4ssi.design.zones.coins import Coins
from dml4ssi.effects.switchback.residuals import FOLDS, Residuals


@dataclass(frozen=True)
class Windows:
    """The periods, cut where a carryover stops reaching into an earlier one."""

    edges: Ints
    first: Ints  # for each of those cells, the first period in its rows' windows
    last: Ints  # and its own

    @staticmethod
    def of(coins: Coins, carryover: int) -> "Windows":
        edges = np.union1d(coins.edges, np.minimum(coins.edges + carryover, coins.edges[-1]))
        return Windows(edges, coins.period_of(edges[:-1] - carryover), coins.period_of(edges[:-1]))

    def cell_of(self, position: Ints) -> Ints:
        return np.clip(np.searchsorted(self.edges, position, "right") - 1, 0, len(self.last) - 1)

    def mean(self, by_period: Floats) -> Floats:
        """The mean over each window's periods, along the last axis."""
        running = running_sum(by_period)
        total = running[..., self.last + 1] - running[..., self.first]
        return np.asarray(total / (self.last + 1 - self.first))


def running_sum(values: Floats) -> Floats:
    """Along the last axis, the sum of the values before each place, and then of them all."""
    running = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, axis=-1, out=running[..., 1:])
    return running


@dataclass(frozen=True)
class Panel:
    """Sums of the slots' values over intervals. A slot counts where it starts."""

    series: Residuals
    coins: Coins
    slots_by_moments: dict[bytes, Ints] = field(default_factory=dict)  # the cache of `_slots_from`

    @cached_property
    def running_rows(self) -> Floats:
        return running_sum(self.series.rows)

    @cached_property
    def running_residual(self) -> Floats:
        return running_sum(self.series.rows * self.series.mean)

    @cached_property
    def zone_rows(self) -> Floats:
        market = self.series.slots.market
        return np.bincount(market, self.series.rows, len(self.coins.of_zone)).astype(np.float64)

    @cached_property
    def coin_rows(self) -> Floats:
        return np.bincount(self.coins.of_zone, self.zone_rows).astype(np.float64)

    @cached_property
    def fold(self) -> Ints:
        """Each period's. A randomization cluster is never split."""
        cluster = np.unique(self.coins.cluster, return_inverse=True)[1]
        return np.asarray(cluster * FOLDS // (cluster.max() + 1))

    def between(self, running: Floats, start: Ints, end: Ints) -> Floats:
        """Each zone's sum from each start to each end, given the slots' `running_sum`."""
        return np.asarray(running[self._slots_from(end)] - running[self._slots_from(start)])

    def _slots_from(self, moments: Ints) -> Ints:
        """Each zone's first slot that starts at each moment or later."""
        name = moments.tobytes()
        if name not in self.slots_by_moments:
            zones = np.arange(len(self.coins.of_zone))
            keys = self.series.experiment.blocks.key(zones[:, None], moments)
            found = np.searchsorted(self.series.slots.key, keys)
            self.slots_by_moments[name] = found.astype(np.int32)
        return self.slots_by_moments[name]
