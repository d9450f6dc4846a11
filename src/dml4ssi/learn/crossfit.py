"""Training the nuisances away from the rows that they score."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from dml4ssi.arrays import Floats, Ints, Mask
from dml4ssi.errors import InputError
from dml4ssi.learn.default.boosted import Boosted, fit_boosted
from dml4ssi.learn.folds import MOST_TRAINING_ROWS, Folds, training_cap
from dml4ssi.learn.nuisances import Model, Nuisances, fold_chunks
from dml4ssi.learn.propensity import Propensity
from dml4ssi.learn.sample import Sample
from dml4ssi.learn.supplied import fit_supplied
from dml4ssi.log import CONTROL, OTHER, TREATED, Features, InMemory, Parts
from dml4ssi.log.order import compact
from dml4ssi.progress import advance
from dml4ssi.records import RowWise, stack

CLIP = 0.01  # caps a weight at 100
WORTH_REFITTING = 1.2  # times as many training rows
SWITCHES_PER_FOLD = 14  # with this many, chance does not leave a fold with one arm


@dataclass(frozen=True)
class _Training(RowWise):
    features: Features
    y: Floats
    arm: Ints
    rank: Ints

    @staticmethod
    def of(sample: Sample) -> "_Training":
        return _Training(sample.features, sample.y, sample.units.arm, sample.rank)


def fit_nuisances(
    samples: Parts[Sample],
    auxiliary: Sample | None,
    folds: Folds,
    learner: Any,
    propensity: Propensity | None,
) -> Nuisances:
    """Cross-fit on the folds, or fit once on the auxiliary log (the paper's Algorithm 1)."""

    def fit(cap: int | None) -> Nuisances:
        drawn, by, gaps = _draw(samples, folds, cap)
        if auxiliary is None:
            _require_both_arms_scored(drawn, folds)
        arms = (TREATED, CONTROL) if (drawn.arm == OTHER).any() else (TREATED,)
        fit_outcome = _fitter("outcome", learner, folds, gaps, by=by, undersmooth=bool(propensity))
        outcome, chances, count = [], [], folds.count if auxiliary is None else 1
        for k in range(count):
            if auxiliary is None:
                train = drawn.take(folds.trains(drawn.rank, k))
                _require_both_arms(train.arm, f"The training data of fold {k + 1}")
            else:
                train = _Training.of(auxiliary)
                _require_both_arms(train.arm, "The auxiliary log")
            pair = train.take(compact(train.arm != OTHER))
            outcome.append(fit_outcome(pair.features, pair.y))
            if propensity is not None:
                seen = train.features.select(propensity.predictors)
                fit_arm = _fitter("propensity", propensity.learner, folds, gaps)
                chances.append([fit_arm(seen, 1.0 * (train.arm == arm)) for arm in arms])
            advance("Training models", 1, count)
        share = float(min(np.mean(drawn.arm == TREATED), np.mean(drawn.arm == CONTROL)))
        columns = propensity.predictors if propensity else ()
        bounds = _bounds(propensity, share, folds.rows)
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
    features: Features, y: Floats, rank: Ints, folds: Folds, learner: Any, learn_from: Mask
) -> Floats:
    """Out-of-fold predictions of y, from outcome models trained on the rows `learn_from`."""
    if learner is not None and is_classifier(learner) and not np.all((y == 0) | (y == 1)):
        learner = None  # a classifier of the outcome cannot predict a residual
    cap = training_cap(folds.rows, False) if learner is None else None
    fit = _fitter("outcome", learner, folds, features.with_gaps())
    learn_from = learn_from & folds.sampled(rank, cap)
    training = (learn_from & folds.trains(rank, k) for k in range(folds.count))
    models = [fit(features.take(rows), y[rows]) for rows in training]
    predictions = np.empty(len(y))
    for k, rows in fold_chunks(folds, rank):
        predictions[rows] = models[k].predict(features.take(rows), len(y[rows]))
    return predictions


def _draw(
    samples: Parts[Sample], folds: Folds, cap: int | None
) -> tuple[_Training, str, frozenset[str]]:
    """The rows to train on, the treatment's column, and the columns with missing values."""

    def draw(sample: Sample) -> tuple[_Training, str, frozenset[str]]:
        drawn = _Training.of(sample).take(compact(folds.sampled(sample.rank, cap)))
        return drawn, next(iter(sample.treatments)), sample.features.with_gaps()

    drawn, names, gaps = zip(*samples.collect(draw), strict=True)
    return stack(drawn), names[0], frozenset().union(*gaps)


_ONE_ARM_REMEDY = (
    "Both arms have to appear throughout the log. Keep the period in which they do, log for "
    "longer, or check that time (--time) gives the order. For unordered rows, direct_effect takes "
    'variance="iid".'
)


def _require_both_arms(arm: Ints, where: str) -> None:
    treated, control = int(np.sum(arm == TREATED)), int(np.sum(arm == CONTROL))
    if min(treated, control) < 2:
        raise InputError(
            f"{where} has one arm only, or nearly: {treated:,} treated rows and {control:,} "
            f"controls. {_ONE_ARM_REMEDY}"
        )


def _require_both_arms_scored(drawn: _Training, folds: Folds) -> None:
    """Refuse a fold that lacks an arm, unless its few coins could do so by chance."""
    fold = folds.fold_of(drawn.rank)
    if np.count_nonzero(np.diff(drawn.arm)) < SWITCHES_PER_FOLD * folds.count:
        return
    # Rows whose state is not yet known can all but empty a fold, which then says nothing.
    emptied = np.bincount(fold, minlength=folds.count) < min(
        2 * SWITCHES_PER_FOLD, len(fold) / folds.count / 2
    )
    for arm in (TREATED, CONTROL):
        lacking = (np.bincount(fold[drawn.arm == arm], minlength=folds.count) == 0) & ~emptied
        if lacking.any():
            raise InputError(
                f"Fold {lacking.argmax() + 1} of {folds.count} has one arm only. {_ONE_ARM_REMEDY}"
            )
