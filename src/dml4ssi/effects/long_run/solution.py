"""One piece's doubly robust scores for the long-run effect."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dml4ssi.analysis.options import folds_of
from dml4ssi.arrays import Floats, Mask, Pair
from dml4ssi.effects.long_run.chain import ChainSample
from dml4ssi.effects.long_run.markov import Fit, fit_pool
from dml4ssi.effects.long_run.pools import Pool
from dml4ssi.effects.long_run.zones import PooledLog
from dml4ssi.inference.scores import arm_score
from dml4ssi.keywords.shared import SharedOptions
from dml4ssi.learn.crossfit import cross_predict
from dml4ssi.learn.default.libraries import one_blas_thread
from dml4ssi.learn.folds import FOLDS, UNIT_FOLDS, Folds
from dml4ssi.learn.sample import Predictions


def long_run_score(
    rho: Floats, ratio: Floats, residual: Floats, q: Floats, exposed: Mask, chance: Floats
) -> Floats:
    """The doubly robust off-policy score of one arm: ρ + ω(H)·(q + w·(δ − q)).

    δ = Y + V(H_next) − V(H) − ρ is the temporal-difference residual, and w = 1{D=a}/P(D=a | X,H).
    q predicts δ from the covariates and the state. With q = 0 this is ρ + ω·w·δ.
    """
    return rho + ratio * arm_score(residual, q, exposed, chance)


@dataclass(frozen=True, kw_only=True)
class Solved(Predictions):
    """The direct effect's predictions, with each pool's fit and the long-run scores."""

    sample: ChainSample
    fits: Sequence[Fit]
    scores: Pair
    residuals: Pair  # δ − q
    ratios: Pair  # ω


def solved(rows: Predictions) -> Solved:
    assert isinstance(rows, Solved)
    return rows


def solve(options: SharedOptions, folds: Folds, rows: Predictions) -> Solved:
    """`folds` are those of the whole log. A piece gets the same over its own rows."""
    sample = rows.sample
    assert isinstance(sample, ChainSample)
    rows_spanned_in_piece = int(np.ptp(sample.place)) + 1
    rows_spanned_in_log = int(np.ptp(sample.rank)) + 1
    gap = folds.gap * rows_spanned_in_piece // rows_spanned_in_log
    folds = replace(folds, rows=sample.piece_rows, gap=gap)

    rho, ratio, residual = np.empty((3, 2, len(sample)))
    with one_blas_thread():
        fits = [_fit(options, gap, rows, pool) for pool in sample.pools]
        for fit in fits:
            place = fit.pool.place
            rho[:, place], ratio[:, place], residual[:, place] = fit.nuisances

    covariates = sample.observations.roles.covariates
    in_zones = isinstance(sample.observations, PooledLog)
    in_switchback = sample.block is not None
    if in_switchback:  # the state goes with the arm, so q may see only the covariates
        features = sample.observations.predictors(covariates)
    else:
        features = sample.features.without(sample.treatments)

    def score_and_residual(arm: int) -> Pair:
        delta, exposed = residual[arm], sample.exposed[arm]
        q: Floats = np.zeros(len(sample))  # given the state alone, δ has mean zero
        if covariates or in_zones:
            q = cross_predict(
                features,
                delta,
                rank=sample.place,
                folds=folds,
                learner=options["outcome_learner"],
                learn_from=exposed,
                unit=sample.observations.unit,
            )
        if in_switchback:
            score = rho[arm] + q + ratio[arm] * rows.weight(arm) * (delta - q)
        else:
            score = long_run_score(rho[arm], ratio[arm], delta, q, exposed, rows.chance[arm])
        return score, delta - q

    scores, residuals = zip(score_and_residual(0), score_and_residual(1), strict=True)
    ratios = ratio[0], ratio[1]
    return Solved(**vars(rows), fits=fits, scores=scores, residuals=residuals, ratios=ratios)


def _fit(options: SharedOptions, gap: int, rows: Predictions, pool: Pool) -> Fit:
    # Solving is cheap, and rare states need all the rows that they can get: keep five folds.
    options = options | {"folds": options["folds"] or FOLDS}
    size = len(pool.place)
    folds = folds_of(options, size, gap * size // len(rows.sample))
    if pool.rows.unit is not None:
        folds = replace(folds, unit_folds=UNIT_FOLDS)
    chance = rows.chance[0][pool.place], rows.chance[1][pool.place]
    return fit_pool(pool, chance, folds, _pool_name(rows, pool))


def _pool_name(rows: Predictions, pool: Pool) -> str:
    """What an error calls the pool."""
    log = rows.sample.observations
    if len(pool.place) == len(log):
        return "The log"
    market = log.market[pool.place]
    label = log.markets[market[0]]
    return f"The pool of market {label!r}" if np.ptp(market) else f"Market {label!r}"
