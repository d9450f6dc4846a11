"""A plan for an A/B test describes the analysis that will be run."""

import json
import pickle
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from statsmodels.stats.power import NormalIndPower

import dml4ssi as ssi
from dml4ssi.design.spans import DAY
from dml4ssi.inference.alpha_spending import nominal_alphas
from dml4ssi.inference.variance import StandardError
from dml4ssi.keywords.trials import PLAN
from dml4ssi.log.cluster_index import unit_keys
from dml4ssi.planning.ab import replays
from dml4ssi.planning.ab.accrual import Accrual
from dml4ssi.planning.ab.events import Events, error_ratio, event_kind
from dml4ssi.planning.ab.opening import open_history
from dml4ssi.planning.ab.precision import Precision
from dml4ssi.planning.assessment import Candidate
from dml4ssi.planning.choices import ABTest
from dml4ssi.planning.comparison import side_by_side
from evidence.plans import SPEND, START, Draw, shop, shop_with_orders

QUICK = {"workers": 1, "progress": False, "trials": 20}
STORED = Path(__file__).parent / "stored"


@pytest.fixture(autouse=True)
def few_replays(monkeypatch):
    monkeypatch.setattr(replays, "ROUND", 4)
    monkeypatch.setattr(replays, "FEWEST_REPLAYS", 4)
    monkeypatch.setattr(replays, "TOLERANCE", 1)


def visits(days=14, users=600):
    return shop(users, Draw(days), np.random.default_rng(0))["log"].drop("d")


def codes(remarks):
    return [remark.code for remark in remarks]


@pytest.mark.parametrize("probability", [0.5, 0.2])
def test_the_plain_case_is_the_textbooks(probability):
    y = np.random.default_rng(0).normal(10, 3, 4000)
    options = {"outcome": "y", "randomize": "row", "variance": "iid", "probability": probability}
    plan = ssi.plan({"y": y}, **options, **QUICK, durations=[4000], effect=0.2)
    (candidate,) = plan.candidates
    sd = candidate.std_error * (4000 * probability * (1 - probability)) ** 0.5
    assert sd == pytest.approx(y.std(), rel=0.02)

    textbook = NormalIndPower()  # not to the last digit, since each replay has its own interval
    design = {"alpha": 0.05, "ratio": (1 - probability) / probability}
    treated = 4000 * probability
    assert candidate.power == pytest.approx(textbook.power(0.2 / sd, treated, **design), abs=1e-3)
    at_mde = textbook.power(candidate.detectable_effect / sd, treated, **design)
    assert at_mde == pytest.approx(0.8, abs=1e-3)
    needed = textbook.solve_power(0.2 / sd, power=0.8, **design) / probability
    assert plan.needed_rows == int(plan.needed_duration) == pytest.approx(needed, rel=1e-3)
    assert "extrapolated_duration" in codes(plan.notes)


@pytest.mark.parametrize(("rate", "effect"), [(0.02, 0.01), (0.3, -0.1), (0.9, 0.05)])
def test_a_rates_variance_is_that_of_two_proportions(rate, effect):
    y = 1.0 * (np.arange(1000) < 1000 * rate)
    events = Events.of(event_kind(y, is_ratio=False), y, np.ones(1000), None)
    null = rate * (1 - rate) * (1 / 200 + 1 / 800)
    moved = (rate + effect) * (1 - rate - effect) / 200 + rate * (1 - rate) / 800
    ratio = error_ratio(effect / events.level, events.poisson_share(null, 0.2), 0.2)
    assert ratio**2 * null == pytest.approx(moved)
    assert events.room == pytest.approx((-rate, 1 - rate))


def test_an_overdispersed_counts_variance_is_that_of_the_thinned_count():
    rng = np.random.default_rng(0)
    y = rng.negative_binomial(2, 0.5, 200_000)
    events = Events.of(event_kind(y, is_ratio=False), 1.0 * y, np.ones(len(y)), None)
    ratio = error_ratio(-0.4, events.poisson_share(4 * y.var() / len(y), 0.5), 0.5)
    assert 2 * ratio**2 - 1 == pytest.approx(rng.binomial(y, 0.6).var() / y.var(), rel=0.02)
    assert event_kind(y + 0.5, is_ratio=False) is None


