"""Scores that credit each coin with every row that it can reach.

A row's own coin keeps the weight w = 1{exposed}/π of its window. Every other flip j in its reach
and its window adds a linear weight c_j = 1{D_j = arm}/p − 1. With r the row's residual and ĝ_j the
forecast of the shock in the flip's reach, each arm's score is

    the models' level under that arm + (w + Σ_other c_j)·r − Σ_all c_j·ĝ_j

The difference of the two is the direct plus the average indirect effect (Hu, Li and Wager).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dml4ssi.arrays import Floats, Ints, Pair, positive
from dml4ssi.design.experiment import Experiment
from dml4ssi.design.exposure import exposure
from dml4ssi.design.zones.coins import Coins
from dml4ssi.effects.switchback.residuals import FOLDS
from dml4ssi.effects.switchback.spillover.forecasts import Forecaster, Forecasts
from dml4ssi.effects.switchback.spillover.neighborhoods import Neighborhood
from dml4ssi.effects.switchback.spillover.panel import Panel, Windows
from dml4ssi.effects.switchback.spillover.rings import RingFit, RingModel, arm_values
from dml4ssi.learn.sample import Predictions
from dml4ssi.log import TREATED


@dataclass(frozen=True)
class ZonalScores:
    """Arrays have shape (zones, cells)."""

    experiment: Experiment  # with the carryover that is scored
    coins: Coins
    windows: Windows
    offset: Floats  # the predicted residual, under the arms as they were
    terms: Pair  # the same under each arm, less its control variates
    # Each arm's Σ_other c_j, with a first axis for how many periods ahead a row ends.
    others: Pair | None
    # A lasting row's usual residual, by whether it is treated: shape (2, periods).
    lasting: Floats | None

    def __call__(self, rows: Predictions) -> Pair:
        sample = rows.sample
        position, _, block, *_ = sample.window
        zone, cell = sample.observations.market, self.windows.cell_of(position)
        is_treated = self.experiment.blocks.arm[block] == TREATED
        residual = sample.y - np.where(is_treated, *rows.f) - self.offset[zone, cell]
        scores = [f + terms[zone, cell] for f, terms in zip(rows.f, self.terms, strict=True)]

        def with_others(own: Pair, ahead: Ints | int) -> list[Floats]:
            if self.others is None:
                return [*own]
            ahead = np.minimum(ahead, len(self.others[0]) - 1)
            return [w + c[ahead, zone, cell] for w, c in zip(own, self.others, strict=True)]

        ahead: Ints | int = 0
        if self.lasting is not None:
            # That a row has reached a switch is known before the coins are. So its usual residual
            # keeps the weight that it had until then, and only the rest meets the later coins.
            period = self.windows.last[cell]
            ahead = np.maximum(self._last_period(rows) - period, 0)
            usual = self.lasting[1 * is_treated, period] * (ahead > 0)
            residual = residual - usual
            at_start = with_others(self._weights_at_start(rows), 0)
            scores = [score + usual * w for score, w in zip(scores, at_start, strict=True)]
        weights = with_others(rows.weights(), ahead)
        treated, control = (score + w * residual for score, w in zip(scores, weights, strict=True))
        return treated, control

    def _last_period(self, rows: Predictions) -> Ints:
        _, _, _, ended_in, long_job_ends_in = rows.sample.window
        last_block = np.where(ended_in >= 0, ended_in, long_job_ends_in)
        return self.coins.period_of(self.experiment.blocks.start[last_block])

    def _weights_at_start(self, rows: Predictions) -> Pair:
        experiment, zone = self.experiment, rows.sample.observations.market
        position, _, block, *_ = rows.sample.window
        window = exposure(
            experiment.blocks, experiment.mechanism, zone, position, block, experiment.carryover
        )
        treated, control = np.divide(window.exposed, positive(np.array(window.chance)))
        return treated, control


@dataclass(frozen=True)
class Credit:
    """What is learned for one carryover and one reach, which is that of the model's `ring`."""

    model: RingModel
    ring: int
    carryover: int
    history: bool
    shared_shocks: bool

    @cached_property
    def fit(self) -> RingFit:
        return self.model.fit(self.ring)

    @cached_property
    def slot_fitted(self) -> Floats:
        slots = self.model.panel.series.slots
        return self.fit.fitted[slots.market, self.model.windows.cell_of(slots.start)]

    @cached_property
    def forecasts(self) -> Forecasts:
        model = self.model
        forecaster = Forecaster(
            model.panel, model.rings[self.ring], self.carryover, self.slot_fitted
        )
        return forecaster.forecast(history=self.history, shared_shocks=self.shared_shocks)

    def _summed(self, side: int, ring: int, ahead: int = 0, times: Floats | None = None) -> Floats:
        """For each zone and cell, Σ c_j over the flips in this ring and in the window."""
        coins, windows = self.model.panel.coins, self.model.windows
        last = np.minimum(windows.last + ahead, coins.periods - 1)
        by_coin = coins.window_weights(side, windows.first, last, times)
        return self.model.rings[ring].over_coins(by_coin)

    def _terms(self, effect: Floats, ring: int) -> Pair:
        treated, control = (
            self.fit.constant
            + value * effect
            - self._summed(side, ring, times=self.forecasts.shock)
            for side, value in enumerate(arm_values(self.model.panel.coins))
        )
        return treated, control

    def own_scores(self) -> ZonalScores:
        """For the effect of a zone's own coin, while the others fall as they do in the design."""
        return self._scores(self._terms(self.fit.own, ring=0), others=None)

    def _scores(self, terms: Pair, others: Pair | None) -> ZonalScores:
        panel = self.model.panel
        return ZonalScores(
            experiment=replace(panel.series.experiment, carryover=self.carryover),
            coins=panel.coins,
            windows=self.model.windows,
            offset=self.fit.fitted,
            terms=terms,
            others=others,
            lasting=self._lasting_residual(),
        )

    def scores(self) -> ZonalScores:
        """For the effect of all the coins in reach."""
        if not self.ring:
            return self.own_scores()
        ends = self.model.panel.series.experiment.ends
        periods_ahead = range(1 if ends is None else math.ceil(ends.blocks) + 2)
        treated, control = (
            np.array(
                [self._summed(side, self.ring, k) - self._summed(side, 0, k) for k in periods_ahead]
            )
            for side in (0, 1)
        )
        terms = self._terms(self.fit.own + self.fit.others, self.ring)
        return self._scores(terms, others=(treated, control))

    def _lasting_residual(self) -> Floats | None:
        """The out-of-fold mean residual of the rows that last into a later block, in each arm."""
        panel = self.model.panel
        series = panel.series
        if series.lasting is None:
            return None
        rows, mean = series.lasting.every
        fold = panel.fold[panel.coins.period_of(series.slots.start)]
        group = (series.lagged_arm(0) == TREATED) * FOLDS + fold

        def in_other_folds(values: Floats) -> Floats:
            by_fold = np.bincount(group, values, 2 * FOLDS).reshape(2, FOLDS)
            return np.asarray(by_fold.sum(axis=1, keepdims=True) - by_fold)

        total = in_other_folds(rows * (mean - self.slot_fitted))
        return np.asarray(total / np.maximum(in_other_folds(rows), 1e-9))[:, panel.fold]

    def linear_totals(self) -> Floats:
        """Each cell's total of the effect on the residuals, with linear weights for every coin."""
        model, fit = self.model, self.fit
        treated, control = self._terms(fit.own + fit.others, self.ring)
        weight = self._summed(0, self.ring) - self._summed(1, self.ring)
        residual = model.residual - model.rows * fit.fitted
        return np.asarray(np.sum(model.rows * (treated - control) + weight * residual, axis=0))

    def flip_errors(self) -> Floats:
        """Each flip's term in the error of those totals' sum. The terms are uncorrelated."""
        treated, control = self.model.panel.coins.weights
        return np.asarray((treated - control) * self.forecasts.error)


def credits(
    panel: Panel,
    nested: Sequence[Neighborhood],
    carryover: int,
    *,
    history: bool,
    shared_shocks: bool,
) -> list[Credit]:
    """One for each neighborhood, from the own coin outward. Each is fitted once it is used."""
    model = RingModel(panel, Windows.of(panel.coins, carryover), nested)
    return [Credit(model, ring, carryover, history, shared_shocks) for ring in range(len(nested))]
