"""What an analysis returns, and its stored form."""

import os
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import asdict, dataclass, field, fields, is_dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np

from dml4ssi._version import __version__
from dml4ssi.arrays import Floats
from dml4ssi.errors import InputError
from dml4ssi.inference.levels import Levels
from dml4ssi.inference.migration import with_codes
from dml4ssi.inference.sensitivity import Bounds, Sensitivity
from dml4ssi.remarks import CheckCode, Remark, as_remarks, restored_remarks, stored_remarks

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
# These are stored only where they are not None.
_OPTIONAL = ("n_treated", "n_control", "units", "look", "sensitivity", "levels", "narrowing")
_OPTIONAL_OF_CHECKS = ("p_value", "alpha", "bounds")
_SINGLE_ESTIMATES = ("lift", "direct", "spillover", "ab_difference")
_LISTED_ESTIMATES = ("segments", "carryover_curve", "reach_curve", "comparisons")

# Warnings of faults in some rows or units. In no more than a slight share, they decide nothing.
SLIGHT_SHARE = 0.01
_FAULTY_ROWS = (
    "mislabelled_rows",
    "missing_state",
    "missing_values",
    "mixed_units",
    "stray_labels",
    "stray_times",
)

SLIGHT_NARROWING = 0.01  # of an interval by the pre-period; less is reported as none

PlotKind = Literal[
    "timeline",
    "running",
    "overlap",
    "autocorrelation",
    "comparison",
    "carryover",
    "launch",
    "segments",
    "reach",
    "zones",
]


@dataclass(frozen=True)
class Estimate:
    """A secondary estimate: a lift, a segment's effect, a point on the carryover curve.

    Attributes:
        name: What it estimates.
        estimate: The point estimate. A lift is a fraction of the control level.
        std_error: Its standard error.
        ci_lower: The lower end of its confidence interval, at the result's level.
        ci_upper: The upper end.
        p_value: Two-sided, against zero.
        n: The rows that it rests on.
        adjusted_p_value: Holm's, among the segments.

    Example:
        >>> import dml4ssi as ssi
        >>> log = ssi.world("rental").simulate(5000)
        >>> result = ssi.direct_effect(
        ...     log, outcome="booked", treatment="d", propensity=0.5, segment="keen"
        ... )
        >>> [segment.name for segment in result.segments]
        ['0', '1']
        >>> result.lift.ci_lower > 0
        True

    References:
        docs/reference.md says which fields of a `Result` hold these.
    """

    name: str
    estimate: float
    std_error: float
    ci_lower: float
    ci_upper: float
    p_value: float
    n: int
    adjusted_p_value: float | None = None


def numbers(estimate: "Estimate | Result") -> dict[str, Any]:
    """The estimate, its standard error, its interval and its p-value, by their fields' names."""
    names = "estimate", "std_error", "ci_lower", "ci_upper", "p_value"
    return {name: getattr(estimate, name) for name in names}


