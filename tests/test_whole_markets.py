"""A launch in a few whole cities is turned away, and switchbacks and tests of stores are not."""

import re

import numpy as np
import polars as pl
import pytest
from sklearn.dummy import DummyRegressor

import dml4ssi as ssi
from dml4ssi.design.rollouts import BINS, steady_paths

NEVER = np.inf
HOW = {"outcome": "y", "treatment": "d", "time": "at", "outcome_learner": DummyRegressor()}
METHODS = "synthetic control|interrupted time series"
LAUNCHES = {
    "throughout": [0, 0, *[NEVER] * 4],
    "from a date": [21, *[NEVER] * 4],
    "staggered": [10, 17, 24, 31],
    "one city": [21],
}


def cities(arms, rows_a_day=1, seed=0):
    """`arms` has shape (cities, days). One row a day is that day's total."""
    rng = np.random.default_rng(seed)
    city, day = np.indices(arms.shape).reshape(2, -1).repeat(rows_a_day, axis=1)
    seconds = day * 86_400 + (rows_a_day > 1) * rng.integers(86_400, size=len(day))
    columns = {
        "at": (np.datetime64("2026-03-02", "s") + seconds).astype("datetime64[us]"),
        "city": city.astype(str),
        "d": arms[city, day] * 1,
        "y": rng.normal(size=len(arms))[city] + 30 * arms[city, day] + rng.normal(size=len(day)),
        "busy": rng.poisson(3, len(day)),
    }
    return pl.DataFrame(columns)


def launch(starts, **how):
    return cities(np.arange(42) >= np.array(starts)[:, None], **how)


def run(log, **keys):
    metrics = {"y": {"good": "up", "role": "goal"}}
    file = {"format_version": 1, "treatment": "d", "time": "at", "metrics": metrics, **keys}
    return ssi.run_experiment(file, log=log)


@pytest.mark.parametrize("rows_a_day", [1, 10])
@pytest.mark.parametrize("starts", LAUNCHES.values(), ids=LAUNCHES)
def test_every_effect_names_the_method_that_fits(starts, rows_a_day):
    log = launch(starts, rows_a_day=rows_a_day)
    calls = [
        lambda: ssi.global_effect(log, market="city", **HOW),
        lambda: ssi.global_effect(log, market="city", design=ssi.Switchback("1h"), **HOW),
        lambda: ssi.global_effect(log, market="city", design=ssi.Switchback("7d"), **HOW),
        lambda: ssi.direct_effect(log, market="city", propensity=0.5, **HOW),
        lambda: ssi.direct_effect(log, unit="city", **HOW),
        lambda: ssi.long_run_effect(log, market="city", state="busy", **HOW),
        lambda: run(log, effect="direct"),
        lambda: run(log, effect="global", market="city", planned="56d"),
    ]
    for call in calls:
        with pytest.raises(ssi.InputError, match=METHODS) as refusal:
            call()
        assert "longer" not in str(refusal.value)


def test_stray_flags_and_an_end_to_the_campaign_do_not_hide_it(tmp_path):
    log = launch([14, NEVER, NEVER], rows_a_day=20).with_columns(
        d=pl.col("d") * (pl.col("at").dt.month() == 3)
    )
    flipped = pl.Series(np.random.default_rng(0).random(log.height) < 0.01)
    log.with_columns(d=pl.col("d") ^ flipped.cast(int)).write_csv(tmp_path / "log.csv")
    with pytest.raises(ssi.InputError, match="1 of the 3 in 'city'"):
        ssi.direct_effect(tmp_path / "log.csv", **HOW)


def test_three_randomised_cities_get_no_verdict_however_large_the_effect():
    card = run(launch([0] * 3 + [NEVER] * 5), effect="direct", unit="city", propensity=3 / 8)
    assert card.verdict == "cannot tell"
    assert re.search(METHODS, card.reason)


def test_many_stores_are_units():
    log = launch([0, NEVER] * 12).rename({"city": "store_id"})
    codes = [
        [warning.code for warning in ssi.direct_effect(log, propensity=0.5, **HOW, **how).warnings]
        for how in ({}, {"unit": "store_id"})
    ]
    assert ["whole_markets" in each for each in codes] == [True, False]
    with pytest.raises(ssi.InputError, match="as unit") as refusal:
        ssi.global_effect(log, market="store_id", **HOW)
    assert not re.search(METHODS, str(refusal.value))


def test_a_copy_of_the_arm_is_no_market():
    log = launch([0, NEVER]).rename({"city": "button_location"})
    assert ssi.direct_effect(log, propensity=0.5, **HOW).estimate > 20


@pytest.mark.parametrize("days", [2, 4, 8])
def test_an_early_look_that_happens_to_switch_once_is_not_turned_away(days):
    log = cities(np.arange(days)[None] >= days // 2, rows_a_day=10)
    for design in ({}, {"block": "1d"}):
        card = run(log, effect="global", planned="28d", **design)
        assert card.verdict != "cannot tell"
        assert not re.search(METHODS, card.reason)


def test_paths_agree_with_a_count_of_switches():
    rng = np.random.default_rng(0)
    for _ in range(100):
        arm = np.cumsum(rng.random(30) < 0.07) % 2 ^ rng.integers(2)
        counts = np.zeros((1, BINS, 2), int)
        counts[0, np.sort(rng.choice(BINS, 30, replace=False)), arm] = 1
        switches = np.count_nonzero(np.diff(arm))
        found = [(p.starts_treated, len(p.switches)) for p in steady_paths(counts, ordered=True)]
        assert found == ([(arm[0], switches)] if switches in (1, 2) else [])
