"""The launch effect from a per-unit A/B test, through a logged Markov state."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal, Unpack, overload

import numpy as np

from dml4ssi.arrays import Floats, Mask
from dml4ssi.effects import baselines
from dml4ssi.effects.aipw import Problem, Scored, arm_score
from dml4ssi.effects.crossfit import cross_predict
from dml4ssi.effects.direct import Direct, UnitOptions
from dml4ssi.effects.long_run.markov import Fitted, Transitions, fit_market, markov_checks
from dml4ssi.effects.propensity import Chances, Known
from dml4ssi.effects.settings import Options, Settings
from dml4ssi.effects.source import open_log, roles_for
from dml4ssi.effects.summary import ALL, Context, Key, arms_of, conclude, gather
from dml4ssi.effects.survey import folds_for
from dml4ssi.errors import InputError, require_whole
from dml4ssi.inference.contrast import Arms, estimate
from dml4ssi.inference.result import Result, Results
from dml4ssi.learn.default.boosted import one_blas_thread
from dml4ssi.log.order import lagged
from dml4ssi.log.parts import Held
from dml4ssi.log.roles import Names
from dml4ssi.log.rows import Log
from dml4ssi.read.table import Source

ESTIMATORS = ("dml", "difference-in-means", "differences-in-qs")
MOST_DIMENSIONS = 8
MOST_STATE_LEVELS = 60


def long_run_score(
    rho: Floats, ratio: Floats, residual: Floats, q: Floats, exposed: Mask, chance: Floats
) -> Floats:
    """ρ + ω(H)·(q + w·(δ − q)), where δ = Y + V(H_next) − V(H) − ρ and w = 1{D=a}/P(D=a | X,H).

    q predicts δ from the covariates and the state. With q = 0 this is ρ + ω·w·δ.
    """
    return rho + ratio * arm_score(residual, q, exposed, chance)


class LongRunOptions(UnitOptions, total=False):
    horizon: int | None


@overload
def long_run_effect(
    log: Source,
    *,
    outcome: str,
    treatment: str,
    estimator: Literal["dml", "difference-in-means", "differences-in-qs"] = "dml",
    **options: Unpack[LongRunOptions],
) -> Result: ...
@overload
def long_run_effect(
    log: Source,
    *,
    outcome: str | Sequence[str],
    treatment: str,
    estimator: str | Sequence[str] = "dml",
    **options: Unpack[LongRunOptions],
) -> Result | Results: ...
def long_run_effect(
    log: Source,
    *,
    outcome: str | Sequence[str],
    treatment: str,
    state: Names = None,
    covariates: Names = None,
    propensity: Known = None,
    propensity_learner: Any = None,
    propensity_sees_state: bool = True,
    clip: float | None = None,
    horizon: int | None = None,
    estimator: str | Sequence[str] = "dml",
    **options: Unpack[Options],
) -> Result | Results:
    """The change in the long-run mean outcome if everyone is treated, against no one.

    This extends the paper. It assumes that units are assigned one by one, and that `state`, as
    each unit found it, holds everything through which the past affects the future. The result
    splits the effect into `direct` and `spillover`, beside the plain `ab_difference`.

    The arguments are those of `direct_effect`. `estimator` may also be "difference-in-means", or
    "differences-in-qs", which sums each row's next `horizon` outcomes.
    """
    settings = Settings.of(options, unsupported=("auxiliary", "segment", "cluster"))
    chances = Chances(propensity, propensity_learner, propensity_sees_state, clip)
    estimators = baselines.choose_estimators(estimator, ESTIMATORS, settings)
    roles = roles_for(settings, outcome, treatment, state, covariates, propensities=chances.columns)
    if not 1 <= len(roles.state) <= MOST_DIMENSIONS:
        raise InputError(f"state (--state) must name from 1 to {MOST_DIMENSIONS} columns.")
    if horizon is not None:
        require_whole("horizon", horizon, 0)
    record = settings.record(log, roles, estimators, **chances.record, horizon=horizon)
    with open_log(log, roles, settings, keep_tie_order=True) as opened:
        whole = opened.head
        now, following = _states(whole, settings.drop_missing)
        linked = ~np.isnan(np.sum(now + following, axis=1))
        outcomes = {name: np.where(linked, y, np.nan) for name, y in whole.outcomes.items()}
        usable = replace(opened, logs=Held(replace(whole, outcomes=outcomes)))
        results = []
        for name in roles.outcomes:
            direct = Direct(usable, name, chances, settings, record)
            context = _context(direct, whole, linked)
            rank = baselines.in_memory(direct.problems).rank
            for method in estimators:
                if method == "dml":
                    results.append(_doubly_robust(direct, context, now[rank], following[rank]))
                else:
                    results.append(_baseline(direct, context, method, now[rank], horizon))
    return gather(results, outcome, estimator)


def _states(log: Log, drop_missing: bool) -> tuple[Floats, Floats]:
    """Each row's state and that of its market's next row, both of shape (T, d)."""
    for name in log.roles.state:
        gaps = log.row[np.isnan(log.features.columns[name])]
        if len(gaps) and not drop_missing:
            raise InputError(
                f"State {name!r} is missing in {len(gaps):,} rows, first in row {gaps.min() + 1:,}."
                " Fill them in, or drop their transitions with drop_missing=True (--drop-missing)."
            )
        if len(log.features.levels.get(name, ())) > MOST_STATE_LEVELS:
            raise InputError(f"State {name!r} has over {MOST_STATE_LEVELS} labels. Use numbers.")
    if log.unplaced:
        raise InputError("Rows without a time break the chain of states. Fill in their times.")
    now = np.column_stack([*log.features.as_numbers(log.roles.state, MOST_STATE_LEVELS).values()])
    now[np.any([np.isnan(log.features.columns[name]) for name in log.roles.state], axis=0)] = np.nan
    if not np.any(np.nanmax(now, axis=0) > np.nanmin(now, axis=0)):
        raise InputError("The state never changes, so it carries no spillover. Check state.")
    following = np.column_stack([lagged(axis[::-1], log.market[::-1])[::-1] for axis in now.T])
    return now, following


def _context(direct: Direct, log: Log, linked: Mask) -> Context:
    absent = np.isnan(log.outcomes[direct.outcome])
    counts = {"a missing value": absent.sum(), "no next state": np.sum(~linked & ~absent)}
    found = replace(direct.context.survey, left_out={k: int(n) for k, n in counts.items() if n})
    tied = (
        f"{log.tied:,} rows share their time with the row before, and keep the file's order. If "
        "that is not the order of arrival, the state's transitions are wrong: give finer times."
    )
    context = replace(direct.context, effect="long-run", survey=found)
    return context.noting(direct.nuisances.notes, [tied] if log.tied > len(log) / 100 else [])


def _doubly_robust(direct: Direct, context: Context, now: Floats, following: Floats) -> Result:
    scored, settings = baselines.in_memory(direct.scored), direct.settings
    problem, log = scored.problem, scored.problem.log
    rho, ratio, residual = (np.empty((2, len(problem))) for _ in range(3))
    fits: list[Fitted] = []
    for code in np.unique(log.market):
        own = log.market == code
        exposed, chance = (
            (pair[0][own], pair[1][own]) for pair in (problem.exposed, scored.chance)
        )
        rows = Transitions(now[own], following[own], problem.y[own], exposed, chance)
        # Solving is cheap, and rare states need all the rows that they can get: keep five folds.
        gap = context.folds.gap * len(rows.y) // len(problem)
        folds = folds_for(len(rows.y), gap, replace(settings, folds=settings.folds or 5))
        name = "The log" if log.roles.market is None else f"Market {log.markets[code]!r}"
        with one_blas_thread():
            fits.append(fit_market(rows, folds, settings.seed, name))
        rho[:, own], ratio[:, own], residual[:, own] = (
            fits[-1].rho,
            fits[-1].ratio,
            fits[-1].residual,
        )
    treated, control = (
        long_run_score(
            rho[s], ratio[s], residual[s], _explained(context, problem, residual[s], s),
            problem.exposed[s], scored.chance[s],
        )
        for s in (0, 1)
    )  # fmt: skip
    sums, found = direct.sums(arm_scores=lambda _: (treated, control), views=_parts)
    largest = max(max(fit.sizes) for fit in fits)
    context = context.noting([f"The basis chosen for the state has up to {largest} functions."])
    result = conclude(context, sums, [*markov_checks(fits), *found])
    counts = context.variance.counts
    series = {key[1]: arms.effect(counts) for key, arms in sums.views.items()}
    series["spillover"] = series.pop(ALL[1]) - series["direct"]
    split = {
        k: estimate(k, v, context.variance, context.level, result.n) for k, v in series.items()
    }
    return replace(
        result,
        direct=split["direct"],
        spillover=split["spillover"],
        ab_difference=split["A/B difference"],
    )


def _explained(context: Context, problem: Problem, residual: Floats, side: int) -> Floats:
    """q. Given the state alone δ has mean zero, so only covariates can add anything."""
    if not problem.log.roles.covariates:
        return np.zeros(len(problem))
    features = problem.features.without(problem.switches)
    return cross_predict(
        features, residual, problem.rank, context.folds, context.settings, problem.exposed[side]
    )


def _parts(scored: Scored, *_: Floats) -> Iterator[tuple[Key, Arms]]:
    problem = scored.problem
    yield ("part", "direct"), arms_of(problem.log, scored.arm(0), scored.arm(1))
    yield ("part", "A/B difference"), baselines.group_means(problem.y, *problem.exposed)


def _baseline(
    direct: Direct, context: Context, name: str, state: Floats, horizon: int | None
) -> Result:
    scored = baselines.in_memory(direct.scored)
    problem, market = scored.problem, scored.problem.log.market
    if name == "difference-in-means":
        scores = baselines.mean_difference(problem.y, *problem.exposed)
        return baselines.baseline_result(context, problem, name, scores, "iid")
    if horizon is None:  # three times the slowest state's relaxation time
        steps = [np.nanmean((axis - lagged(axis, market)) ** 2) for axis in state.T]
        slowest = np.max(2 * state.var(axis=0) / np.maximum(steps, 1e-300))
        horizon = int(min(np.ceil(3 * slowest), len(problem) / 20))
    future = np.empty(len(problem))
    for code in np.unique(market):
        y = problem.y[market == code]
        running, t = np.append(0, np.cumsum(y - y.mean())), np.arange(len(y))
        future[market == code] = running[np.minimum(t + horizon + 1, len(y))] - running[t]
    weight = problem.exposed[0] / scored.chance[0] - problem.exposed[1] / scored.chance[1]
    context = context.noting([f"Differences-in-Qs is truncated after {horizon:,} rows."])
    return baselines.baseline_result(context, problem, name, weight * future, "auto")
