"""The long-run effect and its score. It builds on the direct effect's sample and checks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Unpack, get_args, overload

import numpy as np

from dml4ssi.analysis import Dataset, Request, Score, Specification, Sums, analyse, gather
from dml4ssi.analysis.settings import Options, Settings
from dml4ssi.arrays import Floats, Mask, Pair, positive
from dml4ssi.checks.assignment import AssignmentSums
from dml4ssi.checks.markov import state_overlap, state_sufficient
from dml4ssi.effects import baselines
from dml4ssi.effects.direct import Direct, UnitOptions
from dml4ssi.effects.long_run.markov import Transitions, fit_market
from dml4ssi.errors import InputError, require_whole
from dml4ssi.inference.contrast import Arms, estimate
from dml4ssi.inference.result import Result, Results
from dml4ssi.inference.scores import arm_score, doubly_robust
from dml4ssi.learn.crossfit import cross_predict
from dml4ssi.learn.default.boosted import one_blas_thread
from dml4ssi.learn.folds import FOLDS
from dml4ssi.learn.propensity import Known, Propensity
from dml4ssi.learn.sample import Predictions
from dml4ssi.log import InMemory, Log, Names, Several, only
from dml4ssi.log.order import lagged
from dml4ssi.read.table import Source

_One = Literal["dml", "difference-in-means", "differences-in-qs"]
ESTIMATORS = get_args(_One)
MOST_DIMENSIONS = 8
MOST_STATE_LEVELS = 60
MOST_TIED = 0.01  # the share of rows whose order of arrival may be in doubt
HORIZON = 3  # relaxation times of the slowest state, after which 5% of a spillover is left


def long_run_score(
    rho: Floats, ratio: Floats, residual: Floats, q: Floats, exposed: Mask, chance: Floats
) -> Floats:
    """ρ + ω(H)·(q + w·(δ − q)), where δ = Y + V(H_next) − V(H) − ρ and w = 1{D=a}/P(D=a | X,H).

    q predicts δ from the covariates and the state. With q = 0 this is ρ + ω·w·δ.
    """
    return rho + ratio * arm_score(residual, q, exposed, chance)


class _Own(UnitOptions, total=False):
    horizon: int | None


@overload
def long_run_effect(
    log: Source, *, outcome: str, estimator: _One = "dml", **rest: Unpack[_Own]
) -> Result: ...
@overload
def long_run_effect(
    log: Source, *, outcome: Several, estimator: Several = "dml", **rest: Unpack[_Own]
) -> Result | Results: ...
def long_run_effect(
    log: Source,
    *,
    outcome: Several,
    treatment: str,
    state: Names = None,
    covariates: Names = None,
    propensity: Known = None,
    propensity_learner: Any = None,
    propensity_sees_state: bool = True,
    clip: float | None = None,
    horizon: int | None = None,
    estimator: Several = "dml",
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
    chances = Propensity(propensity, propensity_learner, propensity_sees_state, clip)
    estimators = settings.estimators(estimator, ESTIMATORS)
    roles = settings.roles(outcome, treatment, state, covariates, propensities=chances.columns)
    if not 1 <= len(roles.state) <= MOST_DIMENSIONS:
        raise InputError(f"state (--state) must name from 1 to {MOST_DIMENSIONS} columns.")
    if horizon is not None:
        require_whole("horizon", horizon, 0)
    own = {**chances.record, "horizon": horizon}
    request = Request("long-run", log, roles, settings, estimators, own, keep_tie_order=True)
    return gather(analyse(request, partial(open_chain, chances, horizon)), outcome, estimator)


def open_chain(
    propensity: Propensity, horizon: int | None, request: Request, data: Dataset[Log]
) -> "LongRun":
    """Only the rows that have a state and a next state keep their outcomes."""
    log = data.head
    now, following = _states(log, request.settings.drop_missing)
    linked = ~np.isnan(np.sum(now + following, axis=1))
    outcomes = {name: np.where(linked, y, np.nan) for name, y in log.outcomes.items()}
    data = replace(data, parts=InMemory(replace(log, outcomes=outcomes)))
    return LongRun(request, data, propensity, now, following, linked, horizon)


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


@dataclass(frozen=True)
class LongRun(Direct):
    now: Floats
    following: Floats
    linked: Mask
    horizon: int | None

    def pose(self, spec: Specification) -> Specification:
        log = self.data.head
        absent = np.isnan(spec.outcome.values(log))
        counts = {"a missing value": absent.sum(), "no next state": np.sum(~self.linked & ~absent)}
        timeline = replace(spec.timeline, left_out={k: int(n) for k, n in counts.items() if n})
        tied = (
            f"{log.tied:,} rows share their time with the row before, and keep the file's order. "
            "If that is not the order of arrival, the state's transitions are wrong: give finer "
            "times."
        )
        warnings = [tied] if log.tied > MOST_TIED * len(log) else []
        return replace(super().pose(spec), timeline=timeline, warnings=warnings)

    def score(self, spec: Specification) -> Score[AssignmentSums]:
        rows, settings = only(spec.predictions), self.request.settings
        sample, log = rows.sample, rows.sample.units
        states = self.now[sample.rank], self.following[sample.rank]
        steps = Transitions(*states, sample.y, sample.exposed, rows.chance)
        # Solving is cheap, and rare states need all the rows that they can get: keep five folds.
        settings, fits = replace(settings, folds=settings.folds or FOLDS), []
        nuisances = np.empty((3, 2, len(sample)))
        for code in np.unique(log.market):
            own = log.market == code
            size = int(own.sum())
            folds = settings.cross_fitting(size, spec.folds.gap * size // len(sample))
            name = "The log" if log.roles.market is None else f"Market {log.markets[code]!r}"
            with one_blas_thread():
                fits.append(fit_market(steps.take(own), folds, name))
            nuisances[..., own] = fits[-1].nuisances

        def arm(side: int) -> Floats:
            (rho, ratio, residual), exposed = nuisances[:, side], sample.exposed[side]
            q = _explained(spec, residual, exposed)
            return long_run_score(rho, ratio, residual, q, exposed, rows.chance[side])

        overlap = state_overlap([fit.overlap for fit in fits])
        checks = [overlap, state_sufficient([fit.history_p for fit in fits])]
        largest = max(fit.basis_size for fit in fits)
        notes = [f"The basis chosen for the state has up to {largest} functions."]
        scores = arm(0), arm(1)
        return Score(AssignmentSums.of, lambda _: scores, _split, checks=checks, notes=notes)

    def conclude(self, spec: Specification, sums: Sums[AssignmentSums], result: Result) -> Result:
        counts = spec.variance.counts
        series = {name: arms.effect(counts) for name, arms in sums.contrasts.variants.items()}
        series["spillover"] = sums.contrasts.whole.effect(counts) - series["direct"]
        direct, spillover, difference = (
            estimate(name, series[name], spec.variance, spec.level, result.n)
            for name in ("direct", "spillover", "A/B difference")
        )
        return replace(result, direct=direct, spillover=spillover, ab_difference=difference)

    def baseline(self, spec: Specification, name: str) -> Result:
        rows, spec = only(spec.predictions), spec.noting(spec.nuisances.notes)
        sample, market, horizon = rows.sample, rows.sample.units.market, self.horizon
        if name == "difference-in-means":
            scores = baselines.mean_difference(sample.y, *sample.exposed)
            return baselines.baseline_result(spec, name, scores, "iid")
        if horizon is None:
            state = self.now[sample.rank]
            steps = np.array([np.nanmean((axis - lagged(axis, market)) ** 2) for axis in state.T])
            slowest = np.max(2 * state.var(axis=0) / positive(steps))
            horizon = int(min(np.ceil(HORIZON * slowest), len(sample) / 20))
        future = np.empty(len(sample))
        for code in np.unique(market):
            y = sample.y[market == code]
            running, t = np.append(0, np.cumsum(y - y.mean())), np.arange(len(y))
            future[market == code] = running[np.minimum(t + horizon + 1, len(y))] - running[t]
        spec = spec.noting([f"Differences-in-Qs is truncated after {horizon:,} rows."])
        weight = rows.weight(0) - rows.weight(1)
        return baselines.baseline_result(spec, name, weight * future, "auto")


def _explained(spec: Specification, residual: Floats, exposed: Mask) -> Floats:
    """q. Given the state alone δ has mean zero, so only covariates can add anything."""
    sample, learner = only(spec.samples), spec.request.settings.outcome_learner
    if not spec.request.roles.covariates:
        return np.zeros(len(sample))
    features = sample.features.without(sample.treatments)
    return cross_predict(features, residual, sample.rank, spec.folds, learner, exposed)


def _split(rows: Predictions, _: Pair) -> Iterator[tuple[str, Arms]]:
    yield "direct", Arms.of(rows.sample.units, doubly_robust(rows))
    yield "A/B difference", baselines.group_means(rows.sample.y, *rows.sample.exposed)
