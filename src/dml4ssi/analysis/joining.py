"""From a log and its further tables to the one table that is analysed."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import polars as pl

from dml4ssi.analysis.dropped_units import dropped_note, named_units
from dml4ssi.analysis.measures import is_same_table, measures_of, require_joinable
from dml4ssi.analysis.options import lookback_of, period_of
from dml4ssi.analysis.request import Join, Request
from dml4ssi.arrays import Floats
from dml4ssi.errors import InputError, TooShort, within
from dml4ssi.joins import accounts
from dml4ssi.joins.attributes import look_up
from dml4ssi.joins.engine import find_exposures, tally_events
from dml4ssi.joins.export import (
    early_end_warnings,
    export_time,
    latest_plausible,
    require_window_over,
)
from dml4ssi.joins.keys import KeyIndex
from dml4ssi.joins.measure import ExposureLog, Measure
from dml4ssi.joins.periods import Enrolment
from dml4ssi.joins.pre_period import pre_period_covariates
from dml4ssi.joins.rows import every_row, row_keys
from dml4ssi.joins.tally import Tally
from dml4ssi.keywords.shared import SharedOptions, has_events
from dml4ssi.log import Log
from dml4ssi.log.period import Instant, read_instant
from dml4ssi.log.roles import names
from dml4ssi.read.parse import columns
from dml4ssi.read.table import Table, load_table
from dml4ssi.remarks import Remark


@dataclass(frozen=True)
class _Joined:
    """The joined table so far, and what has to change in the request for it."""

    table: Table
    keys: pl.Series  # each row's, as a label
    by_unit: bool = False
    options: Mapping[str, Any] = field(default_factory=dict)
    roles: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[Remark, ...] = ()
    pre_period: tuple[str, ...] = ()
    exported: Instant | None = None

    def adding(self, series: list[pl.Series], *notes: Remark) -> "_Joined":
        frame = self.table.frame.with_columns(series)
        all_notes = tuple(dict.fromkeys((*self.table.notes, *notes)))
        return replace(self, table=replace(self.table, frame=frame, notes=all_notes))


def with_joins(request: Request) -> Request:
    """The request for the joined table, if it names events or attributes."""
    options = request.options
    # A switchback's events are its rows, unless they belong to the log's by a key.
    joins_events = has_events(options) and (request.effect != "global" or bool(options["key"]))
    if request.join is not None or isinstance(request.log, Log):
        return request
    if not joins_events and options["attributes"] is None:
        return request
    key = options["key"] or options["unit"]
    if key is None:
        raise InputError(
            "To join further tables, name the column that they share with the log: unit (--unit) "
            "for a user or a store, or key (--key) for a row's own id."
        )
    by_unit = joins_events and options["key"] is None and request.effect != "long-run"
    require_joinable(request, by_unit=by_unit)
    measures = measures_of(request, key, by_unit=by_unit) if joins_events else {}
    elsewhere = _columns_elsewhere(request, measures)
    if by_unit:
        joined, enrolment = _units(request, measures, elsewhere)
    else:
        joined, enrolment = _rows(request, key, measures, elsewhere)
    if options["attributes"] is not None:
        with within("In the attributes"):
            joined = _with_attributes(joined, request, elsewhere)
    if measures:
        joined = _with_events(joined, request, measures, enrolment)
    if by_unit and options["drop_units"] is not None:
        joined = _without_units(joined, options["drop_units"])
    return replace(
        request,
        table=joined.table,
        options=cast(SharedOptions, {**options, **joined.options}),
        roles=replace(request.roles, **joined.roles),
        pre_period=joined.pre_period,
        join=Join(request.record, by_unit, joined.exported, joined.warnings),
    )


def _columns_elsewhere(request: Request, measures: Mapping[str, Measure]) -> tuple[str, ...]:
    """The columns that another table may supply if the log lacks them."""
    roles = request.roles
    ends = names("end", roles.end)
    if request.options["attributes"] is None:
        return ends if measures else ()
    return tuple(dict.fromkeys((*roles.covariates, *names("segment", roles.segment), *ends)))


def _log_columns(
    request: Request, measures: Mapping[str, Measure], elsewhere: tuple[str, ...]
) -> list[str]:
    """The columns that the log itself has to hold."""
    roles = request.roles
    own = replace(roles, outcomes=(), covariates=(), segment=None, end=None).columns
    shared = [*roles.covariates, *names("segment", roles.segment), *names("end", roles.end)]
    outcomes = () if measures else roles.outcomes + names("denominator", request.metric.denominator)
    return [*dict.fromkeys((*own, *outcomes, *(n for n in shared if n not in elsewhere)))]


def _units(
    request: Request, measures: Mapping[str, Measure], elsewhere: tuple[str, ...]
) -> tuple[_Joined, Enrolment | None]:
    """A row for each unit: that of its first exposure."""
    options, roles = request.options, request.roles
    log = ExposureLog(
        source=request.log,
        reading=request.reading,
        unit=str(roles.unit),
        time=roles.time,
        arm=roles.treatment,
        columns=tuple(_log_columns(request, measures, elsewhere)),
        optional=elsewhere,
        exposure=options["exposure"] or {},
        period=period_of(options),
        holds_events=any(is_same_table(m.events, request.log) for m in measures.values()),
        needs_clock=any(measure.window for measure in measures.values()),
        drop_missing=options["drop_missing"],
    )
    exposures = find_exposures(log)
    exposures.selection.require_rows(len(exposures.labels))
    if exposures.labels.is_empty():
        raise TooShort("The log has no exposure with a unit and an arm. Check the table.")
    request.work.require(len(exposures.labels), columns=0)
    warnings = tuple(accounts.exposure_warnings(exposures, log.unit))
    joined = _Joined(
        exposures.table, exposures.labels, by_unit=True, roles={"unit": None}, warnings=warnings
    )
    joined = joined.adding([], *accounts.exposure_notes(exposures, log.unit, log.time is not None))

    enrolment = _enrolment(request, joined.table, log.needs_clock)
    if enrolment is not None and (lookback := lookback_of(options)).size:
        earliest = None if log.holds_events else exposures.earliest
        enrolment = replace(enrolment, lookback=lookback, earliest=earliest)
    return joined, enrolment


def _rows(
    request: Request, key: str, measures: Mapping[str, Measure], elsewhere: tuple[str, ...]
) -> tuple[_Joined, Enrolment | None]:
    """Every row of the log, in its place."""
    options = request.options
    wanted = [*dict.fromkeys((*_log_columns(request, measures, elsewhere), key))]
    exposure = options["exposure"] or {}
    table = every_row(request.log, wanted, elsewhere, exposure, request.reading, request.work)
    keys = row_keys(table, key, distinct=bool(measures))
    needs_clock = any(measure.window for measure in measures.values())
    is_timed = any(measure.time for measure in measures.values())
    enrolment = _enrolment(request, table, needs_clock) if is_timed else None
    return _Joined(table, keys), enrolment


def _enrolment(request: Request, table: Table, needs_clock: bool) -> Enrolment | None:
    """Where the log has no times, every unit was exposed at `since`, if that is given."""
    options, time = request.options, request.roles.time
    if time is None and options["since"] is None:
        return None
    if time is None:
        since = load_table({"since": [options["since"]]}, ["since"], request.reading)
        table, time = replace(since, frame=since.frame[np.zeros(table.frame.height, int)]), "since"
    exposed = columns.times(table, time, needs_clock=needs_clock)
    return Enrolment(exposed, until=read_instant("until", options["until"], exposed, table.reading))


def _with_attributes(joined: _Joined, request: Request, elsewhere: tuple[str, ...]) -> _Joined:
    options, roles = request.options, request.roles
    lacking = [name for name in elsewhere if name not in joined.table.frame]
    if not lacking:
        return joined
    key = options["attribute_key"] or str(options["unit"] or options["key"])
    ends = [name for name in lacking if name in names("end", roles.end) and has_events(options)]
    required = [key, *(name for name in lacking if name not in ends)]
    table = load_table(options["attributes"], required, request.reading, optional=ends)
    keys = joined.keys
    if options["unit"] is not None and options["key"] is not None:
        keys = columns.labels(joined.table, options["unit"])
    series, note = look_up(table, key, roles.covariates, keys)
    return joined.adding(series, *table.notes, note) if series else joined


def _with_events(
    joined: _Joined, request: Request, measures: Mapping[str, Measure], enrolment: Enrolment | None
) -> _Joined:
    """With the outcomes and their pre-periods, and what the events show of the time."""
    index, tallies = KeyIndex(joined.keys), {}
    with within("In the events"):
        for name, measure in measures.items():
            tallies[name] = tally_events(measure, index, enrolment)
            accounts.require_sound(tallies[name], joined.keys, request.options["drop_missing"])
        joined = _with_end(joined, request, next(iter(measures.values())), index)
    joined = _with_outcomes(joined, request, tallies, enrolment)
    if enrolment is None:
        return joined
    joined = replace(joined, exported=export_time(tallies, enrolment))
    if request.roles.time is None:
        require_window_over(tallies, enrolment, joined.exported)
    if joined.by_unit:
        stragglers_until = latest_plausible(tallies, enrolment)
        joined = replace(joined, roles={**joined.roles, "stragglers_until": stragglers_until})
    return _with_pre_period(joined, request, tallies)


def _with_end(joined: _Joined, request: Request, outcome: Measure, index: KeyIndex) -> _Joined:
    """If the log lacks it, each row's job ends with its last event, whichever of those count."""
    *date, name = names("end", request.roles.end) or [""]
    if not name or name in joined.table.frame:
        return joined
    measure = Measure(
        events=outcome.events,
        key=outcome.key,
        reading=outcome.reading,
        aggregate="max",
        column=name,
        of_times=True,
        column_date=date[0] if date else None,
    )
    ends = tally_events(measure, index, None).latest_times().alias(name)
    return replace(joined.adding([ends]), roles={**joined.roles, "end": name})


