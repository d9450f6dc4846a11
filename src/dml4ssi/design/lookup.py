"""Looking a table's rows up in a schedule, and accounting for those that it does not cover."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from dml4ssi.arrays import Ints, Mask
from dml4ssi.design.blocks import Blocks, place_text
from dml4ssi.design.spans import DAY, MINUTE, Span
from dml4ssi.design.timetable import Timetable, require_same_clock
from dml4ssi.errors import InputError, TooShort, counted
from dml4ssi.log import UNKNOWN, Roles
from dml4ssi.log.features import encode
from dml4ssi.log.labels import distinct_labels
from dml4ssi.log.order import rank_in_market
from dml4ssi.log.period import Period, in_period
from dml4ssi.read.limits import MAX_CATEGORIES
from dml4ssi.read.names import listing
from dml4ssi.read.options import NEEDS_CLOCK
from dml4ssi.read.parse import columns
from dml4ssi.read.table import Table
from dml4ssi.remarks import Remark

ZONE_STEP = 30 * MINUTE  # time zones differ by multiples of it
SHIFT_TOLERANCE = 10 * MINUTE  # a busy log has a row this near each of its ends


@dataclass(frozen=True)
class Places:
    """Where a table's rows fall in a schedule.

    A row that lacks its time or its market, or lies outside the period, is in none of the masks:
    the log's own reader accounts for it.
    """

    blocks: Blocks
    markets: tuple[str, ...] | None
    market: Ints
    position: Ints  # on the schedule's scale
    entry: Ints  # the schedule's row, or UNKNOWN
    in_other_markets: Mask
    beyond: Mask  # before its market's first block, or after its last
    in_gaps: Mask

    @property
    def notes(self) -> list[Remark]:
        notes = []
        if self.in_other_markets.any() and self.markets:
            count = int(self.in_other_markets.sum())
            labels = [self.markets[code] for code in np.unique(self.market[self.in_other_markets])]
            text = (
                f"Left out {counted(count, 'row')} of {counted(len(labels), 'market')} that the "
                f"schedule lacks: {listing(labels, 5)}."
            )
            notes.append(
                Remark("unscheduled_markets", text, n=count, share=count / len(self.entry))
            )
        if count := int(np.sum(self.beyond | self.in_gaps)):
            in_gaps = f", {self.in_gaps.sum():,} of them in its gaps" if self.in_gaps.any() else ""
            text = (
                f"Left out {counted(count, 'row')} outside the schedule{in_gaps}. "
                f"It runs {_extent_text(self.blocks)}."
            )
            notes.append(Remark("outside_schedule", text, n=count, share=count / len(self.entry)))
        return notes

    @property
    def warnings(self) -> tuple[Remark, ...]:
        """With no arm column to contradict it, only its ends can show a schedule's wrong clock."""
        if not (self.blocks.clock and self.beyond.any()):
            return ()
        times = self.position[(self.entry != UNKNOWN) | self.beyond | self.in_gaps]
        lags = np.array(
            [times.min() - self.blocks.start.min(), times.max() - self.blocks.end.max()]
        )
        shift = round(lags.mean() / ZONE_STEP) * ZONE_STEP
        if not 0 < abs(shift) < DAY or np.abs(lags - shift).max() > SHIFT_TOLERANCE:
            return ()
        side = "after" if shift > 0 else "before"
        text = (
            f"The log starts and ends {Span(abs(shift), True)} {side} the schedule does. If their "
            "times are in different zones, rows get the wrong arm and the effect is lost. Write "
            "both with their offsets, or in one zone."
        )
        return (Remark("shifted_schedule", text),)


def locate(
    table: Table, roles: Roles, period: Period, timetable: Timetable
) -> tuple[Table, Places]:
    """Each row's place; and the table, with the formats that all of its times showed."""
    size = table.frame.height
    if not size:
        raise InputError("The log has no rows. Check the file, or the filter that made it.")
    markets = None
    market: Ints = np.zeros(size, np.int16)
    if roles.market is not None:
        labels = columns.labels(table, roles.market)
        markets = distinct_labels(labels, roles.market, MAX_CATEGORIES)
        market = encode(labels, markets)
    blocks = timetable.blocks(markets, np.arange(len(timetable.end)))
    if not len(blocks):
        raise _no_market_error(markets or (), timetable)

    roles = replace(roles, on_clock=roles.on_clock or blocks.clock)
    due = market >= 0
    times = None
    if roles.time is not None:
        times = columns.times(table, roles.time, needs_clock=roles.on_clock)
        reading = replace(table.reading, **times.settled)
        if not times.missing.all():
            inside, selection = in_period(times, period, reading)
            selection.require_rows(int(inside.sum()))
            due &= inside
        table = replace(table, reading=reading, notes=(*table.notes, *times.notes))
    position = _times(times, timetable) if blocks.clock else _ranks(times, market, due, timetable)
    if times is not None:
        due &= ~times.missing

    block = blocks.find(market, position)
    entry = np.where(due & (block >= 0), blocks.arm[block], UNKNOWN)
    if (entry == UNKNOWN).all():
        raise _no_row_error(position[due], blocks)
    scheduled_market = np.isin(market, blocks.market)
    return table, Places(
        blocks=blocks,
        markets=markets,
        market=market,
        position=position,
        entry=entry,
        in_other_markets=due & ~scheduled_market,
        beyond=due & scheduled_market & (block < 0),
        in_gaps=due & (block >= 0) & (entry == UNKNOWN),
    )


def _times(times: columns.Times | None, timetable: Timetable) -> Ints:
    if times is None or not times.is_clock:
        raise InputError(f"For a schedule in clock time, {NEEDS_CLOCK}")
    require_same_clock("the schedule", timetable.start, times)
    return times.values.astype(np.int64)


def _ranks(times: columns.Times | None, market: Ints, due: Mask, timetable: Timetable) -> Ints:
    """How many rows of its market came before each. One without a time stays by its neighbour."""
    rows = np.flatnonzero(due)
    if times is not None:
        if not timetable.is_ours:
            raise InputError(
                "The schedule's starts are plain numbers, which count rows, though they may be "
                "meant as times. Write them as dates and times, or give the unit of both tables' "
                "numbers in time_unit (--time-unit). If they do count rows, leave out time."
            )
        known = pl.Series(times.values).scatter(np.flatnonzero(times.missing), None)
        rows = rows[np.argsort(known.forward_fill().fill_null(0).to_numpy()[rows], kind="stable")]
    rank = np.zeros(len(market), np.int64)
    rank[rows] = rank_in_market(market[rows])
    return rank


def _extent_text(blocks: Blocks) -> str:
    first, last = (place_text(at, blocks.clock) for at in (blocks.start.min(), blocks.end.max()))
    return f"from {first} to {last}"


def _no_market_error(markets: tuple[str, ...], timetable: Timetable) -> InputError:
    assert timetable.market is not None
    scheduled = timetable.market.drop_nulls().unique().sort()
    return InputError(
        f"The schedule has none of the log's markets. It has {listing(scheduled, 5)}, and the log "
        f"has {listing(markets, 5) or 'none'}. Label them alike."
    )


def _no_row_error(position: Ints, blocks: Blocks) -> InputError:
    text = f"No row lies in a block of the schedule, which runs {_extent_text(blocks)}."
    if len(position):
        first, last = (place_text(at, blocks.clock) for at in (position.min(), position.max()))
        text += f" The log runs from {first} to {last}."
    return TooShort(f"{text} Check time (--time), or export the log again.")
