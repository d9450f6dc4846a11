"""The statistics behind `state_overlap` and `state_sufficient`, from a fitted pool."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from dml4ssi.arrays import Floats, positive
from dml4ssi.checks import CHECK_ALPHA
from dml4ssi.checks.markov import MarkovTests, Overlap, score_test_p
from dml4ssi.checks.significance import is_rounding
from dml4ssi.effects.long_run import lstd
from dml4ssi.effects.long_run.markov import Fit
from dml4ssi.effects.long_run.regression import Regression, standardised, whitening
from dml4ssi.log.order import moving_average, moving_sum

SPANS = (1, 10, 100)  # of the past's exponentially weighted averages, in rows
SPANS_PER_PARAMETER = 60  # a longer average would mostly be absorbed by the regression on g
# In horizons, by channel. A booking lowers δ until its car is due and raises it then, so a window
# that ends too soon would see a spillover where there is none.
WINDOWS = (2, 1, 2)
# Rounded times put noise into the jobs in progress, which the past then partly corrects. Its R² is
# at most about this, times the state's own R², times the step over a job's mean length.
ROUNDING_GAIN = 0.5
MOST_STATES = 4  # whose past is looked at


def diagnose(fit: Fit, coarseness: float = 0) -> tuple[Overlap, MarkovTests]:
    """From each arm's solution in the richest basis, which leaves the least of the state in δ.

    `coarseness` is the step that the jobs' times were rounded to, over their mean length.
    """
    pool, terms = fit.pool, fit.terms
    net_basis = pool.on_conditions.residual(terms.now[:, 1:])  # orthonormal
    ratios, outcome_squares = [], 0.0
    td_residual, outcome_residual = np.zeros(len(terms.rows)), np.zeros(len(terms.rows))
    for arm in fit.arms:
        steps = arm.steps
        solution = lstd.solve(steps.moments(), fit.basis.sizes[-1], steps.ridge(lstd.RIDGES[1]))
        basis = terms.now - arm.basis_fit.at(terms.g, terms.market)
        ratios.append(solution.ratio(basis) + arm.balance.at(terms.g, terms.market)[:, 0] - 1)
        td_residual[arm.own] = solution.residual(steps.now, steps.after, steps.y)
        on_state = Regression.on(steps.now[:, 1:], np.zeros(len(arm.own), int), steps.weight)
        outcome_residual[arm.own] = on_state.residual(steps.y[:, None])[:, 0]
        outcome_squares += len(arm.own) * float(steps.y.var())
    if is_rounding(outcome_residual, pool.y[terms.rows]):  # the arm and the state settle it
        outcome_residual[:] = 0

    explained = 1 - outcome_residual @ outcome_residual / positive(outcome_squares)
    rounding = ROUNDING_GAIN * max(float(explained), 0) * coarseness * len(terms.rows)
    history = _markov_tests(fit, net_basis, td_residual, outcome_residual, rounding)
    linear_terms = net_basis[:, : min(pool.rows.state.shape[1], fit.basis.sizes[0] - 1)]
    return Overlap.of(len(pool.rows), linear_terms, ratios), history


def _markov_tests(
    fit: Fit, net_basis: Floats, td_residual: Floats, outcome_residual: Floats, rounding: float
) -> MarkovTests:
    """Score tests of the Markov property: given g and the state, the past predicts no residual.

    The arrays hold the training rows.
    """
    pool, rows, training = fit.pool, fit.pool.rows, fit.terms.rows
    longest_span = pool.rows_per_parameter / SPANS_PER_PARAMETER
    spans = {max(min(span, longest_span), 1) for span in SPANS}
    nickell_span = max(int(3 * max(spans)), 3 * pool.horizon)

    def partial_out(past: Floats) -> Floats:
        """The residual on g and on the basis of the state."""
        residual = pool.on_conditions.residual(past[training])
        residual -= net_basis @ (net_basis.T @ residual / len(net_basis))
        if len(training) == len(rows):
            return pool.nickell_corrected(residual, 1.0, nickell_span)
        return residual

    mediators = _mediators(fit)
    arm_residual = rows.exposed[0] - fit.chance[0]
    series = standardised(np.column_stack([mediators, arm_residual, rows.state[:, :MOST_STATES]]))
    past = partial_out(np.hstack([moving_average(series, rows.market, span) for span in spans]))

    # The spillover that V missed is the sum of each row's δ times the earlier rows' weights.
    if pool.has_long_blocks:  # whole blocks push the same way, so the arms themselves stand out
        earlier_weights = moving_sum(arm_residual[:, None], rows.market, pool.horizon)
    else:
        channels = zip(_projected_weights(fit, mediators).T, WINDOWS, strict=True)
        earlier_weights = np.column_stack(
            [moving_sum(weight, rows.market, window * pool.horizon) for weight, window in channels]
        )
    missed = partial_out(earlier_weights).T * td_residual * len(rows) / len(training)
    totals, variance = missed.sum(axis=1), np.sum(missed**2, axis=1)
    if pool.mixed_arms and pool.shows_surroundings:  # or else V holds the zone's recent arms
        by_block = _missed_in_zones(fit, partial_out, td_residual) * len(rows) / len(training)
        totals, variance = (
            np.append(totals, by_block.sum()),
            np.append(variance, by_block @ by_block),
        )
    return MarkovTests(
        score_test_p(past, outcome_residual, rounding),
        score_test_p(past, td_residual),
        missed=totals,
        variance=variance,
        rounding=rounding,
    )


def _missed_in_zones(
    fit: Fit, partial_out: Callable[[Floats], Floats], td_residual: Floats
) -> Floats:
    """What the estimate misses because a zone's own recent arms still move δ, summed by block.

    It is δ's slope on those arms, given the present one, times their mean in the control rows less
    that in the treated. A zone's own shocks tie its rows together, hence the sums.
    """
    pool, rows, training = fit.pool, fit.pool.rows, fit.terms.rows
    signed_arm = 1.0 * rows.exposed[0] - rows.exposed[1]
    recent, present = partial_out(np.column_stack([pool.zones_recent_arms, signed_arm])).T
    slope = recent @ present / positive(present @ present)
    given_present = recent - slope * present
    products = given_present * td_residual * -2 * slope / positive(np.mean(given_present**2))
    return np.bincount((training // pool.block_rows).astype(np.int64), products).astype(np.float64)


def with_same_channels(pools: Sequence[MarkovTests]) -> list[MarkovTests]:
    """Pools whose arms come in different ways have different channels. Zeros fill in the rest."""
    channels = max(len(pool.missed) for pool in pools)

    def padded(values: Floats) -> Floats:
        return np.pad(values, (0, channels - len(values)))

    return [replace(p, missed=padded(p.missed), variance=padded(p.variance)) for p in pools]


def _mediators(fit: Fit) -> Floats:
    """The columns through which a row's arm may reach later rows.

    They are whether it took anything (Y ≠ 0), where that differs from its outcome; its outcome; and
    its covariates' products with whether it took anything.
    """
    y, covariates = fit.pool.y, fit.pool.rows.covariates
    took = y != 0
    outcomes = [took, y] if 0 < took.mean() < 1 and np.ptp(y[took]) else [y]
    return np.column_stack([*outcomes, standardised(covariates) * (took - took.mean())[:, None]])


def _projected_weights(fit: Fit, mediators: Floats) -> Floats:
    """Each row's weight, 1{treated}/e − 1{control}/(1 − e), projected on its mediators: (T, 3).

    Summed against the δ of later rows, the weight itself estimates the spillover that V missed,
    but with far too much noise. The projection keeps the part that passes through the mediators. It
    comes in three orthogonal channels, so that the noise of one does not drown another: through the
    first mediator, through the others, and through the state's own step. A channel is zero unless a
    χ² test shows that treatment moves it.
    """
    pool, rows = fit.pool, fit.pool.rows
    weight = rows.exposed[0] / fit.chance[0] - rows.exposed[1] / fit.chance[1]
    columns = np.column_stack([mediators, (rows.next_state - rows.state)[:, :MOST_STATES], weight])
    state = standardised(rows.state[:, :MOST_STATES])
    controls = standardised(np.hstack([state, state**2]))

    # Partial out g, and then a quadratic in the state.
    columns = columns - pool.conditional_mean(columns)
    controls = controls - pool.conditional_mean(controls)
    innovations = Regression.on(controls, np.zeros(len(rows), int)).residual(columns)
    regressors, net_weight = standardised(innovations[:, :-1]), innovations[:, -1]

    # Project on three nested sets of regressors. A channel is what each adds to the one before.
    widths = (1, mediators.shape[1], regressors.shape[1])
    bases = [regressors[:, :k] @ whitening(regressors[:, :k]) for k in widths]
    projections = [basis @ (basis.T @ net_weight / len(rows)) for basis in bases]
    channels = np.diff(projections, axis=0, prepend=0)

    dof = np.maximum(np.diff([0, *(basis.shape[1] for basis in bases)]), 1)
    statistic = np.sum(channels**2, axis=1) / net_weight.var()
    significant = special.chdtrc(dof, statistic) < CHECK_ALPHA
    return np.asarray(channels.T * significant)
