"""Training the nuisances away from the rows that they score."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from dml4ssi.arrays import Floats, Ints, Mask
from dml4ssi.learn.default.boosted import Boosted, fit_boosted
from dml4ssi.learn.folds import MOST_TRAINING_ROWS, Folds, training_cap
from dml4ssi.learn.nuisances import Model, Nuisances, fold_chunks
from dml4ssi.learn.propensity import Propensity
from dml4ssi.learn.sample import Sample
from dml4ssi.learn.supplied import fit_supplied
from dml4ssi.learn.training import (
    Training,
    draw_training,
    mean_weight,
    require_both_arms,
    require_both_arms_scored,
    thinned,
    training_rows,
)
from dml4ssi.log import CONTROL, OTHER, TREATED, Features, InMemory, Parts
from dml4ssi.log.order import compact
from dml4ssi.progress import advance

CLIP = 0.01  # caps a weight at 100
LEVELS_SEEN = 2  # times the rows that show a unit's level: more teach the outcome model little
WORTH_REFITTING = 1.2  # times as many training rows


def fit_nuisances(
    samples: Parts[Sample],
    auxiliary: Sample | None,
    folds: Folds,
    learner: Any,
    propensity: Propensity | None,
    weighted: bool = False,
    by_unit: int = 0,
) -> Nuisances:
    """Cross-fit on the folds, or fit once on the auxiliary log (the paper's Algorithm 1).

    `by_unit` is the number of units, where each has one coin for all its rows.
    """

    def fit(cap: int | None) -> Nuisances:
        drawn, by, gaps = draw_training(samples, folds, cap, weighted)
        if auxiliary is None:
            require_both_arms_scored(drawn, folds)
        arms = (TREATED, CONTROL) if (drawn.arm == OTHER).any() else (TREATED,)
        fit_outcome = _fitter("outcome", learner, folds, gaps, by=by, undersmooth=bool(propensity))
        outcome, chances, count = [], [], folds.count if auxiliary is None else 1
        for k in range(count):
            if auxiliary is None:
                train = drawn.take(folds.training(drawn.rank, k, drawn.unit))
                require_both_arms(train.arm, f"The training data of fold {k + 1}")
            else:
                usual = mean_weight(InMemory(auxiliary))
                train = Training.of(auxiliary, training_rows(auxiliary, 1, folds.seed, usual))
                require_both_arms(train.arm, "The auxiliary log")
            pair = train.take(compact(train.arm != OTHER))
            pair = thinned(pair, pair.y, LEVELS_SEEN) if by_unit and learner is None else pair
            outcome.append(fit_outcome(pair.features, pair.y))
            if propensity is not None:
                if by_unit and propensity.learner is None:
                    train = thinned(train, 1.0 * (train.arm == TREATED), 1)
                seen = train.features.select(propensity.predictors)
                fit_arm = _fitter("propensity", propensity.learner, folds, gaps)
                chances.append([fit_arm(seen, 1.0 * (train.arm == arm)) for arm in arms])
            advance("Training models", 1, count)
        share = float(min(np.mean(drawn.arm == TREATED), np.mean(drawn.arm == CONTROL)))
        columns = propensity.predictors if propensity else ()
        bounds = _bounds(propensity, share, by_unit or folds.rows)
        return Nuisances(folds if auxiliary is None else None, outcome, chances, columns, *bounds)

    if learner is not None or (propensity and propensity.learner is not None):
        return fit(None if isinstance(samples, InMemory) else MOST_TRAINING_ROWS)
    cap = training_cap(folds.rows, propensity is not None)
    nuisances = fit(cap)
    # Rows matter most where they are slow to teach, and only learned propensities leave a bias.
    spare = auxiliary is None and min(folds.rows / 2, MOST_TRAINING_ROWS) > WORTH_REFITTING * cap
    slow = any(isinstance(m, Boosted) and (m.tangled or m.levels) for m in nuisances.outcome)
    return fit(MOST_TRAINING_ROWS) if spare and slow and propensity is not None else nuisances


def _fitter(
    target: str, learner: Any, folds: Folds, gaps: frozenset[str], **default: Any
) -> Callable[[Features, Floats], Model]:
    """Fits the caller's learner, or where that is None the default, with these further options."""
    if learner is None:
        return partial(fit_boosted, seed=folds.seed, **default)
    return partial(fit_supplied, f"{target}_learner", learner, gaps=gaps, seed=folds.seed)


def _bounds(propensity: Propensity | None, share: float, rows: int) -> tuple[float, float]:
    """Where propensities are clipped, and the chance below which overlap counts as poor.

    Both shrink with the rarer arm's share, or an experiment that treats one unit in a thousand
    would be clipped throughout. A short log cannot support very small chances, so the default
    learner's are held above 5/(√T·ln T).
    """
    clip = min(CLIP, share / 10)
    if propensity is None or (propensity.clip is None and propensity.learner is not None):
        return clip, 2 * clip
    if propensity.clip is not None:
        return propensity.clip, max(propensity.clip, 2 * clip)
    return max(clip, min(5 / float(np.sqrt(rows) * np.log(rows)), share / 3)), 2 * clip


def cross_predict(
    features: Features,
    y: Floats,
    rank: Ints,
    folds: Folds,
    learner: Any,
    learn_from: Mask,
    unit: Ints | None = None,
) -> Floats:
    """Out-of-fold predictions of y, from outcome models trained on the rows `learn_from`."""
    if learner is not None and is_classifier(learner) and not np.all((y == 0) | (y == 1)):
        learner = None  # a classifier of the outcome cannot predict a residual
    cap = training_cap(folds.rows, False) if learner is None else None
    fit = _fitter("outcome", learner, folds, features.with_gaps())
    learn_from = learn_from & folds.sampled(rank, cap)
    training = (folds.training(rank, k, unit, learn_from) for k in range(folds.count))
    models = [fit(features.take(rows), y[rows]) for rows in training]
    predictions = np.empty(len(y))
    for k, rows in fold_chunks(folds, rank, unit):
        predictions[rows] = models[k].predict(features.take(rows), len(y[rows]))
    return predictions
