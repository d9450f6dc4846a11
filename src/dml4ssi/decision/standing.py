"""How one metric stands against its bar."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from dml4ssi.decision.experiment import GOAL
from dml4ssi.inference.margins import beyond_margin
from dml4ssi.inference.result import Estimate, Result
from dml4ssi.remarks import Remark, as_remarks
from dml4ssi.report import digits, wording

Status = Literal["passed", "failed", "unsettled"]

_VERBS = {  # of a goal, and of a guardrail
    "passed": ("wins", "is safe"),
    "failed": ("falls short", "is hurt"),
    "unsettled": ("is not settled", "is not settled"),
}


class Gap(NamedTuple):
    """An effect less its bar, in the outcome's unit, with its confidence interval."""

    estimate: float
    lower: float
    upper: float
    std_error: float

    def widened(self, factor: float) -> "Gap":
        below, above = self.lower - self.estimate, self.upper - self.estimate
        return self.extended((factor - 1) * below, (factor - 1) * above)

    def reaching(self, errors: float) -> "Gap":
        """With each end at least so many standard errors from the estimate."""
        reach = errors * self.std_error
        lower, upper = (
            min(self.lower, self.estimate - reach),
            max(self.upper, self.estimate + reach),
        )
        return self._replace(lower=lower, upper=upper)

    def extended(self, down: float, up: float) -> "Gap":
        """With its lower end moved by `down`, and its upper end by `up`."""
        return self._replace(lower=self.lower + down, upper=self.upper + up)


@dataclass(frozen=True)
class Standing:
    """How one metric stands. It has no result where the log is too young, or was refused."""

    name: str
    role: str
    good: str
    margin: float
    relative: bool
    status: Status = "unsettled"
    finding: str = ""
    doubts: tuple[Remark, ...] = ()  # the warnings that would withhold a verdict
    accepted: tuple[Remark, ...] = ()  # those that the file accepts
    result: Result | None = None
    set_aside: tuple[Remark, ...] = ()  # and those that could not change it, or are chance alarms
    arm: str | None = None  # the treated arm's label, where the file lists arms
    refused: bool = False  # waiting will not give it a result; `finding` says what will
    launch_effect: Result | None = None  # beside a direct effect, where the state is moved
    draft: bool = False  # its file is one, so it is not judged

    def __post_init__(self) -> None:
        # Doubts may be stored as bare text. Each is then one of the result's warnings.
        warnings = self.result.warnings if self.result else ()
        object.__setattr__(self, "doubts", as_remarks(self.doubts, warnings))
        object.__setattr__(self, "accepted", as_remarks(self.accepted, warnings))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @property
    def title(self) -> str:
        """Its name, with its arm's if there are several."""
        return self.name if self.arm is None else f"{self.name}, {self.arm}"

    @property
    def bar(self) -> float:
        """The value that its whole interval has to be on the good side of.

        That is the margin of superiority for a goal, and of non-inferiority for a guardrail.
        """
        good_side = 1 if self.good == "up" else -1
        side = good_side if self.role == GOAL else -good_side
        return self.margin * side + 0.0  # the sum turns -0.0 into 0.0

    @property
    def needs(self) -> str:
        size = digits.percent(self.bar) if self.relative else f"{self.bar:,.10g}"
        return f"{'above' if self.good == 'up' else 'below'} {size}"

    @property
    def judged(self) -> Result | Estimate | None:
        """The effect in the margin's unit, or in its own where there is no lift."""
        return self.result and self._in_margins_unit(self.result)

    def _in_margins_unit(self, result: Result) -> Result | Estimate:
        return result.lift if self.relative and result.lift else result

    @property
    def change(self) -> tuple[str, str]:
        """The judged estimate and its interval, as text."""
        return self.change_in(self.result) if self.result else (digits.MISSING, digits.MISSING)

    def change_in(self, result: Result) -> tuple[str, str]:
        effect = self._in_margins_unit(result)
        if isinstance(effect, Estimate):
            size, _, interval = wording.percentages(effect)
            return size, interval
        interval = digits.interval(effect.ci_lower, effect.ci_upper, effect.std_error)
        return digits.measured(effect.estimate, effect.std_error), interval

    def gap(self, result: Result) -> Gap:
        """A margin of m percent is the contrast ψ₁ − ψ₀ − m·|ψ₀|, which needs no lift."""
        if not self.relative:
            gap = Gap(
                result.estimate - self.bar, result.ci_lower, result.ci_upper, result.std_error
            )
            return gap.extended(-self.bar, -self.bar)
        contrast = beyond_margin(result, self.bar)
        if contrast is None:
            return Gap(result.estimate, -math.inf, math.inf, math.inf)
        return Gap(contrast.estimate, contrast.ci_lower, contrast.ci_upper, contrast.std_error)

    def status_at(self, gap: Gap) -> Status:
        """A test of superiority for a goal, and of non-inferiority for a guardrail."""
        worst, best = (gap.lower, gap.upper) if self.good == "up" else (-gap.upper, -gap.lower)
        if worst > 0:
            return "passed"
        return "failed" if best < 0 else "unsettled"

    @property
    def verb(self) -> str:
        return self.verb_for(self.status)

    def verb_for(self, status: Status) -> str:
        if status == "failed" and not self.margin:
            return "loses"
        of_goal, of_guardrail = _VERBS[status]
        return of_goal if self.role == GOAL else of_guardrail

    @property
    def label(self) -> str:
        """For a table or a plot."""
        if self.refused:
            return "refused"
        if self.draft:
            return "not judged"
        label = self.verb.removeprefix("is ")
        return f"{label}, in doubt" if self.doubts else label

    @property
    def has_looks_left(self) -> bool:
        if self.result is None:  # it is too early for the first
            return not self.refused
        return self.result.look is not None and not self.result.look.is_last