def test_the_power_of_a_known_error_is_exactly_the_textbooks():
    threshold = np.array([StandardError(1).quantile(0.9)])
    precision = Precision(0.1, 0, threshold, threshold, None, None, is_direct=True, probability=0.5)
    for effect in (-0.3, 0.0, 0.05, precision.detectable_effect(0.9, falls=False)):
        assert precision.power(effect) == pytest.approx(NormalIndPower().power(effect, 200, 0.1))
    assert precision.power(effect) == pytest.approx(0.9)


@pytest.mark.parametrize("effect", [0.025, -0.018])
def test_the_power_of_an_unequal_split_of_a_rare_event_is_the_wald_tests(effect):
    sizes, rate = np.array([600, 5400]), 0.03
    rates = np.random.default_rng(0).binomial(sizes, [rate + effect, rate], (50_000, 2)) / sizes
    z = (rates[:, 0] - rates[:, 1]) / np.sqrt(np.sum(rates * (1 - rates) / sizes, axis=1))
    y = np.random.default_rng(0).permutation(6000) < 6000 * rate
    options = {"outcome": "y", "randomize": "row", "probability": 0.1, "variance": "m-dependent"}
    plan = ssi.plan({"y": y}, **options, **QUICK, lags=0, durations=[6000], effect=effect)
    assert plan.candidates[0].power == pytest.approx(np.mean(np.abs(z) > 1.96), abs=0.025)


def test_the_power_over_looks_is_that_of_a_random_walk():
    z = np.array([StandardError(1).quantile(0.95)])
    once = Precision(1, 0, z, z, None, None, is_direct=True, probability=0.5)
    steps = np.random.default_rng(1).normal(2.8 / 5**0.5, size=(100_000, 5))
    statistics = steps.cumsum(axis=1) / np.sqrt(np.arange(1, 6))
    bounds = [StandardError(1).quantile(1 - alpha) for alpha in nominal_alphas(5, 0.05)]
    power = once.over_looks([5 / look for look in range(1, 6)], 0.95).power(2.8)
    assert power == pytest.approx(np.mean((np.abs(statistics) > bounds).any(axis=1)), abs=0.006)
    assert power < once.power(2.8) - 0.02


def test_accrual_is_counted_in_the_history_and_foreseen_beyond_it():
    rng = np.random.default_rng(0)
    rate = rng.gamma(0.8, size=20_000)
    unit = rng.choice(len(rate), 80_000, p=rate / rate.sum())
    accrual = Accrual.of(unit[:20_000])
    for rows, tolerance in ((20_000, 1e-9), (5000, 0.02), (80_000, 0.07)):
        sizes = np.unique(unit[:rows], return_counts=True)[1]
        assert accrual.units_at(rows) == pytest.approx(len(sizes), rel=tolerance)
        assert accrual.cluster_size_at(rows) == pytest.approx(sizes @ sizes / rows, rel=tolerance)
    assert Accrual.of(np.arange(3)).units_at(1000) == pytest.approx(1000)


def test_returning_users_make_the_error_fall_slowly():
    history = visits(days=56)
    options = {**SPEND, **QUICK, "randomize": "unit", "durations": ["14d", "56d"]}
    replayed = ssi.plan(history, **options).candidates
    foreseen = ssi.plan(history, **options, until=START + timedelta(14)).candidates
    assert [candidate.extrapolated for candidate in foreseen] == [False, True]
    fall = [long.std_error / short.std_error for short, long in (replayed, foreseen)]
    assert fall[1] == pytest.approx(fall[0], rel=0.1)
    assert fall[1] > 0.7  # and not the root of a quarter
    assert foreseen[1].units == pytest.approx(history["user"].n_unique(), rel=0.07)


def test_the_needed_duration_is_the_least_with_the_power():
    options = {**SPEND, **QUICK, "randomize": "row", "effect": 0.45}
    plan = ssi.plan(visits(), **options)
    days = int(plan.needed_duration.removesuffix("d"))
    assert (plan.duration, plan.block, plan.randomize) == (plan.needed_duration, None, "row")
    short, enough = ssi.plan(visits(), **options, durations=[f"{days - 1}d", f"{days}d"]).candidates
    assert short.power < 0.8 <= enough.power
    assert (plan.needed_rows, plan.needed_units) == (enough.rows, enough.units)
    never = ssi.plan(visits(), **{**options, "randomize": "unit"}, durations=["14d"])
    assert never.needed_duration is None
    assert "the same units keep returning" in never.reason


