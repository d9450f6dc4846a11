"""Metrics. Each asks for outcomes to be scored, and turns the arms' scores into an effect."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from dml4ssi.arrays import Floats
from dml4ssi.design.spans import Length, parse_span
from dml4ssi.errors import InputError, require_choice
from dml4ssi.inference.contrast import SURE_BASELINE, Contrasts, estimate
from dml4ssi.inference.variance import Variance
from dml4ssi.log import Parts, Units
from dml4ssi.log.units import COUNT, Cells

MetricName = Literal["mean", "total", "count", "ratio"]

PER = "1h"
SURE_DENOMINATOR = SURE_BASELINE / 2  # standard errors from zero, in each arm


@dataclass(frozen=True)
class Outcome:
    """A column, less `times` another if one is named."""

    name: str
    less: str | None = None
    times: float = 0.0

    def values(self, units: Units) -> Floats:
        y = units.outcomes[self.name]
        return y if self.less is None else y - self.times * units.outcomes[self.less]


@dataclass(frozen=True)
class Scored:
    """An outcome's scores, summed along time."""

    outcome: Outcome
    contrasts: Contrasts
    auto: Variance
    observed: list[float | None]  # the outcome itself, at each point of the timeline plot


Scorer = Callable[[Outcome], Scored]


@dataclass(frozen=True)
class Mean:
    """E[Y(1)] − E[Y(0)], for each unit."""

    name: MetricName = "mean"
    denominator = None

    def effect(self, outcome: str, units: Parts[Units], score: Scorer) -> Scored:
        return score(Outcome(outcome))


@dataclass(frozen=True)
class Total:
    """The same for each unit of time. A count is the total of the outcome COUNT."""

    name: MetricName = "total"
    per: Length = PER
    denominator = None

    def effect(self, outcome: str, units: Parts[Units], score: Scorer) -> Scored:
        if not all(units.collect(lambda part: isinstance(part, Cells))):
            raise InputError(f'metric="{self.name}" does not apply to this analysis.')
        return score(Outcome(outcome))


@dataclass(frozen=True)
class Ratio:
    """E[Y(1)]/E[Z(1)] − E[Y(0)]/E[Z(0)], where Z is the denominator's column, or COUNT."""

    name: MetricName = "ratio"
    denominator: str | None = None

    def effect(self, outcome: str, units: Parts[Units], score: Scorer) -> Scored:
        below = score(Outcome(self.denominator or COUNT))
        for side in (0, 1):
            series = below.contrasts.binned.level(side, below.auto.counts)
            level = estimate("", series, below.auto, 0.95, 0)
            if not abs(level.estimate) > SURE_DENOMINATOR * level.std_error:
                raise InputError(
                    "The ratio's denominator is too near zero. Compare the two totals."
                )
        # Most of a total's noise is its denominator's, so learn what is left once that is out.
        overall = _mean(units, outcome) / _mean(units, below.outcome.name)
        above = score(Outcome(outcome, below.outcome.name, overall))
        pairs = zip(above.observed, below.observed, strict=True)
        observed = [overall + (rest or 0) / size if size else None for rest, size in pairs]
        contrasts = above.contrasts.over(below.contrasts, overall)
        return replace(above, contrasts=contrasts, observed=observed)


Metric = Mean | Total | Ratio


def _mean(units: Parts[Units], name: str) -> float:
    def sums(part: Units) -> list[float]:
        y = part.outcomes[name]
        return [float(np.nansum(part.totals(v))) for v in (y, 1.0 - np.isnan(y))]

    total, size = np.sum(units.collect(sums), axis=0)
    return float(total / size)


def choose_metric(
    name: MetricName, per: Length | None, denominator: str | None, has_outcome: bool
) -> Metric:
    """The metric that the caller's keywords describe."""
    require_choice("metric", name, get_args(MetricName))
    if has_outcome == (name == "count"):
        raise InputError('Name an outcome, unless metric="count", which counts rows instead.')
    if denominator is not None and name != "ratio":
        raise InputError('denominator goes with metric="ratio".')
    if per is not None and name not in ("total", "count"):
        raise InputError('per goes with metric="total" or "count".')
    if per is not None and not parse_span("per", per, positive=True).clock:
        raise InputError(f'per must be a span of time such as "1h", not {per!r}.')
    if name == "ratio":
        return Ratio(name, denominator)
    return Mean() if name == "mean" else Total(name, per or PER)
