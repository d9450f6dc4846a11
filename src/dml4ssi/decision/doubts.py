"""Whether a warning could change a metric's standing.

A warning is of one of three kinds. The interval may be too narrow, by a factor that is known
roughly. The estimate may be biased, within bounds. Or the log has a fault of unknown size.
"""

from collections.abc import Iterable
from enum import Enum, auto

from dml4ssi.checks import effective_looks
from dml4ssi.checks.scores import DOMINANT_ROWS
from dml4ssi.decision.standing import Gap, Standing
from dml4ssi.inference.result import Check, Result
from dml4ssi.inference.variance import StandardError
from dml4ssi.remarks import Code, Remark

# How many times as wide the interval might have to be: 2 for a fault of a standard error or so.
WIDENING: dict[Code, float] = {
    **dict.fromkeys(("counter_covariate", "dominant_unit", "drift"), 2),
    **dict.fromkeys(("identifier_covariate", "long_pieces", "nuisance_fit", "ties"), 2),
    "stray_times": 2,
    **dict.fromkeys(("blocks", "memory", "returning_units", "sample_size"), 3),
    **dict.fromkeys(("state_overlap", "uncertain_carryover", "units"), 3),
}
ALARM_BUDGET = 0.03  # the chance that a healthy experiment is ever doubted for a significant test
HIGHEST_RATE = 0.02  # a check with a more lenient level has further conditions for an alarm
NEVER_CHANCE = ("assignment",)  # its own level allows for the looks


class Weight(Enum):
    MOOT = auto()  # it could not change the standing
    OPEN = auto()  # it could, and more rows may show that it does not
    FIRM = auto()  # it does, or it is a fault that no rows will cure


def alarm_scale(results: Iterable[Result]) -> float:
    """The factor on every check's level that keeps them all within ALARM_BUDGET.

    This is a weighted Bonferroni correction, over metrics, arms and looks. A check of the design
    has the same p-value for every metric, and counts once.
    """
    levels = {}
    for result in results:
        looks = effective_looks(result.look.looks if result.look else 1)
        for check in result.checks:
            if check.alpha is not None:
                levels[check.name, check.p_value] = min(check.alpha, HIGHEST_RATE) * looks
    return ALARM_BUDGET / max(sum(levels.values()), ALARM_BUDGET)


def is_chance_alarm(standing: Standing, warning: Remark, scale: float) -> bool:
    """Whether it is a significance test that would pass at its share of the budget.

    An alarm with bounds only puts a settled metric off to the next look, if there is one. That
    withholds nothing, so it is heeded at the check's own level.
    """
    assert standing.result is not None
    check = _failed_check(warning, standing.result)
    if check is None or check.p_value is None or check.alpha is None:
        return False
    if check.bounds and standing.has_looks_left and standing.status != "unsettled":
        return False
    return check.name not in NEVER_CHANCE and check.p_value >= check.alpha * scale


def weigh(standing: Standing, warning: Remark) -> Weight:
    """By where the metric would stand if its interval allowed for the warning."""
    gap = _allowing_for(standing, warning)
    if gap is None:
        return Weight.FIRM
    status = standing.status_at(gap)
    if "unsettled" in (status, standing.status):
        return Weight.OPEN
    return Weight.MOOT if status == standing.status else Weight.FIRM


def _allowing_for(standing: Standing, warning: Remark) -> Gap | None:
    """The gap to the bar, with an interval that allows for the warning. None if none can."""
    result = standing.result
    assert result is not None
    gap = standing.gap(result)
    if warning.code == "spillover":
        return standing.gap(standing.launch_effect) if standing.launch_effect else None
    if warning.code in WIDENING:
        return gap.widened(WIDENING[warning.code])
    if warning.code == "dominant_rows":
        # k rows move an estimate by at most √k standard errors, which a skewed interval may hold.
        level = result.look.nominal_level if result.look else result.level
        critical_value = StandardError(1, int(result.dof or 0) or None).quantile(level)
        return gap.reaching(critical_value + DOMINANT_ROWS**0.5)
    if warning.code == "unknown_arm_time" and warning.share and result.baseline:
        # At worst all of that time was one arm's, which has about half of the rest, and was empty.
        shift = 2 * warning.share * (abs(result.baseline) + abs(result.estimate))
        return gap.extended(-shift, shift)
    check = _failed_check(warning, result)
    if check is None or check.bounds is None:
        return None
    return gap.extended(check.bounds[0] - result.ci_lower, check.bounds[1] - result.ci_upper)


def _failed_check(warning: Remark, result: Result) -> Check | None:
    failed = (check for check in result.checks if not check.passed)
    return next((check for check in failed if check.name == warning.code), None)
