"""What the caller asked for, checked before any of the log is read."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from datetime import date, timedelta
from typing import Any

import numpy as np

from dml4ssi.analysis.settings import Settings
from dml4ssi.inference.metrics import Mean, Metric
from dml4ssi.log import Roles
from dml4ssi.log.jobs import IN_PROGRESS
from dml4ssi.read.table import Source


@dataclass(frozen=True)
class Request:
    effect: str  # its name among the registered effects
    log: Source
    roles: Roles
    settings: Settings
    estimators: Sequence[str] = ("dml",)
    own: Mapping[str, object] = field(default_factory=dict)  # the effect's further keywords
    metric: Metric = field(default_factory=Mean)
    keep_tie_order: bool = False  # the order of rows with one time matters, so trust the file's
    job_state: tuple[str, ...] = (IN_PROGRESS,)  # the columns that `end` gives

    @property
    def record(self) -> dict[str, Any]:
        """The request in plain values, so that the run can be repeated."""
        roles, estimators = self.roles, self.estimators
        given = {
            "log": self.log,
            "outcome": roles.outcomes[0] if len(roles.outcomes) == 1 else roles.outcomes or None,
            "treatment": roles.treatment,
            "state": roles.state or None,
            "covariates": roles.covariates or None,
            "estimator": estimators[0] if len(estimators) == 1 else estimators,
            **self.own,
            **vars(self.settings),
        }
        return {name: plain_setting(value) for name, value in given.items() if value is not None}


def plain_setting(value: object) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple):
        return [plain_setting(item) for item in value]
    if is_dataclass(value) and hasattr(value, "block"):
        given = ((f.name, getattr(value, f.name)) for f in fields(value))
        listed = ", ".join(
            f"{k}={plain_setting(v)!r}" for k, v in given if v is not None and v is not False
        )
        return f"{type(value).__name__}({listed})"
    if hasattr(value, "get_params"):
        return " ".join(repr(value).split())
    return str(value) if isinstance(value, date | timedelta) else f"<{type(value).__name__}>"
