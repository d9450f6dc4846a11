"""Whether the log is long enough, and stationary enough, for a long-run (HAC) variance."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from dml4ssi.arrays import Floats, Ints, positive
from dml4ssi.checks import CHECK_ALPHA
from dml4ssi.checks.blocks import REFUSED_PERIODS
from dml4ssi.errors import TooShort
from dml4ssi.inference.result import Check, Result
from dml4ssi.inference.spectrum import effective_samples
from dml4ssi.inference.variance import FEWEST_DOF, Variance
from dml4ssi.log import Roles
from dml4ssi.remarks import Remark

FEWEST_EFFECTIVE_SAMPLES = 12  # with fewer the interval under-covers
SLOW_COSINES = 8  # the lowest frequencies, which hold the memories that are too long
REFERENCE_COSINES = 12  # those after the first, against which a trend is judged
SLIGHT_DRIFT = 0.3  # standard deviations; less does no harm, however significant it is
TESTED_COSINES = (2, 16, 128)  # for a trend, for swings over days, and for swings over hours
MOST_ERROR_RATIO = 1.5  # of the automatic standard error to the one that the caller chose


def require_periods(counts: Ints, roles: Roles) -> None:
    """Refuse a weighted summary table with too few periods to show how they vary."""
    if (periods := np.count_nonzero(counts)) < REFUSED_PERIODS:
        raise TooShort(
            f"The weighted rows fall in {periods} periods of {roles.time!r}, too few to show how "
            "the effect varies. Use shorter periods. If the rows that they stand for do not depend "
            'on each other, direct_effect takes variance="iid" (--variance iid).'
        )


def memory(scores: Floats, auto: Variance) -> Check:
    """The effective sample size of each state, and of the scores, which are given by bin."""
    cosines = {f"the state {name!r}": values for name, values in auto.state_cosines.items()}
    score_cosines = auto.cosines(scores)
    # A user who stays for weeks is a slow part of the scores too, but one that is allowed for.
    within_units = auto.within_unit_power(scores, SLOW_COSINES)
    if within_units is None or np.mean(score_cosines[:SLOW_COSINES] ** 2) > 2 * within_units:
        cosines["the scores"] = score_cosines
    rows = round(float(auto.counts.sum()))
    sample_sizes = {name: effective_samples(values) for name, values in cosines.items()}
    name = min(sample_sizes, key=lambda key: sample_sizes[key], default="")
    fewest = sample_sizes.get(name, np.inf)
    finding = "Nothing logged has a memory that is long against the log."
    if np.isfinite(fewest):
        finding = (
            f"The memory of {name} is about {rows / fewest:,.0f} rows, so the log holds about "
            f"{fewest:,.0f} independent stretches."
        )
    if fewest < FEWEST_EFFECTIVE_SAMPLES:
        finding = f"The log is too short for its memory. {finding}"
    remedy = (
        f"With fewer than {FEWEST_EFFECTIVE_SAMPLES} the interval is too narrow, and describes "
        "only the conditions seen so far. Log for longer."
    )
    value = float(fewest) if np.isfinite(fewest) else None
    return Check("memory", bool(fewest >= FEWEST_EFFECTIVE_SAMPLES), finding, remedy, value)


def drift(state: Mapping[str, Floats], rows: int) -> list[Check]:
    """A trend test for each state, from the cosine coefficients of its standardised values.

    The first coefficient is the trend. An F test compares it with the next ones, with Bonferroni's
    correction over the states.
    """
    p_values, change = {}, {}
    for name, cosines in state.items():
        if len(cosines) <= REFERENCE_COSINES:
            continue
        trend, reference = cosines[0], cosines[1:][:REFERENCE_COSINES]
        f_statistic = trend**2 / positive(np.mean(reference**2))
        p_values[name] = special.fdtrc(1, REFERENCE_COSINES, f_statistic)
        change[name] = -2 * np.sqrt(2 / rows) * trend  # of that half cosine, from start to end
    if not p_values:
        return []
    drifting = [
        name
        for name, p in p_values.items()
        if p * len(p_values) < CHECK_ALPHA and abs(change[name]) > SLIGHT_DRIFT
    ]
    name = min(drifting or p_values, key=lambda key: p_values[key])
    finding = "The state shows no drift beyond its usual wandering."
    if drifting:
        finding = (
            f"The state {name!r} drifts by {change[name]:+.1f} standard deviations from the start "
            "of the log to its end."
        )
    remedy = (
        "The estimate averages over conditions that were changing, and may not carry forward. "
        "Analyse a stable period, or compare the early and the late part."
    )
    p, size = float(min(p_values[name] * len(p_values), 1)), float(change[name])
    return [Check("drift", not drifting, finding, remedy, size, p_value=p, alpha=CHECK_ALPHA)]


def depends_along_time(cosines: Floats, variance: float) -> bool:
    """Whether the scores' slow swings are larger than those of independent rows of this variance.

    For such rows, the first k squared cosine coefficients add up to the variance times a χ² on k
    degrees. A few k are tried, with Bonferroni's correction.
    """
    counts = np.minimum(TESTED_COSINES, len(cosines))
    statistics = np.cumsum(cosines**2)[counts - 1] / positive(variance)
    return bool(special.chdtrc(counts, statistics).min() * len(counts) < CHECK_ALPHA)


def variance_warnings(result: Result, scores: Floats, auto: Variance) -> list[Remark]:
    """Whether a variance that the caller chose is much smaller than the automatic one."""
    if result.variance == "auto" or auto.most_dof < FEWEST_DOF:
        return []
    ratio = auto.std_error(scores).value / positive(result.std_error)
    text = (
        f'variance="auto" gives a standard error {ratio:.1f} times as large, so '
        f'"{result.variance}" may miss dependence between rows.'
    )
    return [Remark("narrow_variance", text)] if ratio > MOST_ERROR_RATIO else []
