"""Guessing the shared state, and whether the treatment moves it."""

from collections.abc import Sequence

import numpy as np

from dml4ssi.arrays import Floats, Ints, positive
from dml4ssi.decision.drafting.profiles import Profile
from dml4ssi.decision.drafting.vocabulary import Hint
from dml4ssi.least_squares import residuals

MOST_STATES = 4
FEWEST_PAIRS = 20
LEAST_AUTOCORRELATION = 0.5  # of a state from row to row, unless its name gives it away
MOVED_Z = 3.0  # from which the treatment is taken to move the next row's state

Pairs = tuple[Ints, Ints]  # rows, and those that follow them in their markets


def find_states(columns: Sequence[Profile], pairs: Pairs) -> list[Profile]:
    return [column for column in columns if _is_state(column, pairs)][:MOST_STATES]


def is_moved(state: Profile, arm: Profile, pairs: Pairs) -> bool:
    """By a robust score test that a row's arm predicts the next row's state, given its own.

    The row's own state is partialled out of both, by a linear spline with knots at its deciles.
    """
    rows, now, following = _transitions(state, pairs)
    knots = np.quantile(now, np.linspace(0, 0.9, 10))
    spline = np.column_stack([np.ones(len(now)), np.maximum(now[:, None] - knots, 0)])
    targets = np.column_stack([arm.codes[rows] == arm.codes.max(), following])
    d, y = residuals(spline, targets).T
    return bool(abs(d @ y) > MOVED_Z * positive(np.linalg.norm(d * y)))


def _transitions(column: Profile, pairs: Pairs) -> tuple[Ints, Floats, Floats]:
    """Rows, their values, and the values of the next rows."""
    assert column.numbers is not None
    before, after = pairs
    known = np.isfinite(column.numbers[before] + column.numbers[after])
    return before[known], column.numbers[before[known]], column.numbers[after[known]]


def _is_state(column: Profile, pairs: Pairs) -> bool:
    """Judged by its name and its autocorrelation at lag 1."""
    is_other = column.hints(Hint.LABEL, Hint.TIME, Hint.PROPENSITY, Hint.USER, Hint.FIXED)
    if column.numbers is None or is_other or not column.is_filled:
        return False
    _, now, following = _transitions(column, pairs)
    if len(now) < FEWEST_PAIRS or np.all(following >= now) or np.all(following <= now):
        return False  # a counter, or what the file is sorted by
    autocorrelation = np.cov(now, following)[0, 1] / positive(now.std() * following.std())
    if column.hints(Hint.STATE):
        return bool(autocorrelation > 3 / np.sqrt(len(now)))
    is_id = column.is_discrete and column.distinct > len(now) / 2
    return bool(autocorrelation > LEAST_AUTOCORRELATION) and not (
        column.named_like_outcome or is_id
    )
