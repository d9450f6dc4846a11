"""Covariates from each unit's events before its exposure (CUPED)."""

from dataclasses import replace

import numpy as np

from dml4ssi.arrays import Floats
from dml4ssi.design.spans import Span
from dml4ssi.joins.tally import Tally
from dml4ssi.log import Log
from dml4ssi.remarks import Remark


def pre_period_covariates(name: str, tally: Tally) -> dict[str, Floats]:
    """The same aggregate over the pre-period, unless it is the same for every unit."""
    aggregate = tally.aggregate(before=True)
    return {_covariate_of(name): aggregate} if np.ptp(aggregate) > 0 else {}


def _covariate_of(outcome: str) -> str:
    return f"{outcome} before exposure"


def with_pre_period_roles(
    log: Log, made: tuple[str, ...], denominator: str | None, lookback: Span
) -> Log:
    """The joined log, with each of the covariates that were `made` assigned to its outcome.

    A ratio's is Y − R·Z, from its two columns' pre-periods and their pooled ratio R. That moves as
    the earlier ratio does, by the delta method.
    """
    columns = {
        outcome: log.features.columns[_covariate_of(outcome)]
        for outcome in log.roles.outcomes
        if _covariate_of(outcome) in made
    }
    if denominator in columns:
        z = columns.pop(str(denominator))
        columns = {name: y - z * (y.sum() / (z.sum() or np.inf)) for name, y in columns.items()}
    covariates = {_covariate_of(outcome): values for outcome, values in columns.items()}
    named = tuple(name for name in log.roles.covariates if name not in made)
    roles = replace(
        log.roles,
        covariates=(*named, *covariates),
        pre_period=tuple(zip(columns, covariates, strict=True)),
    )
    text = (
        f"Each unit's events from up to {lookback} before its exposure are a covariate (CUPED). "
        'lookback="0d" (--lookback 0d) turns that off.'
    )
    notes = (*log.notes, Remark("earlier_events", text)) if covariates else log.notes
    return replace(
        log, roles=roles, features=log.features.without(made).add(covariates), notes=notes
    )
