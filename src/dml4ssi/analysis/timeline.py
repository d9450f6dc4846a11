"""The sample's sums along time, taken before anything is learned from it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dml4ssi.arrays import Floats, Ints
from dml4ssi.errors import InputError
from dml4ssi.inference.spectrum import cosines
from dml4ssi.learn.sample import Sample
from dml4ssi.log import TREATED, Parts
from dml4ssi.records import add_up

FEWEST_ROWS = 10  # for any interval
PLOT_POINTS = 200


@dataclass(frozen=True)
class StateSums:
    total: Floats
    present: Floats  # rows that have a value
    squares: float


@dataclass(frozen=True)
class Timeline:
    """Arrays hold a sum for each bin."""

    counts: Ints
    place: Floats  # the local clock in seconds, or the row's number
    outcome: Floats
    treated: Floats
    state: Mapping[str, StateSums]
    is_time: bool
    extremes: list[float]  # of the outcome, in each part
    left_out: Mapping[str, int]

    @property
    def rows(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def state_cosines(self) -> dict[str, Floats]:
        """Low-frequency coefficients of each state that varies, in its standard deviations."""
        found, filled = {}, self.counts > 0
        for name, sums in self.state.items():
            mean = sums.total.sum() / max(sums.present.sum(), 1)
            variance = sums.squares / max(sums.present.sum(), 1) - mean**2
            if variance > 1e-13 * mean**2:
                centred = (sums.total - mean * sums.present)[filled] / np.sqrt(variance)
                found[name] = cosines(centred, self.counts[filled])
        return found

    def merge(self, sums: Floats | Ints) -> Floats:
        """Sums over the wider bins of a plot."""
        filled = sums[self.counts > 0]
        point = np.arange(len(filled)) * min(PLOT_POINTS, len(filled)) // len(filled)
        return np.bincount(point, filled).astype(np.float64)

    def means(self, sums: Floats, counts: Floats | None = None) -> list[float | None]:
        """The mean at each point of a plot, over all rows or over `counts` of them."""
        above, below = self.merge(sums), self.merge(self.counts if counts is None else counts)
        return [float(a / b) if b else None for a, b in zip(above, below, strict=True)]


def describe(samples: Parts[Sample], outcome: str) -> Timeline:
    """Sum along time, and refuse a log that holds no comparison."""
    found = add_up(samples.collect(_sums))
    left_out = {why: count for why, count in found.left_out.items() if count}
    if found.rows < FEWEST_ROWS:
        lost = "".join(f" {count:,} are left out: {why}." for why, count in left_out.items())
        raise InputError(
            f"Only {found.rows} rows can be scored, and an interval needs {FEWEST_ROWS}.{lost}"
        )
    if outcome and np.ptp(found.extremes) == 0:
        raise InputError(
            f"The outcome {outcome!r} is constant ({found.extremes[0]:g} in every row), so the log "
            "says nothing about an effect. Check the column, or log until the outcome varies."
        )
    return replace(found, left_out=left_out)


def _sums(sample: Sample) -> Timeline:
    units, wall, total, state = sample.units, sample.units.wall, sample.binned, {}
    for name, values in units.features.as_numbers(units.roles.state).items():
        present = ~np.isnan(values)
        known = np.where(present, values, 0)
        state[name] = StateSums(total(known), total(present), float(np.sum(known**2)))
    return Timeline(
        total(),
        total(sample.rank + 1 if wall is None else wall / 1e6),
        total(units.totals(sample.y) / units.size),
        total(units.arm == TREATED),
        state,
        wall is not None,
        [sample.y.min(), sample.y.max()] if len(sample) else [],
        sample.left_out,
    )
