"""The launch effect through a Markov state."""

import numpy as np
import polars as pl
import pytest
from helpers import PointEstimate, difference_in_means, failed, near

import dml4ssi as ssi
from dml4ssi.effects.long_run import lstd
from dml4ssi.effects.long_run.basis import Inputs, make_basis
from dml4ssi.effects.long_run.solution import long_run_score
from dml4ssi.simulate import chains
from evidence import rides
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

    inputs = Inputs(state[:, None] * 1.0, *np.empty((2, 5000, 0)))
    basis = make_basis(
        inputs, np.zeros(len(inputs.state), int), lambda columns: columns - columns.mean(axis=0), 0
    )
    values = basis.evaluate(inputs, basis.sizes[-1])
    steps = lstd.Steps(values[:-1], values[1:], y, np.full(4999, 2.0), np.arange(4999), y)
    solution = lstd.solve(steps.take(treated).moments(), 4, np.zeros(4))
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


@pytest.mark.parametrize(
    ("name", "boost", "n"),
    [("rental", 1.5, 30_000), ("queue", 1.4, 60_000), ("recommender", 6, 400_000)],
)
def test_the_launch_effect_splits_into_direct_and_spillover(name, boost, n):
    """The recommender's spillover is small, so it takes many rows to tell the two effects apart."""
    world = ssi.world(name, boost=boost)
    result = analyse(world, n)
    direct = ssi.world(name, boost=boost, effect="direct").truth
    assert near(result, world.truth, naive=direct)
    assert near(result.direct, direct, naive=world.truth)
    assert result.direct.estimate + result.spillover.estimate == pytest.approx(result.estimate)
    means = world.simulate(n)[:-1].group_by("d").mean().sort("d")[result.outcome]
    assert result.ab_difference.estimate == pytest.approx(means[1] - means[0])


def test_learned_propensities_that_follow_the_state():
    world = ssi.world("rental", follows_state=True)
    result = analyse(world)
    assert near(result, world.truth, naive=[result.direct, result.ab_difference])


def test_a_state_may_be_a_category():
    world = ssi.world("rental", listings=4)
    named = lambda log: log.with_columns(available="s" + pl.col("available").cast(str))  # noqa: E731
    result = analyse(world, edit=named)
    assert near(result, world.truth, naive=result.ab_difference)


def test_each_market_has_its_own_chain():
    worlds = [ssi.world("rental", listings=5), ssi.world("rental", listings=30, boost=2)]
    log = pl.concat(w.simulate(15_000, k).with_columns(city=k) for k, w in enumerate(worlds))
    result = ssi.long_run_effect(log, **worlds[0].arguments, market="city")
    assert near(result, np.mean([w.truth for w in worlds]), naive=result.ab_difference)
    assert result.left_out == {"no next state": 2}


def test_fifty_small_markets_do_as_well_as_one_long_one():
    world = rides.small_rentals(50, (5, 10, 20, 40))
    many, one = analyse(world, 40_000), analyse(ssi.world("rental"), 40_000)
    assert near(many, world.truth, naive=many.ab_difference)
    assert many.std_error < 1.2 * one.std_error
    assert "the 50 markets form 1 pool" in " ".join(many.notes)


def test_pooling_does_not_depend_on_a_markets_unit():
    def as_shares(log):
        return log.with_columns(pl.col("available") / (1 + pl.col("city") % 3))

    world = rides.small_rentals(12)
    assert analyse(world, 9000, as_shares, covariates=None).estimate == pytest.approx(
        analyse(world, 9000, covariates=None).estimate
    )


