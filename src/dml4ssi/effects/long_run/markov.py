"""One market's transitions: the long-run nuisances, and the checks of their assumptions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.signal import lfilter

from dml4ssi.arrays import Floats, Mask
from dml4ssi.effects.long_run import bellman
from dml4ssi.effects.long_run.basis import make_basis
from dml4ssi.errors import InputError
from dml4ssi.inference.result import Check
from dml4ssi.learn.folds import Folds

FEWEST_TRANSITIONS = 50
MOST_TRAINING_ROWS = 300_000
CHUNK = 100_000
MEMORIES = (0.0, 0.9, 0.99)
ALARM = 0.01
MOST_EDGE_SHARE = 0.1
MOST_WEIGHT_SPREAD = 8.0


@dataclass(frozen=True)
class Transitions:
    """Rows in time order. States have shape (T, d); pairs are (treated, control)."""

    state: Floats
    following: Floats
    y: Floats
    exposed: tuple[Mask, Mask]
    chance: tuple[Floats, Floats]


@dataclass(frozen=True)
class Fitted:
    """Out-of-fold ρ, ω and Y + V(H_next) − V(H) − ρ, each of shape (2, T), and the diagnostics."""

    rho: Floats
    ratio: Floats
    residual: Floats
    sizes: tuple[int, ...]
    edge_share: float
    weight_spread: float
    history_p: float


def fit_market(rows: Transitions, folds: Folds, seed: int, name: str) -> Fitted:
    size, rank = len(rows.y), np.arange(len(rows.y))
    sample = np.flatnonzero(folds.sampled(rank, MOST_TRAINING_ROWS))
    for k in range(folds.count):
        trains = folds.trains(sample, k)
        if min(own[sample][trains].sum() for own in rows.exposed) < FEWEST_TRANSITIONS:
            raise InputError(
                f"{name} has {size:,} transitions, too few of one arm to learn how the state "
                f"moves: each fold needs {FEWEST_TRANSITIONS} to train on. Log more."
            )
    basis = make_basis(rows.state[sample], seed)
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

    rho, ratio, residual = (np.empty((2, size)) for _ in range(3))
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
            residual[side, chunk] = np.array(
                [s.residual(here, there, rows.y[chunk]) for s in by_fold]
            )[pick]
    edge = _edge(now[:, 1 : basis.sizes[0]])
    return Fitted(
        rho,
        ratio,
        residual,
        tuple(sizes),
        edge_share=max(float(np.mean(weights * edge)) for weights in richest),
        weight_spread=max(float(np.mean(weights**2)) for weights in richest),
        history_p=_history_p(_history(rows)[sample], now, surprise),
    )


def _edge(white: Floats) -> Mask:
    """The rows whose states lie farthest from the middle: 1% of them, and at most 1,000."""
    distance = np.sum(white**2, axis=1).round(9)
    farthest: Mask = distance > np.quantile(distance, 1 - min(0.01, 1000 / len(distance)))
    return farthest


def _history(rows: Transitions) -> Floats:
    """Moving averages, over three memories, of earlier outcomes, treatments and states."""
    past = np.column_stack([rows.y, rows.exposed[0] - rows.chance[0], rows.state[:, :5]])
    past = (past - past.mean(axis=0)) / np.maximum(past.std(axis=0), 1e-300)
    return np.hstack([lfilter([0, 1 - m], [1, -m], past, axis=0) for m in MEMORIES])


def _history_p(history: Floats, basis: Floats, surprise: Floats) -> float:
    """Whether history that the state does not carry predicts the residuals."""
    beyond = history - basis @ (basis.T @ history / len(basis))
    scaled = beyond[:, beyond.std(axis=0) > 1e-6].T * surprise
    return bellman.chi_square(scaled.sum(axis=1), scaled @ scaled.T)


def markov_checks(fits: Sequence[Fitted]) -> list[Check]:
    rows = [fit.rho.shape[1] for fit in fits]
    edge = float(np.average([fit.edge_share for fit in fits], weights=rows))
    spread = float(np.average([fit.weight_spread for fit in fits], weights=rows))
    # Fisher's combination of the markets' tests.
    p = float(
        special.chdtrc(2 * len(fits), -2 * sum(np.log(fit.history_p + 1e-300) for fit in fits))
    )
    covered = edge <= MOST_EDGE_SHARE and spread <= MOST_WEIGHT_SPREAD
    reach = (
        f"Under a launch or a rollback, the state would spend up to {max(edge, 0):.0%} of its time "
        f"in the log's most extreme states, and the log is worth {1 / spread:.0%} of its rows."
    )
    found = "predicts" if p < ALARM else "does not predict"
    return [
        Check(
            "state_overlap",
            covered,
            reach
            if covered
            else f"A launch would take the state where the log seldom went. {reach}",
            "The estimate extrapolates. Test at a share nearer the launch's, or run a switchback.",
            edge,
        ),
        Check(
            "state_sufficient",
            p >= ALARM,
            f"Beyond the logged state, earlier history {found} the residuals (p = {p:.2g}).",
            "The logged state is not enough, so part of the spillover is missed. Add what is "
            "missing to state, or run a switchback.",
            p,
        ),
    ]
