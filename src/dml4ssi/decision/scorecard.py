"""Running an experiment's file, and what that gives."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, fields
from typing import TYPE_CHECKING, Any

import polars as pl

from dml4ssi._version import __version__
from dml4ssi.decision.experiment import Experiment, read_experiment
from dml4ssi.decision.rule import ArmVerdict, Verdict
from dml4ssi.decision.running import run
from dml4ssi.decision.standing import Standing
from dml4ssi.errors import InputError, suggestion
from dml4ssi.inference.check_warning import warn_of
from dml4ssi.inference.result import Look, Result
from dml4ssi.read.table import Source
from dml4ssi.remarks import Remark, as_remarks
from dml4ssi.report.frames import FIGURES, result_row

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
_REMARK_CODES = {
    "doubts": "doubt_codes",
    "accepted": "accepted_codes",
    "set_aside": "set_aside_codes",
}
_RESULTS = "result", "launch_effect"
_SCHEMA: dict[str, Any] = {
    **dict.fromkeys(("metric", "role", "good"), pl.String),
    "margin": pl.Float64,
    "relative": pl.Boolean,
    "status": pl.String,
    **FIGURES,
    "doubts": pl.List(pl.String),
}


@dataclass(frozen=True, repr=False)
class Scorecard:
    """What `run_experiment` returns. Index it by a metric's name, or loop over its metrics.

    With a list of treated arms, index it by the name and the arm: `card["fare", "b"]`.

    Attributes:
        title: The experiment's title.
        verdict: "launch", "do not launch", "keep running" or "cannot tell".
        reason: Why, in words.
        metrics: How each metric stands: its `status`, its `doubts` and its `result`.
        inputs: The paths that were read.
        version: The release that made it.
        arms: With a list of treated arms, each one's `arm`, `verdict` and `reason`.

    Example:
        >>> import dml4ssi as ssi
        >>> experiment = {
        ...     "format_version": 1, "effect": "direct", "treatment": "d", "unit": "user",
        ...     "propensity": 0.5, "metrics": {"price": {"good": "up", "role": "goal"}},
        ... }
        >>> card = ssi.run_experiment(experiment, log=ssi.world("visits").simulate(5000))
        >>> card["price"].status
        'passed'
        >>> card.to_frame().select("metric", "role", "status").rows()
        [('price', 'goal', 'passed')]

    References:
        docs/decide.md gives the rule, and docs/reference.md every field.
    """

    title: str
    verdict: Verdict
    reason: str
    metrics: tuple[Standing, ...]
    inputs: tuple[str, ...] = ()
    version: str = __version__
    arms: tuple[ArmVerdict, ...] = ()

    @property
    def look(self) -> Look | None:
        """Which planned look this is, if any. Where windows differ, it is the earliest."""
        looks = (metric.result.look for metric in self.metrics if metric.result)
        return min(filter(None, looks), key=lambda look: look.number, default=None)

    def __getitem__(self, key: str | tuple[str, object]) -> Standing:
        name, arm = key if isinstance(key, tuple) else (key, None)
        labels = [each.arm for each in self.arms]
        if (len(labels) > 1 or arm is not None) and str(arm) not in labels:
            raise KeyError(f"Give a metric's name, with one of the treated arms {labels}, if any.")
        named = {m.name: m for m in self.metrics if arm is None or m.arm == str(arm)}
        if name not in named:
            raise KeyError(f"There is no metric {name!r}.{suggestion(str(name), named)}")
        return named[name]

    def __iter__(self) -> Iterator[Standing]:
        return iter(self.metrics)

    def to_dict(self, *, arrays: bool = False) -> dict[str, Any]:
        """Plain values, ready for JSON. `arrays` adds the scores and the data behind the plots."""
        metrics = [_stored_standing(metric, arrays) for metric in self.metrics]
        plain = {"metrics": metrics, "inputs": [*self.inputs], "arms": [*map(asdict, self.arms)]}
        return {"format_version": FORMAT_VERSION, **vars(self), **plain}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Scorecard":
        """Rebuild a scorecard from `to_dict` or from the command's JSON."""
        values = dict(stored)
        if (version := values.pop("format_version", None)) != FORMAT_VERSION:
            raise InputError(
                f"This scorecard has format version {version!r}, and this release reads version "
                f"{FORMAT_VERSION}. If a later release wrote it, upgrade dml4ssi."
            )
        try:
            metrics = tuple(map(_restored_standing, values.pop("metrics")))
            arms = tuple(ArmVerdict(**arm) for arm in values.pop("arms", ()))
            return cls(metrics=metrics, inputs=tuple(values.pop("inputs")), arms=arms, **values)
        except (KeyError, TypeError) as error:
            raise InputError(f"This is not a whole stored scorecard: {error}.") from error

    def to_frame(self) -> pl.DataFrame:
        """A Polars frame with one row for each metric: how it stands, its effect and its lift."""
        schema = {"arm": pl.String, **_SCHEMA} if self.arms else _SCHEMA
        rows = [_row(metric) for metric in self.metrics]
        if any(row.get("reach") for row in rows):
            schema = {**schema, "reach": pl.String}
        return pl.DataFrame(rows, schema=schema)

    def __reduce__(self) -> tuple[Any, ...]:
        return Scorecard.from_dict, (self.to_dict(arrays=True),)

    def plot(self) -> "Figure":
        """All the lifts with their margins, as a Matplotlib figure."""
        from dml4ssi.decision.lifts import plot_lifts

        return plot_lifts(self.metrics)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write a self-contained HTML page."""
        from dml4ssi.decision.display import write_scorecard

        write_scorecard(self, path)

    def __repr__(self) -> str:
        from dml4ssi.decision.display import scorecard_text

        return scorecard_text(self)

    def _repr_html_(self) -> str:
        from dml4ssi.decision.display import notebook_scorecard

        return notebook_scorecard(self)


def _row(metric: Standing) -> dict[str, Any]:
    """A metric that has no result yet has nulls for its figures."""
    return {
        **vars(metric),
        "metric": metric.name,
        **(result_row(metric.result) if metric.result else {}),
        "doubts": [doubt.code for doubt in metric.doubts],
    }


def _stored_standing(metric: Standing, arrays: bool) -> dict[str, Any]:
    stored = {field.name: getattr(metric, field.name) for field in fields(metric)}
    if not metric.draft:
        del stored["draft"]
    for name, codes in _REMARK_CODES.items():
        stored[codes] = [warning.code for warning in stored[name]]
        stored[name] = [str(warning) for warning in stored[name]]
    for name in _RESULTS:
        stored[name] = stored[name] and stored[name].to_dict(arrays=arrays)
    return stored


def _restored_standing(stored: Mapping[str, Any]) -> Standing:
    values = {name: value for name, value in stored.items() if name not in _REMARK_CODES.values()}
    for name in _RESULTS:
        values[name] = stored.get(name) and Result.from_dict(stored[name])
    warnings = values["result"].warnings if values["result"] else ()
    for name, codes in _REMARK_CODES.items():
        texts = stored.get(name, ())
        coded = map(Remark, stored.get(codes, ()), texts)  # the result's own also have counts
        values[name] = as_remarks(texts, [*coded, *warnings])
    return Standing(**values)


def run_experiment(
    experiment: str | os.PathLike[str] | Mapping[str, Any], *, log: Source = None
) -> Scorecard:
    """Analyse every metric of an experiment, from one reading of its log, and give the verdict.

    Args:
        experiment: The path of its TOML file, or a mapping of the same keys. docs/decide.md
            describes them, and the rule.
        log: A table or a path, in place of the one that the file names.

    Returns:
        A `Scorecard`. Its verdict is "launch" if every goal is superior, every guardrail is
        non-inferior, and no warning could change that.

    Warns:
        CheckWarning: If a check fails that could change the verdict, and is not accepted.

    Example:
        >>> import dml4ssi as ssi
        >>> experiment = {
        ...     "format_version": 1, "effect": "direct", "treatment": "d", "time": "at",
        ...     "unit": "user", "state": "busy", "propensity": 0.5,
        ...     "metrics": {"price": {"good": "up", "role": "goal"}},
        ... }
        >>> ssi.run_experiment(experiment, log=ssi.world("visits").simulate(20_000)).verdict
        'launch'

    References:
        Schultzberg, Ankargren and Frånberg (2024), "Risk-aware product decisions in A/B tests with
        multiple metrics".
    """
    card = score(read_experiment(experiment, log))
    warn_of([doubt for metric in card for doubt in metric.doubts])
    return card


def score(experiment: Experiment) -> Scorecard:
    decision = run(experiment)
    treatment = experiment.metrics[0].keywords.get("treatment", "the switchback")
    return Scorecard(
        title=experiment.title or f"Scorecard of {treatment}",
        verdict=decision.verdict,
        reason=decision.reason,
        metrics=decision.standings,
        inputs=experiment.inputs,
        arms=decision.arms,
    )
