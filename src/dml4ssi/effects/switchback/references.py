"""The switchback estimators that use no outcome model."""

from dataclasses import replace

import numpy as np

from dml4ssi.arrays import Floats, Ints
from dml4ssi.design.experiment import Experiment
from dml4ssi.effects.aipw import Problem, arm_score
from dml4ssi.effects.baselines import baseline_result, mean_difference, with_std_error
from dml4ssi.effects.summary import Context
from dml4ssi.inference.result import Result


def is_optimal(experiment: Experiment) -> bool:
    """Whether this is the design of Bojinov, Simchi-Levi and Zhao.

    It has T = n·m rows and fair coins at rows 1, 2m+1, 3m+1, …, (n−2)m+1.
    """
    blocks, m, coins = experiment.blocks, experiment.carryover, experiment.coins
    if blocks.clock or blocks.market.any() or len(blocks) < 2 or coins.random_start:
        return False
    lengths = [2 * m, *[m] * (len(blocks) - 2), 2 * m]
    fair = coins.treated == coins.control == 0.5 and not coins.alternating
    return fair and np.array_equal(experiment.rows, lengths)


def conservative_variance(y: Floats, arm: Ints, m: int) -> float:
    """(8·S₀² + 32·Σ S_k²·I_k + 8·S²_{n−2}) / (T−m)², on the optimal design's scored rows.

    S_k sums the k-th run of m outcomes, and I_k says whether it has the arm of the run before.
    """
    sums, arms = y.reshape(-1, m).sum(axis=1), arm[::m]
    weight = 32.0 * (arms == np.roll(arms, 1))
    weight[[0, -1]] = 8
    return float(np.sum(weight * sums**2) / len(y) ** 2)


def horvitz_thompson(
    context: Context, experiment: Experiment, problem: Problem, lags: int
) -> Result:
    assert problem.chance is not None
    zero, chance = np.zeros(len(problem)), problem.chance
    treated, control = (arm_score(problem.y, zero, problem.exposed[s], chance[s]) for s in (0, 1))
    result = baseline_result(context, problem, "switchback-ht", treated - control, "auto", lags)
    if not uses_conservative_variance(context, experiment):
        return result
    variance = conservative_variance(problem.y, problem.log.arm, experiment.carryover)
    return replace(with_std_error(result, variance**0.5), variance="conservative")


def uses_conservative_variance(context: Context, experiment: Experiment) -> bool:
    named = context.settings.variance is not None and context.record["estimator"] == "switchback-ht"
    whole = context.survey.rows == context.opened.rows - experiment.carryover
    return is_optimal(experiment) and whole and not named


def washout(context: Context, problem: Problem, lags: int) -> Result:
    """The difference in means among the rows whose whole window had one arm."""
    scores = mean_difference(problem.y, *problem.exposed)
    return baseline_result(context, problem, "washout", scores, "auto", lags)
