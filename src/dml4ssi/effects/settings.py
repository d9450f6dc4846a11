"""The keywords that mean the same in every estimator."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from datetime import date, timedelta
from typing import Any, Literal, TypedDict

import numpy as np

from dml4ssi.errors import InputError, require_between, require_choice, require_whole, suggestion
from dml4ssi.inference.variance import METHODS, Method
from dml4ssi.learn.supplied import check_learner
from dml4ssi.log.roles import Roles
from dml4ssi.read.table import Reading, Source


class Options(TypedDict, total=False):
    """Keywords shared by the estimators. docs/reference.md describes each."""

    time: str | None
    market: str | None
    treated: object
    control: object
    segment: str | None
    drop_missing: bool
    auxiliary: Source
    outcome_learner: Any
    folds: int | None
    gap: int | None
    variance: Method | None
    lags: int | None
    batch_exponent: float
    level: float
    seed: int
    cluster: Any
    encoding: str | None
    separator: str | None
    decimal: Literal[".", ","] | None
    date_order: Literal["dmy", "mdy", "ymd"] | None
    time_zone: str | None
    sheet: str | None


@dataclass(frozen=True)
class Settings(Reading):
    """Options, checked and with their defaults."""

    time: str | None = None
    market: str | None = None
    treated: object = None
    control: object = None
    segment: str | None = None
    drop_missing: bool = False
    auxiliary: Source = None
    outcome_learner: Any = None
    folds: int | None = None
    gap: int | None = None
    variance: Method | None = None  # the estimator's own: "auto", except for the baselines
    lags: int | None = None
    batch_exponent: float = 0.5
    level: float = 0.95
    seed: int = 0
    cluster: Any = None

    @staticmethod
    def of(options: Mapping[str, Any], unsupported: tuple[str, ...] = ()) -> "Settings":
        known = [f.name for f in fields(Settings)]
        for name, value in options.items():
            if name not in known:
                raise TypeError(f"Unexpected keyword {name!r}.{suggestion(name, known)}")
            if name in unsupported and value is not None:
                raise InputError(f"{name} does not apply to this analysis. Leave it out.")
        settings = Settings(**options)
        settings._check()
        return settings

    def _check(self) -> None:
        require_between("level", self.level, 0, 1)
        require_between("batch_exponent", self.batch_exponent, 0, 1)
        require_whole("seed", self.seed, 0)
        require_between("seed", self.seed, -1, 2**31)
        for name, least in (("folds", 2), ("gap", 0), ("lags", 0)):
            if getattr(self, name) is not None:
                require_whole(name, getattr(self, name), least)
        if self.variance is not None:
            require_choice("variance", self.variance, METHODS)
        if self.lags is not None and self.variance != "m-dependent":
            raise InputError('lags applies only to variance="m-dependent".')
        if self.outcome_learner is not None:
            check_learner("outcome_learner", self.outcome_learner)
        if self.cluster is not None and self.variance not in (None, "auto"):
            raise InputError(
                f'variance="{self.variance}" needs every score in one place. On a cluster, use '
                'variance="auto".'
            )

    @property
    def reading(self) -> Reading:
        return Reading(**{f.name: getattr(self, f.name) for f in fields(Reading)})

    def record(
        self, log: Source, roles: Roles, estimators: Sequence[str], **more: object
    ) -> dict[str, Any]:
        """What was asked for, in plain values, so that the run can be repeated."""
        given = {f.name: getattr(self, f.name) for f in fields(self)}
        named = {
            "log": log,
            "outcome": roles.outcomes[0] if len(roles.outcomes) == 1 else roles.outcomes or None,
            "treatment": roles.treatment,
            "state": roles.state or None,
            "covariates": roles.covariates or None,
            "estimator": estimators[0] if len(estimators) == 1 else estimators,
        }
        return {k: plain_setting(v) for k, v in {**named, **more, **given}.items() if v is not None}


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