def replay_of(log, **given):
    """The last fortnight's replay, its rows with their arms, and its start."""
    keywords, test = PLAN.with_defaults({**given, "randomize": "unit"}), ABTest("unit", "direct")
    history = open_history(log, test, keywords, [])
    replayer = replays.Replayer(test, keywords, history.counts_units)
    assigned = replayer.assigned(history.period(14 * DAY, 0), 0)
    return replayer.analysed(assigned), assigned, np.datetime64(int(assigned.time[0]), "us")


def test_a_replay_is_the_analysis_with_earlier_rows():
    log = visits(days=42)
    replayed, assigned, start = replay_of(log, **SPEND, lookback="28d", cap=0.99)
    is_treated = np.isin(unit_keys(log["user"].cast(str)), assigned.unit[assigned.arm == 1])
    design = {"treatment": "d", "propensity": 0.5, "since": start}
    real = ssi.direct_effect(log.with_columns(d=is_treated), **SPEND, **design, cap=0.99)
    assert real.narrowing > 0.2
    assert replayed.n == real.n
    assert replayed.estimate == pytest.approx(real.estimate)
    assert replayed.std_error == pytest.approx(real.std_error)


def test_a_replay_is_the_analysis_with_events():
    tables = shop_with_orders(800, Draw(42), np.random.default_rng(0))
    log = tables["log"].drop("d")
    options = {**SPEND, "outcome": "amount", "events": tables["events"], "window": "3d"}
    replayed, assigned, start = replay_of(log, **options)
    fortnight = log.filter(pl.col("at") >= start)
    treated = fortnight["user"][assigned.row[assigned.arm == 1]]
    fortnight = fortnight.with_columns(d=pl.col("user").is_in(treated.implode()))
    real = ssi.direct_effect(fortnight, **options, treatment="d", propensity=0.5)
    assert replayed.n == real.n == fortnight["user"].n_unique()
    assert replayed.estimate == pytest.approx(real.estimate)
    assert replayed.std_error == pytest.approx(real.std_error)


def test_a_window_adds_a_wait_and_without_one_nothing_is_foreseen():
    tables = shop_with_orders(600, Draw(14), np.random.default_rng(0))
    log = tables.pop("log").drop("d")
    options = {**SPEND, **QUICK, **tables, "outcome": "amount", "randomize": "unit"}
    plan = ssi.plan(log, **options, durations=["7d"], window="2d")
    assert "the answer comes 9d after the start" in plan.reason
    assert plan.candidates[0].rows is None
    assert {"plan_pre_period", "variance_moves"} <= {*codes(plan.notes)}
    with pytest.raises(ssi.InputError, match=r"outcome grows with the duration.*--window"):
        ssi.plan(log, **options, durations=["28d"])


def test_a_table_without_times_may_be_sorted_and_is_thinned_if_long(monkeypatch):
    monkeypatch.setattr(replays, "THINNED_ROWS", 1000)
    monkeypatch.setattr(replays, "THINNED_EVENTS", 500)
    y = np.sort(np.random.default_rng(0).normal(size=20_000))
    options = {"outcome": "y", "unit": "user", "randomize": "unit", "variance": "iid"}
    plan = ssi.plan({"y": y, "user": np.arange(len(y))}, **options, **QUICK)
    assert [candidate.units for candidate in plan.candidates] == [10_000, 20_000]
    errors = [candidate.std_error for candidate in plan.candidates]
    assert errors == pytest.approx([2 / 10_000**0.5, 2 / 20_000**0.5], rel=0.05)


def test_a_history_whose_traffic_changes_is_warned_of():
    first_visits = visits(days=21).sort("at").unique("user", keep="first")
    options = {**SPEND, **QUICK, "randomize": "unit", "durations": ["7d"]}
    plan = ssi.plan(first_visits, **options)
    assert codes(plan.warnings) == ["history_trend"]
    (week,) = plan.candidates  # whose error is that of the units that it names
    assert week.std_error == pytest.approx(
        2 * first_visits["spend"].std() / week.units**0.5, rel=0.15
    )


@pytest.mark.parametrize(("events", "is_rough"), [(25, True), (400, False)])
def test_a_history_of_few_events_gives_a_rough_plan(events, is_rough):
    y = np.random.default_rng(0).permutation(2000) < events
    plan = ssi.plan({"y": y}, outcome="y", randomize="row", **QUICK, durations=[2000])
    assert ("rough_plan" in codes(plan.notes)) == is_rough
    assert ("10% off" in repr(plan)) == is_rough  # half of 1/√25


