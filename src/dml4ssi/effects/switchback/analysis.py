"""One outcome of a switchback, from its windows to its Result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dml4ssi.arrays import Ints
from dml4ssi.design.blocks import positions
from dml4ssi.design.boundaries import observed_blocks, runs_of
from dml4ssi.design.experiment import Experiment
from dml4ssi.design.exposure import exposure
from dml4ssi.design.spans import Span
from dml4ssi.effects import baselines, diagnostics
from dml4ssi.effects.aipw import Change, Problem, Scored, unchanged
from dml4ssi.effects.crossfit import Sample, fit_nuisances
from dml4ssi.effects.nuisances import Nuisances
from dml4ssi.effects.settings import Settings
from dml4ssi.effects.source import Opened
from dml4ssi.effects.summary import Context, Sums, add_scores, conclude
from dml4ssi.effects.survey import chosen_variance, folds_for, survey
from dml4ssi.effects.switchback import carryover, guards, references, weekly
from dml4ssi.effects.switchback.shocks import remove_shocks
from dml4ssi.effects.switchback.windows import Trail, overlaps, window_features
from dml4ssi.errors import InputError
from dml4ssi.inference.result import Result
from dml4ssi.inference.variance import MOST_BINS, Variance, dof_limit
from dml4ssi.log.order import compact
from dml4ssi.log.parts import Held, Parts
from dml4ssi.log.rows import Log


def block_bins(experiment: Experiment) -> Ints:
    """Each block's bin for the variance. Rows that share a coin share a bin."""
    periods = int(experiment.period.max()) + 1
    return (experiment.period * min(periods, MOST_BINS) // periods).astype(np.int16)


def pose(
    outcome: str, experiment: Experiment, anchor: int | None, log: Log, before: Trail | None = None
) -> Problem:
    """A row is exposed to an arm if its whole window had it. The design gives the chance."""
    blocks, reach, y = experiment.blocks, experiment.carryover, log.outcomes[outcome]
    position = positions(log, blocks.clock)
    last = blocks.find(log.market, position)
    found = exposure(blocks, experiment.coins, log.market, position, last, reach)
    window = (position, found.first.astype(np.int32), last.astype(np.int32))
    features, switches, week = window_features(log, before, blocks, window, reach, anchor)
    lost, early = ~found.usable & ~np.isnan(y), found.first < 0
    unknown = "the window touches a block of unknown arm"
    if experiment.coins.alternating:
        unknown = "the window touches a switch or a block of unknown arm"
    left_out = {
        "a missing value": int(np.isnan(y).sum()),
        "the window starts before the first block": int(np.sum(lost & early)),
        unknown: int(np.sum(lost & ~early)),
    }
    bins, exposed, chance = block_bins(experiment)[last], found.exposed, found.chance
    problem = Problem(
        log, y, log.rank, bins, features, switches, exposed, chance, window, left_out, week
    )
    return problem.take(compact(found.usable & ~np.isnan(y)))


@dataclass(frozen=True)
class Global:
    """Each nuisance is fitted once, when it is first needed."""

    opened: Opened
    outcome: str
    experiment: Experiment
    points: Sequence[Span]
    history: bool
    others: bool
    settings: Settings
    record: dict[str, Any]

    @cached_property
    def anchor(self) -> int | None:
        """Where times of day count from. In an alternating design they would stand in for arms."""
        wall = self.opened.head.take(slice(1)).wall
        return None if wall is None or self.experiment.coins.alternating else int(wall[0])

    @cached_property
    def posed(self) -> Parts[Problem]:
        logs, clock, reach = (
            self.opened.logs,
            self.experiment.blocks.clock,
            self.experiment.carryover,
        )
        step = partial(pose, self.outcome, self.experiment, self.anchor)
        if isinstance(logs, Held):
            return logs.derive(step)
        ends = logs.collect(lambda log: Trail.of(log, clock).end(reach))
        return logs.derive(step, overlaps(ends, reach))

    @cached_property
    def context(self) -> Context:
        experiment, opened, settings = self.experiment, self.opened, self.settings
        found = survey(self.posed, int(block_bins(experiment).max()) + 1, self.outcome or None)
        periods = np.bincount(experiment.period, experiment.rows)
        blocks = guards.effective(periods) / (1 + experiment.carryover / experiment.typical) ** 0.5
        blocks = min(
            blocks / (1 + experiment.coins.alternating), int(np.count_nonzero(found.counts))
        )
        auto = Variance(found.counts, dof_limit(found.rows, blocks))
        folds = folds_for(opened.rows, self.reach, settings)
        variance = chosen_variance(auto, settings.variance or "auto", settings, self.reach - 1)
        name = self.outcome or None
        context = Context(
            "global", name, opened, found, folds, auto, variance, settings, self.record
        )
        return context.noting(experiment.notes)

    @cached_property
    def weekless(self) -> bool:
        cross_fitted = self.anchor is not None and self.opened.auxiliary is None
        return cross_fitted and not weekly.repeats_weekly(self.context.survey)

    @cached_property
    def problems(self) -> Parts[Problem]:
        return self.posed.derive(Problem.without_week) if self.weekless else self.posed

    @cached_property
    def reach(self) -> int:
        """A block and a carryover, ℓ + m, in rows of the common clock."""
        experiment = self.experiment
        rows = np.bincount(experiment.period, experiment.rows)
        most = rows.max() if self.opened.head.weight is None else self.opened.rows / len(rows)
        return int(np.ceil(most * (1 + experiment.carryover / experiment.typical) - 1e-9))

    def _fit(self, problems: Parts[Problem], change: Change = unchanged) -> Nuisances:
        auxiliary = None
        if (second := self.opened.auxiliary) is not None:
            clock = self.experiment.blocks.clock
            path = observed_blocks(runs_of(second, clock), clock)
            seen = replace(self.experiment, blocks=path, period=np.zeros(len(path), np.int64))
            auxiliary = Sample.of(change(pose(self.outcome, seen, self.anchor, second)))
        return fit_nuisances(problems, auxiliary, self.context.folds, self.settings)

    @cached_property
    def nuisances(self) -> Nuisances:
        return self._fit(self.problems)

    @cached_property
    def scored(self) -> Parts[Scored]:
        return self.problems.derive(self.nuisances.score)

    def sums(self) -> Sums:
        scored, context = self.scored, self.context
        if self.history or self.others:
            scored = remove_shocks(
                scored, self.experiment, context.folds, history=self.history, others=self.others
            )
        views = partial(carryover.curve_views, self.experiment, self.points)
        more = partial(guards.balance_tally, len(context.auto.counts))
        return add_scores(scored, context, views=views, more=more, in_pieces=True)

    def conclude(self, sums: Sums) -> Result:
        notes = [*self.nuisances.notes, *[weekly.NOTE] * self.weekless]
        experiment, context = self.experiment, self.context.noting(notes)
        chosen = Span(experiment.carryover, experiment.blocks.clock)
        points, tested = carryover.curve(context, sums, self.points, chosen)
        found = [
            *guards.design_checks(experiment),
            *tested,
            *guards.balance(sums.tally, context.auto),
            *diagnostics.nuisance_checks(sums.tally, self.nuisances.floor),
        ]
        if experiment.blocks.clock and self.opened.head.weight is None:
            found.append(guards.rows_by_arm(experiment, block_bins(experiment), context.auto))
        return replace(conclude(context, sums, found), carryover_curve=points)

    def result(self, estimator: str) -> Result:
        experiment = self.experiment
        if not (estimator == "switchback-ht" and references.is_optimal(experiment)):
            guards.require_blocks(experiment)
        if estimator == "dml":
            return self.conclude(self.sums())
        failed = [
            f"{c.finding} {c.remedy}" for c in guards.design_checks(experiment) if not c.passed
        ]
        context, problem = self.context.noting(warnings=failed), baselines.in_memory(self.problems)
        if not all(exposed.any() for exposed in problem.exposed):
            raise InputError("One arm never lasts for a whole window. Check carryover.")
        if estimator == "switchback-ht":
            return references.horvitz_thompson(context, experiment, problem, self.reach - 1)
        if estimator == "washout":
            return references.washout(context, problem, self.reach - 1)
        coins = experiment.coins
        chance = [np.full(len(problem), p) for p in (coins.treated, coins.control)]
        f = None if estimator == "naive-ht" else self._naive_model(estimator, problem).f
        return baselines.naive_result(context, problem, estimator, f, chance, self.reach - 1)

    def _naive_model(self, estimator: str, problem: Problem) -> Scored:
        if estimator == "plug-in":
            return baselines.in_memory(self.scored)
        change = baselines.with_current_state if estimator == "ssac" else baselines.without_state
        changed = change(problem)
        same = changed.features.columns.keys() == problem.features.columns.keys()
        return (self.nuisances if same else self._fit(Held(changed), change)).score(changed)
