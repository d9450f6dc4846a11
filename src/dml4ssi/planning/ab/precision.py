"""From an analysis's standard error and interval to its power and minimum detectable effect."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from dml4ssi.arrays import Floats, positive
from dml4ssi.inference.alpha_spending import nominal_alphas
from dml4ssi.inference.variance import StandardError
from dml4ssi.planning.ab.events import Events, error_ratio

PATHS = 10_000  # of the estimates at earlier looks, which leave an error of 0.1 point in the power
MOST_ERRORS = 1000  # no effect of more standard errors than this is sought


@dataclass(frozen=True)
class Precision:
    """What an analysis gives where there is no effect."""

    std_error: float
    skewness: float  # of the estimate, which an unequal split gives
    above: Floats  # by how many errors it has to lie above zero to exclude it, in each replay
    below: Floats
    dof: int | None
    events: Events | None  # if the variance moves with the effect
    is_direct: bool
    probability: float

    def scaled(self, variance: float, rows: float) -> "Precision":
        """For an experiment with these multiples of the variance and of the rows."""
        factor, events = variance**0.5, self.events
        if events is not None:
            events = replace(events, poisson_variance=events.poisson_variance / rows)
        return replace(
            self, std_error=self.std_error * factor, skewness=self.skewness * factor, events=events
        )

    def over_looks(self, variances: Sequence[float], level: float) -> "Precision":
        """With the thresholds that the last estimate has to pass for some look to exclude zero.

        `variances` are the looks', as multiples of the last one's. An earlier estimate is the last
        plus noise that is independent of it, and whose variance makes up the difference.
        """
        looks = len(variances)
        if looks == 1:
            return self
        later_first = np.maximum.accumulate(variances[::-1])
        steps = np.sqrt(np.diff(later_first, prepend=1))
        noise = np.cumsum(np.random.default_rng(0).normal(size=(PATHS, looks)) * steps, axis=1)

        critical_value = StandardError(1, self.dof).quantile
        nominal = [critical_value(1 - alpha) for alpha in nominal_alphas(looks, 1 - level)[::-1]]
        widening = np.sqrt(later_first) * nominal / critical_value(level)
        above, below = (np.outer(np.resize(c, PATHS), widening) for c in (self.above, self.below))
        return replace(self, above=(above - noise).min(axis=1), below=(below + noise).min(axis=1))

    def power(self, effect: float) -> float:
        errors = effect / positive(self.std_error * self._error_ratio(effect))
        rejects_above = _chance_above(errors, self.above, self.skewness)
        rejects_below = _chance_above(-errors, self.below, -self.skewness)
        return float(np.mean(np.minimum(rejects_above + rejects_below, 1)))

    def detectable_effect(self, target_power: float, *, falls: bool) -> float | None:
        """The size of the least rise, or fall, with that power. None if there can be none."""
        least, greatest = self.events.room if self.events else (-np.inf, np.inf)
        most = min(-least if falls else greatest, MOST_ERRORS * self.std_error)

        def excess_power(size: float) -> float:
            return self.power(-size if falls else size) - target_power

        if excess_power(most) < 0:
            return None
        return float(optimize.brentq(excess_power, 0, most, xtol=1e-12 * self.std_error))

    def _error_ratio(self, effect: float) -> float:
        events = self.events
        if events is None or not events.level:
            return 1
        share = events.plain_share
        if self.is_direct:
            share = events.poisson_share(self.std_error**2, self.probability)
        return error_ratio(effect / events.level, share, self.probability)


def _chance_above(effect: float, threshold: Floats, skewness: float) -> Floats:
    """That the interval lies above zero. All is in standard errors.

    With skewness γ, an estimate that errs by u comes with a variance of about 1 + γ·u: an arm that
    drew few large values also looks steadier. So u has to pass the root of

        effect + u = threshold·√(1 + γ·u)
    """
    tilt = threshold * skewness / 2
    root = np.sqrt(np.maximum(1 + tilt**2 - effect * skewness, 0))
    return np.asarray(special.ndtr(effect - threshold * (tilt + root)))
