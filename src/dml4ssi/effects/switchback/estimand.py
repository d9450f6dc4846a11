"""The global effect from a switchback: section 5 of the paper."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dml4ssi.analysis import Dataset, Estimand, Score, Specification, Sums
from dml4ssi.analysis.settings import Settings
from dml4ssi.analysis.timeline import Timeline
from dml4ssi.checks import assignment, balance, blocks, carryover, coins, nuisances
from dml4ssi.design.boundaries import observed_blocks, runs_of
from dml4ssi.design.experiment import Experiment, lay_out
from dml4ssi.design.spans import Span
from dml4ssi.design.switchback import Design
from dml4ssi.effects.switchback import weekly
from dml4ssi.effects.switchback.baselines import switchback_baseline
from dml4ssi.effects.switchback.shocks import predict_shocks, shocked_score
from dml4ssi.effects.switchback.windows import window_sample, window_samples
from dml4ssi.inference.outcome import Outcome
from dml4ssi.inference.result import Check, Result, failures
from dml4ssi.inference.variance import Variance, dof_limit
from dml4ssi.learn.sample import Sample
from dml4ssi.log import Log, Parts

Balance = dict[str, balance.BalanceSums]
SEGMENT_WARNING = (
    "The treatment moves the state {!r}, so its segments hold other rows in each arm, and their "
    "estimates may be biased. Segment by something that the treatment cannot move."
)


def open_experiment(
    data: Dataset[Log], design: Design, span: Span, settings: Settings
) -> tuple[Experiment, Check]:
    """The design laid over the log, and the check of its coins. A clear mismatch is refused."""
    assignment.count_arms(data.parts, data.head, ordered=False)
    experiment = lay_out(data.parts, data.head, design, span, settings.reading)
    check = coins.coin_check(experiment)
    experiment.require_reach(span)
    return experiment, check


@dataclass(frozen=True)
class Global(Estimand[Balance]):
    experiment: Experiment
    coin_check: Check
    points: Sequence[Span]  # of the carryover curve
    history: bool
    shared_shocks: bool

    @cached_property
    def anchor(self) -> int | None:
        """Where times of day count from. In an alternating design they would stand in for arms."""
        wall = self.data.head.take(slice(1)).wall
        return None if wall is None or self.experiment.coins.alternating else int(wall[0])

    @property
    def block_size(self) -> float:
        """The most units that share a period of the common clock."""
        return float(self.experiment.period_rows.max())

    def samples(self, outcome: Outcome) -> Parts[Sample]:
        return window_samples(outcome, self.experiment, self.anchor, self.data.parts)

    def dependence(self, outcome: Outcome, timeline: Timeline) -> tuple[Variance, int, int]:
        """Scores depend on each other over a block and a carryover, ℓ + m."""
        experiment = self.experiment
        reach = 1 + experiment.carryover / experiment.typical  # in blocks
        count = blocks.effective_number(experiment.period_rows) / reach**0.5
        filled = int(np.count_nonzero(timeline.counts))
        count = min(count / (1 + experiment.coins.alternating), filled)
        gap = int(np.ceil(self.block_size * reach - 1e-9))
        return Variance(timeline.counts, dof_limit(timeline.rows, count)), gap, gap - 1

    def _drops_week(self, spec: Specification) -> bool:
        cross_fitted = self.anchor is not None and self.data.auxiliary is None
        return cross_fitted and not weekly.repeats_weekly(spec.timeline)

    def pose(self, spec: Specification) -> Specification:
        def pose_auxiliary(log: Log) -> Sample:
            clock = self.experiment.blocks.clock
            path = observed_blocks(runs_of(log, clock), clock)
            seen = replace(self.experiment, blocks=path, period=np.zeros(len(path), np.int64))
            return window_sample(spec.outcome, seen, self.anchor, log)

        if self._drops_week(spec):
            spec = replace(spec, samples=spec.samples.derive(weekly.without_week))
        roles = self.request.roles
        moved = [SEGMENT_WARNING.format(roles.segment)] * (roles.segment in roles.state)
        return replace(spec.noting(self.experiment.notes, moved), pose_auxiliary=pose_auxiliary)

    def score(self, spec: Specification) -> Score[Balance]:
        variants = partial(carryover.curve_scores, self.experiment, self.points)
        notes = [weekly.NOTE] * self._drops_week(spec)
        score = Score(balance.balance_sums, variants=variants, in_pieces=True, notes=notes)
        if not (self.history or self.shared_shocks):
            return score
        sources = {"history": self.history, "others": self.shared_shocks}
        shocks = predict_shocks(spec.predictions, self.experiment, spec.folds, **sources)
        return replace(score, arms=partial(shocked_score, shocks))

    def _design_checks(self) -> list[Check]:
        experiment = self.experiment
        return [self.coin_check, blocks.block_count(experiment), *blocks.daily_cycle(experiment)]

    def checks(self, spec: Specification, sums: Sums[Balance]) -> Iterator[Check]:
        experiment = self.experiment
        points = carryover.curve(self.points, sums.contrasts, spec.variance)
        chosen = Span(experiment.carryover, experiment.blocks.clock)
        yield from self._design_checks()
        yield from carryover.carryover_check(points, chosen, spec.variance)
        yield from balance.covariate_balance(sums.own, spec.auto)
        yield from nuisances.nuisance_checks(sums.nuisances, spec.nuisances.floor)
        if experiment.blocks.clock and self.request.metric.name in ("mean", "quantile"):
            yield balance.rows_by_arm(experiment, spec.auto)

    def conclude(self, spec: Specification, sums: Sums[Balance], result: Result) -> Result:
        points = carryover.curve(self.points, sums.contrasts, spec.variance)
        found = (arms.estimate(str(at), spec.variance, spec.level) for at, arms in points.items())
        return replace(result, carryover_curve=tuple(found))

    def baseline(self, spec: Specification, name: str) -> Result:
        return switchback_baseline(spec, self.experiment, name, failures(self._design_checks()))
