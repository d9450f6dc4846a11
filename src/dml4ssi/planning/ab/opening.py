"""Opening an A/B test's history: its clock, its further tables and its pre-period."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dml4ssi.analysis import Request
from dml4ssi.analysis.dataset import all_roles
from dml4ssi.analysis.dropped_units import without_units
from dml4ssi.analysis.joining import with_joins
from dml4ssi.analysis.measures import is_same_table
from dml4ssi.analysis.options import lookback_of, window_of
from dml4ssi.checks.columns import column_warnings
from dml4ssi.design.spans import DAY, WEEK, Span
from dml4ssi.errors import InputError
from dml4ssi.joins.rows import every_row
from dml4ssi.keywords.trials import PlanKeywords
from dml4ssi.log import InMemory, Log, Roles, only
from dml4ssi.planning.ab.periods import History, OfExposures, Timeline, WithEarlierRows
from dml4ssi.planning.choices import ABTest
from dml4ssi.planning.history import extent_of, history_request, mature_history, step_of
from dml4ssi.planning.replay import without_pauses
from dml4ssi.read.options import NEEDS_CLOCK
from dml4ssi.read.table import Source, Table, load_table
from dml4ssi.remarks import Remark

MOST_TREND = 1.5  # from the first week's rows to the last's, which moves an MDE by a fifth
TREND_Z = 4
_ASKED_FOR = ("outside_period", "immature_rows")  # rows left out by a keyword need only a note


def open_history(
    log: Source, test: ABTest, keywords: PlanKeywords, durations: Sequence[Span]
) -> History:
    """On a clock if the durations are, or with none given, if its rows came over time."""
    on_clock = _are_on_clock(durations, keywords)
    stated = history_request(log, keywords, test.estimand, needs_clock=on_clock)
    request = _loaded(with_joins(stated))
    rows = _without_dropped_units(mature_history(request), request)
    counts_units = request.by_unit
    clock = on_clock or (not durations and rows.time is not None and bool(np.ptp(rows.time)))
    of_columns = column_warnings(rows, rows, len(rows))
    warnings = tuple(each for each in of_columns if each.code not in _ASKED_FOR)
    notes = (note for note in dict.fromkeys((*rows.notes, *of_columns)) if note not in warnings)
    remarks = warnings, tuple(notes)

    history: History
    if clock and counts_units:
        history = _of_exposures(stated, request, *remarks)
    else:
        history = History(
            request, without_pauses(rows), _timeline(rows, clock), *remarks, counts_units
        )
        if clock and _takes_earlier_rows(request):
            assert request.table is not None and rows.wall is not None
            history = WithEarlierRows(
                **vars(history), table=request.table, wall=rows.wall, before=_wanted_before(request)
            )
    for duration in durations:
        _require_whole_dates(duration, history.timeline)
    pauses = [warning for warning in history.log.warnings if warning.code == "history_pauses"]
    return replace(history, warnings=(*history.warnings, *pauses, *_trend(history.timeline)))


def could_take_earlier_rows(history: History) -> bool:
    """Whether its units return, and no pre-period was asked for or turned off."""
    options, accrual = history.request.options, history.accrual
    return (
        history.extent.clock
        and not history.counts_units
        and options["metric"] not in ("total", "count")
        and options["since"] is options["lookback"] is None
        and bool(accrual and accrual.keeps_returning)
    )


def _are_on_clock(durations: Sequence[Span], keywords: PlanKeywords) -> bool:
    kinds = {duration.clock for duration in durations}
    if len(kinds) > 1:
        raise InputError("Give all durations (--durations) as spans of time, or all in rows.")
    if True in kinds and keywords["time"] is None:
        raise InputError(
            f"A duration of {durations[0]} needs time (--time) to say when each row came. Without "
            "one, give durations as numbers of rows, or leave them out."
        )
    return True in kinds


def _loaded(request: Request) -> Request:
    if request.table is not None:
        return request
    columns = all_roles(request).columns
    return replace(
        request, table=load_table(request.log, columns, request.reading, work=request.work)
    )


def _without_dropped_units(log: Log, request: Request) -> Log:
    if request.options["drop_units"] is None:
        return log
    parts, note = without_units(InMemory(log), request.options["drop_units"])
    return replace(only(parts), notes=(*log.notes, note))


def _takes_earlier_rows(request: Request) -> bool:
    """As in the analysis, which has a pre-period only if its log starts before `since`."""
    options = request.options
    is_asked = options["since"] is not None or options["lookback"] is not None
    has_use = request.roles.unit is not None and options["metric"] not in ("total", "count")
    return is_asked and has_use and bool(lookback_of(options).size)


def _wanted_before(request: Request) -> int:
    """With `since`, the caller has set the pre-period aside already."""
    options = request.options
    if options["since"] is not None or options["event_time"] == "none":
        return 0
    window = None if request.by_unit else window_of(options)
    lookback = lookback_of(options).size
    return lookback + (window.size if window and lookback else 0)


def _of_exposures(
    stated: Request, joined: Request, warnings: tuple[Remark, ...], notes: tuple[Remark, ...]
) -> OfExposures:
    """The joined table has only each unit's first exposure, and a period needs its own first."""
    table, options = _exposures(stated), stated.options
    plain = replace(
        joined,
        table=table,
        roles=Roles(time=stated.roles.time, unit=stated.roles.unit),
        options={**joined.options, "metric": "mean", "denominator": None, "quantile": None},
    )
    rows = _without_dropped_units(mature_history(plain), stated)
    assert rows.wall is not None
    history = OfExposures(
        request=stated,
        log=without_pauses(rows),
        timeline=_timeline(rows, clock=True),
        warnings=warnings,
        notes=notes,
        counts_units=True,
        table=table,
        wall=rows.wall,
        before=_wanted_before(joined),
        has_own_events=options["events"] is None or is_same_table(options["events"], stated.log),
    )
    # With one exposure each and no event before it, no later period has a pre-period either.
    if not joined.pre_period and not (history.accrual and history.accrual.keeps_returning):
        return replace(history, before=0)
    return history


