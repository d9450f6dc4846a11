"""Balance tests: the treatment should move neither the covariates nor the number of rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dml4ssi.arrays import Floats, effective_size, positive
from dml4ssi.checks import CHECK_ALPHA
from dml4ssi.checks.significance import difference_p, significance_check
from dml4ssi.design.clock import hour_of_day
from dml4ssi.design.experiment import Experiment
from dml4ssi.design.spans import DAY
from dml4ssi.inference.outcome import Outcome
from dml4ssi.inference.result import Check
from dml4ssi.inference.variance import Variance, dof_limit
from dml4ssi.learn.memo import memoized
from dml4ssi.learn.sample import Predictions
from dml4ssi.log import CONTROL, TREATED

MOST_COVARIATES = 100  # that are tested
MOST_LEVELS = 8  # of a category that are tested: its first ones
ROWS_ALPHA = 2 * CHECK_ALPHA  # a single test, where the covariates have one each
FEWEST_DAYS = 3  # to learn each hour's usual number of rows from


@dataclass(frozen=True)
class BalanceSums:
    """Sums for the inverse-propensity-weighted difference in a covariate X between the arms.

    The weight is a = 1{treated}/π₁ − 1{control}/π₀. Rows that lack X are left out.
    """

    weighted_values: Floats  # by bin: Σ a·X
    weights: Floats  # by bin: Σ a
    total: float  # Σ X
    size: float  # the denominator of X's mean
    variance_moments: Floats  # Σ v, Σ v·X and Σ v·X², where v is the variance of a

    def p_value(self, auto: Variance) -> float:
        """Of the hypothesis that a·(X − mean X) has mean zero."""
        mean = self.total / positive(self.size)
        null_variance = float(self.variance_moments @ [mean**2, -2 * mean, 1])
        return difference_p(self.weighted_values, self.weights * mean, auto, null_variance)


def balance_sums(rows: Predictions) -> dict[str, BalanceSums]:
    """For each numeric covariate that the caller named, and for each category's first levels."""
    return _balance_sums(rows, rows.sample.observations.roles.named_covariates)


def pre_period_sums(rows: Predictions) -> dict[str, BalanceSums]:
    """For the covariates from before the experiment that the outcome model sees."""
    made = rows.sample.observations.roles.pre_period_of()
    return _balance_sums(rows, [name for name in made if name in rows.sample.features.columns])


def _balance_sums(rows: Predictions, covariates: Sequence[str]) -> dict[str, BalanceSums]:
    if not covariates:
        return {}
    sample, observations = rows.sample, rows.sample.observations
    weight = observations.totals(rows.weight(0) - rows.weight(1))
    weight_variance = observations.size**2 * (1 / rows.chance[0] + 1 / rows.chance[1])
    all_weights = sample.binned(weight)
    full_size = float(observations.size.sum())
    sums = {}
    for covariate in covariates[:MOST_COVARIATES]:
        for name, values in observations.features.as_numbers([covariate], MOST_LEVELS).items():
            weights, size = all_weights, full_size
            missing = np.isnan(values)
            if missing.any():
                values = np.nan_to_num(values)
                weights = sample.binned(weight * ~missing)
                size = float(observations.size[~missing].sum())
            weighted_variance = weight_variance * values
            moments = (
                weight_variance @ ~missing,
                weighted_variance.sum(),
                weighted_variance @ values,
            )
            sums[name] = BalanceSums(
                weighted_values=sample.binned(weight * values),
                weights=weights,
                total=float(observations.totals(values).sum()),
                size=size,
                variance_moments=np.array(moments),
            )
    return sums


def covariate_balance(covariates: Mapping[str, BalanceSums], auto: Variance) -> list[Check]:
    """Test that a·(X − mean X) has mean zero for each covariate, with Bonferroni's correction."""
    if not covariates:
        return []
    name, adjusted = _least_balanced(covariates, auto)
    finding = "No covariate differs by arm more than chance allows."
    if adjusted < CHECK_ALPHA:
        finding = f"Covariate {name!r} differs by arm more than chance allows (p = {adjusted:.2g})."
    remedy = (
        "Adjusting for something that the treatment moves removes part of the effect. If it was "
        "measured after the treatment, leave it out. If it is shared, give it as state. If "
        "users keep their arm over many rows, name their column in unit."
    )
    return [significance_check("covariate_balance", adjusted, finding, remedy)]


