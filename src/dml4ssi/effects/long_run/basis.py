"""The sieve basis b(H) for V and ω: a ladder of nested bases, each rung richer than the last."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy.spatial.distance import cdist

from dml4ssi.arrays import Floats, Ints, Mask
from dml4ssi.records import RowWise

ROWS_PER_COLUMN = 100  # for each function of the basis
FEWEST_BEYOND_KNOT = 40  # rows that a hinge or an end point has to rest on
MOST_COLUMNS = 150
MOST_PRODUCT_AXES = 12  # columns of the state that enter products of two
MOST_MIXED_CUBIC_AXES = 3  # a wider state gets only each column's own cube
FEW_BUMPS, ALL_BUMPS = 8, 32  # on the last rung but one, and on the last two together


@dataclass(frozen=True)
class Inputs(RowWise):
    """What the basis is a function of."""

    state: Floats  # (T, d)
    moving_averages: Floats  # (T, e): these, and a zone's surroundings, get linear terms only
    modifiers: Floats  # (T, j): conditions, which enter only in products with the linear terms


@dataclass(frozen=True)
class Basis:
    """Functions of states of shape (T, d), with the constant first.

    The rungs add, in turn: linear terms; products of two; cubics and indicators of the state's end
    points; a few hinges and bumps; many hinges and bumps. With z the standardised state, a hinge is
    max(zⱼ − knot, 0), and a bump is the Gaussian radial basis function exp(−|z − centre|²/d).
    """

    centre: Floats
    scale: Floats
    bounds: Floats  # (2, d); beyond them the cubics stay flat
    end_points: tuple[tuple[int, float], ...]  # (column, value)
    knots: tuple[tuple[tuple[int, float], ...], ...]  # (column, knot), for the last two rungs
    bump_centres: tuple[Floats, ...]  # likewise
    whitening: Floats = field(default_factory=lambda: np.empty(0))
    sizes: tuple[int, ...] = ()  # the number of functions up to each rung

    def rungs(self, inputs: Inputs) -> list[list[Floats]]:
        """The columns that each rung adds, before they are made orthonormal."""
        state = inputs.state
        z = ((state - self.centre) / self.scale).T
        axes = range(len(z))
        linear = [np.ones(len(state)), *z, *inputs.moving_averages.T]

        pairs = combinations_with_replacement(axes[:MOST_PRODUCT_AXES], 2)
        products = [z[i] * z[j] for i, j in pairs]
        interactions = [
            column * modifier for column in z[:MOST_PRODUCT_AXES] for modifier in inputs.modifiers.T
        ]

        clipped = np.clip(z.T, *self.bounds).T
        if len(z) <= MOST_MIXED_CUBIC_AXES:
            triples = list(combinations_with_replacement(axes, 3))
        else:
            triples = [(j, j, j) for j in axes]
        cubics = [clipped[i] * clipped[j] * clipped[k] for i, j, k in triples]
        indicators = [1.0 * (state[:, j] == end) for j, end in self.end_points]

        ladder = [linear, products + interactions, cubics + indicators]
        for knots, centres in zip(self.knots, self.bump_centres, strict=True):
            hinges = [np.maximum(z[j] - knot, 0) for j, knot in knots]
            bumps = np.exp(-cdist(centres, z.T, "sqeuclidean") / len(z))
            ladder.append([*hinges, *bumps])
        return ladder

    def evaluate(self, inputs: Inputs, size: int) -> Floats:
        """The first `size` functions: shape (T, size)."""
        raw = np.array([column for rung in self.rungs(inputs) for column in rung])
        return raw.T @ self.whitening[:, :size]


def make_basis(
    inputs: Inputs, market: Ints, partial_out: Callable[[Floats], Floats], seed: int
) -> Basis:
    """A basis that is orthonormal on these rows once g is regressed out, as `partial_out` does."""
    state = inputs.state
    rows, axes = state.shape
    centre = state.mean(axis=0)
    scale = np.where(np.ptp(state, axis=0) > 0, state.std(axis=0), 1)
    z = (state - centre) / scale
    bump_centres = z[np.random.default_rng(seed).integers(rows, size=ALL_BUMPS if axes > 1 else 0)]
    basis = Basis(
        centre=centre,
        scale=scale,
        bounds=np.quantile(z, [0.001, 0.999], axis=0),
        end_points=_end_points(state, market),
        knots=(_knots(z, 3), _knots(z, max(24 // axes, 5))),
        bump_centres=(bump_centres[:FEW_BUMPS], bump_centres[FEW_BUMPS:]),
    )

    ladder = basis.rungs(inputs)
    raw = np.array([column for rung in ladder for column in rung])
    net = np.column_stack([raw[0], partial_out(raw[1:].T)])  # the constant stays
    whitening, kept = _orthonormalise(
        gram=net.T @ net / rows,
        mean_squares=np.mean(raw**2, axis=1),
        most_columns=min(max(rows // ROWS_PER_COLUMN, axes + 1), MOST_COLUMNS),
    )
    rung_ends = np.cumsum([len(rung) for rung in ladder])
    sizes = np.unique(np.searchsorted(kept, rung_ends))
    return replace(basis, whitening=whitening, sizes=tuple(int(size) for size in sizes))


def _end_points(state: Floats, market: Ints) -> tuple[tuple[int, float], ...]:
    """Each column's least and greatest value, where enough rows have it for an indicator.

    Most of the markets have to reach it. The top of one small market is nearly collinear with that
    market's level and the other terms, and makes ω wild.
    """
    rows, axes = state.shape
    markets = len(np.unique(market))

    def is_common(at_end: Mask) -> bool:
        enough_rows = at_end.sum() >= max(FEWEST_BEYOND_KNOT, rows // 500)
        return bool(enough_rows and 2 * len(np.unique(market[at_end])) > markets)

    return tuple(
        (j, float(end))
        for j in range(axes)
        for end in (state[:, j].min(), state[:, j].max())
        if is_common(state[:, j] == end)
    )


def _knots(z: Floats, count: int) -> tuple[tuple[int, float], ...]:
    """Up to `count` knots for each column, with enough rows on both sides.

    They lie halfway between evenly spaced values and evenly spaced quantiles.
    """
    knots = []
    for j, ordered in enumerate(np.sort(z, axis=0).T):
        low = min(max(FEWEST_BEYOND_KNOT, len(z) // 200), len(z) // 3)
        high = len(z) - 1 - low
        by_value = np.searchsorted(ordered, np.linspace(ordered[low], ordered[high], count + 2))
        by_rank = np.linspace(low, high, count + 2).astype(int)
        middle = np.searchsorted(ordered, (ordered[by_value] + ordered[by_rank])[1:-1] / 2)
        knots += [(j, float(knot)) for knot in np.unique(ordered[np.clip(middle, low, high)])]
    return tuple(knots)


def _orthonormalise(gram: Floats, mean_squares: Floats, most_columns: int) -> tuple[Floats, Ints]:
    """Gram-Schmidt in order, skipping each function that the earlier ones already span.

    Returns the orthonormal functions' coefficients, as columns, and the indices that were kept.
    """
    vectors = np.zeros((len(gram), 0))
    kept: list[int] = []
    for j in range(len(gram)):
        vector = np.eye(len(gram))[j]
        for _ in range(2):  # the second pass removes the first one's rounding error
            vector = vector - vectors @ (vectors.T @ (gram @ vector))
        squared_norm = vector @ gram @ vector
        if squared_norm > 1e-7 * mean_squares[j] and len(kept) < most_columns:
            vectors = np.column_stack([vectors, vector / np.sqrt(squared_norm)])
            kept.append(j)
    return vectors, np.array(kept)
