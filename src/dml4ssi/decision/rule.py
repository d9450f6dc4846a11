"""The decision rule: each metric's interval against its bar, and from those the verdict."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from dml4ssi.decision.doubts import Weight, is_chance_alarm, weigh
from dml4ssi.decision.experiment import GOAL, Metric
from dml4ssi.decision.standing import Standing
from dml4ssi.errors import InputError, TooEarly, counted
from dml4ssi.inference.result import Result, doubts
from dml4ssi.read.names import listing
from dml4ssi.remarks import Remark, is_failed_check

Verdict = Literal["launch", "do not launch", "keep running", "cannot tell"]


@dataclass(frozen=True)
class ArmVerdict:
    """One of several treated arms, against the control."""

    arm: str
    verdict: Verdict
    reason: str


def judge(metric: Metric, result: Result | InputError, alarm_scale: float = 1) -> Standing:
    """How the metric stands, from its result or from the refusal of one."""
    blank = Standing(metric.name, metric.role, metric.good, metric.margin, metric.relative)
    subject = f"The {metric.role} {metric.name!r}"
    if isinstance(result, TooEarly):
        return replace(blank, finding=f"{subject} has no result yet. {result}")
    if isinstance(result, InputError):
        return replace(blank, finding=f"{subject} has no result. {result}", refused=True)

    standing = replace(blank, result=result, status=blank.status_at(blank.gap(result)))
    size, interval = standing.change
    finding = (
        f"{subject} {standing.verb}: it changes by {size} ({interval}), and has to be "
        f"{standing.needs}."
    )
    if metric.relative and result.lift is None and standing.status == "unsettled":
        finding += " Its control level is near zero, so a margin as a number would settle sooner."
    standing = replace(standing, finding=finding)
    for warning in doubts(result):
        by_chance = is_chance_alarm(standing, warning, alarm_scale)
        standing = with_warning(standing, warning, metric.accept, by_chance=by_chance)
    return standing


def with_warning(
    standing: Standing, warning: Remark, accept: Sequence[str], *, by_chance: bool = False
) -> Standing:
    """The standing, with the warning among those accepted, those set aside, or its doubts."""
    if _accepts(accept, warning):
        return replace(standing, accepted=(*standing.accepted, warning))
    if by_chance or weigh(standing, warning) is Weight.MOOT:
        return replace(standing, set_aside=(*standing.set_aside, warning))
    return replace(standing, doubts=(*standing.doubts, warning))


def _accepts(accept: Sequence[str], warning: Remark) -> bool:
    """Whether the file names the warning's code.

    Files from before there were codes name a warning other than a check's by its opening words.
    """
    if warning.code in accept:
        return True
    return not is_failed_check(warning) and warning.startswith(tuple(accept))


def decide(metrics: Sequence[Standing]) -> tuple[Verdict, str]:
    """The verdict on one treated arm, and its reason."""
    """The table of verdicts in docs/decide.md."""
    failed = [metric for metric in metrics if metric.status == "failed"]
    if surely_failed := [metric for metric in failed if not metric.doubts]:
        return "do not launch", _findings(surely_failed)
    if refused := [metric for metric in metrics if metric.refused]:
        return "cannot tell", _findings(refused)

    unsettled = [metric for metric in metrics if metric.status == "unsettled"]
    doubted = [metric for metric in metrics if metric.doubts]
    if not unsettled and not doubted:
        return "launch", _launch_reason(metrics)

    if failed:
        state = f"{_findings(failed)} But that is in doubt."
    elif unsettled:
        state = _findings(unsettled)
    else:
        state = "Every metric passes, but that is in doubt."
    if firmly_doubted := [metric for metric in doubted if _firm_doubts(metric)]:
        opening = "" if unsettled and not failed else f"{state} "
        return "cannot tell", f"{opening}{_main_doubt(firmly_doubted, doubted)}"
    reason = f"{state} {_main_doubt(failed or doubted, doubted)}" if doubted else state
    if all(metric.has_looks_left for metric in (*unsettled, *doubted)):
        return "keep running", reason
    if doubted:
        return "cannot tell", reason
    return "cannot tell", (
        f"{reason} No look is left. To settle it, run a new and longer experiment: "
        "going on until it passes would break the error rates."
    )


def decide_among(arms: Sequence[ArmVerdict]) -> tuple[Verdict, str]:
    """Launch if some arm may be, and do not if none may. Otherwise wait while any arm can."""

    def labels(verdict: Verdict) -> list[str]:
        return [arm.arm for arm in arms if arm.verdict == verdict]

    if winners := labels("launch"):
        if len(winners) == 1:
            return "launch", f"The arm {listing(winners)} passes."
        return "launch", (
            f"The arms {listing(winners)} pass. Each was compared with the control, so this does "
            "not say which is best."
        )
    if len(labels("do not launch")) == len(arms):
        return "do not launch", "Every arm fails."
    if running := labels("keep running"):
        return "keep running", f"No arm passes yet. Still open: {listing(running)}."
    return "cannot tell", f"No arm passes. Not settled: {listing(labels('cannot tell'))}."


def _launch_reason(metrics: Sequence[Standing]) -> str:
    goals = [metric for metric in metrics if metric.role == GOAL]
    guardrails = len(metrics) - len(goals)
    if guardrails == 0:
        safety = "No guardrail is named."
    elif guardrails == 1:
        safety = "The guardrail is within its margin."
    else:
        safety = "Every guardrail is within its margin."
    return f"{_findings(goals)} {safety}"


def _findings(metrics: Sequence[Standing]) -> str:
    """The first three findings. Metrics with no result usually share a cause, so one will do."""
    most_shown = 3 if any(metric.result for metric in metrics) else 1
    sentences = [metric.finding for metric in metrics[:most_shown]]
    if len(metrics) > most_shown:
        sentences.append(f"So it is for {counted(len(metrics) - most_shown, 'more metric')}.")
    return " ".join(sentences)


def _firm_doubts(metric: Standing) -> list[Remark]:
    return [doubt for doubt in metric.doubts if weigh(metric, doubt) is Weight.FIRM]


def _main_doubt(leading: Sequence[Standing], doubted: Sequence[Standing]) -> str:
    """One doubt of the first leading metric, a firm one if any, and a count of all the others."""
    first = leading[0]
    doubt = (_firm_doubts(first) or first.doubts)[0]
    sharing = [metric for metric in doubted if doubt in metric.doubts]
    whose = repr(first.name) if len(sharing) == 1 else counted(len(sharing), "metric")
    if is_failed_check(doubt):
        opening = f"The check {doubt.code!r} failed"
    else:
        opening = f"There is a warning, {doubt.code!r},"
    others = len({other for metric in doubted for other in metric.doubts}) - 1
    more = f" See also {counted(others, 'more warning')}." if others else ""
    return f"{opening} for {whose}: {doubt}{more}"
