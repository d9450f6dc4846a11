"""Guessing which table is the log of exposures, and which of its columns may hold the arms."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from dml4ssi.decision.drafting.answers import Answers, column_of
from dml4ssi.decision.drafting.arms import LEAD, Candidate, candidates, is_sure
from dml4ssi.decision.drafting.blocks import as_schedule
from dml4ssi.decision.drafting.clocks import Clock, find_clock, stated_clock
from dml4ssi.decision.drafting.links import links
from dml4ssi.decision.drafting.profiles import FEW_LABELS, Profile
from dml4ssi.decision.drafting.sources import Export
from dml4ssi.decision.drafting.vocabulary import Hint, says
from dml4ssi.errors import InputError
from dml4ssi.read.names import normalised

MOST_CANDIDATES = 5
NO_ARM = -10.0  # points, for a table that has no candidate


class Seen(NamedTuple):
    """A table, its time, and the columns that could hold its arms."""

    export: Export
    clock: Clock | None
    arms: Sequence[Candidate]

    @property
    def points(self) -> float:
        return self.arms[0].points if self.arms else NO_ARM


class Layout(NamedTuple):
    log: Export
    clock: Clock | None
    arms: Sequence[Candidate]  # only one, if it is sure
    is_sure: bool
    others: Sequence[Export]
    elsewhere: Sequence[str] = ()  # candidates for the arms in the other tables


def find_layout(exports: Sequence[Export], answers: Answers) -> Layout:
    """The table with the likeliest arms is the log, or else a switchback's schedule."""
    tables = [_look_at(_showing_arms(export), answers) for export in exports]
    log = _likeliest_log(tables)
    others = [table for table in tables if table is not log]
    if not log.export.is_whole:
        log = _look_at(log.export.whole(), answers)
    rest = [table.export for table in others]
    if answers.treatment is not None:
        return Layout(log.export, log.clock, log.arms, True, rest)
    if not log.arms:
        return Layout(log.export, log.clock, [], False, rest)
    best, *rivals = log.arms
    elsewhere = [
        arm
        for table in others
        for arm in table.arms
        if not (arm.is_ruled_out or any(_restates(own.column, arm.column) for own in log.arms))
    ]
    if is_sure(best, rivals, elsewhere):
        return Layout(log.export, log.clock, [best], True, rest)
    standing = [arm for arm in log.arms if not arm.is_ruled_out] or log.arms
    names = [arm.column.name for arm in elsewhere]
    return Layout(log.export, log.clock, standing[:MOST_CANDIDATES], False, rest, names)


def clock_in(export: Export, answers: Answers) -> Clock | None:
    """The stated time, if this table has it."""
    stated = [column for name in answers.time if (column := export.named(name))]
    if stated and len(stated) == len(answers.time):
        return stated_clock(export, stated)
    return find_clock(export)


def _look_at(export: Export, answers: Answers) -> Seen:
    clock = clock_in(export, answers)
    if answers.treatment is None:
        stated = [export.named(name) for name in answers.names]
        return Seen(export, clock, candidates(export, clock, stated))
    if export.named(answers.treatment) is None:
        return Seen(export, clock, [])
    arm = column_of(export, answers.treatment, "treatment")
    if export.is_whole and not 1 < arm.distinct <= FEW_LABELS:
        raise InputError(
            f"--treatment names {arm.name!r}, whose labels number {arm.distinct:,}. Name a column "
            f"that has from 2 to {FEW_LABELS} arms."
        )
    return Seen(export, clock, [Candidate(arm, ())])


def _showing_arms(export: Export) -> Export:
    """The first rows of a table that is sorted by arm show only one."""
    for column in export.columns:
        if column.distinct == 1 and (
            column.hints(Hint.ARM, Hint.GROUP) or says(column.levels[0], Hint.CONTROL, Hint.TREATED)
        ):
            with suppress(InputError):  # events that carry the arm may not fit in memory
                return export.whole()
    return export


def _likeliest_log(tables: Sequence[Seen]) -> Seen:
    """Events may carry the arm too. Then the log is the table that has all of the units."""
    most = max(table.points for table in tables)
    close = [table for table in tables if table.points > most - LEAD]
    if len(close) == 1:
        return close[0]

    def likeliness(table: Seen) -> tuple[float, ...]:
        export = table.export
        lacks_units = any(
            found[0].matched < found[0].covered - 0.1
            for other in close
            if other is not table and (found := links(export.columns, other.export))
        )
        named = says(export.title, Hint.EXPOSURE, Hint.ARM, Hint.GROUP, Hint.REQUEST)
        has_outcome = any(column.named_like_outcome for column in export.columns)
        is_timed = table.clock is not None and not table.clock.columns[0].hints(Hint.EARLIER)
        is_schedule = as_schedule(export, table.clock) is not None
        points = table.points + LEAD * is_schedule + named + is_timed - has_outcome
        return not lacks_units, points, -len(export.columns)

    return max(close, key=likeliness)


def _restates(arm: Profile, other: Profile) -> bool:
    same_words = arm.numbers is None and arm.levels == other.levels
    return same_words or normalised(arm.name) == normalised(other.name)
