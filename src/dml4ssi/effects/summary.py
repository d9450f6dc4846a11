"""From scores to a Result, by way of small sums along time."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np

from dml4ssi.arrays import Floats, Mask
from dml4ssi.effects import diagnostics
from dml4ssi.effects.aipw import Scored
from dml4ssi.effects.settings import Settings
from dml4ssi.effects.source import Opened
from dml4ssi.effects.survey import Survey
from dml4ssi.errors import InputError
from dml4ssi.inference import checks
from dml4ssi.inference.contrast import Arms, estimate, lift
from dml4ssi.inference.result import Check, Estimate, Result, Results, adjust_outcomes, holm
from dml4ssi.inference.spectrum import cosines
from dml4ssi.inference.variance import Spread, Variance
from dml4ssi.learn.folds import Folds
from dml4ssi.log.parts import Held, Parts, add_up
from dml4ssi.log.rows import Log

ALL = ("all", "")
FEWEST_SEGMENT_ROWS = 10

Key = tuple[str, str]
Views = Iterable[tuple[Key, Arms]]


@dataclass(frozen=True)
class Context:
    """What a Result says besides its numbers."""

    effect: str
    outcome: str | None
    opened: Opened
    survey: Survey
    folds: Folds
    auto: Variance
    variance: Variance
    settings: Settings
    record: Mapping[str, Any]
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()

    @property
    def level(self) -> float:
        return float(self.settings.level)

    def noting(self, notes: Sequence[str] = (), warnings: Sequence[str] = ()) -> "Context":
        return replace(self, notes=[*self.notes, *notes], warnings=[*self.warnings, *warnings])


@dataclass(frozen=True)
class Sums:
    """Arms for the whole log and for views of it, such as segments."""

    views: Mapping[Key, Arms]  # in the bins of the chosen variance
    binned: Arms  # the whole log, in the bins of the automatic variance
    rows: Sequence[Arms]  # the whole log row by row, in pieces, if it is in memory
    tally: diagnostics.Tally = field(default_factory=dict)

    def over(self, below: "Sums", shift: float) -> "Sums":
        views = {k: arms.over(below.views[k], shift) for k, arms in self.views.items()}
        rows = [a.over(b, shift) for a, b in zip(self.rows, below.rows, strict=True)]
        return Sums(views, self.binned.over(below.binned, shift), rows, self.tally)


def arms_of(log: Log, treated: Floats, control: Floats, within: Mask | None = None) -> Arms:
    """Rows' scores as Arms, optionally for some of the rows only."""
    size = np.broadcast_to(1.0, len(log)) if log.size is None else log.size
    if log.weight is not None:
        treated, control = treated * log.weight, control * log.weight
    if within is None:
        return Arms((treated, control), (size, size), len(log))
    size = size * within
    return Arms((treated * within, control * within), (size, size), int(within.sum()))


def segment_views(scored: Scored, treated: Floats, control: Floats) -> Iterator[tuple[Key, Arms]]:
    log = scored.problem.log
    for code, label in enumerate(log.segments):
        yield ("segment", label), arms_of(log, treated, control, np.asarray(log.segment == code))


