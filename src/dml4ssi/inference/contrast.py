"""From each arm's scores to an effect or a ratio.

The delta method turns each of those into the mean of one series, so one variance serves them all.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dml4ssi.arrays import Floats, Ints, Mask, Pair
from dml4ssi.inference.result import Estimate
from dml4ssi.inference.skew import Tail
from dml4ssi.inference.tails import ResidualSums, arm_tails, has_no_events
from dml4ssi.inference.variance import StandardError, Variance
from dml4ssi.learn.sample import Sample
from dml4ssi.log import Observations


@dataclass(frozen=True)
class Arms:
    """The two arms' scores, as ratio estimators: each arm's level is Σ total / Σ size.

    Pairs are (treated, control). Arrays hold one entry for each observation, or sums by bin.
    """

    totals: Pair
    sizes: Pair
    rows: int
    residuals: tuple[ResidualSums, ...] = ()  # for the arms' skewness, where that is allowed for

    @staticmethod
    def of(observations: Observations, scores: Pair, within: Mask | None = None) -> "Arms":
        """From the observations' scores. Those that are not `within` count for nothing."""
        treated = observations.totals(scores[0])
        control = observations.totals(scores[1])
        size = observations.size
        if within is not None:
            treated, control = treated * within, control * within
            size = size * within
        return Arms((treated, control), (size, size), observations.count(within))

    def binned(self, sample: Sample) -> "Arms":
        """Summed in the sample's bins, for the variance."""

        def by_bin(values: Floats) -> Floats:
            return np.asarray(sample.binned(values), np.float64)

        treated_size = by_bin(self.sizes[0])
        control_size = treated_size if self.sizes[1] is self.sizes[0] else by_bin(self.sizes[1])
        totals = by_bin(self.totals[0]), by_bin(self.totals[1])
        return replace(self, totals=totals, sizes=(treated_size, control_size))

    def over(self, denominator: "Arms", shift: float) -> "Arms":
        """The ratio (self + shift·denominator) / denominator, in each arm."""
        treated = self.totals[0] + shift * denominator.totals[0]
        control = self.totals[1] + shift * denominator.totals[1]
        return replace(self, totals=(treated, control), sizes=denominator.totals)

    def level(self, side: int, counts: Ints | Floats) -> Floats:
        """The linearised scores of the treated (0) or the control (1) arm's level ψ.

        They are ψ + (total − ψ·size)/mean(size), summed over bins of `counts` rows.
        """
        total, size = self.totals[side], self.sizes[side]
        level = float(total.sum() / size.sum())
        return level * counts + (total - level * size) * float(counts.sum() / size.sum())

    def effect(self, counts: Ints | Floats) -> Floats:
        """The linearised scores of the treated arm's level less the control's."""
        return self.level(0, counts) - self.level(1, counts)

    def tails(self, variance: Variance, std_error: float) -> tuple[Tail, ...]:
        """The tails of the arms' levels, given the effect's standard error. They may be empty.

        The paper's variances keep the paper's interval, unless no event leaves it without width.
        """
        if variance.symmetric or (variance.is_the_papers and not has_no_events(self.residuals)):
            return ()
        sizes = [float(size.sum()) for size in self.sizes[: len(self.residuals)]]
        return arm_tails(self.residuals, sizes, std_error)

    def with_tails(self, error: StandardError, variance: Variance) -> StandardError:
        """The effect's standard error, with the tails of its two parts."""
        signed = zip(self.tails(variance, error.value), (1, -1), strict=False)
        return replace(error, tails=tuple(tail.times(sign) for tail, sign in signed))

    def estimate(self, name: str, variance: Variance, level: float) -> Estimate:
        """The effect, with an interval that allows for the arms' skewness."""
        sums = self.effect(variance.counts)
        error = self.with_tails(variance.std_error(sums), variance)
        return error.around(name, sums.sum() / variance.counts.sum(), level, self.rows)


def stack_arms(pieces: Sequence[Arms]) -> Arms:
    """Consecutive pieces of rows, as one."""
    if len(pieces) == 1:
        return pieces[0]
    totals = [np.concatenate([piece.totals[side] for piece in pieces]) for side in (0, 1)]
    sizes = [np.concatenate([piece.sizes[side] for piece in pieces]) for side in (0, 1)]
    return Arms((totals[0], totals[1]), (sizes[0], sizes[1]), sum(piece.rows for piece in pieces))


@dataclass(frozen=True)
class Contrasts:
    """One outcome's Arms. The first three are in the bins of the chosen variance."""

    whole: Arms
    segments: Mapping[str, Arms]
    variants: Mapping[str, Arms]  # the estimand's own, such as other carryovers
    binned: Arms  # the whole, in the bins of the automatic variance
    rows: list[Arms]  # the whole, row by row and in pieces, if the log is in memory

    def map_arms(self, change: Callable[[Arms], Arms]) -> "Contrasts":
        return Contrasts(
            whole=change(self.whole),
            segments={name: change(arms) for name, arms in self.segments.items()},
            variants={name: change(arms) for name, arms in self.variants.items()},
            binned=change(self.binned),
            rows=[change(arms) for arms in self.rows],
        )

    def over(self, denominator: "Contrasts", shift: float) -> "Contrasts":
        """`Arms.over`, for each of these Arms and its counterpart in the denominator."""

        def ratios(above: Mapping[str, Arms], below: Mapping[str, Arms]) -> dict[str, Arms]:
            return {name: arms.over(below[name], shift) for name, arms in above.items()}

        pieces = zip(self.rows, denominator.rows, strict=True)
        return Contrasts(
            whole=self.whole.over(denominator.whole, shift),
            segments=ratios(self.segments, denominator.segments),
            variants=ratios(self.variants, denominator.variants),
            binned=self.binned.over(denominator.binned, shift),
            rows=[above.over(below, shift) for above, below in pieces],
        )


def difference(name: str, first: Arms, second: Arms, variance: Variance, level: float) -> Estimate:
    """One effect less another, from the paired difference of their scores."""
    sums = first.effect(variance.counts) - second.effect(variance.counts)
    return estimate(name, sums, variance, level, first.rows)


def estimate(name: str, sums: Floats, variance: Variance, level: float, rows: int) -> Estimate:
    """The mean of a series that is given by bin, with its interval."""
    std_error = variance.std_error(sums)
    mean = sums.sum() / variance.counts.sum()
    return std_error.around(name, mean, level, rows)
