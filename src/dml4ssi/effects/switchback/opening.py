"""From an opened log to the global effect's estimand, inferring an unstated design or carryover."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from dml4ssi.analysis import Dataset, Request
from dml4ssi.analysis.dataset import changed
from dml4ssi.analysis.options import roles_of
from dml4ssi.analysis.pipeline import ByOutcome, specify
from dml4ssi.checks.assignment import count_arms
from dml4ssi.checks.block_assignment import assignment_check
from dml4ssi.checks.blocks import require_blocks
from dml4ssi.checks.carryover import curve_points
from dml4ssi.design.arms import with_block_arms
from dml4ssi.design.discovery import find_design
from dml4ssi.design.experiment import Experiment, build_experiment
from dml4ssi.design.periods import period_length
from dml4ssi.design.spans import Span
from dml4ssi.design.switchback import Design, as_switchback, in_clock_time, probabilities_of
from dml4ssi.effects.rollouts import require_switchback
from dml4ssi.effects.switchback.baselines import is_optimal
from dml4ssi.effects.switchback.choices import Choice, checked_candidates, choose_from_log
from dml4ssi.effects.switchback.estimand import Global
from dml4ssi.effects.switchback.scheduled import without_unscheduled
from dml4ssi.effects.switchback.spillover.layout import lay_out_zones
from dml4ssi.effects.switchback.totals import over_cells
from dml4ssi.errors import InputError
from dml4ssi.inference.metrics import proxy
from dml4ssi.inference.result import Check
from dml4ssi.keywords.shared import SharedOptions
from dml4ssi.keywords.types import Length, Several
from dml4ssi.log import Log
from dml4ssi.read.table import Source
from dml4ssi.remarks import Remark


@dataclass(frozen=True)
class Opened:
    """A design laid over a log, whose rows are in their blocks' arms."""

    data: Dataset[Log]
    design: Design
    experiment: Experiment
    assignment_check: Check


def switchback_request(
    log: Source,
    options: SharedOptions,
    design: Design | None,
    carryover: Span | None,
    outcome: Several | None,
    treatment: str,
) -> Request:
    """How to read the log. The order of tied rows matters only if blocks are counted in rows."""
    block_column = None if design is None else as_switchback(design).block_column
    clock = in_clock_time(design, carryover)
    roles = roles_of(options, outcome, treatment, block=block_column)
    request = Request(
        "global", log, roles, options, cuts_time=True, chances=probabilities_of(design)
    )
    if clock is None:
        return replace(request, tie_order="unknown")
    return replace(request, tie_order="arbitrary" if clock else "arrival", needs_clock=clock)


def open_experiment(
    request: Request, data: Dataset[Log], design: Design | None, carryover: Span | None
) -> Opened:
    """Lay the stated or inferred design over the log. A clear mismatch of the two is refused."""
    data = without_unscheduled(data, design)
    count_arms(data.parts, data.head, ordered=False, in_blocks=True)
    require_switchback(request, data, design)
    stated = design is not None
    clock = in_clock_time(design, carryover)
    if design is None:
        design, note = find_design(data.parts, clock)
        data = replace(data, notes=(*data.notes, note))
    if clock is None:
        clock = data.head.time is not None
    span = carryover or Span(0, clock)
    if data.head.roles.weights is not None and not in_clock_time(design, span):
        raise InputError('weights needs a design in clock time, such as block="1h" with time.')
    experiment = build_experiment(data.parts, data.head, design, span, request.reading)
    if experiment.warnings:
        parts = data.parts.derive(partial(with_block_arms, experiment.blocks))
        data = changed(data, parts, warnings=experiment.warnings)
    return Opened(data, design, experiment, assignment_check(experiment, stated, data.looks))


