"""What an analysis returns, and its stored form."""

import os
import re
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import asdict, dataclass, field, fields, is_dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np

from dml4ssi._version import __version__
from dml4ssi.arrays import Floats
from dml4ssi.errors import InputError
from dml4ssi.inference.sensitivity import Bounds, Sensitivity

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
_OPTIONAL = ("n_treated", "n_control", "units", "look", "sensitivity")  # stored where not None
SLIGHT_SHARE = 0.01  # of the rows or units; a fault in no more does not hold a decision back
OVER_STRETCHES = "Totals are taken over stretches of time, so n and scores count those, not rows."

# How the warnings open that count dropped, stray or mislabelled rows, and units in both arms.
_ROWS = re.compile(
    r"(?:Dropped|Left out|The treatment of) \D*?(?:'.*?' has )?([\d,]+) (?:row|stray)"
)
_UNITS = re.compile(r"([\d,]+) of the [\d,]+ units in ")

PlotKind = Literal[
    "timeline",
    "running",
    "overlap",
    "autocorrelation",
    "comparison",
    "carryover",
    "launch",
    "segments",
]


@dataclass(frozen=True)
class Estimate:
    """A secondary estimate: a lift, a segment's effect, a point on the carryover curve."""

    name: str
    estimate: float
    std_error: float
    ci_lower: float
    ci_upper: float
    p_value: float
    n: int
    adjusted_p_value: float | None = None


def numbers(found: "Estimate | Result") -> dict[str, Any]:
    """The estimate, its standard error, its interval and its p-value, by their fields' names."""
    names = "estimate", "std_error", "ci_lower", "ci_upper", "p_value"
    return {name: getattr(found, name) for name in names}


@dataclass(frozen=True)
class Check:
    """One diagnostic: what was found, and what to do if it did not pass."""

    name: str
    passed: bool
    finding: str
    remedy: str
    value: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "passed", bool(self.passed))  # NumPy's is no JSON value


@dataclass(frozen=True)
class Look:
    """Which of a plan's looks a result is."""

    number: int
    looks: int
    planned: str
    nominal_level: float  # of this look's interval, taken alone
    due: str
    next_due: str | None
    later_rows: int  # that the log holds beyond it

    @property
    def is_last(self) -> bool:
        return self.number == self.looks


