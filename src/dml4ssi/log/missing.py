"""Rows that lack a value which the analysis needs."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from dml4ssi.arrays import Floats, Mask, positive
from dml4ssi.errors import counted
from dml4ssi.read.parse.values import refuse_rows
from dml4ssi.read.table import Table
from dml4ssi.remarks import Remark

N = TypeVar("N", int, float)
MANY_BLANKS = 0.05  # of the rows; logging faults seldom lose more, and a left join seldom fewer

_FAULT = "missing or infinite"
_DROP = "drop_missing=True (--drop-missing)"
_FILL = (
    "If a blank means that nothing happened, as after a left join, give fill_missing=0 "
    "(--fill-missing 0)."
)


@dataclass(frozen=True)
class MissingValues:
    """For each column that has any: the table's rows that lack it, and the weight of those."""

    rows: Mapping[str, int] = field(default_factory=dict)
    weight: Mapping[str, float] = field(default_factory=dict)
    total_weight: float = 0.0  # of all the table's rows
    blank_outcomes: Mapping[str, float] = field(default_factory=dict)  # the weight of such rows
    filled: Mapping[str, int] = field(default_factory=dict)  # rows whose outcome was filled in

    def __add__(self, other: "MissingValues") -> "MissingValues":
        return MissingValues(
            rows=_added(self.rows, other.rows),
            weight=_added(self.weight, other.weight),
            total_weight=self.total_weight + other.total_weight,
            blank_outcomes=_added(self.blank_outcomes, other.blank_outcomes),
            filled=_added(self.filled, other.filled),
        )

    @property
    def warnings(self) -> list[Remark]:
        return [self._dropped(name, count) for name, count in self.rows.items()]

    def _dropped(self, name: str, count: int) -> Remark:
        total = positive(self.total_weight)
        text = (
            f"Dropped {counted(count, 'row')} in which {name!r} is missing or infinite. If the "
            "treatment affects which rows are missing, the estimate is biased."
        )
        if self.blank_outcomes.get(name, 0) / total >= MANY_BLANKS:
            text += f" {_FILL} As it is, only the rows in which something happened are compared."
        return Remark("missing_values", text, n=count, share=self.weight[name] / total)

    def fill_notes(self, fill: float | None) -> tuple[Remark, ...]:
        return tuple(
            Remark(
                "filled_values",
                f"{name!r} is blank in {counted(count, 'row')}, and is taken to be {fill:g} there "
                "(fill_missing).",
                n=count,
            )
            for name, count in self.filled.items()
        )


def _added(first: Mapping[str, N], second: Mapping[str, N]) -> dict[str, N]:
    return {name: first.get(name, 0) + second.get(name, 0) for name in {**first, **second}}


def fill_blanks(values: Floats, fill: float | None) -> Floats:
    """An infinite value is no blank, and stays."""
    return values if fill is None else np.where(np.isnan(values), fill, values)


def refuse_missing(
    table: Table, outcomes: Mapping[str, Floats], unusable: Mapping[str, Mask], zoned: bool
) -> None:
    """`zoned` says that the times have a zone, in which a clock change can lose some."""
    remedy = f"Fill them in, or drop them with {_DROP}."
    for_blanks = (
        f"{_FILL} If its value is unknown, drop the row with {_DROP}. That compares only the rows "
        "that have a value, which misleads if the treatment changes which rows have one."
    )
    for name, values in outcomes.items():
        lacking = ~np.isfinite(values)
        has_blanks = np.isnan(values[lacking]).any()
        refuse_rows(table, name, lacking, _FAULT, for_blanks if has_blanks else remedy)
    if zoned:
        remedy += " A local time that a clock change skips or repeats counts as missing."
    for name, lacking in unusable.items():
        refuse_rows(table, name, lacking, _FAULT, remedy)


def count_missing(
    outcomes: Mapping[str, Floats],
    fill: float | None,
    unusable: Mapping[str, Mask],
    weight: Floats,
) -> MissingValues:
    """Count the rows that lack each column. `outcomes` are as they were read, before any fill."""
    blank = {name: np.isnan(values) for name, values in outcomes.items()}
    lacks_outcome = np.isinf if fill is not None else lambda values: ~np.isfinite(values)
    absent = {name: lacks_outcome(values) for name, values in outcomes.items()} | {**unusable}
    absent = {name: rows for name, rows in absent.items() if rows.any()}
    blank = {name: rows for name, rows in blank.items() if rows.any()}
    unfilled, filled = (blank, {}) if fill is None else ({}, blank)
    return MissingValues(
        rows={name: int(rows.sum()) for name, rows in absent.items()},
        weight={name: float(weight[rows].sum()) for name, rows in absent.items()},
        total_weight=float(weight.sum()),
        blank_outcomes={name: float(weight[rows].sum()) for name, rows in unfilled.items()},
        filled={name: int(rows.sum()) for name, rows in filled.items()},
    )


def counting_weight(rows: int, weight: Floats | None, unweighted: Mask | None) -> Floats:
    """What each row counts for among the missing. One that lacks its weight gets the mean."""
    if weight is None or unweighted is None or unweighted.all():
        return np.broadcast_to(1.0, rows)
    return np.where(unweighted, weight[~unweighted].mean(), weight)
