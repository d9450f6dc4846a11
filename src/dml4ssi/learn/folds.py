"""Gapped, contiguous cross-fitting, defined on a row's rank along the common clock."""

from dataclasses import dataclass

import numpy as np

from dml4ssi.arrays import Ints, Mask
from dml4ssi.errors import TooShort
from dml4ssi.log.hashing import scramble
from dml4ssi.log.order import drawn

FOLDS = 5
LARGE_LOG = 20_000  # rows from which two folds are enough
FOLDS_WITH_UNITS = 3  # along time, since each is split again
UNIT_FOLDS, MANY_UNITS = 4, 200  # from this many, half the units are plenty to learn from
MOST_TRAINING_ROWS = 2_000_000
KNOWN_CAP = 100_000  # training rows, where the propensities are known
LEARNED_CAP, CAP_GROWTH = 50_000, 0.6  # where they are learned: at KNOWN_CAP rows, and its power


@dataclass(frozen=True)
class Folds:
    """The log cut into equal stretches that go in turn to `along` folds.

    A fold's model is trained on the rows more than `gap` rows from any of its stretches. With
    `shuffled`, rows have no order and go to the folds at random. Where units return, each fold is
    split `across` them, and its model sees no row of the units that it scores.
    """

    rows: int
    along: int
    stretches: int
    gap: int
    seed: int
    shuffled: bool = False
    across: int = 1

    @property
    def count(self) -> int:
        return self.along * self.across

    def fold_of(self, rank: Ints, unit: Ints | None = None) -> Ints:
        fold: Ints
        if self.shuffled:
            # A stream of its own: the caller may have dealt out the arms with the same seed.
            (stream,) = np.random.default_rng(self.seed).spawn(1)
            fold = stream.permutation(self.rows)[rank] % self.along
        else:
            fold = rank * self.stretches // self.rows % self.along
        return fold if unit is None else fold + self.along * (unit % self.across)

    def trains(self, rank: Ints, fold: int, unit: Ints | None = None) -> Mask:
        """Which of these rows, in ascending rank, the fold's model may learn from."""
        group, turn = divmod(fold, self.along)
        allowed: Mask = np.ones(len(rank), bool) if unit is None else unit % self.across != group
        if self.along == 1:
            return allowed
        if self.shuffled:
            return allowed & np.not_equal(self.fold_of(rank), turn)
        for stretch in range(turn, self.stretches, self.along):
            start, end = (-(-s * self.rows // self.stretches) for s in (stretch, stretch + 1))
            low, high = np.searchsorted(rank, [start - self.gap, end + self.gap])
            allowed[low:high] = False
        return allowed

    def training(self, rank: Ints, fold: int, unit: Ints | None, among: Mask | bool = True) -> Ints:
        """The same rows, in an order in which a stretch that a learner holds out is a fair test.

        That is time order; or unit by unit; or, as the table may be sorted by anything, at random.
        """
        found = np.flatnonzero(self.trains(rank, fold, unit) & among)
        key = rank if unit is None and self.shuffled else unit
        return found if key is None else found[np.argsort(scramble(~key[found]), kind="stable")]

    def share(self, cap: int | None) -> float:
        """The share of all rows that leaves each model about `cap` to train on."""
        kept = (1 - 1 / self.along or 1) * (1 - 1 / self.across or 1)
        return 1.0 if cap is None else min(cap / (self.rows * kept), 1)

    def sampled(self, rank: Ints, cap: int | None) -> Mask:
        return drawn(rank, self.share(cap), self.seed)


def choose_folds(
    rows: int, gap: int, count: int | None, seed: int, shuffled: bool, units: int = 0
) -> Folds:
    """Five folds, or two on a large log, where half the rows are plenty to learn from.

    Two folds alternate over eight stretches, so that neither model has to extrapolate far in time.
    """
    if units and shuffled:
        return Folds(rows, 1, 1, 0, seed, across=min(count or FOLDS, units))
    across = 1 if not units else UNIT_FOLDS if units < MANY_UNITS else 2
    if count is None and rows >= LARGE_LOG and gap <= rows // 80:
        return Folds(rows, 2, 8, gap, seed, shuffled, across)
    count = count or (FOLDS_WITH_UNITS if units else FOLDS)
    if rows < 2 * count:
        raise TooShort(f"The log's {rows} rows are too few for {count} folds. Log more rows.")
    return Folds(rows, count, count, gap, seed, shuffled, across)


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
