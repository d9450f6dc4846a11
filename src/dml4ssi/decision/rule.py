"""The decision rule: each metric's interval against its bar, and from those the verdict."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from dml4ssi.decision.experiment import GOAL, Metric
from dml4ssi.errors import counted
from dml4ssi.inference.result import Estimate, Result, doubts, failures
from dml4ssi.report import digits, wording

Verdict = Literal["launch", "do not launch", "keep running", "cannot tell"]
Status = Literal["passed", "failed", "unsettled"]

# Checks that fail for want of rows. While the plan has looks left, waiting is their remedy.
CURED_BY_TIME = "blocks dominant_rows memory nuisance_fit sample_size state_overlap units"
_VERBS = {
    "passed": ("wins", "is safe"),
    "failed": ("falls short", "is hurt"),
    "unsettled": ("is not settled",) * 2,
}


@dataclass(frozen=True)
class Standing:
    """How one metric stands. It has no result where the log is too young to give one."""

    name: str
    role: str
    good: str
    margin: float
    relative: bool
    status: Status = "unsettled"
    finding: str = ""
    doubts: tuple[str, ...] = ()  # the warnings that would withhold a verdict
    accepted: tuple[str, ...] = ()  # and those that the file accepts
    result: Result | None = None

    @property
    def bar(self) -> float:
        """The value that its whole interval has to be on the good side of."""
        return self.margin * (1 if (self.role == GOAL) == (self.good == "up") else -1) + 0.0

    @property
    def needs(self) -> str:
        size = digits.percent(self.bar) if self.relative else f"{self.bar:,.10g}"
        return f"{'above' if self.good == 'up' else 'below'} {size}"

    @property
    def judged(self) -> Result | Estimate | None:
        """The effect in the margin's unit."""
        return self.result.lift if self.result and self.relative else self.result

    @property
    def change(self) -> tuple[str, str]:
        """The judged estimate and its interval, as text."""
        found = self.judged
        if found is None:
            return digits.MISSING, digits.MISSING
        if isinstance(found, Estimate):
            return wording.percentages(found)[::2]
        ends = digits.interval(found.ci_lower, found.ci_upper, found.std_error)
        return digits.measured(found.estimate, found.std_error), ends

    @property
    def verb(self) -> str:
        if self.status == "failed" and not self.margin:
            return "loses"
        return _VERBS[self.status][self.role != GOAL]

    @property
    def label(self) -> str:
        """For a table or a plot."""
        return self.verb.removeprefix("is ") + ", in doubt" * bool(self.doubts)


def judge(metric: Metric, found: Result | str) -> Standing:
    """From the metric's result, or from why it has none yet."""
    blank = Standing(metric.name, metric.role, metric.good, metric.margin, metric.relative)
    subject = f"The {metric.role} {metric.name!r}"
    if isinstance(found, str):
        return replace(blank, finding=f"{subject} has no result yet. {found}")
    bearing = doubts(found)
    accepted = [text for text in bearing if _accepts(metric.accept, text, found)]
    held = tuple(text for text in bearing if text not in accepted)
    standing = replace(blank, result=found, doubts=held, accepted=(*accepted,))
    judged, side = standing.judged, 1 if metric.good == "up" else -1
    if judged is None:
        finding = (
            f"{subject} has no lift, as its control level is too near zero. Give its margin as a "
            "number in its own unit."
        )
        return replace(standing, finding=finding)
    worst, best = sorted(side * (end - standing.bar) for end in (judged.ci_lower, judged.ci_upper))
    standing = replace(
        standing, status="passed" if worst > 0 else "failed" if best < 0 else "unsettled"
    )
    size, ends = standing.change
    finding = (
        f"{subject} {standing.verb}: it changes by {size} ({ends}), and has to be {standing.needs}."
    )
    return replace(standing, finding=finding)


def _accepts(accept: Sequence[str], warning: str, result: Result) -> bool:
    """A failed check is accepted by its name, and another warning by its opening words."""
    name = _check_behind(warning, result)
    return name in accept if name else warning.startswith((*accept,))


def _check_behind(warning: str, result: Result | None) -> str | None:
    checks = result.checks if result else ()
    return next((check.name for check in checks if failures([check]) == [warning]), None)


def decide(metrics: Sequence[Standing], draft: bool) -> tuple[Verdict, str]:
    """The verdict and its reason."""
    verdict, reason = _decide(metrics)
    if not draft:
        return verdict, reason
    return "cannot tell", (
        "The experiment file is still a draft. Check its guesses, above all each metric's good "
        f"direction, and delete the line draft = true. As guessed, it would say {verdict!r}."
    )


def _decide(metrics: Sequence[Standing]) -> tuple[Verdict, str]:
    failed, unsettled = ([m for m in metrics if m.status == s] for s in ("failed", "unsettled"))
    if sure := [m for m in failed if not m.doubts]:
        return "do not launch", _findings(sure)
    doubted = [m for m in failed or metrics if m.doubts]
    if failed:
        return "cannot tell", f"{_findings(failed)} But that is in doubt. {_doubt(doubted)}"
    if not unsettled:
        if doubted:
            return "cannot tell", f"Every metric passes, but that is in doubt. {_doubt(doubted)}"
        goals = [m for m in metrics if m.role == GOAL]
        safe = {0: "No guardrail is named.", 1: "The guardrail is within its margin."}
        usual = "Every guardrail is within its margin."
        return "launch", f"{_findings(goals)} {safe.get(len(metrics) - len(goals), usual)}"
    running = any(not m.result or (m.result.look and not m.result.look.is_last) for m in metrics)
    if lasting := [m for m in doubted if not running or _lasting(m)]:
        return "cannot tell", _doubt(lasting)
    if running:
        return "keep running", _findings(unsettled)
    return "cannot tell", (
        f"{_findings(unsettled)} No look is left. To settle it, run a new and longer experiment: "
        "going on until it passes would break the error rates."
    )


def _findings(metrics: Sequence[Standing]) -> str:
    """The first few. Where there is no result the cause is as a rule the same, so one will do."""
    shown = metrics[: 3 if any(m.result for m in metrics) else 1]
    more = f" So it is for {counted(len(metrics) - len(shown), 'more metric')}."
    return " ".join(m.finding for m in shown) + more * (len(metrics) > len(shown))


def _lasting(metric: Standing) -> list[str]:
    """The doubts that more rows will not remove."""
    return [
        t for t in metric.doubts if _check_behind(t, metric.result) not in CURED_BY_TIME.split()
    ]


def _doubt(metrics: Sequence[Standing]) -> str:
    first = metrics[0]
    text = (_lasting(first) or first.doubts)[0]
    name = _check_behind(text, first.result)
    what = f"The check {name!r} failed" if name else "There is a warning"
    others = sum(len(m.doubts) for m in metrics) - 1
    more = f" See also {counted(others, 'more warning')}." * bool(others)
    return f"{what} for {first.name!r}: {text}{more}"
