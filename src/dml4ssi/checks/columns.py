"""Warnings about the log's columns: rows dropped or repeated, and identifiers among covariates."""

import numpy as np

from dml4ssi.arrays import Floats
from dml4ssi.log import Log, Observations
from dml4ssi.remarks import Remark

FEWEST_STEPS = 50  # between distinct whole numbers, before they look like a counter
MOST_RANGE = 1.5  # of a counter, as a multiple of the log's rows
INSPECTED_ROWS = 100_000  # a log of over twice as many is thinned evenly


def column_warnings(log: Log, used: Observations, rows: int) -> list[Remark]:
    """`log` is as it was read, and `used` is what the models see of it. Either may be a part."""
    warnings = list(log.missing.warnings)
    for name in log.identifiers:
        text = (
            f"Covariate {name!r} looks like an identifier, with a different label in nearly every "
            "row, and was left out. If it names users who keep their arm, give it as unit "
            "(--unit)."
        )
        warnings.append(Remark("identifier_covariate", text))
    warnings += log.warnings
    stride = max(len(used) // INSPECTED_ROWS, 1)
    for name in used.features.numeric(used.roles.named_covariates):
        if _looks_like_counter(used.features.columns[name][::stride], rows):
            text = (
                f"Covariate {name!r} looks like an identifier or a row counter, and was used "
                "as a number. Leave it out unless its size means something."
            )
            warnings.append(Remark("counter_covariate", text))
    return warnings


def _looks_like_counter(values: Floats, rows: int) -> bool:
    """Whether the values are distinct whole numbers, in a range not much wider than the log."""
    values = np.sort(values)
    steps = np.diff(values)
    distinct = len(steps) >= FEWEST_STEPS and steps.min() >= 1
    return bool(
        distinct and np.ptp(values) < MOST_RANGE * rows and np.all(values == values.round())
    )
