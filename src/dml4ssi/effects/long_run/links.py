"""A test of whether markets that are taken to be apart respond to each other's coins.

The markets are dealt into groups with independent coins. On a grid of time, let C_k be the sum of
group k's D − e, and R_k that of its residuals, which are worked out from its own rows and the
arrival times alone. If the markets are apart, R_k is independent of every other group's coins,
whatever shocks they share. So

    T = Σ_k Σ_{j ≠ k} ⟨K·C_j, W·R_k⟩

has mean zero. K spreads a coin over the state's memory. W divides each frequency by the power that
Σ_k R_k has there, as generalised least squares would, which mutes the weather and the daily cycle.
T is a sum over the rows' coins, so the log's own variance applies to it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.signal import lfilter

from dml4ssi.arrays import Floats, Ints, positive
from dml4ssi.checks.significance import is_rounding
from dml4ssi.effects.long_run.chain import ChainSample
from dml4ssi.effects.long_run.regression import Regression, standardised
from dml4ssi.inference.variance import StandardError, Variance
from dml4ssi.learn.sample import Predictions
from dml4ssi.log import Log, Parts
from dml4ssi.log.order import each_market
from dml4ssi.log.parts import Grouped, by_group, sum_over_parts
from dml4ssi.records import add_up

MOST_GROUPS = 16  # pairs of markets in one group are not compared, which loses a sixteenth
MOST_CELLS = 2**13  # along time; more are needed only if the log spans thousands of memories
DEMAND_SPANS = (0.5, 1.5)  # in memories: the averages of the arrival rate that are adjusted for
MOST_STATES = 2  # logged columns that are tested
# The power at a frequency is a mean over those within this share of it, or so many, on each side.
BAND_SHARE, NARROWEST_BAND = 0.25, 12
SLIGHT_POWER = 1e-6  # of the mean power: the floor, for a series with none at some frequencies


class Response(NamedTuple):
    """What the other markets' coins do to a market."""

    outcome_p: float
    state_p: dict[str, float]
    spillover: tuple[float, StandardError] | None  # what their launch adds to the outcome's total


@dataclass(frozen=True)
class Grid:
    """Groups of markets by cells of time. Rows that share a time share a cell."""

    group: Ints  # of each market
    edges: Ints | Floats  # each cell's first time
    cell_rows: float

    @staticmethod
    def over(parts: Parts[Log], rows: int, coin: Ints) -> "Grid":
        """`coin` numbers the markets from 0, with one number for those that share their coins."""
        step = -(-rows // MOST_CELLS)  # rounded up
        times = parts.collect(lambda log: log.stamp[log.rank % step == 0])
        return Grid(coin % MOST_GROUPS, np.sort(np.concatenate(times)), step)

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.group.max()) + 1, len(self.edges)

    def cell_of(self, log: Log) -> Ints:
        """Each row's place in the flattened grid."""
        along_time = np.searchsorted(self.edges, log.stamp, "right") - 1
        return np.asarray(self.group[log.market].astype(np.int64) * len(self.edges) + along_time)

    def table(self, sums: Grouped) -> Floats:
        return sum_over_parts(sums, int(np.prod(self.shape))).reshape(self.shape)


@dataclass(frozen=True)
class _GridSums:
    rows: Grouped
    coins: Grouped
    outcome: Grouped
    states: dict[str, Grouped]


def response_to_others(
    predictions: Parts[Predictions], grid: Grid, memory: float, variance: Variance
) -> Response:
    """`memory` is the state's, in rows of the whole log."""
    sums = add_up(predictions.collect(partial(_grid_sums, grid)))
    rows, coins = grid.table(sums.rows), grid.table(sums.coins)
    span = memory / grid.cell_rows
    # A state's innovation holds what happened since its market's last row.
    row_gap = len(grid.group) / grid.cell_rows

    outcome = _net_of_demand(grid.table(sums.outcome), grid, span)
    weights = _inverse_power(outcome)
    later = [_later_in_others(_filtered(outcome, weights), span)]
    for state in map(grid.table, sums.states.values()):
        later.append(_later_in_others(_filtered(state, _inverse_power(state)), row_gap))
    products = np.sum(predictions.collect(partial(_products, grid, later)), axis=0)
    outcome_p, *state_p = (variance.test(by_bin) if by_bin.any() else 1.0 for by_bin in products)

    spillover = None
    if (scale := _spillover_per_unit(rows, coins, weights, span)) is not None:
        error = variance.std_error(products[0])
        error = replace(error, value=float(error.value * variance.counts.sum() * scale))
        spillover = float(products[0].sum() * scale), error
    return Response(outcome_p, dict(zip(sums.states, state_p, strict=True)), spillover)


def _net_of_demand(series: Floats, grid: Grid, span: float) -> Floats:
    """Each group's GLS residual on the whole log's recent arrival rate, which no coin moves.

    Cells hold equal numbers of rows, so their lengths show it. The cube root tames the pauses.
    """
    lengths = np.diff(grid.edges).astype(np.float64)
    lengths = np.append(lengths, lengths[-1])
    recent = [lengths[0] + _spread(lengths - lengths[0], span * k) for k in DEMAND_SPANS]
    x = standardised(np.cbrt(recent).T).T
    x = np.vstack([x, x[-1] ** 2])
    weighted = _filtered(x, _inverse_power(series))
    slopes = np.linalg.lstsq(weighted @ x.T, weighted @ series.T)[0]
    return np.asarray(series - slopes.T @ x)


