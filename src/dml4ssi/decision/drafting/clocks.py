"""Guessing when each row of a table came, and when its job ended."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dml4ssi.arrays import Floats, Ints
from dml4ssi.decision.drafting.lines import Guess
from dml4ssi.decision.drafting.profiles import FEW_LABELS, Profile
from dml4ssi.decision.drafting.sources import Export
from dml4ssi.decision.drafting.vocabulary import Hint
from dml4ssi.design.clock import time_of_day
from dml4ssi.design.spans import DAY, HOUR
from dml4ssi.errors import InputError
from dml4ssi.read.parse import columns
from dml4ssi.read.parse.times import Times, moment_text

LONGEST_ENROLMENT = 180 * DAY
FEWEST_TIMES = 50  # different ones, for rows that follow each other to be close in time
FULL = 0.85  # of its cells, which a panel has at least
LONGEST_JOB = 6 * HOUR  # at the median; what ends later is a conversion, and holds no car or seat


@dataclass(frozen=True)
class Clock:
    columns: tuple[Profile, ...]  # one, or a date and a time of day
    times: Times
    why: str

    @property
    def guess(self) -> Guess:
        names = [column.name for column in self.columns]
        return Guess(names if len(names) > 1 else names[0], self.why)

    @cached_property
    def known(self) -> Ints:
        return self.times.values[~self.times.missing].astype(np.int64)

    @property
    def length(self) -> int:
        """Without the first and the last hundredth of the rows, which may be strays."""
        first, last = np.quantile(self.known, [0.01, 0.99])
        return int(last - first)

    @property
    def is_daily(self) -> bool:
        return not np.any((self.known - self.known[0]) % DAY)

    @property
    def is_coarse(self) -> bool:
        """Whether it has so few different times that it shows no order of arrival."""
        return len(np.unique(self.known)) < FEWEST_TIMES or (self.times.is_clock and self.is_daily)


def start_of_arms(arm: Profile | None, clock: Clock | None) -> str | None:
    """The experiment's start, if the rows that have no arm are those from before it.

    That is the start of a day, unless some of them came later on that day.
    """
    if arm is None or clock is None or not clock.times.is_clock:
        return None
    wall, known = clock.times.wall, ~clock.times.missing
    before, during = wall[known & arm.blank], wall[known & ~arm.blank]
    if not (len(before) and len(during)) or before.max() >= during.min():
        return None
    day = during.min() // DAY * DAY
    return moment_text(day).split()[0] if before.max() < day else moment_text(during.min())


def stated_clock(export: Export, stated: Sequence[Profile]) -> Clock:
    first, *second = (column.name for column in stated)
    moment = (first, second[0]) if second else first
    return Clock((*stated,), columns.times(export.table, moment), "")


def find_clock(export: Export) -> Clock | None:
    """A column of times that nearly every row has, or else one of numbers that give an order."""
    filled = [column for column in export.columns if column.distinct > 1 and column.is_filled]
    clocks = [clock for column in filled if (clock := clock_of(export, column))]
    clocks = [clock for clock in clocks if not _is_about_the_past(clock)]
    if clocks:
        return min(clocks, key=lambda clock: _unlikeliness(clock, clocks))
    for column in filled:
        if column.fault:
            raise column.fault
    for column in filled:
        is_other = column.named_as_fixed or column.hints(Hint.GAIN, Hint.LOSS, Hint.ATTENTION)
        if column.numbers is not None and _counts_time(column) and not is_other:
            return _order_in(export, column, "its name")
    for column in filled:
        if _is_period(column, filled):
            return _order_in(export, column, "it counts each unit's rows")
    return None


def clock_of(export: Export, column: Profile) -> Clock | None:
    """The column's times. Dates are joined to a column that holds the time of day, if one does."""
    if column.times is None or column.times.missing.all():
        return None
    if not time_of_day(column.times.wall[~column.blank].astype(np.int64)).any():
        for hour in sorted(export.columns, key=lambda other: other.numbers is not None):
            if _may_be_time_of_day(hour):
                with suppress(InputError):
                    times = columns.times(export.table, (column.name, hour.name))
                    return Clock((column, hour), times, "a date and a time of day")
    return Clock((column,), column.times, "it holds times")


def find_end(export: Export, clock: Clock) -> Profile | None:
    """A column that is named like an end, and comes shortly after each row's time."""
    for column in export.columns:
        if column.times is not None and column not in clock.columns and column.hints(Hint.END):
            known = ~(column.blank | clock.times.missing)
            if is_short_job((column.times.values - clock.times.values)[known]):
                return column
    return None


def is_short_job(lengths: Ints | Floats) -> bool:
    return bool(len(lengths) and lengths.min() >= 0 and 0 < np.median(lengths) < LONGEST_JOB)


def order_of(clock: Clock | None, rows: int) -> Ints:
    """The rows by time. Ties are shuffled, so that the file's own sorting shows no pattern."""
    if clock is None:
        return np.arange(rows)
    shuffled = np.random.default_rng(0).permutation(rows)
    return shuffled[np.argsort(clock.times.values[shuffled], kind="stable")]


def _unlikeliness(clock: Clock, clocks: Sequence[Clock]) -> tuple[bool, bool, bool, float]:
    """By its name; then one that spans far longer than another, as sign-ups do; then the later."""
    column = clock.columns[0]
    shortest = min(other.length for other in clocks)
    return (
        column.hints(Hint.END, Hint.EARLIER, Hint.LATER, Hint.GAIN, Hint.LOSS),
        not column.hints(Hint.EXPOSURE),
        clock.length > 3 * shortest + DAY,
        float(np.median(clock.known)) + DAY * clock.is_daily,
    )


def _is_about_the_past(clock: Clock) -> bool:
    """Sign-ups over years are an attribute. Those of a few weeks may be the test's enrolment."""
    return clock.columns[0].hints(Hint.EARLIER) and clock.length > LONGEST_ENROLMENT


def _order_in(export: Export, column: Profile, why: str) -> Clock | None:
    with suppress(InputError):
        times = columns.times(export.table, column.name)
        return Clock((column,), times, f"{why}; the numbers only give an order")
    return None


def _is_period(column: Profile, others: Sequence[Profile]) -> bool:
    """Whether it counts up in step, and each label of another column has each count once."""
    rows, periods = len(column.codes), column.distinct
    if column.numbers is None or not column.is_discrete or not 2 < periods < rows / FEW_LABELS:
        return False
    counts_up = column.is_sorted or np.mean(np.diff(column.numbers) == 1) > FULL - 1 / periods
    if not counts_up or column.hints(Hint.ARM, Hint.GROUP, Hint.LEVER):
        return False
    return any(
        unit.distinct > periods
        and len(np.unique(unit.codes * (periods + 1) + column.codes)) == rows
        for unit in others
        if unit.is_discrete and FULL * unit.distinct * periods <= rows
    )


def _counts_time(column: Profile) -> bool:
    is_length = column.hints(Hint.DELAY) and column.name.lower() != "time"
    is_count = column.name.lower().startswith(("days", "weeks"))
    return column.hints(Hint.TIME) and column.is_discrete and not (is_length or is_count)


def _may_be_time_of_day(column: Profile) -> bool:
    if column.is_dates or not column.is_filled:
        return False
    if column.numbers is None:
        return bool(column.labels.str.contains("^[0-9]{1,2}:[0-9]{2}").any())
    return column.hints(Hint.TIME) and not column.hints(Hint.ATTENTION, Hint.GAIN, Hint.LOSS)
