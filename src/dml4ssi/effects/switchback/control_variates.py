"""Control variates for a switchback's scores, from what each coin cannot have touched.

A coin b reaches from the start of its block to a carryover past its end. The residuals before and
after that, the state before it, and other markets' residuals give a prediction ĝ_b of the shock
within it. For an arm of chance p, the term (1{D_b = arm}/p − 1)·ĝ_b has mean zero however poor ĝ_b
is, so it can be subtracted. These terms are the part of the weight w = 1{exposed}/π that is linear
in the coins. What is left of the weight gets a prediction from outside the whole window.

Steps 1 to 4 below are those of docs/method.md, "Shocks: Kalman filter and control variates".
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dml4ssi.arrays import Floats, Ints, Mask, Pair, positive
from dml4ssi.design.experiment import Experiment
from dml4ssi.design.exposure import Exposure, exposure
from dml4ssi.design.slots import SLOTS, Slots
from dml4ssi.design.spans import HOUR
from dml4ssi.effects.switchback.residuals import (
    CENTRED_ARM,
    FOLDS,
    Residuals,
    outlasts_block,
    slot_of,
)
from dml4ssi.learn.kalman import Shock
from dml4ssi.learn.linear import james_stein_slopes
from dml4ssi.learn.sample import Predictions
from dml4ssi.log import CONTROL, TREATED
from dml4ssi.log.order import place_in_run

MOST_LAGS = 4  # at which the arm explains the residuals, beside the present one
SLOWER = 4  # a second shock has this many times the memory, for logs with several time scales
STATE_MEMORY = 0.25  # in blocks: how soon the state at a block's start may stop mattering
LEAST_WEIGHT = 0.05  # of a row, so that the estimate stays a mean over them all
LONGEST_TILTED = 2 * HOUR  # in a longer block, the effect itself may change with the time of day


class CoinForecasts(NamedTuple):
    """Arrays with one entry for each pair of a slot and a block that its window touches."""

    slot: Ints
    block: Ints
    shock: Floats  # ĝ_b in that slot, beyond the forecast from outside the slot's whole window


class LastingCentre(NamedTuple):
    """For each slot, how its rows that last into a later block are centred."""

    residual: Floats  # their usual one
    start_weight: Floats  # (2, slots): each arm's w, from the coins up to the row's start


@dataclass(frozen=True)
class Adjustment:
    """AIPW scores with control variates. Each arm's is

        f + level − Σ_b (1{D_b = arm}/p − 1)·ĝ_b + w·(Y − offset − f)

    where b runs over the blocks that the row's window touches. Arrays have an entry for each slot.
    """

    experiment: Experiment
    slots: Slots
    offset: Floats  # the prediction of the residual, under the arms as they were
    levels: Pair  # the same under each arm
    forecasts: CoinForecasts | None = None
    lasting: LastingCentre | None = None

    @cached_property
    def slot_terms(self) -> Pair:
        """Each arm's level, less its control variates."""
        if self.forecasts is None:
            return self.levels
        slot, block, shock = self.forecasts
        coin_weights = self.experiment.mechanism.centred_weights(self.experiment.blocks.arm)
        treated, control = (
            level - np.bincount(slot, coin_weight[block] * shock)
            for level, coin_weight in zip(self.levels, coin_weights, strict=True)
        )
        return treated, control

    def redrawn(self, experiment: Experiment) -> "Adjustment":
        """For other coins on the same blocks, of a log in which the arms did nothing."""
        return replace(self, experiment=experiment, levels=(self.offset, self.offset))

    def __call__(self, rows: Predictions) -> Pair:
        """Each arm's scores."""
        slot = slot_of(self.experiment.blocks, self.slots, rows)
        y = rows.sample.y - self.offset[slot]
        terms = [values[slot] for values in self.slot_terms]
        if self.lasting is not None:
            lasts = outlasts_block(rows)
            assert lasts is not None
            centre = self.lasting.residual[slot] * lasts
            y = y - centre
            terms = [
                term + centre * start_weight[slot]
                for term, start_weight in zip(terms, self.lasting.start_weight, strict=True)
            ]
        treated, control = (
            f + term + weight * (y - f)
            for f, term, weight in zip(rows.f, terms, rows.weights(), strict=True)
        )
        return treated, control


