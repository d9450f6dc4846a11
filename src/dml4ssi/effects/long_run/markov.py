"""One market's transitions, and the long-run nuisances that they give."""

from dataclasses import dataclass

import numpy as np

from dml4ssi.arrays import Floats, Mask, Pair
from dml4ssi.checks.markov import Overlap, history_test
from dml4ssi.effects.long_run import bellman
from dml4ssi.effects.long_run.basis import make_basis
from dml4ssi.errors import InputError
from dml4ssi.learn.folds import Folds
from dml4ssi.records import RowWise

FEWEST_TRANSITIONS = 50  # of each arm, in each fold's training rows
MOST_TRAINING_ROWS = 300_000
CHUNK = 100_000


@dataclass(frozen=True)
class Transitions(RowWise):
    """Rows in time order. States have shape (T, d); pairs are (treated, control)."""

    state: Floats
    following: Floats
    y: Floats
    exposed: tuple[Mask, Mask]
    chance: Pair


@dataclass(frozen=True)
class MarketFit:
    """Out-of-fold ρ, ω and δ = Y + V(H_next) − V(H) − ρ, and what the checks need."""

    nuisances: Floats  # shape (3, 2, T): by nuisance, arm and row
    basis_size: int
    overlap: Overlap
    history_p: float


def fit_market(rows: Transitions, folds: Folds, name: str) -> MarketFit:
    size, rank = len(rows.y), np.arange(len(rows.y))
    sample = np.flatnonzero(folds.sampled(rank, MOST_TRAINING_ROWS))
    for k in range(folds.count):
        trains = folds.trains(sample, k)
        if min(own[sample][trains].sum() for own in rows.exposed) < FEWEST_TRANSITIONS:
            raise InputError(
                f"{name} has {size:,} transitions, too few of one arm to learn how the state "
                f"moves: each fold needs {FEWEST_TRANSITIONS} to train on. Log more."
            )
    basis = make_basis(rows.state[sample], folds.seed)
    now, after = (basis.evaluate(s[sample], basis.sizes[-1]) for s in (rows.state, rows.following))
    rarity = np.mean((now**2) ** 2, axis=0)
    solutions, sizes, richest, surprise = [], [], [], np.zeros(len(sample))
    for own, chance in zip(rows.exposed, rows.chance, strict=True):
        steps = bellman.Steps(now, after, rows.y[sample], 1 / chance[sample], sample, rarity)
        steps = steps.take(own[sample])
        sizes.append(bellman.choose_size(steps, basis.sizes))
        solutions.append(bellman.cross_solve(steps.take(slice(None), sizes[-1]), folds))
        whole = bellman.solve(steps.moments(), basis.sizes[-1], steps.ridge(bellman.RIDGES[1]))
        richest.append(whole.ratio(now))
        surprise[own[sample]] = whole.residual(steps.now, steps.after, steps.y)

    rho, ratio, residual = nuisances = np.empty((3, 2, size))
    fold = folds.fold_of(rank)
    for start in range(0, size, CHUNK):
        chunk = rank[start : start + CHUNK]
        if len(sample) == size:
            here, there = now[start : start + CHUNK], after[start : start + CHUNK]
        else:
            here, there = (
                basis.evaluate(s[chunk], max(sizes)) for s in (rows.state, rows.following)
            )
        for side, by_fold in enumerate(solutions):
            pick = fold[chunk], np.arange(len(chunk))
            rho[side, chunk] = np.array([s.rho for s in by_fold])[fold[chunk]]
            ratio[side, chunk] = np.array([s.ratio(here) for s in by_fold])[pick]
            residuals = [s.residual(here, there, rows.y[chunk]) for s in by_fold]
            residual[side, chunk] = np.array(residuals)[pick]
    overlap = Overlap.of(size, now[:, 1 : basis.sizes[0]], richest)
    series = [rows.y, rows.exposed[0] - rows.chance[0], *rows.state.T]
    return MarketFit(nuisances, max(sizes), overlap, history_test(series, sample, now, surprise))
