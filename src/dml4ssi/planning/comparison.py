"""Several kinds of design on one history, side by side."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from dml4ssi.design.spans import parse_span
from dml4ssi.errors import InputError
from dml4ssi.keywords.trials import PlanKeywords
from dml4ssi.planning.ab.sizing import plan_ab_test
from dml4ssi.planning.assessment import (
    MOST_WARNED,
    Candidate,
    design_phrase,
    eligible_among,
    rounded,
)
from dml4ssi.planning.choices import ABTest
from dml4ssi.planning.plans import Plan
from dml4ssi.planning.switchbacks import plan_switchback
from dml4ssi.read.table import Source
from dml4ssi.remarks import Remark

_OTHER_QUESTION = (
    "The direct effect answers another question: what the treatment does while the shared state "
    "runs as it did. A launch also moves that state, which only a switchback or the long-run "
    "effect allows for."
)
_ROWS_OR_UNITS = (
    "With a coin for each row a user meets both arms, so that test misses whatever builds up over "
    "a user's visits."
)


def compare(log: Source, tests: Sequence[ABTest], switchback: bool, keywords: PlanKeywords) -> Plan:
    """Each design at the same durations. One that measures the launch comes before any other."""
    plans = [_switchback(log, keywords)] if switchback else []
    for test in tests:
        if plans:
            keywords = {**keywords, "durations": _durations(plans[0])}
        plans.append(plan_ab_test(log, test, keywords, is_compared=True))
    return side_by_side(plans, keywords["power"])


def _switchback(log: Source, keywords: PlanKeywords) -> Plan:
    in_rows = not parse_span("carryover", keywords["carryover"]).clock
    if in_rows and keywords["market"] is not None and keywords["carryover"]:
        raise InputError(
            "A switchback counts the rows of each market, and an A/B test those of all. To compare "
            'them, give carryover, blocks and durations as spans of time, such as "20m".'
        )
    plan = plan_switchback(log, keywords)
    candidates = tuple(replace(c, randomize="block", estimand="global") for c in plan.candidates)
    plan = replace(plan, candidates=candidates)
    return replace(plan, randomize="block", estimand="global") if plan.duration else plan


def _durations(plan: Plan) -> list[str]:
    return [*dict.fromkeys(candidate.duration for candidate in plan.candidates)]


def side_by_side(plans: Sequence[Plan], target_power: float) -> Plan:
    """The best plan, with the candidates of all and a word on how the others compare."""
    sound = [plan for plan in plans if plan.duration is not None]
    of_launch = [plan for plan in sound if plan.estimand != "direct"]
    winner = min(of_launch or sound or plans, key=lambda plan: _rank(plan, target_power))
    candidates = tuple(candidate for plan in plans for candidate in plan.candidates)
    rivals = [_at(plan, winner.duration) for plan in plans if plan is not winner]
    sentences = [winner.reason, _rivals_sentence(rivals), *_caveats(winner, candidates)]
    return replace(
        winner,
        reason=" ".join(filter(None, sentences)),
        candidates=candidates,
        warnings=_once(plan.warnings for plan in plans),
        notes=_once(plan.notes for plan in plans),
    )


def _at(plan: Plan, duration: str | None) -> Candidate | None:
    """The plan's most precise design of that duration, if any is valid."""
    eligible = eligible_among([c for c in plan.candidates if c.duration == duration])
    return min(eligible, key=lambda c: c.detectable_effect or math.inf, default=None)


def _rank(plan: Plan, target_power: float) -> tuple[bool, float, float]:
    """Lower is better: an analysis that seldom warns, then enough power soonest, then precision."""
    best = _at(plan, plan.duration)
    if best is None:
        return True, math.inf, math.inf
    has_power = (best.power or 0) >= target_power
    length = parse_span("duration", best.duration).size if has_power else math.inf
    return (best.warned or 0) >= MOST_WARNED, length, best.detectable_effect or math.inf


def _rivals_sentence(rivals: Sequence[Candidate | None]) -> str:
    phrases = [
        f"{design_phrase(rival)} detects a {rival.estimand} effect of "
        + rounded(rival.detectable_effect)
        + (" (but its analysis mostly warns)" if (rival.warned or 0) >= MOST_WARNED else "")
        for rival in rivals
        if rival and rival.detectable_effect
    ]
    return f"In the same time, {'; '.join(phrases)}." if phrases else ""


def _caveats(winner: Plan, candidates: Sequence[Candidate]) -> list[str]:
    """Where designs that stand side by side do not measure the same thing."""
    estimands = {candidate.estimand for candidate in candidates}
    coins = {candidate.randomize for candidate in candidates}
    caveats = []
    if "direct" in estimands and len(estimands) > 1:
        caveats.append(_OTHER_QUESTION)
        if winner.estimand == "direct":
            caveats.append("No such design was sound here, so this plan does not size a launch.")
    if {"long-run", "global"} <= estimands:
        caveats.append(
            "The long-run effect assumes that the log holds the whole state, and the switchback "
            "that the carryover is as stated."
        )
    if {"row", "unit"} <= coins:
        caveats.append(_ROWS_OR_UNITS)
    return caveats


def _once(remarks: Iterable[Sequence[Remark]]) -> tuple[Remark, ...]:
    return tuple(dict.fromkeys(remark for of_plan in remarks for remark in of_plan))