def _exposures(request: Request) -> Table:
    roles = request.roles
    wanted = replace(roles, outcomes=(), covariates=()).columns
    exposure = request.options["exposure"] or {}
    return every_row(request.log, wanted, roles.covariates, exposure, request.reading, request.work)


def _timeline(log: Log, clock: bool) -> Timeline:
    if not clock:
        return Timeline(np.arange(len(log)), Span(len(log), clock), step=1, stamp=1)
    wall = without_pauses(log).wall
    if wall is None:
        raise InputError(f"For durations in clock time, {NEEDS_CLOCK}")
    position = wall - wall.min()
    if np.any(position % DAY):
        extent = extent_of(position, clock)
        return Timeline(position, extent, step_of(extent.size, clock), stamp=1)
    gaps = np.diff(np.unique(position))
    step = int(gaps.min()) if len(gaps) else DAY
    return Timeline(position, Span(int(position.max()) + step, clock), step, stamp=step)


def _require_whole_dates(duration: Span, timeline: Timeline) -> None:
    if duration.size % timeline.stamp:
        raise InputError(
            f"The history's times are dates {Span(timeline.stamp, clock=True)} apart, so give "
            f"durations (--durations) that are multiples of that, and not {duration}."
        )


def _trend(timeline: Timeline) -> Iterator[Remark]:
    position, extent, step, _ = timeline
    if not extent.clock or extent.size <= WEEK or WEEK % step:
        return
    ends = Span(min(WEEK, extent.size - WEEK), clock=True)  # so that both have the same weekdays
    first = int(np.sum(position < ends.size))
    last = int(np.sum((extent.size - 1 - position) // ends.size == 0))
    fewer, more = sorted((first, last))
    if more > MOST_TREND * fewer and more - fewer > TREND_Z * (more + fewer) ** 0.5:
        yield Remark(
            "history_trend",
            f"The history has {first:,} rows in its first {ends} and {last:,} in its last, and the "
            "plan goes by its mean traffic. Keep the days that are like those to come, with since "
            "(--since) or until (--until). If it lists only each user's first visit, give every "
            "visit, since an experiment meets returning users anew.",
        )
