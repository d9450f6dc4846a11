"""Where a switchback's events get their arms: a column of theirs, the schedule, or the log."""

from collections.abc import Mapping, Set
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from dml4ssi.analysis.measures import is_same_table
from dml4ssi.analysis.options import reading_of
from dml4ssi.design.implied_ends import REGULAR_SHARE, waits
from dml4ssi.design.spans import Span, parse_span
from dml4ssi.design.switchback import Alternating, Design, Switchback, as_switchback
from dml4ssi.design.timetable import USUAL_NAMES, ColumnNames, Timetable, read_timetable
from dml4ssi.errors import InputError, UnknownColumn
from dml4ssi.log.roles import moment, names
from dml4ssi.read.names import normalised
from dml4ssi.read.parse import columns
from dml4ssi.read.table import Reading, Source

# A fair coin changes the arm at half of the blocks. Rows that come at chance times, and keep the
# arm more often than this, are a log of requests.
FEWEST_SWITCHES, FEWEST_ROWS_TO_TELL = 0.25, 50
_REMEDY = (
    "Give the blocks in schedule (--schedule), or as the log. To join the events to the log's "
    "rows instead, name their id in key (--key)."
)


def design_of_events(
    log: Source, events: Source, present: Set[str], given: Mapping[str, Any]
) -> dict[str, Any]:
    """The keywords that change, if any. `present` has the events' normalised column names."""
    treatment, design = given["treatment"], given["design"]
    has_arms = treatment is not None and normalised(treatment) in present
    schedule = getattr(design, "schedule", None)
    if schedule is None and (has_arms or is_same_table(log, events)):
        return {}
    changes: dict[str, Any] = {} if has_arms else {"treatment": None}
    end = moment("end", given["end"])
    if all(normalised(name) in present for name in names("end", end)):
        end = None  # it is the events' own
    stated = ColumnNames(moment("time", given["time"]), end, treatment, given["market"])
    events_market = ColumnNames(None, None, None, given["event_key"])
    length = None if design is None else as_switchback(design).length
    if schedule is None:
        timetable = _read_log(log, (stated, USUAL_NAMES, events_market), length, reading_of(given))
    else:
        known_by = (USUAL_NAMES, stated, events_market)
        timetable = read_timetable(schedule, reading_of(given), known_by, length)
    if not timetable.start.is_clock:
        raise InputError(
            "Events get their arms by their times, so the schedule's starts must be dates and "
            "times. If they are numbers, give their unit in time_unit (--time-unit)."
        )
    if end is not None and set(names("end", end)) <= set(timetable.table.frame.columns):
        changes["end"] = None  # it named the blocks' ends
    return {**changes, "design": _with_timetable(design, timetable)}


def _read_log(
    log: Source, known_by: tuple[ColumnNames, ...], length: Span | None, reading: Reading
) -> Timetable:
    """The log as a schedule, which it must be."""
    opening = "The events have no column of arms, and the log is not a row for each block."
    try:
        timetable = read_timetable(log, reading, known_by, length)
    except UnknownColumn as error:
        raise UnknownColumn(f"{opening} {error} {_REMEDY}") from None
    if _has_several_rows_a_block(timetable, length):
        raise InputError(f"{opening} {_REMEDY}")
    return timetable


def _has_several_rows_a_block(timetable: Timetable, length: Span | None) -> bool:
    start = timetable.start.values.astype(np.int64)
    wait = waits(start, timetable.market)
    wait = wait[wait > 0]
    if len(wait) < FEWEST_ROWS_TO_TELL:
        return False
    if length is not None:
        return bool(np.median(wait) < length.size)
    arm = columns.labels(timetable.table, timetable.arm_column)
    rows = pl.DataFrame({"start": start, "arm": arm, "market": timetable.market}).sort("start")
    switches = rows.select((pl.col("arm") != pl.col("arm").shift()).over("market").mean()).item()
    return bool(switches < FEWEST_SWITCHES and np.mean(wait == np.median(wait)) < REGULAR_SHARE)


def _with_timetable(design: Design | None, timetable: Timetable) -> Switchback:
    if design is None:
        return Switchback(schedule=timetable)
    if isinstance(design, Alternating):
        flip = None if design.flip is None else str(parse_span("flip", design.flip))
        recorded = replace(timetable.recorded, alternating=True, flip=flip)
        return Switchback(design.block, schedule=replace(timetable, recorded=recorded))
    return replace(design, schedule=timetable, start=None, random_start=False, block_column=None)
