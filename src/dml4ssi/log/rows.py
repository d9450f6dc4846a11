"""The one validated, time-sorted log that every estimator starts from."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from dml4ssi.arrays import Floats, Ints, Rows
from dml4ssi.log.features import Features
from dml4ssi.log.roles import Roles

CONTROL, TREATED, OTHER, UNKNOWN = 0, 1, 2, -1

_Array = TypeVar("_Array", Ints, Floats)


def take(values: _Array | None, rows: Rows) -> _Array | None:
    """Rows of an array that may be absent."""
    return None if values is None else values[rows]


@dataclass(frozen=True)
class Log:
    """Rows in order along the clock that all markets share. Every array has shape (T,).

    A row that was dropped for a missing value keeps its place, with NaN as its outcome, so that
    windows counted in rows stay right. On a cluster a Log is one stretch of time of the whole.
    """

    roles: Roles
    outcomes: Mapping[str, Floats]
    arm: Ints
    features: Features
    market: Ints
    row: Ints  # place in the user's table, from 0
    markets: tuple[str, ...] = ("",)
    time: Ints | None = None  # microseconds; None unless the times are dates
    offset: Ints | None = None  # added to `time`, gives the local clock
    segment: Ints | None = None
    segments: tuple[str, ...] = ()
    propensities: tuple[Floats, ...] = ()
    block_label: Ints | None = None
    weight: Floats | None = None  # where a row stands for a stretch of time: its outcome's scale
    size: Floats | None = None  # and its part of the denominator
    first_rank: int = 0  # rows in earlier stretches
    earlier: Ints | None = None  # the same by market, shape (markets,)
    tied: int = 0  # rows that share their time with the row before
    missing: Mapping[str, int] = field(default_factory=dict)  # dropped rows by column
    unplaced: int = 0  # dropped rows whose place in the order is lost
    identifiers: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.arm)

    @property
    def rank(self) -> Ints:
        return np.arange(self.first_rank, self.first_rank + len(self))

    @property
    def wall(self) -> Ints | None:
        """The local clock."""
        return self.time if self.time is None or self.offset is None else self.time + self.offset

    def take(self, rows: Rows) -> "Log":
        return replace(
            self,
            outcomes={name: values[rows] for name, values in self.outcomes.items()},
            arm=self.arm[rows],
            features=self.features.take(rows),
            market=self.market[rows],
            row=self.row[rows],
            time=take(self.time, rows),
            offset=take(self.offset, rows),
            segment=take(self.segment, rows),
            propensities=tuple(values[rows] for values in self.propensities),
            block_label=take(self.block_label, rows),
            weight=take(self.weight, rows),
            size=take(self.size, rows),
        )
