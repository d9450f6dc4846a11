"""A smooth additive model: the starting point that the default learner's trees improve on.

Trees need many rows to trace a straight line, and what they leave of a confounder's slope is
bias. This model starts from a line in each feature and adds the curves and products that its
residuals call for. Each term has its own ridge penalty, set by empirical Bayes, and stays only if
it helps on held-out stretches of time.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from dml4ssi.arrays import Floats, Ints
from dml4ssi.learn.default.terms import Candidates, Term
from dml4ssi.log import Features

PIECES = 4  # stretches of time, each held out in turn
SCREENS = 3  # rounds of adding terms
LEAST_FREEDOM = 0.4  # a term whose penalty leaves it fewer degrees of freedom is dropped
ROWS_IN_CACHE = 2048


@dataclass(frozen=True)
class Additive:
    intercept: float
    terms: tuple[Term, ...] = ()
    by: str | None = None

    def predict(self, features: Features, rows: int) -> Floats:
        """The prediction, on the log-odds scale for a binary target."""
        total: Floats = self.layers(features, rows)[-1]
        return total

    def layers(self, features: Features, rows: int) -> Floats:
        """Running sums, shape (4, rows): the lines; with the curves; the products; the arm."""
        sums = np.zeros((4, rows))
        for term in self.terms:
            sums[self.layer(term)] += term.evaluate(features)[0]
        sums[0] += self.intercept
        for k in range(1, 4):
            sums[k] += sums[k - 1]
        return sums

    def without_surfaces(self) -> "Additive":
        return replace(self, terms=tuple(term for term in self.terms if term.across is None))

    def layer(self, term: Term) -> int:
        if self.by is not None and self.by in (term.name, term.times and term.times.name):
            return 3
        return 2 if term.times or term.across else int(term.line is None)


def fit_additive(
    features: Features,
    y: Floats,
    *,
    binary: bool,
    by: str | None,
    weight: Floats | None = None,
    offset: Floats | None = None,
    most_waves: int = 48,
) -> Additive:
    """Fit to rows in time order. `by` names the column whose effect may vary with the others.

    The model is what is added to `offset`, on the log-odds scale for a binary target.
    """
    offset = np.zeros(len(y)) if offset is None else offset
    y = y if binary else y - offset
    weight = np.ones(len(y)) if weight is None else weight / weight.mean()
    mean = float(np.average(y, weights=weight))
    start = float(logit(np.clip(mean, 1e-6, 1 - 1e-6))) if binary else mean
    if len(y) < 3 * PIECES or not np.ptp(y):
        return Additive(start)
    scale = 1.0 if binary else float(y.std())
    candidates = Candidates(features, y, by, most_waves)
    terms: list[Term] = []
    new, bases = candidates.lines, [np.ones((1, len(y)))]
    margin = np.zeros(len(y))
    for step in range(SCREENS + 1 + binary):
        terms += new
        bases += [term.evaluate(features) for term in new]
        group = np.repeat(np.arange(len(bases)), [len(basis) for basis in bases])
        if binary:  # one step of iteratively reweighted least squares
            chance = np.clip(expit(start + offset + margin), 1e-3, 1 - 1e-3)
            spread = chance * (1 - chance)
            target, precision = margin + (y - chance) / spread, weight * spread
        else:
            target, precision = (y - mean) / scale, weight
        grams = _grams([*bases, target[None]], np.sqrt(precision))
        live, penalty = _tune(grams.sum(axis=0), group, None if binary else len(y))
        beta, margin = _ridge(grams.sum(axis=0), live, penalty[group]), np.zeros(len(y))
        for g in np.unique(group[live]):
            margin += beta[group == g] @ bases[g]
        residual = weight * (y - expit(start + offset + margin) if binary else target - margin)
        new = candidates.promising(residual) if step < SCREENS else []
        if not new and step >= 2 * binary:
            break
    index = np.append(live, -1)
    live = live[_validate(grams[:, index[:, None], index], group[live], penalty)]
    beta = scale * _ridge(grams.sum(axis=0), live, penalty[group])
    fitted = (
        replace(terms[g - 1], table=terms[g - 1].table @ beta[group == g, None])
        for g in np.unique(group[live])[1:]
    )
    return Additive(start + float(beta[0]), tuple(fitted), by)


def _grams(blocks: list[Floats], root: Floats) -> Floats:
    """Weighted cross-products of the blocks' rows in each piece of time: shape (PIECES, p, p)."""
    width, ends = sum(map(len, blocks)), np.arange(PIECES + 1) * len(root) // PIECES
    grams = np.zeros((PIECES, width, width))
    for piece in range(PIECES):
        for start in range(ends[piece], ends[piece + 1], ROWS_IN_CACHE):
            rows = slice(start, min(start + ROWS_IN_CACHE, ends[piece + 1]))
            design = np.concatenate([block[:, rows] for block in blocks])
            design *= root[rows]
            grams[piece] += design @ design.T
    return grams


