"""The terms that an additive model can be made of, and a quick screen for the promising ones."""

from dataclasses import dataclass, replace

import numpy as np

from dml4ssi.arrays import Floats, Ints, positive
from dml4ssi.learn.default.search import count_below
from dml4ssi.log import Features

BINS = 256
MOST_LEVELS = 100  # a category with more gets level effects instead
MOST_LINES = 100
MOST_PAIRED = 30  # the strongest lines, whose products are screened
MOST_ADDED = 8  # terms of each kind, in one screen
MOST_SURFACED = 12  # the strongest curves, whose surfaces are screened
MOST_SURFACES = 6
SURFACE_BINS = 80
SLOW_WAVES = 4
# The z-scores that let a term be tried. They rise with the number of candidates of its kind.
ARM_Z, CURVE_Z, PRODUCT_Z, JUMP_Z = 2.0, 2.5, 3.0, 3.7
SURFACE_EVIDENCE = 44  # chance exceeds it once in five thousand, on 16 degrees of freedom


@dataclass(frozen=True, eq=False)
class Term:
    """Basis functions of one feature: a clamped line, or rows of `table` picked by bin."""

    name: str
    table: Floats  # (bins + 1, width), with missing values last; (1, 1) for a line
    edges: Floats | None = None  # None for a category or a line
    line: tuple[float, float, float] | None = None  # low, centre, high
    times: "Term | None" = None  # a line that multiplies the term
    across: "Term | None" = None  # for a surface, the second feature's bins

    def bins(self, features: Features) -> Ints:
        values = features.columns[self.name]
        index = values if self.edges is None else count_below(self.edges, values)
        missing = len(self.table) - 1 if self.edges is None else len(self.edges) + 1
        bins = np.where(np.isnan(values), missing, index).astype(np.intp)
        if self.across is None:
            return bins
        return bins * len(self.across.table) + self.across.bins(features)

    def evaluate(self, features: Features) -> Floats:
        """Shape (width, rows)."""
        if self.line is None:
            basis = np.take(self.table.T, self.bins(features), axis=1)
        else:
            low, centre, high = self.line
            centred = np.clip(features.columns[self.name], low, high) - np.float64(centre)
            centred[np.isnan(centred)] = 0
            basis = self.table * centred
        return basis if self.times is None else basis * self.times.evaluate(features)