@dataclass(frozen=True, repr=False)
class Result:
    """An effect with its interval, and the reasons, if any, to doubt it.

    docs/reference.md describes every field.
    """

    effect: str
    estimator: str
    outcome: str | None
    treatment: str | None
    estimate: float
    std_error: float
    ci_lower: float
    ci_upper: float
    p_value: float
    level: float
    n: int
    variance: str
    dof: float | None = None
    metric: str = "mean"
    adjusted_p_value: float | None = None
    baseline: float | None = None
    lift: Estimate | None = None
    direct: Estimate | None = None
    spillover: Estimate | None = None
    ab_difference: Estimate | None = None
    segments: tuple[Estimate, ...] = ()
    carryover_curve: tuple[Estimate, ...] = ()
    comparisons: tuple[Estimate, ...] = ()
    clipped: int = 0
    left_out: Mapping[str, int] = field(default_factory=dict, hash=False)
    checks: tuple[Check, ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    settings: Mapping[str, Any] = field(default_factory=dict, hash=False)
    version: str = __version__
    scores: Floats = field(default_factory=lambda: np.empty(0), compare=False)
    series: Mapping[str, Any] = field(default_factory=dict, compare=False)
    n_treated: int | None = None
    n_control: int | None = None
    units: int | None = None
    look: Look | None = None
    sensitivity: Sensitivity | None = None

    def __post_init__(self) -> None:
        self.scores.setflags(write=False)

    @property
    def safe_to_stop(self) -> bool | None:
        """Whether the plan is over, or the sign settled beyond doubt. None without a plan."""
        if self.look is None:
            return None
        return self.look.is_last or (sign_is_settled(self) and not doubts(self))

    def to_dict(self, *, arrays: bool = False) -> dict[str, Any]:
        """Plain values, ready for JSON. `arrays` adds the scores and the data behind the plots."""
        skipped = [name for name in _OPTIONAL if getattr(self, name) is None]
        skipped += [] if arrays else ["scores", "series"]
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in skipped}
        values |= {} if self.look is None else {"safe_to_stop": self.safe_to_stop}
        return {"format_version": FORMAT_VERSION, **{k: _plain(v) for k, v in values.items()}}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Result":
        """Rebuild a result from `to_dict` or from the command's JSON."""
        values = dict(stored)
        _check_format(values.pop("format_version", None))
        values.pop("safe_to_stop", None)
        try:
            if values.get("look"):
                values["look"] = Look(**values["look"])
            if found := values.get("sensitivity"):
                values["sensitivity"] = Sensitivity(**found | {"bounds": Bounds(**found["bounds"])})
            for name in ("lift", "direct", "spillover", "ab_difference"):
                values[name] = values[name] and Estimate(**values[name])
            for name in ("segments", "carryover_curve", "comparisons"):
                values[name] = tuple(Estimate(**entry) for entry in values[name])
            values["checks"] = tuple(Check(**entry) for entry in values["checks"])
            values["warnings"], values["notes"] = tuple(values["warnings"]), tuple(values["notes"])
            values["scores"] = np.array(values.get("scores", ()), np.float64)
            return cls(**values)
        except (KeyError, TypeError) as error:
            raise InputError(f"This is not a whole stored result: {error}.") from error

    def __reduce__(self) -> tuple[Any, ...]:
        stored = {**self.to_dict(), "scores": self.scores, "series": self.series}
        return Result.from_dict, (stored,)

    def plot(self, kind: PlotKind) -> "Figure":
        """One of the report's plots, as a Matplotlib figure."""
        from dml4ssi.report.plots import plot

        return plot(self, kind)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write a self-contained HTML page."""
        Results((self,)).report(path)

    def __repr__(self) -> str:
        return repr(Results((self,)))

    def _repr_html_(self) -> str:
        return Results((self,))._repr_html_()


@dataclass(frozen=True, repr=False)
class Results(Sequence[Result]):
    """Several outcomes, arms or estimators, side by side. Index by position or by name."""

    results: tuple[Result, ...]

    def __len__(self) -> int:
        return len(self.results)

    @overload
    def __getitem__(self, key: int | str) -> Result: ...
    @overload
    def __getitem__(self, key: slice) -> Sequence[Result]: ...
    def __getitem__(self, key: int | str | slice) -> Result | Sequence[Result]:
        if not isinstance(key, str):
            return self.results[key]
        found = [r for r in self.results if key in (r.outcome, r.estimator)]
        found = found or [r for r in self.results if key == arm_of(r)]
        if len(found) != 1:
            raise KeyError(f"{len(found)} results have the outcome, estimator or arm {key!r}.")
        return found[0]

    def to_dict(self, *, arrays: bool = False) -> dict[str, Any]:
        """Plain values, ready for JSON, with one entry of "results" for each Result."""
        listed = [result.to_dict(arrays=arrays) for result in self.results]
        return {"format_version": FORMAT_VERSION, "results": listed}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Results":
        """Rebuild the results from `to_dict` or from the command's JSON."""
        _check_format(stored.get("format_version"))
        return cls(tuple(Result.from_dict(entry) for entry in stored.get("results", [stored])))

    def to_frame(self) -> "pl.DataFrame":
        """One row for each result."""
        import polars as pl

        columns = ["outcome", "estimator", *(f.name for f in fields(Estimate)[1:])]
        table = pl.DataFrame({name: [getattr(r, name) for r in self.results] for name in columns})
        arms = [arm_of(result) for result in self.results]
        return table.insert_column(1, pl.Series("treated", arms)) if len({*arms}) > 1 else table

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write a self-contained HTML page."""
        from dml4ssi.report.page import write_page

        write_page(self.results, path)

    def __repr__(self) -> str:
        from dml4ssi.report.text import results_text

        return results_text(self.results)

    def _repr_html_(self) -> str:
        from dml4ssi.report.page import notebook_table

        return notebook_table(self.results)


def arm_of(result: Result) -> str:
    """The treated arm's label, if the caller named it."""
    return str(result.settings.get("treated", ""))


def failures(checks: Sequence[Check]) -> list[str]:
    return [f"{check.finding} {check.remedy}" for check in checks if not check.passed]


def sign_is_settled(result: Result) -> bool:
    """Whether the interval excludes zero, even allowing for the other outcomes and arms."""
    adjusted = result.adjusted_p_value or 0
    return (result.ci_lower > 0 or result.ci_upper < 0) and adjusted <= 1 - result.level


def doubts(result: Result) -> list[str]:
    """The warnings that bear on a decision: not those of segments, or of a few faulty rows."""
    wholes = (_ROWS, result.n + sum(result.left_out.values())), (_UNITS, result.units or 0)

    def bears(warning: str) -> bool:
        for opening, whole in wholes:
            if faulty := opening.match(warning):
                return int(faulty[1].replace(",", "")) > SLIGHT_SHARE * whole
        return not warning.startswith("Segments ")

    return [*filter(bears, result.warnings)]


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's adjusted p-values, which hold the chance of any false positive."""
    order = np.argsort(p_values, kind="stable")
    scaled = np.asarray(p_values)[order] * np.arange(len(order), 0, -1)
    adjusted = np.empty(len(order))
    adjusted[order] = np.minimum(np.maximum.accumulate(scaled), 1)
    return [float(p) for p in adjusted]


def adjust_outcomes(results: Sequence[Result]) -> Results:
    """Adjust each estimator's p-values for the number of outcomes and arms."""
    adjusted = list(results)
    for estimator in {result.estimator for result in results}:
        family = [i for i, result in enumerate(results) if result.estimator == estimator]
        if len(family) > 1:
            for i, p in zip(family, holm([results[i].p_value for i in family]), strict=True):
                adjusted[i] = replace(results[i], adjusted_p_value=p)
    return Results(tuple(adjusted))


def _check_format(version: object) -> None:
    if version != FORMAT_VERSION:
        raise InputError(
            f"This result has format version {version!r}, and this release reads version "
            f"{FORMAT_VERSION}. If a later release wrote it, upgrade dml4ssi."
        )


def _plain(value: Any) -> Any:
    if is_dataclass(value) and not isinstance(value, type):
        return asdict(value)
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray) else deepcopy(value)
