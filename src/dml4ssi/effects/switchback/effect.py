"""`global_effect`: its keywords, and the choices that they leave to the log."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, Unpack, get_args, overload

from dml4ssi.analysis import Dataset, Request, analyse, gather
from dml4ssi.analysis.settings import FurtherOptions, Options, Settings
from dml4ssi.checks.blocks import require_blocks
from dml4ssi.checks.carryover import curve_points
from dml4ssi.design.experiment import Experiment
from dml4ssi.design.spans import Length, parse_span
from dml4ssi.design.switchback import Design, as_switchback, chances_of, in_clock_time
from dml4ssi.effects.switchback.baselines import is_optimal
from dml4ssi.effects.switchback.estimand import Global, open_experiment
from dml4ssi.effects.switchback.totals import over_time
from dml4ssi.errors import InputError
from dml4ssi.inference.metrics import MetricName
from dml4ssi.inference.result import Result, Results
from dml4ssi.log import Log, Names, Several
from dml4ssi.read.table import Source

_One = Literal["dml", "plug-in", "naive-ht", "naive-dml", "ssac", "switchback-ht", "washout"]
ESTIMATORS = get_args(_One)
UNUSED = {"unit": "the coins are the blocks', so users who return change nothing"}


class SwitchbackOptions(Options, total=False):
    """Keywords of the global effect."""

    state: Names
    covariates: Names
    history: bool | None
    shared_shocks: bool | None
    carryovers: Sequence[Length] | None


class _Own(SwitchbackOptions):
    treatment: str
    design: Design
    carryover: Length


@overload
def global_effect(
    log: Source, *, outcome: str | None = None, estimator: _One = "dml", **rest: Unpack[_Own]
) -> Result: ...
@overload
def global_effect(
    log: Source, *, outcome: Several | None = None, estimator: Several = "dml", **rest: Unpack[_Own]
) -> Result | Results: ...
def global_effect(
    log: Source,
    *,
    outcome: Several | None = None,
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
    estimator: Several = "dml",
    **options: Unpack[FurtherOptions],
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
        history: Adjust for earlier outcomes and state. By default, with `state` or `end`.
        shared_shocks: Adjust for the other markets' residuals at the same moment. By default,
            where the log shows independent coins. Set False if markets affect each other.
        metric: "mean" per row; "total" or "count" over all markets in each `per` (default "1h");
            "ratio" of the outcome's total to that of `denominator` (default: the rows); or
            "quantile", with `quantile`.
        carryovers: The points of the carryover curve.
        estimator: "dml", a baseline, a list of these, or "all".
        **options: `time`, `end`, `market`, `treated`, `auxiliary`, `outcome_learner`, `variance`,
            `level`, `seed` and the other shared keywords in docs/reference.md.
    """
    measure = {"metric": metric, "per": per, "denominator": denominator}
    settings, span = Settings.of({**options, **measure}, UNUSED), parse_span("carryover", carryover)
    estimators = settings.estimators(estimator, ESTIMATORS)
    column, in_rows = as_switchback(design).block_column, not in_clock_time(design, span)
    if in_rows and settings.weights is not None:
        raise InputError('weights needs a design in clock time, such as block="1h" with time.')
    roles = settings.roles(outcome, treatment, state, covariates, block=column)
    earlier = bool(roles.state or roles.end) if history is None else history

    def estimand(request: Request, data: Dataset[Log]) -> Global:
        experiment, coins = open_experiment(data, design, span, settings)
        others = experiment.independent if shared_shocks is None else shared_shocks
        experiment = _adjusted(experiment, earlier, others)
        points = curve_points(experiment, carryovers)
        if estimators != ("switchback-ht",) or not is_optimal(experiment):
            require_blocks(experiment)
        own: dict[str, object] = {"design": design, "carryover": str(span), "history": earlier}
        own |= {"shared_shocks": others, "carryovers": carryovers, "metric": metric}
        rows = Global(replace(request, own=own), data, experiment, coins, points, earlier, others)
        by_row = metric in ("mean", "quantile") or (metric == "ratio" and in_rows)
        return rows if by_row else over_time(rows, data)

    request = Request("global", log, roles, settings, estimators, keep_tie_order=in_rows)
    request = replace(request, cuts_time=True, chances=chances_of(design))
    return gather(analyse(request, estimand), outcome, estimator)


def _adjusted(experiment: Experiment, earlier: bool, others: bool) -> Experiment:
    """The experiment as the adjustments for history and for other markets leave it, with notes."""
    coins, notes = experiment.coins, list(experiment.notes)
    if others and not experiment.independent:
        raise InputError(
            "shared_shocks=True needs several markets whose coins the log shows to be independent."
        )
    if coins.alternating:
        if earlier:
            raise InputError(
                "When arms alternate, the past gives away the present arm, so it cannot be "
                "adjusted for. Leave out state, end and history."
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
    return replace(experiment, coins=coins, notes=tuple(notes))
