"""The long-run effect as an estimand. It builds on the direct effect's sample and checks."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from dml4ssi.analysis import Estimand, Score, Specification, Sums
from dml4ssi.analysis.timeline import Timeline
from dml4ssi.arrays import Floats, Ints, Pair, effective_size
from dml4ssi.checks import blocks, markov
from dml4ssi.checks.assignment import AssignmentSums, even_split_check, unit_visit_checks
from dml4ssi.checks.balance import BalanceSums, balance_sums, block_covariate_balance
from dml4ssi.checks.nuisances import nuisance_checks
from dml4ssi.design.experiment import Experiment
from dml4ssi.effects import baselines
from dml4ssi.effects.direct import Direct
from dml4ssi.effects.long_run import breakdown
from dml4ssi.effects.long_run.apart import Apart
from dml4ssi.effects.long_run.baselines import differences_in_qs
from dml4ssi.effects.long_run.chain import Chain, ChainSample, chain_sample
from dml4ssi.effects.long_run.dependence import DependenceSums, chain_variance
from dml4ssi.effects.long_run.diagnosis import diagnose, with_same_channels
from dml4ssi.effects.long_run.exogeneity import ExogeneitySums, exogeneity_checks
from dml4ssi.effects.long_run.pools import Pool
from dml4ssi.effects.long_run.solution import solve, solved
from dml4ssi.effects.long_run.ties import Ties
from dml4ssi.effects.long_run.zones import PooledLog
from dml4ssi.errors import counted
from dml4ssi.inference.contrast import Arms, estimate
from dml4ssi.inference.outcome import Outcome
from dml4ssi.inference.result import Check, Result
from dml4ssi.inference.scores import aipw_scores
from dml4ssi.inference.spectrum import effective_samples
from dml4ssi.inference.variance import Variance
from dml4ssi.learn.default.libraries import one_blas_thread
from dml4ssi.learn.folds import memory_gap
from dml4ssi.learn.sample import MISSING_VALUE, Predictions
from dml4ssi.log import Parts, only
from dml4ssi.records import add_up
from dml4ssi.remarks import Remark

PROVISO = Remark(
    "state_assumed_complete",
    "This rests on the state being complete. Whatever else carries a treatment to later units is "
    "left out, and no check can rule that out.",
)


@dataclass(frozen=True)
class ChainSums:
    """For the checks, notes and plots. The lists have an entry for each pool."""

    assignment: AssignmentSums
    balance: Mapping[str, BalanceSums]  # in a switchback
    exogeneity: ExogeneitySums
    overlaps: list[markov.Overlap]
    histories: list[markov.MarkovTests]
    basis_sizes: list[int]
    condition_names: list[tuple[str, ...]]
    piece_biases: list[float]  # for each piece: the root of its longest memory, over its rows
    memory: float  # the sum over rows of the state's memory, counted in rows of the whole log
    launch: Mapping[str, breakdown.LaunchSums]

    @staticmethod
    def of(edges: Mapping[str, Floats], coarseness: float, predictions: Predictions) -> "ChainSums":
        rows = solved(predictions)
        sample, fits = rows.sample, rows.fits
        with one_blas_thread():
            overlaps, histories = zip(*(diagnose(fit, coarseness) for fit in fits), strict=True)
            return ChainSums(
                assignment=AssignmentSums.of(rows),
                balance={} if sample.block is None else balance_sums(rows),
                exogeneity=ExogeneitySums.of(fits, sample, [tests.rounding for tests in histories]),
                overlaps=[*overlaps],
                histories=[*histories],
                basis_sizes=[max(fit.sizes) for fit in fits],
                condition_names=[fit.pool.conditions.names for fit in fits],
                piece_biases=[max(fit.pool.memory for fit in fits) ** 0.5 / len(sample)],
                memory=sum(_summed_memory(fit.pool, sample.rank) for fit in fits),
                launch=breakdown.launch_sums(fits, sample, sample.steps.state, edges),
            )


def _summed_memory(pool: Pool, rank: Ints) -> float:
    """Between two rows of a market, the log has the pool's span over the market's rows."""
    markets = int(pool.rows.market.max()) + 1
    return pool.memory * markets * float(np.ptp(rank[pool.place]) + 1)


def _variants(predictions: Predictions, _: Pair) -> Iterator[tuple[str, Arms]]:
    """The direct effect, and in an A/B test the plain difference in means."""
    rows = solved(predictions)
    if rows.sample.block is not None:
        yield "direct", breakdown.direct_arms(rows.fits)
        return
    yield "direct", Arms.of(rows.sample.observations, aipw_scores(rows))
    yield "A/B difference", baselines.group_means(rows.sample.y, *rows.sample.exposed)


@dataclass(frozen=True)
class LongRun(Estimand[ChainSums]):
    """From units that were assigned one by one."""

    direct: Direct
    chains: Parts[Chain]
    horizon: int | None
    warnings: Sequence[Remark]
    ties: Ties
    apart: Apart | None  # where several markets are taken not to affect each other
    # For each outcome, once it is specified:
    sampled: dict[Outcome, Parts[ChainSample]] = field(default_factory=dict, kw_only=True)
    dependence_sums: dict[Outcome, DependenceSums] = field(default_factory=dict, kw_only=True)
    link_notes: dict[Outcome, list[Remark]] = field(default_factory=dict, kw_only=True)

    @property
    def draws(self) -> float:
        """How many times the arms were drawn along the clock."""
        return self.data.rows

    def samples(self, outcome: Outcome) -> Parts[ChainSample]:
        if outcome not in self.sampled:
            self.direct.require_outcome(outcome)
            step = partial(
                chain_sample,
                outcome=outcome,
                rows=self.data.rows,
                propensity=self.direct.propensity,
                more_arms=self.direct.more_arms,
                seed=self.request.options["seed"],
            )
            self.sampled[outcome] = self.chains.derive(step)
        return self.sampled[outcome]

    def dependence(self, outcome: Outcome, timeline: Timeline) -> tuple[Variance, int, None]:
        sums = add_up(self.samples(outcome).collect(DependenceSums.of))
        self.dependence_sums[outcome] = sums
        auto = replace(chain_variance(sums, timeline, self.draws), widening=self.ties.widening)
        fewest_samples = min(map(effective_samples, auto.state_cosines.values()), default=np.inf)
        return auto, memory_gap(self.data.rows, fewest_samples), None

    def specify(self, spec: Specification) -> Specification:
        return replace(self.direct.specify(spec), warnings=self.warnings)

    def fit(self, spec: Specification) -> tuple[Parts[Predictions], list[Remark]]:
        options = self.request.options | {"cluster": None}  # a client cannot be sent to workers
        step = partial(solve, options, spec.folds)
        return spec.predictions.derive(step), [*spec.nuisances.notes, PROVISO]

    def score(self, spec: Specification) -> Score[ChainSums]:
        edges = breakdown.bar_edges(self.dependence_sums[spec.outcome].ranges)
        return Score(
            check_sums=partial(ChainSums.of, edges, self.ties.coarseness),
            arms=lambda rows: solved(rows).scores,
            variants=_variants,
            segments=lambda rows, scores: breakdown.segment_arms(solved(rows).fits, rows, scores),
            residuals=lambda rows: solved(rows).residuals,
            ratios=lambda rows: solved(rows).ratios,
        )

    def checks(self, spec: Specification, sums: Sums[ChainSums]) -> Iterator[Check]:
        own, rows = sums.own, spec.timeline.rows
        std_error = spec.auto.std_error(np.subtract(*sums.per_row.totals)).value
        yield markov.state_overlap(own.overlaps, in_zones=isinstance(self.data.head, PooledLog))
        histories = with_same_channels(own.histories)
        yield markov.state_sufficient(histories, rows, std_error, self.ties.widening)
        yield from exogeneity_checks(own.exogeneity, rows, spec.auto)
        if len(own.piece_biases) > 1:
            yield markov.long_pieces(max(own.piece_biases) * rows**0.5)
        yield from self._design_checks(spec, sums)
        if self.apart is not None:
            links, self.link_notes[spec.outcome] = self.apart.findings(
                spec, sums, own.memory / rows
            )
            yield from links

    def _design_checks(self, spec: Specification, sums: Sums[ChainSums]) -> Iterator[Check]:
        assignment = sums.own.assignment
        yield from self.direct.ab_test_checks(spec, sums, assignment)
        yield from unit_visit_checks(assignment, spec.auto)  # which a launch needs, for a ratio too
        if assignment.learned:
            yield even_split_check(assignment, spec.auto, self.data.looks)

    def conclude(self, spec: Specification, sums: Sums[ChainSums], result: Result) -> Result:
        launch = breakdown.launch_states(sums.own.launch, spec.auto, spec.level)
        notes = (*result.notes, *self._notes(sums.own, self.dependence_sums[spec.outcome]))
        notes += tuple(self.link_notes.get(spec.outcome, ()))
        result = replace(result, notes=notes, series={**result.series, "launch": launch})
        if spec.outcome.limits:  # its parts would each have another quantile
            return result
        counts = spec.variance.counts
        series = {name: arms.effect(counts) for name, arms in sums.contrasts.variants.items()}
        series["spillover"] = sums.contrasts.whole.effect(counts) - series["direct"]
        estimates = {
            name: estimate(name, values, spec.variance, spec.level, result.n)
            for name, values in series.items()
        }
        split = replace(result, direct=estimates["direct"], spillover=estimates["spillover"])
        return replace(split, ab_difference=estimates.get("A/B difference"))

    def _notes(self, own: ChainSums, dependence: DependenceSums) -> Iterator[Remark]:
        selected = dict.fromkeys(name for names in own.condition_names for name in names)
        conditions = [*selected, *map(repr, self.request.roles.exogenous)]
        if conditions:
            yield Remark(
                "exogenous_conditions",
                f"Taken as beyond the treatment's reach: {', '.join(conditions)}. The effect is "
                "the mean over the log's own hours, weekdays and trend; other swings count as "
                "chance.",
            )
        markets = np.count_nonzero(dependence.market_rows)
        pools, pieces = len(own.basis_sizes), len(own.piece_biases)
        if markets > pools:
            yield Remark(
                "pooled_markets",
                f"Small markets learn from each other: the {markets:,} markets form "
                f"{counted(pools, 'pool')}.",
            )
        if pieces > 1:
            yield Remark(
                "solved_in_pieces",
                f"The state's steps were learned in each of {pieces:,} pieces alone.",
            )
        yield Remark(
            "basis_size",
            f"The basis chosen for the state has up to {max(own.basis_sizes)} functions.",
        )

    def baseline(self, spec: Specification, name: str) -> Result:
        rows, spec = only(spec.predictions), spec.noting(spec.nuisances.notes)
        if name == "differences-in-qs":
            steps = only(self.samples(spec.outcome)).steps
            return differences_in_qs(spec, rows, steps, self.horizon)
        scores = baselines.mean_difference(rows.sample.y, *rows.sample.exposed)
        return baselines.baseline_result(spec, name, scores, "iid")


@dataclass(frozen=True)
class LongRunInBlocks(LongRun):
    """From a switchback. Given the state, an arm's rows move as they would under its launch.

    So the same equations hold with w = 1{D=a}/share, and ω is relative to that arm's own rows.
    """

    experiment: Experiment
    assignment_check: Check

    @property
    def draws(self) -> float:
        return effective_size(self.experiment.period_rows)

    def _design_checks(self, spec: Specification, sums: Sums[ChainSums]) -> Iterator[Check]:
        yield from (self.assignment_check, blocks.block_count(self.experiment))
        yield from blocks.daily_cycle(self.experiment)
        yield from nuisance_checks(sums.nuisances, spec.nuisances.floor)
        incomplete = spec.outcome if MISSING_VALUE in spec.timeline.left_out else None
        yield from block_covariate_balance(sums.own.balance, spec.auto, self.experiment, incomplete)
