"""What can be seen of each column of a log that nobody has described."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from dml4ssi.arrays import Floats, Ints
from dml4ssi.errors import InputError
from dml4ssi.read.names import words_of
from dml4ssi.read.parse import columns
from dml4ssi.read.parse.dates import looks_like_dates
from dml4ssi.read.parse.numerals import is_numeric
from dml4ssi.read.parse.text import as_text
from dml4ssi.read.parse.times import Times
from dml4ssi.read.table import Table

LEAST_NUMERIC = 0.9  # of a column's cells, for it to count as numbers

# Words of a column's name that hint at its role. A word also matches with an s at its end.
HINTS = {
    "time": "time timestamp ts at date datetime day period t created start started when utime",
    "end": "end ended dropped dropoff finish finished delivered completed closed until done",
    "arm": "arm treatment treated treat variant variation group bucket condition cohort cell d w "
    "assignment assigned exposure experiment test policy discount promo coupon send",
    "market": "market city region country metro store shop site airport origin area geo",
    "user": "user customer rider buyer visitor member account guest client person subject uid",
    "state": "state idle available availability free queue stock inventory supply driver car "
    "courier busy backlog load surge occupancy utilization utilisation h",
    "propensity": "propensity probability prob chance pscore",
    "label": "id key index idx number code row unnamed hour weekday dow week month year slot zip",
    "earlier": "recent past previous prev prior pre before lag lagged baseline",
    "up": "outcome y revenue sale gmv spend fare booked booking converted conversion purchase "
    "purchased click clicked order profit tip rating retained accepted amount step net value",
    "down": "minute second duration delay wait latency eta cost cancel cancelled canceled error "
    "refund churn complaint late failure bounce time",
}


@dataclass(frozen=True, eq=False)
class Profile:
    """One column, in each of the ways that it can be read."""

    name: str
    labels: pl.Series  # as text
    codes: Ints  # of the labels, from 1; 0 where there is none
    numbers: Floats | None
    times: Times | None
    fault: InputError | None  # why dates could not be read as times

    @property
    def distinct(self) -> int:
        return int(self.codes.max())

    @property
    def is_discrete(self) -> bool:
        """Whether it could name things: text, or whole numbers."""
        return self.numbers is None or not np.nansum(self.numbers % 1)

    @property
    def is_sorted(self) -> bool:
        return bool(np.count_nonzero(np.diff(self.codes)) < self.distinct)

    @property
    def named_like_outcome(self) -> bool:
        has_direction = self.hints("up") or self.hints("down")
        return has_direction and not self.hints("earlier")

    def hints(self, role: str) -> bool:
        """Whether a word of its name is among the HINTS for this role."""
        words = set(words_of(self.name))
        words |= {word.removesuffix("s") for word in words}
        return not words.isdisjoint(HINTS[role].split())


def profiles_of(table: Table) -> Iterator[Profile]:
    """Of the columns that hold one plain value in each row."""
    for name in table.frame.columns:
        with suppress(InputError):
            yield _profile(table, name)


def _profile(table: Table, name: str) -> Profile:
    labels = columns.labels(table, name)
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
        if profile.hints("time") and (times := columns.times(table, name)).is_clock:
            profile = replace(profile, numbers=None, times=times)
    return profile
