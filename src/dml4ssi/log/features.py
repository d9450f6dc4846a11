"""Named columns that a learner may see."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from dml4ssi.arrays import Floats, Ints
from dml4ssi.records import RowWise

Levels = Mapping[str, tuple[str, ...]]


@dataclass(frozen=True)
class Features(RowWise):
    """Columns of one length. A category holds its position in `levels`; NaN is missing."""

    columns: Mapping[str, Floats]
    levels: Levels = field(default_factory=dict)

    def select(self, names: Iterable[str]) -> "Features":
        return Features({name: self.columns[name] for name in names}, self.levels)

    def add(self, columns: Mapping[str, Floats], levels: Levels | None = None) -> "Features":
        return Features({**self.columns, **columns}, {**self.levels, **(levels or {})})

    def numeric(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if name in self.columns and name not in self.levels]

    def without(self, names: Collection[str | None]) -> "Features":
        return self.select(name for name in self.columns if name not in names)

    def with_gaps(self) -> frozenset[str]:
        """The columns that have missing values."""
        return frozenset(name for name, values in self.columns.items() if np.isnan(values).any())

    def as_numbers(self, names: Iterable[str], most_levels: int = 8) -> dict[str, Floats]:
        """The numeric columns as they are, and indicators for each category's first levels."""
        series: dict[str, Floats] = {}
        for name in names:
            if name in self.levels:
                for code, label in enumerate(self.levels[name][:most_levels]):
                    series[f"{name} = {label}"] = (self.columns[name] == code).astype(np.float64)
            elif name in self.columns:
                series[name] = self.columns[name]
        return series


def encode(labels: pl.Series, levels: Sequence[str]) -> Ints:
    """Each label's position in `levels`, and −1 for a missing or unlisted one."""
    coded = labels.cast(pl.Enum(levels), strict=False).to_physical()
    return coded.cast(pl.Int16).fill_null(-1).to_numpy()


def unused_name(name: str, taken: Collection[str]) -> str:
    """A name for a derived column that cannot overwrite one of the user's."""
    while name in taken:
        name += "_"
    return name
