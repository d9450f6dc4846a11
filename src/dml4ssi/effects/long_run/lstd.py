"""Least-squares temporal-difference learning (LSTD) of one arm's average reward.

It gives the long-run mean ρ, the relative value function V and the stationary density ratio ω.
With a basis b whose first function is 1, and weights w = 1{D = a}/P(D = a | X, H), let ψ be
b(H) − b(H_next) with a 1 in its first place. The matrix A = mean[w·b·ψᵀ] gives all three:

    θ = (ρ, V's coefficients) solves A·θ = mean[w·b·Y], which is mean[w·b·δ] = 0;
    ω = bᵀα, where α solves Aᵀα = (1, 0, …, 0).

LSTD is Bradtke and Barto's (1996). Weighting by ω follows Liu, Li, Tang and Zhou (2018).
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dml4ssi.arrays import Floats, Ints, Rows
from dml4ssi.inference.variance import chi_square
from dml4ssi.learn.folds import Folds

RIDGES = (3.0, 10.0, 30.0)  # in rows
MISFIT_P = 0.05  # the p-value under which a rung of the basis is too poor
POOLED_SHARE = 0.25  # the overall variance's part in each row's


class Moments(NamedTuple):
    """The two sides of A·θ = mean[w·b·Y]."""

    matrix: Floats  # (p, p): A
    target: Floats  # (p,): mean[w·b·Y]


@dataclass(frozen=True)
class Steps:
    """One arm's transitions, in time order."""

    now: Floats  # (T, p): b(H)
    after: Floats  # (T, p): b(H_next)
    y: Floats
    weight: Floats  # w
    rank: Ints  # among the pool's rows
    kurtosis: Floats  # (p,): mean b⁴, about 1/share for a function that lives on a share of rows
    unit: Ints | None = None

    def take(self, rows: Rows, size: int | None = None) -> "Steps":
        """These rows, with the first `size` functions of the basis."""
        return Steps(
            now=self.now[rows, :size],
            after=self.after[rows, :size],
            y=self.y[rows],
            weight=self.weight[rows],
            rank=self.rank[rows],
            kurtosis=self.kurtosis[:size],
            unit=None if self.unit is None else self.unit[rows],
        )

    def ridge(self, rows: float) -> Floats:
        """A penalty worth this many rows. It matters only to functions that few rows inform."""
        return rows * self.kurtosis / len(self.y)

    def moments(self) -> Moments:
        """A and mean[w·b·Y], with the weights scaled to a mean of 1."""
        instruments = self.now.T * (self.weight / self.weight.sum())
        matrix = instruments @ (self.now - self.after)
        matrix[:, 0] = instruments.sum(axis=1)  # ψ's first entry is 1
        return Moments(matrix, instruments @ self.y)


@dataclass(frozen=True)
class Solution:
    theta: Floats  # ρ, then V's coefficients
    alpha: Floats  # ω's coefficients

    @property
    def rho(self) -> float:
        return float(self.theta[0])

    def residual(self, now: Floats, after: Floats, y: Floats) -> Floats:
        """The temporal-difference residual δ = Y + V(H_next) − V(H) − ρ."""
        size, coefficients = len(self.theta), self.theta[1:]
        next_value = after[:, 1:size] @ coefficients
        value = now[:, 1:size] @ coefficients
        return y + next_value - value - self.rho

    def ratio(self, now: Floats) -> Floats:
        """The stationary density ratio ω(H) = b(H)ᵀα."""
        return now[:, : len(self.alpha)] @ self.alpha


def solve(moments: Moments, size: int, ridge: Floats) -> Solution:
    """The solution in the first `size` functions. The ridge acts as a slight discount on each."""
    first = np.eye(size)[0]  # (1, 0, …, 0)
    penalty = np.diag((1 - first) * ridge[:size])  # none on ρ
    matrix = moments.matrix[:size, :size] + penalty
    return Solution(
        theta=np.linalg.solve(matrix, moments.target[:size]),
        alpha=np.linalg.solve(matrix.T, first),
    )


def choose_size(steps: Steps, sizes: tuple[int, ...]) -> int:
    """The size of the basis: one rung above the first that passes a score test.

    A rung is tested by the moments mean[w·b·δ] of the functions that it leaves out, first those of
    the next rung and then all of them. The extra rung is there because a test misses small misfit,
    and misfit is bias.
    """
    moments, ridge = steps.moments(), steps.ridge(RIDGES[0])
    covariance = _moment_covariance(steps, solve(moments, sizes[-1], ridge))
    for size, next_size in pairwise(sizes):
        theta = solve(moments, size, ridge / 100).theta
        jacobian = moments.matrix[:, :size]
        score = (moments.target - jacobian @ theta)[size:]

        # θ was estimated from the first `size` moments, which changes the others' covariance.
        adjustment = jacobian[size:] @ np.linalg.pinv(jacobian[:size])
        projection = np.hstack([-adjustment, np.eye(len(score))])
        score_covariance = projection @ covariance @ projection.T

        tested = (next_size - size, len(score))
        if all(chi_square(score[:k], score_covariance[:k, :k]) > MISFIT_P for k in tested):
            return next_size
    return sizes[-1]


def size_within_overlap(steps: Steps, sizes: tuple[int, ...], chosen: int, most: float) -> int:
    """The largest of the sizes up to `chosen` at which the mean of ω² is at most `most`.

    Where a launch lies far outside the log, curves that were fitted inside it are wild there. The
    first rung, which is linear, is then all that can be extrapolated.
    """
    moments, ridge = steps.moments(), steps.ridge(RIDGES[1])
    for size in reversed(sizes[1 : sizes.index(chosen) + 1]):
        ratio = solve(moments, size, ridge).ratio(steps.now)
        if np.average(ratio**2, weights=steps.weight) <= most:
            return size
    return sizes[0]


def _moment_covariance(steps: Steps, solution: Solution) -> Floats:
    """The heteroskedasticity-robust covariance of mean[w·b·δ].

    In a seldom seen state the residuals can all be near zero by chance, so each δ² is shrunk toward
    the overall mean.
    """
    residual = solution.residual(steps.now, steps.after, steps.y)
    residual_sd = np.sqrt((1 - POOLED_SHARE) * residual**2 + POOLED_SHARE * np.mean(residual**2))
    scaled = steps.now.T * (residual_sd * steps.weight / steps.weight.sum())
    covariance: Floats = scaled @ scaled.T
    return covariance


def cross_solve(steps: Steps, folds: Folds) -> list[Solution]:
    """Cross-fitting: a solution for each fold, from that fold's training rows.

    The ridge is the one of RIDGES with the least |Σ w·b·δ|², where each δ is out of fold.
    """
    size = steps.now.shape[1]
    fold = folds.fold_of(steps.rank, steps.unit)
    training = (steps.take(folds.trains(steps.rank, k, steps.unit)) for k in range(folds.count))
    equations = [(train.moments(), train.ridge(1)) for train in training]
    candidates = [
        [solve(moments, size, rows * ridge_per_row) for moments, ridge_per_row in equations]
        for rows in RIDGES
    ]

    def held_out_loss(solutions: list[Solution]) -> float:
        residuals = np.array([s.residual(steps.now, steps.after, steps.y) for s in solutions])
        held_out = residuals[fold, np.arange(len(fold))]
        return float(np.sum(((steps.weight * held_out) @ steps.now) ** 2))

    return min(candidates, key=held_out_loss)
