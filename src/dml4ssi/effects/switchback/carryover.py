"""The estimate across a range of carryovers, and the test that the chosen one is too short."""

from collections.abc import Iterator, Sequence

import numpy as np

from dml4ssi.arrays import Floats
from dml4ssi.design.experiment import Experiment
from dml4ssi.design.exposure import exposure
from dml4ssi.design.spans import MINUTE, SECOND, Length, Span, parse_span
from dml4ssi.effects.aipw import Scored
from dml4ssi.effects.summary import ALL, Context, Key, Sums, arms_of
from dml4ssi.errors import InputError
from dml4ssi.inference.contrast import Arms, estimate
from dml4ssi.inference.result import Check, Estimate

ALARM = 0.02
MOST_POINTS = 30


def curve_points(experiment: Experiment, given: Sequence[Length] | None) -> list[Span]:
    """The carryovers to try: the caller's, or from zero to well past the chosen one."""
    chosen, block, clock = experiment.carryover, experiment.typical, experiment.blocks.clock
    if given is None:
        step = max(chosen, block // 2) / 2
        unit = next(u for u in (MINUTE, SECOND, 1) if u == 1 or (clock and step >= 2 * u))
        tried = (0, chosen / 2, chosen + step, chosen + 2 * step)
        sizes = [int(np.ceil(size / unit)) * unit for size in tried]
    else:
        spans = [parse_span("carryovers", value) for value in given]
        if len(spans) > MOST_POINTS or any(s.size and s.clock != clock for s in spans):
            raise InputError(f"carryovers takes up to {MOST_POINTS} lengths, in the blocks' unit.")
        sizes = [span.size for span in spans]
        for span in spans:
            experiment.require_reach(span)
    if experiment.coins.alternating:  # rows nearer a switch than the chosen carryover have no score
        sizes = [size for size in sizes if chosen <= size < block]
    return [Span(size, clock) for size in sorted({chosen, *sizes})]


def curve_views(
    experiment: Experiment, points: Sequence[Span], scored: Scored, treated: Floats, control: Floats
) -> Iterator[tuple[Key, Arms]]:
    """The scores with each other carryover's weights on the same residuals."""
    problem, (position, _, last) = scored.problem, scored.problem.place
    for point in points:
        if point.size == experiment.carryover:
            continue
        other = exposure(
            experiment.blocks, experiment.coins, problem.log.market, position, last, point.size
        )
        moved = [
            score
            + (other.exposed[s] / other.chance[s] - problem.exposed[s] / scored.chance[s])
            * (problem.y - scored.f[s])
            for s, score in enumerate((treated, control))
        ]
        yield ("carryover", str(point)), arms_of(problem.log, moved[0], moved[1], other.usable)


def curve(
    context: Context, sums: Sums, points: Sequence[Span], chosen: Span
) -> tuple[tuple[Estimate, ...], list[Check]]:
    """The curve, and a check of whether any longer carryover gives a different answer."""
    variance, found, tests = context.variance, [], []
    if variance.method == "m-dependent":  # longer windows depend on more lags than were stated
        return (), []
    headline = sums.views[ALL].effect(variance.counts)
    for point in points:
        arms = sums.views.get(("carryover", str(point)), sums.views[ALL])
        if arms.rows < context.survey.rows / 10:
            continue
        series = arms.effect(variance.counts)
        found.append(estimate(str(point), series, variance, context.level, arms.rows))
        if point.size > chosen.size:
            tests.append((variance.test(series - headline), found[-1].estimate, str(point)))
    if not tests:
        return tuple(found), []
    smallest, moved, name = min(tests)
    p = min(smallest * len(tests), 1.0)
    finding = f"Carryovers longer than {chosen} give the same answer, within chance (p = {p:.2g})."
    if p < ALARM:
        finding = (
            f"The carryover of {chosen} looks too short: with {name} the estimate moves to "
            f"{moved:.4g} (p = {p:.2g})."
        )
    remedy = "Raise carryover until the curve is flat. Too short a one misses part of the effect."
    return tuple(found), [Check("carryover", p >= ALARM, finding, remedy, p)]
