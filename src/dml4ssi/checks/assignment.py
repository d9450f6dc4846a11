"""Checks of an A/B test's assignment: sample ratio mismatch, drift, and dependence on the past.

If the propensities are right, the treatment's residual D − e has mean zero overall, in every
period, and given the previous row.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from dml4ssi.arrays import Floats, Mask, Pair, effective_size, positive
from dml4ssi.checks import CHECK_ALPHA, srm_alpha
from dml4ssi.checks.balance import (
    BalanceSums,
    balance_sums,
    covariate_balance,
    pre_period_balance,
    pre_period_sums,
)
from dml4ssi.checks.exogenous import MISSING_ARRIVALS
from dml4ssi.checks.significance import difference_p
from dml4ssi.checks.units import visits_by_arm
from dml4ssi.errors import InputError, TooShort
from dml4ssi.inference.result import Check
from dml4ssi.inference.variance import StandardError, Variance
from dml4ssi.learn.memo import memoized
from dml4ssi.learn.sample import Predictions, Sample
from dml4ssi.log import CONTROL, OTHER, TREATED, Log, Parts
from dml4ssi.log.cluster_index import HASH_GROUPS
from dml4ssi.log.order import by_market, lagged

SLIGHT_CORRELATION = 0.02  # less does no harm, however significant it is
DRIFT_ALPHA = CHECK_ALPHA / 10  # a rollout in stages is far beyond any level
CONTINUITY = 0.5  # of a count, for its normal approximation
SLOW_COSINES = 4  # the lowest frequencies; enough to trace a rollout in a few stages
REFERENCE_COSINES = 32  # the next ones, which show the noise in a weighted log
LEARNED_INFLATION = 2.5  # how far a learned propensity's errors may swell the slow ones' variance
_DESIGNED_SHARE = "give as propensity the chance that was designed, never the share that you see."


def count_arms(logs: Parts[Log], head: Log, *, ordered: bool, in_blocks: bool = False) -> bool:
    """Refuse a log with one arm, or one sorted by treatment. True if it has further arms."""

    def count(log: Log) -> list[int]:
        order = by_market(log.market)
        arm, market = log.arm[order], log.market[order]
        arm_sizes = [int(np.sum(arm == code)) for code in (TREATED, CONTROL, OTHER)]
        switches = np.count_nonzero((arm[1:] != arm[:-1]) & (market[1:] == market[:-1]))
        return [*arm_sizes, int(switches)]

    treated, control, other, switches = np.sum(logs.collect(count), axis=0)
    name = head.roles.treatment
    if not treated or not control:
        refusal = TooShort if in_blocks else InputError
        raise refusal(
            f"Column {name!r} has one arm only: {treated:,} treated rows and {control:,} controls. "
            "An effect needs both. Check the column, treated (--treated) and any filter."
        )
    # As in a runs test: a random order switches this often, a sorted one about once a market.
    expected_switches = 2 * treated * control / (treated + control)
    markets = len(head.markets)
    most_if_sorted = max(2 * markets, min(expected_switches / 20, 10 * markets))
    looks_sorted = switches <= most_if_sorted and switches < expected_switches / 5
    if ordered and head.roles.time is None and looks_sorted:
        raise InputError(
            f"The log looks sorted by treatment, not by time: {name!r} changes {switches:,} times "
            f"in {treated + control + other:,} rows. Name the column that gives the order with "
            'time (--time). If the rows have no order, direct_effect takes variance="iid" '
            "(--variance iid)."
        )
    return bool(other)


@dataclass(frozen=True)
class _LagSums:
    """Sums for the correlation of D − e with a value in the market's previous row."""

    moments: Floats  # the lagged value's count, its sum and the sum of its squares
    products: Floats  # by bin: D − e times the lagged value
    residuals: Floats  # by bin: D − e, in the rows that have a lagged value

    @staticmethod
    def of(sample: Sample, residual: Floats, values: Floats) -> "_LagSums":
        market, unit = sample.observations.market, sample.observations.unit
        previous = lagged(values, market)
        present = ~np.isnan(previous)
        if unit is not None:  # an earlier row of the same unit shares its assignment
            present &= lagged(unit * 1.0, market) != unit * 1.0
        previous[~present] = 0
        return _LagSums(
            moments=np.array([present.sum(), previous.sum(), np.sum(previous**2)]),
            products=sample.binned(residual * previous),
            residuals=sample.binned(residual * present),
        )


