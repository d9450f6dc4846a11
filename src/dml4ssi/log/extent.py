"""Where a log lies in time: its pauses, and the stray times apart from all the rest.

Both are told from a count of the rows in each hour, which the pieces of a log can add up.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from dml4ssi.arrays import Floats, Ints, Mask, effective_size, weighted_median
from dml4ssi.errors import InputError, counted
from dml4ssi.log.period import Selection
from dml4ssi.log.roles import Roles
from dml4ssi.log.wrong_clocks import stray_ends
from dml4ssi.read.parse.epochs import DAY
from dml4ssi.read.parse.times import Times, minute_text, moment_name, moment_text
from dml4ssi.read.table import Table
from dml4ssi.remarks import Remark

HOUR = DAY // 24
SHORTEST_PAUSE = 7 * DAY
PAUSE_GAPS = 20  # in a sparse log, a pause is also this many usual gaps long
SMALL_ROWS, SMALL_SHARE = 10, 0.05  # a group of days this small, far from the rest, is stray
SPARSE_SHARE, SPARSE_RATE = 0.02, 0.05  # and so is a larger one with a far lower rate of rows
YEAR = 365 * DAY
PLAUSIBLE = YEAR, 84_006 * DAY  # 1971 to 2200; outside lie the dates that stand for "unknown"


def _no_times() -> Ints:
    return np.zeros(0, np.int64)


@dataclass(frozen=True)
class Intervals:
    """Closed intervals of time, in order."""

    start: Ints = field(default_factory=_no_times)
    end: Ints = field(default_factory=_no_times)

    def __len__(self) -> int:
        return len(self.start)

    def hold(self, first: Ints | Floats, last: Ints | Floats | None = None) -> Mask:
        """Whether each time, or each span from `first` to `last`, lies within an interval."""
        if not len(self):
            return np.zeros(len(first), bool)
        if last is None:
            last = first
        latest_begun = np.searchsorted(self.start, first, "right") - 1
        return np.asarray((latest_begun >= 0) & (last <= self.end[latest_begun]))

    def meet(self, first: Ints, last: Ints) -> Mask:
        """Whether each span from `first` to `last` overlaps any interval."""
        begun = np.searchsorted(self.start, last, "right")
        ended = np.searchsorted(self.end, first)
        return np.asarray(begun > ended)

    def whole_days_before(self, time: Ints) -> Ints:
        """The total length of the intervals begun by each time, each rounded down to whole days."""
        lengths = np.append(0, np.cumsum((self.end - self.start) // DAY * DAY))
        return np.asarray(lengths[np.searchsorted(self.start, time, "right")], np.int64)

    def before(self, time: int) -> "Intervals":
        return Intervals(self.start[self.end < time], self.end[self.end < time])

    @property
    def length(self) -> int:
        return int(np.sum(self.end - self.start))


@dataclass(frozen=True)
class Extent:
    """Rows at `strays`, far from the rest, count as missing. Those at `mistimed` are nearer."""

    strays: Intervals = field(default_factory=Intervals)
    mistimed: Intervals = field(default_factory=Intervals)
    pauses: Intervals = field(default_factory=Intervals)  # in which no market has a row
    warnings: tuple[Remark, ...] = ()
    stray_rows: int = 0
    mistimed_rows: int = 0

    @property
    def notes(self) -> tuple[Remark, ...]:
        return (_pause_note(self.pauses),) if len(self.pauses) else ()

    def excludes(self, times: Ints | Floats) -> Mask:
        return self.strays.hold(times) | self.mistimed.hold(times)


def count_hours(times: Times, weight: Floats | None, row: Ints) -> pl.DataFrame:
    """For each hour that has rows: their number, first and last time, and the first in the table.

    `size` counts them by their frequency weights. `row` holds their places in the whole table.
    """
    rows = pl.DataFrame({"first": times.values, "wall": times.wall, "row": row})
    rows = rows.with_columns(
        hour=pl.col("first") // HOUR,
        last="first",
        offset=pl.col("wall") - pl.col("first"),
        rows=pl.lit(1, pl.Int64),
        size=1.0 if weight is None else pl.Series(np.where(weight % 1, 1.0, weight)),
    )
    return _merged(rows.filter(~times.missing) if times.missing.any() else rows, "hour")


def find_extent(
    pieces: Sequence[pl.DataFrame], roles: Roles, selection: Selection, table: Table, drop: bool
) -> Extent:
    """The pauses and stray times, from each piece's `count_hours`.

    Far stray times are refused, unless they may be dropped. Near ones matter only to an analysis
    that goes by the clock, which leaves them out. The table serves only for the messages.
    """
    name = moment_name(roles.time or "")
    hours = _merged(pl.concat(pieces), "hour")
    stragglers = _stragglers(hours, roles.stragglers_until)
    extent = _far_strays(hours, stragglers, name, table, drop)
    hours = hours.filter(~extent.strays.hold(hours["first"].to_numpy()))
    pauses = _pauses(hours)
    has_pauses = roles.stragglers_until is None  # a lull in new units is none
    extent = replace(extent, pauses=pauses if has_pauses else Intervals())
    if not roles.on_clock:
        return extent
    hours = hours.filter(pl.col("size") > 0)
    mistimed = _mistimed_hours(hours, pauses, selection)
    mistimed &= ~stragglers.hold(hours["first"].to_numpy())
    if not mistimed.any():
        return extent
    strays, rest = hours.filter(mistimed), hours.filter(~mistimed)
    warning = _mistimed_warning(strays, rest, name, table)
    return replace(
        extent,
        mistimed=Intervals(strays["first"].to_numpy(), strays["last"].to_numpy()),
        pauses=_pauses(rest) if has_pauses else Intervals(),
        warnings=(*extent.warnings, warning),
        mistimed_rows=warning.n or 0,
    )


def _merged(counts: pl.DataFrame, by: str) -> pl.DataFrame:
    first_rows_wall = pl.col("wall").get(pl.col("row").arg_min())
    aggregates = pl.min("first", "row", "offset"), pl.max("last"), pl.sum("rows", "size")
    return counts.group_by(by).agg(*aggregates, first_rows_wall).sort(by)


def _by_day(hours: pl.DataFrame) -> pl.DataFrame:
    return _merged(hours.with_columns(day=pl.col("first") // DAY), "day")


def _first_last_rows(counts: pl.DataFrame) -> tuple[Ints, Ints, Ints]:
    return counts["first"].to_numpy(), counts["last"].to_numpy(), counts["rows"].to_numpy()


def _has_long_gap(counts: pl.DataFrame) -> bool:
    first, last, _ = _first_last_rows(counts)
    return bool(np.any(first[1:] - last[:-1] > SHORTEST_PAUSE))


def _pauses(hours: pl.DataFrame) -> Intervals:
    if not _has_long_gap(hours):
        return Intervals()
    first, last, rows = _first_last_rows(_by_day(hours))
    shortest = max(SHORTEST_PAUSE, PAUSE_GAPS * _usual_gap(first, last, rows))
    is_pause = first[1:] - last[:-1] > shortest
    return Intervals(last[:-1][is_pause] + 1, first[1:][is_pause] - 1)


def _stragglers(hours: pl.DataFrame, until: int | None) -> Intervals:
    """The time, after half of the units have come, in which a lone first exposure is no stray."""
    if until is None or not hours.height:
        return Intervals()
    first, _, rows = _first_last_rows(hours)
    return Intervals(np.array([weighted_median(first, rows)]), np.array([until]))


def _far_strays(
    hours: pl.DataFrame, stragglers: Intervals, name: str, table: Table, drop: bool
) -> Extent:
    if not _has_long_gap(hours):
        return Extent()
    days = _by_day(hours)
    first, last, rows = _first_last_rows(days)
    stray = _stray_days(first, last, rows, _usual_gap(first, last, rows)) & ~stragglers.hold(first)
    if not stray.any():
        return Extent()

    wall, row = days.filter(stray).sort("row").select("wall", "row").row(0)
    count = int(rows[stray].sum())
    finding = (
        f"{counted(count, 'stray time')}, far from the rest of the log "
        f"({_day(first[~stray][0])} to {_day(last[~stray][-1])}). The first is "
        f"{moment_text(wall)} in"
    )
    if not drop:
        notes_text = "".join(f" {note}" for note in table.notes)
        raise InputError(
            f"Column {name!r} has {finding} {table.where(row)}. Correct such times, or drop their "
            "rows with drop_missing=True (--drop-missing), or give the experiment's period in "
            f"since and until.{notes_text}"
        )
    text = f"Dropped the rows in which {name!r} has {finding} {table.where(row, lines=False)}."
    return Extent(
        strays=Intervals(first[stray], last[stray]),
        warnings=(Remark("stray_times", text, n=count, share=count / rows.sum()),),
        stray_rows=count,
    )


def _mistimed_hours(hours: pl.DataFrame, pauses: Intervals, selection: Selection) -> Mask:
    """Which hours hold only rows with wrong clocks. An end that the caller stated has none."""
    mistimed = np.zeros(hours.height, bool)
    if not hours.height:
        return mistimed
    local_hour = hours["hour"].to_numpy() + int(np.ceil(np.median(hours["offset"]) / HOUR))
    after_pause = pauses.hold(hours["first"].to_numpy() - 1)
    early, late = stray_ends(local_hour, hours["size"].to_numpy(), after_pause)
    mistimed[:early] = selection.since is None
    mistimed[hours.height - late :] = selection.until is None
    return mistimed


def _mistimed_warning(strays: pl.DataFrame, rest: pl.DataFrame, name: str, table: Table) -> Remark:
    wall, row = strays.sort("row").select("wall", "row").row(0)
    count = int(strays["size"].sum())
    start = minute_text(rest["first"][0] + rest["offset"][0])
    end = minute_text(rest["last"][-1] + rest["offset"][-1])
    text = (
        f"Left out {counted(count, 'row')} whose {name!r} lies apart from the rest of the log "
        f"({start} to {end}), as a test row's or a wrong clock's does. The first is "
        f"{moment_text(wall)} in {table.where(row, lines=False)}. To set the experiment's period "
        "yourself, give since (--since) and until (--until)."
    )
    return Remark("stray_times", text, n=count, share=count / (count + float(rest["size"].sum())))


def _usual_gap(first: Ints, last: Ints, rows: Ints) -> int:
    """The median gap between successive times, weighted by rows, and at most a year."""
    within_days = (last - first) // np.maximum(rows - 1, 1)
    within_weights = (rows - 1) * (last > first)
    between_days = first[1:] - last[:-1]
    # A day whose rows share one time has no gaps within, so its rows weigh on the gaps beside it.
    day_weights = np.where(last == first, rows, 1)
    between_weights = np.minimum(day_weights[1:], day_weights[:-1])
    gaps = np.append(within_days, between_days)
    weights = np.append(within_weights, between_weights)
    return min(weighted_median(gaps, weights), YEAR)


def _stray_days(first: Ints, last: Ints, rows: Ints, usual_gap: int) -> Mask:
    """Which days are outliers in time.

    Days are cut into groups at gaps longer than the log's effective length. Any group but the main
    one is stray if it is small, sparse, a single instant, or at an implausible date.
    """
    total = rows.sum()
    effective_length = effective_size(rows) * max(usual_gap, DAY)
    far = max(SHORTEST_PAUSE, PAUSE_GAPS * usual_gap, effective_length)
    starts_group = np.append(True, first[1:] - last[:-1] > far)
    group = starts_group.cumsum() - 1

    size = np.bincount(group, rows)
    start = first[starts_group]
    end = last[np.roll(starts_group, -1)]
    rate = size / np.maximum(end - start, 1)
    plausible = (start >= PLAUSIBLE[0]) & (end < PLAUSIBLE[1])
    plausible |= size[plausible].sum() < SMALL_SHARE * total  # the log itself counts from 1970
    main = np.argmax(size * plausible)

    # One row alone is small in any log of at least SMALL_ROWS.
    small = (size <= SMALL_ROWS) & (size <= max(SMALL_SHARE * total, total >= SMALL_ROWS))
    minor = size <= SPARSE_SHARE * total
    main_has_times_of_day = (first < last)[group == main].all()
    single_instant = (start == end) & (minor | main_has_times_of_day)
    sparse = minor & (rate < SPARSE_RATE * rate[main])
    stray = (small | single_instant | sparse | ~plausible) & (np.arange(len(size)) != main)
    return np.asarray(stray[group])


def _pause_note(pauses: Intervals) -> Remark:
    longest = int(np.argmax(pauses.end - pauses.start))
    which = "a pause" if len(pauses) == 1 else f"{len(pauses):,} pauses, the longest"
    return Remark(
        "pauses",
        f"The log has {which} from {_day(pauses.start[longest] - 1)} to "
        f"{_day(pauses.end[longest] + 1)}, which does not count as time.",
    )


def _day(time: int) -> str:
    return moment_text(time).partition(" ")[0]
