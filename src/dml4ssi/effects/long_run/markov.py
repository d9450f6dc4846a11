"""One pool's cross-fitted nuisances: the mean ρ(g), the density ratio ω and the TD residual δ.

Each arm's LSTD equations are solved after g and the markets' fixed effects are partialled out of
them. As in the Frisch-Waugh-Lovell theorem, that is the same as giving ρ(g) those terms. The
regression on g uses every row; V and ω are cross-fitted.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dml4ssi.arrays import Floats, Ints, Pair
from dml4ssi.checks.markov import MOST_WEIGHT_SPREAD
from dml4ssi.effects.long_run import lstd
from dml4ssi.effects.long_run.basis import Basis, make_basis
from dml4ssi.effects.long_run.conditions import CHUNK
from dml4ssi.effects.long_run.pools import Pool
from dml4ssi.effects.long_run.regression import LinearFit, Regression
from dml4ssi.errors import TooShort
from dml4ssi.learn.folds import Folds
from dml4ssi.records import RowWise

FEWEST_TRANSITIONS = 50  # of each arm, in each fold's training rows
LEAST_ARM_VARIANCE = 0.05  # of g's in a direction; an arm with less is not adjusted along it


class LongRunNuisances(NamedTuple):
    """Out-of-fold values. Each has shape (2, T): treated, then control."""

    rho: Floats  # ρ(g)
    ratio: Floats  # ω
    residual: Floats  # δ = Y + V(H_next) − V(H) − ρ(g)


@dataclass(frozen=True)
class Terms(RowWise):
    """The regressors at some of a pool's rows."""

    rows: Ints
    market: Ints
    g: Floats
    now: Floats  # b(H)
    after: Floats  # b(H_next)
    unit: Ints | None

    @staticmethod
    def of(pool: Pool, basis: Basis, rows: Ints, size: int) -> "Terms":
        now, after = (basis.evaluate(inputs.take(rows), size) for inputs in pool.inputs)
        unit = None if pool.rows.unit is None else pool.rows.unit[rows]
        return Terms(rows, pool.rows.market[rows], pool.conditions.at(rows), now, after, unit)


@dataclass(frozen=True)
class Arm:
    """One arm's LSTD equations, with g partialled out."""

    own: Ints  # its rows among the pool's training rows
    regression: Regression  # on g, weighted by w
    balance: LinearFit  # the part of ω that gives the arm's rows the log's mean of g
    basis_fit: LinearFit  # of b on g
    drift_fit: LinearFit  # of b − b_next on g, about its mean over the log
    steps: lstd.Steps

    @staticmethod
    def of(terms: Terms, own: Ints, weight: Floats, y: Floats, kurtosis: Floats) -> "Arm":
        arm_terms = terms.take(own)
        g, market = arm_terms.g, arm_terms.market
        regression = Regression.on(g, market, weight[own], LEAST_ARM_VARIANCE)
        basis_fit = regression.fit(arm_terms.now)
        basis_fit.levels[:, 0] -= 1  # the constant stays
        drift_fit = _centred_fit(regression, arm_terms.now - arm_terms.after, terms)
        outcome_fit = _centred_fit(regression, y[own, None], terms)
        now, after = _partial_out(arm_terms, basis_fit, drift_fit)
        steps = lstd.Steps(
            now=now,
            after=after,
            y=y[own] - outcome_fit.at(g, market)[:, 0],
            weight=weight[own],
            rank=arm_terms.rows,
            kurtosis=kurtosis,
            unit=arm_terms.unit,
        )
        balance = regression.balance(terms.g, terms.market)
        return Arm(own, regression, balance, basis_fit, drift_fit, steps)


def _centred_fit(regression: Regression, targets: Floats, terms: Terms) -> LinearFit:
    """The fit of the targets on g, shifted to a mean of zero over the rows of `terms`."""
    fit = regression.fit(targets)
    share = np.bincount(terms.market) / len(terms.market)
    return replace(fit, levels=fit.levels - share @ fit.levels - terms.g.mean(0) @ fit.slopes)


def _partial_out(terms: Terms, basis_fit: LinearFit, drift_fit: LinearFit) -> Pair:
    """b and b_next, shifted so that both b and b − b_next are net of g."""
    size = terms.now.shape[1]

    def fitted(fit: LinearFit) -> Floats:
        return LinearFit(fit.levels[:, :size], fit.slopes[:, :size]).at(terms.g, terms.market)

    expected, drift = fitted(basis_fit), fitted(drift_fit)
    return terms.now - expected, terms.after - expected + drift


@dataclass(frozen=True)
class _SolvedArm:
    """One arm's equations, solved for one outcome."""

    arm: Arm
    outcome_fit: LinearFit  # of Y on g, about its mean over the log
    solutions: list[lstd.Solution]  # for each fold

    def predict(self, terms: Terms, y: Floats, folds: Folds) -> Floats:
        """ρ(g), ω and δ, each row's from its own fold's solution: shape (3, T)."""
        arm = self.arm
        now, after = _partial_out(terms, arm.basis_fit, arm.drift_fit)
        fold = folds.fold_of(terms.rows, terms.unit)
        nuisances = np.empty((3, len(y)))
        rho, ratio, residual = nuisances
        for k, solution in enumerate(self.solutions):
            rows = np.flatnonzero(fold == k)
            g, market = terms.g[rows], terms.market[rows]

            # ρ(g) is ρ plus what g predicts of Y, less what it predicts of V(H) − V(H_next).
            size = len(solution.theta)
            value_coefficients = np.append(0, solution.theta[1:])[:, None]
            value_drift = LinearFit(
                levels=arm.drift_fit.levels[:, :size] @ value_coefficients,
                slopes=arm.drift_fit.slopes[:, :size] @ value_coefficients,
            )
            outcome_shift = self.outcome_fit.at(g, market)[:, 0]
            rho[rows] = solution.rho + outcome_shift - value_drift.at(g, market)[:, 0]
            ratio[rows] = solution.ratio(now[rows]) + arm.balance.at(g, market)[:, 0] - 1
            residual[rows] = solution.residual(now[rows], after[rows], y[rows] - outcome_shift)
        return nuisances


