"""What can be seen of each column of a table that nobody has described."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from dml4ssi.arrays import Floats, Ints, Mask
from dml4ssi.decision.drafting.vocabulary import Hint, says
from dml4ssi.errors import InputError
from dml4ssi.read.parse import columns
from dml4ssi.read.parse.dates import looks_like_dates
from dml4ssi.read.parse.numerals import is_numeric
from dml4ssi.read.parse.text import as_text, without_missing
from dml4ssi.read.parse.times import Times
from dml4ssi.read.table import Table

LEAST_NUMERIC = 0.9  # of a column's cells, for it to count as numbers
FEW_BLANKS = 0.05  # a column with more is filled only where something happened
FEW_LABELS = 12  # up to which a column is a category, whose labels can be listed
_SPELLED_OUT = ("none", "na")  # which may be an arm, or North America


@dataclass(frozen=True, eq=False)
class Profile:
    """One column, in each of the ways that it can be read."""

    name: str
    labels: pl.Series  # as text
    codes: Ints  # of the labels, from 1; 0 where there is none
    numbers: Floats | None
    times: Times | None
    fault: InputError | None  # why dates could not be read as times

    @cached_property
    def distinct(self) -> int:
        return int(self.codes.max(initial=0))

    @cached_property
    def levels(self) -> list[str]:
        """The labels, in the order of their codes."""
        return self.labels.drop_nulls().unique().sort().to_list()

    @cached_property
    def blank(self) -> Mask:
        if self.times is not None:
            return self.times.missing
        return self.codes == 0 if self.numbers is None else np.isnan(self.numbers)

    @property
    def is_filled(self) -> bool:
        return bool(self.blank.mean() <= FEW_BLANKS)

    @property
    def is_unique(self) -> bool:
        return self.distinct == np.count_nonzero(self.codes)

    @property
    def is_dates(self) -> bool:
        return self.times is not None or self.fault is not None

    @cached_property
    def is_discrete(self) -> bool:
        """Whether it could name things: text, or whole numbers."""
        return not self.is_dates and (self.numbers is None or not np.nansum(self.numbers % 1))

    @property
    def is_category(self) -> bool:
        """Whether it holds a few labels that are words."""
        return self.numbers is None and not self.is_dates and 1 < self.distinct <= FEW_LABELS

    @property
    def is_sorted(self) -> bool:
        """Whether each label's rows stand together."""
        return bool(np.count_nonzero(np.diff(self.codes)) < self.distinct)

    @property
    def named_like_outcome(self) -> bool:
        has_direction = self.hints(Hint.GAIN, Hint.LOSS, Hint.SCORE, Hint.DELAY)
        return has_direction and not self.hints(Hint.EARLIER, Hint.LABEL)

    @property
    def named_as_fixed(self) -> bool:
        """Whether its name says that it was settled before any treatment."""
        if self.hints(Hint.LATER):
            return False
        is_attribute = self.hints(Hint.FIXED, Hint.MARKET, Hint.ZONE)
        return self.hints(Hint.EARLIER) or (is_attribute and not self.named_like_outcome)

    def hints(self, *hints: Hint) -> bool:
        return says(self.name, *hints)


def profiles_of(table: Table) -> Iterator[Profile]:
    """Of the columns that hold one plain value in each row."""
    for name in table.frame.columns:
        with suppress(InputError):
            yield _profile(table, name)


def _profile(table: Table, name: str) -> Profile:
    labels = without_missing(columns.labels(table, name), _SPELLED_OUT)
    column = table.column(name)
    codes = labels.rank("dense").fill_null(0).to_numpy().astype(np.int64)
    profile = Profile(name, labels, codes, numbers=None, times=None, fault=None)
    if column.dtype in (pl.Date, pl.Datetime) or looks_like_dates(as_text(column)):
        try:
            return replace(profile, times=columns.times(table, name))
        except InputError as error:
            return replace(profile, fault=error)
    try:
        numbers = columns.numbers(table, name)
    except InputError:
        if is_numeric(labels).sum() < LEAST_NUMERIC * labels.count():
            return profile
        # A run will name the cells that are no numbers. Here the column must not be passed over.
        numbers = np.where(codes > 0, codes + 0.5, np.nan)
    profile = replace(profile, numbers=np.where(np.isfinite(numbers), numbers, np.nan))
    with suppress(InputError):
        if _may_be_stamps(profile) and (times := columns.times(table, name)).is_clock:
            profile = replace(profile, numbers=None, times=times)
    return profile


def _may_be_stamps(column: Profile) -> bool:
    """Whether numbers that could be counted from 1970 are to be taken as times."""
    if column.hints(Hint.LABEL, Hint.USER) and not column.hints(Hint.TIME):
        return False
    return column.hints(Hint.TIME, Hint.END) or not column.named_like_outcome
