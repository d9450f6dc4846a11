"""The standard error of a mean of dependent scores, from their sums along time.

The default is a HAC variance, the equal-weighted cosine (EWC) estimator. The alternatives are the
paper's batch means and m-dependent variance, and the plain variance of independent rows.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from dml4ssi.arrays import Floats, Ints, positive
from dml4ssi.errors import InputError, TooShort
from dml4ssi.inference.result import Estimate
from dml4ssi.inference.skew import Deviance, Tail, is_skewed
from dml4ssi.inference.spectrum import cosines, retained_share, span
from dml4ssi.keywords.types import Method

FEWEST_DOF = 7  # with fewer, Student's t widens the interval by over a fifth
MOST_DOF = 200  # more would narrow it by under 1%
TOLERATED_LOSS = 0.08  # the share of the long-run variance that the cosines used may miss


@dataclass(frozen=True)
class StandardError:
    """A standard error, with the distribution of its t statistic."""

    value: float
    dof: int | None = None  # of Student's t; None for the normal distribution
    tails: tuple[Tail, ...] = ()  # of the estimate's skewed parts, each with its sign in the sum

    @property
    def is_skewed(self) -> bool:
        """Whether a likelihood ratio's signed root takes the place of the t statistic."""
        return is_skewed(self.tails, self.value)

    def quantile(self, level: float) -> float:
        """The critical value of a two-sided interval at this confidence level."""
        probability = (1 + level) / 2
        if self.dof is None:
            return float(special.ndtri(probability))
        return float(special.stdtrit(self.dof, probability))

    def p_value(self, estimate: float) -> float:
        """Two-sided, against zero."""
        if self.is_skewed:
            toward_zero = -1 if estimate > 0 else 1
            t = -Deviance.toward(toward_zero, self.value, self.tails).root(abs(estimate))
        elif self.value:
            t = -abs(estimate) / self.value
        else:
            return float(estimate == 0)
        return float(2 * (special.ndtr(t) if self.dof is None else special.stdtr(self.dof, t)))

    def reach(self, side: int, level: float) -> float:
        """How far the interval reaches above (+1) or below (−1) the estimate."""
        if self.is_skewed:
            return Deviance.toward(side, self.value, self.tails).reach(self.quantile(level))
        return self.quantile(level) * self.value

    def around(self, name: str, estimate: float, level: float, n: int) -> Estimate:
        """The estimate with its confidence interval and p-value."""
        mean = float(estimate)
        return Estimate(
            name=name,
            estimate=mean,
            std_error=self.value,
            ci_lower=mean - self.reach(-1, level),
            ci_upper=mean + self.reach(1, level),
            p_value=self.p_value(mean),
            n=int(n),
        )


