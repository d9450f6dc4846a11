"""How far an estimate with learned propensities leans on what is hard to learn.

Its bias is the product of the two models' errors, which no interval shows. Lines, curves and
products are learned quickly; surfaces, trees and the rare levels of a category are not. Where the
learned part of those moves the estimate far, the part still unlearned is likely to matter too.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from dml4ssi.arrays import Floats
from dml4ssi.effects.aipw import Problem
from dml4ssi.effects.nuisances import Nuisances
from dml4ssi.effects.summary import Context, Sums
from dml4ssi.inference.result import Check
from dml4ssi.learn.default.boosted import Boosted
from dml4ssi.learn.folds import Folds
from dml4ssi.learn.models import Model
from dml4ssi.log.parts import Parts

ROWS = 50_000
MOST_MOVED = 2.0  # standard errors
MOST_BIAS = 0.5  # standard errors, at which a 95% interval covers 92%
REMEDY = "Give the propensity if it is known, or "


def reliance(
    problems: Parts[Problem], nuisances: Nuisances, context: Context, sums: Sums
) -> Iterator[Check]:
    if not nuisances.propensity:
        return

    def moved(change: Callable[[Boosted], Boosted], chance: float) -> float:
        """Standard errors by which changed models move the estimate, less `chance` of their own."""
        changed = _with_models(nuisances, change)
        moves = np.concatenate(problems.collect(partial(_moves, nuisances, changed, context.folds)))
        std_error = context.auto.spread(sums.binned.effect(context.auto.counts)).std_error
        beyond = max(abs(moves.mean()) - chance * moves.std() / np.sqrt(len(moves)), 0)
        return float(beyond / max(std_error, 1e-300))

    models = [*nuisances.outcome, *(model for fold in nuisances.propensity for model in fold)]
    if any(isinstance(model, Boosted) and model.tangled for model in models):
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
        "assignment rule uses, or analyse only the common levels."
    )
    return Check("rare_levels", bias < MOST_BIAS, finding, remedy, bias)


def _with_models(nuisances: Nuisances, change: Callable[[Boosted], Boosted]) -> Nuisances:
    def changed(model: Model) -> Model:
        return change(model) if isinstance(model, Boosted) else model

    return replace(
        nuisances,
        outcome=[changed(model) for model in nuisances.outcome],
        propensity=[[changed(model) for model in fold] for fold in nuisances.propensity],
    )


def _moves(full: Nuisances, simple: Nuisances, folds: Folds, problem: Problem) -> Floats:
    sample = problem.take(folds.sampled(problem.rank, ROWS))
    with_them, without = full.score(sample), simple.score(sample)
    return with_them.arm(0) - with_them.arm(1) - without.arm(0) + without.arm(1)
