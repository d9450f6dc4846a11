"""What a result says, in words. The terminal and the page share these sentences."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from dml4ssi.effects import EFFECTS
from dml4ssi.errors import counted
from dml4ssi.inference.result import (
    Estimate,
    Look,
    Result,
    arm_of,
    counts_time_cells,
    sign_is_settled,
)
from dml4ssi.keywords.shared import has_events
from dml4ssi.remarks import with_code
from dml4ssi.report import digits


def outcome_name(result: Result) -> str:
    """What was measured: a column, or the total, count or ratio made from it."""
    per = result.settings.get("per")
    period = f" per {per}" if per else ""
    if result.metric == "count":
        return f"the number of rows{period}"
    if result.outcome is None:
        return "the score"
    name = f"capped {result.outcome}" if result.settings.get("cap") else result.outcome
    if result.metric == "total":
        return f"total {name}{period}"
    if result.metric == "ratio":
        return f"{name} per {_denominator_name(result.settings)}"
    if result.metric == "quantile":
        level = result.settings.get("quantile", 0.5)
        return f"the {'median' if level == 0.5 else f'{level:g} quantile'} of {name}"
    return name


def _denominator_name(settings: Mapping[str, Any]) -> str:
    given = settings.get("denominator")
    if isinstance(given, Mapping):
        has_some = given.get("aggregate") == "any"
        return "unit with an event" if has_some else str(given.get("outcome") or "event")
    return str(given or ("event" if has_events(settings) else "row"))


def arm_name(result: Result) -> str:
    """Such as "b against a"."""
    return f"{arm_of(result)} against {result.settings.get('control', 'control')}"


def effect_name(result: Result, *, outcome: bool = True) -> str:
    """Such as "direct effect of discount on fare"."""
    name = EFFECTS[result.effect].title if result.effect in EFFECTS else f"{result.effect} effect"
    if result.treatment is None:
        return name
    return f"{name} of {result.treatment}" + (f" on {outcome_name(result)}" if outcome else "")


def heading(results: Sequence[Result]) -> str:
    """A title that holds only what the results have in common."""
    for outcome in (True, False):
        names = {effect_name(result, outcome=outcome) for result in results}
        if len(names) == 1:
            name = names.pop()
            return name[0].upper() + name[1:]
    return "Effects"


def heading_with_method(results: Sequence[Result]) -> str:
    """The title, with the estimator and the variance if the results share them."""
    methods = {f" (estimator {r.estimator}, variance {r.variance})" for r in results}
    return heading(results) + (methods.pop() if len(methods) == 1 else "")


def row_names(results: Sequence[Result]) -> list[str]:
    """A name for each result, made of whatever tells it from the others."""
    parts: list[Callable[[Result], str]] = [
        lambda result: effect_name(result, outcome=False),
        arm_name,
        outcome_name,
        lambda result: result.estimator,
    ]
    varying = [part for part in parts if len({part(result) for result in results}) > 1]
    return [", ".join(part(result) for part in varying or [outcome_name]) for result in results]


def meanings(results: Sequence[Result]) -> list[str]:
    """What each kind of effect among the results is, and what it is not."""
    effects = dict.fromkeys(result.effect for result in results)
    return [EFFECTS[effect].meaning for effect in effects if effect in EFFECTS]


def answer(result: Result) -> str:
    """The effect, its size and its interval, in one sentence."""
    size = digits.measured(result.estimate, result.std_error)
    interval = digits.interval(result.ci_lower, result.ci_upper, result.std_error)
    level = digits.percent(result.level)
    opening = "The" if result.estimator == "dml" else f"By the {result.estimator} baseline, the"
    return f"{opening} {effect_name(result)} is {size} ({level} interval {interval})."


def lift(result: Result) -> str:
    """The effect as a share of the control level, or nothing."""
    if result.lift is None:
        return ""
    size, _, interval = percentages(result.lift)
    control = "" if result.baseline is None else f" of {control_level(result)}"
    return f"That is a lift of {size} ({interval}) on the control level{control}."


def narrowing(result: Result) -> str:
    """What the pre-period did for the interval, or nothing if there was none."""
    return " ".join(note for note in result.notes if note.code == "narrowing")


def reach(result: Result) -> str:
    """How far spillover between zones was followed, or nothing if the result has no such split."""
    is_split = result.effect == "global" and result.spillover is not None
    return str(result.settings.get("reach", "")) if is_split else ""


def part_names(result: Result) -> dict[str, str]:
    """What the effect's two parts are called, by their fields."""
    return {"direct": "own zone" if reach(result) else "direct", "spillover": "spillover"}


def split(result: Result) -> str:
    """The launch effect's two parts, or nothing."""
    if result.direct is None or result.spillover is None:
        return ""
    direct, spillover = (
        digits.measured(e.estimate, e.std_error) for e in (result.direct, result.spillover)
    )
    if reach(result):
        return (
            f"Of the effect, {direct} comes from treating a row's own zone, and {spillover} is "
            f"spillover from other zones (reach: {reach(result)})."
        )
    return f"It is a direct effect of {direct} and a spillover through the state of {spillover}."


def percentages(share: Estimate) -> tuple[str, str, str]:
    """A fractional estimate, its standard error and its interval, in percent."""
    error = 100 * share.std_error
    return (
        f"{digits.measured(100 * share.estimate, error)}%",
        f"{digits.measured(error, error)}%",
        digits.interval(100 * share.ci_lower, 100 * share.ci_upper, error, "%"),
    )