def test_markets_of_a_few_rows_are_kept():
    def scraps(log):
        return log.with_columns(city=(pl.int_range(pl.len()) - 9900).clip(0) // 7)

    world = ssi.world("rental", boost=3)
    result = analyse(world, 10_000, scraps, market="city")
    assert near(result, world.truth, naive=result.ab_difference)
    assert result.n == 10_000 - 15


def test_a_market_that_cannot_be_learned_from_is_named():
    def untreated(log):
        late = pl.int_range(pl.len()) >= 5000
        return log.with_columns(city=late.cast(int), d=pl.col("d") * ~late)

    with pytest.raises(ssi.InputError, match="Market '1' has 4,999 transitions, too few"):
        analyse(ssi.world("rental"), 10_000, untreated, market="city")


def test_a_market_where_nothing_happens_has_no_effect():
    world = ssi.world("fleet")
    busy = world.simulate(5000).with_columns(city=0)
    dead = busy.with_columns(pl.col("booked", "idle") * 0, city=1, dropped_off=pl.col("at"))
    for state in ({}, {"state": None, "end": "dropped_off"}):
        options = {**world.arguments, **state, "market": "city", "segment": "city"}
        assert ssi.long_run_effect(pl.concat([busy, dead]), **options).segments[1].estimate == 0


def test_a_log_too_long_to_learn_from_whole_is_still_scored_whole(monkeypatch):
    def with_a_village(log):
        return log.with_columns(city=pl.int_range(pl.len()) < 70)

    world, options = ssi.world("fleet"), {"market": "city", "segment": "city"}
    whole = analyse(world, edit=with_a_village, **options)
    monkeypatch.setattr("dml4ssi.effects.long_run.pools.MOST_TRAINING_ROWS", 12_000)
    monkeypatch.setattr("dml4ssi.effects.long_run.markov.CHUNK", 7000)
    sampled = analyse(world, edit=with_a_village, **options)
    assert sampled.n == whole.n
    assert sampled.estimate != whole.estimate
    assert near(whole, sampled.estimate, 1, naive=whole.ab_difference)


def test_a_segment_gets_the_spillover_that_it_suffers_not_the_one_that_it_causes():
    """Only keen guests are treated in effect, so a launch can only cost the others."""
    chain = chains.rental(20, 2.5)
    chain.chance[1, 0] = chain.chance[0, 0]
    truths = [
        np.subtract(
            *(chain.stationary(np.full(21, a)) @ chain.chance[a, k] @ chain.reward for a in (1, 0))
        )
        for k in (0, 1)
    ]
    log = chain.draw(np.full(21, 0.5), 1, 60_000, np.random.default_rng(0))
    result = ssi.long_run_effect(log, **ssi.world("rental").arguments, segment="keen")
    caused = [0, sum(truths)]  # the whole effect, put down to the keen half of the guests
    for keen, segment in enumerate(result.segments):
        ab_difference = difference_in_means(log.filter(keen=keen), "booked")
        assert near(segment, truths[keen], 3, naive=[caused[keen], ab_difference])
    assert len(result.segments) == 2
    assert result.segments[0].ci_upper < 0


def test_a_segment_that_is_a_market_gets_that_markets_own_effect():
    worlds = [ssi.world("rental", listings=5), ssi.world("rental", listings=30, boost=2)]
    logs = [w.simulate(6000, k).with_columns(city=k) for k, w in enumerate(worlds)]
    options = {**worlds[0].arguments, "covariates": None, "gap": 20}
    both = ssi.long_run_effect(pl.concat(logs), **options, market="city", segment="city")
    for segment, log in zip(both.segments, logs, strict=True):
        alone = ssi.long_run_effect(log, **options)
        assert segment.estimate == pytest.approx(alone.estimate)


def test_where_a_launch_moves_the_state(tmp_path):
    chain, result = chains.rental(20, 1.5), analyse(ssi.world("rental"))
    shares = [chain.stationary(np.full(21, arm)) for arm in (1, 0)]
    launch, means = result.series["launch"]["available"], np.array(shares) @ np.arange(21)
    shift = PointEstimate(launch["estimate"], launch["std_error"])
    assert near(shift, means[0] - means[1], naive=0)  # both arms of a test meet the same state
    np.testing.assert_allclose(launch["means"], means, atol=0.3)
    for arm, share in zip(("treated", "control"), shares, strict=True):
        expected = np.histogram(np.arange(21), launch["edges"], weights=share)[0]
        np.testing.assert_allclose(launch[arm], expected, atol=0.02)
    result.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert all(text in page for text in ("Where a launch would move", "a spillover through"))
    assert "no one treated" in repr(result)


def test_the_printed_result_says_what_it_rests_on():
    result = analyse(ssi.world("rental"), 5000)
    assert not result.warnings
    assert "rests on the state being complete" in repr(result)


def test_a_table_of_orders_is_doubted_with_or_without_a_propensity():
    def orders(log):
        return log.filter(joined=1).with_columns(wait=-pl.col("waiting"))

    for propensity in (0.5, None):
        result = analyse(ssi.world("queue"), edit=orders, outcome="wait", propensity=propensity)
        (check,) = (c for c in result.checks if c.name == "assignment")
        assert not check.passed
        assert check.remedy.startswith("The first suspect is missing arrivals")


def test_unordered_variance_does_not_let_a_sorted_log_through():
    with pytest.raises(ssi.InputError, match="sorted by treatment"):
        analyse(ssi.world("rental"), 3000, lambda log: log.sort("d"), variance="iid")


def test_dropped_states_are_warned_of():
    def blank(log):
        return log.with_columns(pl.col("available").replace(4, None))

    result = analyse(ssi.world("rental"), 5000, blank, drop_missing=True)
    assert "If it goes missing at certain values" in " ".join(result.warnings)
    assert result.n == 5000 - sum(result.left_out.values())
    assert set(result.left_out) == {"no state", "no next state"}


def test_a_switchback_in_rows_needs_no_carryover():
    world = ssi.world("rental", effect="global")
    arguments = {k: v for k, v in world.arguments.items() if k != "carryover"}
    result = ssi.long_run_effect(world.simulate(40_000), **arguments)
    direct = ssi.world("rental", effect="direct").truth
    assert near(result, world.truth, naive=direct)
    assert near(result.direct, direct, naive=world.truth)
    assert result.direct.std_error < 2 * result.std_error
    assert result.ab_difference is None
    assert result.n == 40_000 - 1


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
        (1000, {}, {"weights": "y"}, "does not apply"),
        (1000, {}, {"design": ssi.Switchback(10)}, "Give it or propensity"),
        (1000, {}, {"design": ssi.Switchback(10), "propensity": None}, "contradicts the design"),
        (1000, {"rain": pl.col("keen").shift()}, {"exogenous": "rain"}, "'rain' is missing in 1"),
        (1000, {}, {"exogenous": "available"}, "two roles"),
    ],
)
def test_bad_input_names_its_cause(n, edit, options, message):
    with pytest.raises(ssi.InputError, match=message):
        analyse(ssi.world("rental"), n, lambda log: log.with_columns(**edit), **options)
