"""The sums behind a Result's sensitivity to hidden confounding."""

from collections.abc import Sequence

import numpy as np

from dml4ssi.arrays import Floats, Pair, positive
from dml4ssi.errors import InputError
from dml4ssi.inference.contrast import Arms
from dml4ssi.inference.sensitivity import Sensitivity, with_robustness
from dml4ssi.inference.variance import Variance
from dml4ssi.learn.sample import Predictions


def plain_residuals(rows: Predictions) -> Pair:
    return rows.sample.y - rows.f[0], rows.sample.y - rows.f[1]


def scale_scores(rows: Predictions, residuals: Pair, ratios: Pair | None) -> list[Pair]:
    """Scores of (σ², ν²), twice: ν² in its orthogonal form, and plainly for when that is negative.

        a = ω₁·D/e₁ − ω₀·(1 − D)/e₀,    ν² = mean[2·(ω₁²/e₁ + ω₀²/e₀) − a²] = mean a²

    ω are the `ratios` of a launch's states to the log's, and otherwise 1.
    """
    (treated, control), ratio = rows.sample.exposed, ratios or (1.0, 1.0)
    squares = treated * residuals[0] ** 2 + control * residuals[1] ** 2
    plain = (ratio[0] * rows.weight(0) - ratio[1] * rows.weight(1)) ** 2
    expected = ratio[0] ** 2 / rows.chance[0] + ratio[1] ** 2 / rows.chance[1]
    return [(squares, 2 * expected - plain), (squares, plain)]


def sensitivity(
    effect: Floats,
    scales: Sequence[Arms],
    variance: Variance,
    level: float,
    slope: float,
    step: float,
) -> Sensitivity | None:
    """`slope` turns the scored outcome's mean into the metric. None where nothing varies."""
    counts = variance.counts
    usable = [arms for arms in scales if min(total.sum() for total in arms.totals) > 0]
    if not usable:
        return None
    residual, weight = (usable[0].level(side, counts) for side in (0, 1))
    sigma2, nu2, estimate = (float(s.sum() / counts.sum()) for s in (residual, weight, effect))
    scale = float(np.sqrt(sigma2 * nu2))
    series = slope * (sigma2 * weight + nu2 * residual) / (2 * scale)
    try:
        own, error = variance.std_error(effect), variance.std_error(series).value
        # The correlation from two variances, so that it is whichever variance the result has.
        first, second = effect, series * (own.value / error if error else 0)
        plus, minus = (variance.std_error(first + sign * second).value ** 2 for sign in (1, -1))
    except InputError:  # an m-dependent variance can be negative for these series alone
        return None
    correlation = float((plus - minus) / positive(plus + minus))
    return with_robustness(
        Sensitivity(
            estimate, own.value, slope * scale, error, correlation, own.quantile(level), step
        )
    )
