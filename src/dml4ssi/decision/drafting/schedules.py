"""Recognising a switchback's schedule beside the log of what happened under it."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dml4ssi.decision.drafting import patterns
from dml4ssi.decision.drafting.answers import Answers
from dml4ssi.decision.drafting.blocks import Schedule, as_schedule
from dml4ssi.decision.drafting.clocks import Clock
from dml4ssi.decision.drafting.controls import control_section
from dml4ssi.decision.drafting.design import NEIGHBORS, carryover_offers
from dml4ssi.decision.drafting.layout import Layout, clock_in
from dml4ssi.decision.drafting.lines import Guess, Keys, Section
from dml4ssi.decision.drafting.profiles import Profile
from dml4ssi.decision.drafting.sources import Export
from dml4ssi.decision.drafting.vocabulary import Hint, says
from dml4ssi.design.timetable import USUAL_NAMES
from dml4ssi.read.names import normalised

MATCHED = 0.5  # of the log's rows, which have one of the schedule's markets


class Scheduled(NamedTuple):
    """A schedule, and the log that it gives arms to."""

    schedule: Schedule
    scheduled_arm: Profile
    log: Export
    clock: Clock
    market: Profile | None
    logged_arm: Profile | None = None  # if the log has the arms as well


def find_scheduled(layout: Layout, answers: Answers) -> Scheduled | None:
    """The table with the likeliest arms is the schedule, or else the log that is under it."""
    if not (layout.others and layout.arms):
        return None
    if schedule := as_schedule(layout.log, layout.clock):
        market = schedule.market
        arms = [arm.column for arm in layout.arms if arm.column is not market]
        if not arms or (market is not None and patterns.decides(arms[0], market.codes)):
            return None  # a panel of stores that keep their arm
        found = _under(schedule, arms[0], layout.others, answers)
        return found._replace(logged_arm=found.log.named(arms[0].name)) if found else None
    logged = layout.arms[0].column
    for other in layout.others:
        arm = other.named(logged.name) or other.named(str(USUAL_NAMES.arm))
        if arm and (schedule := as_schedule(other, clock_in(other, answers))):
            found = _under(schedule, arm, [layout.log], answers)
            return found._replace(logged_arm=logged) if found else None
    return None


def scheduled_section(scheduled: Scheduled, answers: Answers, folder: Path) -> Section:
    schedule, market = scheduled.schedule, scheduled.market
    why = f"{schedule.export.title!r} is a switchback's schedule"
    section = Section({"effect": Guess("global", why)}, offers=carryover_offers(schedule.block))
    section.keys["schedule"] = Guess(schedule.export.stored.written_from(folder))
    if (logged := scheduled.logged_arm) is None or has_own_names(scheduled):
        section |= control_section(schedule.export.table, scheduled.scheduled_arm)
    else:
        why = "" if answers.treatment else "the schedule has these arms too"
        section.keys["treatment"] = Guess(logged.name, why)
        section |= control_section(scheduled.log.table, logged)
    if market is not None:
        section.keys["market"] = Guess(market.name, "it holds the schedule's markets")
        section.offers.append(NEIGHBORS)
    return section


def by_the_schedules_names(scheduled: Scheduled, keys: Keys) -> Keys:
    """The log becomes the events, so that `time` and its like can name the schedule's columns."""
    schedule, why = scheduled.schedule, "as the schedule calls it"
    as_events = {"log": "events", "time": "event_time", "market": "event_key"}
    keys = {as_events.get(key, key): guess for key, guess in keys.items()}
    keys["treatment"] = Guess(scheduled.scheduled_arm.name, why)
    keys["time"] = Guess(schedule.start.guess.value, why)
    if schedule.market is not None:
        keys["market"] = Guess(schedule.market.name, why)
    return keys


def _under(
    schedule: Schedule, arm: Profile, exports: Sequence[Export], answers: Answers
) -> Scheduled | None:
    """The table with most rows in the schedule's time, of those with its markets and more rows."""
    first, last = schedule.start.known.min(), schedule.start.known.max()
    found: list[tuple[tuple[bool, bool, int], Scheduled]] = []
    for export in exports:
        clock = clock_in(export, answers)
        market = schedule.market and _same_markets(schedule.market, export)
        if clock is None or (schedule.market and not market):
            continue
        rows = int(np.sum((clock.known >= first) & (clock.known <= last)))
        if rows >= schedule.export.rows:
            is_stated = any(map(export.named, answers.outcomes))
            rank = is_stated, not says(export.title, Hint.LOSS), rows
            found.append((rank, Scheduled(schedule, arm, export, clock, market)))
    return max(found, key=lambda each: each[0])[1] if found else None


def _same_markets(market: Profile, export: Export) -> Profile | None:
    def is_alike(column: Profile) -> bool:
        is_known = column.labels.is_in(market.levels).fill_null(False)
        return bool(is_known.to_numpy().mean() > MATCHED) and 2 * column.distinct > market.distinct

    return min(
        filter(is_alike, patterns.groupings(export.columns)),
        key=lambda column: (column.name != market.name, column.levels != market.levels),
        default=None,
    )


def has_own_names(scheduled: Scheduled) -> bool:
    """Whether some column of the schedule goes by neither its usual name nor the log's."""
    schedule, log = scheduled.schedule, scheduled.log
    columns = [
        (schedule.start.columns[0], USUAL_NAMES.start, scheduled.clock.columns[0]),
        (schedule.market, USUAL_NAMES.market, scheduled.market),
        (scheduled.scheduled_arm, USUAL_NAMES.arm, scheduled.logged_arm),
    ]
    return any(
        normalised(column.name) != usual
        and (in_log is None or log.named(column.name) is not in_log)
        for column, usual, in_log in columns
        if column is not None
    )
