"""A linear model of the residuals, in the treated share of each ring of zones.

The scores stay unbiased however wrong it is. It only keeps one coin's effect from being noise to
the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dml4ssi.arrays import Floats, Pair, positive
from dml4ssi.design.zones.coins import Coins
from dml4ssi.effects.switchback.residuals import FOLDS
from dml4ssi.effects.switchback.spillover.neighborhoods import Neighborhood
from dml4ssi.effects.switchback.spillover.panel import Panel, Windows
from dml4ssi.learn.linear import slopes

OWN_COLUMNS = 3  # a constant, and the own arm: at present, and over the window


@dataclass(frozen=True)
class RingFit:
    """Predicted residuals, with shape (zones, cells)."""

    fitted: Floats  # under the arms as they were
    constant: Floats
    own: Floats  # the effect of the zone's own coin
    others: Floats  # that of the others in reach


@dataclass(frozen=True)
class RingModel:
    """For one carryover. `rings` are nested neighborhoods, of which the first is the own coin."""

    panel: Panel
    windows: Windows
    rings: Sequence[Neighborhood]

    @cached_property
    def rows(self) -> Floats:
        return self._by_cell(self.panel.running_rows)

    @cached_property
    def residual(self) -> Floats:
        """The cells' totals."""
        return self._by_cell(self.panel.running_residual)

    def _by_cell(self, running: Floats) -> Floats:
        return self.panel.between(running, self.windows.edges[:-1], self.windows.edges[1:])

    def _columns(self, by_coin: Floats) -> list[Floats]:
        """The own coin's value, and its mean over the window; then that mean for each ring.

        A ring's coins count by their rows.
        """
        own = by_coin[self.panel.coins.of_zone]
        columns = [own[:, self.windows.last], self.windows.mean(own)]
        sizes = self.panel.coin_rows[:, None]
        totals = [ring.over_coins(sizes * by_coin) for ring in self.rings]
        rows = [ring.over_coins(sizes) for ring in self.rings]
        for k in range(1, len(self.rings)):
            ring_rows = rows[k] - rows[k - 1]
            share = (totals[k] - totals[k - 1]) / positive(ring_rows) * (ring_rows > 1e-9 * rows[k])
            columns.append(self.windows.mean(share))
        return columns

    @cached_property
    def regressors(self) -> list[Floats]:
        return [np.ones(self.rows.shape), *self._columns(_centred_arms(self.panel.coins))]

    @cached_property
    def changes(self) -> list[Floats]:
        """The regressors after the constant, with every coin treated less with none."""
        return self._columns(1.0 * self.panel.coins.known)

    def fit(self, ring: int) -> RingFit:
        """By weighted least squares, out of fold, on the rings up to this one."""
        regressors = self.regressors[: OWN_COLUMNS + ring]
        cell_fold = self.panel.fold[self.windows.last]
        root_rows = np.sqrt(self.rows)

        def in_time_order(values: Floats) -> Floats:
            return np.asarray(values.T.ravel())

        design = np.array([in_time_order(column * root_rows) for column in regressors]).T
        target = in_time_order(self.residual / positive(root_rows) * (self.rows > 0))
        by_fold = slopes(design, target[:, None], np.repeat(cell_fold, len(self.rows)), FOLDS)
        constant, *by_column = by_fold[cell_fold, :, 0].T

        effects = [slope * change for slope, change in zip(by_column, self.changes, strict=False)]
        zero = np.zeros(self.rows.shape)
        return RingFit(
            fitted=sum((b * x for b, x in zip(by_column, regressors[1:], strict=True)), constant),
            constant=constant + zero,
            own=sum(effects[: OWN_COLUMNS - 1], zero),
            others=sum(effects[OWN_COLUMNS - 1 :], zero),
        )


def arm_values(coins: Coins) -> tuple[float, float]:
    """The centred arm when it is treated, and when it is the control. They differ by 1."""
    treated, control = coins.chances
    mean = (treated - control) / 2
    return 0.5 - mean, -0.5 - mean


def _centred_arms(coins: Coins) -> Floats:
    """±½ less its mean, and 0 where the arm is unknown."""
    weights: Pair = coins.weights
    return np.asarray((coins.chances[0] * weights[0] - coins.chances[1] * weights[1]) / 2)
