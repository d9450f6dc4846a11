"""Cross-fitting: training the nuisance models away from the rows that they score."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, TypeVar

import numpy as np
from sklearn.base import is_classifier

from dml4ssi.arrays import Floats, Ints, Mask
from dml4ssi.learn.default import confounding_screen
from dml4ssi.learn.default.boosted import Boosted, fit_boosted
from dml4ssi.learn.default.encoding import Coded, code
from dml4ssi.learn.default.libraries import one_blas_thread
from dml4ssi.learn.folds import MOST_TRAINING_ROWS, Folds, training_cap
from dml4ssi.learn.memo import memoized
from dml4ssi.learn.nuisances import Model, Nuisances, fold_chunks
from dml4ssi.learn.propensity import Propensity
from dml4ssi.learn.sample import Sample
from dml4ssi.learn.supplied import fit_supplied
from dml4ssi.learn.threads import thread_map
from dml4ssi.learn.training import (
    Training,
    draw_training,
    mean_weight,
    require_both_arms,
    require_both_arms_scored,
    thin_within_units,
    training_rows,
)
from dml4ssi.log import CONTROL, OTHER, TREATED, Features, InMemory, Parts
from dml4ssi.progress import advance

T = TypeVar("T")
Fitter = Callable[[Coded, Floats], Model]  # from features and a target to a fitted model

CLIP = 0.01  # caps a weight at 100
OUTCOME_ROWS_MULTIPLE = 2  # of the rows that show a unit's level: more teach the model little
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

    `learner` is the outcome's, and None for the default. `propensity` is None where propensities
    are known. `by_unit` is the number of units if each keeps one arm for all its rows, or else 0.
    """
    all_default = learner is None and (propensity is None or propensity.learner is None)

    def fit(cap: int | None) -> tuple[Nuisances, bool]:
        """The nuisances from about `cap` rows each, and whether the arm is strongly confounded."""
        drawn, treatment_column, with_missing = draw_training(samples, folds, cap, weighted)
        training, fold_rows = _training_sets(drawn, auxiliary, folds)
        coded = code(training.features)

        propensity_models: Sequence[Sequence[Model]] = ()
        predictors: tuple[str, ...] = ()
        confounded = False
        if propensity is not None:
            predictors = propensity.predictors
            arms = (TREATED, CONTROL) if (drawn.arm == OTHER).any() else (TREATED,)
            fit_arm = _fitter(
                "propensity", propensity.learner, folds, with_missing, confounded=True
            )
            thin = bool(by_unit) and propensity.learner is None
            fit_arms = partial(_fit_arms, fit_arm, training, fold_rows, thin, all_default)
            memo_key = (predictors, folds, thin, training.fingerprint) if all_default else None
            propensity_models, confounded = _propensity_models(
                training, coded.select(predictors), arms, fit_arms, memo_key
            )

        fit_outcome = _fitter(
            "outcome",
            learner,
            folds,
            with_missing,
            by=treatment_column,
            undersmooth=bool(propensity),
            confounded=confounded,
        )

        def fit_fold(rows: Ints) -> Model:
            rows = rows[training.arm[rows] != OTHER]
            if by_unit and learner is None:
                rows = thin_within_units(training, rows, training.y, OUTCOME_ROWS_MULTIPLE)
            return fit_outcome(coded.take(rows), training.y[rows])

        outcome_models = list(_fit_each_fold(fit_fold, fold_rows, all_default))
        rarer_share = float(min(np.mean(drawn.arm == TREATED), np.mean(drawn.arm == CONTROL)))
        clip, floor = clip_and_floor(propensity, rarer_share, by_unit or folds.rows)
        nuisances = Nuisances(
            folds=folds if auxiliary is None else None,
            outcome=outcome_models,
            propensity=propensity_models,
            columns=predictors,
            clip=clip,
            floor=floor,
        )
        return nuisances, confounded

    if not all_default:
        return fit(None if isinstance(samples, InMemory) else MOST_TRAINING_ROWS)[0]
    with one_blas_thread():
        cap = training_cap(folds.rows, learned_propensity=propensity is not None)
        nuisances, confounded = fit(cap)
        # Refit on more rows only where the cap could leave a bias: under confounding, and with
        # interactions or level effects, which are slow to learn.
        available = min(folds.rows / 2, MOST_TRAINING_ROWS)
        rows_to_spare = auxiliary is None and available > WORTH_REFITTING * cap
        boosted = (model for model in nuisances.outcome if isinstance(model, Boosted))
        slow_to_learn = any(model.has_interactions or model.base.unlearned for model in boosted)
        if confounded and rows_to_spare and slow_to_learn:
            return fit(MOST_TRAINING_ROWS)[0]
        return nuisances


