"""How a column's labels fall among groups of rows, and along time."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from dml4ssi.arrays import Floats, Ints, positive
from dml4ssi.decision.drafting.profiles import FEW_LABELS, Profile
from dml4ssi.decision.drafting.vocabulary import Hint

MOST_MARKETS = 1000
LEAST_MARKET_ROWS = 20  # on average
KEPT = 0.2  # of the mixing that coins would give: a unit or two in ten may be seen in both arms
COPIED = 0.3  # the same for a copy, which then agrees with two even arms in 92% of the rows
LEAST_EXPECTED = 5  # groups that coins would mix, for their absence to mean anything
ONE_SIDED = 0.3  # of the other arms' rows, in which a column that one arm never moves has moved
IN_RUNS = 0.75  # of the switches that coins would give
RUNS_Z = 4.0  # since many columns are tried as the market


class Switches(NamedTuple):
    """How often the arm changes from one row to the next."""

    seen: int
    expected: float  # if each group's rows were shuffled

    @property
    def ratio(self) -> float:
        return (self.seen + 1) / (self.expected + 1)

    @property
    def in_runs(self) -> bool:
        return self.ratio < IN_RUNS and self.expected - self.seen > RUNS_Z * self.expected**0.5


def consecutive_rows(order: Ints, group: Profile | None) -> tuple[Ints, Ints]:
    """Pairs of rows that follow each other in a group: the earlier ones, and the later."""
    if group is None:
        return order[:-1], order[1:]
    rows = order[np.argsort(group.codes[order], kind="stable")]
    same_group = group.codes[rows[1:]] == group.codes[rows[:-1]]
    return rows[:-1][same_group], rows[1:][same_group]


def switches(arm: Profile, order: Ints, group: Profile | None = None) -> Switches:
    before, after = consecutive_rows(order[arm.codes[order] > 0], group)
    sizes, chance = _differing(arm, np.zeros_like(arm.codes) if group is None else group.codes)
    seen = np.count_nonzero(arm.codes[before] != arm.codes[after])
    return Switches(int(seen), float((sizes - 1) @ chance))


def keeps_arm(arm: Profile, group: Profile) -> bool:
    """Whether a label's rows share an arm. Labels count alike, so a placeholder id counts once."""
    _, within = _differing(arm, group.codes)
    overall = _differing_overall(arm)
    return len(within) * overall >= LEAST_EXPECTED and bool(within.mean() < KEPT * overall)


def decides(arm: Profile, codes: Ints) -> bool:
    """Whether a row's code all but gives away its arm."""
    sizes, within = _differing(arm, codes)
    most_share_codes = 2 * len(sizes) < sizes.sum() > len(codes) / 2
    return most_share_codes and bool(
        sizes @ within < COPIED * sizes.sum() * _differing_overall(arm)
    )


def is_copy(arm: Profile, column: Profile) -> bool:
    """Whether it restates the arm, as the page that was shown does, or the size of a discount."""
    if column.distinct <= FEW_LABELS and decides(arm, column.codes):
        return True
    if column.named_like_outcome:
        return False
    for code in range(1, arm.distinct + 1):
        inside = column.codes[arm.codes == code]
        outside = column.codes[(arm.codes != code) & (arm.codes > 0)]
        is_still = len(inside) >= LEAST_MARKET_ROWS and inside.min() == inside.max()
        if is_still and np.mean(outside != inside[0]) > ONE_SIDED:
            return True
    return False


def groupings(columns: Iterable[Profile]) -> list[Profile]:
    """The columns that could name groups of rows."""
    return [
        column
        for column in columns
        if column.is_discrete and column.is_filled and column.distinct > 1 and not column.is_unique
    ]


def market_with_runs(arm: Profile, order: Ints, columns: Iterable[Profile]) -> Profile | None:
    """A column within whose labels the arms come in longer runs than in the whole log."""
    overall = switches(arm, order).ratio
    within = {column: switches(arm, order, column) for column in possible_markets(columns)}
    with_runs = [
        column
        for column, found in within.items()
        if found.in_runs and found.ratio < IN_RUNS * overall and not decides(arm, column.codes)
    ]
    return min(
        with_runs,
        key=lambda column: (not column.hints(Hint.MARKET, Hint.ZONE), within[column].ratio),
        default=None,
    )


def possible_markets(columns: Iterable[Profile]) -> list[Profile]:
    return [
        column
        for column in groupings(columns)
        if column.distinct <= min(MOST_MARKETS, len(column.codes) / LEAST_MARKET_ROWS)
        and not (column.blank.any() or column.named_like_outcome)
    ]


def association(first: Ints, second: Ints) -> tuple[float, float]:
    """Cramér's V between two columns of codes, and the p-value of Pearson's test."""
    counts = _counts(first, second)
    counts = counts[counts.any(axis=1)][:, counts.any(axis=0)]
    rows, columns = counts.shape
    if min(rows, columns) < 2:
        return 0.0, 1.0
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    statistic = np.sum((counts - expected) ** 2 / expected)
    strength = np.sqrt(statistic / counts.sum() / (min(rows, columns) - 1))
    return float(strength), float(chdtrc((rows - 1) * (columns - 1), statistic))


def first_rows(group: Profile, order: Ints) -> Ints:
    """The earliest row of each label."""
    labelled = order[group.codes[order] > 0]
    return labelled[np.unique(group.codes[labelled], return_index=True)[1]]


def _counts(first: Ints, second: Ints) -> Ints:
    height, width = first.max(initial=0) + 1, second.max(initial=0) + 1
    return np.bincount(first * width + second, minlength=height * width).reshape(height, width)


def _differing(arm: Profile, codes: Ints) -> tuple[Ints, Floats]:
    """For each code with several rows: how many, and the chance that two of them differ in arm."""
    counts = _counts(codes, arm.codes)[:, 1:]
    counts = counts[counts.sum(axis=1) > 1]
    sizes = counts.sum(axis=1)
    return sizes, 1 - np.sum(counts * (counts - 1), axis=1) / (sizes * (sizes - 1))


def _differing_overall(arm: Profile) -> float:
    counts = np.bincount(arm.codes)[1:]
    return float(1 - np.sum((counts / positive(counts.sum())) ** 2))
