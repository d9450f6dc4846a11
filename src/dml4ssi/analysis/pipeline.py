"""The steps that every effect takes: open, specify, fit, score, sum, check, conclude."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Generic

from dml4ssi.analysis.conclusion import ByArm, conclude
from dml4ssi.analysis.confounding import sensitivity
from dml4ssi.analysis.dataset import Dataset, all_roles, open_log
from dml4ssi.analysis.joining import with_joins
from dml4ssi.analysis.narrowing import interval_width, with_narrowing, without_pre_period
from dml4ssi.analysis.options import (
    folds_of,
    has_several_arms,
    treated_arms,
    variance_of,
)
from dml4ssi.analysis.request import Request
from dml4ssi.analysis.sequential import at_look
from dml4ssi.analysis.specification import Specification
from dml4ssi.analysis.sums import S, Score, Sums, sum_scores
from dml4ssi.analysis.timeline import Timeline, describe
from dml4ssi.arrays import Pair
from dml4ssi.checks.cap import cap_check
from dml4ssi.checks.dependence import depends_along_time, require_periods
from dml4ssi.checks.dominant_unit import dominant_unit
from dml4ssi.checks.maturity import maturity_checks
from dml4ssi.checks.units import require_units
from dml4ssi.errors import InputError
from dml4ssi.inference.metrics import Total
from dml4ssi.inference.outcome import Outcome, Scored
from dml4ssi.inference.quantiles import widened
from dml4ssi.inference.result import Check, Result, counts_time_cells, failures
from dml4ssi.inference.spectrum import effective_samples
from dml4ssi.inference.two_way import TwoWay
from dml4ssi.inference.variance import Variance, dof_limit
from dml4ssi.learn.folds import memory_gap
from dml4ssi.learn.memo import one_log
from dml4ssi.learn.sample import Predictions, Sample
from dml4ssi.log import Log, Observations, Parts, only
from dml4ssi.log.observations import COUNT
from dml4ssi.log.roles import names
from dml4ssi.read.table import load_table
from dml4ssi.remarks import Remark


@dataclass(frozen=True)
class Estimand(ABC, Generic[S]):
    """What differs between effects, for one opened log. S is the record of its checks' sums."""

    request: Request
    data: Dataset[Observations]

    @abstractmethod
    def samples(self, outcome: Outcome) -> Parts[Sample]:
        """The observations that get a score, and what the outcome model sees of them."""

    @abstractmethod
    def score(self, spec: Specification) -> Score[S]:
        """How to score them, and what to sum for the checks."""

    def dependence(self, outcome: Outcome, timeline: Timeline) -> tuple[Variance, int, int | None]:
        """The automatic variance; the folds' gap; and the scores' last dependent lag, if known.

        Where rows are assigned one by one, it is the state's memory that ties them together.
        """
        state_cosines = timeline.state_cosines
        auto = Variance(timeline.counts, dof_limit(timeline.rows), state_cosines)
        fewest_samples = min(map(effective_samples, state_cosines.values()), default=math.inf)
        return auto, memory_gap(self.data.rows, fewest_samples), None

    def specify(self, spec: Specification) -> Specification:
        """The specification with whatever else is to be learned or noted."""
        return spec

    def fit(self, spec: Specification) -> tuple[Parts[Predictions], list[Remark]]:
        """The nuisances' predictions, and notes on how they were learned."""
        return spec.predictions, spec.nuisances.notes

    def checks(self, spec: Specification, sums: Sums[S]) -> Iterable[Check]:
        """The diagnostics that only this effect has."""
        return ()

    def conclude(self, spec: Specification, sums: Sums[S], result: Result) -> Result:
        """The result with the fields that only this effect fills."""
        return result

    def baseline(self, spec: Specification, name: str) -> Result:
        """The result of one of its estimators other than "dml"."""
        raise NotImplementedError(name)


ByOutcome = Callable[[str], Estimand[Any]]  # where an outcome has a say in how it is analysed
Opener = Callable[[Request, Dataset[Log]], Estimand[Any] | ByOutcome]


def analyse(request: Request, estimand: Opener) -> list[Result]:
    """Open the log, and give a Result for each treated arm, outcome and estimator."""
    results: list[Result] = []
    request = with_joins(request)
    if has_several_arms(request.options):
        for arm_request in _requests_by_arm(request):
            results += analyse(arm_request, estimand)
        return ByArm(results)
    with open_log(request) as data, one_log():
        opened = estimand(request, data)
        for name in request.roles.outcomes or [COUNT]:
            results += outcome_results(_for_outcome(opened, name), name)
        if data.uncapped is not None:
            results = _with_cap_checks(results, data, estimand(request, data.uncapped))
        # With no window, units that come later have less time for events, by design.
        may_be_maturing = request.options["window"] is None and not request.by_unit
        if may_be_maturing and data.head.time is not None:
            results = [_with_maturity_check(result, request, data) for result in results]
    results = [_with_left_out(result, data.left_out_by_time) for result in results]
    if data.interim is None:
        return results
    level = float(request.options["level"])
    return [at_look(result, data.interim, level) for result in results]


