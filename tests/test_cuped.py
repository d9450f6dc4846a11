"""CUPED from a table of events: the classical answer, where the test is a classical one."""

from datetime import timedelta

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm

import dml4ssi as ssi
from evidence.cuped import METRICS, START, by_user, from_raw_tables, tables

EXPOSURES, ORDERS = tables(20_000, 0.5, np.random.default_rng(0))
USERS = by_user(EXPOSURES, ORDERS)


def run(metric="orders", exposures=EXPOSURES, orders=ORDERS, **keywords):
    return from_raw_tables(exposures, orders, METRICS[metric], **keywords)


def width(result):
    return result.ci_upper - result.ci_lower


@pytest.mark.parametrize("propensity", [0.5, None])
@pytest.mark.parametrize("metric", METRICS)
def test_it_agrees_with_tea_tasting(metric, propensity):
    ours, theirs = run(metric, propensity=propensity), METRICS[metric].in_tea_tasting(USERS)
    assert abs(ours.estimate - theirs.effect_size) < 0.2 * ours.std_error
    their_width = theirs.effect_size_ci_upper - theirs.effect_size_ci_lower
    if len(METRICS[metric].columns) == 1:
        assert 0.99 * their_width < width(ours) <= their_width
    else:  # the two delta methods agree only to first order
        assert width(ours) == pytest.approx(their_width, rel=0.005)


def test_it_is_least_squares_whatever_the_split():
    exposures, orders = tables(4000, 0.2, np.random.default_rng(1))
    users = by_user(exposures, orders)
    columns = sm.add_constant(users.select("arm", "orders_before").to_numpy())
    fit = sm.OLS(users["orders"].to_numpy(), columns).fit(cov_type="HC0")
    result = run("orders", exposures, orders, propensity=0.2)
    assert result.estimate == pytest.approx(fit.params[1])
    assert result.std_error == pytest.approx(fit.bse[1], rel=0.02)
    assert result.ci_upper - result.estimate > 1.01 * (result.estimate - result.ci_lower)  # skewed


@pytest.mark.parametrize("keywords", [{}, {"cap": 0.9, "cap_nonzero": True}], ids=str)
def test_the_narrowing_is_against_no_lookback(keywords):
    result, plain = run("revenue", **keywords), run("revenue", **keywords, lookback="0d")
    assert result.narrowing == pytest.approx(1 - width(result) / width(plain))
    assert result.narrowing > 0.05


def test_a_quantile_gains_too():
    rng = np.random.default_rng(2)
    level, units = rng.normal(size=2000), EXPOSURES.head(2000)
    events = [
        units.select("user", pl.col("at") + timedelta(days), y=level + rng.normal(0, 0.5, 2000))
        for days in (-3, 3)
    ]
    median = {"outcome": "y", "metric": "quantile", "quantile": 0.5}
    result = ssi.direct_effect(
        units, treatment="arm", unit="user", time="at", events=pl.concat(events), **median
    )
    assert result.narrowing > 0.15
    assert result.ci_lower < 0 < result.ci_upper


def test_with_no_lookback_it_is_the_difference_in_means():
    control, treated = USERS.group_by("arm").agg(pl.mean("orders")).sort("arm")["orders"]
    assert run(lookback="0d", propensity=0.5).estimate == pytest.approx(treated - control)


def test_an_effect_that_swings_along_time_gets_the_hac_variance():
    early = EXPOSURES.filter(pl.col("arm") == 1, pl.col("at") < START + timedelta(4))
    extra = early.select("user", pl.col("at") + timedelta(1), amount=1.0)
    assert run().variance == "iid"
    assert run(variance="auto").variance == "auto"
    assert run(orders=pl.concat([ORDERS, extra])).variance == "auto"


@pytest.mark.parametrize("keywords", [{}, {"cap": 0.9, "cap_nonzero": True}], ids=str)
def test_a_list_of_units_may_be_sorted_by_arm(keywords):
    groups = EXPOSURES.head(4000).drop("at").sort("arm")
    joining = {"events": ORDERS, "unit": "user", "event_time": "at", "since": START}
    result = ssi.direct_effect(groups, outcome="amount", treatment="arm", **joining, **keywords)
    assert result.narrowing is not None
    assert "share_drift" not in {check.name for check in result.checks}


def test_arms_that_differed_before_are_warned_of():
    buyers = USERS.filter(pl.col("orders_before") > 1)["user"].implode()
    chosen = EXPOSURES.with_columns(arm=pl.col("arm") | pl.col("user").is_in(buyers).cast(int))
    assert "pre_period_balance" in [warning.code for warning in run(exposures=chosen).warnings]


def test_the_scorecard_and_its_page_say_how_much_narrower(tmp_path):
    metric = {"events": ORDERS, "aggregate": "count", "good": "up", "role": "goal"}
    experiment = {"format_version": 1, "effect": "direct", "treatment": "arm", "unit": "user"}
    experiment |= {"time": "at", "metrics": {"orders": metric}}
    card = ssi.run_experiment(experiment, log=EXPOSURES)
    said = f"{card['orders'].result.narrowing:.0%} narrower"
    card.report(tmp_path / "page.html")
    assert said in repr(card)
    assert said in (tmp_path / "page.html").read_text(encoding="utf-8")
