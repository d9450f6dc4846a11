"""Results as Polars frames."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from dml4ssi.inference.result import Estimate, Result, arm_of, secondary_estimates
from dml4ssi.report import wording

_ESTIMATE: dict[str, Any] = {
    **dict.fromkeys(("estimate", "std_error", "ci_lower", "ci_upper", "p_value"), pl.Float64),
    "n": pl.Int64,
    "adjusted_p_value": pl.Float64,
}
_LIFT = dict.fromkeys(("baseline", "lift", "lift_ci_lower", "lift_ci_upper"), pl.Float64)
FIGURES = _ESTIMATE | _LIFT


def result_row(result: Result) -> dict[str, Any]:
    """Its FIGURES, and its reach."""
    row = {name: getattr(result, name) for name in (*_ESTIMATE, "baseline")}
    row["reach"] = wording.reach(result) or None
    if lift := result.lift:
        row |= {
            "lift": lift.estimate,
            "lift_ci_lower": lift.ci_lower,
            "lift_ci_upper": lift.ci_upper,
        }
    return row


def results_frame(results: Sequence[Result], details: bool) -> pl.DataFrame:
    """A row for each result and, with `details`, for each of its secondary estimates."""
    several_arms = len({arm_of(result) for result in results}) > 1
    labels = ["outcome", *(["treated"] if several_arms else []), "estimator"]
    labels += ["reach"] if any(map(wording.reach, results)) else []
    labels += ["field", "name"] if details else []
    rows = []
    for result in results:
        whose = {
            "outcome": result.outcome,
            "treated": arm_of(result),
            "estimator": result.estimator,
        }
        rows.append({**whose, "field": "estimate", **result_row(result)})
        for field, estimate in secondary_estimates(result) if details else ():
            zonal = _of_zones(result, field, estimate)
            rows.append({**whose, "field": field, **vars(estimate), **zonal})
    return pl.DataFrame(rows, schema={**dict.fromkeys(labels, pl.String), **_ESTIMATE})


def _of_zones(result: Result, field: str, estimate: Estimate) -> dict[str, str]:
    """The reach at which a secondary estimate was made, and its name in a split by zones."""
    if not (reach := wording.reach(result)):
        return {}
    return {
        "reach": estimate.name if field == "reach_curve" else reach,
        "name": wording.part_names(result).get(field, estimate.name),
    }
