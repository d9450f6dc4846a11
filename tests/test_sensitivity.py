"""How strong a hidden confounder would have to be."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import RIDES, YD, ZERO, Fixed
from scipy.signal import lfilter
from scipy.special import expit

import dml4ssi as ssi


def outcome(rows):
    return 0.8 * rows["x"] + 0.4 * rows["d"]


def chance(rows):
    return expit(0.6 * rows["x"])


FIXED = {"covariates": "x", "outcome_learner": Fixed(outcome), "propensity_learner": Fixed(chance)}


def confounded(n=2000, effect=0.5, seed=0, memory=0.0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n).astype(np.float32).astype(float)
    d = 1 * (rng.random(n) < expit(0.7 * x))
    slow = lfilter([(1 - memory**2) ** 0.5], [1, -memory], rng.normal(size=n))
    return pd.DataFrame(
        {"x": x, "d": d, "y": x + d * (effect + slow * bool(memory)) + rng.normal(size=n)}
    )


@pytest.mark.parametrize("effect", [0.5, -0.3])
def test_the_bounds_are_doublemls(effect):
    doubleml = pytest.importorskip("doubleml")
    from doubleml.utils import DMLDummyClassifier, DMLDummyRegressor

    log = confounded(effect=effect)
    ours = ssi.direct_effect(log, **YD, **FIXED, variance="iid").sensitivity
    given = {
        "ml_g0": outcome(log.assign(d=0)),
        "ml_g1": outcome(log.assign(d=1)),
        "ml_m": chance(log),
    }
    model = doubleml.DoubleMLIRM(
        doubleml.DoubleMLData(log, "y", "d"), DMLDummyRegressor(), DMLDummyClassifier()
    )
    model.fit(external_predictions={"d": {k: v.to_numpy()[:, None] for k, v in given.items()}})
    for strength in ((0.03, 0.03, 1.0), (0.2, 0.05, -0.6)):
        theirs, found = model.sensitivity_analysis(*strength).sensitivity_params, ours.at(*strength)
        bounds = [theirs["theta"][end][0] for end in ("lower", "upper")]
        assert [found.lower, found.upper] == pytest.approx(bounds, abs=1e-6)
        # In either order: DoubleML 0.11 gives each bound the other's error. See the next test.
        errors = sorted(theirs["se"][end][0] for end in ("lower", "upper"))
        assert sorted(errors_of(found, ours)) == pytest.approx(errors, abs=1e-6)
    share = model.sensitivity_analysis().sensitivity_params["rv"][0]
    assert ours.robustness_value == pytest.approx(share, abs=1e-5)  # its search's tolerance
    assert ours.bounds == ours.at(0.03, 0.03, 1)


def errors_of(bounds, found):
    reaches = [bounds.lower - bounds.ci_lower, bounds.ci_upper - bounds.upper]
    return np.array(reaches) / found.critical_value


def test_each_bounds_standard_error_is_its_spread():
    """Treated rows have a long upper tail, so the upper bound is much the noisier."""
    found, errors, learners = [], [], {**FIXED, "outcome_learner": ZERO}
    for seed in range(100):
        rng = np.random.default_rng(seed)
        d = rng.integers(2, size=1000)
        log = {"x": np.zeros(1000), "d": d, "y": d * (rng.exponential(size=1000) - 1)}
        sensitivity = ssi.direct_effect(log, **YD, **learners, variance="iid", folds=2).sensitivity
        bounds = sensitivity.at(0.3, 0.3)
        found.append([bounds.lower, bounds.upper])
        errors.append(errors_of(bounds, sensitivity))
    spread, stated = np.std(found, axis=0), np.mean(errors, axis=0)
    assert stated == pytest.approx(spread, rel=0.21)  # three Monte Carlo errors
    assert spread[1] > 1.6 * spread[0]


def test_the_robustness_values_bring_the_bounds_to_zero():
    result = ssi.direct_effect(confounded(), **YD, **FIXED)
    found = result.sensitivity
    assert found.at(*[found.robustness_value] * 2).lower == pytest.approx(0, abs=1e-9)
    assert found.at(*[found.robustness_value_ci] * 2).ci_lower == pytest.approx(0, abs=1e-9)
    assert found.at(0, 0).ci_upper == pytest.approx(result.ci_upper)
    assert f"explain {found.robustness_value:.0%} of the" in " ".join(repr(result).split())
    assert (
        ssi.Result.from_dict(json.loads(json.dumps(result.to_dict()))).sensitivity.at()
        == found.bounds
    )
    with pytest.raises(ssi.InputError, match="shares from 0"):
        found.at(3, 3)


def test_the_bounds_allow_for_dependence():
    log = confounded(6000, memory=0.98)
    slow, independent = (
        ssi.direct_effect(log, **YD, **FIXED, variance=v).sensitivity for v in ("auto", "iid")
    )
    assert slow.bounds.lower == pytest.approx(independent.bounds.lower)
    assert slow.bounds.lower - slow.bounds.ci_lower > 2 * (
        slow.bounds.lower - independent.bounds.ci_lower
    )


def test_a_real_confounder_lies_within_the_bound_for_its_strength():
    rng, n = np.random.default_rng(0), 20_000
    x, u = rng.normal(size=n), rng.choice([-1, 1], n)
    d = 1 * (rng.random(n) < 0.5 + 0.15 * u)
    log = {"x": x, "d": d, "y": x + 0.5 * u + rng.normal(size=n)}  # no effect
    result = ssi.direct_effect(log, **YD, covariates="x")
    left = 0.25 * (1 - 0.3**2)  # of the confounder's part of the outcome, once d is known
    found = result.sensitivity.at(left / (1 + left), 1 - (0.5**2 - 0.15**2) / 0.5**2)
    assert result.ci_lower > 0.2
    assert found.ci_lower < 0 < found.lower + 0.05  # this confounder is the worst of its strength


def test_every_metric_has_it_in_its_own_unit():
    log = confounded().assign(two=2.0, at=pd.date_range("2026-03-02", periods=2000, freq="6min"))
    how = {**YD, "covariates": "x", "time": "at"}
    mean = ssi.direct_effect(log, **how).sensitivity
    for metric, scale, error in (
        ({"metric": "total"}, 10, 1e-6),
        ({"metric": "ratio", "denominator": "two"}, 0.5, 1e-3),
        ({"metric": "quantile", "quantile": 0.5}, 1.4, 0.3),
    ):
        found = ssi.direct_effect(log, **how, **metric).sensitivity
        assert found.bias_scale == pytest.approx(scale * mean.bias_scale, rel=error)


def test_only_learned_chances_have_it(rides, tmp_path):
    assert "sensitivity" not in ssi.direct_effect(rides, **RIDES, propensity="chance").to_dict()
    result = ssi.long_run_effect(rides, **RIDES)
    assert 0 < result.sensitivity.robustness_value_ci < result.sensitivity.robustness_value < 1
    result.report(tmp_path / "page.html")
    assert "a hidden confounder would have to" in (tmp_path / "page.html").read_text("utf-8")
