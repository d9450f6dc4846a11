"""The global effect where zones spill into each other."""

from dataclasses import replace
from itertools import product

import numpy as np
import polars as pl
import pytest
from helpers import ZERO, failed, far, near, write
from ring_city import RingCity

import dml4ssi as ssi
from dml4ssi.design.exposure import AssignmentMechanism
from dml4ssi.design.strata import Strata, every_permuted_block
from dml4ssi.design.zones.coins import Coins, _shared_coins
from dml4ssi.effects.switchback.spillover import rings
from dml4ssi.effects.switchback.spillover.reach import ReachCurve, choose_reach

CITY = RingCity()
LOG = CITY.simulate()


def analyse(city=CITY, log=None, **options):
    log = city.simulate() if log is None else log
    return ssi.global_effect(log, **{**city.arguments, "neighbors": city.pairs, **options})


def remark(result, code):
    return next((text for text in (*result.warnings, *result.notes) if text.code == code), None)


@pytest.fixture(scope="module")
def chosen():
    return analyse()


@pytest.mark.parametrize(("p", "group"), [(0.5, 1), (0.3, 1), (0.5, 2)])
def test_without_models_the_estimate_is_the_plain_sum_over_coins(monkeypatch, p, group):
    monkeypatch.setattr(rings, "slopes", lambda x, *_: np.zeros((10, x.shape[1], 1)))
    city = RingCity(zones=8, hours=40, rate=30, p=p, group=group)
    log = city.simulate()
    plain = {"outcome_learner": ZERO, "history": False, "shared_shocks": False}
    result = analyse(city, log, reach=1, **plain)

    minute = (log["at"] - log["at"].dt.truncate("1d").min()).dt.total_microseconds() / 6e7
    rows = [*zip(minute, (int(z[1:]) for z in log["zone"]), log["d"], log["y"], strict=True)]
    arm = {(zone // group, t // 60): d for t, zone, d, _ in rows}
    terms = []
    for t, zone, _, y in rows:
        if t >= city.delay:
            hours = {(t - city.delay) // 60, t // 60}
            own = [arm[zone // group, hour] for hour in hours]
            weight = all(own) / p ** len(own) - (not any(own)) / (1 - p) ** len(own)
            others = {(zone + step) % 8 // group for step in (-1, 1)} - {zone // group}
            weight += sum((arm[flip] - p) / (p * (1 - p)) for flip in product(others, hours))
            terms.append(weight * y)
    assert result.estimate == pytest.approx(np.mean(terms), rel=1e-9)


@pytest.mark.parametrize(("size", "p", "window"), [(4, 0.5, 2), (4, 0.5, 3), (5, 0.3, 2)])
def test_balanced_weights_give_each_arm_in_the_window_its_whole_effect(size, p, window):
    arms, chance = every_permuted_block(size, p, 1 - p, most=100)
    one = np.zeros(size, int)
    mechanism = AssignmentMechanism(p, 1 - p, strata=Strata(one, one, np.arange(size), size))
    coins = Coins(np.arange(size + 1), arms, np.arange(len(arms)), mechanism, one, one)
    first, last = np.array([0]), np.array([window - 1])
    weight = coins.window_weights(0, first, last) - coins.window_weights(1, first, last)
    assert chance @ weight == pytest.approx(0, abs=1e-12)
    assert chance @ (weight * arms[:, :window]) == pytest.approx(np.ones(window))


def test_the_effect_is_split_and_the_reach_chosen(chosen):
    assert near(chosen, CITY.truth, naive=CITY.own)
    assert near(chosen.direct, CITY.own, naive=CITY.truth)
    assert chosen.direct.estimate + chosen.spillover.estimate == pytest.approx(chosen.estimate)
    names = [point.name for point in chosen.reach_curve]
    assert (names[0], names[-1]) == ("0", "all")
    used = chosen.reach_curve[names.index(chosen.settings["reach"])]
    assert used.estimate == pytest.approx(chosen.estimate)
    assert used.std_error <= chosen.std_error
    assert remark(chosen, "reach_chosen")
    assert not chosen.warnings
    assert ssi.Result.from_dict(chosen.to_dict()) == chosen


def test_with_no_effect_a_cautious_reach_is_assumed():
    result = analyse(RingCity(zones=20, hours=48, own=0, spill=()))
    assert result.settings["reach"] == "4 steps"  # nine zones of the ring
    assert "is assumed" in remark(result, "reach_chosen")
    assert result.std_error == result.reach_curve[4].std_error


def test_a_chosen_reach_can_be_stated(chosen):
    stated = analyse(reach=chosen.settings["reach"])
    assert stated.estimate == pytest.approx(chosen.estimate)
    assert not remark(stated, "reach_chosen")


def test_the_carryover_is_chosen_from_the_spillover_too():
    """A zone's own effect comes at once here, so its own rows show no carryover."""
    city = RingCity(delay=30, weather=0.3)
    result = analyse(city, carryover=None)
    assert result.settings["carryover"] in ("30m", "40m")
    assert near(result, city.truth, naive=city.own)


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({"stratum": 2}, {}),
        ({"stratum": 24}, {}),
        ({"p": 1 / 3, "third_arm": True}, {}),
        ({"group": 3}, {}),
        ({}, {"end": "done"}),
        ({"weather": 0}, {"neighbors": "all", "reach": None}),
        ({}, {"planned": "8d", "looks": 2, "since": "2026-03-02", "until": "2026-03-06"}),
    ],
)
def test_other_designs(changes, options):
    city = replace(CITY, **changes)
    result = analyse(city, **{"reach": 1, **options})
    assert near(result, city.truth, naive=city.own)
    assert bool(remark(result, "shared_coins")) == (city.group > 1)
    assert bool(remark(result, "spillover_additive")) == (city.p != 0.5)


def test_shared_weather_comes_out_and_the_spillover_stays():
    stormy = replace(CITY, weather=3)
    adjusted = analyse(stormy, reach=1)
    plain = analyse(stormy, reach=1, history=False, shared_shocks=False)
    assert adjusted.std_error < plain.std_error / 3
    assert near(adjusted, stormy.truth, naive=stormy.own)


def test_totals_ratios_and_quantiles():
    city = RingCity(rate=40, hours=72, weather=0.2, noise=2, own=1, spill=(-0.35,))
    log = city.simulate().with_columns(pl.col("y") - 10, one=pl.lit(2))
    rate = city.zones * city.rate
    assert near(analyse(city, log, reach=1, metric="total"), city.truth * rate, 3, naive=rate)
    ratio = analyse(city, log, reach=1, metric="ratio", denominator="one")
    assert near(ratio, city.truth / 2, 3, naive=0.5)
    median = analyse(city, log, reach=1, metric="quantile", quantile=0.5)
    assert near(median, city.truth, 3, naive=1)


def test_a_high_quantile_does_not_jump_where_spillover_is_larger_than_the_noise():
    """The truth is that of a mixture of two normals, shifted by 1.5 and by 0.5."""
    city = replace(CITY, weather=0.3)
    for seed in (1, 3):
        result = analyse(city, city.simulate(seed), metric="quantile", quantile=0.9)
        assert near(result, 1.32, errors=2, naive=None)


def test_a_segment_has_the_spillover_that_it_receives():
    even, odd = analyse(reach=1, segment="side").segments
    assert near(even, 0.5, naive=1.5)
    assert near(odd, 1.5, naive=0.5)


def test_a_panel_in_rows():
    rng = np.random.default_rng(0)
    d = rng.integers(2, size=(12, 200))
    y = 2 * d - 0.5 * (np.roll(d, 1, 0) + np.roll(d, -1, 0)) + 0.5 * rng.normal(size=d.shape)
    zone, step = np.indices(d.shape).reshape(2, -1)
    log = pl.DataFrame({"zone": CITY.names[zone], "at": step, "d": d.ravel(), "y": y.ravel()})
    assert near(analyse(log=log, design=ssi.Switchback(1), carryover=0), 1, naive=2)


@pytest.mark.xdist_group("cluster")
def test_on_a_cluster(client, tmp_path, chosen):
    remote = analyse(log=write(LOG, tmp_path, 3), cluster=client)
    for part in (lambda r: r, lambda r: r.spillover, lambda r: r.reach_curve[-1]):
        assert part(remote).estimate == pytest.approx(part(chosen).estimate, abs=1e-8)
        assert part(remote).std_error == pytest.approx(part(chosen).std_error, rel=1e-6)


def test_baselines_run_beside_a_chosen_reach(chosen):
    results = analyse(estimator=["dml", "naive-dml"])
    assert results["dml"].estimate == chosen.estimate
    assert far(results["naive-dml"], CITY.truth)


def test_one_coin_for_the_city_needs_no_map():
    city = replace(CITY, group=12)
    mapped, unmapped = analyse(city), analyse(city, neighbors=None)
    assert (mapped.estimate, mapped.std_error) == (unmapped.estimate, unmapped.std_error)
    assert "one coin" in remark(mapped, "shared_coins")


def test_too_short_a_reach_is_noticed():
    city = replace(CITY, spill=(-0.3, -0.3))
    result = analyse(city, reach=1)
    (check,) = (check for check in result.checks if check.name == "reach")
    assert not check.passed
    assert check.bounds[0] < city.truth < min(check.bounds[1], result.ci_lower)


@pytest.mark.parametrize("neighbors", [None, "none", {name: [] for name in CITY.names}])
def test_linked_markets_are_noticed(neighbors):
    city = replace(CITY, weather=0.3)
    result = analyse(city, neighbors=neighbors)
    (check,) = (check for check in result.checks if check.name == "linked_markets")
    assert not check.passed
    assert check.bounds[0] < city.truth < min(check.bounds[1], result.ci_lower)
    assert not remark(result, "markets_assumed_apart")


def test_linked_markets_are_noticed_in_hourly_means():
    city = replace(CITY, weather=0.3)
    hours = city.simulate().group_by(pl.col("at").dt.truncate("1h"), "zone", "d")
    means = hours.agg(pl.col("y").mean())
    assert "linked_markets" in failed(analyse(city, means, neighbors=None, carryover="1h"))


def test_markets_that_are_apart_keep_their_estimate():
    city = replace(CITY, spill=())
    tested, stated = analyse(city, neighbors=None), analyse(city, neighbors="none")
    assert (tested.estimate, tested.std_error) == (stated.estimate, stated.std_error)
    assert near(tested, city.own, naive=None)
    assert not failed(tested)
    assert "rules out only a spillover outside" in remark(tested, "markets_assumed_apart")
    assert not remark(stated, "markets_assumed_apart")
    assert tested.spillover is None
    assert "reach_curve" not in tested.to_dict()


def test_blocks_without_rows_need_the_schedule():
    city = RingCity(zones=40, rate=8, weather=0.3)
    whole = city.simulate()
    thin = whole.gather_every(4)
    assert "unknown_coins" in failed(analyse(city, thin, reach=1))
    start = pl.col("at").dt.truncate("1h").alias("start")
    schedule = whole.select(start, market="zone", arm="d").unique()
    hours = schedule.select("market").unique().join(schedule.select("start").unique(), how="cross")
    schedule = hours.join(schedule, ["market", "start"], "left").fill_null(0)
    schedule = schedule.with_columns(end=pl.col("start").dt.offset_by("1h"))
    mended = analyse(city, thin, reach=1, design=ssi.Switchback(schedule=schedule))
    assert "unknown_coins" not in failed(mended)
    assert near(mended, city.truth, naive=city.own)


def _rescheduled(arm):
    """The log with arms from a function of each row's zone and minute."""
    zone = LOG["zone"].str.slice(1).cast(int).to_numpy()
    minute = (LOG["at"] - LOG["at"].dt.truncate("1d").min()).dt.total_minutes().to_numpy()
    return LOG.with_columns(d=arm(zone, minute))


FAIR = np.random.default_rng(1).integers(2, size=(12, 100))
HALF = np.random.default_rng(1).permuted(np.tile(np.arange(12)[:, None] % 2, 100), axis=0)
UNFIT = {
    "same moments": (lambda z, t: FAIR[z, (t + z % 2 * 30) // 60], ssi.Switchback("1h")),
    "alternate": (lambda z, t: (z + t // 60) % 2, ssi.Alternating("1h")),
    "same share": (lambda z, t: HALF[z, t // 60], ssi.Switchback("1h", balance="markets")),
    "neither shared": (lambda z, t: FAIR[z * (t < 600), t // 60], ssi.Switchback("1h")),
}


@pytest.mark.parametrize("cause", UNFIT)
def test_coins_that_cannot_show_spillover_are_refused_with_a_map_and_noted_without(cause):
    arm, design = UNFIT[cause]
    log = _rescheduled(arm)
    with pytest.raises(ssi.InputError, match=cause):
        analyse(log=log, design=design)
    assert cause in remark(analyse(log=log, design=design, neighbors=None), "markets_assumed_apart")


def test_a_randomization_test_redraws_each_group_as_one():
    city = RingCity(group=3, hours=20, rate=30)
    test = ssi.randomization_test(city.simulate(), **city.arguments, draws=99)
    assert (test.coins, test.warnings) == (4 * 20, ())


@pytest.mark.parametrize(("zones", "periods", "coins"), [(300, 7, 300), (36, 10, 4), (2, 10, 1)])
def test_shared_coins_are_told_from_chance_agreement(zones, periods, coins):
    arm = np.random.default_rng(0).integers(2, size=(coins, periods), dtype=np.int8)
    of_zone, _ = _shared_coins(arm.repeat(zones // coins, axis=0), p=0.5)
    assert len(set(of_zone)) == coins


def test_keywords_that_need_each_other():
    with pytest.raises(ssi.InputError, match="reach needs a map"):
        analyse(neighbors=None, reach=1)
    with pytest.raises(ssi.InputError, match="neighbors needs the column"):
        analyse(market=None)
    with pytest.raises(ssi.InputError, match="shuffles the folds"):
        analyse(variance="iid")


def test_a_chosen_reach_covers_where_spillover_fades_slowly():
    """400 curves, so the coverage has a Monte Carlo error of 1.1 points."""
    sizes = np.array([1.0, 5, 13, 25, 41, 100])
    bias = 0.08 * np.exp(-(sizes - 1) / 6)
    covariance = 0.005**2 * np.minimum.outer(sizes, sizes)
    curves = np.random.default_rng(0).multivariate_normal(0.1 + bias, covariance, 400)
    errors, covered = [], []
    for estimates in curves:
        best, widening = choose_reach(ReachCurve(estimates, covariance, 0 * sizes, sizes))
        errors.append(estimates[best] - 0.1)
        covered.append(abs(errors[-1]) < 1.96 * widening * covariance[best, best] ** 0.5)
    best_fixed = np.sqrt(np.mean((curves - 0.1) ** 2, axis=0)).min()
    assert np.mean(covered) > 0.92
    assert np.sqrt(np.mean(np.square(errors))) < 1.25 * best_fixed
