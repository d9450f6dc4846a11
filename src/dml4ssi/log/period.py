"""The experiment's period: the rows from `since` up to, but not, `until`.

The others leave the table before anything but their time is read, so none of their faults counts.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dml4ssi.arrays import Floats, Ints, Mask
from dml4ssi.errors import InputError, counted
from dml4ssi.log.roles import Roles
from dml4ssi.read.options import NEEDS_CLOCK, Reading
from dml4ssi.read.parse import columns
from dml4ssi.read.parse.times import Times, moment_text
from dml4ssi.read.table import Table, load_table
from dml4ssi.remarks import Remark


class Period(NamedTuple):
    """`since` and `until`, as the caller gave them."""

    since: object = None
    until: object = None

    @property
    def is_stated(self) -> bool:
        return self.since is not None or self.until is not None


WHOLE_LOG = Period()


@dataclass(frozen=True)
class Instant:
    """One end of the period, in the unit of the log's times."""

    value: int | float
    is_local: bool  # it has no zone, and so is read on the log's own clock
    text: str
    is_stated: bool = True  # or else the end of a table of events stands in for `until`

    def clock_of(self, times: Times) -> Ints | Floats:
        """The rows' times, on the clock that this is on."""
        return times.wall if self.is_local else times.values

    def on_clock(self, offset: int) -> int:
        """As one of `Log.time`, where the log's local clock is that far ahead of UTC."""
        return int(self.value) - offset * self.is_local


@dataclass(frozen=True)
class Selection:
    """The period as it was read, and the table's rows on either side of it."""

    since: Instant | None = None
    until: Instant | None = None
    before: int = 0
    after: int = 0

    def __add__(self, other: "Selection") -> "Selection":
        return Selection(
            since=self.since or other.since,
            until=self.until or other.until,
            before=self.before + other.before,
            after=self.after + other.after,
        )

    @property
    def outside(self) -> int:
        return self.before + self.after

    @property
    def notes(self) -> tuple[Remark, ...]:
        if not self.outside:
            return ()
        return (Remark("outside_period", f"Left out {self._sides}.", n=self.outside),)

    @property
    def _sides(self) -> str:
        sides = []
        if self.since and self.before:
            sides.append(f"{counted(self.before, 'row')} from before {self.since.text} (since)")
        if self.until and self.after:
            sides.append(f"{counted(self.after, 'row')} from {self.until.text} on (until)")
        return " and ".join(sides)

    def require_rows(self, kept: int) -> None:
        if self.outside and not kept:
            raise InputError(
                f"No row lies in the experiment's period: the log has only {self._sides}. Correct "
                "since (--since) or until (--until), or export the log again."
            )


def within_period(table: Table, roles: Roles, period: Period) -> tuple[Table, Selection]:
    """The table without the rows outside the period. A row without a time stays.

    The formats that all the times showed are kept, since fewer of them might not.
    """
    if roles.time is None or not period.is_stated:
        return table, Selection()
    times = columns.times(table, roles.time, needs_clock=roles.on_clock)
    if times.missing.all():
        return table, Selection()
    reading = replace(table.reading, **times.settled)
    inside, selection = in_period(times, period, reading)
    if not selection.outside:
        return table, selection
    table = replace(table, reading=reading, notes=(*table.notes, *times.notes))
    return table.only(inside), selection


def in_period(times: Times, period: Period, reading: Reading) -> tuple[Mask, Selection]:
    """Which rows lie in the period, or have no time."""
    since = read_instant("since", period.since, times, reading)
    until = read_instant("until", period.until, times, reading)

    before = after = np.zeros(len(times.missing), bool)
    if since is not None:
        before = (since.clock_of(times) < since.value) & ~times.missing
    if until is not None:
        after = (until.clock_of(times) >= until.value) & ~times.missing
    if since and until and since.is_local == until.is_local and since.value >= until.value:
        raise InputError(
            f"since ({since.text}) must come before until ({until.text}), which is the first "
            "moment that is left out."
        )
    selection = Selection(since, until, int(before.sum()), int((after & ~before).sum()))
    return ~before & ~after, selection


def read_instant(option: str, given: object, times: Times, reading: Reading) -> Instant | None:
    """One end of the period, read as the log's times were."""
    if given is None:
        return None
    if not times.is_clock:
        return _number(option, given)
    moment = _moment(option, given, reading)
    if moment.offset is not None and times.offset is None:
        raise InputError(
            f"{option} (--{option}) has a time zone, and the log's times have none. Name theirs "
            f"in time_zone (--time-zone), or write {option} without one."
        )
    return Instant(int(moment.values[0]), moment.offset is None, moment_text(moment.wall[0]))


def _moment(option: str, given: object, reading: Reading) -> Times:
    wanted = f'{option} (--{option}) must be a time such as "2026-05-04" or "2026-05-04 09:00"'
    try:
        table = load_table({option: [given]}, [option], reading)
        moment = columns.times(table, option, needs_clock=True)
    except InputError as error:
        raise InputError(
            f"{wanted}, or a date in the order that date_order (--date-order) names. It is not "
            f"clear what {given!r:.60} is."
        ) from error
    if not moment.is_clock:
        raise InputError(f"{wanted}, as the log's are, not {given!r:.60}.")
    if moment.missing.any():
        raise InputError(f"{wanted}, which no clock change skips or repeats, not {given!r:.60}.")
    return moment


def _number(option: str, given: object) -> Instant:
    """For times that only give an order. The command line hands a number over as text."""
    text = str(given)
    try:
        value = int(text) if text.lstrip("-").isdecimal() else float(text)
    except ValueError:
        value = np.nan
    if not abs(value) < np.inf:
        raise InputError(
            f"The log's times are plain numbers, so {option} (--{option}) must be one too, not "
            f"{given!r:.60}. For a date, {NEEDS_CLOCK}"
        )
    return Instant(value, is_local=False, text=text)
