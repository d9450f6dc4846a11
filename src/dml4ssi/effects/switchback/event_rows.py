"""A switchback's table of events, whose own rows are analysed in place of the log's."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import polars as pl

from dml4ssi.analysis import Request
from dml4ssi.analysis.dataset import all_roles
from dml4ssi.analysis.measures import is_same_table
from dml4ssi.analysis.options import reading_of
from dml4ssi.effects.switchback.block_log import design_of_events
from dml4ssi.errors import InputError, UnknownColumn, counted
from dml4ssi.joins.filters import filter_text, matching, no_match_error, values_seen
from dml4ssi.keywords.effects import GlobalKeywords
from dml4ssi.keywords.shared import EventOptions, has_events
from dml4ssi.keywords.types import Filter
from dml4ssi.log.roles import moment, names
from dml4ssi.read.files import is_path
from dml4ssi.read.names import Wanted, match_columns, normalised
from dml4ssi.read.parse import columns
from dml4ssi.read.table import Source, Table, column_names, load_table, stack_frames
from dml4ssi.remarks import Remark

# For each aggregate and the metric that was stated, the metric that they mean together.
_METRICS = {
    ("sum", "mean"): "total",
    ("sum", "total"): "total",
    ("sum", "ratio"): "ratio",
    ("count", "mean"): "count",
    ("count", "total"): "count",
    ("count", "count"): "count",
    ("count", "ratio"): "ratio",
    ("mean", "mean"): "mean",
}
_COUNTED, _DENOMINATOR = "events", "denominator"  # the columns of a ratio's sides
_MEAN_OF_EVENTS = Remark(
    "events_as_rows",
    'The metric is the mean of an event. For their total in each hour, give aggregate="sum".',
)


class _Side(NamedTuple):
    """The events of a metric, or of one side of a ratio."""

    source: Source
    time: tuple[str, ...]
    market: tuple[str, ...]
    where: Filter | None
    outcome: str | None  # None counts them

    @staticmethod
    def of(log: Source, keywords: Mapping[str, Any]) -> "_Side":
        time = names("event_time", keywords["event_time"] or keywords["time"])
        if time in ((), ("none",)):
            raise InputError(
                "In a switchback an event's time gives its arm. Name that column in event_time "
                "(--event-time)."
            )
        if keywords["event_key"] is not None and keywords["market"] is None:
            raise InputError(
                "In a switchback event_key is the events' name for the market, so it needs market "
                "(--market). To join the events to the log's rows, give key (--key)."
            )
        return _Side(
            source=log if keywords["events"] is None else keywords["events"],
            time=time,
            market=names("event_key", keywords["event_key"] or keywords["market"]),
            where=keywords["where"],
            outcome=None if keywords["aggregate"] == "count" else keywords["outcome"],
        )

    def read(self, wanted: list[str], request: Request) -> Table:
        """The events that count, with a note on the others."""
        wanted = [*dict.fromkeys([*wanted, *(self.where or ())])]
        table = load_table(self.source, wanted, request.reading, work=request.work)
        if not self.where:
            return table
        counts = matching(table, self.where)
        if not counts.any():
            raise no_match_error("where", self.where, values_seen(table, self.where))
        text = (
            f"{counts.sum():,} of {counted(len(counts), 'event')} count: those in which "
            f"{filter_text(self.where)}."
        )
        note = Remark("events_as_rows", text, n=counts.sum())
        return replace(table, notes=(*table.notes, note)).only(counts)


@dataclass(frozen=True)
class EventRows:
    """A call with events, restated as one whose log they are."""

    keywords: GlobalKeywords
    sides: tuple[_Side, ...]  # two, for a ratio of events that differ
    as_stated: Mapping[str, object]  # what was restated, for the result's settings
    notes: tuple[Remark, ...]

    def as_log(self, request: Request) -> Request:
        """The request that the restated keywords gave, with the events as its log."""
        request = replace(request, own={**request.own, **self.as_stated})
        first = self.sides[0]
        if request.options["cluster"] is not None:
            if first.where or len(self.sides) > 1:
                raise InputError(
                    "On a cluster, a switchback's events cannot be filtered or stacked. Export the "
                    "rows that count as one table, or leave cluster out."
                )
            return replace(request, log=first.source)
        roles = all_roles(request)
        if self.keywords["treatment"] is None:
            roles = replace(roles, treatment=None)
        if len(self.sides) == 1:
            table = first.read(roles.columns, request)
        else:
            table = self._stacked(replace(roles, outcomes=()).columns, request)
        return replace(request, log=replace(table, notes=(*table.notes, *self.notes)))

    def _stacked(self, shared: list[str], request: Request) -> Table:
        """Both sides' events, each with zero in the other's column. Only their totals matter."""
        first = self.sides[0]
        outcomes = str(self.keywords["outcome"]), _DENOMINATOR
        frames = {}
        notes: list[Remark] = []
        for side, (own, other) in zip(self.sides, (outcomes, outcomes[::-1]), strict=True):
            if len(side.time) != len(first.time):
                raise InputError("event_time must name as many columns on both sides of a ratio.")
            name_of = {name: name for name in shared}
            name_of |= zip(first.time + first.market, side.time + side.market, strict=True)
            table = side.read([*name_of.values(), *names("outcome", side.outcome)], request)
            ones = np.ones(table.frame.height)
            values = ones if side.outcome is None else columns.numbers(table, side.outcome)
            kept = {name: table.frame[theirs] for name, theirs in name_of.items()}
            frames[own] = pl.DataFrame({**kept, own: values, other: 0 * ones})
            notes += table.notes
        frame = stack_frames(frames, Wanted((*shared, *outcomes)), table.decimal_hint)
        return Table(frame, request.reading, (*dict.fromkeys(notes),), (), table.decimal_hint)


def event_rows(log: Source, keywords: GlobalKeywords) -> EventRows | None:
    """None unless there are events, and no key to join them to the log's rows."""
    given: Mapping[str, Any] = keywords
    if given["key"] is not None or not has_events(given):
        return None
    if given["exposure"] is not None:
        raise InputError("In a switchback every row is exposed. Choose rows with where (--where).")
    side = _Side.of(log, given)
    sides, measure = _measure(log, side, given)
    changes: dict[str, Any] = {
        **dict.fromkeys(EventOptions.__annotations__),
        **measure,
        "time": moment("event_time", side.time),
        "market": next(iter(side.market), None),
    }
    present = _columns_of(sides, given)
    changes |= design_of_events(log, side.source, present, given)
    if measure["metric"] in ("total", "count", "ratio"):  # which use none, so none need be there
        covariates = names("covariates", given["covariates"])
        changes["covariates"] = [name for name in covariates if normalised(name) in present]
    as_stated = {name: given[name] for name in changes if name != "metric"}
    notes: tuple[Remark, ...] = ()
    if given["aggregate"] is None and measure["metric"] == "mean":
        notes = (_MEAN_OF_EVENTS,)
    restated = cast(GlobalKeywords, {**given, **changes})
    return EventRows(restated, sides, {"log": log, **as_stated}, notes)


