"""What a launch does besides: to each segment's outcomes, and to the state."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dml4ssi.arrays import Floats, Pair
from dml4ssi.effects.long_run.markov import LEAST_SEEN, Fit
from dml4ssi.effects.long_run.regression import Regression, standardised, whitening
from dml4ssi.inference.contrast import Arms
from dml4ssi.inference.result import numbers
from dml4ssi.inference.variance import Variance
from dml4ssi.learn.sample import Predictions, Sample

SHOWN = 4  # columns of the state
BARS = 24  # of a state's histogram, at most


def segment_arms(fits: Sequence[Fit], rows: Predictions, scores: Pair) -> Iterator[Arms]:
    """Each segment's mean outcome with everyone treated, and with no one.

    A row's score holds the spillover that it causes, but a segment's effect holds the spillover
    that it suffers. So 1{segment}·Y and 1{segment} are solved for as outcomes of their own. As far
    as g gives the segment away, as it does a market, the rows around are in it too, and their
    scores serve.
    """
    units = rows.sample.units
    for member in units.in_segments():
        totals, sizes = np.zeros((2, 2, len(units)))
        for fit in fits:
            place, y = fit.pool.place, fit.pool.y
            inside = 1.0 * member[place]
            usual = fit.pool.usual(inside[:, None])[:, 0].round(9)
            totals[:, place], sizes[:, place] = usual * [s[place] for s in scores], usual
            if np.any(inside != usual):
                totals[:, place] += fit.scores((inside - usual) * y)
                sizes[:, place] += fit.scores(inside - usual)
        yield Arms((totals[0], totals[1]), (sizes[0], sizes[1]), int(member.sum()))


def _over_pools(fits: Sequence[Fit], scores: Sequence[Floats]) -> Arms:
    """From scores of shape (2, ·) at the rows that each pool learned from."""
    rows = sum(len(fit.pool.y) for fit in fits)
    totals, size = np.zeros((2, rows)), np.zeros(rows)
    for fit, found in zip(fits, scores, strict=True):
        place = fit.pool.place[fit.terms.rows]
        size[place] = len(fit.pool.y) / len(place)
        totals[:, place] = found * size[place]
    return Arms((totals[0], totals[1]), (size, size), rows)


def launch_states(
    fits: Sequence[Fit], sample: Sample, state: Floats, auto: Variance, level: float
) -> dict[str, dict[str, Any]]:
    """For the state's first columns: their means under each policy, the shift, and a histogram."""
    found = {}
    for name, values in zip(fits[0].pool.rows.state_names[:SHOWN], state.T, strict=False):
        if np.ptp(values):
            arms = _over_pools(fits, [fit.scores(values[fit.pool.place], False) for fit in fits])
            shift = arms.binned(sample).estimate(name, auto, level)
            means = [float(total.sum() / arms.sizes[0].sum()) for total in arms.totals]
            found[name] = {"means": means, **numbers(shift), **_histogram(fits, values)}
    return found


def _histogram(fits: Sequence[Fit], values: Floats) -> dict[str, list[float]]:
    """The share of rows that would find each level under each policy, by the weights ω·w."""
    low, high = np.quantile(values, [0.001, 0.999])
    if np.all(values == values.round()):
        width = np.ceil((high - low + 1) / BARS)
        edges = np.arange(np.floor(low) - 0.5, high + width, width)
    else:
        edges = np.linspace(low, high if high > low else low + 1, BARS + 1)
    shares = np.zeros((2, len(edges) - 1))
    for fit in fits:
        shares += [np.histogram(values[fit.pool.place], edges, weights=w)[0] for w in fit.weights]
    treated, control = (shares / len(values)).tolist()
    return {"edges": edges.tolist(), "treated": treated, "control": control}


def direct_arms(fits: Sequence[Fit]) -> Arms:
    """The direct effect in a switchback, where the state goes with the arm.

    Each arm's outcome is regressed on g and cubics of the state, and averaged over all rows. V's
    basis will not do: it holds the recent arms, which give the present one away.
    """

    def scores(fit: Fit) -> Floats:
        terms, y = fit.terms, fit.pool.y[fit.terms.rows, None]
        z = standardised(fit.pool.rows.state[terms.rows])
        state = fit.pool.on_conditions.residual(np.hstack([z, z**2, z**2 * z]))
        x, found = np.hstack([terms.g, state @ whitening(state)]), []
        for arm in fit.arms:
            own = arm.own
            regression = Regression.on(x[own], terms.market[own], least=LEAST_SEEN)
            score = regression.fit(y[own]).at(x, terms.market)
            weight = regression.balance(x, terms.market).at(x[own], terms.market[own])
            score[own] += weight * len(y) / len(own) * (y[own] - score[own])
            found.append(score[:, 0])
        return np.array(found)

    return _over_pools(fits, [scores(fit) for fit in fits])