def open_global(
    request: Request,
    data: Dataset[Log],
    *,
    design: Design | None,
    carryover: Span | None,
    carryovers: Sequence[Length] | None,
    history: bool | None,
    shared_shocks: bool | None,
    neighbors: Any,
    reach: object,
) -> Global | ByOutcome:
    """The estimand. With an open carryover or reach, a function that chooses for an outcome."""
    opened = open_experiment(request, data, design, carryover)
    data, experiment = opened.data, opened.experiment
    metric = request.metric.name
    clock = experiment.blocks.clock
    if history is None:
        history = bool(request.roles.state) or not experiment.mechanism.alternating
    layout = lay_out_zones(
        experiment,
        data.head,
        request.reading,
        neighbors=neighbors,
        reach=reach,
        history=history,
        shared_shocks=shared_shocks,
    )
    linked = layout.zones is not None
    if shared_shocks is None:
        shared_shocks = linked or experiment.independent
    experiment = _with_adjustments(experiment, history, shared_shocks and not linked)
    experiment = replace(experiment, notes=(*experiment.notes, *layout.notes))
    if request.estimators != ("switchback-ht",) or not is_optimal(experiment):
        require_blocks(experiment)

    def estimand(choice: Choice, points: Sequence[Length] | None = carryovers) -> Global:
        zones = choice.zones
        with_carryover = experiment.with_carryover(choice.carryover)
        settings: dict[str, object] = {
            "design": opened.design,
            "carryover": str(choice.carryover),
            "history": history,
            "shared_shocks": shared_shocks,
            "carryovers": points,
            "metric": metric,
            "neighbors": neighbors,
            "reach": str(zones.reach) if zones else None,
        }
        warned = replace(data, warnings=[*data.warnings, *choice.warnings])
        by_row = Global(
            request=replace(request, own={**settings, **request.own}),
            data=warned,
            experiment=replace(with_carryover, notes=(*experiment.notes, *choice.notes)),
            assignment_check=opened.assignment_check,
            curve_points=curve_points(with_carryover, points),
            history=history,
            shared_shocks=shared_shocks,
            widening=choice.widening,
            zones=zones,
            apart=layout.apart,
        )
        if metric in ("mean", "quantile") or (metric == "ratio" and not clock):
            return by_row
        return over_cells(by_row, warned)

    if carryover is not None and not layout.open_reach:
        return estimand(Choice(carryover, layout.zones))
    if carryover is None:
        candidates = checked_candidates(experiment, period_length(data.parts) if clock else 1)
    else:
        candidates = [carryover]

    def for_outcome(name: str) -> Global:
        points = [str(span) for span in candidates] if carryover is None else carryovers
        pilot = estimand(Choice(candidates[0], layout.zones), points)
        spec = specify(pilot, proxy(request.metric, name, pilot.data.parts))
        chosen = estimand(choose_from_log(pilot, spec, candidates, open_reach=layout.open_reach))
        # With a stated carryover the pilot had the same sample, so its model serves again.
        return (
            chosen if carryover is None else replace(chosen, fitted={spec.outcome: spec.nuisances})
        )

    return for_outcome


def _with_adjustments(experiment: Experiment, history: bool, shared_shocks: bool) -> Experiment:
    """Refuse adjustments that the design does not allow, and note what the others assume.

    Where rows last, the analysis is also made conditional on the blocks' boundaries.
    """
    notes = list(experiment.notes)
    if shared_shocks and not experiment.independent:
        raise InputError(
            "shared_shocks=True needs several markets whose coins the log shows to be independent."
        )
    if experiment.mechanism.alternating:
        if history:
            raise InputError(
                "When arms alternate, the past gives away the present arm, so it cannot be "
                "adjusted for. Leave out state and history."
            )
        text = (
            "The arms alternate, so nothing is randomised. The estimate assumes that nothing "
            "else that moves the outcome repeats in step with the schedule."
        )
        notes.append(Remark("alternation_assumed", text))
    if shared_shocks:
        text = "Shocks that markets share were removed with the other markets' residuals."
        notes.append(Remark("shared_shocks", text))
    noted = replace(experiment, notes=tuple(notes))
    return noted.conditional_on_boundaries() if experiment.ends else noted