@dataclass(frozen=True)
class Check:
    """One diagnostic, such as that for a sample ratio mismatch (SRM).

    Attributes:
        name: Which check it is. If it fails, this is its warning's code.
        passed: Whether it passed.
        finding: What was seen.
        remedy: What to do if it fails.
        value: Its statistic, such as a p-value or a share, if it has one.
        p_value, alpha: If it is a significance test, its p-value and the level at which it fails.
        bounds: If it failed and the fault can be sized, an interval for the effect that allows for
            the fault.

    Example:
        >>> import dml4ssi as ssi
        >>> log = ssi.world("rental").simulate(2000)
        >>> result = ssi.direct_effect(log, outcome="booked", treatment="d", propensity=0.5)
        >>> {check.name: check.passed for check in result.checks}["assignment"]
        True

    References:
        docs/reference.md lists the checks, and docs/coverage.md how often each fires.
    """

    name: CheckCode
    passed: bool
    finding: str
    remedy: str
    value: float | None = None
    p_value: float | None = None
    alpha: float | None = None
    bounds: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "passed", bool(self.passed))  # NumPy's is no JSON value
        if self.bounds is not None:  # JSON gives a list
            object.__setattr__(self, "bounds", (float(self.bounds[0]), float(self.bounds[1])))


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
    """An effect with its confidence interval, and the reasons, if any, to doubt it.

    Attributes:
        effect, estimator, metric, outcome, treatment: What was estimated, and how.
        estimate, std_error, ci_lower, ci_upper, p_value, level: The answer.
        adjusted_p_value: Holm's, over several outcomes and arms.
        n, n_treated, n_control, units: The rows scored, those of each arm, and the units.
        left_out, clipped: The rows left out, by reason; and the propensities that were clipped.
        variance, dof: The variance used, and Student's degrees of freedom, if it has them.
        baseline, lift: The level under control, and the effect as a fraction of it.
        levels: What it takes to compare the effect with any margin in percent.
        direct, spillover, ab_difference: A long-run effect's two parts, and the A/B difference.
            With `neighbors`, the global effect's parts: of a zone's own coin, and of the others'.
        segments, carryover_curve, reach_curve, comparisons: An `Estimate` for each segment, for
            each carryover, for each reach, and for each naive analysis.
        look: Which of the planned looks this is, in a group-sequential test.
        sensitivity: To hidden confounding, where propensities were learned.
        narrowing: The share by which the pre-period (CUPED) made the interval narrower, if any.
        checks: The diagnostics, each a `Check`.
        warnings, notes: Reasons for doubt, and choices made for you. Each is a `Remark`.
        settings, version: What it takes to repeat the run.
        scores, series: Each row's score in time order, and the data behind the plots.

    Example:
        >>> import dml4ssi as ssi
        >>> log = ssi.world("rental").simulate(2000)
        >>> result = ssi.direct_effect(log, outcome="booked", treatment="d", propensity=0.5)
        >>> result.to_frame().select("outcome", "n").rows()
        [('booked', 2000)]
        >>> ssi.Result.from_dict(result.to_dict()) == result
        True

    References:
        docs/reference.md describes every field in full.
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
    warnings: tuple[Remark, ...] = ()
    notes: tuple[Remark, ...] = ()
    settings: Mapping[str, Any] = field(default_factory=dict, hash=False)
    version: str = __version__
    scores: Floats = field(default_factory=lambda: np.empty(0), compare=False)
    series: Mapping[str, Any] = field(default_factory=dict, compare=False)
    n_treated: int | None = None
    n_control: int | None = None
    units: int | None = None
    look: Look | None = None
    sensitivity: Sensitivity | None = None
    levels: Levels | None = None
    reach_curve: tuple[Estimate, ...] = ()
    narrowing: float | None = None

    def __post_init__(self) -> None:
        self.scores.setflags(write=False)
        object.__setattr__(self, "warnings", as_remarks(self.warnings, failures(self.checks)))
        object.__setattr__(self, "notes", as_remarks(self.notes))

    @property
    def safe_to_stop(self) -> bool | None:
        """Whether the plan is over, or the sign settled beyond doubt. None without a plan."""
        if self.look is None:
            return None
        return self.look.is_last or (sign_is_settled(self) and not doubts(self))

    def to_dict(self, *, arrays: bool = False) -> dict[str, Any]:
        """Plain values, ready for JSON. `arrays` adds the scores and the data behind the plots."""
        skipped = [name for name in _OPTIONAL if getattr(self, name) is None]
        if not self.reach_curve:
            skipped.append("reach_curve")
        if not arrays:
            skipped += ["scores", "series"]
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in skipped}
        if self.look is not None:
            values["safe_to_stop"] = self.safe_to_stop
        return {
            "format_version": FORMAT_VERSION,
            **{name: _plain(value) for name, value in values.items()},
            **stored_remarks("warning", self.warnings),
            **stored_remarks("note", self.notes),
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Result":
        """Rebuild a result from `to_dict` or from the command's JSON."""
        _check_format(stored.get("format_version"))
        try:
            return cls(**_restored_fields(with_codes(stored)))
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"This is not a whole stored result: {error}.") from error

    def __reduce__(self) -> tuple[Any, ...]:
        stored = {**self.to_dict(), "scores": self.scores, "series": self.series}
        return Result.from_dict, (stored,)

    def to_frame(self, *, details: bool = False) -> "pl.DataFrame":
        """A Polars frame of one row: the estimate, its standard error, interval and p-value.

        `details` adds a row for each secondary estimate, such as the lift or a segment's effect.
        The columns `field` and `name` then say which it is.
        """
        return Results((self,)).to_frame(details=details)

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
    """Several outcomes, arms or estimators, side by side. Index by position or by name.

    Args:
        results: Each a `Result`.

    Example:
        >>> import dml4ssi as ssi
        >>> log = ssi.world("rental").simulate(2000)
        >>> results = ssi.direct_effect(
        ...     log, outcome="booked", treatment="d", propensity=0.5, estimator=["dml", "naive-ht"]
        ... )
        >>> results["dml"] is results[0]
        True
        >>> results.to_frame()["estimator"].to_list()
        ['dml', 'naive-ht']

    References:
        Each estimator's p-values are adjusted by Holm's (1979) method: see docs/bibliography.md.
    """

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
        matches = [result for result in self.results if key in (result.outcome, result.estimator)]
        if not matches:
            matches = [result for result in self.results if key == arm_of(result)]
        if len(matches) != 1:
            raise KeyError(f"{len(matches)} results have the outcome, estimator or arm {key!r}.")
        return matches[0]

    def to_dict(self, *, arrays: bool = False) -> dict[str, Any]:
        """Plain values, ready for JSON, with one entry of "results" for each Result."""
        listed = [result.to_dict(arrays=arrays) for result in self.results]
        return {"format_version": FORMAT_VERSION, "results": listed}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Results":
        """Rebuild the results from `to_dict` or from the command's JSON."""
        _check_format(stored.get("format_version"))
        return cls(tuple(Result.from_dict(entry) for entry in stored.get("results", [stored])))

    def to_frame(self, *, details: bool = False) -> "pl.DataFrame":
        """A Polars frame with one row for each result. `details` is as in `Result.to_frame`."""
        from dml4ssi.report.frames import results_frame

        return results_frame(self.results, details)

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