@dataclass(frozen=True)
class _Reach:
    """Every pair of a slot and a block that its window touches."""

    series: Residuals
    first_block: Ints  # of each slot's window
    usable: Mask  # whether each slot's rows get scores

    @cached_property
    def slot(self) -> Ints:
        """Each pair's slot."""
        blocks_touched = self.series.slots.block - self.first_block + 1
        return np.repeat(np.arange(len(self.first_block)), blocks_touched)

    @cached_property
    def block(self) -> Ints:
        """Each pair's block."""
        starts_slot = np.diff(self.slot, prepend=-1) > 0
        return self.first_block[self.slot] + place_in_run(starts_slot)

    @cached_property
    def first_slot(self) -> Ints:
        """For each block, the first slot that its coin can reach."""
        draw = self.series.experiment.draw
        return np.searchsorted(draw[self.series.slots.block], draw)

    @cached_property
    def last_slot(self) -> Ints:
        """For each block, the last slot that its coin can reach."""
        draw = self.series.experiment.draw
        return np.searchsorted(draw[self.first_block], draw, "right") - 1

    def least_variance_slopes(self, target: Floats, columns: Sequence[Floats]) -> Floats:
        """The control variates' coefficients, out of fold and with James–Stein shrinkage.

        The target and the columns have an entry for each pair. Each is weighted as it would be in
        the estimate, and summed within independent clusters. Regressing those sums minimises the
        estimate's variance. The shape is (blocks, columns).
        """
        series = self.series
        experiment = series.experiment
        cluster = experiment.draw if experiment.independent else experiment.randomization_cluster
        clusters = cluster.max() + 1
        treated, control = experiment.mechanism.centred_weights(experiment.blocks.arm)
        weight = (treated - control)[self.block]
        weight *= (series.rows * self.usable)[self.slot]
        pair_cluster = cluster[self.block]
        totals = [
            np.bincount(pair_cluster, weight * values, clusters) for values in (*columns, target)
        ]
        sums: Floats = np.array(totals, float).T
        fold = np.zeros(clusters, np.int64)
        fold[cluster] = series.block_fold
        return james_stein_slopes(sums[:, :-1], sums[:, -1], fold, FOLDS)[series.block_fold]


