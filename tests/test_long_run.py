"""The launch effect through a Markov state."""

import numpy as np
import polars as pl
import pytest
from helpers import failed, near

import dml4ssi as ssi
from dml4ssi.effects.long_run import bellman
from dml4ssi.effects.long_run.basis import make_basis
from dml4ssi.effects.long_run.effect import long_run_score
from dml4ssi.simulate import chains
from evidence.worlds import true_nuisances


def analyse(world, n=30_000, edit=lambda log: log, **options):
    return ssi.long_run_effect(edit(world.simulate(n)), **{**world.arguments, **options})


def test_a_full_basis_gives_the_empirical_chains_own_answer():
    log = ssi.world("rental", listings=3).simulate(5000)
    state, y = log["available"].to_numpy(), log["booked"].to_numpy()[:-1]
    treated = log["d"].to_numpy()[:-1] == 1
    counts = np.zeros((4, 4))
    np.add.at(counts, (state[:-1][treated], state[1:][treated]), 1)
    visits = counts.sum(axis=1)
    stationary = np.linalg.matrix_power(counts / visits[:, None], 2000)[0]
    rewards = np.bincount(state[:-1][treated], y[treated]) / visits

    basis = make_basis(state[:, None] * 1.0, 0)
    values = basis.evaluate(state[:, None] * 1.0, basis.sizes[-1])
    steps = bellman.Steps(values[:-1], values[1:], y, np.full(4999, 2.0), np.arange(4999), y)
    solution = bellman.solve(steps.take(treated).moments(), 4, np.zeros(4))
    assert basis.sizes[-1] == 4
    assert solution.rho == pytest.approx(stationary @ rewards)
    np.testing.assert_allclose(solution.ratio(values), (stationary / visits * visits.sum())[state])


@pytest.mark.parametrize(("right_value", "right_ratio"), [(1, 1), (0, 1), (1, 0), (0, 0)])
def test_the_score_is_doubly_robust_in_expectation(right_value, right_ratio):
    chain = chains.rental(20, 1.5)
    rho, value, ratio = true_nuisances(chain, 1)
    value, ratio = value * right_value, ratio if right_ratio else np.ones(21)
    used = rho if right_value else 0.0
    residual = chain.reward + value[chain.following] - value[:, None] - used
    mean = 0.0
    for arm in (0, 1):
        score = long_run_score(used, ratio[:, None], residual, 0.3, arm == 1, 0.5)
        mean += (
            0.5 * chain.stationary(np.full(21, 0.5)) @ (chain.chance[arm].mean(0) * score).sum(1)
        )
    assert (mean == pytest.approx(rho, abs=1e-12)) == bool(right_value or right_ratio)


@pytest.mark.parametrize("name", ["rental", "queue", "recommender"])
def test_the_launch_effect_splits_into_direct_and_spillover(name):
    world = ssi.world(name)
    result = analyse(world)
    assert near(result, world.truth)
    assert near(result.direct, ssi.world(name, effect="direct").truth)
    assert result.direct.estimate + result.spillover.estimate == pytest.approx(result.estimate)
    means = world.simulate(30_000)[:-1].group_by("d").mean().sort("d")[result.outcome]
    assert result.ab_difference.estimate == pytest.approx(means[1] - means[0])


def test_learned_propensities_that_follow_the_state():
    world = ssi.world("rental", follows_state=True)
    assert near(analyse(world), world.truth)


def test_a_state_may_be_a_category():
    world = ssi.world("rental", listings=4)
    named = lambda log: log.with_columns(available="s" + pl.col("available").cast(str))  # noqa: E731
    assert near(analyse(world, edit=named), world.truth)


def test_each_market_has_its_own_chain():
    worlds = [ssi.world("rental", listings=5), ssi.world("rental", listings=30, boost=2)]
    log = pl.concat(w.simulate(15_000, k).with_columns(city=k) for k, w in enumerate(worlds))
    result = ssi.long_run_effect(log, **worlds[0].arguments, market="city")
    assert near(result, np.mean([w.truth for w in worlds]))
    assert result.left_out == {"no next state": 2}


def test_covariates_reduce_the_variance():
    def noisy(log):
        return log.with_columns(pl.col("booked") + 3 * pl.col("keen"))

    with_them = analyse(ssi.world("rental"), edit=noisy)
    assert (
        with_them.std_error
        < analyse(ssi.world("rental"), edit=noisy, covariates=None).std_error / 2
    )


def test_differences_in_qs_matches_a_loop():
    world = ssi.world("rental")
    result = analyse(world, 500, estimator="differences-in-qs", horizon=7)
    d, y = (world.simulate(500)[name].to_numpy()[:-1] for name in ("d", "booked"))
    expected = [(4 * d[t] - 2) * (y[t : t + 8] - y.mean()).sum() for t in range(499)]
    np.testing.assert_allclose(result.scores, expected, atol=1e-9)


def test_checks_fire_when_an_assumption_breaks():
    def hide(log):
        return log.with_columns(
            pl.col("available") + np.random.default_rng(0).normal(0, 2, log.height)
        )

    def drift(log):
        return log.with_columns(pl.col("available") + np.linspace(0, 6, log.height))

    assert "state_sufficient" in failed(analyse(ssi.world("rental"), edit=hide))
    assert "drift" in failed(analyse(ssi.world("rental"), edit=drift))
    assert "state_overlap" in failed(analyse(ssi.world("rental", listings=200, boost=3)))


@pytest.mark.parametrize(
    ("n", "edit", "options", "message"),
    [
        (1000, {}, {"state": None}, "must name from 1"),
        (100, {}, {}, "too few of one arm"),
        (1000, {"available": 3}, {}, "never changes"),
        (1000, {"available": pl.col("available").shift()}, {}, "missing in 1 rows, first in row 1"),
        (1000, {}, {"segment": "keen"}, "does not apply"),
    ],
)
def test_bad_input_names_its_cause(n, edit, options, message):
    with pytest.raises(ssi.InputError, match=message):
        analyse(ssi.world("rental"), n, lambda log: log.with_columns(**edit), **options)