def test_a_last_part_of_a_day_adds_nothing_to_the_traffic():
    history = visits(days=5).filter(pl.col("at") < START + timedelta(4.5))
    plan = ssi.plan(history, **SPEND, **QUICK, randomize="row", durations=["4d"])
    assert plan.candidates[0].rows == (history["at"] < history["at"].min() + timedelta(4)).sum()


def test_a_quantile_that_moves_in_steps_is_warned_of():
    options = {"outcome": "pages", "metric": "quantile", "quantile": 0.5, "randomize": "row"}
    plan = ssi.plan(visits(users=200), **options, **QUICK, durations=[500])
    assert "tied_quantile" in codes(plan.warnings)


def test_a_market_gets_both_effects_beside_a_switchback():
    history = ssi.world("rental", boost=1.0).simulate(600).drop("d")
    options = {"outcome": "booked", "state": "available", "carryover": 2, "blocks": [10]}
    plan = ssi.plan(history, **options, **QUICK, randomize="row", durations=[600], history=False)
    designs = plan.to_frame().select("randomize", "estimand", "duration").rows()
    assert designs == [
        ("block", "global", "600"),
        ("row", "direct", "600"),
        ("row", "long-run", "600"),
    ]
    assert plan.estimand != "direct"
    assert "long_run_planned" in codes(plan.notes)
    assert "The direct effect answers another question" in plan.reason
    assert pickle.loads(pickle.dumps(plan)) == plan


def test_a_precise_direct_effect_wins_only_if_no_design_measures_the_launch():
    def planned(estimand, detectable):
        candidate = Candidate(None, "7d", 20, 0, detectable_effect=detectable, valid=True)
        candidate = replace(candidate, randomize="row", estimand=estimand)
        return ssi.Plan(None, "7d", "", (candidate,), (), {}, estimand=estimand)

    direct, long_run = planned("direct", 0.1), planned("long-run", 5.0)
    assert side_by_side([direct, long_run], 0.8).estimand == "long-run"
    left = side_by_side([direct, replace(long_run, duration=None)], 0.8)
    assert left.estimand == "direct"
    assert "does not size a launch" in left.reason


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"randomize": "block"}, 'needs carryover.*randomize="unit"'),
        ({"randomize": "block", "carryover": "1h"}, "unit is for an A/B test"),
        ({"randomize": "user"}, "randomize must be one of"),
        ({"unit": None}, 'needs unit.*randomize="row"'),
        ({"estimand": "long-run"}, "--state.*--end"),
        ({"blocks": ["1h"]}, "blocks is for a switchback"),
        ({"time": None}, "14d needs time"),
        ({"durations": ["14d", 500]}, "all in rows"),
        ({"durations": ["9999d"]}, "says nothing of how units return"),
        ({"outcome": None}, "Name an outcome"),
        ({"outcome": "items", "effect": -5}, "cannot change by -5"),
        ({"looks": 101}, "at most 100 looks"),
        ({"aggregate": "sum", "randomize": "row"}, "a unit counts once"),
    ],
)
def test_what_cannot_be_planned_is_refused_with_a_remedy(given, message):
    options = {**SPEND, **QUICK, "randomize": "unit", "durations": ["14d"]}
    with pytest.raises(ssi.InputError, match=message):
        ssi.plan(visits(users=200), **{**options, **given})


def test_the_command_gives_what_the_function_does(run):
    visits().write_parquet("history.parquet")
    flags = "--outcome spend --time at --unit user --randomize unit --durations 14d --effect 1.5"
    code, text, _ = run(f"plan history.parquet {flags} --workers 1 --trials 20 --json")
    options = {**SPEND, **QUICK, "randomize": "unit", "durations": ["14d"], "effect": 1.5}
    plan = ssi.plan(visits(), **options)
    assert code == 0
    assert json.loads(text)["candidates"] == plan.to_dict()["candidates"]
    assert repr(plan).startswith("Run an A/B test by unit for 14d")


def test_a_stored_plan_of_an_ab_test_opens():
    plan = pickle.loads((STORED / "plan-ab-1.pickle").read_bytes())
    stored = json.loads((STORED / "plan-ab-1.json").read_text("utf-8"))
    assert {name: plan.to_dict()[name] for name in stored} == stored
    assert "(extrapolated)" in repr(plan)
