"""What gets a score: the validated, time-sorted rows of a log, or intervals of its time."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from dml4ssi.arrays import Floats, Ints, Mask
from dml4ssi.log.extent import Intervals
from dml4ssi.log.features import Features, unused_name
from dml4ssi.log.missing import MissingValues
from dml4ssi.log.period import Selection
from dml4ssi.log.roles import Roles
from dml4ssi.records import RowWise
from dml4ssi.remarks import Remark

CONTROL, TREATED, OTHER, UNKNOWN = 0, 1, 2, -1
COUNT = ""  # the name of the outcome that is 1 in every row


def counting(outcome: str) -> str:
    """Among the outcomes of `Cells`, the name of the number of rows that have this one."""
    return f"rows with {outcome}"


@dataclass(frozen=True, kw_only=True)
class Observations(RowWise):
    """Observations in order along the clock that all markets share. Every array has shape (T,)."""

    roles: Roles
    outcomes: Mapping[str, Floats]
    arm: Ints
    features: Features
    market: Ints
    markets: tuple[str, ...] = ("",)
    time: Ints | None = None  # microseconds; None unless the times are dates
    offset: Ints | None = None  # added to `time`, gives the local clock
    segment: Ints | None = None
    segments: tuple[str, ...] = ()
    first_rank: int = 0  # observations in earlier parts
    ranks: Ints | None = None  # where the part is not contiguous in time
    weight: Floats | None = None  # None where every weight is 1
    counted: bool = True  # the weights are frequency weights, and not sampling weights
    unit: Ints | None = None  # a number for the user or store that the row belongs to
    groups: int = 0  # the variance's number of clusters; a row's cluster is unit % groups
    portion: Floats | None = None  # where a `unit` keeps its arm: its rows' portions add up to 1
    elapsed: Floats | None = None  # for a total: the row's share of the log's time
    job: tuple[Floats, ...] = ()  # with `end`: each row's start and end, in the times' unit

    def __len__(self) -> int:
        return len(self.arm)

    @property
    def rank(self) -> Ints:
        """Each observation's position in the whole log's order of time, from 0."""
        if self.ranks is not None:
            return self.ranks
        return np.arange(self.first_rank, self.first_rank + len(self))

    @property
    def wall(self) -> Ints | None:
        """The local clock."""
        return self.time if self.time is None or self.offset is None else self.time + self.offset

    @property
    def size(self) -> Floats:
        """Each observation's part of a mean's denominator."""
        return np.broadcast_to(1.0, len(self)) if self.weight is None else self.weight

    def totals(self, values: Floats) -> Floats:
        """Each observation's part of a mean's numerator, from its outcome or its score."""
        return values if self.weight is None else values * self.weight

    def count(self, within: Mask | None = None) -> int:
        """How many rows these stand for."""
        if self.weight is None or not self.counted:
            return len(self) if within is None else int(within.sum())
        return round(float(self.weight.sum(where=True if within is None else within)))

    def in_segments(self) -> Iterator[Mask]:
        """A mask of each segment's observations, in the order of their labels."""
        return (np.asarray(self.segment == code) for code in range(len(self.segments)))

    def predictors(self, names: Iterable[str]) -> Features:
        """The named columns that are present, and the market as a category."""
        features = self.features.select(name for name in names if name in self.features.columns)
        if self.roles.market is None:
            return features
        name = unused_name(self.roles.market, features.columns)
        return features.add({name: self.market.astype(np.float32)}, {name: self.markets})


@dataclass(frozen=True, kw_only=True)
class Log(Observations):
    """The user's rows. On a cluster a Log is one part of the whole, contiguous in time.

    A row that was dropped for a missing value keeps its place, with NaN as its outcome, so that
    windows counted in rows stay right.
    """

    row: Ints  # place in the user's table, from 0
    propensities: tuple[Floats, ...] = ()
    block_label: Ints | None = None
    earlier: tuple[int, ...] = ()  # rows in earlier parts, by market
    tied: Ints | Floats | None = None  # where tied rows keep the file's order: each row's time
    missing: MissingValues = field(default_factory=MissingValues)
    unplaced: int = 0  # rows that were dropped for their time, and have no place in the order
    mistimed: int = 0  # rows that were left out for a wrong clock, just before or after the rest
    selection: Selection = field(default_factory=Selection)  # by `since` and `until`
    identifiers: tuple[str, ...] = ()
    notes: tuple[Remark, ...] = ()
    warnings: tuple[Remark, ...] = ()
    pauses: Intervals = field(default_factory=Intervals)  # in which no market has a row
    others: Mapping[str, int] = field(default_factory=dict)  # rows of further arms, by label
    unit_labels: pl.Series | None = None  # in the table's order, until the units are numbered
    measure: Floats | None = None  # a numeric segment, until it is cut into ranges
    pooled: Ints | None = None  # with weights: its position among the rows that share its time

    @property
    def stamp(self) -> Ints | Floats:
        """A number that rises along the log, but is shared by tied rows that keep their order."""
        return self.rank if self.tied is None else self.tied

    @property
    def head(self) -> "Log":
        """The first row, with the labels of the whole."""
        return replace(self.take(np.zeros(min(len(self), 1), np.intp)), unit_labels=None)

    def without_arms(self, rows: Mask) -> "Log":
        """Those rows lose their arm and their outcomes, and keep their place in the order."""
        outcomes = {name: np.where(rows, np.nan, y) for name, y in self.outcomes.items()}
        arm = np.where(rows, UNKNOWN, self.arm).astype(np.int8)
        return replace(self, arm=arm, outcomes=outcomes)


@dataclass(frozen=True, kw_only=True)
class Cells(Observations):
    """Intervals of one market's time. An outcome is the total in the cell, over `usual_rows`.

    That puts large and small markets, and long and short cells, on one scale for the learner.
    """

    usual_rows: Floats  # the cell's length times its market's mean rate of rows
    duration: Floats  # over the number of markets, so that their totals add up

    @property
    def size(self) -> Floats:
        return self.duration

    def totals(self, values: Floats) -> Floats:
        return values * self.usual_rows