def _training_sets(
    drawn: Training, auxiliary: Sample | None, folds: Folds
) -> tuple[Training, list[Ints]]:
    """The data to train on, and the rows of it for each fold's model. Each must have both arms.

    An auxiliary log takes the place of the rows `drawn` from the main one, and trains one model.
    """
    if auxiliary is not None:
        usual_weight = mean_weight(InMemory(auxiliary))
        training = Training.of(auxiliary, training_rows(auxiliary, 1, folds.seed, usual_weight))
        require_both_arms(training.arm, "The auxiliary log")
        return training, [np.arange(len(training.y))]
    require_both_arms_scored(drawn, folds)
    fold_rows = [folds.training(drawn.rank, k, drawn.unit) for k in range(folds.count)]
    for k, rows in enumerate(fold_rows):
        require_both_arms(drawn.arm[rows], f"The training data of fold {k + 1}")
    return drawn, fold_rows


def _propensity_models(
    training: Training,
    predictors: Coded,
    arms: Sequence[int],
    fit: Callable[[Coded, Sequence[Floats]], T],
    memo_key: Hashable | None,
) -> tuple[T, bool]:
    """The models of the arms, and whether the arm is strongly confounded.

    A `memo_key` means that both learners are the default. The confounding screen then decides
    whether the models see any predictor, and the outcomes of one log share what they can.
    """
    indicators = [1.0 * (training.arm == arm) for arm in arms]
    if memo_key is None:
        return fit(predictors, indicators), True

    def largest_z() -> float:
        return max(confounding_screen.strongest(predictors, target) for target in indicators)

    z = memoized(memo_key, largest_z)
    follows_predictors = z > confounding_screen.WEAK_Z or any(
        confounding_screen.follows_prognostic_score(predictors, target, training.y, training.arm)
        for target in indicators
    )
    if not follows_predictors:
        predictors = predictors.select(())
    models = memoized((memo_key, follows_predictors), partial(fit, predictors, indicators))
    return models, z > confounding_screen.STRONG_Z


def _fit_arms(
    fit: Fitter,
    training: Training,
    fold_rows: Sequence[Ints],
    thin: bool,
    threaded: bool,
    predictors: Coded,
    indicators: Sequence[Floats],
) -> list[list[Model]]:
    """Each fold's model of each arm's indicator."""

    def fit_fold(rows: Ints) -> list[Model]:
        if thin:
            rows = thin_within_units(training, rows, indicators[0], multiple=1)
        return [fit(predictors.take(rows), indicator[rows]) for indicator in indicators]

    return list(_fit_each_fold(fit_fold, fold_rows, threaded))


def _fit_each_fold(
    fit: Callable[[Ints], T], fold_rows: Sequence[Ints], threaded: bool
) -> Iterator[T]:
    """A fit on each fold's training rows.

    Only the default learner is `threaded`, since a caller's learner manages its own threads.
    """
    for fitted in thread_map(fit, fold_rows, rows=len(fold_rows[0]) if threaded else 0):
        advance("Training models", 1, len(fold_rows))
        yield fitted


def _fitter(
    target: str, learner: Any, folds: Folds, with_missing: frozenset[str], **default_options: Any
) -> Fitter:
    """Fits the caller's learner, or where that is None the default, with `default_options`."""
    if learner is None:
        return partial(fit_boosted, seed=folds.seed, **default_options)

    def fit(coded: Coded, y: Floats) -> Model:
        if target == "outcome" and is_classifier(learner) and not y.any():
            return fit_boosted(coded, y, seed=folds.seed)  # a classifier needs an event to learn
        option = f"{target}_learner"
        return fit_supplied(
            option, learner, coded.features, y, with_missing=with_missing, seed=folds.seed
        )

    return fit


def clip_and_floor(
    propensity: Propensity | None, rarer_share: float, rows: int
) -> tuple[float, float]:
    """Where propensities are clipped, and the propensity below which overlap counts as poor.

    Both shrink with the rarer arm's share, or an experiment that treats one row in a thousand
    would be clipped throughout. A short log cannot support very small propensities, so the default
    learner's are held above 5/(√T·ln T).
    """
    clip = min(CLIP, rarer_share / 10)
    floor = 2 * clip
    if propensity is not None and propensity.clip is not None:
        return propensity.clip, max(propensity.clip, floor)
    if propensity is None or propensity.learner is not None:
        return clip, floor
    supported = 5 / float(np.sqrt(rows) * np.log(rows))
    return max(clip, min(supported, rarer_share / 3)), floor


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
    default = learner is None
    cap = training_cap(folds.rows, learned_propensity=False) if default else None
    fit = _fitter("outcome", learner, folds, features.with_gaps())
    learn_from = learn_from & folds.sampled(rank, cap)
    coded = code(features.take(learn_from))
    target = y[learn_from]
    index_in_coded = np.cumsum(learn_from) - 1
    fold_rows = [
        index_in_coded[folds.training(rank, k, unit, among=learn_from)] for k in range(folds.count)
    ]

    def fit_fold(rows: Ints) -> Model:
        return fit(coded.take(rows), target[rows])

    with one_blas_thread() if default else nullcontext():
        models = list(_fit_each_fold(fit_fold, fold_rows, threaded=default))
    predictions = np.empty(len(y))
    for k, rows in fold_chunks(folds, rank, unit):
        predictions[rows] = models[k].predict(Coded.of(features.take(rows)), len(y[rows]))
    return predictions
