"""A score test of no spillover between markets, which needs no map.

If markets are apart, the other markets' residuals are independent of a coin, whatever weather they
share. So they may be filtered in any way, and the variance comes from the coins alone.
"""

import numpy as np

from dml4ssi.arrays import Floats, Ints, positive
from dml4ssi.checks.significance import is_rounding
from dml4ssi.effects.switchback.spillover.neighborhoods import Neighborhood
from dml4ssi.effects.switchback.spillover.panel import Panel, running_sum
from dml4ssi.learn.kalman import fit_shock

STEPS = 4  # in a block
LEAST_DELAY = 0.25  # in blocks: spillover is taken to build up for at least this long


def spillover_z(panel: Panel, pool: Neighborhood, fitted: Floats, carryover: int) -> float:
    """The z statistic of the GLS slope of the residuals outside a coin's pool on its arms.

    `fitted` is each slot's residual as its own pool's arms predict it. A coin counts by its rows,
    as its spillover would.
    """
    coins, length = panel.coins, panel.series.experiment.block_length
    edges = _intervals(panel)
    innovations = _others_innovations(panel, pool, fitted, edges)

    # A flip's share of the arms in the last `build_up` is its block, averaged over these delays.
    # Most of a response comes well before the carryover is over.
    build_up = max(carryover / 2, LEAST_DELAY * length)
    running = running_sum(innovations)
    delays = (np.arange(2 * STEPS) + 0.5) / (2 * STEPS) * build_up
    at_edges = sum(_interpolated(running, edges, coins.edges + delay) for delay in delays)
    treated, control = coins.weights
    by_flip = (treated - control) * panel.coin_rows[:, None] * np.diff(at_edges)

    by_stratum = np.add.reduceat(by_flip, np.unique(coins.stratum, return_index=True)[1], axis=1)
    return float(by_stratum.sum() / np.sqrt(positive(np.sum(by_stratum**2))))


def _intervals(panel: Panel) -> Ints:
    """The edges of the blocks' steps. One with no row joins the last, as where rows are periods."""
    periods = panel.coins.edges
    offsets = np.arange(STEPS) * panel.series.experiment.block_length // STEPS
    steps = np.union1d(periods, np.minimum(periods[:, None] + offsets, periods[-1]))
    has_rows = panel.between(panel.running_rows, steps[:-1], steps[1:]).any(axis=0)
    return np.union1d(periods, steps[:-1][has_rows])


def _others_innovations(panel: Panel, pool: Neighborhood, fitted: Floats, edges: Ints) -> Floats:
    """For each coin and interval, the other pools' total residual, less their smoothed shock.

    That is the residuals times their inverse covariance matrix, up to a factor.
    """
    series, coins = panel.series, panel.coins
    residual = series.rows * (series.mean - fitted)
    if is_rounding(residual, series.rows * (abs(series.modelled_effect) + np.abs(series.mean))):
        return np.zeros((len(coins), len(edges) - 1))

    def city_and_others(running: Floats) -> tuple[Floats, Floats]:
        by_zone = panel.between(running, edges[:-1], edges[1:])
        city = by_zone.sum(axis=0)
        return city, city - pool.over_zones(by_zone)

    city_rows, rows = city_and_others(panel.running_rows)
    city_total, total = city_and_others(running_sum(residual))
    step = np.append(np.inf, np.diff(edges[:-1]) / series.experiment.block_length)
    constant = np.ones((len(step), 1))
    block_rows = city_rows.sum() / coins.periods
    city_mean = city_total * (city_rows > 0) / positive(city_rows)
    shock = fit_shock(step, city_rows, city_mean, constant, block_rows)
    if not shock.strength:
        return total
    smoothed = shock.smooth(np.tile(step, len(coins)), np.maximum(rows.ravel(), 0), total.ravel())
    return np.asarray(total - rows * smoothed.reshape(total.shape))


def _interpolated(running: Floats, edges: Ints, moments: Floats) -> Floats:
    """Running sums at these moments, as if each interval's total came evenly."""
    place = np.interp(moments, edges, np.arange(len(edges)))
    before = np.minimum(place.astype(np.int64), len(edges) - 2)
    share = place - before
    return np.asarray((1 - share) * running[:, before] + share * running[:, before + 1])
