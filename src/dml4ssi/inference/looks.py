"""Intervals that hold over several evenly spaced looks: Lan and DeMets's spending of the error.

By the share t of the plan, α·t² of it is spent. Early looks are strict, and the last of 14 is 1.12
times as wide as a single look.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special

MOST_LOOKS = 100  # more take seconds to work out, and stop a test hardly any sooner
SPENDING_POWER = 2
_RATES = (1e-8, 1e-6, 1e-4, 1e-3, 0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.75, 0.99)


@lru_cache(maxsize=256)
def nominal_rates(looks: int, alpha: float) -> tuple[float, ...]:
    """Each look's own two-sided error rate, such that some look errs with the chance `alpha`.

    The sum of the scores is a random walk with a unit step from look to look. Its density among
    the paths that have not yet erred is carried forward on Gauss-Legendre nodes.
    """
    from scipy.optimize import brentq

    if looks == 1:
        return (alpha,)
    spent = np.diff(alpha * np.linspace(0, 1, looks + 1) ** SPENDING_POWER)
    nodes, weights = special.roots_legendre(int(20 + 26 * np.sqrt(looks)))
    place, mass, rates = np.zeros(1), np.ones(1), []

    def excess(bound: float, allowed: float) -> float:
        return float(np.cbrt(2 * mass @ special.ndtr(place - bound)) - np.cbrt(allowed))

    for steps, allowed in enumerate(spent, 1):
        bound = brentq(excess, 0, 10 * np.sqrt(steps), args=(allowed,))
        density = np.exp(-((bound * nodes[:, None] - place) ** 2) / 2) @ mass / np.sqrt(2 * np.pi)
        place, mass = bound * nodes, bound * weights * density
        rates.append(float(2 * special.ndtr(-bound / np.sqrt(steps))))
    return tuple(rates)


def repeated_p(number: int, looks: int, alpha: float) -> Callable[[float], float]:
    """From a single look's p-value to the least overall rate at which this look excludes zero.

    It is exact at `alpha`, so it agrees with the interval, and interpolated elsewhere.
    """
    overall = np.union1d(_RATES, [alpha])
    own = np.array([nominal_rates(looks, float(rate))[number - 1] for rate in overall])
    factors = np.log(overall / own)

    def adjust(p: float) -> float:
        return min(p * float(np.exp(np.interp(np.log(p), np.log(own), factors))), 1.0) if p else p

    return adjust
