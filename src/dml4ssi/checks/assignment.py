"""Whether units were assigned one by one, in the way that the analysis assumes."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from dml4ssi.arrays import Floats, Pair, positive
from dml4ssi.checks import ALARM
from dml4ssi.checks.exogenous import MISSING_ARRIVALS
from dml4ssi.errors import InputError
from dml4ssi.inference.result import Check
from dml4ssi.inference.spectrum import cosines
from dml4ssi.inference.variance import Variance
from dml4ssi.learn.sample import Predictions, Sample
from dml4ssi.log import CONTROL, OTHER, TREATED, Features, Log, Parts
from dml4ssi.log.order import by_market, lagged

SLIGHT_CORRELATION = 0.02  # less does no harm, however sure it is
SLIGHT_GROUPING = 0.1  # the same, for the rise in variance from rows that share an arm
GROUPING_Z = 7  # with few levels the sum is as skewed as a chi-square on one degree of freedom
SLOW_COSINES = 4  # enough to trace a rollout in a few stages
CROSS_FITTING = 2.5  # how far a learned propensity's errors may swell those cosines' variance
_DESIGNED_SHARE = "give as propensity the chance that was designed, never the share that you see."


def count_arms(logs: Parts[Log], head: Log, *, ordered: bool) -> bool:
    """Refuse a log with one arm, or one sorted by treatment. True if it has further arms."""

    def count(log: Log) -> list[int]:
        order = by_market(log.market)
        arm, market = log.arm[order], log.market[order]
        switches = np.count_nonzero((arm[1:] != arm[:-1]) & (market[1:] == market[:-1]))
        return [*(int(np.sum(arm == a)) for a in (TREATED, CONTROL, OTHER)), int(switches)]

    treated, control, other, switches = np.sum(logs.collect(count), axis=0)
    name = head.roles.treatment
    if not treated or not control:
        raise InputError(
            f"Column {name!r} has one arm only: {treated:,} treated rows and {control:,} controls. "
            "An effect needs both. Check the column, treated (--treated) and any filter."
        )
    expected, markets = 2 * treated * control / (treated + control), len(head.markets)
    few = max(2 * markets, min(expected / 20, 10 * markets))
    if ordered and head.roles.time is None and switches <= few and switches < expected / 5:
        raise InputError(
            f"The log looks sorted by treatment, not by time: {name!r} changes {switches:,} times "
            f"in {treated + control + other:,} rows. Name the column that gives the order with "
            'time (--time). If the rows have no order, direct_effect takes variance="iid" '
            "(--variance iid)."
        )
    return bool(other)


@dataclass(frozen=True)
class _LagSums:
    """Of a value in the previous row."""

    moments: Floats  # its count, its sum and the sum of its squares
    products: Floats  # with the treatment's residual, by bin
    residuals: Floats  # of the rows that have a previous one, by bin

    @staticmethod
    def of(sample: Sample, residual: Floats, values: Floats) -> "_LagSums":
        before = lagged(values, sample.units.market)
        present = ~np.isnan(before)
        before[~present] = 0
        moments = np.array([present.sum(), before.sum(), np.sum(before**2)])
        return _LagSums(moments, *(sample.binned(residual * v) for v in (before, present)))


@dataclass(frozen=True)
class AssignmentSums:
    """Of the treatment's residual, D − e."""

    learned: bool
    residuals: Pair  # of each arm's indicator, by bin
    squares: float
    arms: Pair  # rows of each, by bin
    expected: Floats  # rows of each arm
    past: Mapping[str, _LagSums]
    groups: Mapping[str, Floats]  # by category: its 1st, 2nd and 4th power, summed by level

    @staticmethod
    def of(rows: Predictions) -> "AssignmentSums":
        sample, learned = rows.sample, rows.sample.chance is None
        residual = sample.exposed[0] - rows.chance[0]
        past = {"treatment": sample.exposed[0] * 1.0, "outcome": sample.y}
        return AssignmentSums(
            learned,
            (sample.binned(residual), sample.binned(sample.exposed[1] - rows.chance[1])),
            float(np.sum(residual**2)),
            (sample.binned(sample.exposed[0]), sample.binned(sample.exposed[1])),
            np.array([chance.sum() for chance in rows.chance]),
            {name: _LagSums.of(sample, residual, values) for name, values in past.items()},
            {} if learned else _group_sums(sample.units.features, residual),
        )


def _group_sums(features: Features, residual: Floats) -> dict[str, Floats]:
    categories = [name for name in features.columns if name in features.levels]
    sums, powers = {}, (residual, residual**2, residual**4) if categories else ()
    for name in categories:
        known = ~np.isnan(features.columns[name])
        level, size = features.columns[name][known].astype(np.intp), len(features.levels[name])
        sums[name] = np.array([np.bincount(level, power[known], size) for power in powers]) * 1.0
    return sums


