"""The average direct effect: section 4 of the paper."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal, Unpack, overload

import numpy as np

from dml4ssi.effects import assignment, baselines, diagnostics
from dml4ssi.effects.aipw import Change, Problem, Scored, unchanged, unit_features
from dml4ssi.effects.crossfit import Propensity, Sample, fit_nuisances
from dml4ssi.effects.nuisances import Nuisances
from dml4ssi.effects.propensity import Chances, Known
from dml4ssi.effects.reliance import reliance
from dml4ssi.effects.settings import Options, Settings
from dml4ssi.effects.source import Opened, open_log, roles_for
from dml4ssi.effects.summary import Context, Sums, add_scores, conclude, gather
from dml4ssi.effects.survey import chosen_variance, even_bins, state_timing, survey
from dml4ssi.inference.result import Check, Result, Results
from dml4ssi.inference.variance import MOST_BINS
from dml4ssi.log.order import compact
from dml4ssi.log.parts import Held, Parts
from dml4ssi.log.roles import Names
from dml4ssi.log.rows import CONTROL, TREATED, Log
from dml4ssi.read.table import Source

ESTIMATORS = ("dml", *baselines.NAIVE)


class UnitOptions(Options, total=False):
    """Keywords of the effects whose units are assigned one by one."""

    state: Names
    covariates: Names
    propensity: Known
    propensity_learner: Any
    propensity_sees_state: bool
    clip: float | None


@overload
def direct_effect(
    log: Source,
    *,
    outcome: str,
    treatment: str,
    estimator: Literal["dml", "plug-in", "naive-ht", "naive-dml", "ssac"] = "dml",
    **options: Unpack[UnitOptions],
) -> Result: ...
@overload
def direct_effect(
    log: Source,
    *,
    outcome: str | Sequence[str],
    treatment: str,
    estimator: str | Sequence[str] = "dml",
    **options: Unpack[UnitOptions],
) -> Result | Results: ...
def direct_effect(
    log: Source,
    *,
    outcome: str | Sequence[str],
    treatment: str,
    state: Names = None,
    covariates: Names = None,
    propensity: Known = None,
    propensity_learner: Any = None,
    propensity_sees_state: bool = True,
    clip: float | None = None,
    estimator: str | Sequence[str] = "dml",
    **options: Unpack[Options],
) -> Result | Results:
    """The mean effect of treating one unit, while the shared state runs as it did.

        φ = f(1,X,H) − f(0,X,H) + (D/e − (1−D)/(1−e))·(Y − f(D,X,H))

    Args:
        log: A table, a mapping of arrays, or a path. Without `time`, row order is arrival order.
        outcome: The outcome's column. A list gives `Results`, with adjusted p-values.
        treatment: The treatment's column.
        state: Columns of the shared state H, as each unit found it.
        covariates: Columns X that describe the unit before its treatment.
        propensity: The known chance of treatment, as a number or a column; with more than two
            arms, a pair (treated, control). By default it is learned.
        propensity_learner: A scikit-learn estimator to learn it with.
        propensity_sees_state: False gives the paper's propensity, which sees X alone.
        clip: The least that a learned chance may be. By default 0.01, or less for a rare arm.
        estimator: "dml", a baseline, a list of these, or "all".
        **options: `time`, `market`, `treated`, `auxiliary`, `outcome_learner`, `variance`,
            `level`, `seed` and the other shared keywords in docs/reference.md.
    """
    settings = Settings.of(options)
    chances = Chances(propensity, propensity_learner, propensity_sees_state, clip)
    estimators = baselines.choose_estimators(estimator, ESTIMATORS, settings)
    roles = roles_for(settings, outcome, treatment, state, covariates, propensities=chances.columns)
    record = settings.record(log, roles, estimators, **chances.record)
    with open_log(log, roles, settings) as opened:
        results = []
        for name in roles.outcomes:
            analysis = Direct(opened, name, chances, settings, record)
            results += [analysis.result(method) for method in estimators]
    return gather(results, outcome, estimator)


def pose(outcome: str, rows: int, chances: Chances, more_arms: bool, log: Log) -> Problem:
    """The outcome model sees (X, H, D). A row is exposed to the arm that it had."""
    roles, y, rank = log.roles, log.outcomes[outcome], log.rank
    treatment = str(roles.treatment)
    features = unit_features(log, roles.covariates + roles.state)
    problem = Problem(
        log,
        y,
        rank,
        even_bins(rank, rows),
        features.add({treatment: (log.arm == TREATED).astype(np.float32)}),
        switches={treatment: (1, 0)},
        exposed=(log.arm == TREATED, log.arm == CONTROL),
        chance=chances.known(log, more_arms),
        left_out={"a missing value": int(np.isnan(y).sum())},
    )
    return problem.take(compact(~np.isnan(y)))


@dataclass(frozen=True)
class Direct:
    """One outcome's analysis. Each nuisance is fitted once, when it is first needed."""

    opened: Opened
    outcome: str
    chances: Chances
    settings: Settings
    record: dict[str, Any]

    @property
    def ordered(self) -> bool:
        return self.settings.variance != "iid"

    @cached_property
    def more_arms(self) -> bool:
        return assignment.count_arms(self.opened.logs, self.opened.head, ordered=self.ordered)

    @cached_property
    def problems(self) -> Parts[Problem]:
        step = partial(pose, self.outcome, self.opened.rows, self.chances, self.more_arms)
        return self.opened.logs.derive(step)

    @cached_property
    def context(self) -> Context:
        opened, settings = self.opened, self.settings
        found = survey(self.problems, min(opened.rows, MOST_BINS), self.outcome)
        auto, folds = state_timing(found, opened.rows, settings)
        variance = chosen_variance(auto, settings.variance or "auto", settings)
        notes = self.chances.notes(self.more_arms)
        return Context(
            "direct",
            self.outcome,
            opened,
            found,
            folds,
            auto,
            variance,
            settings,
            self.record,
            notes,
        )

    def _fit(
        self, problems: Parts[Problem], propensity: Propensity | None, change: Change = unchanged
    ) -> Nuisances:
        auxiliary = None
        if (second := self.opened.auxiliary) is not None:
            auxiliary = Sample.of(change(pose(self.outcome, len(second), Chances(), False, second)))
        return fit_nuisances(problems, auxiliary, self.context.folds, self.settings, propensity)

    @cached_property
    def nuisances(self) -> Nuisances:
        return self._fit(self.problems, self.chances.to_learn(self.opened.head))

    @cached_property
    def scored(self) -> Parts[Scored]:
        return self.problems.derive(self.nuisances.score)

    def sums(self, **how: Any) -> tuple[Sums, list[Check]]:
        """The scores' sums, and the checks of the nuisances and of the assignment."""
        auto, floor = self.context.auto, self.nuisances.floor
        more = partial(assignment.assignment_tally, len(auto.counts))
        sums = add_scores(self.scored, self.context, more=more, **how)
        return sums, [
            *diagnostics.nuisance_checks(sums.tally, floor),
            *reliance(self.problems, self.nuisances, self.context, sums),
            *assignment.assignment_checks(sums.tally, auto, ordered=self.ordered),
        ]

    def result(self, estimator: str) -> Result:
        context = self.context.noting(self.nuisances.notes)
        if estimator == "dml":
            return conclude(context, *self.sums())
        ours = baselines.in_memory(self.scored)
        f = None if estimator == "naive-ht" else ours.f
        if estimator == "naive-dml":  # with the propensity that the others use
            problem = replace(baselines.without_state(ours.problem), chance=ours.chance)
            f = self._fit(Held(problem), None, baselines.without_state).score(problem).f
        return baselines.naive_result(context, ours.problem, estimator, f, ours.chance)
