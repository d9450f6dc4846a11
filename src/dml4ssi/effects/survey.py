"""A first look at the rows to be scored: is there anything to estimate, and how slow is time?"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dml4ssi.arrays import Floats, Ints
from dml4ssi.effects.aipw import Problem
from dml4ssi.effects.settings import Settings
from dml4ssi.errors import InputError
from dml4ssi.inference.spectrum import cosines, independent_stretches
from dml4ssi.inference.variance import MOST_BINS, Method, Variance, dof_limit
from dml4ssi.learn.folds import Folds, choose_folds, memory_gap
from dml4ssi.log.parts import Parts, add_up

FEWEST_ROWS = 10
PLOT_POINTS = 200
PLOTTED_STATES = 4


@dataclass(frozen=True)
class Survey:
    """Sums along time. Arrays have one entry for each bin."""

    counts: Ints
    state: Mapping[str, tuple[Floats, Floats]]  # the sum, and the number of rows with a value
    state_squares: Mapping[str, float]
    sums: Mapping[str, Floats]  # of the outcome, the treated rows, and the clock
    is_time: bool
    left_out: Mapping[str, int]

    @property
    def rows(self) -> int:
        return int(self.counts.sum())

    @property
    def state_cosines(self) -> dict[str, Floats]:
        """Low-frequency coefficients of each state that varies, in its standard deviations."""
        found, filled = {}, self.counts > 0
        for name, (sums, present) in self.state.items():
            mean = sums.sum() / max(present.sum(), 1)
            variance = self.state_squares[name] / max(present.sum(), 1) - mean**2
            if variance > 1e-13 * mean**2:
                centred = (sums - mean * present)[filled] / np.sqrt(variance)
                found[name] = cosines(centred, self.counts[filled])
        return found

    def merge(self, sums: Floats | Ints) -> Floats:
        """Sums over the wider bins of a plot."""
        filled = sums[self.counts > 0]
        point = np.arange(len(filled)) * min(PLOT_POINTS, len(filled)) // len(filled)
        return np.bincount(point, filled).astype(np.float64)

    def timeline(self) -> dict[str, Any]:
        counts = self.merge(self.counts)
        means = {name: (self.merge(sums) / counts).tolist() for name, sums in self.sums.items()}
        state = {
            name: [
                s / n if n else None
                for s, n in zip(*(self.merge(v).tolist() for v in pair), strict=True)
            ]
            for name, pair in list(self.state.items())[:PLOTTED_STATES]
        }
        return {**means, "is_time": self.is_time, "state": state}


def even_bins(rank: Ints, rows: int) -> Ints:
    """Bins of equal numbers of rows."""
    return (rank * min(rows, MOST_BINS) // rows).astype(np.int16)


def survey(problems: Parts[Problem], bins: int, outcome: str | None) -> Survey:
    """Sum along time, and refuse a log that holds no comparison."""
    tally = add_up(problems.collect(partial(_tally, bins)))
    counts, left_out = tally["counts"], {k[1]: v for k, v in tally.items() if k[0] == "out" and v}
    if counts.sum() < FEWEST_ROWS:
        lost = "".join(f" {count:,} are left out: {why}." for why, count in left_out.items())
        raise InputError(
            f"Only {counts.sum()} rows can be scored, and an interval needs {FEWEST_ROWS}.{lost}"
        )
    if outcome is not None and np.ptp(tally["range"]) == 0:
        raise InputError(
            f"The outcome {outcome!r} is constant ({tally['range'][0]:g} in every row), so the log "
            "says nothing about an effect. Check the column, or log until the outcome varies."
        )
    states = [key[1] for key in tally if key[0] == "state"]
    return Survey(
        counts,
        {name: (tally["state", name], tally["present", name]) for name in states},
        {name: tally["squares", name] for name in states},
        {name: tally[name] for name in ("x", "outcome", "treated")},
        bool(tally["is_time"]),
        left_out,
    )


def _tally(bins: int, problem: Problem) -> dict[Any, Any]:
    log, wall = problem.log, problem.log.wall
    total = partial(np.bincount, problem.bin.astype(np.intp), minlength=bins)
    scale = 1.0 if log.weight is None or log.size is None else log.weight / log.size
    tally: dict[Any, Any] = {
        "counts": total(),
        "x": total(problem.rank + 1 if wall is None else wall / 1e6),
        "is_time": wall is not None,
        "outcome": total(problem.y * scale),
        "treated": total(log.arm == 1),
        "range": [problem.y.min(), problem.y.max()] if len(problem) else [],
        **{("out", reason): count for reason, count in problem.left_out.items()},
    }
    for name, values in log.features.as_numbers(log.roles.state).items():
        present = ~np.isnan(values)
        known = np.where(present, values, 0)
        tally["state", name], tally["present", name] = total(known), total(present)
        tally["squares", name] = float(np.sum(known**2))
    return tally


def state_timing(found: Survey, rows: int, settings: Settings) -> tuple[Variance, Folds]:
    """The automatic variance and the folds, where the state's memory sets the dependence."""
    guides = found.state_cosines
    stretches = min(map(independent_stretches, guides.values()), default=np.inf)
    folds = folds_for(rows, memory_gap(rows, stretches), settings)
    return Variance(found.counts, dof_limit(found.rows), guides), folds


def folds_for(rows: int, gap: int, settings: Settings) -> Folds:
    gap = gap if settings.gap is None else settings.gap
    return choose_folds(rows, gap, settings.folds, settings.seed, settings.variance == "iid")


def chosen_variance(
    auto: Variance, method: Method, settings: Settings, lags: int | None = None
) -> Variance:
    """The automatic variance, or one of the paper's, which work on single rows."""
    if method == "auto":
        return auto
    lags = lags if settings.lags is None else settings.lags
    if method == "m-dependent" and lags is None:
        raise InputError(
            'variance="m-dependent" needs lags (--lags): the most rows apart that two scores can '
            "be and still depend on each other."
        )
    single = np.ones(auto.counts.sum(), np.int64)
    return replace(
        auto, counts=single, method=method, lags=lags or 0, batch_exponent=settings.batch_exponent
    )
