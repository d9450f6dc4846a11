"""The global effect from a switchback: section 5 of the paper."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from dml4ssi.analysis import Estimand, Score, Specification, Sums
from dml4ssi.analysis.sizing import interval_of
from dml4ssi.analysis.timeline import Timeline
from dml4ssi.arrays import Pair, effective_size
from dml4ssi.checks import balance, blocks, carryover, nuisances
from dml4ssi.design.boundaries import observed_blocks, runs_of
from dml4ssi.design.experiment import Experiment
from dml4ssi.design.spans import Span
from dml4ssi.effects.switchback import weekly
from dml4ssi.effects.switchback.baselines import switchback_baseline
from dml4ssi.effects.switchback.control_variates import Adjustment, fit_adjustment, lags_within
from dml4ssi.effects.switchback.lead import placebo_lead
from dml4ssi.effects.switchback.residuals import Residuals, residual_series
from dml4ssi.effects.switchback.spillover.apart import Apart
from dml4ssi.effects.switchback.spillover.linked import LinkedZones
from dml4ssi.effects.switchback.windows import window_sample, window_samples
from dml4ssi.inference.contrast import Arms
from dml4ssi.inference.outcome import Outcome
from dml4ssi.inference.result import Check, Result, failures
from dml4ssi.inference.scores import aipw_scores
from dml4ssi.inference.variance import Variance, dof_limit
from dml4ssi.learn.nuisances import Nuisances
from dml4ssi.learn.sample import MISSING_VALUE, Predictions, Sample
from dml4ssi.log import Log, Parts
from dml4ssi.remarks import Remark

Balance = dict[str, balance.BalanceSums]
CLUSTERS_PER_HARMONIC = 40  # for each daily Fourier term that the variance leaves out
FEWEST_CLUSTERS_FOR_DRIVERS = 20
SEGMENT_WARNING = (
    "The treatment moves the state {!r}, so its segments hold other rows in each arm, and their "
    "estimates may be biased. Segment by something that the treatment cannot move."
)


def _scores_given_boundaries(
    experiment: Experiment, point: Span, adjustment: Adjustment, rows: Predictions
) -> Pair:
    """Adjusted scores, with exposure probabilities that are conditional on a random start."""
    reweighted = carryover.reweighted(experiment, point, rows)[0]
    return adjustment(reweighted)


def _variant_scores(
    experiment: Experiment,
    by_carryover: Mapping[Span, carryover.Scoring],
    by_name: Mapping[str, carryover.Scoring],
    rows: Predictions,
    scores: Pair,
) -> Iterator[tuple[str, Arms]]:
    """The arms' scores at the other carryovers, and at the other reaches."""
    yield from carryover.curve_scores(experiment, by_carryover, rows, scores)
    for name, scoring in by_name.items():
        yield name, Arms.of(rows.sample.observations, scoring(rows))


