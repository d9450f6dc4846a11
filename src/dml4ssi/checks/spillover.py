"""Tests of no spillover between markets, or of none beyond the reach."""

from collections.abc import Mapping
from dataclasses import replace

from scipy import special

from dml4ssi.checks.significance import difference_p, significance_check
from dml4ssi.design.zones.zone_map import Reach
from dml4ssi.inference.contrast import Arms
from dml4ssi.inference.result import Check, Estimate
from dml4ssi.inference.variance import Variance
from dml4ssi.remarks import Remark

# Above the other checks' level, since zones that share supply are common, and the bias is large.
LINKED_ALPHA = 0.014
# The share of that level which goes to a spillover against the market's own effect. That is how
# shared supply works, and it is the one that makes a launch look better than it is.
AGAINST_OWN_EFFECT = 0.85
STATED_APART_ALPHA = 0.001
REACH_ALPHA = 0.01
GIVE_NEIGHBORS = (
    'Give a map of the zones in neighbors (--neighbors), or neighbors="all" if they are few.'
)


def linked_markets(z: float, effect: Estimate, spillover: Estimate, *, stated: bool) -> Check:
    """Whether a market's outcomes follow the other markets' coins.

    `z` is positive where they go the way of the market's own effect. `effect` allows for spillover
    among all the markets, and is the bound if the check fails.
    """
    tail_share = AGAINST_OWN_EFFECT if z < 0 else 1 - AGAINST_OWN_EFFECT
    p = min(float(special.ndtr(-abs(z))) / tail_share, 1.0)
    alpha = STATED_APART_ALPHA if stated else LINKED_ALPHA
    finding = f"No market follows the others' coins, within chance (p = {p:.2g})."
    if p < alpha:
        finding = (
            f"The markets are not apart: their outcomes follow each other's coins (p = {p:.2g}). "
            f"With a spillover of {spillover.estimate:.3g}, the effect would be "
            f"{effect.estimate:.3g} ({effect.ci_lower:.3g} to {effect.ci_upper:.3g})."
        )
    check = significance_check("linked_markets", p, finding, GIVE_NEIGHBORS, alpha)
    return check if check.passed else replace(check, bounds=(effect.ci_lower, effect.ci_upper))


def assumed_apart(spillover: Estimate, effect: float) -> Remark:
    """What is assumed where no spillover shows, and how much of it the log rules out."""
    lower, upper = spillover.ci_lower, spillover.ci_upper
    could_cancel = ", which could cancel the effect" if lower <= -effect <= upper else ""
    return Remark(
        "markets_assumed_apart",
        "The markets are assumed not to affect each other. The log rules out only a spillover "
        f"outside {lower:.3g} to {upper:.3g}{could_cancel}. If they share supply or demand, as a "
        'city\'s zones do, give neighbors (--neighbors). If not, neighbors="none" says so.',
    )


def untested_apart(cause: str) -> Remark:
    return Remark(
        "markets_assumed_apart",
        "The markets are assumed not to affect each other. That could not be tested, since "
        f"{cause}, so no spillover is ruled out.",
    )


def reach_check(
    by_reach: Mapping[Reach, Arms], reach: Reach, variance: Variance, level: float
) -> list[Check]:
    """Whether any longer reach gives a different estimate.

    Each is a paired test on the difference of the two scores, with Bonferroni's correction.
    """
    longer = {other: arms for other, arms in by_reach.items() if other.size > reach.size}
    if not longer:
        return []
    scores = by_reach[reach].effect(variance.counts)
    p_values = {
        other: difference_p(arms.effect(variance.counts), scores, variance)
        for other, arms in longer.items()
    }
    clearest = min(p_values, key=p_values.__getitem__)
    p = min(p_values[clearest] * len(longer), 1.0)
    remedy = "Raise reach until the curve is flat. Too short a one misses part of the spillover."
    if p >= REACH_ALPHA:
        finding = f"Reaches longer than {reach} give the same answer, within chance (p = {p:.2g})."
        return [significance_check("reach", p, finding, remedy, REACH_ALPHA)]

    # The furthest reach that differs, and the next, since the spillover may go on beyond it.
    reaches = [*longer]
    furthest = max(k for k, other in enumerate(reaches) if p_values[other] < REACH_ALPHA)
    estimates = [longer[other].estimate("", variance, level) for other in reaches[: furthest + 2]]
    finding = (
        f"The reach of {reach} looks too short: with {clearest} the estimate moves to "
        f"{estimates[reaches.index(clearest)].estimate:.4g} (p = {p:.2g})."
    )
    bounds = min(e.ci_lower for e in estimates), max(e.ci_upper for e in estimates)
    return [replace(significance_check("reach", p, finding, remedy, REACH_ALPHA), bounds=bounds)]


def unknown_coins(share: float, effect: Estimate, spillover: Estimate) -> Check:
    """Whether blocks without rows, whose arms the log does not show, could hide much spillover.

    They are taken to have none, as with a discount that nobody saw. A bonus for drivers acts all
    the same, and the spillover is then larger by 1/(1 − share).
    """
    missed = spillover.estimate * share / (1 - share)
    is_shown = spillover.ci_lower > 0 or spillover.ci_upper < 0
    passed = not is_shown or abs(missed) <= effect.std_error
    finding = (
        f"{100 * share:.2g}% of the blocks have no row to show their arm, and are taken to spill "
        f"nothing. If they spill as the others do, the effect is {effect.estimate + missed:.3g}."
    )
    remedy = "Give the schedule that was run (--schedule), which holds every block's arm."
    check = Check("unknown_coins", passed, finding, remedy, value=share)
    if passed:
        return check
    return replace(check, bounds=(effect.ci_lower + missed, effect.ci_upper + missed))