@dataclass(frozen=True)
class AssignmentSums:
    """Sums of the treatment's residual, D − e. Pairs are (treated, control).

    Counts are of rows. Where units keep their arm they are of units, so each unit counts once.
    """

    learned: bool  # the propensity was learned, not stated
    by_unit: bool  # units keep their arm
    weighted: bool
    residuals: Pair  # by bin: each arm's observed count less its expected one
    row_residuals: Floats  # by bin: D − e, with every row counted
    squares: float  # Σ (D − e)², over rows
    observed: Pair  # by bin: each arm's count
    rows: Floats  # in each arm
    expected: Floats  # each arm's count, according to the propensities
    count_variance: Floats  # and that count's variance, Σ π·(1 − π)
    lagged: Mapping[str, _LagSums]  # of the previous row's treatment and outcome
    balance: Mapping[str, BalanceSums]  # by covariate
    pre_period: Mapping[str, BalanceSums]

    @property
    def noun(self) -> str:
        return "units" if self.by_unit else "rows"

    @staticmethod
    def of(rows: Predictions) -> "AssignmentSums":
        sample, observations = rows.sample, rows.sample.observations
        learned = sample.chance is None
        weighted = observations.roles.weights is not None
        portion = 1.0 if observations.portion is None else observations.portion

        def count_by_bin(values: Floats | Mask) -> Floats:
            return np.asarray(sample.binned(observations.totals(values * portion)))

        observed = [count_by_bin(exposed) for exposed in sample.exposed]
        expected = [count_by_bin(chance) for chance in rows.chance]
        residual = sample.exposed[0] - rows.chance[0]
        lag_sums = {}
        if not weighted:  # which row came before a weighted one is not known
            lag_sums["treatment"] = _LagSums.of(sample, residual, sample.exposed[0] * 1.0)
            lag_sums["outcome"] = _LagSums.of(sample, residual, sample.y)
        return AssignmentSums(
            learned=learned,
            by_unit=observations.portion is not None,
            weighted=weighted,
            residuals=(observed[0] - expected[0], observed[1] - expected[1]),
            row_residuals=sample.binned(observations.totals(residual)),
            squares=float(np.sum(observations.totals(residual) ** 2)),
            observed=(observed[0], observed[1]),
            rows=np.array([observations.count(exposed) for exposed in sample.exposed], np.float64),
            expected=np.sum(expected, axis=1),
            count_variance=np.array([np.sum(portion * pi * (1 - pi)) for pi in rows.chance]),
            lagged=lag_sums,
            balance={} if learned else balance_sums(rows),
            pre_period=pre_period_sums(rows),
        )


def assignment_checks(
    sums: AssignmentSums, auto: Variance, *, ordered: bool, looks: int
) -> list[Check]:
    """The checks of a stated propensity; and if the rows are `ordered`, those along time."""
    checks = []
    if not sums.learned:
        checks.append(_once(_sample_ratio_mismatch, sums, auto, srm_alpha(looks)))
        checks += covariate_balance(sums.balance, auto)
    checks += pre_period_balance(sums.pre_period, auto)
    if ordered:
        checks.append(_once(_share_drift, sums, auto, DRIFT_ALPHA))
        if sums.lagged:
            checks.append(_past_dependence(sums, auto))
    return checks


def _once(
    check: Callable[[AssignmentSums, Variance, float], Check],
    sums: AssignmentSums,
    auto: Variance,
    alpha: float,
) -> Check:
    """A check of the design, run once for all the outcomes that have the same rows."""
    key = check.__name__, alpha, sums.row_residuals.tobytes(), sums.expected.tobytes()
    return memoized(key, partial(check, sums, auto, alpha))


def unit_visit_checks(sums: AssignmentSums, auto: Variance) -> list[Check]:
    """Whether the treatment changes the rows per unit, where units were randomised."""
    if sums.learned or not sums.by_unit:
        return []
    check = visits_by_arm(
        unit_residuals=sums.residuals[0],
        row_residuals=sums.row_residuals,
        rows=sums.rows,
        units=np.sum(sums.observed, axis=1),
        auto=auto,
        units_by_bin=sums.observed,
    )
    return [check]


def _unit_hint(auto: Variance) -> str:
    hint = " If users keep their arm over many rows, name their column in unit (--unit)."
    return "" if auto.unit_shares.size else hint


def _sample_ratio_mismatch(sums: AssignmentSums, auto: Variance, alpha: float) -> Check:
    """Sample ratio mismatch (SRM): each arm's count against what the stated propensity expects."""
    units_switch_arms = auto.unit_shares.size and not sums.by_unit
    if sums.weighted or units_switch_arms:  # some rows may share a coin, such as a visit's
        by_arm = zip(sums.observed, sums.residuals, strict=True)
        p = min(difference_p(counts, counts - residuals, auto) for counts, residuals in by_arm)
    else:  # the design gives the variance, and an estimate of it can be wide enough to hide a loss
        excess = np.abs(np.sum(sums.residuals, axis=1))
        z = np.maximum(excess - CONTINUITY, 0) / np.sqrt(positive(sums.count_variance))
        p = StandardError(1.0).p_value(float(z.max()))
    expected = sums.expected
    observed = expected + [residuals.sum() for residuals in sums.residuals]
    finding = (
        f"{observed[0]:,.0f} {sums.noun} are treated and {observed[1]:,.0f} are controls, where "
        f"the stated propensity expects {expected[0]:,.0f} and {expected[1]:,.0f}."
    )
    passed = p >= alpha
    if not passed:
        finding = f"The log contradicts the stated design. {finding}"
    remedy = f"{MISSING_ARRIVALS}. If none is missing, {_DESIGNED_SHARE}{_unit_hint(auto)}"
    return Check("assignment", passed, finding, remedy, p, p_value=p, alpha=alpha)