def _columns_of(sides: tuple[_Side, ...], given: Mapping[str, Any]) -> set[str]:
    """The normalised names that every side has."""
    if any(is_path(side.source) and side.source in ("-", ["-"]) for side in sides):
        raise InputError("Events are read more than once, so they cannot be piped in. Save them.")
    reading = reading_of(given)
    present = []
    for side in sides:
        listed = column_names(side.source, reading)
        try:
            match_columns(side.time + side.market, listed)
        except UnknownColumn as error:
            raise UnknownColumn(
                f"In the events: {error} Name their time in event_time (--event-time), and their "
                "market in event_key (--event-key), if those are not named as in the log."
            ) from None
        present.append({*map(normalised, listed)})
    return set.intersection(*present)


def _measure(
    log: Source, side: _Side, given: Mapping[str, Any]
) -> tuple[tuple[_Side, ...], dict[str, Any]]:
    """The tables to read, and the metric, the outcome and the denominator on their rows."""
    metric = _metric(given)
    denominator = given["denominator"]
    if metric != "ratio" or (side.outcome is not None and not isinstance(denominator, Mapping)):
        return (side,), {"metric": metric, "outcome": side.outcome}
    if not isinstance(denominator, Mapping):
        denominator = {"outcome": denominator, "aggregate": None}
    own = denominator.keys() - {"outcome", *EventOptions.__annotations__}
    if unknown := {name for name in own if denominator[name] not in (None, given.get(name))}:
        raise InputError(f"In a switchback, a denominator takes no {min(unknown)} of its own.")
    if "outcome" in denominator:
        denominator = {"aggregate": None, **denominator}
    _metric({**given, **denominator})  # for its refusals
    below = _Side.of(log, {**given, **denominator})
    same_rows = is_same_table(side.source, below.source) and side[1:-1] == below[1:-1]
    if same_rows and side.outcome is not None:
        return (side,), {"metric": metric, "outcome": side.outcome, "denominator": below.outcome}
    if given["cap"] is not None or not isinstance(side.outcome, str | None):
        raise InputError(
            "In a switchback, a ratio of different events takes one outcome, and no cap."
        )
    outcome = side.outcome or _COUNTED
    return (side, below), {"metric": metric, "outcome": outcome, "denominator": _DENOMINATOR}


def _metric(given: Mapping[str, Any]) -> str:
    aggregate, metric = given["aggregate"], str(given["metric"])
    if aggregate is None:
        if given["outcome"] is not None:
            return metric
        aggregate = "count"
    if (aggregate, metric) in _METRICS:
        return _METRICS[aggregate, metric]
    if aggregate in ("any", "max"):
        raise InputError(
            f'aggregate="{aggregate}" needs a row to gather events for, and a switchback has no '
            'units. Give "sum", "count" or "mean", or join the events to a log of requests with '
            "key (--key)."
        )
    raise InputError(
        f'In a switchback each event is a row, so aggregate="{aggregate}" does not go with '
        f'metric="{metric}". Name an outcome, and leave out one of the two.'
    )
