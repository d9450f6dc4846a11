"""Whether units were assigned one by one, in the way that the analysis assumes."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from dml4ssi.arrays import Floats
from dml4ssi.effects.aipw import Scored
from dml4ssi.effects.diagnostics import Tally
from dml4ssi.errors import InputError
from dml4ssi.inference.checks import ALARM
from dml4ssi.inference.result import Check
from dml4ssi.inference.spectrum import cosines
from dml4ssi.inference.variance import Variance
from dml4ssi.log.features import Features
from dml4ssi.log.order import by_market, lagged
from dml4ssi.log.parts import Parts
from dml4ssi.log.rows import CONTROL, OTHER, TREATED, Log

PAST = ("the previous row's treatment", "the previous row's outcome")
SLIGHT_CORRELATION = 0.02
SLOW_COSINES = 4
CROSS_FITTING = 2.5  # how far a learned propensity's errors may swell those cosines' variance
SLIGHT_GROUPING = 0.1


def count_arms(logs: Parts[Log], head: Log, *, ordered: bool) -> bool:
    """Refuse a log with one arm, or one sorted by treatment. True if it has further arms."""

    def tally(log: Log) -> list[int]:
        order = by_market(log.market)
        arm, market = log.arm[order], log.market[order]
        switches = np.count_nonzero((arm[1:] != arm[:-1]) & (market[1:] == market[:-1]))
        return [*(int(np.sum(arm == a)) for a in (TREATED, CONTROL, OTHER)), int(switches)]

    treated, control, other, switches = np.sum(logs.collect(tally), axis=0)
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
            'time (--time), or if the rows have no order use variance="iid" (--variance iid).'
        )
    return bool(other)


def assignment_tally(bins: int, scored: Scored) -> dict[Any, Any]:
    """Sums of the treatment's residual, alone and times the previous row's values."""
    problem = scored.problem
    total = partial(np.bincount, problem.bin.astype(np.intp), minlength=bins)
    surprise = problem.exposed[0] - scored.chance[0]
    tally: dict[Any, Any] = {
        ("surprise", 0): total(surprise),
        ("surprise", 1): total(problem.exposed[1] - scored.chance[1]),
        "expected": np.array([chance.sum() for chance in scored.chance]),
    }
    for name, values in zip(PAST, (problem.exposed[0] * 1.0, problem.y), strict=True):
        before = lagged(values, problem.log.market)
        present = ~np.isnan(before)
        before[~present] = 0
        tally["past", name] = np.array([total(surprise * before), total(surprise * present)])
        tally["moments", name] = np.array([present.sum(), before.sum(), np.sum(before**2)])
    if problem.chance is not None:
        tally |= _group_tally(problem.log.features, surprise)
    return tally


def _group_tally(features: Features, surprise: Floats) -> dict[Any, Any]:
    """For each category, sums by level of the treatment's residual and of its even powers."""
    categories = [name for name in features.columns if name in features.levels]
    if not categories:
        return {}
    powers = (surprise, surprise**2, surprise**4)
    tally = {}
    for name in categories:
        known = ~np.isnan(features.columns[name])
        level, size = features.columns[name][known].astype(np.intp), len(features.levels[name])
        tally["group", name] = np.array([np.bincount(level, p[known], size) for p in powers])
    return tally


def assignment_checks(tally: Tally, auto: Variance, *, ordered: bool) -> Sequence[Check]:
    found = [] if tally["learned"] else [_shares(tally, auto), *_groups(tally)]
    return [*found, _share_drift(tally, auto), _past(tally, auto)] if ordered else found


def _shares(tally: Tally, auto: Variance) -> Check:
    expected = tally["expected"]
    seen = expected + [tally["surprise", side].sum() for side in (0, 1)]
    p = min(auto.test(tally["surprise", side]) for side in (0, 1))
    finding = (
        f"{seen[0]:,.0f} rows are treated and {seen[1]:,.0f} are controls, where the stated "
        f"propensity expects {expected[0]:,.0f} and {expected[1]:,.0f}."
    )
    return Check(
        "assignment",
        p >= ALARM,
        finding if p >= ALARM else f"The log contradicts the stated design. {finding}",
        "Check the propensity, and whether rows of one arm were lost. Leave propensity out to "
        "have it learned.",
        p,
    )


def _groups(tally: Tally) -> list[Check]:
    """Whether rows of one level share their arm, as they do if a user keeps one coin."""
    tests = []
    for name in (key[1] for key in tally if key[0] == "group"):
        total, squares, fourths = tally["group", name]
        pairs = float(np.sum(total**2 - squares))
        spread = np.sqrt(2 * max(np.sum(squares**2 - fourths), 1e-300))
        excess = pairs / max(squares.sum(), 1e-300)
        # With few levels the sum is as skewed as a chi-square on one degree of freedom.
        tests.append((pairs > 7 * spread and excess > SLIGHT_GROUPING, excess, name))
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
        "Give one row for each unit that was randomised, or each level's own propensity."
    )
    return [Check("grouped_assignment", not failed, finding, remedy, float(excess))]


def _share_drift(tally: Tally, auto: Variance) -> Check:
    """Whether the treatment's residual has a slow swing, as in a staged rollout."""
    filled = auto.counts > 0
    slow = cosines(tally["surprise", 0][filled], auto.counts[filled])[:SLOW_COSINES]
    explained = float(np.sum(slow**2) / max(tally["brier"], 1e-300))
    statistic = explained * tally["rows"] / (CROSS_FITTING if tally["learned"] else 1)
    p = float(special.chdtrc(max(len(slow), 1), statistic))
    failed = p < ALARM / 10 and explained > SLIGHT_CORRELATION**2
    finding = "The treated share follows the propensities from the start of the log to its end."
    if failed:
        finding = "The treated share changes over time in a way that the propensities do not."
    remedy = (
        "Any trend in the outcome is then mistaken for an effect. For a staged rollout, give each "
        "row's chance as a propensity column, or analyse one stage."
    )
    return Check("share_drift", not failed, finding, remedy, p)


def _past(tally: Tally, auto: Variance) -> Check:
    tests = []
    for name in PAST:
        rows, total, squares = tally["moments", name]
        mean = total / max(rows, 1)
        sums = tally["past", name][0] - mean * tally["past", name][1]
        scale = np.sqrt(max(tally["brier"] * (squares - total * mean), 1e-300))
        correlation = float(sums.sum() / scale)
        failed = auto.test(sums) * len(PAST) < ALARM and abs(correlation) > SLIGHT_CORRELATION
        tests.append((failed, abs(correlation), correlation, name))
    failed, _, correlation, name = max(tests)
    finding = "Given the logged columns, the previous row does not predict the treatment."
    if failed:
        finding = (
            f"Treatment depends on the past beyond the logged state: it has a correlation of "
            f"{correlation:.2f} with {name}."
        )
    remedy = (
        "Something unlogged may drive both treatment and outcome. Add what the assignment rule "
        "looks at to state. If treatment came in blocks, use global_effect."
    )
    return Check("past_dependence", not failed, finding, remedy, correlation)
