"""Guessing how the other tables join the log: as its units' events, or as their attributes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dml4ssi.decision.drafting.clocks import Clock, find_clock, is_short_job
from dml4ssi.decision.drafting.design import Setting
from dml4ssi.decision.drafting.links import Link, links, rivals_of
from dml4ssi.decision.drafting.profiles import Profile
from dml4ssi.decision.drafting.sources import Export
from dml4ssi.decision.drafting.units import is_user
from dml4ssi.decision.drafting.vocabulary import Hint, says
from dml4ssi.read.parse.times import Times

MOST_UNITS = 0.8  # of the log's, from which a table with a row for each may hold their attributes


class Joined(NamedTuple):
    export: Export
    links: Sequence[Link]  # several, if the key is not sure
    clock: Clock | None

    @property
    def link(self) -> Link:
        return self.links[0]

    @property
    def columns(self) -> list[Profile]:
        """Those that are neither its key nor its time."""
        taken = [*(link.theirs for link in self.links), *(self.clock.columns if self.clock else ())]
        return [column for column in self.export.columns if column not in taken]


class Joins(NamedTuple):
    key: Profile | None = None  # the log's column on which the events join
    by_row: bool = False  # it names each row, and not a unit
    events: Sequence[Joined] = ()
    attributes: Joined | None = None


def find_joins(setting: Setting, others: Sequence[Export], in_blocks: bool) -> Joins:
    ours = [*setting.free, *filter(None, [setting.stated_unit])]
    linked = {export: links(ours, export) for export in others}
    key = _best_key(setting, [*linked.values()], in_blocks)
    on_key = [each for export in others if (each := _joined(export, linked[export], key))]
    by_row = key is not None and _names_rows(setting, key, in_blocks, on_key)
    unit = setting.unit if by_row else key
    on_unit = [each for export in others if (each := _joined(export, linked[export], unit))]
    events = [each for each in on_key if _holds_events(each, setting.clock)]
    attributes = [each for each in on_unit if _holds_attributes(each, setting.clock)]
    if not events and len(attributes) == 1 and not _has_numbers(setting.columns, key):
        events, attributes = attributes, []  # the outcome has to be somewhere
    return Joins(key, by_row, events, next(iter(attributes), None))


def job_end(joined: Joined, clock: Clock | None) -> Profile | None:
    """A column of the events that is named like an end, and comes shortly after their request."""
    ends = [column for column in joined.export.columns if column.hints(Hint.END)]
    return next((end for end in ends if _follows_shortly(joined.link, end.times, clock)), None)


def _follows_shortly(link: Link, times: Times | None, clock: Clock | None) -> bool:
    """Whether these times of the events come soon after those of their rows in the log."""
    if times is None or clock is None or not (times.is_clock and clock.times.is_clock):
        return False
    ours, places = link.ours.labels.drop_nulls(), np.flatnonzero(link.ours.codes)
    rows = link.theirs.labels.replace_strict(ours, places, default=-1).fill_null(-1).to_numpy()
    known = (rows >= 0) & ~times.missing
    return is_short_job(times.values[known] - clock.times.values[rows[known]])


def _best_key(
    setting: Setting, linked: Sequence[Sequence[Link]], in_blocks: bool
) -> Profile | None:
    """The log's column that links best. A unit that is finer than what was randomised cannot."""
    keeper = setting.keeper
    points: dict[Profile, float] = {}
    for found in linked:
        for column in dict.fromkeys(link.ours for link in found):
            best = max(link.points for link in found if link.ours is column)
            points[column] = max(points.get(column, 0), best) + 0.01 * column.is_unique

    def may_serve(column: Profile) -> bool:
        if column.is_unique:
            return True
        if in_blocks or setting.stated_unit not in (None, column):
            return False
        return keeper is None or 2 * keeper.distinct > column.distinct >= keeper.distinct / 2

    def likeliness(column: Profile) -> float:
        is_request = column.is_unique and column.hints(Hint.REQUEST)
        return points[column] + is_request + (column is setting.stated_unit and not is_request) / 2

    return max(filter(may_serve, points), key=likeliness, default=None)


def _names_rows(setting: Setting, key: Profile, in_blocks: bool, tables: Sequence[Joined]) -> bool:
    """Whether the log holds requests, each of which counts, rather than exposures of units."""
    if not key.is_unique or key is setting.stated_unit:
        return False
    if in_blocks or setting.unit is not None:
        return True
    if is_user(key):
        return False
    if key.hints(Hint.REQUEST) or says(setting.log.title, Hint.REQUEST):
        return True
    return any(
        table.link.theirs.is_unique
        and _follows_shortly(table.link, table.clock.times, setting.clock)
        for table in tables
        if table.clock
    )


def _joined(export: Export, found: Sequence[Link], column: Profile | None) -> Joined | None:
    own = [link for link in found if link.ours is column]
    return Joined(export, rivals_of(own), find_clock(export)) if own else None


def _holds_attributes(joined: Joined, clock: Clock | None) -> bool:
    """A row for nearly every unit, with no time but one from before the experiment."""
    has_most = joined.link.covered >= MOST_UNITS or not joined.export.is_whole
    if not (joined.link.theirs.is_unique and has_most):
        return False
    own = joined.clock
    if own is None or own.columns[0].hints(Hint.EARLIER) or says(joined.export.title, Hint.USER):
        return True
    return clock is not None and bool(np.median(own.known) < np.median(clock.known))


def _holds_events(joined: Joined, clock: Clock | None) -> bool:
    """A table of attributes may hold each unit's outcomes as well."""
    if not _holds_attributes(joined, clock):
        return True
    is_about_users = says(joined.export.title, Hint.USER)
    return not is_about_users and any(
        column.named_like_outcome and column.numbers is not None for column in joined.columns
    )


def _has_numbers(columns: Sequence[Profile], key: Profile | None) -> bool:
    return any(column.numbers is not None and column is not key for column in columns)
