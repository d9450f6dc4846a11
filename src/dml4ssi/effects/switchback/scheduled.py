"""A log with no arm column, each of whose rows takes the arm of its market's scheduled block."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from dml4ssi.analysis import Dataset, Request
from dml4ssi.analysis.dataset import all_roles, changed
from dml4ssi.analysis.options import period_of
from dml4ssi.arrays import Mask
from dml4ssi.design.blocks import Blocks, positions
from dml4ssi.design.lookup import locate
from dml4ssi.design.switchback import Design, Switchback
from dml4ssi.design.timetable import Timetable, scheduled_blocks, timetable_of
from dml4ssi.errors import InputError
from dml4ssi.log import UNKNOWN, Log, Roles
from dml4ssi.log.features import unused_name
from dml4ssi.log.footers import totals_note, without_totals
from dml4ssi.log.roles import names
from dml4ssi.read.table import Table, load_table

IN_A_GAP = "no block in the schedule"  # as a reason to leave a row out
_NAMING_COLUMNS = ("outcome", "state", "covariates", "exogenous", "market", "segment", "weights")


def arm_column(keywords: Mapping[str, Any]) -> str:
    """The treatment's column, or else a name for the one that the schedule will give."""
    if keywords["treatment"] is not None:
        return str(keywords["treatment"])
    if getattr(keywords["design"], "schedule", None) is None:
        raise InputError(
            "Name the column of each row's arm in treatment (--treatment), or give the "
            "switchback's schedule (--schedule), which holds the arms."
        )
    taken = [name for key in _NAMING_COLUMNS for name in names(key, keywords.get(key))]
    return unused_name("arm", taken)


def with_scheduled_arms(
    request: Request, design: Design | None, *, follows_state: bool = False
) -> tuple[Request, Design]:
    """The request, on the scheduled rows with their arms; and the design, with its schedule read.

    Rows in a gap between blocks keep their place if later rows' state or rank depends on them.
    They carry a stand-in for an arm until `without_unscheduled` takes it away.
    """
    assert isinstance(design, Switchback)
    _require_one_log_in_memory(request)
    roles = replace(all_roles(request), treatment=None)
    timetable = timetable_of(design, roles, request.reading)
    table = _load(request, roles)
    own_outcomes = tuple(name for name in roles.outcomes if name in table.frame)
    roles = replace(roles, outcomes=own_outcomes)
    table, total_rows = without_totals(table, roles, request.options["drop_missing"])
    table, places = locate(table, roles, period_of(request.options), timetable)
    keeps_gaps = follows_state or roles.end is not None
    left_out = places.in_other_markets
    if timetable.start.is_clock:
        left_out = left_out | places.beyond | (places.in_gaps & (not keeps_gaps))

    with_stand_ins = pl.Series(places.entry).replace(UNKNOWN, None).forward_fill().backward_fill()
    arms = timetable.table.frame[timetable.arm_column].gather(with_stand_ins)
    table = replace(
        table,
        frame=table.frame.with_columns(arms.alias(str(request.roles.treatment))),
        notes=(*table.notes, *totals_note(len(total_rows)), *places.notes),
    )
    as_stated = {"log": request.log, "treatment": None, "design": design, **request.own}
    timetable = replace(timetable, gives_arms=True, warnings=places.warnings)
    return (
        replace(request, log=table.only(~left_out), own=as_stated),
        replace(design, schedule=timetable),
    )


def _require_one_log_in_memory(request: Request) -> None:
    for name in ("cluster", "auxiliary"):
        if request.options.get(name) is not None:
            raise InputError(
                f"With {name}, the log needs a column of arms. Name it in treatment "
                f"(--treatment), or leave {name} out to have the schedule give the arms."
            )


def _load(request: Request, roles: Roles) -> Table:
    """The log's columns. Where it is yet to be joined, the other tables may hold some."""
    options = request.options
    if options["key"] is None and options["attributes"] is None:
        return load_table(request.log, roles.columns, request.reading, work=request.work)
    required = [*names("time", roles.time), *names("market", roles.market)]
    required += [*names("key", options["key"]), *(options["exposure"] or ())]
    optional = [*roles.columns, *(options["where"] or ())]
    optional += names("event_time", options["event_time"])
    return load_table(request.log, required, request.reading, optional, request.work)


def without_unscheduled(data: Dataset[Log], design: Design | None) -> Dataset[Log]:
    """Where the schedule gave the arms, rows in its gaps have no arm and no outcome."""
    timetable = getattr(design, "schedule", None)
    if not isinstance(timetable, Timetable) or not timetable.gives_arms:
        return data
    data = replace(data, warnings=[*data.warnings, *timetable.warnings])
    in_gaps = partial(_in_gaps, scheduled_blocks(timetable, data.head))
    count = sum(data.parts.collect(lambda log: int(in_gaps(log).sum())))
    if not count:
        return data
    parts = data.parts.derive(lambda log: log.without_arms(in_gaps(log)))
    return replace(changed(data, parts), blanked={**data.blanked, IN_A_GAP: count})


def _in_gaps(blocks: Blocks, log: Log) -> Mask:
    block = blocks.find(log.market, positions(log, blocks.clock))
    return np.asarray(((block < 0) | (blocks.arm[block] == UNKNOWN)) & (log.arm != UNKNOWN))
