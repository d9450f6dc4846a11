"""From sums along time to a Result."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dml4ssi.analysis.series import plot_series
from dml4ssi.analysis.specification import Specification
from dml4ssi.analysis.sums import Sums
from dml4ssi.arrays import Floats, Ints
from dml4ssi.checks import dependence
from dml4ssi.checks.nuisances import pooled
from dml4ssi.checks.scores import dominance
from dml4ssi.errors import InputError
from dml4ssi.inference.contrast import Arms, lift
from dml4ssi.inference.result import Check, Result, Results, adjust_outcomes, failures, numbers
from dml4ssi.inference.segments import segment_effects
from dml4ssi.inference.variance import StandardError


def conclude(
    spec: Specification, sums: Sums[Any], own: Iterable[Check], observed: list[float | None]
) -> Result:
    """The Result, with the estimand's own checks and those that every estimate gets."""
    contrasts, has_arms = sums.contrasts, spec.request.roles.treatment is not None

    def effect(arms: Arms, counts: Ints) -> Floats:
        return arms.effect(counts) if has_arms else arms.totals[0]

    checks = [*own, dominance(sums.scores)]
    scores = np.concatenate([[], *(effect(a, np.ones(a.rows, np.int8)) for a in contrasts.rows)])
    result = plain_result(spec, "dml", effect(contrasts.whole, spec.variance.counts), scores)
    result = _compare_arms(spec, sums, result) if has_arms else result
    binned = effect(contrasts.binned, spec.auto.counts)
    if spec.variance.method != "iid":
        checks.append(dependence.memory(binned, spec.auto))
        state = spec.auto.state_cosines or spec.timeline.state_cosines
        checks += dependence.drift(state, result.n)
    warnings = [*failures(checks), *dependence.variance_warnings(result, binned, spec.auto)]
    series = plot_series(result, spec.timeline, sums, binned, observed)
    return replace(result, checks=(*checks,), warnings=(*warnings, *result.warnings), series=series)


def plain_result(spec: Specification, estimator: str, sums: Floats, scores: Floats) -> Result:
    """The mean of a series and its interval, with no checks."""
    request, rows = spec.request, spec.timeline.rows
    if not np.isfinite(sums).all():
        raise InputError("The scores overflow. Rescale the outcome, and check the propensities.")
    error = spec.variance.std_error(sums)
    found = error.around(estimator, sums.sum() / rows, spec.level, rows)
    warnings = [*spec.data.warnings, *spec.warnings]
    if error.value <= 1e-12 * abs(found.estimate):
        warnings.append("Every score is the same, so the interval has no width. Check the outcome.")
    return Result(
        effect=request.effect,
        estimator=estimator,
        outcome=spec.outcome.name or None,
        treatment=request.roles.treatment,
        **numbers(found),
        level=spec.level,
        n=rows,
        variance=spec.variance.method,
        dof=error.dof,
        metric=request.metric.name,
        left_out=dict(spec.timeline.left_out),
        warnings=tuple(warnings),
        notes=(*spec.data.notes, *spec.notes),
        settings=request.record,
        scores=scores,
    )


def _compare_arms(spec: Specification, sums: Sums[Any], result: Result) -> Result:
    """Add the lift, the segments, and what analyses that take rows as independent would say."""
    variance, level = spec.variance, spec.level
    baseline, relative = lift(sums.contrasts.whole, variance, level)
    segments, thin = segment_effects(sums.contrasts.segments, sums.exposure, variance, level)
    error = StandardError(float(np.sqrt(sums.scores.squares) / sums.scores.rows))
    naive = [error.around("Same estimate, rows independent", result.estimate, level, result.n)]
    if result.metric == "mean":
        (n1, mean1, var1), (n0, mean0, var0) = map(pooled, sums.nuisances.outcomes)
        error, n = StandardError(float(np.sqrt(var1 / n1 + var0 / n0))), int(n1 + n0)
        naive.append(error.around("Difference in means, rows independent", mean1 - mean0, level, n))
    result = replace(result, baseline=baseline, lift=relative, clipped=sums.nuisances.clipped)
    warnings = (*result.warnings, *thin)
    return replace(result, segments=segments, comparisons=tuple(naive), warnings=warnings)


def gather(results: Sequence[Result], outcome: object, estimator: object) -> Result | Results:
    """One Result if one outcome and one estimator were named, and otherwise Results."""
    single = isinstance(outcome, str | None) and isinstance(estimator, str) and estimator != "all"
    return results[0] if single else adjust_outcomes(results)
