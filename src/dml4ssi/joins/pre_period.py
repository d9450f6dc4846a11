"""Covariates from each unit's events before its exposure (CUPED)."""

import numpy as np

from dml4ssi.arrays import Floats
from dml4ssi.joins.tally import Tally


def pre_period_covariates(name: str, tally: Tally) -> dict[str, Floats]:
    """The same aggregate over the pre-period, and the number of events where that says more."""
    aggregate, counts = tally.aggregate(before=True), tally.counts(before=True)
    covariates = {f"{name} before exposure": aggregate}
    if not np.array_equal(aggregate, counts):
        covariates["events before exposure"] = counts
    return {name: values for name, values in covariates.items() if np.ptp(values) > 0}
