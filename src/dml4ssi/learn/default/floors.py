"""Floors under a predicted probability.

Assignment rules usually keep some chance of each arm. A logistic curve runs on toward 0 and 1
instead, and its inverse then gives a few rows enormous weights.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from dml4ssi.arrays import Floats

MOST_ROWS = 20_000
STEEP = 1.5  # log-odds; a model that stays this close to its mean needs no floor


@dataclass(frozen=True)
class Floors:
    """P = low + (1 − low − high)·logistic(slope·margin + shift)."""

    low: float
    high: float
    slope: float
    shift: float

    def apply(self, margin: Floats) -> Floats:
        """New log-odds."""
        chance = self.low + (1 - self.low - self.high) * expit(self.slope * margin + self.shift)
        moved: Floats = logit(np.clip(chance, 1e-9, 1 - 1e-9))
        return moved


def fit_floors(margin: Floats, y: Floats, stretch: bool) -> Floors | None:
    """The most likely floors, or None if they fit no better than the plain curve.

    Only with `stretch` may the curve between them be steeper than it was.
    """
    step = len(y) // MOST_ROWS + 1
    margin, y = margin[::step], y[::step]
    if np.abs(margin - margin.mean()).max() < STEEP:
        return None

    def loss(p: Floats) -> tuple[float, Floats]:
        curve, room = expit(p[2] * margin + p[3]), 1 - p[0] - p[1]
        chance = np.clip(p[0] + room * curve, 1e-9, 1 - 1e-9)
        pull = (chance - y) / (chance * (1 - chance)) / len(y)
        bend = pull * room * curve * (1 - curve)
        gradient = [pull @ (1 - curve), -pull @ curve, bend @ margin, bend.sum()]
        return -float(np.mean(np.log(np.where(y == 1, chance, 1 - chance)))), np.array(gradient)

    share = y.mean()
    bounds = [(0, share * 0.8), (0, (1 - share) * 0.8), (0.5, 2 if stretch else 1), (-2, 2)]
    best = minimize(loss, [share / 10, (1 - share) / 10, 1, 0], jac=True, bounds=bounds, tol=1e-6)
    gain = len(y) * (loss(np.array([0.0, 0, 1, 0]))[0] - best.fun)
    return Floors(*map(float, best.x)) if gain > 1 else None
