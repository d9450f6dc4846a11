"""Turning away a launch in whole markets, before it is taken for an A/B test or a switchback."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dml4ssi.analysis import Dataset, Request
from dml4ssi.arrays import Ints
from dml4ssi.checks.blocks import REFUSED_PERIODS
from dml4ssi.checks.units import REFUSED_OF_ARM, REFUSED_UNITS
from dml4ssi.checks.whole_markets import are_few, geo_text, in_rarer_arm, many_markets_text
from dml4ssi.design.boundaries import runs_of
from dml4ssi.design.rollouts import (
    Path,
    arms_by_bin,
    chance_of_so_few_switches,
    distinct_paths,
    steady_paths,
)
from dml4ssi.design.spans import DAY, Span
from dml4ssi.design.switchback import Design, Switchback, as_switchback
from dml4ssi.design.timetable import scheduled_blocks, timetable_of
from dml4ssi.errors import InputError
from dml4ssi.log import TREATED, UNKNOWN, Log
from dml4ssi.read.places import names_a_place, place_columns
from dml4ssi.records import stack
from dml4ssi.remarks import Remark

ALPHA = 5e-4  # the chance that coins are taken for a roll-out
STATED_ALPHA = 1e-5  # the same for stated blocks, where some market does switch back
LONG_LOG = 14 * DAY  # a finished experiment this long, in which no market switches back, is one
MOST_GROUPS = 1000
# Units under another name count as markets if they are few, and each has a fortnight's rows.
MOST_UNNAMED_MARKETS, FEWEST_MARKET_ROWS = 30, 14
_STATE_THE_BLOCK = " If this is the start of a switchback, state its blocks in block (--block)."


class _Grouping(NamedTuple):
    """Rows by market, or by another column that may hold markets."""

    column: str | None
    groups: int
    of: Callable[[Log], Ints]

    def paths(self, data: Dataset[Log], *, ordered: bool) -> list[Path]:
        if self.groups > MOST_GROUPS:
            return []
        group_of, groups, rows = self.of, self.groups, data.rows
        counts = data.parts.collect(lambda log: arms_by_bin(log, group_of(log), groups, rows))
        return steady_paths(np.sum(counts, axis=0), ordered=ordered)


def vetted_ab_test(request: Request, data: Dataset[Log]) -> Dataset[Log]:
    """Refuse a geo experiment or a roll-out. Many markets that keep their arm get a warning."""
    if isinstance(request.log, Log):  # a planner's replay, whose arms it drew itself
        return data
    units = data.clusters.units if data.clusters else data.rows
    for grouping in _groupings(request, data):
        paths = _ab_paths(grouping, data) if grouping.groups < units else []
        switches = sum(len(path.switches) for path in paths)
        rows = sum(path.rows for path in paths)
        if not paths or not _beyond_chance(data, switches, rows * units / data.rows - len(paths)):
            continue
        if are_few(paths):
            raise InputError(geo_text(paths, grouping.column))
        return _warned(data, many_markets_text(paths, grouping.column))
    return _vetted_units(request, data)


def _ab_paths(grouping: _Grouping, data: Dataset[Log]) -> list[Path]:
    """A propensity for each row may describe arms that change by design, as in a stepped wedge."""
    roles = data.head.roles
    return grouping.paths(data, ordered=roles.time is not None and not roles.propensities)


def _beyond_chance(data: Dataset[Log], switches: int, boundaries: float) -> bool:
    treated = sum(data.parts.collect(lambda log: int(np.sum(log.arm == TREATED))))
    return chance_of_so_few_switches(switches, boundaries, treated / data.rows) < ALPHA


def _vetted_units(request: Request, data: Dataset[Log]) -> Dataset[Log]:
    """Units that were randomised give a sound interval, from the fewest that it takes."""
    name = request.options["unit"]
    if name is None:
        return data
    if data.clusters is None:  # a join has left one row for each
        grouping = _Grouping(name, data.rows, lambda log: log.rank)
    else:
        grouping = _Grouping(name, data.clusters.units, lambda log: np.asarray(log.unit))
    if not names_a_place(name) and (
        grouping.groups > MOST_UNNAMED_MARKETS or data.rows < FEWEST_MARKET_ROWS * grouping.groups
    ):
        return data
    paths = _ab_paths(grouping, data)
    if not paths or not are_few(paths):
        return data
    if switches := sum(len(path.switches) for path in paths):
        if _beyond_chance(data, switches, sum(path.rows - 1 for path in paths)):
            raise InputError(geo_text(paths, name))
        return data
    if len(paths) < REFUSED_UNITS or in_rarer_arm(paths) < REFUSED_OF_ARM:
        raise InputError(
            f"Too few units for an interval: {name!r} has {len(paths)}, with "
            f"{in_rarer_arm(paths)} in its rarer arm. {geo_text(paths, name)}"
        )
    return _warned(data, geo_text(paths, name)) if in_rarer_arm(paths) == REFUSED_OF_ARM else data


def _warned(data: Dataset[Log], text: str) -> Dataset[Log]:
    return replace(data, warnings=[Remark("whole_markets", text), *data.warnings])


def require_switchback(request: Request, data: Dataset[Log], design: Design | None) -> None:
    """Refuse arms that change too seldom for the design. An unstated one may have daily blocks."""
    if isinstance(request.log, Log):
        return
    for grouping in _groupings(request, data):
        paths = grouping.paths(data, ordered=True)
        if not paths or not _is_rollout(paths, request, data, design):
            continue
        text = (geo_text if are_few(paths) else many_markets_text)(paths, grouping.column)
        opening = (
            "The log cannot tell its design."
            if design is None
            else "The log contradicts the design."
        )
        raise InputError(f"{opening} {text}{_STATE_THE_BLOCK if design is None else ''}")


def _is_rollout(
    paths: list[Path], request: Request, data: Dataset[Log], design: Design | None
) -> bool:
    stated = None if design is None else as_switchback(design)
    length = None if stated is None else stated.length
    is_over = data.interim is None or data.interim.look.is_last
    duration = _duration(data)
    if len({path.starts_treated for path in paths if path.switches}) > 1:
        return False  # some are switched on and others off
    if stated is None and not is_over and (duration or 0) < LONG_LOG:
        return False  # its blocks may last a week
    if stated is not None and stated.schedule is not None:
        if _schedule_switches_back(stated, data.head, request):
            return False
        length = None
    if stated is not None and stated.block_column is not None:
        runs = stack(data.parts.collect(lambda log: runs_of(log, clock=False))).merged()
        blocks = len(runs.market) / len(data.head.markets)
    elif length is not None and not length.clock:
        blocks = data.rows / len(data.head.markets) / length.size
    elif duration is not None:
        blocks = duration / (length or Span(DAY, True)).size
    else:  # with no clock, only a finished log can tell
        blocks = data.rows / len(paths) if is_over and length is None else 0
    blocks = min(np.ceil(blocks), np.median([path.rows for path in paths]))
    if blocks < REFUSED_PERIODS:
        return False
    distinct = distinct_paths(paths, blocks)
    switches = [len(path.switches) for path in distinct]
    if is_over and (duration or 0) >= LONG_LOG and max(switches) <= 1:
        return True
    boundaries = (blocks - 1) * len(distinct)
    probability = 0.5 if stated is None else stated.probability
    alpha = STATED_ALPHA if stated is not None and max(switches) > 1 else ALPHA
    return chance_of_so_few_switches(sum(switches), boundaries, probability) < alpha


def _schedule_switches_back(design: Switchback, head: Log, request: Request) -> bool:
    """Whether it is a switchback's as a whole, however little of it the log has reached."""
    blocks = scheduled_blocks(timetable_of(design, head.roles, request.reading), head)
    known = blocks.take(blocks.arm != UNKNOWN)
    switched = (np.diff(known.arm) != 0) & (np.diff(known.market) == 0)
    return bool(np.bincount(known.market[1:], switched, minlength=1).max() > 1)


def _duration(data: Dataset[Log]) -> int | None:
    """In microseconds and without pauses, if the log has a clock. It takes in both ends."""
    if data.head.time is None:
        return None
    ends = data.parts.collect(lambda log: np.asarray(log.time)[[0, -1]])
    return int(ends[-1][1] - ends[0][0]) - data.head.pauses.length + 1


def _groupings(request: Request, data: Dataset[Log]) -> Iterator[_Grouping]:
    """The markets, or the log as one; and then any column with no role that names a place."""
    roles = data.head.roles
    yield _Grouping(roles.market, len(data.head.markets), lambda log: log.market)
    if request.join is not None or request.options["cluster"] is not None:
        return
    taken = [name for name in (roles.market, roles.unit, roles.treatment) if name]
    for name, codes in place_columns(request.log, request.reading, taken):
        yield _Grouping(name, int(codes.max()) + 1, partial(_of_rows, codes))


def _of_rows(codes: Ints, log: Log) -> Ints:
    return codes[log.row]