@dataclass(frozen=True)
class Fit:
    """A pool's basis and each arm's equations. Pairs are (treated, control)."""

    pool: Pool
    folds: Folds
    chance: Pair
    basis: Basis
    terms: Terms  # at the training rows
    arms: tuple[Arm, ...]
    sizes: tuple[int, ...]  # of the basis that each arm uses

    def _chunks(self, training_only: bool) -> Iterator[Terms]:
        row_count, size = len(self.pool.y), max(self.sizes)
        if training_only or len(self.terms.rows) == row_count:
            now, after = self.terms.now[:, :size], self.terms.after[:, :size]
            yield replace(self.terms, now=now, after=after)
            return
        for start in range(0, row_count, CHUNK):
            rows = np.arange(start, min(start + CHUNK, row_count))
            yield Terms.of(self.pool, self.basis, rows, size)

    def _solve_arm(self, arm: Arm, size: int, y: Floats) -> _SolvedArm:
        arm_y = y[arm.steps.rank, None]
        outcome_fit = _centred_fit(arm.regression, arm_y, self.terms)
        net_y = arm_y - outcome_fit.at(self.terms.g[arm.own], self.terms.market[arm.own])
        steps = replace(arm.steps.take(slice(None), size), y=net_y[:, 0])
        return _SolvedArm(arm, outcome_fit, lstd.cross_solve(steps, self.folds))

    def solve(self, y: Floats, *, training_only: bool = False) -> LongRunNuisances:
        """The nuisances of any outcome, in all the pool's rows or only in its training rows."""
        solved = [
            self._solve_arm(arm, size, y) for arm, size in zip(self.arms, self.sizes, strict=True)
        ]
        chunks = [
            [arm.predict(terms, y[terms.rows], self.folds) for arm in solved]
            for terms in self._chunks(training_only)
        ]
        rho, ratio, residual = np.concatenate(chunks, axis=-1).swapaxes(0, 1)
        return LongRunNuisances(rho, ratio, residual)

    @cached_property
    def nuisances(self) -> LongRunNuisances:
        """Those of the pool's own outcome, with the Nickell-bias correction of ω."""
        nuisances = self.solve(self.pool.y)
        weight = np.divide(self.pool.rows.exposed, self.chance)
        centred = self.pool.nickell_corrected(nuisances.ratio.T - 1, weight, self.pool.horizon)
        nuisances.ratio[:] = 1 + centred.T
        return nuisances

    @property
    def weights(self) -> Floats:
        """ω·w, shape (2, T): importance weights, which make an arm's rows stand for its launch."""
        return np.asarray(self.nuisances.ratio * np.divide(self.pool.rows.exposed, self.chance))

    def scores(self, y: Floats, *, training_only: bool = False) -> Floats:
        """ρ + ω·w·δ of a further outcome, shape (2, T), with the ω that is already known."""
        rho, _, residual = self.solve(y, training_only=training_only)
        weights = self.weights[:, self.terms.rows] if training_only else self.weights
        return np.asarray(rho + weights * residual)


def fit_pool(pool: Pool, chance: Pair, folds: Folds, name: str) -> Fit:
    """Build the basis and each arm's equations, and choose how much of the basis each uses."""
    _require_transitions(pool, folds, name)
    training, partial_out = pool.training, pool.on_conditions.residual
    basis = make_basis(
        pool.inputs[0].take(training), pool.rows.market[training], partial_out, folds.seed
    )
    terms = Terms.of(pool, basis, training, basis.sizes[-1])
    kurtosis = np.append(1, np.mean((partial_out(terms.now[:, 1:]) ** 2) ** 2, axis=0))
    arms = tuple(
        Arm.of(
            terms,
            own=np.flatnonzero(exposed[training]),
            weight=1 / propensity[training],
            y=pool.y[training],
            kurtosis=kurtosis,
        )
        for exposed, propensity in zip(pool.rows.exposed, chance, strict=True)
    )
    sizes = tuple(lstd.choose_size(arm.steps, basis.sizes) for arm in arms)
    if pool.rows.zone is not None:  # many zones average out, so their state hardly leaves its mean
        sizes = tuple(
            lstd.size_within_overlap(arm.steps, basis.sizes, size, MOST_WEIGHT_SPREAD)
            for arm, size in zip(arms, sizes, strict=True)
        )
    return Fit(pool, folds, chance, basis, terms, arms, sizes)


def _require_transitions(pool: Pool, folds: Folds, name: str) -> None:
    rows, training = pool.rows, pool.training
    unit = None if rows.unit is None else rows.unit[training]
    for k in range(folds.count):
        trains = folds.trains(training, k, unit)
        if min(exposed[training][trains].sum() for exposed in rows.exposed) < FEWEST_TRANSITIONS:
            raise TooShort(
                f"{name} has {len(rows):,} transitions, too few of one arm to learn how the state "
                f"moves: each fold needs {FEWEST_TRANSITIONS} to train on. Log more."
            )
