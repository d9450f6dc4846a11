"""The long-run effect in zones that spill into each other, and the check of markets left apart."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from helpers import failed, near, same_answer, write
from scipy import fft

import dml4ssi as ssi
from dml4ssi.checks.markov import MarkovTests, state_sufficient
from dml4ssi.checks.spillover import LINKED_ALPHA, STATED_APART_ALPHA
from dml4ssi.effects.long_run import links, lstd
from dml4ssi.effects.long_run.apart import _independent_groups
from dml4ssi.effects.long_run.basis import Inputs, make_basis
from dml4ssi.effects.long_run.diagnosis import with_same_channels
from evidence import ring

SMALL = ring.Ring(zones=6, requests=10, cars=3)
HOURLY = {**ring.arguments(), "end": "dropped_off"}
BY_ROW = {**ring.arguments(block=None), "end": "dropped_off"}


@cache
def small_log(**design):
    return SMALL.draw(2000, np.random.default_rng(0), **design)


def note(result, code):
    return next((text for text in result.notes if text.code == code), None)


def check(result, name):
    return next((each for each in result.checks if each.name == name), None)


def test_linked_zones_are_noticed_and_pooling_them_removes_the_bias():
    world = ssi.world("zones", zones=9, sharing="all")
    log = world.simulate(12_000)
    apart = ssi.long_run_effect(log, **HOURLY)
    linked = check(apart, "linked_markets")
    assert not linked.passed and "neighbors" in linked.remedy
    assert linked.bounds[0] < world.truth < apart.ci_lower
    assert note(apart, "markets_assumed_apart") is None

    pooled = ssi.long_run_effect(log, **HOURLY, neighbors="all")
    assert near(pooled, world.truth, naive=apart) and not failed(pooled)
    assert note(pooled, "zones_pooled").n == 9 and pooled.settings["neighbors"] == "all"


def test_a_zones_own_depletion_is_not_counted_twice():
    """Zones that lend nothing are the furthest from one pool. Unadjusted, 0.04 would be lost."""
    world = ssi.world("zones", zones=9, sharing="none")
    pooled = ssi.long_run_effect(world.simulate(16_000), **HOURLY, neighbors="all")
    assert near(pooled, world.truth, 3, naive=world.truth - 0.04)


def test_a_pool_with_a_coin_for_each_row_is_one_market_with_the_zone_as_a_covariate():
    log = small_log(block=None)
    pooled = ssi.long_run_effect(log, **BY_ROW, neighbors=SMALL.neighbors, segment="zone")
    one_market = ssi.long_run_effect(log, **BY_ROW | {"market": None}, covariates="zone")
    assert same_answer(pooled, one_market)
    assert [segment.name for segment in pooled.segments] == SMALL.names.tolist()


def test_stating_that_markets_are_apart_changes_only_the_check_and_the_note():
    cities = ring.Ring(zones=4, requests=10, cars=3, lends=0, weather=0.5)
    log = cities.draw(2000, np.random.default_rng(0))
    unstated, stated = (ssi.long_run_effect(log, **HOURLY, neighbors=n) for n in (None, "none"))
    assert (stated.estimate, stated.std_error) == (unstated.estimate, unstated.std_error)
    checks = [check(result, "linked_markets") for result in (unstated, stated)]
    assert all(each.passed for each in checks)
    assert [each.alpha for each in checks] == [LINKED_ALPHA, STATED_APART_ALPHA]
    assert "rules out only" in note(unstated, "markets_assumed_apart")
    assert note(stated, "markets_assumed_apart") is None


def test_markets_that_share_one_coin_cannot_be_tested():
    result = ssi.long_run_effect(small_log(groups=1), **HOURLY)
    assert check(result, "linked_markets") is None
    assert "share one coin" in note(result, "markets_assumed_apart")


def test_a_zones_own_state_is_told_from_the_pools():
    log = small_log().with_columns(pl.col("at").dt.truncate("10s")).sort("at", "zone")
    options = {**ring.arguments(), "neighbors": "all"}
    with pytest.raises(ssi.InputError, match=r"'at_hand' is each zone's own.*Give end"):
        ssi.long_run_effect(log, **options, state="at_hand")
    result = ssi.long_run_effect(log, **options, state=["at_hand", "idle"])
    assert [*result.series["launch"]] == ["idle"] and "'at_hand'" in note(result, "zones_pooled")


def test_neighbors_needs_markets_and_one_order_of_arrival():
    log = small_log(block=None)
    options = {**ring.arguments(block=None), "state": "idle", "neighbors": "all"}
    with pytest.raises(ssi.InputError, match="--market"):
        ssi.long_run_effect(log, **options | {"market": None})
    with pytest.raises(ssi.InputError, match="one after another"):
        ssi.long_run_effect(log.sort("zone", "at"), **options | {"time": None})


@pytest.mark.xdist_group("cluster")
def test_two_pools_on_a_cluster(client, tmp_path):
    names = SMALL.names.tolist()
    options = {**HOURLY, "neighbors": {names[0]: names[1:3], names[3]: names[4:]}}
    local = ssi.long_run_effect(small_log(), **options)
    remote = ssi.long_run_effect(write(small_log(), tmp_path, 2), **options, cluster=client)
    assert same_answer(remote, local) and "2 markets" in note(remote, "zones_pooled")
    between_pools = check(local, "linked_markets")
    assert check(remote, "linked_markets").p_value == pytest.approx(between_pools.p_value)


def test_the_statistic_is_a_sum_over_pairs_of_different_groups():
    rng, span = np.random.default_rng(0), 3.0
    coins, residuals = rng.normal(size=(2, 4, 50))
    weights = links._inverse_power(residuals)
    fast = np.sum(coins * links._later_in_others(links._filtered(residuals, weights), span))

    lag = np.subtract.outer(np.arange(50), np.arange(50))
    kernel = np.where(lag >= 0, (span / (span + 1)) ** lag / (span + 1), 0)
    cosines = fft.dct(np.eye(50), norm="ortho", axis=0)
    whitening = cosines.T @ np.diag(weights) @ cosines
    pairs = [(j, k) for j in range(4) for k in range(4) if j != k]
    assert fast == pytest.approx(
        sum(kernel @ coins[j] @ whitening @ residuals[k] for j, k in pairs)
    )


def test_pools_that_share_a_coin_are_tested_as_one():
    pool, coin = np.array([0, 0, 1, 2, 2, 3]), np.array([0, 1, 2, 1, 3, 4])
    assert _independent_groups(pool, coin).tolist() == [0, 1, 0, 2]


def test_pools_whose_arms_come_in_different_ways_are_checked_together():
    long_blocks = MarkovTests(1, 1, missed=np.array([30.0]), variance=np.ones(1))
    short_blocks = MarkovTests(1, 1, missed=np.zeros(3), variance=np.ones(3))
    assert not state_sufficient(with_same_channels([long_blocks, short_blocks]), 100, 0.1).passed


@pytest.mark.parametrize(("shift", "size"), [(0.2, 4), (2.5, 2)])
def test_only_a_line_is_extrapolated_to_a_launch_far_outside_the_log(shift, size):
    """The state is standard normal in the log, and the arm would settle it around `shift`."""
    rng, rows = np.random.default_rng(0), 5000
    state = rng.normal(size=rows)
    after = shift + 0.8 * (state - shift) + 0.6 * rng.normal(size=rows)
    now, after = (np.polynomial.hermite_e.hermevander(h, 3) for h in (state, after))
    steps = lstd.Steps(now, after, state, np.ones(rows), np.arange(rows), np.ones(4))
    assert lstd.size_within_overlap(steps, (2, 3, 4), chosen=4, most=8) == size


def test_the_top_of_one_small_market_gets_no_indicator():
    market = np.arange(3000) % 3
    state = 1.0 * np.random.default_rng(0).integers(2 + market)[:, None]
    inputs = Inputs(state, np.empty((3000, 0)), np.empty((3000, 0)))
    basis = make_basis(inputs, market, lambda columns: columns - columns.mean(axis=0), seed=0)
    assert basis.end_points == ((0, 0.0),)
