"""The estimators that the paper compares with its own, each with the paper's variance for it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from dml4ssi.arrays import Floats, Mask
from dml4ssi.effects.aipw import Problem, arm_score, unit_features
from dml4ssi.effects.settings import Settings
from dml4ssi.effects.summary import Context, plain_result
from dml4ssi.effects.survey import chosen_variance
from dml4ssi.errors import InputError, require_choice
from dml4ssi.inference.contrast import Arms
from dml4ssi.inference.result import Result
from dml4ssi.inference.variance import Method, Spread
from dml4ssi.log.parts import Parts
from dml4ssi.log.roles import Names, names
from dml4ssi.log.rows import CONTROL, TREATED

T = TypeVar("T")

NAIVE = ("plug-in", "naive-ht", "naive-dml", "ssac")
_FLAWS = {
    "plug-in": "it inherits the outcome model's bias, and its interval ignores that model's error",
    "naive-ht": "it ignores the shared state and treats rows as independent",
    "naive-dml": "it ignores the shared state and treats rows as independent",
    "ssac": "it treats rows as independent, and adjusts away any spillover through the state",
    "difference-in-means": "it leaves out the spillover through the state",
    "differences-in-qs": "it is only a first-order approximation to the launch effect",
}


def choose_estimators(given: Names, allowed: Sequence[str], settings: Settings) -> tuple[str, ...]:
    chosen = tuple(allowed) if given == "all" else tuple(dict.fromkeys(names("estimator", given)))
    for name in chosen or ("",):
        require_choice("estimator", name, allowed)
    if chosen != ("dml",) and settings.cluster is not None:
        raise InputError('Only estimator="dml" runs on a cluster. Compare baselines on a sample.')
    if "dml" not in chosen and settings.segment is not None:
        raise InputError('Effects by segment come from estimator="dml". Add it, or drop segment.')
    return chosen


def in_memory(parts: Parts[T]) -> T:
    return parts.collect(lambda part: part)[0]


def group_means(y: Floats, treated: Mask, control: Mask) -> Arms:
    return Arms((y * treated, y * control), (treated * 1.0, control * 1.0), len(y))


def mean_difference(y: Floats, treated: Mask, control: Mask) -> Floats:
    """Scores whose mean is the difference between two groups' means."""
    return group_means(y, treated, control).effect(np.ones(len(y), np.int8))


def baseline_result(
    context: Context,
    problem: Problem,
    name: str,
    scores: Floats,
    method: Method,
    lags: int | None = None,
) -> Result:
    """A baseline's Result. A variance that the caller names for it alone replaces its own."""
    settings = context.settings
    if settings.variance is not None and context.record["estimator"] == name:
        method = settings.variance
    variance = chosen_variance(context.auto, method, settings, lags)
    sums = np.bincount(problem.bin, scores, len(variance.counts)) if method == "auto" else scores
    flaw = [f"{name} is a baseline for comparison: {_FLAWS[name]}."] if name in _FLAWS else []
    context = replace(context, variance=variance, warnings=[*flaw, *context.warnings])
    return plain_result(context, name, sums.astype(np.float64), scores)


def without_state(problem: Problem) -> Problem:
    """What naive DML sees: the row's own covariates and treatment."""
    own = str(problem.log.roles.treatment)
    features = unit_features(problem.log, problem.log.roles.covariates)
    features = features.add({own: problem.features.columns[own]})
    return replace(problem, features=features, switches={own: (1, 0)})


def with_current_state(problem: Problem) -> Problem:
    """What SSAC sees: the state as it is, which stays put when the row's treatment is switched."""
    log, own = problem.log, str(problem.log.roles.treatment)
    state = log.features.select(log.roles.state)
    return replace(
        problem, features=problem.features.add(state.columns, state.levels), switches={own: (1, 0)}
    )


def naive_result(
    context: Context,
    problem: Problem,
    name: str,
    f: Sequence[Floats] | None,
    chance: Sequence[Floats],
    lags: int | None = None,
) -> Result:
    """One of the NAIVE, from its outcome model `f` and the chance of each row's own arm."""
    y, arms = problem.y, (problem.log.arm == TREATED, problem.log.arm == CONTROL)
    f = f or [np.zeros(len(y))] * 2
    if name == "plug-in":
        return baseline_result(context, problem, name, f[0] - f[1], "batch-means", lags)
    treated, control = (arm_score(y, f[side], arms[side], chance[side]) for side in (0, 1))
    result = baseline_result(context, problem, name, treated - control, "iid", lags)
    if name != "naive-ht" or result.variance != "iid":
        return result
    # The paper's variance centres each arm's outcomes on that arm's mean.
    treated, control = (own / p * (y - y[own].mean()) for own, p in zip(arms, chance, strict=True))
    return with_std_error(result, float(np.sqrt(np.mean((treated - control) ** 2) / len(y))))


def with_std_error(result: Result, std_error: float) -> Result:
    """The result with another standard error, and a normal interval."""
    found = Spread(std_error).around("", result.estimate, result.level, result.n)
    return replace(
        result,
        std_error=std_error,
        ci_lower=found.ci_lower,
        ci_upper=found.ci_upper,
        p_value=found.p_value,
        dof=None,
    )
