"""An effect for each level of a wide category, such as a zone or a merchant.

Hundreds of levels are too many for the additive model's matrices, and trees only sort them into
a few groups, which leaves much of their confounding. Here each level gets its mean residual,
shrunk toward zero by as much as held-out stretches of time call for. Whole numbers, which are often
codes, and pairs of categories get the same where the evidence is strong.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from dml4ssi.arrays import Floats, Ints, positive
from dml4ssi.learn.default.codes import Columns, columns_of, empty_tables
from dml4ssi.learn.default.terms import MOST_ADDED, Term
from dml4ssi.log import Features

PIECES = 5  # stretches of time, each held out in turn
SWEEPS = 4  # over the tables, which overlap
PRIOR_ROWS = np.geomspace(0.1, 3000, 16)  # the penalties tried, as rows with no effect
LOOSENING = 10  # times less shrinkage, when undersmoothing
EVIDENCE = 25  # a fall in held-out deviance that chance gives under once in 8,000


@dataclass(frozen=True)
class LevelEffects:
    terms: tuple[Term, ...]
    fitted: Floats  # their sum at each training row
    held_out: Floats  # the same, from the other stretches of time alone
    unlearned: Mapping[Columns, float]  # the share of each effect that new rows will lack


def level_terms(
    features: Features, y: Floats, margin: Floats, *, binary: bool, by: str | None
) -> list[Term]:
    """Empty tables for the levels that predict what `margin` leaves, and the same by arm."""
    terms, *doubtful = empty_tables(features, by)
    for tried in filter(None, doubtful):
        # A pair has to add to its columns' own effects.
        known = fit_levels(terms, features, y, margin, binary=binary, undersmooth=False)
        residual, weight = _working(y, margin + known.fitted, binary)
        noise = 1 if binary else np.mean(residual**2)
        gains = {
            term: _penalty(*_by_piece(term, term.bins(features), residual, weight), len(y))[1]
            for term in tried
        }
        best = sorted(tried, key=lambda term: -gains[term])[:MOST_ADDED]
        terms += [term for term in best if gains[term] > EVIDENCE * noise]
    if by is None or not terms:
        return terms
    arm = Term(by, np.ones((1, 1)), line=(0, float(features.columns[by].mean()), 1))
    return terms + [replace(term, times=arm) for term in terms]


def fit_levels(
    terms: list[Term], features: Features, y: Floats, start: Floats, binary: bool, undersmooth: bool
) -> LevelEffects:
    """Fill the tables, each in turn, with what it adds to the margin `start`.

    Shrinking pulls the outcome model and the propensity the same way, and the product of their
    errors is bias. With `undersmooth`, effects that help at all are shrunk much less.
    """
    terms = [replace(term, table=np.zeros_like(term.table)) for term in terms]
    placed = [term.bins(features) for term in terms]
    margin, held_out = start.copy(), np.zeros(len(y))
    unlearned: dict[Columns, float] = {}
    for sweep in range(SWEEPS):
        for term, bins in zip(terms, placed, strict=True):
            factor = 1.0 if term.times is None else term.times.evaluate(features)[0]
            residual, weight = _working(y, margin, binary)
            weight, before = factor**2 * weight, term.table[bins, 0]
            pulls, weights = _by_piece(term, bins, factor * residual + weight * before, weight)
            penalty = _penalty(pulls, weights, len(y))[0] / (LOOSENING if undersmooth else 1)
            term.table[:, 0] = pulls.sum(axis=0) / (weights.sum(axis=0) + penalty)
            margin += factor * (term.table[bins, 0] - before)
            if sweep == SWEEPS - 1 and np.isfinite(penalty):
                held_out += factor * _elsewhere(pulls, weights, penalty)[_pieces(len(y)), bins]
                # A new row meets its level as a training row would without itself.
                lost = penalty / (weights.sum(axis=0)[bins] - weight + penalty)
                unlearned.setdefault(columns_of(term), float(lost.mean()))
    kept = tuple(term for term in terms if term.table.any())
    return LevelEffects(kept, margin - start, held_out, unlearned)


def _working(y: Floats, margin: Floats, binary: bool) -> tuple[Floats, Floats]:
    """The residuals and the weights of a Newton step."""
    if not binary:
        return y - margin, np.ones(len(y))
    chance = np.clip(expit(margin), 1e-3, 1 - 1e-3)
    return y - chance, chance * (1 - chance)


def _pieces(rows: int) -> Ints:
    return np.arange(rows) * PIECES // rows


def _by_piece(term: Term, bins: Ints, pull: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Sums of shape (PIECES, levels)."""
    size = len(term.table)
    cell = _pieces(len(bins)) * size + bins
    pulls, weights = (np.bincount(cell, v, PIECES * size) * 1.0 for v in (pull, weight))
    return pulls.reshape(PIECES, size), weights.reshape(PIECES, size)


def _elsewhere(pulls: Floats, weights: Floats, penalty: float) -> Floats:
    """Each level's effect without each piece."""
    effects: Floats = (pulls.sum(axis=0) - pulls) / (weights.sum(axis=0) - weights + penalty)
    return effects


def _penalty(pulls: Floats, weights: Floats, rows: int) -> tuple[float, float]:
    """The ridge that best predicts each piece from the others, and the loss that it removes."""

    def gain(penalty: float) -> float:
        effects = _elsewhere(pulls, weights, penalty)
        return float(np.sum(effects * (2 * pulls - weights * effects)))

    best = float(max(positive(weights.sum() / rows) * PRIOR_ROWS, key=gain))
    return (best, gain(best)) if gain(best) > 0 else (np.inf, 0.0)