@dataclass(frozen=True)
class Variance:
    """A variance estimator: from a series' sums over bins of `counts` rows to a standard error.

    The bins are consecutive in time. "auto" (EWC) works on any bins, and the other methods need one
    row in each. "auto" allows for two kinds of regressors, each of shape (bins, p):

    - `cycles` are deterministic terms, such as the day's Fourier terms. They would be the same in a
      repeat of the log, so they are projected out.
    - `drivers` are slow random conditions. The part of the series that they explain gets a variance
      of its own, so that the residual keeps its many degrees of freedom.
    """

    counts: Ints | Floats
    most_dof: int
    state_cosines: Mapping[str, Floats] = field(default_factory=dict)
    method: Method = "auto"
    lags: int = 0
    batch_exponent: float = 0.5
    cycles: Floats | None = None
    drivers: Floats | None = None
    chains: float = 1  # independent copies of the state, which multiply its degrees of freedom
    copies: Floats | None = None  # for "iid": the independent rows that each bin's row stands for
    widening: float = 1  # multiplies the standard error, for a choice made on the same log
    symmetric: bool = False  # the arms' skewness cancels in the effect, and needs no allowance

    @cached_property
    def _cycle_basis(self) -> Floats | None:
        """Orthonormal columns that span the cycles, over the bins that have rows."""
        if self.cycles is None:
            return None
        filled = self.counts > 0
        return span(self.cycles[filled], self.counts[filled])

    @cached_property
    def _driver_basis(self) -> Floats | None:
        """The same for the drivers, orthogonal to the cycles."""
        if self.drivers is None:
            return None
        filled = self.counts > 0
        return span(self.drivers[filled], self.counts[filled], self._cycle_basis)

    @property
    def by_row(self) -> bool:
        """Whether it needs each row's score, in place of the sums that `Sample.binned` gives."""
        return self.method != "auto"

    @property
    def is_the_papers(self) -> bool:
        """Whether its interval is to be the paper's normal one, with no allowance for skewness."""
        return self.method in ("batch-means", "m-dependent")

    @property
    def one_way(self) -> "Variance":
        """The variance along time alone, which knows nothing of units."""
        return self

    @property
    def unit_shares(self) -> Floats:
        """Each unit's share of the rows. Empty unless errors are clustered by unit."""
        return np.empty(0)

    @property
    def unit_rows(self) -> Floats:
        """Shape (2, units): each unit's treated and control rows."""
        return np.empty((2, 0))

    def within_unit_power(self, sums: Floats, cosines: int) -> float | None:
        """The mean square of the first cosines if no two units had a common part, or None."""
        return None

    def with_method(self, method: Method, lags: int | None, batch_exponent: float) -> "Variance":
        """One of the paper's variances, which work on single rows."""
        if method == "m-dependent" and lags is None:
            raise InputError(
                'variance="m-dependent" needs lags (--lags): the most rows apart that two scores '
                "can be and still depend on each other."
            )
        single_rows = np.ones(int(self.counts.sum()), np.int64)
        return replace(
            self, counts=single_rows, method=method, lags=lags or 0, batch_exponent=batch_exponent
        )

    def unadjusted(self) -> "Variance":
        """With the same bins, and no allowance for the state, for cycles or for drivers."""
        return Variance(self.counts, self.most_dof)

    def cosines(self, sums: Floats) -> Floats:
        """The low-frequency cosine coefficients of a series in these bins, net of the cycles."""
        filled = self.counts > 0
        return cosines(sums[filled], self.counts[filled], self._cycle_basis)

    def along_time(self, sums: Floats) -> Floats:
        """A series that is given for this variance, as one sum for each bin along time."""
        return sums

    def for_segment(self, exposed: Floats, sizes: Floats) -> "Variance":
        """The variance over the bins from a segment's first row to its last.

        Its degrees of freedom shrink with that window's share of the log, and are at most half the
        number of bins in which the segment has `exposed` rows.
        """
        occupied = np.flatnonzero(sizes)
        start, stop = occupied[0], occupied[-1] + 1
        share = (stop - start) / len(sizes)
        dof_by_length = max(int(self.most_dof * share), 2)
        dof_by_exposure = max(int(np.count_nonzero(exposed)) // 2, 1)
        counts = np.zeros_like(self.counts)
        counts[start:stop] = self.counts[start:stop]
        most_dof = min(dof_by_length, dof_by_exposure)
        return replace(self, counts=counts, most_dof=most_dof, symmetric=False)

    def clusters_per_arm(self, exposed: Floats) -> Ints:
        """For each arm, in how many bins it is seen; in a switchback a bin is a block."""
        return np.asarray(np.count_nonzero(exposed, axis=1))

    def std_error(self, sums: Floats) -> StandardError:
        """The standard error of the series' mean over rows."""
        error = self._hac_error(sums) if self.method == "auto" else self._row_by_row_error(sums)
        return replace(error, value=error.value * self.widening)

    def _hac_error(self, sums: Floats) -> StandardError:
        """A slow state can hide under noisy scores, so each state's spectrum also limits ν."""
        state_limits = [
            int(self.chains * supported_dof(retained_share(coefficients)))
            for coefficients in self.state_cosines.values()
        ]
        variance, dof = self._long_run_variance(sums, min([self.most_dof, *state_limits]))
        return StandardError(float(np.sqrt(variance / self.counts.sum())), dof)

    def _row_by_row_error(self, sums: Floats) -> StandardError:
        """For the methods whose bins hold one row each. Their intervals are normal."""
        filled = self.counts > 0
        scores = sums[filled]
        if self.method == "batch-means":
            variance = batch_means(scores, self.batch_exponent)
        elif self.method == "m-dependent":
            variance = m_dependent(scores, self.lags)
        elif self.copies is None:
            variance = m_dependent(scores, lags=0)
        else:  # frequency weights
            variance = float(np.mean((scores - scores.mean()) ** 2 / self.copies[filled]))
        return StandardError(float(np.sqrt(variance / len(scores))))

    def _long_run_variance(self, sums: Floats, limit: int) -> tuple[float, int]:
        """The long-run variance, and its degrees of freedom ν, which are at most `limit`.

        With drivers, the series splits into its regression on them (d) and the residual (r). Each
        has its own EWC variance, and ν is Satterthwaite's:

            σ² = σ²_r + σ²_d,    ν = σ⁴ / (σ⁴_r/ν_r + σ⁴_d/ν_d + 2·σ⁴_d/W)

        W is the Wald statistic of the regression. Its term is for the noise in the slopes.
        """
        basis = self._driver_basis
        if basis is None:
            return cosine_variance(self.cosines(sums), limit)
        filled = self.counts > 0
        rows = self.counts.sum()
        centred = sums - self.counts * (sums.sum() / rows)
        driven = np.zeros(len(sums))
        driven[filled] = basis @ (basis.T @ centred[filled])

        residual_variance, residual_dof = cosine_variance(self.cosines(sums - driven), limit)
        driven_variance, driven_dof = cosine_variance(self.cosines(driven), limit)
        variance = residual_variance + driven_variance

        wald = positive(driven @ driven * filled.sum() / rows / positive(residual_variance))
        denominator = (
            residual_variance**2 / residual_dof
            + driven_variance**2 / driven_dof
            + 2 * driven_variance**2 / wald
        )
        satterthwaite = variance**2 / positive(denominator)
        return variance, int(np.clip(satterthwaite, min(driven_dof, residual_dof), residual_dof))

    def test(self, sums: Floats) -> float:
        """The p-value of the hypothesis that the series has mean zero."""
        return self.std_error(sums).p_value(float(sums.sum() / self.counts.sum()))


def dof_limit(rows: int, blocks: float | None = None) -> int:
    """The most degrees of freedom that the log's length, and a switchback's blocks, allow.

    That is Lazarus, Lewis, Stock and Watson's 0.4·T^⅔, and half the blocks. A short log, or one of
    few blocks, is allowed somewhat more.
    """
    rule_of_thumb = 0.4 * rows ** (2 / 3)
    short_log_floor = min(rows / 2, 16)
    limit = min(max(rule_of_thumb, short_log_floor), MOST_DOF)
    if blocks is not None:
        few_blocks_floor = min(blocks - 1, FEWEST_DOF)
        limit = min(limit, max(blocks / 2, few_blocks_floor))
    return max(int(limit), 1)


def supported_dof(retained: Floats) -> int:
    """How many cosines lie where a series' spectrum is about flat, from its `retained_share`."""
    return max(int(np.sum(retained >= 1 - TOLERATED_LOSS)), FEWEST_DOF)


def cosine_variance(coefficients: Floats, limit: int) -> tuple[float, int]:
    """The equal-weighted cosine (EWC) long-run variance, and its degrees of freedom ν.

        σ² = mean(c₁², …, c_ν²) / (the part of σ² that those frequencies are expected to show)

    ν falls as the series' memory grows.
    """
    if not len(coefficients):
        raise TooShort(
            "All the rows that can be scored lie in one stretch of time, so no interval can be "
            "given. Check time and the design, or log for longer."
        )
    retained = retained_share(coefficients)
    dof = min(supported_dof(retained), limit, len(coefficients))
    mean_square = np.mean(coefficients[:dof] ** 2)
    expected_share = retained[dof - 1]
    return float(mean_square / expected_share), dof


def batch_means(scores: Floats, exponent: float) -> float:
    """The batch-means variance, for T₁ batches of T₂ = ⌊T^θ⌋ scores φ with mean ψ.

    σ² = Σ_b (Σ_{t in batch b} (φ_t − ψ))² / (T₂·(T₁ − 1))
    """
    size = int(len(scores) ** exponent + 1e-9)
    batches = len(scores) // size
    if batches < 2:
        raise InputError(
            f"batch_exponent={exponent} leaves one batch in {len(scores):,} rows. Lower it."
        )
    centred = scores - scores.mean()
    batch_sums = centred[: batches * size].reshape(batches, size).sum(axis=1)
    return float(np.sum(batch_sums**2) / (size * (batches - 1)))


def m_dependent(scores: Floats, lags: int) -> float:
    """The m-dependent variance γ₀ + 2·(γ₁ + … + γ_m), where γ_i is the autocovariance at lag i."""
    if lags >= len(scores) - 1:
        raise InputError(f"lags={lags:,} needs more than the log's {len(scores):,} rows. Lower it.")
    centred = scores - scores.mean()
    cumulative = np.append(0, centred.cumsum())
    t = np.arange(len(scores))
    previous_m = cumulative[t] - cumulative[np.maximum(t - lags, 0)]  # the sum of the m before t
    variance = float(np.mean(centred * (centred + 2 * previous_m)))
    if variance < 0:
        raise InputError(
            f"The m-dependent variance with {lags:,} lags is negative ({variance:.3g}), so it "
            'gives no interval. Use variance="auto", which is never negative.'
        )
    return variance


def chi_square(moment: Floats, covariance: Floats) -> float:
    """The p-value of a Wald test that a moment m has mean zero: m'·Σ⁺·m is χ² on Σ's rank."""
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    kept = eigenvalues > 1e-9 * eigenvalues.max(initial=0)
    statistic = np.sum((moment @ eigenvectors[:, kept]) ** 2 / eigenvalues[kept])
    return float(special.chdtrc(kept.sum(), statistic)) if kept.any() else 1.0
