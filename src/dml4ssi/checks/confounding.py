"""How far an estimate with learned propensities leans on what is hard to learn.

Its bias is the product of the two models' errors, which no interval shows. Lines, curves and
products are learned quickly; surfaces, trees and the rare levels of a category are not. Where the
learned part of those moves the estimate far, the part still unlearned is likely to matter too.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from dml4ssi.arrays import Floats, positive
from dml4ssi.checks import FEWER_ROWS
from dml4ssi.inference.result import Check
from dml4ssi.inference.scores import doubly_robust
from dml4ssi.learn.default.boosted import Boosted
from dml4ssi.learn.folds import Folds
from dml4ssi.learn.nuisances import Model, Nuisances
from dml4ssi.learn.sample import Sample
from dml4ssi.learn.training import training_rows
from dml4ssi.log import Parts

ROWS = 50_000  # scored again with the simpler models
MOST_MOVED = 2.0  # standard errors
MOST_BIAS = 0.5  # standard errors, at which a 95% interval covers 92%
REMEDY = "Give the propensity if a known rule set it, or "


def confounding_checks(
    samples: Parts[Sample], nuisances: Nuisances, folds: Folds, std_error: float
) -> Iterator[Check]:
    if not nuisances.propensity:
        return

    def moved(change: Callable[[Boosted], Boosted], margin: float) -> float:
        """Standard errors by which changed models move the estimate, less `margin` of their own."""
        changed = _with_models(nuisances, change)
        moves = np.concatenate(samples.collect(partial(_moves, nuisances, changed, folds)))
        beyond = max(abs(moves.mean()) - margin * moves.std() / np.sqrt(len(moves)), 0)
        return float(beyond / positive(std_error))

    if any(isinstance(model, Boosted) and model.tangled for model in nuisances.models):
        yield _hard_confounding(moved(Boosted.simplified, 2))
    shares = [model.unlearned for model in nuisances.outcome if isinstance(model, Boosted)]
    biases = {}
    for columns in dict.fromkeys(columns for fold in shares for columns in fold):
        share = float(np.mean([fold[columns] for fold in shares if columns in fold]))
        learned = moved(partial(Boosted.without_levels, columns=columns), 3)
        biases[" by ".join(map(repr, columns))] = learned * share / max(1 - share, 0.01)
    if biases:
        yield _rare_levels(*max(biases.items(), key=lambda entry: entry[1]))


def _hard_confounding(moved: float) -> Check:
    finding = (
        f"Interactions that are slow to learn move the estimate by at least {moved:.1f} standard "
        "errors."
    )
    remedy = (
        "What the models still miss of them is a bias that the interval leaves out. "
        f"{REMEDY}add the score that the assignment rule uses as a covariate."
    )
    return Check("hard_confounding", moved < MOST_MOVED, finding, remedy, moved)


def _rare_levels(name: str, bias: float) -> Check:
    finding = (
        f"Levels of {name} with too few rows to adjust for may leave a bias of about {bias:.1f} "
        "standard errors, if they confound as the common ones do."
    )
    remedy = (
        f"The interval leaves that bias out. {REMEDY}add the traits of those levels that the "
        f"assignment rule uses. {FEWER_ROWS}"
    )
    return Check("rare_levels", bias < MOST_BIAS, finding, remedy, bias)


def _with_models(nuisances: Nuisances, change: Callable[[Boosted], Boosted]) -> Nuisances:
    def changed(model: Model) -> Model:
        return change(model) if isinstance(model, Boosted) else model

    propensity = [list(map(changed, fold)) for fold in nuisances.propensity]
    return replace(nuisances, outcome=list(map(changed, nuisances.outcome)), propensity=propensity)


def _moves(full: Nuisances, simple: Nuisances, folds: Folds, sample: Sample) -> Floats:
    usual = float(sample.units.size.mean()) if len(sample) else 1.0
    sample = sample.take(training_rows(sample, folds.share(ROWS), folds.seed, usual))
    with_them, without = (doubly_robust(models.predict(sample)) for models in (full, simple))
    return with_them[0] - with_them[1] - without[0] + without[1]