def _with_outcomes(
    joined: _Joined,
    request: Request,
    tallies: Mapping[str, Tally],
    enrolment: Enrolment | None,
) -> _Joined:
    owner = "unit" if joined.by_unit else "row"
    outcomes, options, warnings = [*tallies], dict(joined.options), [*joined.warnings]
    for name, tally in tallies.items():
        if name in request.roles.columns and name not in request.roles.outcomes:
            raise InputError(f"{name!r} names both a column of the log and an outcome. Rename one.")
        notes = accounts.event_notes(name, tally, owner, is_timed=tally.clock is not None)
        joined = joined.adding([pl.Series(name, tally.aggregate())], *tally.notes, *notes)
        warnings += [*accounts.event_warnings(tally), *early_end_warnings(name, tally, enrolment)]
    if request.metric.name == "ratio":
        options["denominator"] = outcomes.pop()
    if windows := [tally.measure.window for tally in tallies.values() if tally.measure.window]:
        options["window"] = str(max(windows))
    if request.roles.time is None:
        options |= dict.fromkeys(("since", "until", "window"))
    roles = {**joined.roles, "outcomes": tuple(outcomes)}
    return replace(joined, options=options, roles=roles, warnings=tuple(dict.fromkeys(warnings)))


def _with_pre_period(joined: _Joined, request: Request, tallies: Mapping[str, Tally]) -> _Joined:
    covariates: dict[str, Floats] = {}
    for name, tally in tallies.items():
        covariates |= pre_period_covariates(name, tally)
    series = [pl.Series(name, values) for name, values in covariates.items()]
    roles = {**joined.roles, "covariates": (*request.roles.covariates, *covariates)}
    return replace(joined.adding(series), roles=roles, pre_period=tuple(covariates))


def _without_units(joined: _Joined, given: object) -> _Joined:
    labels = named_units(given)
    note = dropped_note(labels, labels.is_in(joined.keys.implode()).to_numpy().astype(int))
    kept = ~joined.keys.is_in(labels.implode()).to_numpy()
    joined = replace(joined, table=joined.table.only(kept), keys=joined.keys.filter(kept))
    return replace(joined.adding([], note), options={**joined.options, "drop_units": None})
