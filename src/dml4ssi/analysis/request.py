"""What the caller asked for, checked before any of the log is read."""

import os
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field, fields, is_dataclass
from datetime import date, timedelta
from typing import Any

import numpy as np

from dml4ssi.analysis.options import metric_of, reading_of
from dml4ssi.inference.metrics import Metric, Total
from dml4ssi.keywords.shared import SharedOptions
from dml4ssi.log import Roles
from dml4ssi.log.jobs import IN_PROGRESS
from dml4ssi.log.period import Instant
from dml4ssi.log.sorting import TieOrder
from dml4ssi.read.limits import Work
from dml4ssi.read.table import Reading, Source, Table
from dml4ssi.remarks import Remark

_OF_TABLES = ("where", "exposure", "denominator")  # keywords whose mappings are no tables
_CHANGED_BY_JOIN = (
    "outcome",
    "covariates",
    "denominator",
    "since",
    "until",
    "window",
    "drop_units",
)


@dataclass(frozen=True)
class Join:
    """What is known of a table that was joined from several."""

    stated: Mapping[str, Any]  # the request's record, as the caller made it
    by_unit: bool = False  # it has a row for each unit, in place of the log's rows
    exported: Instant | None = None  # as the events show it, where `until` does not say
    warnings: tuple[Remark, ...] = ()


@dataclass(frozen=True)
class Request:
    """One call of an effect: its log, the columns' roles and its keywords."""

    effect: str  # its name among the registered effects
    log: Source
    roles: Roles
    options: SharedOptions
    estimators: Sequence[str] = ("dml",)
    own: Mapping[str, object] = field(default_factory=dict)  # the effect's further keywords
    tie_order: TieOrder = "arbitrary"
    needs_clock: bool = False  # the design is in clock time, so `time` has to hold dates and times
    job_state: tuple[str, ...] = (IN_PROGRESS,)  # the columns that `end` gives
    cuts_time: bool = False  # the estimand cuts time into cells of its own, for totals
    chances: tuple[float | str, ...] = ()  # of the arms, as far as the caller stated them
    arm: int = 0  # which of several treated arms this is
    table: Table | None = None  # the log, if it has been read already
    join: Join | None = None  # if that table was joined from several
    pre_period: tuple[str, ...] = ()  # the covariates that were made from before the experiment
    work: Work = field(default_factory=Work)  # the memory that the analysis takes

    @property
    def metric(self) -> Metric:
        return metric_of(self.options)

    @property
    def by_unit(self) -> bool:
        """Whether a join has left a row for each unit, and so none to cluster by."""
        return self.join is not None and self.join.by_unit

    @property
    def reading(self) -> Reading:
        return reading_of(self.options)

    @property
    def record(self) -> dict[str, Any]:
        """The request in plain values, so that the run can be repeated."""
        roles, metric = self.roles, self.metric
        settings = {
            "log": self.log,
            "outcome": _one_or_all(roles.outcomes),
            "treatment": roles.treatment,
            "estimator": _one_or_all(self.estimators),
            **self.options,
            **vars(self.reading),
            "state": roles.state or None,
            "covariates": roles.covariates or None,
            "metric": None if metric.name == "mean" else metric.name,
            "per": metric.per if isinstance(metric, Total) else None,
            **self.own,
        }
        if self.join is not None:
            settings |= {name: self.join.stated.get(name) for name in _CHANGED_BY_JOIN}
        given = {name: value for name, value in settings.items() if value is not None}
        return {name: _plain_keyword(name, value) for name, value in given.items()}


def _plain_keyword(name: str, value: object) -> Any:
    if name not in _OF_TABLES or not isinstance(value, Mapping):
        return plain_setting(sorted(value, key=str) if isinstance(value, Set) else value)
    return {str(key): _plain_keyword(key, item) for key, item in value.items()}


def further_tables(keywords: Mapping[str, Any]) -> list[Source]:
    """The tables besides the log that some keywords, flags or settings name."""
    tables = [keywords.get(name) for name in ("auxiliary", "neighbors", "events", "attributes")]
    if isinstance(denominator := keywords.get("denominator"), Mapping):
        tables.append(denominator.get("events"))
    return tables


def _one_or_all(names: Sequence[str]) -> str | Sequence[str] | None:
    return names[0] if len(names) == 1 else names or None


def plain_setting(value: object) -> Any:
    """A keyword's value as JSON can hold it. A table or a function leaves only its type's name."""
    if isinstance(value, np.datetime64):  # whose nanoseconds would become a bare number
        return str(value)
    if isinstance(value, np.timedelta64):
        value = value.astype("timedelta64[us]")
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple) and not any(isinstance(v, list | tuple) for v in value):
        return [plain_setting(item) for item in value]
    if is_dataclass(value) and hasattr(value, "block"):  # a design
        settings = {field.name: getattr(value, field.name) for field in fields(value)}
        arguments = [
            f"{name}={plain_setting(setting)!r}"
            for name, setting in settings.items()
            if setting is not None and setting is not False
        ]
        return f"{type(value).__name__}({', '.join(arguments)})"
    if hasattr(value, "get_params"):  # a scikit-learn estimator
        return " ".join(repr(value).split())
    if isinstance(value, date | timedelta):
        return str(value)
    return f"<{type(value).__name__}>"
