"""What the keywords ask of a table of events, and the keywords that cannot go with one."""

from collections.abc import Mapping
from typing import Any, cast

from dml4ssi.analysis.options import window_of
from dml4ssi.analysis.request import Request
from dml4ssi.errors import InputError, UnknownColumn, suggestion
from dml4ssi.joins.measure import Measure
from dml4ssi.keywords.declaration import declared
from dml4ssi.keywords.shared import EventOptions, SharedOptions
from dml4ssi.keywords.types import Aggregate
from dml4ssi.log.roles import moment, names
from dml4ssi.read.files import is_path
from dml4ssi.read.names import listing, normalised
from dml4ssi.read.parse.times import Moment, moment_name
from dml4ssi.read.table import Source, column_names

NO_TIME = "none"  # as event_time
# The keywords that make up one measure, in which a ratio's denominator may differ.
MEASURE_KEYS = (*EventOptions.__annotations__, "outcome", "window", "fill_missing")
_NAMES = {"count": "events", "any": "any event"}  # of an outcome that has no column


def measures_of(request: Request, key: str, *, by_unit: bool) -> dict[str, Measure]:
    """Each outcome by its name, and last a ratio's denominator."""
    shared = {name: request.options.get(name) for name in MEASURE_KEYS}
    measures = {}
    for outcome in request.roles.outcomes or [None]:
        measure = _measure(request, {**shared, "outcome": outcome}, key, by_unit)
        measures[outcome or _NAMES[measure.aggregate]] = measure
    if request.metric.name == "ratio":
        own = _denominator_keywords(request.options["denominator"])
        measure = _measure(request, {**shared, **own}, key, by_unit)
        name = measure.column or _NAMES[measure.aggregate]
        measures[f"{name} (denominator)" if name in measures else name] = measure
    return measures


def _denominator_keywords(given: object) -> dict[str, Any]:
    """A column is summed, and with none the events are counted."""
    if not isinstance(given, Mapping):
        return {"outcome": given, "aggregate": None}
    declarations = declared(EventOptions)
    for name, value in given.items():
        if name not in MEASURE_KEYS:
            raise InputError(
                f"A denominator takes {listing(MEASURE_KEYS)}, not {name!r}."
                + suggestion(str(name), MEASURE_KEYS)
            )
        if name in declarations and value is not None and (check := declarations[name].check):
            check(name, value)
    # What describes the numerator's table does not carry over to another.
    of_table = ("event_time", "event_key", "where") if "events" in given else ()
    return {**dict.fromkeys(("outcome", "aggregate", *of_table)), **given}


def _measure(request: Request, keywords: Mapping[str, Any], key: str, by_unit: bool) -> Measure:
    column = keywords["outcome"]
    aggregate: Aggregate = keywords["aggregate"] or ("count" if column is None else "sum")
    if column is None and aggregate not in _NAMES:
        raise InputError(f'aggregate="{aggregate}" needs outcome (--outcome) to name a column.')
    events = request.log if keywords["events"] is None else keywords["events"]
    if is_path(events) and str(events) == "-":
        raise InputError("Events are read more than once, so save them to a file, and name that.")
    window = window_of(cast(SharedOptions, keywords))
    time = _event_time(request, events, keywords["event_time"], by_unit or window is not None)
    return Measure(
        events=events,
        key=keywords["event_key"] or key,
        reading=request.reading,
        aggregate=aggregate,
        column=column,
        time=time,
        where=keywords["where"] or {},
        window=window,
        fill=keywords["fill_missing"],
        left_joined=is_same_table(events, request.log) and time != request.roles.time,
    )


def is_same_table(first: Source, second: Source) -> bool:
    return first is second or (is_path(first) and is_path(second) and str(first) == str(second))


def _event_time(request: Request, events: Source, given: Any, matters: bool) -> Moment | None:
    """The stated column, or else the one named like the log's. If time `matters`, one is needed."""
    log_time = request.roles.time
    has_start = log_time is not None or request.options["since"] is not None
    if given == NO_TIME or not has_start:  # a note then says that all of them count
        return None
    if given is not None:
        return moment("event_time", given)
    present = column_names(events, request.reading)
    if log_time and {*map(normalised, names("time", log_time))} <= {*map(normalised, present)}:
        return log_time
    if not matters:
        return None
    lacking = f"The events have no column {moment_name(log_time)!r}. " if log_time else ""
    raise UnknownColumn(
        f"{lacking}Say when each event happened in event_time (--event-time), so that those from "
        f'before exposure do not count; or give "{NO_TIME}" if all are to. The columns are '
        f"{listing(present)}."
    )


def require_joinable(request: Request, *, by_unit: bool) -> None:
    """`by_unit` says that the log is to shrink to a row for each unit."""
    options, metric = request.options, request.metric.name
    refusals = {
        "cluster": "Further tables are joined here, piece by piece or in their database. Leave out "
        "cluster (--cluster).",
        "auxiliary": "An auxiliary log cannot be joined to further tables. Leave it out.",
    }
    if by_unit:
        refusals["end"] = (
            "end needs every row of the log, and with events each unit keeps only its first. Join "
            "on the rows' ids with key (--key), or leave out end."
        )
        refusals["weights"] = "With events each unit counts once. Leave out weights (--weights)."
    for name, text in refusals.items():
        if options.get(name) is not None:
            raise InputError(text)
    if metric in ("total", "count") and by_unit:
        aggregate = "sum" if metric == "total" else "count"
        raise InputError(
            f"A {metric} is for each unit of time. With events, ask for the mean, with aggregate="
            f'"{aggregate}" (--aggregate {aggregate}), which is for each unit.'
        )
    if by_unit and options["planned"] is not None and options["window"] is None:
        raise InputError(
            "With planned looks, events need a window (--window), such as 7d. Without one, a "
            "unit's outcome keeps growing from look to look, which the plan does not allow for."
        )