def counts_time_cells(result: Result) -> bool:
    """Whether `n` counts cells of time, as a switchback's totals do, in place of rows."""
    return any(note.code == "time_cells" for note in result.notes)


def secondary_estimates(result: Result) -> list[tuple[str, Estimate]]:
    """Every Estimate that the result holds, after the name of its field."""
    single = [(name, getattr(result, name)) for name in _SINGLE_ESTIMATES]
    listed = [(name, estimate) for name in _LISTED_ESTIMATES for estimate in getattr(result, name)]
    return [(name, estimate) for name, estimate in [*single, *listed] if estimate is not None]


def map_estimates(result: Result, change: Callable[[str, Estimate], Estimate]) -> Result:
    """The result with `change(field, estimate)` in place of each of its secondary estimates."""
    changed: dict[str, Any] = {}
    for name, estimate in secondary_estimates(result):
        if name in _SINGLE_ESTIMATES:
            changed[name] = change(name, estimate)
        else:
            changed[name] = (*changed.get(name, ()), change(name, estimate))
    return replace(result, **changed)


def failures(checks: Sequence[Check]) -> list[Remark]:
    """A warning for each failed check, with the check's name as its code."""
    return [
        Remark(check.name, f"{check.finding} {check.remedy}")
        for check in checks
        if not check.passed
    ]


def sign_is_settled(result: Result) -> bool:
    """Whether the interval excludes zero, even allowing for the other outcomes and arms."""
    excludes_zero = result.ci_lower > 0 or result.ci_upper < 0
    return excludes_zero and (result.adjusted_p_value or 0) <= 1 - result.level


def doubts(result: Result) -> list[Remark]:
    """The warnings that bear on a decision: not those of segments, or of a few faulty rows."""

    def bears_on_decision(warning: Remark) -> bool:
        if warning.code in _FAULTY_ROWS and warning.share is not None:
            return warning.share > SLIGHT_SHARE
        return warning.code not in ("thin_segments", "segment_moved_by_treatment")

    return [warning for warning in result.warnings if bears_on_decision(warning)]


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's step-down adjusted p-values, which control the familywise error rate.

    With the m p-values in ascending order, the i-th becomes max over j ≤ i of (m − j + 1)·p_j.
    """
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
            p_values = holm([results[i].p_value for i in family])
            for i, p_value in zip(family, p_values, strict=True):
                adjusted[i] = replace(results[i], adjusted_p_value=p_value)
    return Results(tuple(adjusted))


def _check_format(version: object) -> None:
    if version != FORMAT_VERSION:
        raise InputError(
            f"This result has format version {version!r}, and this release reads version "
            f"{FORMAT_VERSION}. If a later release wrote it, upgrade dml4ssi."
        )


def _restored_fields(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A Result's fields, from their stored form."""
    derived = {
        "format_version",
        "safe_to_stop",
        *stored_remarks("warning", ()),
        *stored_remarks("note", ()),
    }
    values = {name: value for name, value in stored.items() if name not in derived}
    values["warnings"] = restored_remarks("warning", stored)
    values["notes"] = restored_remarks("note", stored)
    values["checks"] = tuple(Check(**entry) for entry in stored["checks"])
    values["scores"] = np.array(stored.get("scores", ()), np.float64)
    for name in _SINGLE_ESTIMATES:
        values[name] = stored[name] and Estimate(**stored[name])
    for name in _LISTED_ESTIMATES:
        values[name] = tuple(Estimate(**entry) for entry in {"reach_curve": (), **stored}[name])
    if look := stored.get("look"):
        values["look"] = Look(**look)
    if sensitivity := stored.get("sensitivity"):
        bounds = Bounds(**sensitivity["bounds"])
        values["sensitivity"] = Sensitivity(**{**sensitivity, "bounds": bounds})
    if levels := stored.get("levels"):
        values["levels"] = Levels.from_dict(levels)
    return values


def _plain(value: Any) -> Any:
    if isinstance(value, Check):
        stored = {name: _plain(item) for name, item in asdict(value).items()}
        absent = [name for name in _OPTIONAL_OF_CHECKS if stored[name] is None]
        return {name: item for name, item in stored.items() if name not in absent}
    if isinstance(value, Levels):
        return value.to_dict()
    if is_dataclass(value) and not isinstance(value, type):
        return asdict(value)
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray) else deepcopy(value)
