"""From sums along time to a Result."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dml4ssi.analysis.series import plot_series
from dml4ssi.analysis.specification import Specification
from dml4ssi.analysis.sums import Sums
from dml4ssi.arrays import Floats, Ints
from dml4ssi.checks import dependence
from dml4ssi.checks.nuisances import pooled, requiring_events
from dml4ssi.checks.scores import dominant_rows_check
from dml4ssi.checks.units import enough_units
from dml4ssi.errors import InputError
from dml4ssi.inference.check_warning import warn_of_failed_checks
from dml4ssi.inference.contrast import Arms, stack_arms
from dml4ssi.inference.events import rare_events_note
from dml4ssi.inference.margins import fit_levels, with_levels
from dml4ssi.inference.result import (
    Check,
    Estimate,
    Result,
    Results,
    adjust_outcomes,
    failures,
    numbers,
)
from dml4ssi.inference.segments import segment_effects
from dml4ssi.inference.variance import StandardError
from dml4ssi.learn.sample import MISSING_VALUE
from dml4ssi.log import Log
from dml4ssi.remarks import Remark


class ByArm(list[Result]):
    """The results of a list of treated arms, even if it names just one."""


def conclude(
    spec: Specification,
    sums: Sums[Any],
    estimand_checks: Iterable[Check],
    observed: list[float | None],
) -> Result:
    """The Result, with the estimand's checks and those that every estimate gets.

    `observed` is the outcome at each point of the timeline plot.
    """
    contrasts, roles = sums.contrasts, spec.request.roles
    has_arms = roles.treatment is not None

    def effect_scores(arms: Arms, counts: Ints | Floats) -> Floats:
        return arms.effect(counts) if has_arms else arms.totals[0]

    checks, event_notes = _allowing_for_events(spec, sums, estimand_checks)
    row_scores: Floats = np.empty(0)
    if contrasts.rows:
        one_row_each = np.ones(spec.timeline.rows, np.int8)
        row_scores = effect_scores(stack_arms(contrasts.rows), one_row_each)
    score_sums = effect_scores(contrasts.whole, spec.variance.counts)
    result = plain_result(spec.noting(event_notes), "dml", score_sums, row_scores, contrasts.whole)
    if has_arms:
        result = _compare_arms(spec, sums, result)

    binned = effect_scores(contrasts.binned, spec.auto.counts)
    checks += enough_units(spec.auto)
    if spec.variance.method != "iid":
        checks.append(dependence.memory(binned, spec.auto))
        state_cosines = spec.auto.state_cosines or spec.timeline.state_cosines
        checks += dependence.drift(state_cosines, spec.timeline.rows)
    warnings = failures(checks)
    has_order = roles.time is not None or roles.weights is None  # beyond that of the copies
    if has_order and spec.request.options["variance"] is not None:
        warnings += dependence.variance_warnings(result, binned, spec.auto)
    series = plot_series(result, spec, sums, spec.auto.along_time(binned), observed)
    return replace(result, checks=(*checks,), warnings=(*warnings, *result.warnings), series=series)


def _allowing_for_events(
    spec: Specification, sums: Sums[Any], estimand_checks: Iterable[Check]
) -> tuple[list[Check], list[Remark]]:
    """The checks, with that of dominant rows; and a note if the interval rests on few events."""
    events, name = spec.timeline.events, spec.outcome.name
    checks = [*estimand_checks]
    is_normal = spec.outcome.limits or (spec.variance.is_the_papers and not events.are_absent)
    if is_normal:
        checks = [
            requiring_events(check, sums.nuisances) if check.name == "sample_size" else check
            for check in checks
        ]
    few_events = events.are_few and not is_normal
    checks.append(dominant_rows_check(sums.scores, few_events=few_events))
    return checks, [rare_events_note(events, name, spec.request.roles.unit)] if few_events else []


def plain_result(
    spec: Specification, estimator: str, sums: Floats, scores: Floats, arms: Arms | None = None
) -> Result:
    """The mean of the scores and its interval, with no checks.

    `sums` are in the bins of the chosen variance. `scores`, by row, are only stored. With the
    `arms` that they come from, the interval allows for skewness.
    """
    request, rows = spec.request, spec.timeline.rows
    if not np.isfinite(sums).all():
        raise InputError("The scores overflow. Rescale the outcome, and check the propensities.")
    error = spec.variance.std_error(sums)
    if arms is not None:
        error = arms.with_tails(error, spec.variance)
    estimate = error.around(estimator, sums.sum() / rows, spec.level, rows)
    n, treated, control = map(int, spec.timeline.row_counts)
    has_arms = request.roles.treatment is not None
    clusters = spec.data.clusters
    warnings = [*spec.data.warnings, *spec.warnings]
    if error.value <= 1e-12 * abs(estimate.estimate) and not error.is_skewed:
        text = "Every score is the same, so the interval has no width. Check the outcome."
        warnings.append(Remark("constant_scores", text))
    return Result(
        effect=request.effect,
        estimator=estimator,
        outcome=spec.outcome.name or None,
        treatment=request.roles.treatment,
        **numbers(estimate),
        level=spec.level,
        n=n,
        n_treated=treated if has_arms else None,
        n_control=control if has_arms else None,
        units=clusters.units if clusters else None,
        variance=spec.variance.method,
        dof=error.dof,
        metric=request.metric.name,
        left_out=_left_out(spec),
        warnings=tuple(warnings),
        notes=(*spec.data.notes, *spec.notes),
        settings=request.record,
        scores=scores,
    )


def _left_out(spec: Specification) -> dict[str, int]:
    """The number of rows that were left out, by reason."""
    counts = dict(spec.timeline.left_out)
    # Rows that lost their arm have no outcome, so the sample counted them as missing.
    for reason, rows in spec.data.blanked.items():
        counts[reason] = min(rows, counts.get(MISSING_VALUE, 0))
        counts[MISSING_VALUE] = counts.get(MISSING_VALUE, 0) - counts[reason]
    head = spec.data.head
    if isinstance(head, Log) and head.unplaced:
        counts[MISSING_VALUE] = counts.get(MISSING_VALUE, 0) + head.unplaced
    return {reason: count for reason, count in counts.items() if count}


def _compare_arms(spec: Specification, sums: Sums[Any], result: Result) -> Result:
    """Add the lift, the segments, and what analyses that take rows as independent would say."""
    options, variance, level = spec.request.options, spec.variance, spec.level
    nonnegative = not spec.timeline.events.has_negatives
    try:
        levels = fit_levels(sums.contrasts.whole, variance, nonnegative)
    except InputError:  # an m-dependent variance can be negative for these series alone
        levels = fit_levels(replace(sums.contrasts.binned, residuals=()), spec.auto, nonnegative)
    quantile = options["quantile"]
    tail_share = 1.0 if quantile is None else min(quantile, 1 - quantile)
    segments, segment_warnings = segment_effects(
        sums.contrasts.segments, sums.exposure, variance, level, tail_share
    )
    comparisons: tuple[Estimate, ...] = ()
    if not spec.request.roles.weights:
        comparisons = tuple(_naive_comparisons(sums, result, options["level"]))
    return replace(
        with_levels(result, levels),
        clipped=sums.nuisances.clipped,
        segments=segments,
        comparisons=comparisons,
        warnings=(*result.warnings, *segment_warnings),
    )


def _naive_comparisons(sums: Sums[Any], result: Result, level: float) -> Iterator[Estimate]:
    """The same estimate with an i.i.d. standard error, and the difference in means with Welch's."""
    is_mean = result.metric == "mean"
    if is_mean or len(result.scores):
        sum_of_squares = sums.scores.squares if is_mean else result.n * result.scores.var()
        error = StandardError(float(np.sqrt(sum_of_squares) / result.n))
        yield error.around("Same estimate, rows independent", result.estimate, level, result.n)
    if is_mean:
        treated, control = sums.nuisances.outcomes
        n1, mean1, variance1 = pooled(treated)
        n0, mean0, variance0 = pooled(control)
        error = StandardError(float(np.sqrt(variance1 / n1 + variance0 / n0)))
        name = "Difference in means, rows independent"
        yield error.around(name, mean1 - mean0, level, int(n1 + n0))


def gather(results: Sequence[Result], outcome: object, estimator: object) -> Result | Results:
    """One Result if one outcome, one estimator and one arm were named, and otherwise Results.

    This is what the caller gets, so here a failed check raises its Python warning.
    """
    warn_of_failed_checks(results)
    one_outcome = isinstance(outcome, str | None)
    one_estimator = isinstance(estimator, str) and estimator != "all"
    if one_outcome and one_estimator and not isinstance(results, ByArm):
        return results[0]
    return adjust_outcomes(results)