def add_scores(
    parts: Parts[Scored],
    context: Context,
    *,
    arm_scores: Callable[[Scored], tuple[Floats, Floats]] = lambda s: (s.arm(0), s.arm(1)),
    views: Callable[[Scored, Floats, Floats], Views] = lambda *_: (),
    more: Callable[[Scored], diagnostics.Tally] = lambda _: {},
    in_pieces: bool = False,
) -> Sums:
    """One pass over the scored rows. `in_pieces` saves memory where rows need no neighbours."""
    bins, held = len(context.auto.counts), isinstance(parts, Held)
    by_row = context.variance.method != "auto"

    def tally(scored: Scored) -> tuple[dict[Key, Arms], dict[Any, Any], Arms | None]:
        problem, (treated, control) = scored.problem, arm_scores(scored)
        group, whole = problem.bin.astype(np.intp), arms_of(problem.log, treated, control)
        seen = {("binned", ""): whole.binned(group, bins)}
        seen[ALL] = whole if by_row else seen["binned", ""]
        for source in (segment_views, views):
            for key, arms in source(scored, treated, control):
                seen[key] = arms if by_row else arms.binned(group, bins)
        log, segments = problem.log, len(problem.log.segments)
        found = {
            **diagnostics.score_tally(whole.totals[0] - whole.totals[1]),
            **diagnostics.nuisance_tally(scored),
            **more(scored),
        }
        if log.segment is not None:
            cell = log.segment.astype(np.intp) * bins + group
            for side, exposed in enumerate(problem.exposed):
                found["segment", side] = np.bincount(cell[exposed], minlength=segments * bins)
        return seen, found, whole if held else None

    cut = in_pieces and not by_row and context.opened.head.size is None
    tallies = parts.collect(lambda s: [tally(piece) for piece in (s.pieces() if cut else [s])])
    seen, found, rows = zip(*chain.from_iterable(tallies), strict=True)
    total = add_up(seen)
    return Sums(total, total.pop(("binned", "")), rows if held else (), add_up(found))


def conclude(context: Context, sums: Sums, found: Sequence[Check]) -> Result:
    """The Result of a doubly robust estimate, with the checks that every estimate gets."""
    variance, level, tally = context.variance, context.level, sums.tally
    whole = sums.views[ALL]
    scores = np.concatenate([[], *(arms.effect(np.ones(arms.rows, np.int8)) for arms in sums.rows)])
    binned = sums.binned.effect(context.auto.counts)
    result = plain_result(context, "dml", whole.effect(variance.counts), scores)
    baseline, relative = lift(whole, variance, level)
    segments, thin = _segments(context, sums)
    independent = Spread(float(np.sqrt(tally["squares"]) / tally["rows"]))
    comparisons = (
        independent.around("Same estimate, rows independent", result.estimate, level, result.n),
        diagnostics.naive_difference(tally, level),
    )
    result = replace(
        result,
        baseline=baseline,
        lift=relative,
        segments=segments,
        comparisons=comparisons,
        clipped=tally["clipped"],
        warnings=(*result.warnings, *thin),
    )
    return with_checks(context, result, binned, tally, found)


def plain_result(context: Context, estimator: str, sums: Floats, scores: Floats | None) -> Result:
    """The mean of a series and its interval, with no checks."""
    variance, rows, head = context.variance, context.survey.rows, context.opened.head
    if not np.isfinite(sums).all():
        raise InputError("The scores overflow. Rescale the outcome, and check the propensities.")
    spread = variance.spread(sums)
    found = spread.around(estimator, sums.sum() / rows, context.level, rows)
    warnings = [*context.opened.warnings, *context.warnings]
    if spread.std_error <= 1e-12 * abs(found.estimate):
        warnings.append("Every score is the same, so the interval has no width. Check the outcome.")
    return Result(
        effect=context.effect,
        estimator=estimator,
        outcome=context.outcome,
        treatment=head.roles.treatment,
        estimate=found.estimate,
        std_error=found.std_error,
        ci_lower=found.ci_lower,
        ci_upper=found.ci_upper,
        p_value=found.p_value,
        level=context.level,
        n=rows,
        variance=variance.method,
        dof=spread.dof,
        left_out=dict(context.survey.left_out),
        warnings=tuple(warnings),
        notes=(*head.notes, *context.notes),
        settings=dict(context.record),
        scores=np.empty(0) if scores is None else scores,
    )


