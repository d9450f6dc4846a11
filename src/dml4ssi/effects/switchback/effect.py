"""The global effect from a switchback: section 5 of the paper."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Literal, Unpack, overload

from dml4ssi.design.experiment import Experiment, lay_out
from dml4ssi.design.spans import Length, Span, parse_span
from dml4ssi.design.switchback import Design, as_switchback
from dml4ssi.effects import assignment, baselines
from dml4ssi.effects.settings import Options, Settings
from dml4ssi.effects.source import Opened, open_log, roles_for
from dml4ssi.effects.summary import gather
from dml4ssi.effects.switchback.analysis import Global
from dml4ssi.effects.switchback.carryover import curve_points
from dml4ssi.effects.switchback.metrics import Metric, MetricName, metric_results
from dml4ssi.errors import InputError
from dml4ssi.inference.result import Result, Results
from dml4ssi.log.roles import Names, Roles, names
from dml4ssi.read.table import Source

ESTIMATORS = ("dml", *baselines.NAIVE, "switchback-ht", "washout")

Estimator = Literal["dml", "plug-in", "naive-ht", "naive-dml", "ssac", "switchback-ht", "washout"]


class SwitchbackOptions(Options, total=False):
    """Keywords of the global effect."""

    state: Names
    covariates: Names
    history: bool | None
    shared_shocks: bool | None
    metric: MetricName
    per: Length | None
    denominator: str | None
    carryovers: Sequence[Length] | None


@overload
def global_effect(
    log: Source,
    *,
    outcome: str | None = None,
    treatment: str,
    design: Design,
    carryover: Length,
    estimator: Estimator = "dml",
    **options: Unpack[SwitchbackOptions],
) -> Result: ...
@overload
def global_effect(
    log: Source,
    *,
    outcome: str | Sequence[str] | None = None,
    treatment: str,
    design: Design,
    carryover: Length,
    estimator: str | Sequence[str] = "dml",
    **options: Unpack[SwitchbackOptions],
) -> Result | Results: ...
def global_effect(
    log: Source,
    *,
    outcome: str | Sequence[str] | None = None,
    treatment: str,
    design: Design,
    carryover: Length,
    state: Names = None,
    covariates: Names = None,
    history: bool | None = None,
    shared_shocks: bool | None = None,
    metric: MetricName = "mean",
    per: Length | None = None,
    denominator: str | None = None,
    carryovers: Sequence[Length] | None = None,
    estimator: str | Sequence[str] = "dml",
    **options: Unpack[Options],
) -> Result | Results:
    """The effect of treating everyone against treating no one, from a switchback.

        φ = f(all 1) − f(all 0) + (1{D(t−m..t) all 1}/π₁ − 1{all 0}/π₀)·(Y − f)

    Args:
        log: A table, a mapping of arrays, or a path. Without `time`, row order is arrival order.
        outcome: The outcome's column. A list gives `Results`, with adjusted p-values.
        treatment: The treatment's column.
        design: A `Switchback` or an `Alternating`. The log is checked against it.
        carryover: How far back treatment matters, m: rows (5) or clock time ("20m").
        state: Columns of the shared state. Only values from before a window's first coin are used.
        covariates: Columns that the treatment cannot move.
        history: Adjust for earlier outcomes and state. By default, whenever `state` is given.
        shared_shocks: Adjust for the other markets' residuals at the same moment. By default,
            where the log shows independent coins. Set False if markets affect each other.
        metric: "mean" per row; "total" or "count" over all markets in each `per` (default "1h");
            or "ratio" of the outcome's total to that of `denominator` (default: the rows).
        carryovers: The points of the carryover curve.
        estimator: "dml", a baseline, a list of these, or "all".
        **options: `time`, `market`, `treated`, `auxiliary`, `outcome_learner`, `variance`,
            `level`, `seed` and the other shared keywords in docs/reference.md.
    """
    settings, span = Settings.of(options), parse_span("carryover", carryover)
    estimators = baselines.choose_estimators(estimator, ESTIMATORS, settings)
    measure = Metric(metric, per, denominator)
    measure.check(outcome is not None, estimators, settings.auxiliary)
    column = as_switchback(design).block_column
    roles = roles_for(settings, outcome, treatment, state, covariates, block=column)
    read = replace(roles, outcomes=roles.outcomes + names("denominator", denominator))
    with open_experiment(log, read, design, span, settings) as (opened, experiment):
        experiment, earlier, others = _adjustments(experiment, roles, history, shared_shocks)
        chosen = {"history": earlier, "shared_shocks": others, "carryovers": carryovers}
        record = settings.record(
            log, roles, estimators, design=design, carryover=str(span), **chosen, **measure.record
        )
        points = curve_points(experiment, carryovers)
        template = Global(opened, "", experiment, points, earlier, others, settings, record)
        if metric != "mean":
            return gather(metric_results(template, roles.outcomes, measure), outcome, estimator)
        results = []
        for name in roles.outcomes:
            analysis = replace(template, outcome=name)
            results += [analysis.result(method) for method in estimators]
    return gather(results, outcome, estimator)


@contextmanager
def open_experiment(
    log: Source, roles: Roles, design: Design, carryover: Span, settings: Settings
) -> Iterator[tuple[Opened, Experiment]]:
    length = as_switchback(design).length
    in_rows = not (carryover.clock if length is None else length.clock)
    with open_log(log, roles, settings, keep_tie_order=in_rows) as opened:
        assignment.count_arms(opened.logs, opened.head, ordered=False)
        yield opened, lay_out(opened.logs, opened.head, design, carryover, settings.reading)


def _adjustments(
    experiment: Experiment, roles: Roles, history: bool | None, shared_shocks: bool | None
) -> tuple[Experiment, bool, bool]:
    """Which adjustments to make, and the experiment with a note of each choice."""
    coins, notes = experiment.coins, list(experiment.notes)
    earlier = bool(roles.state) if history is None else history
    others = experiment.independent if shared_shocks is None else shared_shocks
    if others and not experiment.independent:
        raise InputError(
            "shared_shocks=True needs several markets whose coins the log shows to be independent."
        )
    if coins.alternating:
        if earlier:
            raise InputError(
                "When arms alternate, the past gives away the present arm, so it cannot be "
                "adjusted for. Leave out state and history."
            )
        notes.append(
            "The arms alternate, so nothing is randomised. The estimate assumes that nothing else "
            "that moves the outcome repeats in step with the schedule."
        )
    if others:
        notes.append(
            "Shocks that markets share were removed with the other markets' residuals. If markets "
            "affect each other, set shared_shocks=False (--no-shared-shocks)."
        )
    if earlier or others:  # both reveal where the boundaries fell, so condition on that
        coins = replace(coins, random_start=None)
    return replace(experiment, coins=coins, notes=tuple(notes)), earlier, others
