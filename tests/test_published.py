"""Values that others have published."""

import numpy as np
import pandas as pd
import pytest
from helpers import YD

import dml4ssi as ssi


def test_heartsteps(outside_data):
    trial = pd.read_csv(outside_data / "heartsteps_v1.csv").query("avail")
    columns = {"outcome": "jbsteps30.log", "treatment": "send", "covariates": "jbsteps30pre.log"}
    result = ssi.direct_effect(trial, **columns, propensity=0.6)
    assert result.estimate == pytest.approx(0.131, abs=0.067 / 2)
    by_person = ssi.direct_effect(trial, **columns, propensity=0.6, unit="user", variance="iid")
    assert (by_person.units, by_person.std_error) == (37, pytest.approx(0.067, rel=0.05))


def test_401k(outside_data):
    survey = pd.read_stata(outside_data / "sipp1991.dta")
    covariates = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]
    options = {"outcome": "net_tfa", "treatment": "e401", "covariates": covariates}
    with pytest.raises(ssi.InputError, match="sorted by treatment"):
        ssi.direct_effect(survey, **options)
    result = ssi.direct_effect(survey, **options, variance="iid")
    assert result.estimate == pytest.approx(8202, abs=1118 / 2)


@pytest.mark.parametrize(
    ("file", "design", "value"),
    [
        ("sb_exp_every.csv", ssi.Switchback(1), -7.426440677966101),
        ("sb_exp_opt.csv", ssi.Switchback(block_column="rand_points"), -9.921016949152545),
    ],
)
def test_textbook_switchbacks(outside_data, file, design, value):
    options = {"outcome": "delivery_time", "treatment": "d", "carryover": 2, "design": design}
    result = ssi.global_effect(outside_data / file, **options, estimator="switchback-ht")
    assert result.estimate == pytest.approx(value, abs=1e-9)


def test_twelve_rows_on_the_optimal_design():
    log = {"y": np.arange(1, 13), "d": [1] * 6 + [0] * 6}
    design = ssi.Switchback(block_column="coin")
    log["coin"] = [0, 0, 0, 0, 1, 1, 2, 2, 3, 3, 3, 3]
    options = {**YD, "design": design, "carryover": 2, "estimator": "switchback-ht"}
    result, test = ssi.global_effect(log, **options), ssi.randomization_test(log, **options)
    assert (result.estimate, result.std_error**2) == pytest.approx((-6.4, 200.48))
    assert result.variance == "conservative"
    assert (test.p_value, test.exact) == (pytest.approx(12 / 16), True)