def _with_left_out(result: Result, rows: Mapping[str, int]) -> Result:
    """Where the result counts cells of time, only its remarks count these rows."""
    if counts_time_cells(result):
        return result
    counts = {reason: count for reason, count in rows.items() if count}
    return replace(result, left_out={**result.left_out, **counts})


def _for_outcome(opened: Estimand[Any] | ByOutcome, name: str) -> Estimand[Any]:
    return opened(name) if callable(opened) else opened


def _with_cap_checks(
    results: list[Result], data: Dataset[Log], uncapped: Estimand[Any] | ByOutcome
) -> list[Result]:
    """Each of the default estimator's results, checked against the same analysis with no cap."""

    def checked(result: Result) -> Result:
        name = str(result.outcome)
        removed = data.removed_by_cap[name]
        if result.estimator != "dml" or not removed:
            return result
        estimand = _for_outcome(uncapped, name)
        without_cap = _dml_result(estimand, name, cache(partial(specify, estimand)))
        return _with_checks(result, [cap_check(result, without_cap, removed)])

    return [checked(result) for result in results]


def _with_maturity_check(result: Result, request: Request, data: Dataset[Log]) -> Result:
    """It goes by the log's rows, so that a total's swings with the traffic are no fall."""
    if result.estimator != "dml" or result.outcome is None:
        return result
    columns = [result.outcome, *names("denominator", request.metric.denominator)]
    return _with_checks(result, maturity_checks(data.parts, data.rows, columns, result))


def _with_checks(result: Result, checks: list[Check]) -> Result:
    warnings = (*failures(checks), *result.warnings)
    return replace(result, checks=(*result.checks, *checks), warnings=warnings)


def _requests_by_arm(request: Request) -> Iterator[Request]:
    """A request for each treated arm. They share one reading of the table."""
    table = request.table
    if table is None and request.options["cluster"] is None:
        columns = all_roles(request).columns
        table = load_table(request.log, columns, request.reading, work=request.work)
    for index, label in enumerate(treated_arms(request.options)):
        yield replace(
            request,
            roles=replace(request.roles, treated=label),
            options={**request.options, "treated": label},
            arm=index,
            table=table,
        )


def _variances(
    request: Request, samples: Parts[Sample], timeline: Timeline, auto: Variance, lags: int | None
) -> tuple[Variance, Variance]:
    """The automatic variance, clustered in two ways if there are units; and the caller's choice."""
    options = request.options
    if isinstance(request.metric, Total) and auto.cycles is None:
        auto = replace(auto, cycles=timeline.cycles())
    if request.roles.weights is not None and options["variance"] != "iid":
        require_periods(timeline.counts, request.roles)
    if request.roles.unit is not None:
        rows, exposed = timeline.two_way_counts[0], timeline.two_way_counts[1:]
        auto = TwoWay(rows, auto.most_dof, auto.state_cosines, time=auto, exposed=exposed)
        require_units(auto, request.roles.unit)
    chosen = variance_of(options, auto, options["variance"] or "auto", lags)
    if chosen.method == "iid":
        observations = only(samples).observations
        if observations.counted:
            chosen = replace(chosen, copies=observations.weight)
    return auto, chosen


def specify(estimand: Estimand[S], outcome: Outcome) -> Specification:
    """Choose an outcome's sample, folds and variance. Nothing is fitted yet."""
    request, data = estimand.request, estimand.data
    samples = estimand.samples(outcome)
    timeline = describe(samples, outcome)
    auto, gap, lags = estimand.dependence(outcome, timeline)
    units = data.clusters.units if data.clusters else 0
    folds = folds_of(request.options, data.rows, gap, units)
    auto, variance = _variances(request, samples, timeline, auto, lags)
    spec = Specification(
        request=request,
        data=data,
        outcome=outcome,
        samples=samples,
        timeline=timeline,
        auto=auto,
        variance=variance,
        folds=folds,
        lags=lags,
    )
    return estimand.specify(spec)