def control_level(result: Result) -> str:
    """The control level, to the precision of the effect."""
    if result.baseline is None:
        return digits.MISSING
    return digits.measured(result.baseline, result.std_error)


def zero_verdict(result: Result) -> str:
    """Whether the interval includes zero, and whether that survives several outcomes."""
    if math.isnan(result.ci_lower) or math.isnan(result.ci_upper):
        return "There is no interval, so the sign is not known."
    if result.ci_lower <= 0 <= result.ci_upper:
        return "The interval includes zero, so this log does not settle the sign."
    side = f"The whole interval is {'above' if result.ci_lower > 0 else 'below'} zero"
    adjusted = result.adjusted_p_value
    if adjusted is not None and adjusted > 1 - result.level:
        return (
            f"{side}, but with this many comparisons that could be chance "
            f"(adjusted p-value {digits.p_value(adjusted)})."
        )
    return f"{side}."


def doubt(result: Result) -> str:
    """Whether anything gives reason to doubt the answer."""
    if result.warnings:
        verb = "gives" if len(result.warnings) == 1 else "give"
        return f"{counted(len(result.warnings), 'warning')} {verb} reason to doubt this."
    if not result.checks:
        return "There are no warnings, but no checks were run."
    passed = sum(check.passed for check in result.checks)
    total = counted(len(result.checks), "check")
    return f"Nothing below gives reason to doubt this: {passed} of {total} passed."


def look_reached(look: Look) -> str:
    """Which look this is, and when the next is due."""
    opening = f"Look {look.number} of {look.looks}, in a plan of {look.planned}"
    if look.planned.isdigit():
        opening += " rows"
    elif look.later_rows:
        opening += f", without {counted(look.later_rows, 'later row')}"
    following = "" if look.is_last else f" The next is due at {look.next_due}."
    return f"{opening}. Intervals hold over all the looks together.{following}"


def stopping(result: Result) -> str:
    """Whether it is safe to stop, or nothing if there is no plan."""
    if result.look is None:
        return ""
    if result.look.is_last:
        advice = "It is safe to stop: the plan is complete."
    elif result.safe_to_stop:
        advice = "It is safe to stop: the sign is settled."
    elif sign_is_settled(result):
        advice = "It is not safe to stop: a warning puts the interval in doubt."
    else:
        advice = "It is not safe to stop: the sign is not settled."
    return f"{advice} {look_reached(result.look)}"


def confounding(result: Result) -> str:
    """The robustness values in words, or nothing if the propensities were known."""
    sensitivity = result.sensitivity
    if sensitivity is None:
        return ""
    for_estimate = _robustness_value(sensitivity.robustness_value)
    for_interval = _robustness_value(sensitivity.robustness_value_ci)
    interval = f"{for_interval} would bring the interval to zero"
    if not sensitivity.robustness_value_ci:
        interval = "the interval includes zero even without one"
    return (
        f"To erase the effect, a hidden confounder would have to explain {for_estimate} of the "
        f"remaining variation in both the outcome and the treatment; {interval}."
    )


def _robustness_value(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.995 else "over 99%"


def units(result: Result) -> tuple[str, str]:
    """What `n` counts, in the singular and the plural. A switchback's totals count periods."""
    return ("period", "periods") if counts_time_cells(result) else ("row", "rows")


def row_counts(result: Result) -> list[str]:
    """The rows that were left out or clipped."""
    nouns = units(result)
    left_out = [(reason.rstrip("."), count) for reason, count in result.left_out.items() if count]
    lines = [f"Left out {counted(count, *nouns)}: {reason}." for reason, count in left_out]
    if result.clipped:
        lines.append(f"Clipped the propensity of {counted(result.clipped, *nouns)}.")
    return lines


def remarks(
    results: Sequence[Result],
    *,
    warnings: bool = True,
    metrics: Sequence[str] = (),
    verdict: str = "",
) -> list[str]:
    """What follows the tables: the control level, the look, row counts, notes and warnings.

    `metrics` are the results' names in a scorecard, whose `verdict` says whether to stop.
    """
    lines = []
    if len(results) == 1 and results[0].baseline is not None and not metrics:
        lines.append(f"Control level: {control_level(results[0])}")

    def statements(result: Result) -> list[str]:
        advice = "" if metrics else stopping(result)
        return [line for line in (advice, confounding(result), *row_counts(result)) if line]

    messages_by_kind: dict[str, list[Sequence[str]]] = {
        "": [statements(result) for result in results],
        "Note": [result.notes for result in results],
        "Warning": [coded_warnings(result, verdict) if warnings else () for result in results],
    }
    names = metrics or row_names(results)
    for kind, messages in messages_by_kind.items():
        for owners, message in attributed(names, messages):
            prefix = f"{kind} ({owners})" if kind and owners else kind or owners
            lines.append(f"{prefix}: {message}" if prefix else message)
    return lines


def attributed(names: Sequence[str], messages: Sequence[Sequence[str]]) -> list[tuple[str, str]]:
    """Each distinct message once, after the names that it is about ("" if about them all)."""
    owners: dict[str, list[str]] = {}
    for name, own in zip(names, messages, strict=True):
        for message in dict.fromkeys(own):
            owners.setdefault(message, []).append(name)
    return [
        ("" if len(about) == len(names) else "; ".join(about), message)
        for message, about in owners.items()
    ]


def coded_warnings(result: Result, quoted_in: str = "") -> list[str]:
    """Each warning with its code. One that a verdict has quoted is not said again."""
    return [
        f"See the verdict. [{warning.code}]" if warning in quoted_in else with_code(warning)
        for warning in result.warnings
    ]