def _ridge(gram: Floats, live: Ints, penalty: Floats) -> Floats:
    """Coefficients, zero outside `live`, from the cross-products of [design, target]."""
    beta = np.zeros(len(penalty))
    beta[live] = np.linalg.solve(gram[live[:, None], live] + np.diag(penalty[live]), gram[live, -1])
    return beta


def _tune(gram: Floats, group: Ints, rows: int | None) -> tuple[Ints, Floats]:
    """MacKay's updates of each term's penalty. `rows` is None when the noise variance is 1."""
    live, size = np.arange(len(group)), group[-1] + 1
    penalty = np.append(1e-9, np.ones(size - 1))
    for step in range(6):
        inner, cross, owner = gram[live[:, None], live], gram[live, -1], group[live]
        inverse = np.linalg.inv(inner + np.diag(penalty[owner]))
        beta = inverse @ cross
        freedom = np.bincount(owner, 1 - penalty[owner] * inverse.diagonal(), size)
        noise = 1.0
        if rows:
            residual = gram[-1, -1] - 2 * beta @ cross + beta @ inner @ beta
            noise = max(residual / max(rows - freedom.sum(), 1), 1e-8)
        power = np.maximum(np.bincount(owner, beta**2, size), 1e-30)
        penalty = np.append(penalty[0], np.clip(noise * freedom / power, 1e-6, 1e12)[1:])
        if step:
            # Near copies of a feature share one degree of freedom, so look at their size too.
            signal = np.bincount(owner, beta**2 * inner.diagonal(), size) / noise
            live = live[(np.maximum(freedom, signal)[owner] > LEAST_FREEDOM) | (owner == 0)]
    return live, penalty


def _validate(grams: Floats, group: Ints, penalty: Floats) -> Ints:
    """The columns left after dropping, weakest first, each term that hurts on held-out pieces.

    Empirical Bayes takes rows as independent, so it mistakes a slow shock for signal.
    """
    training = grams.sum(axis=0) - grams
    inverse = np.linalg.inv(training[:, :-1, :-1] + np.diag(penalty[group]))
    beta = inverse @ training[:, :-1, -1:]

    def loss(b: Floats) -> float:
        return float(np.sum(b * (grams[:, :-1, :-1] @ b - 2 * grams[:, :-1, -1:])))

    best, live = loss(beta), np.ones(len(group), bool)
    for term in sorted(np.unique(group)[1:], key=lambda g: -penalty[g]):
        own = np.flatnonzero(group == term)
        pull = np.linalg.solve(inverse[:, own[:, None], own], inverse[:, own]).transpose(0, 2, 1)
        without = beta - pull @ beta[:, own]
        if (trial := loss(without)) < best:
            best, beta, live[own] = trial, without, False
            inverse = inverse - pull @ inverse[:, own]
    return np.flatnonzero(live)