def outcome_results(estimand: Estimand[S], name: str) -> Iterator[Result]:
    """One outcome's Result by each estimator. They share one specification, and so one fit."""
    specification_of = cache(partial(specify, estimand))
    for estimator in estimand.request.estimators:
        if estimator == "dml":
            yield _dml_result(estimand, name, specification_of)
        else:
            yield estimand.baseline(specification_of(Outcome(name)), estimator)


def _dml_result(
    estimand: Estimand[S], name: str, specification_of: Callable[[Outcome], Specification]
) -> Result:
    """Fit, score, sum, check and conclude.

    A ratio or a quantile has several outcomes scored. The checks use the one that it ends with.
    """
    effect, score, sums, notes = _fit_score_sum(estimand, name, specification_of)
    spec = specification_of(effect.outcome)
    if _is_wrongly_independent(spec, effect):
        with_hac = cache(lambda outcome: _with_hac(specification_of(outcome)))
        return _dml_result(estimand, name, with_hac)
    sums = replace(sums, contrasts=effect.contrasts)
    checks = [*score.checks, *estimand.checks(spec, sums), *effect.checks]
    if clusters := estimand.data.clusters:
        checks.insert(0, dominant_unit(clusters, str(estimand.request.roles.unit)))
    result = conclude(spec.noting([*notes, *effect.notes]), sums, checks, effect.observed)
    to_confounding = sensitivity(
        effect=effect.contrasts.whole.effect(spec.variance.counts),
        bias_scales=sums.bias_scales,
        variance=spec.variance,
        level=spec.level,
        slope=effect.slope,
        step=effect.step,
        interval=(result.ci_lower, result.ci_upper),
    )
    result = estimand.conclude(spec, sums, replace(result, sensitivity=to_confounding))
    if effect.step:
        result = widened(result, effect.step)
    if estimand.data.head.roles.pre_period_of(name):
        width = _width_without_pre_period(estimand, name, specification_of)
        if width:
            result = with_narrowing(result, 1 - interval_width(spec, effect) / width)
    return result


def _fit_score_sum(
    estimand: Estimand[S],
    name: str,
    specification_of: Callable[[Outcome], Specification],
    *,
    checked: bool = True,
) -> tuple[Scored, Score[S], Sums[S], list[Remark]]:
    """The metric's effect; and the score, sums and notes of the outcome that it ends with."""
    scored: dict[Outcome, tuple[Score[S], Sums[S], list[Remark]]] = {}

    def fit_score_sum(outcome: Outcome) -> Scored:
        spec = specification_of(outcome)
        predictions, notes = estimand.fit(spec)
        score = estimand.score(spec)
        if not checked:
            score = replace(score, check_sums=_no_sums)
        sums = sum_scores(predictions, score, by_row=spec.variance.by_row)
        scored[outcome] = score, sums, [*notes, *score.notes]
        return Scored(
            outcome=outcome,
            contrasts=sums.contrasts,
            auto=spec.auto,
            observed=spec.timeline.means(spec.timeline.outcome, spec.timeline.size),
            collect=partial(_collect_with_weights, predictions, score.weights),
        )

    effect = estimand.request.metric.effect(name, estimand.data.parts, fit_score_sum)
    return effect, *scored[effect.outcome]


def _no_sums(_: Predictions) -> Any:
    return 0


def _is_wrongly_independent(spec: Specification, effect: Scored) -> bool:
    """Whether the estimand took its rows as independent, and their scores show otherwise."""
    if spec.request.options["variance"] is not None or spec.variance.method != "iid":
        return False
    scores = effect.contrasts.whole.effect(spec.variance.counts)
    cosines = spec.auto.cosines(effect.contrasts.binned.effect(spec.auto.counts))
    return depends_along_time(cosines, float(scores.var()))


def _with_hac(spec: Specification) -> Specification:
    return replace(spec, variance=spec.auto)


def _width_without_pre_period(
    estimand: Estimand[S], name: str, specification_of: Callable[[Outcome], Specification]
) -> float | None:
    """The interval's width, from models that are fitted anew. None if there would be none."""

    @cache
    def plain(outcome: Outcome) -> Specification:
        spec = specification_of(outcome)
        return replace(estimand.specify(without_pre_period(spec)), variance=spec.variance)

    try:
        effect, *_ = _fit_score_sum(estimand, name, plain, checked=False)
        return interval_width(plain(effect.outcome), effect)
    except InputError:
        return None


def _collect_with_weights(
    predictions: Parts[Predictions],
    weights: Callable[[Predictions], Pair],
    summary: Callable[[Observations, Pair], Any],
) -> list[Any]:
    """A summary of each part, from its observations and their inverse-propensity weights."""
    return predictions.collect(lambda rows: summary(rows.sample.observations, weights(rows)))
