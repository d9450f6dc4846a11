"""How far an estimate with learned propensities leans on what is hard to learn.

Its bias is the product of the two models' errors, which no interval shows. Lines, curves and
products are learned quickly. Where the estimate moves by many standard errors once surfaces and
trees are added, the part of those that is still unlearned is likely to matter too.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from dml4ssi.arrays import Floats
from dml4ssi.data.parts import Parts
from dml4ssi.effects.aipw import Problem
from dml4ssi.effects.nuisances import Nuisances
from dml4ssi.effects.summary import Context, Sums
from dml4ssi.inference.result import Check
from dml4ssi.learn.folds import Folds
from dml4ssi.learn.models import is_tangled, simplified

ROWS = 50_000
MOST_STANDARD_ERRORS = 2.0


def reliance(
    problems: Parts[Problem], nuisances: Nuisances, context: Context, sums: Sums
) -> list[Check]:
    models = [*nuisances.outcome, *(model for fold in nuisances.propensity for model in fold)]
    if not nuisances.propensity or not any(map(is_tangled, models)):
        return []
    simple = replace(
        nuisances,
        outcome=[simplified(model) for model in nuisances.outcome],
        propensity=[[simplified(model) for model in fold] for fold in nuisances.propensity],
    )
    moves = np.concatenate(problems.collect(partial(_moves, nuisances, simple, context.folds)))
    std_error = context.auto.spread(sums.binned.effect(context.auto.counts)).std_error
    beyond_chance = max(abs(moves.mean()) - 2 * moves.std() / np.sqrt(len(moves)), 0)
    moved = float(beyond_chance / max(std_error, 1e-300))
    finding = (
        f"Interactions that are slow to learn move the estimate by at least {moved:.1f} standard "
        "errors."
    )
    remedy = (
        "What the models still miss of them is a bias that the interval leaves out. Give the "
        "propensity if it is known, or add the score that the assignment rule uses as a covariate."
    )
    return [Check("hard_confounding", moved < MOST_STANDARD_ERRORS, finding, remedy, moved)]


def _moves(full: Nuisances, simple: Nuisances, folds: Folds, problem: Problem) -> Floats:
    sample = problem.take(folds.sampled(problem.rank, ROWS))
    with_them, without = full.score(sample), simple.score(sample)
    return with_them.arm(0) - with_them.arm(1) - without.arm(0) + without.arm(1)
