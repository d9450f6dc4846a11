"""Sums over scored rows from which the checks and the plots are made."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from dml4ssi.arrays import Floats
from dml4ssi.effects.aipw import Scored
from dml4ssi.inference import checks
from dml4ssi.inference.result import Check, Estimate
from dml4ssi.inference.variance import Spread

LAGS = np.unique(np.geomspace(1, 4096, 25).round().astype(int))
OVERLAP_BINS = 40

Tally = Mapping[Any, Any]


def score_tally(scores: Floats) -> dict[Any, Any]:
    """The scores' size, extremes and autocovariances."""
    centred = scores - scores.mean() if len(scores) else scores
    squares = centred**2
    top = max(len(scores) - checks.DOMINANT_ROWS, 0)
    return {
        "rows": len(scores),
        "squares": float(squares.sum()),
        "largest": np.partition(squares, top)[top:].tolist() if len(scores) else [],
        "products": np.array([np.einsum("i,i", centred[k:], centred[:-k]) for k in LAGS]),
    }


def nuisance_tally(scored: Scored) -> dict[Any, Any]:
    """The models' errors, the weights, and the outcomes of each arm."""
    problem, e1 = scored.problem, scored.chance[0]
    y, arm = problem.y, problem.log.arm
    histogram = partial(np.bincount, minlength=OVERLAP_BINS)
    place = np.minimum(e1 * OVERLAP_BINS, OVERLAP_BINS - 1).astype(np.intp)
    tally: dict[Any, Any] = {
        "error": float(np.sum((y - scored.fitted)[arm <= 1] ** 2)),
        "learned": problem.chance is None,
        "brier": float(np.sum((problem.exposed[0] - e1) ** 2)),
        "clipped": scored.clipped,
        "extreme": scored.extreme,
        "not_binary": bool(np.any((y != 0) & (y != 1))),
    }
    for side, exposed in enumerate(problem.exposed):
        weight, own = 1 / scored.chance[side][exposed], y[arm == 1 - side]
        tally["weights", side] = np.array([weight.sum(), np.sum(weight**2)])
        tally["outcomes", side] = [(len(own), own.mean(), own.var())] if len(own) else []
        tally["histogram", side] = histogram(place[exposed])
    return tally


def _moments(pieces: list[tuple[int, float, float]]) -> tuple[float, float, float]:
    """The count, mean and variance of a whole, from those of its pieces."""
    count, mean, variance = np.array(pieces).T
    centre = np.average(mean, weights=count)
    return count.sum(), centre, np.average(variance + (mean - centre) ** 2, weights=count)


def score_checks(tally: Tally) -> list[Check]:
    return [checks.dominance(tally["largest"], tally["squares"], tally["rows"])]


def nuisance_checks(tally: Tally, floor: float) -> list[Check]:
    rows, arms = tally["rows"], [_moments(tally["outcomes", side]) for side in (0, 1)]
    count, _, variance = _moments(tally["outcomes", 0] + tally["outcomes", 1])
    share = arms[0][0] / rows
    skill = 1 - tally["brier"] / (rows * share * (1 - share)) if tally["learned"] else None
    events = None if tally["not_binary"] else [n * min(mean, 1 - mean) for n, mean, _ in arms]
    effective = [total**2 / squares for total, squares in (tally["weights", s] for s in (0, 1))]
    return [
        checks.overlap(tally["extreme"], tally["clipped"], rows, floor),
        checks.fit(float(1 - tally["error"] / max(count * variance, 1e-300)), skill),
        checks.sample_size(effective, events),
    ]


def naive_difference(tally: Tally, level: float) -> Estimate:
    """The difference in means, with the interval for independent rows."""
    (n1, mean1, var1), (n0, mean0, var0) = (_moments(tally["outcomes", side]) for side in (0, 1))
    spread = Spread(float(np.sqrt(var1 / n1 + var0 / n0)))
    return spread.around(
        "Difference in means, rows independent", mean1 - mean0, level, int(n1 + n0)
    )


def plot_series(tally: Tally) -> dict[str, Any]:
    series: dict[str, Any] = {}
    shown = tally["rows"] / 4 >= LAGS
    if tally["squares"] > 0:
        values = tally["products"][shown] / tally["squares"]
        series["autocorrelation"] = {"lag": LAGS[shown].tolist(), "value": values.tolist()}
    if "learned" in tally:
        series["overlap"] = {
            "edges": np.linspace(0, 1, OVERLAP_BINS + 1).tolist(),
            "treated": tally["histogram", 0].tolist(),
            "control": tally["histogram", 1].tolist(),
            "label": "Chance of the treated arm",
        }
    return series