def assignment_checks(sums: AssignmentSums, auto: Variance, *, ordered: bool) -> list[Check]:
    found = [] if sums.learned else [_shares(sums, auto), *_groups(sums)]
    return [*found, _share_drift(sums, auto), _past(sums, auto)] if ordered else found


def _shares(sums: AssignmentSums, auto: Variance) -> Check:
    expected, p = sums.expected, min(map(auto.test, sums.residuals))
    seen = expected + [residuals.sum() for residuals in sums.residuals]
    finding = (
        f"{seen[0]:,.0f} rows are treated and {seen[1]:,.0f} are controls, where the stated "
        f"propensity expects {expected[0]:,.0f} and {expected[1]:,.0f}."
    )
    finding = finding if p >= ALARM else f"The log contradicts the stated design. {finding}"
    remedy = f"{MISSING_ARRIVALS}. If none is missing, {_DESIGNED_SHARE}"
    return Check("assignment", p >= ALARM, finding, remedy, p)


def even_arms(sums: AssignmentSums, auto: Variance) -> Check:
    """Where no propensity was stated, a learned one would explain away rows that were lost."""
    p, (treated, control) = auto.test(sums.arms[0] - sums.arms[1]), map(np.sum, sums.arms)
    finding = f"{treated:,.0f} rows are treated and {control:,.0f} are controls."
    if p < ALARM:
        finding = f"The arms are of unequal size, and no propensity says why. {finding}"
    remedy = f"{MISSING_ARRIVALS}. If the split was meant to be unequal, {_DESIGNED_SHARE}"
    return Check("assignment", p >= ALARM, finding, remedy, p)


def _groups(sums: AssignmentSums) -> list[Check]:
    """Whether rows of one level share their arm, as they do if a user keeps one coin."""
    tests = []
    for name, (total, squares, fourths) in sums.groups.items():
        pairs = float(np.sum(total**2 - squares))
        spread = np.sqrt(2 * positive(np.sum(squares**2 - fourths)))
        excess = pairs / positive(squares.sum())
        tests.append((pairs > GROUPING_Z * spread and excess > SLIGHT_GROUPING, excess, name))
    if not tests:
        return []
    failed, excess, name = max(tests)
    finding = "Rows that share a category's level were assigned independently, within chance."
    if failed:
        finding = (
            f"Rows with the same {name!r} share their arm far more often than the stated "
            "propensity allows."
        )
    remedy = (
        "The interval takes each row to have its own coin, and is too narrow if they share one. "
        "If each level had a chance of its own by design, give that as propensity. Otherwise give "
        "direct_effect one row for each unit that was randomised. Do not do so for "
        "long_run_effect, which needs every arrival."
    )
    return [Check("grouped_assignment", not failed, finding, remedy, float(excess))]


def _share_drift(sums: AssignmentSums, auto: Variance) -> Check:
    """Whether the treatment's residual has a slow swing, as in a staged rollout."""
    filled = auto.counts > 0
    slow = cosines(sums.residuals[0][filled], auto.counts[filled])[:SLOW_COSINES]
    explained = float(np.sum(slow**2) / positive(sums.squares))
    statistic = explained * auto.counts.sum() / (CROSS_FITTING if sums.learned else 1)
    p = float(special.chdtrc(max(len(slow), 1), statistic))
    failed = p < ALARM / 10 and explained > SLIGHT_CORRELATION**2
    finding = "The treated share follows the propensities from the start of the log to its end."
    if failed:
        finding = "The treated share changes over time in a way that the propensities do not."
    remedy = (
        "Any trend in the outcome is then mistaken for an effect. For a staged rollout, give each "
        "row's designed chance as a propensity column, or analyse one stage."
    )
    return Check("share_drift", not failed, finding, remedy, p)


def _past(sums: AssignmentSums, auto: Variance) -> Check:
    tests = []
    for name, lag in sums.past.items():
        rows, total, squares = lag.moments
        mean = total / max(rows, 1)
        products = lag.products - mean * lag.residuals
        scale = np.sqrt(positive(sums.squares * (squares - total * mean)))
        correlation = float(products.sum() / scale)
        failed = (
            auto.test(products) * len(sums.past) < ALARM and abs(correlation) > SLIGHT_CORRELATION
        )
        tests.append((failed, abs(correlation), correlation, name))
    failed, _, correlation, name = max(tests)
    finding = "Given the logged columns, the previous row does not predict the treatment."
    if failed:
        finding = (
            f"Treatment depends on the past beyond the logged state: it has a correlation of "
            f"{correlation:.2f} with the previous row's {name}."
        )
    remedy = (
        "Something unlogged may drive both treatment and outcome. Add what the assignment rule "
        "looks at to state. If treatment came in blocks, give their design to global_effect or "
        "long_run_effect."
    )
    return Check("past_dependence", not failed, finding, remedy, correlation)