class Candidates:
    """Lines, which a model starts from, and the curves and products that it may add."""

    def __init__(self, features: Features, y: Floats, by: str | None, most_waves: int) -> None:
        lines, tables = _single_terms(features, len(y), most_waves)
        values = np.array([t.evaluate(features)[0] for t in lines]).reshape(len(lines), len(y))
        strength = np.abs(values @ (y - y.mean()))
        strength[[term.name == by for term in lines]] = np.inf
        best = np.argsort(-strength, kind="stable")[:MOST_LINES]
        self.lines = [lines[i] for i in best]
        self._values = values[best[:MOST_PAIRED]]
        self._paired = np.tri(len(self._values), dtype=bool)
        self._tables = [(term, term.bins(features)) for term in tables]
        bins = dict(self._tables)
        curves = {
            term.name: term for term in tables if term.table.shape[1] > 1 and term.edges is not None
        }
        self._curves = [curves[t.name] for t in self.lines if t.name in curves][:MOST_SURFACED]
        self._slow = np.array([_slow_waves(term, bins[term]) for term in self._curves])
        self._surfaced = np.tri(len(self._curves), dtype=bool)
        self._features = features
        self._curved: dict[str, tuple[Ints, Floats]] = {}
        self._surfaces_left = MOST_SURFACES
        self._side = int(np.clip(len(y) ** 0.23, 3, 9)) if most_waves > SLOW_WAVES else 0
        by_arm = self._tables if self.lines and self.lines[0].name == by else []
        self._waiting: list[tuple[Term, Ints]] | None = [
            (replace(term, times=self.lines[0]), bins) for term, bins in by_arm
        ]

    def promising(self, residual: Floats) -> list[Term]:
        """Remove and return the terms that a score test finds in the residual.

        Wide interactions wait until the first curves and products are in. Before that they pass
        the test by standing in for those, and make every later fit slow.
        """
        if self._waiting is not None:
            found = self._plain(residual)
            self._tables, self._waiting = self._tables + self._waiting, None
            if found:
                return found
        return self._plain(residual) + self._surfaces(residual)

    def _plain(self, residual: Floats) -> list[Term]:
        squares, values = residual**2, self._values
        spread = positive(np.sqrt((values**2 * squares) @ (values**2).T))
        z = np.where(self._paired, 0, np.abs((values * residual) @ values.T) / spread)
        found = []
        for i, j in (divmod(at, len(z)) for at in np.argsort(-z, axis=None)[:MOST_ADDED]):
            if z[i, j] > (ARM_Z if i == 0 else PRODUCT_Z):
                self._paired[i, j] = True
                found.append(replace(self.lines[j], times=self.lines[i]))
        evidence = [
            _evidence(term, bins, residual if term.times is None else residual * values[0])
            for term, bins in self._tables
        ]
        chosen = [i for i in np.argsort(evidence)[::-1][:MOST_ADDED] if evidence[i] > CURVE_Z]
        found += [self._tables[i][0] for i in chosen] + self._jumps(residual)
        for term in found:
            if any(term is curve for curve in self._curves):
                values = self._features.columns[term.name]
                order = np.argsort(values)[: np.sum(~np.isnan(values))]
                self._curved[term.name] = order, values[order]
        self._tables = [entry for i, entry in enumerate(self._tables) if i not in chosen]
        return found

    def _jumps(self, residual: Floats) -> list[Term]:
        """Steps, which rules of assignment are full of, where a curve already fitted rings."""
        found = []
        for name, (order, values) in self._curved.items():
            total, squares = (
                np.append(0, np.cumsum(v)) for v in (residual[order], residual[order] ** 2)
            )
            reach = max(len(order) // 50, 20)
            at = np.flatnonzero(np.diff(values) > 0) + 1
            at = at[(at >= reach) & (at <= len(order) - reach)]
            rise = total[at + reach] - 2 * total[at] + total[at - reach]
            z = np.abs(rise) / np.sqrt(positive(np.abs(squares[at + reach] - squares[at - reach])))
            if z.max(initial=0) > JUMP_Z:
                edge = values[at[z.argmax()] - 1]
                found.append(Term(name, np.array([[-0.5], [0.5], [0.0]]), np.array([edge])))
        return found

    def _surfaces(self, residual: Floats) -> list[Term]:
        """Smooth functions of two features, where products of their slowest waves fit."""
        count = len(self._curves)
        if count < 2 or not self._side:
            return []
        waves = self._slow.reshape(-1, len(residual))
        pulled = waves * (residual / positive(residual.std())).astype(np.float32)
        scores = (pulled @ waves.T) ** 2 / (pulled**2 @ (waves**2).T + 1e-30)
        total = scores.reshape(count, SLOW_WAVES, count, SLOW_WAVES).sum(axis=(1, 3))
        total[self._surfaced] = 0
        found = []
        for i, j in (divmod(at, count) for at in np.argsort(-total, axis=None)[:3]):
            if total[i, j] > SURFACE_EVIDENCE and self._surfaces_left:
                self._surfaces_left -= 1
                self._surfaced[i, j] = True
                found.append(_surface(self._curves[i], self._curves[j], self._side))
        return found


def _slow_waves(curve: Term, bins: Ints) -> Floats:
    """A curve's first waves at each row, centred and orthogonal: shape (SLOW_WAVES, rows)."""
    share = np.bincount(bins, minlength=len(curve.table)) / len(bins)
    waves = curve.table[:, np.arange(SLOW_WAVES) % curve.table.shape[1]]
    waves = waves - share @ waves
    power, axes = np.linalg.eigh((waves.T * share) @ waves)
    waves = waves @ axes * (power > 1e-12) / np.sqrt(np.maximum(power, 1e-12))
    return np.take(waves.T.astype(np.float32), bins, axis=1)


def _surface(first: Term, second: Term, side: int) -> Term:
    """Products of two curves' waves, on coarser bins."""

    def coarse(curve: Term) -> Term:
        assert curve.edges is not None
        step = len(curve.edges) // SURFACE_BINS + 1
        edges = curve.edges[step - 1 :: step]
        middles = np.minimum(np.arange(len(edges) + 1) * step + step // 2, len(curve.edges))
        return Term(curve.name, curve.table[np.append(middles, -1), :side], edges)

    first, second = coarse(first), coarse(second)
    return Term(first.name, np.kron(first.table, second.table), first.edges, across=second)


def _evidence(term: Term, bins: Ints, residual: Floats) -> float:
    """How far the term's squared scores exceed chance, in standard deviations."""
    counts = np.bincount(bins, minlength=len(term.table))
    table = term.table - counts @ term.table / len(bins)
    score = (np.bincount(bins, residual, len(counts)) @ table) ** 2
    expected = positive(np.bincount(bins, residual**2, len(counts)) @ table**2)
    evenly = np.sum(score / expected - 1) / np.sqrt(2 * len(score))
    smoothly = np.sum(score - expected) / positive(np.sqrt(2 * np.sum(expected**2)))
    return float(max(evenly, smoothly))


def _single_terms(features: Features, rows: int, most_waves: int) -> tuple[list[Term], list[Term]]:
    lines, tables = [], []
    waves = int(np.clip(2.5 * rows ** (1 / 3), 4, most_waves))
    for name, values in features.columns.items():
        present = np.sort(values[~np.isnan(values)]).astype(np.float64)
        if 0 < len(present) < rows:
            tables.append(Term(name, np.array([[0.0], [1.0]]), edges=np.empty(0)))
        if not len(present) or present[0] == present[-1]:
            continue
        if name in features.levels:
            tables.append(_category(name, present, len(features.levels[name])))
            continue
        trim = min(len(present) // 2000, 2)
        if present[trim] < present[-1 - trim]:
            present = np.clip(present, present[trim], present[-1 - trim])
        line = (float(present[0]), float(present.mean()), float(present[-1]))
        lines.append(Term(name, np.array([[1 / present.std()]]), line=line))
        tables += _curve(name, present, waves)
    return lines, tables


def _curve(name: str, ordered: Floats, waves: int) -> list[Term]:
    """Cosines in a blend of value and rank, damped so that a ridge prefers smooth curves."""
    grid = np.searchsorted(ordered, np.linspace(ordered[0], ordered[-1], BINS // 2))
    edges = np.unique(ordered[np.append(grid, np.arange(BINS) * len(ordered) // BINS)])[:-1]
    if len(edges) < 2:
        return []
    k = np.arange(1, min(waves, len(edges)) + 1)
    rank = (np.arange(len(edges) + 1) + 0.5) / (len(edges) + 1)
    value = (np.append(edges, ordered[-1]) - ordered[0]) / (ordered[-1] - ordered[0])
    table = np.cos(np.pi * (rank + value)[:, None] / 2 * k) / (1 + (k / 4) ** 2)
    return [Term(name, np.vstack([table, np.zeros(len(k))]), edges=edges)]


def _category(name: str, codes: Floats, levels: int) -> Term:
    counts = np.bincount(codes.astype(np.intp), minlength=levels)
    common = np.argsort(-counts, kind="stable")[: min(MOST_LEVELS, np.count_nonzero(counts))]
    table = np.zeros((levels + 1, len(common)))
    table[common, np.arange(len(common))] = 1
    return Term(name, table)
