"""The long-run effect's score. It builds on the direct effect's sample and checks."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from dml4ssi.analysis import Score, Specification, Sums
from dml4ssi.analysis.timeline import Timeline
from dml4ssi.arrays import Floats, Ints, Mask, Pair
from dml4ssi.checks import blocks
from dml4ssi.checks.assignment import AssignmentSums, even_arms, unit_visits
from dml4ssi.checks.balance import balance_sums, covariate_balance
from dml4ssi.checks.markov import state_overlap, state_sufficient
from dml4ssi.checks.nuisances import nuisance_checks
from dml4ssi.design.blocks import positions
from dml4ssi.design.experiment import Experiment
from dml4ssi.effects import baselines
from dml4ssi.effects.direct import Direct
from dml4ssi.effects.long_run import breakdown
from dml4ssi.effects.long_run.baselines import differences_in_qs
from dml4ssi.effects.long_run.dependence import chain_variance
from dml4ssi.effects.long_run.diagnosis import diagnose
from dml4ssi.effects.long_run.given import given_checks, returns
from dml4ssi.effects.long_run.markov import Fit, fit_pool
from dml4ssi.effects.long_run.pools import Pool, make_pools
from dml4ssi.effects.long_run.transitions import Transitions
from dml4ssi.errors import counted
from dml4ssi.inference.contrast import Arms, estimate
from dml4ssi.inference.outcome import Outcome
from dml4ssi.inference.result import Check, Result
from dml4ssi.inference.scores import arm_score, doubly_robust
from dml4ssi.inference.spectrum import independent_stretches
from dml4ssi.inference.variance import Variance
from dml4ssi.learn.crossfit import cross_predict
from dml4ssi.learn.default.libraries import one_blas_thread
from dml4ssi.learn.folds import FOLDS, UNIT_FOLDS, memory_gap
from dml4ssi.learn.sample import MISSING_VALUE, Predictions
from dml4ssi.log import Features, only

PROVISO = (
    "This rests on the state being complete. Whatever else carries a treatment to later units is "
    "left out, and no check can rule that out."
)


def long_run_score(
    rho: Floats, ratio: Floats, residual: Floats, q: Floats, exposed: Mask, chance: Floats
) -> Floats:
    """ρ + ω(H)·(q + w·(δ − q)), where δ = Y + V(H_next) − V(H) − ρ and w = 1{D=a}/P(D=a | X,H).

    q predicts δ from the covariates and the state. With q = 0 this is ρ + ω·w·δ.
    """
    return rho + ratio * arm_score(residual, q, exposed, chance)


@dataclass(frozen=True)
class LongRun(Direct):
    """From units that were assigned one by one."""

    steps: Transitions
    unlinked: Mapping[str, int]  # by reason: rows that give no transition, whatever their outcome
    horizon: int | None
    warnings: Sequence[str]
    pools: dict[Outcome, list[Pool]] = field(default_factory=dict, kw_only=True)  # once posed

    @property
    def ordered(self) -> bool:
        """A chain has an order, whichever variance was asked for."""
        return True

    def _coins(self) -> tuple[Ints | None, float]:
        """Each row's block, if any, and how many times the arms were drawn along the clock."""
        return None, self.data.rows

    def dependence(self, outcome: Outcome, timeline: Timeline) -> tuple[Variance, int, None]:
        sample, (block, coins) = only(self.samples(outcome)), self._coins()
        rows, block = self.steps.take(sample.rank), None if block is None else block[sample.rank]
        with one_blas_thread():
            self.pools[outcome] = [*make_pools(rows, sample.y, block, self.request.settings.seed)]
            auto = chain_variance(sample, timeline, rows, self.pools[outcome], coins)
        stretches = min(map(independent_stretches, auto.state_cosines.values()), default=np.inf)
        return auto, memory_gap(self.data.rows, stretches), None

    def pose(self, spec: Specification) -> Specification:
        absent = self.data.rows - spec.timeline.rows - sum(self.unlinked.values())
        counts = {why: n for why, n in {MISSING_VALUE: absent, **self.unlinked}.items() if n}
        timeline = replace(spec.timeline, left_out=counts)
        return replace(super().pose(spec), timeline=timeline, warnings=self.warnings)

    def score(self, spec: Specification) -> Score[AssignmentSums]:
        sample = only(spec.samples)
        nuisances, state = np.empty((3, 2, len(sample))), self.steps.state[sample.rank]
        with one_blas_thread():
            fits = [self._fit(spec, pool) for pool in self.pools[spec.outcome]]
            for fit in fits:
                nuisances[..., fit.pool.place] = fit.nuisances
            overlaps, histories = zip(*map(diagnose, fits), strict=True)
            launch = breakdown.launch_states(fits, sample, state, spec.auto, spec.level)
        scores, residuals = zip(*(self._arm(spec, s, nuisances[:, s]) for s in (0, 1)), strict=True)
        error = spec.auto.std_error(sample.binned(scores[0] - scores[1])).value
        checks = [state_overlap(overlaps), state_sufficient(histories, len(sample), error)]
        return Score(
            AssignmentSums.of,
            lambda _: scores,
            lambda rows, _: self._split(rows, fits),
            partial(breakdown.segment_arms, fits),
            lambda _: residuals,
            (nuisances[1, 0], nuisances[1, 1]),
            checks=[*checks, *returns(fits), *given_checks(fits, sample, spec.auto)],
            notes=[PROVISO, *self._notes(fits, len(np.unique(sample.units.market)))],
            series={"launch": launch},
        )

    def _fit(self, spec: Specification, pool: Pool) -> Fit:
        rows, size = only(spec.predictions), len(pool.place)
        # Solving is cheap, and rare states need all the rows that they can get: keep five folds.
        settings = replace(self.request.settings, folds=self.request.settings.folds or FOLDS)
        folds = settings.cross_fitting(size, spec.folds.gap * size // len(rows.sample))
        folds = folds if pool.rows.unit is None else replace(folds, across=UNIT_FOLDS)
        log, chance = rows.sample.units, (rows.chance[0][pool.place], rows.chance[1][pool.place])
        label, pooled = log.markets[log.market[pool.place[0]]], np.ptp(log.market[pool.place])
        name = f"The pool of market {label!r}" if pooled else f"Market {label!r}"
        return fit_pool(pool, chance, folds, "The log" if size == len(log) else name)

    def _arm(self, spec: Specification, side: int, nuisances: Floats) -> Pair:
        """Its scores, and δ − q."""
        rows, (rho, ratio, residual) = only(spec.predictions), nuisances
        sample, exposed = rows.sample, rows.sample.exposed[side]
        q = _explained(spec, sample.features.without(sample.treatments), residual, exposed)
        return long_run_score(rho, ratio, residual, q, exposed, rows.chance[side]), residual - q

    def _split(self, rows: Predictions, fits: Sequence[Fit]) -> Iterator[tuple[str, Arms]]:
        yield "direct", Arms.of(rows.sample.units, doubly_robust(rows))
        yield "A/B difference", baselines.group_means(rows.sample.y, *rows.sample.exposed)

    def _notes(self, fits: Sequence[Fit], markets: int) -> Iterator[str]:
        found = dict.fromkeys(name for fit in fits for name in fit.pool.conditions.names)
        if apart := [*found, *map(repr, self.request.roles.exogenous)]:
            yield (
                f"Taken as beyond the treatment's reach: {', '.join(apart)}. The effect is the "
                "mean over the log's own hours, weekdays and trend; other swings count as chance."
            )
        if markets > len(fits):
            pools = counted(len(fits), "pool")
            yield f"Small markets learn from each other: the {markets:,} markets form {pools}."
        largest = max(max(fit.sizes) for fit in fits)
        yield f"The basis chosen for the state has up to {largest} functions."

    def checks(self, spec: Specification, sums: Sums[AssignmentSums]) -> Iterator[Check]:
        yield from super().checks(spec, sums)
        if self.request.metric.name == "ratio":  # others have had it; a launch needs it for all
            yield from unit_visits(sums.own, spec.auto)
        if sums.own.learned:
            yield even_arms(sums.own, spec.auto)

    def conclude(self, spec: Specification, sums: Sums[AssignmentSums], result: Result) -> Result:
        if spec.outcome.limits:  # its parts would each have another quantile
            return result
        counts = spec.variance.counts
        series = {name: arms.effect(counts) for name, arms in sums.contrasts.variants.items()}
        series["spillover"] = sums.contrasts.whole.effect(counts) - series["direct"]
        found = {k: estimate(k, v, spec.variance, spec.level, result.n) for k, v in series.items()}
        split = replace(result, direct=found["direct"], spillover=found["spillover"])
        return replace(split, ab_difference=found.get("A/B difference"))

    def baseline(self, spec: Specification, name: str) -> Result:
        rows, spec = only(spec.predictions), spec.noting(spec.nuisances.notes)
        if name == "differences-in-qs":
            return differences_in_qs(spec, rows, self.steps.take(rows.sample.rank), self.horizon)
        scores = baselines.mean_difference(rows.sample.y, *rows.sample.exposed)
        return baselines.baseline_result(spec, name, scores, "iid")


@dataclass(frozen=True)
class LongRunInBlocks(LongRun):
    """From a switchback. Given the state, an arm's rows move as they would under its launch.

    So the same equations hold with w = 1{D=a}/share, and ω is relative to that arm's own rows.
    """

    experiment: Experiment
    coin_check: Check

    def _coins(self) -> tuple[Ints, float]:
        laid, log = self.experiment.blocks, self.data.head
        block = laid.find(log.market, positions(log, laid.clock))
        return block, blocks.effective_number(self.experiment.period_rows)

    def _arm(self, spec: Specification, side: int, nuisances: Floats) -> Pair:
        """ρ + q + ω·w·(δ − q). The state goes with the arm, so q may see only the covariates."""
        rows, (rho, ratio, residual) = only(spec.predictions), nuisances
        covariates = rows.sample.units.predictors(self.request.roles.covariates)
        q = _explained(spec, covariates, residual, rows.sample.exposed[side])
        return rho + q + ratio * rows.weight(side) * (residual - q), residual - q

    def _split(self, rows: Predictions, fits: Sequence[Fit]) -> Iterator[tuple[str, Arms]]:
        yield "direct", breakdown.direct_arms(fits)

    def checks(self, spec: Specification, sums: Sums[AssignmentSums]) -> Iterator[Check]:
        yield from (self.coin_check, blocks.block_count(self.experiment))
        yield from blocks.daily_cycle(self.experiment)
        yield from nuisance_checks(sums.nuisances, spec.nuisances.floor)
        if self.request.roles.covariates:
            balance = balance_sums(only(spec.predictions))
            yield from covariate_balance(balance, spec.auto)


def _explained(spec: Specification, features: Features, residual: Floats, exposed: Mask) -> Floats:
    """q. Given the state alone δ has mean zero, so only covariates can add anything."""
    if not spec.request.roles.covariates:
        return np.zeros(len(residual))
    sample, learner = only(spec.samples), spec.request.settings.outcome_learner
    how = spec.folds, learner, exposed, sample.units.unit
    return cross_predict(features, residual, sample.rank, *how)
