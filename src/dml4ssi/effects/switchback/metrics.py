"""Counts and totals per unit of time, and ratios of totals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from dml4ssi.design.spans import Length, parse_span
from dml4ssi.effects.summary import adjusted
from dml4ssi.effects.switchback import guards
from dml4ssi.effects.switchback.analysis import Global
from dml4ssi.effects.switchback.totals import COUNT, cell_logs
from dml4ssi.errors import InputError, require_choice
from dml4ssi.inference.contrast import SURE_BASELINE, estimate
from dml4ssi.inference.result import Estimate, Result
from dml4ssi.log.parts import Held
from dml4ssi.log.rows import Log

MetricName = Literal["mean", "total", "count", "ratio"]


@dataclass(frozen=True)
class Metric:
    name: MetricName
    per: Length | None
    denominator: str | None

    def check(self, has_outcome: bool, estimators: Sequence[str], auxiliary: object) -> None:
        require_choice("metric", self.name, get_args(MetricName))
        if has_outcome == (self.name == "count"):
            raise InputError('Name an outcome, unless metric="count", which counts rows instead.')
        if self.denominator is not None and self.name != "ratio":
            raise InputError('denominator goes with metric="ratio".')
        if self.per is not None and self.name not in ("total", "count"):
            raise InputError('per goes with metric="total" or "count".')
        if not parse_span("per", self.unit, positive=True).clock:
            raise InputError(f'per must be a span of time such as "1h", not {self.per!r}.')
        if self.name != "mean" and (tuple(estimators) != ("dml",) or auxiliary is not None):
            raise InputError(f'metric="{self.name}" takes neither a baseline nor an auxiliary log.')

    @property
    def unit(self) -> Length:
        return "1h" if self.per is None else self.per

    @property
    def record(self) -> dict[str, object]:
        per = self.unit if self.name in ("total", "count") else None
        return {"metric": self.name, "per": per, "denominator": self.denominator}


def metric_results(rows: Global, outcomes: Sequence[str], metric: Metric) -> list[Result]:
    """One Result for each outcome. `rows` is the per-row analysis, which lends its settings."""
    experiment, opened = rows.experiment, rows.opened
    guards.require_blocks(experiment)
    if not experiment.blocks.clock:
        raise InputError(
            f'metric="{metric.name}" needs a design in clock time, such as block="1h" with time.'
        )
    per = parse_span("per", metric.unit).size
    logs = cell_logs(opened.logs, opened.head, experiment, [p.size for p in rows.points], per)
    notes = ["Totals are taken over stretches of time, so n and scores count those, not rows."]
    if opened.head.roles.covariates:
        notes.append("Covariates describe rows, whose number can change, so they are not used.")
    results = []
    for outcome in outcomes or [COUNT]:
        found = {label: _analyse(rows, log, outcome, metric) for label, log in logs.items()}
        whole = found.pop(None)
        results.append(
            replace(
                whole,
                metric=metric.name,
                segments=adjusted([_as_estimate(str(k), result) for k, result in found.items()]),
                comparisons=whole.comparisons[:1],
                warnings=(*whole.warnings, *guards.unknown_time(experiment)),
                notes=(*whole.notes, *notes),
            )
        )
    return results


def _analyse(rows: Global, log: Log, outcome: str, metric: Metric) -> Result:
    def of(log: Log, name: str) -> Global:
        opened = replace(rows.opened, logs=Held(log), head=log, rows=len(log))
        return replace(rows, opened=opened, outcome=name)

    if metric.name != "ratio":
        analysis = of(log, outcome)
        return analysis.conclude(analysis.sums())
    below = of(log, metric.denominator or COUNT)
    above, size = log.outcomes[outcome], log.outcomes[below.outcome]
    denominator, variance = below.sums(), below.context.auto
    for side in (0, 1):
        level = estimate("", denominator.binned.level(side, variance.counts), variance, 0.95, 0)
        if not abs(level.estimate) > SURE_BASELINE / 2 * level.std_error:
            raise InputError("The ratio's denominator is too near zero. Compare the two totals.")
    # Most of a total's noise is its number of rows, so learn what is left once that is taken out.
    overall = float(np.average(above, weights=log.weight) / np.average(size, weights=log.weight))
    centred = of(replace(log, outcomes={outcome: above - overall * size}), outcome)
    result = centred.conclude(centred.sums().over(denominator, overall))
    timeline = {**result.series["timeline"]}
    parts = zip(timeline["outcome"], below.context.survey.timeline()["outcome"], strict=True)
    timeline["outcome"] = [overall + rest / size if size else None for rest, size in parts]
    return replace(result, series={**result.series, "timeline": timeline})


def _as_estimate(name: str, result: Result) -> Estimate:
    numbers = (result.estimate, result.std_error, result.ci_lower, result.ci_upper, result.p_value)
    return Estimate(name, *numbers, result.n)
