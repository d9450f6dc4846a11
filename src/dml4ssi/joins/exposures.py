"""Each unit's first exposure, from a log that is read piece by piece."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
import polars as pl

from dml4ssi.arrays import Floats, Ints, Mask
from dml4ssi.joins.filters import matching, no_match_error, values_seen
from dml4ssi.joins.measure import ExposureLog
from dml4ssi.joins.time_reader import TimeReader
from dml4ssi.log.missing import refuse_missing
from dml4ssi.log.period import Selection, in_period
from dml4ssi.read.names import Wanted
from dml4ssi.read.parse import columns
from dml4ssi.read.parse.text import is_missing, without_missing
from dml4ssi.read.parse.times import moment_name
from dml4ssi.read.table import Origin, Table, stack_frames


@dataclass(frozen=True)
class Exposures:
    """A row for each unit."""

    table: Table
    labels: pl.Series
    mixed: Mask  # the units that are seen in several arms
    earliest: Ints | Floats | None  # each one's first time, where the log has rows before `since`
    rows: int  # of the log that are exposures, whatever their faults and times
    blanks: Mapping[str, int]  # those that were dropped, by the column that they lack
    selection: Selection  # and those outside the period


class _Candidates(NamedTuple):
    """Rows that may be a unit's first: what is known of each, and its columns as stored."""

    facts: pl.DataFrame
    stored: pl.DataFrame


def first_exposures(tables: Iterable[Table], log: ExposureLog) -> Exposures:
    """Of rows at the same time, the first in the table counts. Units keep the table's order."""
    times_of = TimeReader()
    held: list[_Candidates] = []
    origins: list[Origin] = []
    blanks: Counter[str] = Counter()
    selection, first, rows, read = Selection(), None, 0, 0
    for table in tables:
        if first is None:
            first = table
        origins += [replace(origin, lines=None) if read else origin for origin in table.origins]
        place = read + np.arange(table.frame.height)
        read += table.frame.height
        passes = _are_exposures(table, log)
        if not passes.any():
            continue
        table = table if passes.all() else table.only(passes)
        rows += table.frame.height
        candidates, lacking, outside = _candidates(table, place[passes], log, times_of)
        blanks, selection = blanks + lacking, selection + outside
        held.append(candidates)
        if sum(each.facts.height for each in held) > 3 * held[0].facts.height:
            held = [_firsts(held, first.decimal_hint)]

    assert first is not None
    if log.exposure and not rows:
        raise no_match_error("exposure", log.exposure, values_seen(first, log.exposure))
    if not held:
        nothing = first.only(np.zeros(first.frame.height, bool))
        return Exposures(
            nothing, pl.Series(dtype=pl.String), np.zeros(0, bool), None, 0, {}, selection
        )
    facts, stored = _firsts(held, first.decimal_hint)
    facts, stored = facts.filter("inside"), stored.filter(facts["inside"])
    table = replace(
        first,
        frame=stored,
        reading=replace(first.reading, **times_of.inferred),
        notes=(*first.notes, *times_of.notes),
        origins=_whole_files(origins),
        kept=facts["place"].to_numpy(),
    )
    return Exposures(
        table=table,
        labels=facts["label"],
        mixed=(facts["least_arm"] != facts["greatest_arm"]).to_numpy(),
        earliest=facts["earliest"].to_numpy() if selection.before else None,
        rows=rows,
        blanks=dict(blanks),
        selection=selection,
    )


def _are_exposures(table: Table, log: ExposureLog) -> Mask:
    passes = matching(table, log.exposure)
    if log.holds_events and log.arm is not None:
        passes &= ~_lacks_arm(columns.labels(table, log.arm))
    return passes


def _lacks_arm(arms: pl.Series) -> Mask:
    return without_missing(arms).is_null().to_numpy()


def _candidates(
    table: Table, place: Ints, log: ExposureLog, times_of: TimeReader
) -> tuple[_Candidates, Counter[str], Selection]:
    """A piece's sound rows, the counts of its blanks, and its rows outside the period."""
    labels = columns.labels(table, log.unit)
    lacking = {log.unit: is_missing(labels).to_numpy()}
    arm = pl.zeros(len(labels), pl.UInt64, eager=True)
    if log.arm is not None:
        arms = columns.labels(table, log.arm)
        lacking[log.arm], arm = _lacks_arm(arms), arms.str.to_lowercase().hash()
    time: Ints | Floats = np.zeros(len(labels), np.int64)
    inside, selection, zoned = np.ones(len(labels), bool), Selection(), False
    if log.time is not None:
        times = times_of.read(table, log.time, needs_clock=log.needs_clock)
        lacking[moment_name(log.time)], time = times.missing, times.values
        if not times.missing.all():
            reading = replace(table.reading, **times_of.inferred)
            inside, selection = in_period(times, log.period, reading)
        zoned = times.offset is not None

    faults = {name: blank & inside for name, blank in lacking.items()}
    if not log.drop_missing:
        refuse_missing(table, {}, faults, zoned)
    arm = arm.set(pl.Series(~inside), None)
    facts = pl.DataFrame(
        {
            "label": labels,
            "inside": inside,
            "time": time,
            "earliest": time,
            "place": place,
            "least_arm": arm,
            "greatest_arm": arm,
        }
    )
    sound = ~np.any([*lacking.values()], axis=0)
    counts = Counter({name: int(blank.sum()) for name, blank in faults.items()})
    return _Candidates(facts.filter(sound), table.frame.filter(sound)), counts, selection


def _firsts(held: Sequence[_Candidates], decimal_mark: str | None) -> _Candidates:
    """One candidate for each unit: its first row in the period, if it has one there."""
    facts = pl.concat([each.facts for each in held], how="vertical_relaxed").with_row_index("row")
    in_order = facts.sort("inside", "time", "place", descending=[True, False, False])
    firsts = in_order.group_by("label").agg(
        pl.col("inside", "time").first(),
        pl.col("earliest").min(),
        pl.col("place").first(),
        pl.col("least_arm").min(),
        pl.col("greatest_arm").max(),
        pl.col("row").first(),
    )
    firsts = firsts.sort("place")
    frames = {f"piece {number}": each.stored for number, each in enumerate(held, 1)}
    stored = stack_frames(frames, Wanted(tuple(held[0].stored.columns)), decimal_mark)
    return _Candidates(firsts.drop("row"), stored[firsts["row"]])


def _whole_files(origins: Sequence[Origin]) -> tuple[Origin, ...]:
    """One origin for each file. Only a file that came in one piece keeps its lines."""
    by_file = [[*runs] for _, runs in groupby(origins, key=lambda origin: origin.name)]
    return tuple(
        Origin(runs[0].name, sum(run.height for run in runs), None) if runs[1:] else runs[0]
        for runs in by_file
    )
