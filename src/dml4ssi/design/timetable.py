"""Reading a schedule's table as blocks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
import polars as pl

from dml4ssi.arrays import Ints, Mask
from dml4ssi.design.blocks import Blocks, merge_paused, without_gaps
from dml4ssi.design.implied_ends import implied_ends
from dml4ssi.design.spans import Span
from dml4ssi.design.switchback import Switchback
from dml4ssi.errors import InputError, UnknownColumn
from dml4ssi.log import UNKNOWN, Log, Roles
from dml4ssi.log.features import encode
from dml4ssi.read.parse import columns
from dml4ssi.read.parse.times import Moment
from dml4ssi.read.table import Reading, Source, Table, load_table
from dml4ssi.remarks import Remark

COINS_VERSION = 1  # the format of a schedule of independent coins
FORMAT_VERSION = 2  # adds a column of RESTRICTIONS, which readers of version 1 would miss
RESTRICTIONS = ("balance", "flip")
_RECORDED = ("probability", "format_version", *RESTRICTIONS)


class ColumnNames(NamedTuple):
    """What a schedule's columns may be called."""

    start: Moment | None
    end: Moment | None
    arm: str | None
    market: str | None


USUAL_NAMES = ColumnNames("start", "end", "arm", "market")


@dataclass(frozen=True)
class Recorded:
    """What a schedule says of how it was drawn."""

    probability: float | None = None
    balance: str | None = None
    flip: str | None = None
    markets: int = 0  # it may cover more than the log does
    alternating: bool = False


@dataclass(frozen=True)
class Timetable:
    """A schedule that has been read. Arrays have an entry for each of its rows."""

    table: Table
    arm_column: str
    start: columns.Times
    end: Ints
    market: pl.Series | None  # without one, each row applies to every market
    recorded: Recorded
    notes: tuple[Remark, ...]
    gives_arms: bool = False  # the log has none of its own
    warnings: tuple[Remark, ...] = ()  # of how that log's rows fit it

    @property
    def is_ours(self) -> bool:
        """Whether `schedule` wrote it."""
        return "format_version" in self.table.frame.columns

    def blocks(self, markets: Sequence[str] | None, values: Ints) -> Blocks:
        """The blocks that it has for these markets, each with its row's value as its arm."""
        rows: Ints = np.arange(len(self.end))
        market: Ints
        if markets is None or self.market is None:
            count = 1 if markets is None else len(markets)
            market, rows = np.repeat(np.arange(count), len(rows)), np.tile(rows, count)
        else:
            coded = encode(self.market, markets)
            market, rows = coded[coded >= 0], rows[coded >= 0]
        order = np.lexsort((self.start.values[rows], market))
        market, rows = market[order], rows[order]
        begins, ends = self.start.values[rows].astype(np.int64), self.end[rows]
        overlaps = rows[1:][(market[1:] == market[:-1]) & (begins[1:] < ends[:-1])]
        if len(overlaps):
            raise InputError(
                f"The schedule's {self.table.where(int(overlaps[0]))} overlaps another block of "
                "its market. If it covers several markets, name the log's market column with "
                "market (--market). The schedule's has that name too, or is called market."
            )
        return without_gaps(market, begins, ends, values[rows], self.start.is_clock)


def parse_instant(option: str, value: object, reading: Reading) -> columns.Times:
    """One moment, read as a time column's would be."""
    moment = columns.times(load_table({option: [value]}, [option], reading), option)
    if not moment.is_clock or moment.missing.any():
        raise InputError(f'{option} must be a time such as "2026-03-02 09:00", not {value!r}.')
    return moment


def require_same_clock(what: str, times: columns.Times, log: Log | columns.Times) -> None:
    """Refuse to compare times that have a zone with times that have none."""
    if (times.offset is None) != (log.offset is None):
        raise InputError(
            f"Of {what} and the log's times, one has a time zone and the other has none. "
            "Name the missing zone with time_zone (--time-zone)."
        )


def read_timetable(
    source: Source, reading: Reading, names: Sequence[ColumnNames], length: Span | None
) -> Timetable:
    """Read a schedule. Each column goes by the first of its `names` that the table has.

    `length` is the blocks' stated length, which serves where the table gives no ends.
    """
    table, found = _load(source, replace(reading, sheet=None), names)
    if not table.frame.height:
        raise InputError("The schedule has no rows.")
    market = None if found.market is None else columns.labels(table, found.market)
    recorded = _recorded(table, markets=0 if market is None else market.n_unique())
    assert found.start is not None and found.arm is not None
    start = columns.times(table, found.start, needs_clock=bool(length and length.clock))
    _refuse_incomplete(table, start.missing | table.frame[found.arm].is_null().to_numpy())
    begins = start.values.astype(np.int64)
    if found.end is None:
        ends, notes = implied_ends(begins, market, length, clock=start.is_clock)
    else:
        end = columns.times(table, found.end, needs_clock=start.is_clock)
        ends, notes = end.values.astype(np.int64), ()
        _refuse_incomplete(table, end.missing | (ends <= begins) | (start.is_clock != end.is_clock))
    return Timetable(table, found.arm, replace(start, values=begins), ends, market, recorded, notes)


