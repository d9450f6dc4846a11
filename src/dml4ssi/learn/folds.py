"""Gapped, contiguous cross-fitting, defined on a row's rank along the common clock."""

from dataclasses import dataclass

import numpy as np

from dml4ssi.arrays import Ints, Mask
from dml4ssi.errors import InputError
from dml4ssi.log.order import scramble

FOLDS = 5
LARGE_LOG = 20_000  # rows from which two folds are enough
MOST_TRAINING_ROWS = 2_000_000
KNOWN_CAP = 100_000  # training rows, where the propensities are known
LEARNED_CAP, CAP_GROWTH = 50_000, 0.6  # where they are learned: at KNOWN_CAP rows, and its power


@dataclass(frozen=True)
class Folds:
    """The log cut into equal stretches that go to the folds in turn.

    A fold's model is trained on the rows more than `gap` rows from any of its stretches. With
    `shuffled`, rows have no order and go to the folds at random.
    """

    rows: int
    count: int
    stretches: int
    gap: int
    seed: int
    shuffled: bool = False

    def fold_of(self, rank: Ints) -> Ints:
        if self.shuffled:
            return np.random.default_rng(self.seed).permutation(self.rows)[rank] % self.count
        return rank * self.stretches // self.rows % self.count

    def trains(self, rank: Ints, fold: int) -> Mask:
        """Which of these rows, in ascending rank, the fold's model may learn from."""
        if self.shuffled:
            return np.not_equal(self.fold_of(rank), fold)
        allowed = np.ones(len(rank), bool)
        for stretch in range(fold, self.stretches, self.count):
            start, end = (-(-s * self.rows // self.stretches) for s in (stretch, stretch + 1))
            low, high = np.searchsorted(rank, [start - self.gap, end + self.gap])
            allowed[low:high] = False
        return allowed

    def sampled(self, rank: Ints, cap: int | None) -> Mask:
        """A random share of all rows that leaves each model about `cap` to train on."""
        share = 1.0 if cap is None else cap / (self.rows * (1 - 1 / self.count))
        if share >= 1:
            return np.ones(len(rank), bool)
        return scramble(rank + self.seed * 2**32) < np.uint64(share * 2**64)


def choose_folds(rows: int, gap: int, count: int | None, seed: int, shuffled: bool) -> Folds:
    """Five folds, or two on a large log, where half the rows are plenty to learn from.

    Two folds alternate over eight stretches, so that neither model has to extrapolate far in time.
    """
    if count is None and rows >= LARGE_LOG and gap <= rows // 80:
        return Folds(rows, 2, 8, gap, seed, shuffled)
    count = count or FOLDS
    if rows < 2 * count:
        raise InputError(f"The log's {rows} rows are too few for {count} folds. Log more rows.")
    return Folds(rows, count, count, gap, seed, shuffled)


def memory_gap(rows: int, stretches: float) -> int:
    """Twice the state's memory, in rows, and at most a twentieth of the log."""
    return int(min(max(2 * rows / stretches, rows / 1000, 5), rows / 20))


def training_cap(rows: int, learned_propensity: bool) -> int:
    """How many rows a default learner trains on.

    With known propensities a cap costs only precision. With learned ones the bias is the product
    of the two models' errors and has to fall faster than the standard error, so the cap grows.
    """
    cap = LEARNED_CAP * max(rows / KNOWN_CAP, 1) ** CAP_GROWTH if learned_propensity else KNOWN_CAP
    return int(min(cap, MOST_TRAINING_ROWS))
