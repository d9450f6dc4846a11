"""The average direct effect: section 4 of the paper."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Unpack, get_args, overload

import numpy as np

from dml4ssi.analysis import Dataset, Estimand, Request, Score, Specification, Sums, analyse, gather
from dml4ssi.analysis.options import (
    estimators_of,
    roles_of,
    shared_options,
    treated_arms,
)
from dml4ssi.analysis.sizing import interval_of
from dml4ssi.checks.assignment import (
    AssignmentSums,
    assignment_checks,
    count_arms,
    unit_visit_checks,
)
from dml4ssi.checks.confounding import confounding_checks
from dml4ssi.checks.grouping import grouped_assignment
from dml4ssi.checks.nuisances import nuisance_checks
from dml4ssi.effects import baselines, classical, unit_totals
from dml4ssi.effects.rollouts import vetted_ab_test
from dml4ssi.errors import InputError
from dml4ssi.inference.metrics import Total
from dml4ssi.inference.outcome import Outcome
from dml4ssi.inference.result import Check, Result, Results
from dml4ssi.inference.scores import hajek_scales, hajek_scores
from dml4ssi.keywords.effects import DIRECT, DirectEstimator, DirectKeywords, DirectOptions
from dml4ssi.keywords.signature import takes
from dml4ssi.keywords.types import Several
from dml4ssi.learn.ancova import fit_ancova
from dml4ssi.learn.propensity import Propensity
from dml4ssi.learn.sample import MISSING_VALUE, Predictions, Sample, row_bins
from dml4ssi.log import CONTROL, TREATED, Log, Parts, only
from dml4ssi.log.jobs import IN_PROGRESS, REMAINING
from dml4ssi.log.observations import COUNT
from dml4ssi.log.order import compact
from dml4ssi.read.limits import ON_A_CLUSTER, Work
from dml4ssi.read.table import Source
from dml4ssi.remarks import Remark

ESTIMATORS = get_args(DirectEstimator)


@overload
def direct_effect(
    log: Source,
    *,
    treated: list[Any] | tuple[Any, ...],
    outcome: Several | None = ...,
    estimator: Several = ...,
    **options: Unpack[DirectOptions],
) -> Results: ...
@overload
def direct_effect(
    log: Source,
    *,
    treated: object = ...,
    outcome: str | None = ...,
    estimator: DirectEstimator = ...,
    **options: Unpack[DirectOptions],
) -> Result: ...
@overload
def direct_effect(log: Source, **keywords: Unpack[DirectKeywords]) -> Result | Results: ...
@takes(DIRECT)
def direct_effect(log: Source, **keywords: Unpack[DirectKeywords]) -> Result | Results:
    """The average direct effect: of treating one unit, while the shared state runs as it did.

    This is what an A/B test measures, and not what a launch would do: see `long_run_effect`. The
    estimate is the mean of a cross-fitted doubly robust (AIPW) score, with covariates X, state H,
    outcome model f and propensity e. Its confidence interval allows for dependence along time.

        φ = f(1,X,H) − f(0,X,H) + (D/e − (1−D)/(1−e))·(Y − f(D,X,H))

    Args:
        log: A table, a mapping of arrays, a query or a path.

    Returns:
        A `Result`, or `Results` for a list of outcomes, treated arms or estimators.

    Warns:
        CheckWarning: If a check fails.

    Example:
        >>> import dml4ssi as ssi
        >>> log = ssi.world("visits").simulate(20_000)  # the true effect is 1
        >>> result = ssi.direct_effect(
        ...     log, outcome="price", treatment="d", time="at", unit="user", state="busy",
        ...     covariates="past", propensity=0.5,
        ... )
        >>> round(result.estimate), result.ci_lower > 0
        (1, True)

    References:
        Hays and Raghavan (2025), "Double Machine Learning for Causal Inference under Shared-State
        Interference", section 4. docs/method.md gives the details.
    """
    request, propensity = direct_request(log, keywords)
    results = analyse(request, partial(open_direct, propensity))
    return gather(results, keywords["outcome"], keywords["estimator"])


def direct_request(log: Source, keywords: DirectKeywords) -> tuple[Request, Propensity]:
    options, propensity = shared_options(keywords), Propensity.of(keywords)
    propensity.require_arms(len(treated_arms(options)))
    outcome, estimator = keywords["outcome"], keywords["estimator"]
    request = Request(
        effect="direct",
        log=log,
        options=options,
        estimators=estimators_of(options, estimator, ESTIMATORS),
        roles=roles_of(options, outcome, keywords["treatment"], propensities=propensity.columns),
        own=propensity.record,
        # A row's treatment may change when earlier jobs end, so look ahead only for a confounder.
        job_state=(IN_PROGRESS, REMAINING) if propensity.stated is None else (IN_PROGRESS,),
        chances=propensity.given,
        work=Work(remedy=ON_A_CLUSTER),
    )
    return request, propensity


def open_direct(propensity: Propensity, request: Request, data: Dataset[Log]) -> "Direct":
    data = vetted_ab_test(request, data)
    request, propensity = for_arm(request, propensity)
    by_unit = data.clusters is not None and data.clusters.randomised_by_unit
    if by_unit and propensity.given and isinstance(request.metric, Total):
        return UnitTotals(request, data, propensity)
    return Direct(request, data, propensity)


def for_arm(request: Request, propensity: Propensity) -> tuple[Request, Propensity]:
    """The request and the propensity, narrowed to the two arms that the request compares."""
    two_arms = propensity.of_arm(request.arm)
    return replace(request, own={**request.own, **two_arms.record}), two_arms


def direct_sample(
    outcome: Outcome, log_rows: int, propensity: Propensity, more_arms: bool, log: Log
) -> Sample:
    """The rows that have an outcome, with the features (X, H, D). Each is exposed to its own arm.

    `log_rows` counts the whole log, of which `log` may be a part.
    """
    roles = log.roles
    treatment = str(roles.treatment)
    y = outcome.values(log)
    treated, control = log.arm == TREATED, log.arm == CONTROL
    chance = propensity.known(log, more_arms)
    covariates = roles.named_covariates + roles.pre_period_of(outcome.name, outcome.less)
    features = log.predictors(covariates + roles.exogenous + roles.state)
    row_bin, bins = row_bins(log, log_rows)
    sample = Sample(
        observations=log,
        y=y,
        rank=log.rank,
        bin=row_bin,
        bins=bins,
        features=features.add({treatment: treated.astype(np.float32)}),
        treatments={treatment: (1, 0)},
        exposed=(treated, control),
        chance=chance,
        left_out={MISSING_VALUE: int(np.isnan(y).sum())},
    )
    return sample.take(compact(~np.isnan(y)))


@dataclass(frozen=True)
class Direct(Estimand[AssignmentSums]):
    """The mean of AIPW scores, with each row's state taken as a covariate."""

    data: Dataset[Log]
    propensity: Propensity
    counts_rows: ClassVar[bool] = False  # whether the treatment may change the number of rows

    @property
    def ordered(self) -> bool:
        """Whether the order of the rows means anything."""
        return self.request.options["variance"] != "iid" and not classical.is_unordered(
            self.request
        )

    @cached_property
    def more_arms(self) -> bool:
        """Whether the log has arms besides the two that are compared."""
        return count_arms(self.data.parts, self.data.head, ordered=self.ordered)

    def require_outcome(self, outcome: Outcome) -> None:
        if outcome.name == COUNT and not self.counts_rows:
            raise InputError(
                'metric="count" has no meaning here: every arrival is logged, whatever its arm. To '
                'count bookings, say, give their 0/1 column as outcome, with metric="total". If '
                "the treatment changes who returns, give direct_effect a unit and a propensity, "
                "or use global_effect on a switchback."
            )

    def samples(self, outcome: Outcome) -> Parts[Sample]:
        self.require_outcome(outcome)
        sample_of = partial(direct_sample, outcome, self.data.rows, self.propensity, self.more_arms)
        return self.data.parts.derive(sample_of)

    def specify(self, spec: Specification) -> Specification:
        def auxiliary_sample(log: Log) -> Sample:
            return direct_sample(spec.outcome, len(log), Propensity(), more_arms=False, log=log)

        notes = self.propensity.notes(self.more_arms)
        if isinstance(self.request.metric, Total) and not self.counts_rows:
            text = "The total takes it that the treatment does not change who arrives."
            notes.append(Remark("fixed_arrivals", text))
        spec = replace(spec, notes=notes, auxiliary_sample=auxiliary_sample)
        spec = replace(spec, propensity=self.propensity.to_learn(self.data.head))
        if classical.is_unordered(self.request):
            spec = replace(spec, folds=replace(spec.folds, shuffled=True))
        if classical.has_independent_units(spec):
            spec = replace(spec, variance=classical.neyman_variance(spec))
        return replace(spec, fitted=fit_ancova(spec.samples)) if classical.is_linear(spec) else spec

    def score(self, spec: Specification) -> Score[AssignmentSums]:
        if not (classical.is_linear(spec) and self.propensity.given):
            return Score(AssignmentSums.of)
        # The arms' sizes are known once they are drawn, and so is the variance that they give.
        return Score(AssignmentSums.of, arms=partial(hajek_scores, hajek_scales(spec.predictions)))

    def checks(self, spec: Specification, sums: Sums[AssignmentSums]) -> Iterator[Check]:
        yield from self.ab_test_checks(spec, sums, sums.own)
        if self.request.metric.name != "ratio":
            yield from unit_visit_checks(sums.own, spec.auto)

    def ab_test_checks(
        self, spec: Specification, sums: Sums[Any], assignment: AssignmentSums
    ) -> Iterator[Check]:
        """The checks of the nuisances, of confounding and of the assignment."""
        std_error = spec.auto.std_error(sums.per_row.effect(spec.auto.counts)).value
        yield from nuisance_checks(sums.nuisances, spec.nuisances.floor)
        interval = interval_of(spec, sums)
        yield from confounding_checks(spec.samples, spec.nuisances, spec.folds, std_error, interval)
        yield from self._design_checks(spec, assignment)

    def _design_checks(self, spec: Specification, assignment: AssignmentSums) -> Iterator[Check]:
        looks = self.data.looks
        yield from assignment_checks(assignment, spec.auto, ordered=self.ordered, looks=looks)
        if self.request.roles.weights is None:  # a row's copies share its covariates and its arm
            yield from grouped_assignment(spec.samples, self.data.rows)

    def baseline(self, spec: Specification, name: str) -> Result:
        predictions = only(spec.predictions)
        f = None if name == "naive-ht" else predictions.f
        if name == "naive-dml":  # its own outcome model, with the propensity that the others use
            naive = spec.seeing(baselines.without_state)
            sample = replace(only(naive.samples), chance=predictions.chance)
            f = naive.nuisances.predict(sample).f
        spec = spec.noting(spec.nuisances.notes)
        return baselines.naive_result(spec, name, f, predictions.chance)


@dataclass(frozen=True)
class UnitTotals(Direct):
    """A total where units keep their arm, so that the treatment may change how often they come."""

    counts_rows: ClassVar[bool] = True

    def fit(self, spec: Specification) -> tuple[Parts[Predictions], list[Remark]]:
        overall = unit_totals.mean_totals(spec.samples)[0]
        return spec.samples.derive(partial(unit_totals.predict, overall)), []

    def score(self, spec: Specification) -> Score[AssignmentSums]:
        score = Score(AssignmentSums.of, notes=[unit_totals.NOTE])
        if not self.data.head.segments:
            return score
        by_segment = unit_totals.mean_totals(spec.samples)[1:]
        return replace(score, segments=partial(unit_totals.segment_arms, by_segment))

    def checks(self, spec: Specification, sums: Sums[AssignmentSums]) -> Iterator[Check]:
        checks = self._design_checks(spec, sums.own)
        # The score uses no covariates, so their balance is left out.
        return (check for check in checks if check.name != "covariate_balance")
