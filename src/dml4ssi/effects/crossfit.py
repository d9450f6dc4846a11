"""Training the nuisances away from the rows that they score."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from dml4ssi.arrays import Floats, Ints, Mask, Rows
from dml4ssi.effects.aipw import Problem
from dml4ssi.effects.nuisances import Nuisances, fold_chunks
from dml4ssi.effects.settings import Settings
from dml4ssi.errors import InputError
from dml4ssi.learn.folds import MOST_TRAINING_ROWS, Folds, training_cap
from dml4ssi.learn.models import fit_model, wants_rows
from dml4ssi.log.features import Features, stack
from dml4ssi.log.order import compact
from dml4ssi.log.parts import Parts
from dml4ssi.log.rows import CONTROL, OTHER, TREATED
from dml4ssi.progress import advance


@dataclass(frozen=True)
class Propensity:
    """How to learn the chance of each arm."""

    columns: tuple[str, ...]
    learner: Any
    clip: float | None


@dataclass(frozen=True)
class Sample:
    """Rows to train on."""

    features: Features
    y: Floats
    arm: Ints
    rank: Ints

    @staticmethod
    def of(problem: Problem) -> "Sample":
        return Sample(problem.features, problem.y, problem.log.arm, problem.rank)

    def take(self, rows: Rows) -> "Sample":
        return Sample(self.features.take(rows), self.y[rows], self.arm[rows], self.rank[rows])


def fit_nuisances(
    problems: Parts[Problem],
    auxiliary: Sample | None,
    folds: Folds,
    settings: Settings,
    propensity: Propensity | None = None,
) -> Nuisances:
    """Cross-fit on the folds, or fit once on the auxiliary log (the paper's Algorithm 1)."""
    fit = partial(_fit, problems, auxiliary, folds, settings, propensity)
    if settings.outcome_learner is not None or (propensity and propensity.learner is not None):
        return fit(None if settings.cluster is None else MOST_TRAINING_ROWS)
    cap = training_cap(folds.rows, propensity is not None)
    nuisances = fit(cap)
    # Rows matter most where they are slow to teach, and only learned propensities leave a bias.
    spare = auxiliary is None and min(folds.rows / 2, MOST_TRAINING_ROWS) > 1.2 * cap
    if spare and propensity is not None and any(map(wants_rows, nuisances.outcome)):
        return fit(MOST_TRAINING_ROWS)
    return nuisances


def _fit(
    problems: Parts[Problem],
    auxiliary: Sample | None,
    folds: Folds,
    settings: Settings,
    propensity: Propensity | None,
    cap: int | None,
) -> Nuisances:
    sample, by, gaps = _gather(problems, folds, cap)
    if auxiliary is None:
        _require_both_arms_scored(sample, folds)
    arms = (TREATED, CONTROL) if (sample.arm == OTHER).any() else (TREATED,)
    fit = partial(fit_model, seed=settings.seed, gaps=gaps)
    fit_outcome = partial(fit, "outcome_learner", by=by, undersmooth=propensity is not None)
    outcome, chances = [], []
    count = folds.count if auxiliary is None else 1
    for k in range(count):
        train = auxiliary or sample.take(folds.trains(sample.rank, k))
        where = "The auxiliary log" if auxiliary else f"The training data of fold {k + 1}"
        _require_both_arms(train.arm, where)
        pair = train.take(compact(train.arm != OTHER))
        outcome.append(fit_outcome(settings.outcome_learner, pair.features, pair.y))
        if propensity is not None:
            seen, learner = train.features.select(propensity.columns), propensity.learner
            chances.append(
                [fit("propensity_learner", learner, seen, 1.0 * (train.arm == a)) for a in arms]
            )
        advance("Training models", 1, count)
    share = float(min(np.mean(sample.arm == TREATED), np.mean(sample.arm == CONTROL)))
    columns = propensity.columns if propensity else ()
    bounds = _bounds(propensity, share, folds.rows)
    return Nuisances(None if auxiliary else folds, outcome, chances, columns, *bounds)


def _bounds(propensity: Propensity | None, share: float, rows: int) -> tuple[float, float]:
    """Where propensities are clipped, and the chance below which overlap counts as poor.

    Both shrink with the rarer arm's share, or an experiment that treats one unit in a thousand
    would be clipped throughout. A short log cannot support very small chances, so the default
    learner's are held above 5/(√T·ln T).
    """
    clip = min(0.01, share / 10)
    if propensity is None or (propensity.clip is None and propensity.learner is not None):
        return clip, 2 * clip
    if propensity.clip is not None:
        return propensity.clip, max(propensity.clip, 2 * clip)
    return max(clip, min(5 / float(np.sqrt(rows) * np.log(rows)), share / 3)), 2 * clip


def cross_predict(
    features: Features, y: Floats, rank: Ints, folds: Folds, settings: Settings, learn_from: Mask
) -> Floats:
    """Out-of-fold predictions of y, from outcome models trained on the rows `learn_from`."""
    learner, gaps = settings.outcome_learner, features.with_gaps()
    if learner is not None and is_classifier(learner) and not np.all((y == 0) | (y == 1)):
        learner = None  # a classifier of the outcome cannot predict a residual
    cap = training_cap(folds.rows, False) if learner is None else None
    learn_from, models = learn_from & folds.sampled(rank, cap), []
    for k in range(folds.count):
        train = learn_from & folds.trains(rank, k)
        models.append(
            fit_model(
                "outcome_learner",
                learner,
                features.take(train),
                y[train],
                seed=settings.seed,
                gaps=gaps,
            )
        )
    predictions = np.empty(len(y))
    for k, rows in fold_chunks(folds, rank):
        predictions[rows] = models[k].predict(features.take(rows), len(y[rows]))
    return predictions


def _gather(
    problems: Parts[Problem], folds: Folds, cap: int | None
) -> tuple[Sample, str, frozenset[str]]:
    """The training sample, the treatment's column, and the columns with missing values."""

    def draw(problem: Problem) -> tuple[Sample, str, frozenset[str]]:
        sample = Sample.of(problem).take(compact(folds.sampled(problem.rank, cap)))
        return sample, next(iter(problem.switches)), problem.features.with_gaps()

    samples, names, gaps = zip(*problems.collect(draw), strict=True)
    sample = samples[0]
    if len(samples) > 1:
        joined = (np.concatenate([getattr(s, n) for s in samples]) for n in ("y", "arm", "rank"))
        sample = Sample(stack([s.features for s in samples]), *joined)
    return sample, names[0], frozenset().union(*gaps)


_ONE_ARM_REMEDY = (
    "Both arms have to appear throughout the log. Keep the period in which they do, log for "
    'longer, or check that time (--time) gives the order. For unordered rows, use variance="iid".'
)


def _require_both_arms(arm: Ints, where: str) -> None:
    treated, control = int(np.sum(arm == TREATED)), int(np.sum(arm == CONTROL))
    if min(treated, control) < 2:
        raise InputError(
            f"{where} has one arm only, or nearly: {treated:,} treated rows and {control:,} "
            f"controls. {_ONE_ARM_REMEDY}"
        )


def _require_both_arms_scored(sample: Sample, folds: Folds) -> None:
    """Refuse a fold that lacks an arm, unless its few coins could do so by chance."""
    fold = folds.fold_of(sample.rank)
    if np.count_nonzero(np.diff(sample.arm)) < 14 * folds.count:
        return
    for arm in (TREATED, CONTROL):
        counts = np.bincount(fold[sample.arm == arm], minlength=folds.count)
        if not counts.all():
            raise InputError(
                f"Fold {counts.argmin() + 1} of {folds.count} has one arm only. {_ONE_ARM_REMEDY}"
            )
