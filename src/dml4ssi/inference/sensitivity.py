"""How far a hidden confounder could move an estimate whose propensities were learned.

After Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, "Long Story Short" (2022):

    |bias| ≤ |ρ|·√(c_y·c_d/(1 − c_d))·σ·ν

σ² is the residuals' mean square, and ν² that of the weights with which they enter the score.
"""

import math
from dataclasses import dataclass, replace

from dml4ssi.errors import InputError

USUAL_SHARE = 0.03  # of the variation that is left, for the bounds that every result carries


@dataclass(frozen=True)
class Bounds:
    """Where the effect can lie under a confounder of some strength, and an interval around that."""

    cf_y: float
    cf_d: float
    rho: float
    lower: float
    upper: float
    ci_lower: float
    ci_upper: float


@dataclass(frozen=True)
class Sensitivity:
    """docs/reference.md describes the fields."""

    estimate: float
    std_error: float
    bias_scale: float  # σ·ν
    bias_scale_error: float
    correlation: float  # of the two estimates
    critical_value: float
    step: float  # by which a tied quantile's interval is wider
    robustness_value: float = 0.0
    robustness_value_ci: float = 0.0
    bounds: Bounds | None = None

    def at(self, cf_y: float = USUAL_SHARE, cf_d: float = USUAL_SHARE, rho: float = 1.0) -> Bounds:
        """The bounds under one confounder.

        Args:
            cf_y: The share of the outcome's remaining variation that it explains.
            cf_d: The share of the variation in the true inverse weights that is owed to it.
            rho: How well its two influences line up. 1 is the worst case.
        """
        if not (0 <= cf_y < 1 and 0 <= cf_d < 1 and -1 <= rho <= 1):
            raise InputError("cf_y and cf_d are shares from 0 to under 1, and rho a correlation.")
        strength = abs(rho) * math.sqrt(cf_y * cf_d / (1 - cf_d))
        (lower, low), (upper, high) = self._end(strength, -1), self._end(strength, 1)
        return Bounds(cf_y, cf_d, rho, lower, upper, low, high)

    def _end(self, strength: float, side: int) -> tuple[float, float]:
        """The bound on one side, and the end of its interval."""
        own, added = self.std_error, side * strength * self.bias_scale_error
        error = math.sqrt(max(own**2 + 2 * self.correlation * own * added + added**2, 0))
        bound = self.estimate + side * strength * self.bias_scale
        return bound, bound + side * (self.critical_value * error + self.step)


def with_robustness(found: Sensitivity) -> Sensitivity:
    """Add the equal shares c_y = c_d at which the estimate, and its interval, could reach zero."""
    from scipy.optimize import brentq

    side, erasing = -1 if found.estimate > 0 else 1, abs(found.estimate) / found.bias_scale

    def room(strength: float) -> float:
        return -side * found._end(strength, side)[1]

    def share(strength: float) -> float:
        return 2 * strength / (math.sqrt(strength**2 + 4) + strength)

    touching = brentq(room, 0, 2 * erasing) if room(0) > 0 else 0.0
    found = replace(found, robustness_value=share(erasing), robustness_value_ci=share(touching))
    return replace(found, bounds=found.at())