def timetable_of(design: Switchback, roles: Roles, reading: Reading) -> Timetable:
    """The design's schedule, whose columns may also be named as the log's are."""
    if isinstance(design.schedule, Timetable):
        return design.schedule
    like_log = ColumnNames(roles.time, None, roles.treatment, roles.market)
    return read_timetable(design.schedule, reading, (USUAL_NAMES, like_log), design.length)


def scheduled_blocks(timetable: Timetable, log: Log) -> Blocks:
    """The blocks of the log's markets, with their arms."""
    arm = _arms(timetable, log)
    if timetable.start.is_clock:
        require_same_clock("the schedule", timetable.start, log)
    _refuse_incomplete(timetable.table, arm == UNKNOWN)
    blocks = timetable.blocks(None if log.roles.market is None else log.markets, arm)
    absent = np.setdiff1d(np.arange(len(log.markets)), blocks.market)
    if len(absent):
        raise InputError(f"The schedule has no blocks for market {log.markets[absent[0]]!r}.")
    return merge_paused(blocks, log.pauses)


def _load(
    source: Source, reading: Reading, names: Sequence[ColumnNames]
) -> tuple[Table, ColumnNames]:
    """The table, and the names by which its columns were found."""
    starts, ends, arms, markets = (
        [*dict.fromkeys(filter(None, each))] for each in zip(*names, strict=True)
    )
    optional = [*(name for end in ends for name in _columns_of(end)), *markets, *_RECORDED]
    faults = []
    for start, arm in product(starts, arms):
        try:
            table = load_table(source, [*_columns_of(start), arm], reading, optional)
        except UnknownColumn as error:
            faults.append(error)
            continue
        present = set(table.frame.columns)
        end = next((end for end in ends if present.issuperset(_columns_of(end))), None)
        market = next((market for market in markets if market in present), None)
        return table, ColumnNames(start, end, arm, market)
    raise UnknownColumn(
        f"A schedule has the columns start and arm, and perhaps end and market. {faults[0]}"
    )


def _columns_of(moment: Moment) -> tuple[str, ...]:
    return (moment,) if isinstance(moment, str) else moment


def _refuse_incomplete(table: Table, bad: Mask) -> None:
    if bad.any():
        raise InputError(
            f"The schedule's {table.where(int(bad.argmax()))} lacks a start, a later end or an arm."
        )


def _recorded(table: Table, markets: int) -> Recorded:
    version = _one_value(table, "format_version")
    if version not in (None, COINS_VERSION, FORMAT_VERSION):
        raise InputError(
            f"The schedule has format version {version:g}, and this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade dml4ssi."
        )
    restrictions = _restrictions(table) if version == FORMAT_VERSION else {}
    balance, flip = map(restrictions.get, RESTRICTIONS)
    return Recorded(_one_value(table, "probability"), balance, flip, markets, flip is not None)


def _restrictions(table: Table) -> dict[str, str]:
    """The one restriction that the schedule records, by its name."""
    present = [name for name in RESTRICTIONS if name in table.frame.columns]
    distinct = {name: columns.labels(table, name).unique().drop_nulls() for name in present}
    if len(present) != 1 or len(distinct[present[0]]) != 1:
        raise InputError(
            f"A schedule of format version {FORMAT_VERSION} has a column balance or flip, with one "
            "value throughout. Use the table as it was written."
        )
    return {name: str(values[0]) for name, values in distinct.items()}


def _arms(timetable: Timetable, log: Log) -> Ints:
    """The schedule's arms: in the log's labels, or as the 1 and 0 that `schedule` writes."""
    table = timetable.table
    treated, control = (None, None) if timetable.is_ours else (log.roles.treated, log.roles.control)
    try:
        return columns.arms(table, timetable.arm_column, treated, control)
    except InputError:
        return columns.arms(table, timetable.arm_column, None, None)


def _one_value(table: Table, name: str) -> float | None:
    if name not in table.frame.columns:
        return None
    values = np.unique(columns.numbers(table, name))
    if len(values) != 1 or not np.isfinite(values[0]):
        raise InputError(f"The schedule's column {name!r} must hold one value throughout.")
    return float(values[0])