def lags_within(carryover: int, experiment: Experiment) -> list[int]:
    """A few lags from 0 up to the carryover. Slots start at each, since they are even cuts."""
    slot_length = max(experiment.block_length // SLOTS, 1)
    slot_starts = np.arange(0, carryover, slot_length)
    stride = max(math.ceil(len(slot_starts) / MOST_LAGS), 1)
    return [*slot_starts[::stride].tolist(), carryover]


def fit_adjustment(series: Residuals, carryover: int, history: bool) -> Adjustment | None:
    """The control variates for this carryover, or None if the log shows nothing to take out."""
    uses_state = history and series.state
    if not (series.shock.strength or series.shared or uses_state):
        return None
    experiment, slots = series.experiment, series.slots
    blocks = experiment.blocks

    # 1. Regress out the other markets' shock, and what the outcome model missed of the effect,
    # which would pass for a shock.
    lags = lags_within(carryover, experiment)
    regressors = series.regressors(lags)
    slopes = series.gls_slopes(regressors)
    fitted = np.einsum("ij,ij->i", regressors, slopes)
    fitted_treated = np.einsum("ij,ij->i", series.regressors(lags, TREATED), slopes)
    fitted_control = np.einsum("ij,ij->i", series.regressors(lags, CONTROL), slopes)
    if not history:
        return Adjustment(experiment, slots, offset=fitted, levels=(fitted_treated, fitted_control))
    residual = series.mean - fitted

    # 2. Forecast the shock within each coin's reach, from outside it.
    windows = exposure(
        blocks, experiment.mechanism, slots.market, slots.start, slots.block, carryover
    )
    market_first_block = np.searchsorted(blocks.market, slots.market)
    first_block = np.where(windows.first < 0, market_first_block, windows.first)
    reach = _Reach(series, first_block, windows.usable)
    coin_forecast, window_forecast, shock_terms = _shock_forecasts(reach, fitted)
    forecast_error = residual[reach.slot] - coin_forecast

    # 3. Move each block's weight toward the slots where that forecast is best.
    tilt = _tilt(reach, forecast_error, carryover)
    pair_tilt = tilt[reach.slot]

    # The regression of step 2, under those weights: the shock's model is only a start.
    terms = [*shock_terms, *_state_terms(reach)]
    if terms:
        tilted_terms = [pair_tilt * term for term in terms]
        correction = reach.least_variance_slopes(pair_tilt * forecast_error, tilted_terms)
        coin_forecast = coin_forecast + np.sum(
            correction[reach.block] * np.column_stack(terms), axis=1
        )

    # With this as its prediction, a slot's residual becomes tilt·(residual − window_forecast).
    predicted = (1 - tilt) * residual + tilt * window_forecast
    offset = fitted + predicted
    beyond_window = coin_forecast - window_forecast[reach.slot]
    return Adjustment(
        experiment,
        slots,
        offset=offset,
        levels=(fitted_treated + predicted, fitted_control + predicted),
        forecasts=CoinForecasts(reach.slot, reach.block, pair_tilt * beyond_window),
        lasting=_lasting_centre(series, windows, offset),
    )


def _lasting_centre(series: Residuals, windows: Exposure, offset: Floats) -> LastingCentre | None:
    """Step 4: the out-of-fold mean residual, in each arm, of rows that last across a switch.

    They are unlike the rest, and the next block's coin would multiply them all. That a row has
    reached a switch is known before the coin is, so its usual residual can take the weight that it
    had until then.
    """
    if series.lasting is None:
        return None
    rows, mean = series.lasting.exposed
    treated = series.lagged_arm(0) == TREATED
    if_treated = series.out_of_fold_mean(rows * treated, mean - offset)
    otherwise = series.out_of_fold_mean(rows * ~treated, mean - offset)
    return LastingCentre(
        residual=np.where(treated, if_treated, otherwise),
        start_weight=np.divide(windows.exposed, windows.chance),
    )


def _shock_forecasts(reach: _Reach, fitted: Floats) -> tuple[Floats, Floats, list[Floats]]:
    """Kalman forecasts of the shock in the residuals beyond `fitted`.

    Returns:
        For each pair, the forecast from outside its coin's reach. For each slot, the forecast from
        outside the reach of all its window's coins. And for each pair, regressors to correct the
        first: its forward and backward terms, and the forecast of a slower shock.
    """
    series, shock = reach.series, reach.series.shock
    every_slot = np.arange(len(series.slots))
    if not shock.strength:
        return np.zeros(len(reach.slot)), np.zeros(len(every_slot)), []
    filters = _TwoFilters(series, fitted, shock)
    slow_filters = _TwoFilters(
        series, fitted, Shock(shock.memory * SLOWER, shock.strength / SLOWER)
    )

    first, last = reach.first_slot[reach.block], reach.last_slot[reach.block]
    forward, backward = filters.forecast_terms(reach.slot, first, last)
    slow_forecast = np.sum(slow_filters.forecast_terms(reach.slot, first, last), axis=0)

    # A row that lasts has a window with no fixed end, so only the past lies outside it.
    window_first = reach.first_slot[reach.first_block]
    window_last = None if series.experiment.ends else reach.last_slot[series.slots.block]
    window_forecast = np.sum(filters.forecast_terms(every_slot, window_first, window_last), axis=0)
    return forward + backward, window_forecast, [forward, backward, slow_forecast]


def _state_terms(reach: _Reach) -> Iterator[Floats]:
    """Regressors for each pair: the state before its coin, and the last arm, which moves it."""
    series = reach.series
    first = reach.first_slot[reach.block]
    decay = np.exp((series.time[first] - series.time[reach.slot]) / STATE_MEMORY)
    for over_last_slot, over_last_block in series.recent_state:
        latest = over_last_slot[first]
        yield from (latest, latest * decay, over_last_block[first])
    if series.state:
        last_arm = CENTRED_ARM[series.lagged_arm(1)[first]]
        yield from (last_arm, last_arm * decay)


@dataclass(frozen=True)
class _TwoFilters:
    """The forward and backward Kalman filters of the residuals beyond `fitted`.

    Each gives the shock's mean and relative variance in every slot, from one side of the slot.
    """

    series: Residuals
    fitted: Floats
    shock: Shock

    @cached_property
    def forward(self) -> Pair:
        series = self.series
        rows = series.rows
        sums = series.rows * (series.mean - self.fitted)
        if series.lasting is not None:
            # A row that lasts into another block has felt its coin, so a usual one stands in.
            lasting_rows, lasting_mean = series.lasting.every
            residual = lasting_mean - self.fitted
            usual = series.out_of_fold_mean(lasting_rows, residual)
            rows = np.maximum(rows - lasting_rows, 0)
            sums = sums - lasting_rows * (residual - usual)
        return self.shock.filter_forward(series.step, rows, sums[:, None])

    @cached_property
    def backward(self) -> Pair:
        series = self.series
        sums = series.rows * (series.mean - self.fitted)
        return self.shock.filter_backward(series.step, series.rows, sums[:, None])

    def forecast_terms(self, slot: Ints, first: Ints, last: Ints | None) -> list[Floats]:
        """The shock's mean in these slots, given all but those from `first` to `last`.

        It is the two-filter smoother: the precision-weighted sum of a forecast from each side,
        whose terms are returned apart. With no `last` there is only the forward one.
        """
        time = self.series.time
        sides = [(self.forward, first)]
        precision = np.zeros(len(slot))
        if last is not None:
            sides.append((self.backward, last))
            precision -= 1  # the prior's, which both filters count
        information = []
        for (mean, variance), edge in sides:
            distance = np.abs(time[slot] - time[edge])
            decay, forecast_variance = self.shock.propagate(variance[edge], distance)
            information.append(decay * mean[edge, 0] / forecast_variance)
            precision = precision + 1 / forecast_variance
        return [term / precision for term in information]


def _tilt(reach: _Reach, forecast_error: Floats, carryover: int) -> Floats:
    """Step 3: a weight for each slot, whose mean over a block's rows is 1.

    It moves the block's weight to where the shock is best known. That is next to the switches, and
    away from windows that need two coins. The weight is 1 less a combination of three shapes.
    """
    series = reach.series
    experiment, slots, shock = series.experiment, series.slots, series.shock
    blocks = experiment.blocks
    length = experiment.block_length
    if not shock.strength or experiment.ends or (blocks.clock and length > LONGEST_TILTED):
        return np.ones(len(slots))

    # The filter's time constant: about how far from a switch the forecast stays good.
    width_in_blocks = np.sqrt(shock.memory / (2 * shock.strength * series.block_rows))
    width = np.clip(width_in_blocks, 1 / SLOTS, 0.5) * length
    middle = (slots.start + slots.end) // 2
    past_carryover = middle - blocks.start[slots.block] - carryover % length
    needs_another_coin = 1.0 * (past_carryover < 0)
    near_start = (past_carryover >= 0) * np.exp(-np.abs(past_carryover) / width)
    near_end = np.exp((middle - blocks.end[slots.block]) / width)

    rows = series.rows * reach.usable
    block_rows = positive(np.bincount(slots.block, rows))

    def centred_in_block(shape: Floats) -> Floats:
        block_mean = np.bincount(slots.block, rows * shape) / block_rows
        centred = shape - block_mean[slots.block]
        return np.asarray(centred * (np.abs(centred) > 1e-9))

    shapes = [centred_in_block(shape) for shape in (needs_another_coin, near_start, near_end)]
    columns = [shape[reach.slot] * forecast_error for shape in shapes]
    slopes = reach.least_variance_slopes(forecast_error, columns)
    reduction = np.sum(slopes[slots.block] * np.column_stack(shapes), axis=1)

    # Scale a block's reductions down, if any of its rows would keep under LEAST_WEIGHT.
    divisor = np.ones(len(blocks))
    np.maximum.at(divisor, slots.block, reduction * (rows > 0) / (1 - LEAST_WEIGHT))
    return np.asarray(1 - reduction / divisor[slots.block])
