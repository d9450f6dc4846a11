"""For each flip of a coin, a forecast of the shock in all that it can reach.

The forecast is made from what the flip cannot have touched: the zones beyond its reach at the same
time, and any zone before it or more than a carryover after. So the flip's weight times the forecast
has mean zero, and is a control variate. Levels in time would not be: they hold the spillover too.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dml4ssi.arrays import Floats, Ints, positive
from dml4ssi.effects.switchback.residuals import FOLDS
from dml4ssi.effects.switchback.spillover.neighborhoods import Neighborhood
from dml4ssi.effects.switchback.spillover.panel import Panel, running_sum
from dml4ssi.learn.linear import james_stein_slopes

SPANS = (0.25, 1, 4)  # in blocks: how far on each side of a flip's reach the residuals are averaged
# A mean of few rows is shrunk, as if it had further rows of 0. For the zones beyond reach, these
# are shares of the city's rows. For the time on each side, it is a share of that time's usual rows.
CITY_PRIORS = (0.05, 1.0)
SIDE_PRIOR = 0.25


@dataclass(frozen=True)
class Forecasts:
    """Arrays have shape (coins, periods)."""

    shock: Floats  # for each row in reach
    error: Floats  # the total residual in reach, less its forecast
    leak: float  # the share of any spillover beyond reach that the forecasts subtract


@dataclass(frozen=True)
class Forecaster:
    panel: Panel
    neighborhood: Neighborhood
    carryover: int
    fitted: Floats  # each slot's predicted residual

    @cached_property
    def running(self) -> Floats:
        series = self.panel.series
        return running_sum(series.rows * (series.mean - self.fitted))

    @cached_property
    def running_earlier(self) -> Floats:
        """The same with a usual residual for the rows that lasted, and felt a later coin."""
        series = self.panel.series
        if series.lasting is None:
            return self.running
        rows, mean = series.lasting.every
        residual = mean - self.fitted
        beyond_usual = rows * (residual - series.out_of_fold_mean(rows, residual))
        return self.running - running_sum(beyond_usual)

    @cached_property
    def touched(self) -> tuple[Ints, Ints]:
        """When each flip starts and stops mattering. A small stratum's flips count as one."""
        coins = self.panel.coins
        first = np.searchsorted(coins.cluster, coins.cluster)
        after = np.searchsorted(coins.cluster, coins.cluster, "right")
        return coins.edges[first], coins.edges[after] + self.carryover

    def forecast(self, *, history: bool, shared_shocks: bool) -> Forecasts:
        """By the regression of least variance, out of fold and with James–Stein shrinkage."""
        panel, in_reach = self.panel, self.neighborhood.over_zones
        start, end = panel.coins.edges[:-1], panel.coins.edges[1:] + self.carryover
        zone_rows = panel.between(panel.running_rows, start, end)
        zone_total = panel.between(self.running, start, end)
        rows, total = in_reach(zone_rows), in_reach(zone_total)

        city_rows = zone_rows.sum(axis=0)
        rows_beyond = city_rows - rows
        has_beyond = rows_beyond > 1e-9 * city_rows.max()
        shrinkers = [
            has_beyond / positive(rows_beyond + prior * city_rows)
            for prior in (CITY_PRIORS if shared_shocks else ())
        ]
        columns = [(zone_total.sum(axis=0) - total) * shrinker for shrinker in shrinkers]
        if history:
            columns += [*self._on_both_sides(), *self._states_before()]
        if not columns:
            return Forecasts(np.zeros_like(total), total, 0.0)

        known = panel.coins.known
        design = np.array([(column * rows * known).T.ravel() for column in columns]).T
        fold = np.repeat(panel.fold, len(rows))
        by_fold = james_stein_slopes(design, (total * known).T.ravel(), fold, FOLDS)
        by_column = by_fold[panel.fold].T
        zero = np.zeros_like(total)
        shock = sum((b * column for b, column in zip(by_column, columns, strict=True)), zero)
        leaks = sum((b * rows * s for b, s in zip(by_column, shrinkers, strict=False)), zero)
        return Forecasts(shock, total - rows * shock, float(leaks[known].mean()))

    def _on_both_sides(self) -> Iterator[Floats]:
        """Mean residuals just before a flip and just after its reach: in reach, and in the city."""
        panel = self.panel
        start, end = self.touched
        running_rows, earlier = panel.running_rows, self.running_earlier
        for span in SPANS:
            length = int(np.ceil(span * panel.series.experiment.block_length))
            before, after = (start - length, start), (end, end + length)
            rows = panel.between(running_rows, *before) + panel.between(running_rows, *after)
            total = panel.between(earlier, *before) + panel.between(self.running, *after)
            yield _shrunk_mean(
                self.neighborhood.over_zones(total), self.neighborhood.over_zones(rows)
            )
            yield _shrunk_mean(total.sum(axis=0, keepdims=True), rows.sum(axis=0, keepdims=True))

    def _states_before(self) -> Iterator[Floats]:
        """Each state's mean in reach, just before the flip."""
        panel, in_reach = self.panel, self.neighborhood.over_zones
        start, _ = self.touched
        before = start - int(np.ceil(SPANS[0] * panel.series.experiment.block_length)), start
        for rows, mean in panel.series.state:
            total = in_reach(panel.between(running_sum(rows * mean), *before))
            yield _shrunk_mean(total, in_reach(panel.between(running_sum(rows), *before)))


def _shrunk_mean(total: Floats, rows: Floats) -> Floats:
    return np.asarray(total / positive(rows + SIDE_PRIOR * rows.mean(axis=1, keepdims=True)))