def with_checks(
    context: Context,
    result: Result,
    binned: Floats,
    tally: diagnostics.Tally,
    found: Sequence[Check],
) -> Result:
    """Add the checks, a warning for each that fails, and the data behind the plots."""
    auto, rows = context.auto, context.survey.rows
    found = [*found, *diagnostics.score_checks(tally)]
    if context.variance.method != "iid":
        series = {f"the state {name!r}": values for name, values in auto.guides.items()}
        series["the scores"] = cosines(binned[auto.counts > 0], auto.counts[auto.counts > 0])
        found += [checks.memory(series, rows), *checks.drift(context.survey.state_cosines, rows)]
    warnings = [f"{check.finding} {check.remedy}" for check in found if not check.passed]
    if context.variance.method != "auto" and auto.most_dof >= 7:
        ratio = auto.spread(binned).std_error / max(result.std_error, 1e-300)
        if ratio > 1.5:
            warnings.append(
                f'variance="auto" gives a standard error {ratio:.1f} times as large, so '
                f'"{context.variance.method}" may miss dependence between rows.'
            )
    timeline = context.survey.timeline()
    series_by_plot = {
        "timeline": timeline,
        "running": _running(context.survey, binned, result, timeline),
        **diagnostics.plot_series(tally),
    }
    return replace(
        result, checks=tuple(found), warnings=(*warnings, *result.warnings), series=series_by_plot
    )


def _running(
    survey: Survey, binned: Floats, result: Result, timeline: Mapping[str, Any]
) -> dict[str, Any]:
    """The mean of the scores so far, inside the final interval widened for the fewer rows."""
    rows = survey.merge(survey.counts).cumsum()
    mean = survey.merge(binned).cumsum() / rows
    reach = (result.ci_upper - result.estimate) * np.sqrt(survey.rows / rows)
    shown = rows >= survey.rows / 20
    curves = {
        "x": timeline["x"],
        "estimate": mean,
        "ci_lower": mean - reach,
        "ci_upper": mean + reach,
    }
    return {
        "is_time": survey.is_time,
        **{name: np.asarray(values)[shown].tolist() for name, values in curves.items()},
    }


def _segments(context: Context, sums: Sums) -> tuple[tuple[Estimate, ...], list[str]]:
    labels, variance = context.opened.head.segments, context.variance
    if ("segment", 0) not in sums.tally:
        return (), []
    exposed = np.array([sums.tally["segment", side].reshape(len(labels), -1) for side in (0, 1)])
    found, thin = [], []
    for code, label in enumerate(labels):
        arms, spans = sums.views["segment", label], np.count_nonzero(exposed[:, code], axis=1)
        if exposed[:, code].sum(axis=1).min() < FEWEST_SEGMENT_ROWS or spans.min() < 4:
            thin.append(label)
            continue
        # A segment that fills only part of the log has that part's degrees of freedom.
        inside = np.flatnonzero(arms.sizes[0])
        share = (inside[-1] - inside[0] + 1) / len(arms.sizes[0])
        dof = min(max(int(variance.most_dof * share), 2), int(spans.sum()) // 2)
        counts = np.zeros_like(variance.counts)
        counts[inside[0] : inside[-1] + 1] = variance.counts[inside[0] : inside[-1] + 1]
        own = replace(variance, counts=counts, most_dof=dof)
        found.append(estimate(label, arms.effect(counts), own, context.level, arms.rows))
    warning = f"Segments {thin} have too few rows or blocks of one arm, and get no estimate."
    return adjusted(found), [warning] if thin else []


def adjusted(found: Sequence[Estimate]) -> tuple[Estimate, ...]:
    """The estimates, with p-values adjusted for their number."""
    p_values = holm([entry.p_value for entry in found])
    return tuple(replace(e, adjusted_p_value=p) for e, p in zip(found, p_values, strict=True))


def gather(results: Sequence[Result], outcome: object, estimator: object) -> Result | Results:
    """One Result if one outcome and one estimator were named, and otherwise Results."""
    single = isinstance(outcome, str | None) and isinstance(estimator, str) and estimator != "all"
    return results[0] if single else adjust_outcomes(results)
