"""The sample's sums along time, taken before anything is learned from it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dml4ssi.arrays import Floats, Ints, positive
from dml4ssi.design.calendar import MOST_FOURIER_TERMS, SHORTEST_WEEK, Calendar
from dml4ssi.design.spans import SECOND
from dml4ssi.errors import TooShort
from dml4ssi.inference.events import EventSums
from dml4ssi.inference.outcome import Outcome
from dml4ssi.inference.spectrum import cosines
from dml4ssi.learn.sample import Sample
from dml4ssi.log import CONTROL, TREATED, Parts
from dml4ssi.records import add_up

FEWEST_ROWS = 10  # for any interval
PLOT_POINTS = 200
BINS_PER_HARMONIC = 100  # for each daily Fourier term that a total's variance leaves out


@dataclass(frozen=True)
class StateSums:
    """One state column's sums by bin, and its sum of squares over all rows."""

    total: Floats
    present: Floats  # rows that have a value
    squares: float


@dataclass(frozen=True)
class Timeline:
    """The sample in consecutive bins of time. Arrays hold a sum for each bin."""

    counts: Ints
    place: Floats  # the local clock in seconds, or the row's number
    outcome: Floats
    size: Floats  # what the outcome is a mean over: rows, their weights, or time
    treated: Floats
    state: Mapping[str, StateSums]
    is_time: bool
    extremes: list[float]  # of the outcome, in each part
    events: EventSums
    left_out: Mapping[str, int]
    row_counts: Ints  # the rows that the observations stand for: in all, treated, and controls
    two_way_counts: Floats  # with `unit`: all, treated and control rows, in a `TwoWayLayout`

    @property
    def rows(self) -> int:
        return int(self.counts.sum())

    @property
    def wall(self) -> Ints:
        """The local clock in the middle of each bin."""
        return np.asarray(self.place / np.maximum(self.counts, 1) * SECOND, np.int64)

    def cycles(self, bins_per_harmonic: int = BINS_PER_HARMONIC) -> Floats | None:
        """The day's Fourier terms, of shape (bins, p), which the variance is to project out.

        A total or an effect swings with the time of day, and that is no noise. Slower terms would
        take the very frequencies at which a slow state shows.
        """
        wall = self.wall[self.counts > 0]
        fourier_terms = min(len(wall) // bins_per_harmonic, MOST_FOURIER_TERMS)
        length = int(np.ptp(wall))
        if not fourier_terms or not self.is_time or length < SHORTEST_WEEK:
            return None
        calendar = Calendar(int(wall.min()), length, fourier_terms)
        return np.column_stack(calendar.columns(self.wall))

    def conditions(self) -> Floats:
        """Each bin's traffic and mean outcome, in no unit: shape (bins, 2)."""
        mean = self.outcome / positive(self.size)
        spread = mean[self.size > 0].std()
        return np.column_stack([self.size / self.size.mean(), mean / (spread or 1)])

    @cached_property
    def state_cosines(self) -> dict[str, Floats]:
        """The low-frequency cosine coefficients of each state that varies, once standardised."""
        filled = self.counts > 0
        coefficients = {}
        for name, sums in self.state.items():
            rows = max(sums.present.sum(), 1)
            mean = sums.total.sum() / rows
            variance = sums.squares / rows - mean**2
            if variance > 1e-13 * mean**2:
                standardised = (sums.total - mean * sums.present)[filled] / np.sqrt(variance)
                coefficients[name] = cosines(standardised, self.counts[filled])
        return coefficients

    def by_plot_point(self, sums: Floats | Ints) -> Floats:
        """Sums over the wider bins of a plot."""
        filled = sums[self.counts > 0]
        point = np.arange(len(filled)) * min(PLOT_POINTS, len(filled)) // len(filled)
        return np.bincount(point, filled).astype(np.float64)

    def means(self, sums: Floats, counts: Floats | None = None) -> list[float | None]:
        """The mean at each point of a plot, over all rows or over `counts` of them."""
        totals = self.by_plot_point(sums)
        sizes = self.by_plot_point(self.counts if counts is None else counts)
        return [
            float(total / size) if size else None for total, size in zip(totals, sizes, strict=True)
        ]


def describe(samples: Parts[Sample], outcome: Outcome) -> Timeline:
    """Sum along time, and refuse a log that is too short, or whose outcome is constant.

    A column of zeros is not refused: it is taken for an event that has not yet happened.
    """
    timeline = add_up(samples.collect(partial(_part_timeline, outcome)))
    left_out = {reason: count for reason, count in timeline.left_out.items() if count}
    if timeline.rows < FEWEST_ROWS:
        lost = "".join(f" {count:,} are left out: {reason}." for reason, count in left_out.items())
        raise TooShort(
            f"Only {timeline.rows} rows can be scored, and an interval needs {FEWEST_ROWS}.{lost}"
        )
    # A ratio's denominator, which is scored with none of its numerator taken off, may be constant.
    is_denominator = outcome.less is not None and not outcome.times
    may_be_constant = is_denominator or timeline.events.are_absent
    if outcome.name and not may_be_constant and np.ptp(timeline.extremes) == 0:
        raise TooShort(
            f"The outcome {outcome.name!r} is constant ({timeline.extremes[0]:g} in every row), so "
            "the log says nothing about an effect. Check the column, or log until it varies."
        )
    return replace(timeline, left_out=left_out)


def _part_timeline(outcome: Outcome, sample: Sample) -> Timeline:
    observations, by_bin = sample.observations, sample.along_time
    state = {}
    for name, values in observations.features.as_numbers(observations.roles.state).items():
        present = ~np.isnan(values)
        known = np.where(present, values, 0)
        state[name] = StateSums(
            total=by_bin(known), present=by_bin(present), squares=float(np.sum(known**2))
        )
    # For a quantile the plot shows the outcome itself, and not the indicator that is scored.
    y = observations.outcomes[outcome.name] if outcome.limits else sample.y
    wall = observations.wall
    treated, control = observations.arm == TREATED, observations.arm == CONTROL
    two_way_counts = []
    if observations.unit is not None:
        two_way_counts = [sample.binned(rows) for rows in (None, *sample.exposed)]
    return Timeline(
        counts=by_bin(),
        place=by_bin(sample.rank + 1 if wall is None else wall / 1e6),
        outcome=by_bin(observations.totals(y)),
        size=by_bin(observations.size if observations.elapsed is None else observations.elapsed),
        treated=by_bin(treated),
        state=state,
        is_time=wall is not None,
        extremes=[sample.y.min(), sample.y.max()] if len(sample) else [],
        events=EventSums.of(sample, outcome),
        left_out=sample.left_out,
        row_counts=np.array([observations.count(rows) for rows in (None, treated, control)]),
        two_way_counts=np.array(two_way_counts),
    )