def even_split_check(sums: AssignmentSums, auto: Variance, looks: int) -> Check:
    """Sample ratio mismatch against an even split, where no propensity was stated.

    A learned propensity would explain away rows that were lost.
    """
    p = auto.test(sums.observed[0] - sums.observed[1])
    treated, control = map(np.sum, sums.observed)
    finding = f"{treated:,.0f} {sums.noun} are treated and {control:,.0f} are controls."
    alpha = srm_alpha(looks)
    if p < alpha:
        finding = f"The arms are of unequal size, and no propensity says why. {finding}"
    remedy = f"{MISSING_ARRIVALS}. If the split was meant to be unequal, {_DESIGNED_SHARE}"
    remedy += _unit_hint(auto)
    return Check("assignment", p >= alpha, finding, remedy, p, p_value=p, alpha=alpha)


def _share_drift(sums: AssignmentSums, auto: Variance, alpha: float) -> Check:
    """Whether D − e has a slow swing, as in a staged rollout.

    An F test of the mean square of its lowest cosine coefficients, against their variance under
    independent assignment. It fails only if they also explain more than a slight share of D − e.
    """
    unadjusted = auto.unadjusted()
    coefficients = unadjusted.cosines(sums.row_residuals)
    slow = coefficients[:SLOW_COSINES]
    reference = coefficients[SLOW_COSINES:][:REFERENCE_COSINES]
    r_squared = float(np.sum(slow**2) / positive(sums.squares))

    null_variance = sums.squares / float(auto.counts.sum())
    null_dof = np.inf
    within_units = unadjusted.within_unit_power(sums.row_residuals, SLOW_COSINES)
    if within_units is not None:  # units that come and go in their own time swing the share too
        null_variance = within_units
        effective_units = effective_size(auto.unit_shares)
        null_dof = SLOW_COSINES * min(HASH_GROUPS, effective_units) / 2
    elif sums.weighted and len(reference) and np.mean(reference**2) > null_variance:
        # The rows that a weighted one stands for may share their assignment.
        null_variance = float(np.mean(reference**2))
        null_dof = len(reference)

    inflation = LEARNED_INFLATION if sums.learned else 1
    f_statistic = np.mean(slow**2) / positive(null_variance) / inflation
    p = float(special.fdtrc(max(len(slow), 1), min(null_dof, 1e9), f_statistic))
    failed = p < alpha and r_squared > SLIGHT_CORRELATION**2
    finding = "The treated share follows the propensities from the start of the log to its end."
    if failed:
        finding = "The treated share changes over time in a way that the propensities do not."
    remedy = (
        "Any trend in the outcome is then mistaken for an effect. For a staged rollout, give each "
        "row's designed chance as a propensity column, or analyse one stage."
    )
    return Check("share_drift", not failed, finding, remedy, p, p_value=p, alpha=alpha)


def _past_dependence(sums: AssignmentSums, auto: Variance) -> Check:
    """Whether D − e is correlated with the previous row's treatment or outcome (Bonferroni)."""
    # Among few units, the others lean a little to the arm that a row's own unit did not get.
    inverse_effective_units = np.sum(auto.unit_shares**2)
    tolerated = SLIGHT_CORRELATION + 2 * inverse_effective_units
    tests = []
    for name, lag in sums.lagged.items():
        rows, total, squares = lag.moments
        mean = total / max(rows, 1)
        centred_products = lag.products - mean * lag.residuals
        scale = np.sqrt(positive(sums.squares * (squares - total * mean)))
        correlation = float(centred_products.sum() / scale)
        # Where a few rare events all precede one arm, their products show too little variance. The
        # variance under independent assignment does not, so the test takes the larger p-value.
        independent_p = StandardError(1.0).p_value(correlation * np.sqrt(rows))
        adjusted_p = max(auto.test(centred_products), independent_p) * len(sums.lagged)
        failed = adjusted_p < CHECK_ALPHA and abs(correlation) > tolerated
        tests.append((failed, abs(correlation), correlation, name, min(adjusted_p, 1.0)))
    failed, _, correlation, name, p = max(tests)  # a failure, and then the largest correlation
    finding = "Given the logged columns, the previous row does not predict the treatment."
    if failed:
        finding = (
            f"Treatment depends on the past beyond the logged state: it has a correlation of "
            f"{correlation:.2f} with the previous row's {name}."
        )
    remedy = (
        "If users keep their arm over many rows, name their column in unit (--unit). If treatment "
        "came in blocks, give their design to global_effect or long_run_effect. Otherwise "
        "something unlogged may drive both treatment and outcome: add what the assignment rule "
        "looks at to state."
    )
    return Check(
        "past_dependence", not failed, finding, remedy, correlation, p_value=p, alpha=CHECK_ALPHA
    )