def pre_period_balance(covariates: Mapping[str, BalanceSums], auto: Variance) -> list[Check]:
    """The same test for the pre-period, which the treatment should not have reached."""
    if not covariates:
        return []
    name, adjusted = _least_balanced(covariates, auto)
    finding = "Before the experiment, the arms differed no more than chance allows."
    if adjusted < CHECK_ALPHA:
        finding = (
            f"The arms differed before the experiment more than chance allows, in {name!r} "
            f"(p = {adjusted:.2g})."
        )
    remedy = (
        "If the treatment had begun by then, adjusting for the pre-period removes part of the "
        'effect: give lookback="0d" (--lookback 0d). If it had not, the arms may not have been '
        "drawn at random, and turning it off would only hide that: check the assignment."
    )
    return [significance_check("pre_period_balance", adjusted, finding, remedy)]


def _least_balanced(covariates: Mapping[str, BalanceSums], auto: Variance) -> tuple[str, float]:
    """The covariate with the least p-value, and that p-value after Bonferroni's correction."""
    p_values = {name: sums.p_value(auto) for name, sums in covariates.items()}
    name = min(p_values, key=lambda key: p_values[key])
    return name, float(min(p_values[name] * len(p_values), 1))


def block_covariate_balance(
    covariates: Mapping[str, BalanceSums],
    auto: Variance,
    experiment: Experiment,
    incomplete: Outcome | None,
) -> list[Check]:
    """`covariate_balance` in a switchback, once for all the metrics that have the same rows.

    Each metric's carryover and variance would otherwise give chance another try. An outcome that
    is missing in some rows is named as `incomplete`, and gets a test of its own.
    """
    blocks = experiment.blocks
    design = blocks.start.tobytes(), blocks.arm.tobytes(), experiment.rows.tobytes()
    key = "covariate_balance", tuple(covariates), design, incomplete
    return memoized(key, partial(covariate_balance, covariates, auto))


def rows_by_arm(experiment: Experiment) -> Check:
    """Whether treated blocks hold more or fewer rows than their market and hour would suggest.

    It reads the design alone, so every metric of a log gets the same answer.
    """
    blocks = experiment.blocks
    filled = np.flatnonzero(experiment.rows)
    in_log = (blocks.end > blocks.start[filled].min()) & (blocks.start < blocks.end[filled].max())
    used = in_log & ((blocks.arm == TREATED) | (blocks.arm == CONTROL))
    rows = experiment.rows[used]
    length = (blocks.end - blocks.start)[used]
    treated = blocks.arm[used] == TREATED

    # A block is expected to have the rate of rows of its cell: its market, or its market and hour.
    cell = blocks.market[used].astype(np.int64) * 24
    if np.ptp(blocks.start[used]) >= FEWEST_DAYS * DAY and not experiment.mechanism.alternating:
        cell += hour_of_day(blocks.start[used])
    rate = np.bincount(cell, rows)[cell] / np.bincount(cell, length)[cell]
    expected = length * rate

    block_bin, bins = experiment.bins
    arm_residual = treated - treated.mean()

    def by_bin(values: Floats) -> Floats:
        return np.bincount(block_bin[used], values, bins).astype(np.float64)

    blocks_in_bin = by_bin(np.ones(len(rows)))
    dof = dof_limit(int(rows.sum()), effective_size(blocks_in_bin))
    mechanism = experiment.mechanism
    # A restricted design has less variance than independent coins, which is its purpose.
    restricted = mechanism.alternating or mechanism.strata or mechanism.across
    null_variance = 0.0 if restricted else float(treated.var() * np.sum((rows - expected) ** 2))
    p = difference_p(
        observed=by_bin(arm_residual * rows),
        expected=by_bin(arm_residual * expected),
        variance=Variance(blocks_in_bin, dof),
        null_variance=null_variance,
    )
    passed = p >= ROWS_ALPHA
    treated_ratio = rows[treated].sum() / expected[treated].sum()
    control_ratio = rows[~treated].sum() / expected[~treated].sum()
    lift = treated_ratio / control_ratio - 1
    finding = (
        f"The number of rows differs by arm {'no more' if passed else 'more'} than chance allows: "
        f"{lift:+.1%} in treated blocks (p = {p:.2g})."
    )
    remedy = (
        "If the treatment changes how many rows there are, a per-row mean compares different "
        'units. Use metric="total", "count" or "ratio" (--metric).'
    )
    return significance_check("rows_by_arm", p, finding, remedy, ROWS_ALPHA)