@dataclass(frozen=True)
class Global(Estimand[Balance]):
    """The mean of AIPW scores on windows of treatments, less control variates for any shock."""

    experiment: Experiment
    assignment_check: Check
    curve_points: Sequence[Span]  # the carryovers at which the effect is estimated
    history: bool  # whether to adjust for the market's own shock and earlier state
    shared_shocks: bool  # whether to adjust for the other markets' residuals
    widening: float = 1  # of the intervals, where the log chose the carryover or the reach
    zones: LinkedZones | None = None
    apart: Apart | None = None
    fitted: Mapping[Outcome, Nuisances] = field(default_factory=dict)  # by a pilot
    # For each outcome, once it is scored:
    leads: dict[Outcome, carryover.Lead] = field(default_factory=dict, kw_only=True)
    spillover_z: dict[Outcome, float] = field(default_factory=dict, kw_only=True)

    @cached_property
    def anchor(self) -> int | None:
        """Where times of day count from; None if they are not to be features.

        In an alternating design that repeats each day, they would stand in for the arms.
        """
        wall = self.data.head.take(slice(1)).wall
        mechanism = self.experiment.mechanism
        time_reveals_arm = mechanism.alternating and (
            not mechanism.strata or blocks.repeats_daily(self.experiment)
        )
        return None if wall is None or time_reveals_arm else int(wall[0])

    @property
    def period_size(self) -> float:
        """The most observations that share a period of the common clock."""
        return float(self.experiment.period_rows.max())

    def samples(self, outcome: Outcome) -> Parts[Sample]:
        return window_samples(outcome, self.experiment, self.anchor, self.data.parts)

    def dependence(self, outcome: Outcome, timeline: Timeline) -> tuple[Variance, int, int]:
        """Scores are m-dependent, over a block and a carryover (ℓ + m) and a long job.

        The effect may also swing with slow conditions, such as the weather. In linked zones the
        noise of many coins would hide that, so the part that those explain gets its own variance.
        """
        experiment = self.experiment
        dependent_blocks = 1 + experiment.carryover / experiment.block_length
        if experiment.ends:
            dependent_blocks += experiment.ends.blocks
        gap = int(np.ceil(self.period_size * dependent_blocks - 1e-9))

        cluster_rows = np.bincount(experiment.randomization_cluster, experiment.rows)
        clusters = effective_size(cluster_rows.astype(np.float64)) / dependent_blocks**0.5
        clusters = min(clusters, int(np.count_nonzero(timeline.counts)))
        dof = dof_limit(timeline.rows, clusters)
        variance = Variance(timeline.counts, dof, cycles=timeline.cycles(CLUSTERS_PER_HARMONIC))
        if self.zones and clusters >= FEWEST_CLUSTERS_FOR_DRIVERS:
            variance = replace(variance, drivers=timeline.conditions())
        return variance, gap, gap - 1

    def _drops_week(self, spec: Specification) -> bool:
        """Whether a cross-fitted outcome model is kept from seeing the time of the week."""
        if self.anchor is None or self.data.auxiliary is not None:
            return False
        return not weekly.repeats_weekly(spec.timeline)

    def specify(self, spec: Specification) -> Specification:
        def auxiliary_sample(log: Log) -> Sample:
            """The auxiliary log's design is not known, so its runs of one arm serve as blocks."""
            clock = self.experiment.blocks.clock
            runs = observed_blocks(runs_of(log, clock), clock)
            observed = replace(
                self.experiment,
                blocks=runs,
                mechanism=replace(self.experiment.mechanism, strata=None),
                period=np.zeros(len(runs), int),
                ends=None,
            )
            return window_sample(spec.outcome, observed, self.anchor, log)

        if self._drops_week(spec):
            spec = replace(spec, samples=spec.samples.derive(weekly.without_week))
        spec = replace(spec, variance=replace(spec.variance, widening=self.widening))
        roles = self.request.roles
        warnings = []
        if roles.segment in roles.state:
            text = SEGMENT_WARNING.format(roles.segment)
            warnings.append(Remark("segment_moved_by_treatment", text))
        spec = spec.noting(self.experiment.notes, warnings)
        return replace(
            spec, auxiliary_sample=auxiliary_sample, fitted=self.fitted.get(spec.outcome)
        )

    def score(self, spec: Specification) -> Score[Balance]:
        scoring: dict[Span, carryover.Scoring] = dict.fromkeys(self.curve_points, aipw_scores)
        variants: dict[str, carryover.Scoring] = {}
        if self.history or self.shared_shocks or self.zones or self.apart:
            experiment = self.experiment.conditional_on_boundaries()
            cuts = [point.size for point in self.curve_points]
            series = residual_series(spec.predictions, experiment, cuts, spec.folds)
            if self.history or self.shared_shocks:
                scoring |= self._control_variates(spec.outcome, series)
            if self.zones:
                scoring, variants = self.zones.scoring(series, self.curve_points)
            if self.apart:
                across_markets, self.spillover_z[spec.outcome] = self.apart.test(series)
                variants |= across_markets
        chosen = Span(self.experiment.carryover, self.experiment.blocks.clock)
        arms = scoring.pop(chosen)
        return Score(
            balance.balance_sums,
            arms=arms,
            variants=partial(_variant_scores, self.experiment, scoring, variants),
            in_pieces=True,
            notes=[weekly.NOTE] if self._drops_week(spec) else [],
        )

    def _control_variates(
        self, outcome: Outcome, series: Residuals
    ) -> dict[Span, carryover.Scoring]:
        """Adjusted scoring for each point of the curve that has any. It also fills `leads`.

        Linked zones have control variates of their own, which keep out of each coin's reach.
        """
        experiment, linked = series.experiment, self.zones is not None
        lags = lags_within(experiment.carryover, experiment)
        shared_shocks = self.shared_shocks and not linked
        series = series.with_shocks(lags, history=self.history, shared_shocks=shared_shocks)

        scoring: dict[Span, carryover.Scoring] = {}
        for point in () if linked else self.curve_points:
            adjustment = fit_adjustment(series, point.size, self.history)
            if adjustment is None:
                continue
            if self.experiment.mechanism.random_start:
                scoring[point] = partial(_scores_given_boundaries, experiment, point, adjustment)
            else:
                scoring[point] = adjustment

        testable = not (experiment.ends or experiment.mechanism.alternating)
        if testable and (lead := placebo_lead(series, lags)):
            self.leads[outcome] = lead
        return scoring

    def _design_checks(self) -> list[Check]:
        experiment = self.experiment
        return [
            self.assignment_check,
            blocks.block_count(experiment),
            *blocks.daily_cycle(experiment),
        ]

    def checks(self, spec: Specification, sums: Sums[Balance]) -> Iterator[Check]:
        experiment = self.experiment
        curve = carryover.curve(self.curve_points, sums.contrasts, spec.variance)
        interval = interval_of(spec, sums)
        if lead := self.leads.get(spec.outcome):
            yield carryover.anticipation(lead, interval)
        yield from self._design_checks()
        yield from carryover.carryover_check(curve, experiment, spec.variance, interval)
        if self.zones:
            yield from self.zones.checks(sums.contrasts, spec.variance, spec.level)
        if self.apart:
            z = self.spillover_z[spec.outcome]
            yield self.apart.check(z, sums.contrasts, spec.variance, spec.level)
        incomplete = spec.outcome if MISSING_VALUE in spec.timeline.left_out else None
        yield from balance.block_covariate_balance(sums.own, spec.auto, experiment, incomplete)
        yield from nuisances.nuisance_checks(sums.nuisances, spec.nuisances.floor)
        if experiment.blocks.clock and self.request.metric.name in ("mean", "quantile"):
            yield balance.rows_by_arm(experiment)

    def conclude(self, spec: Specification, sums: Sums[Balance], result: Result) -> Result:
        curve = carryover.curve(self.curve_points, sums.contrasts, spec.variance)
        estimates = tuple(
            arms.estimate(str(point), spec.variance, spec.level) for point, arms in curve.items()
        )
        result = replace(result, carryover_curve=estimates)
        if self.apart:
            notes = self.apart.notes(result, sums.contrasts, spec.variance)
            result = replace(result, notes=(*result.notes, *notes))
        if self.zones:
            zone_rows = np.bincount(self.experiment.blocks.market, self.experiment.rows).tolist()
            result = self.zones.conclude(result, sums.contrasts, spec.variance, zone_rows)
        return result

    def baseline(self, spec: Specification, name: str) -> Result:
        spec = replace(spec, auto=replace(spec.auto, widening=self.widening))
        return switchback_baseline(spec, self.experiment, name, failures(self._design_checks()))