def _spillover_per_unit(rows: Floats, coins: Floats, weights: Floats, span: float) -> float | None:
    """The total spillover of a launch for each unit of T, or None if the coins cannot size it.

    Suppose that a row's outcome rose by θ times the share of all recent rows that were treated in
    other groups. T would then be θ times `unit_total`, and a launch would add θ for each row, times
    the other groups' share of the rows.
    """
    total_rows = float(rows.sum())
    treated_share = _spread(coins.sum(axis=0) - coins, span) * rows.shape[1] / total_rows
    unit_response = _filtered(rows * treated_share, weights)
    unit_total = float(np.sum(coins * _later_in_others(unit_response, span)))
    other_groups_share = 1 - float(np.sum((rows.sum(axis=1) / total_rows) ** 2))
    return total_rows * other_groups_share / unit_total if unit_total > 0 else None


def _coins(rows: Predictions) -> Floats:
    """D − e among the two arms that are compared, and 0 in any other."""
    (treated, control), chance = rows.sample.exposed, rows.chance
    return np.asarray((treated * chance[1] - control * chance[0]) / (chance[0] + chance[1]))


def _grid_sums(grid: Grid, rows: Predictions) -> _GridSums:
    sample = rows.sample
    assert isinstance(sample, ChainSample) and isinstance(sample.observations, Log)
    steps, cell = sample.steps, grid.cell_of(sample.observations)
    residual = partial(_own_residual, grid.group, steps.market)
    arms = 1.0 * np.column_stack(sample.exposed)

    logged = steps.state[:, : steps.jobs_column][:, :MOST_STATES]
    own_step = np.column_stack([arms, sample.y, sample.y != 0, steps.state])
    innovations = residual(own_step, steps.next_state[:, : logged.shape[1]])
    # An innovation is placed at the row that found it. The last of a market has none.
    found_at, has_next = _next_in_market(steps.market)
    return _GridSums(
        rows=by_group(cell),
        coins=by_group(cell, _coins(rows)),
        outcome=by_group(
            cell, residual(np.hstack([arms, steps.covariates]), sample.y[:, None])[:, 0]
        ),
        states={
            name: by_group(cell[found_at], values[has_next])
            for name, values in zip(steps.state_names, innovations.T, strict=False)
        },
    )


def _next_in_market(market: Ints) -> tuple[Ints, Ints]:
    """The rows that follow another of their market, and those others."""
    order = np.argsort(market, kind="stable")
    follows = market[order[1:]] == market[order[:-1]]
    return order[1:][follows], order[:-1][follows]


def _own_residual(group: Ints, market: Ints, x: Floats, targets: Floats) -> Floats:
    """The residuals on x and the markets' levels. Shared slopes would mix the groups' coins."""
    residual = np.empty(targets.shape)
    for rows in each_market(group[market]):
        codes = np.unique(market[rows], return_inverse=True)[1]
        fitted = Regression.on(standardised(x[rows]), codes).residual(targets[rows])
        residual[rows] = 0 if is_rounding(fitted, targets[rows]) else fitted
    return residual


def _inverse_power(series: Floats) -> Floats:
    """W, at each frequency: 1 over the smoothed periodogram of the groups' total, relatively."""
    total = series.sum(axis=0)
    cumulative = np.append(0, np.cumsum(fft.dct(total, norm="ortho") ** 2))
    frequency = np.arange(len(total))
    half_width = np.maximum(BAND_SHARE * frequency, NARROWEST_BAND).astype(np.int64)
    low = np.maximum(frequency - half_width, 0)
    high = np.minimum(frequency + half_width, len(total))
    power = (cumulative[high] - cumulative[low]) / (high - low)
    return np.asarray(1 / (power / positive(power.mean()) + SLIGHT_POWER))


def _filtered(series: Floats, weights: Floats) -> Floats:
    """Each group's series, with each frequency multiplied by its weight."""
    return np.asarray(fft.idct(fft.dct(series, norm="ortho") * weights, norm="ortho"))


def _spread(series: Floats, span: float) -> Floats:
    """K·C: an exponentially weighted average of each group's series, up to and with each cell."""
    weight = 1 / (span + 1)
    return np.asarray(lfilter([weight], [1, weight - 1], series))


def _later_in_others(series: Floats, span: float) -> Floats:
    """For each group and cell, the transpose of K times the sum of the other groups' series."""
    others = series.sum(axis=0) - series
    return _spread(others[:, ::-1], span)[:, ::-1]


def _products(grid: Grid, later: Sequence[Floats], rows: Predictions) -> Floats:
    """Each coin times what follows it in the other groups, by bin: a row for each of `later`."""
    sample = rows.sample
    assert isinstance(sample.observations, Log)
    coins, cell = _coins(rows), grid.cell_of(sample.observations)
    return np.array([sample.binned(coins * table.ravel()[cell]) for table in later])
