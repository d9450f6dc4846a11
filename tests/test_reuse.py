"""Threads and shared models save time, and change no answer."""

import numpy as np
import polars as pl
import pytest
from helpers import YD

import dml4ssi as ssi
from dml4ssi.learn import crossfit, threads
from dml4ssi.learn.default import confounding_screen
from dml4ssi.learn.default.encoding import code
from dml4ssi.log import Features
from dml4ssi.planning import replay, switchbacks


def confounded(rows, strength=1.0):
    rng = np.random.default_rng(0)
    x, zone = rng.normal(size=(2, rows)), rng.integers(150, size=rows)
    d = x[0] * strength + rng.logistic(size=rows) > 0
    y = np.abs(x[0] + x[1]) + np.cos(zone) + d + rng.normal(size=rows)
    return pl.DataFrame({"a": x[0], "b": x[1], "zone": zone.astype(str), "d": d, "y": y, "z": y**2})


COLUMNS = {**YD, "covariates": ["a", "b", "zone"]}


def test_any_number_of_threads_gives_the_same_scores(monkeypatch):
    monkeypatch.setattr(threads, "cpu_count", lambda: 8)
    monkeypatch.setattr(threads, "FEWEST_ROWS", 100)
    found = []
    for count in ("1", "2", "5"):
        monkeypatch.setenv("OMP_NUM_THREADS", count)
        found.append(ssi.direct_effect(confounded(1500), **COLUMNS))
    assert all(np.array_equal(result.scores, found[0].scores) for result in found)
    assert len({result.std_error for result in found}) == 1


def test_a_coin_is_not_modelled():
    overlap = ssi.direct_effect(confounded(1500, 0), **COLUMNS).series["overlap"]
    assert np.count_nonzero(overlap["treated"]) <= 2  # the bins on each side of a half


def test_many_faint_confounders_are_modelled():
    """No one of them stands out, but together they move the plain difference by several errors."""
    rng = np.random.default_rng(0)
    x = {f"x{i}": column for i, column in enumerate(rng.normal(size=(30, 1000)))}
    level = sum(x.values()) / 1000**0.5
    d, y = 2 * level + rng.logistic(size=1000) > 0, 3 * level + rng.normal(size=1000)
    assert confounding_screen.strongest(code(Features(x)), 1.0 * d) < confounding_screen.WEAK_Z
    overlap = ssi.direct_effect({**x, "d": d, "y": y}, **YD, covariates=[*x]).series["overlap"]
    assert np.count_nonzero(overlap["treated"]) > 4


def test_a_large_effect_of_a_coin_is_not_taken_for_confounding():
    rng = np.random.default_rng(0)
    coded = code(Features(dict(enumerate(rng.normal(size=(30, 500))))))
    coins = (rng.integers(2, size=500) for _ in range(200))
    found = [
        confounding_screen.follows_prognostic_score(coded, 1.0 * d, 9 * d + rng.normal(size=500), d)
        for d in coins
    ]
    assert sum(found) <= 3


def test_a_scorecard_learns_the_propensity_once(monkeypatch):
    log, calls, fit = confounded(1000), [], crossfit._fit_arms
    alone = ssi.direct_effect(log, **{**COLUMNS, "outcome": "z"})
    monkeypatch.setattr(crossfit, "_fit_arms", lambda *given: calls.append(1) or fit(*given))
    metrics = {name: {"good": "up", "role": "goal"} for name in "yz"}
    shared = {"effect": "direct", "treatment": "d", "covariates": COLUMNS["covariates"]}
    card = ssi.run_experiment({"format_version": 1, **shared, "metrics": metrics}, log=log)
    assert len(calls) == 1
    assert np.array_equal(card["z"].result.scores, alone.scores)


@pytest.mark.parametrize("metric", ["mean", "total"])
def test_replays_that_share_models_follow_those_that_do_not(monkeypatch, metric):
    history = ssi.world("marketplace", markets=1, days=5).simulate(2000).drop("arm")
    options = {"outcome": "minutes", "time": "at", "carryover": "20m", "metric": metric}
    options |= {"blocks": "1h", "durations": "5d", "trials": 20, "workers": 1, "progress": False}
    found, assess = [], switchbacks.assess
    monkeypatch.setattr(
        switchbacks, "assess", lambda *given: found.append(given[1]) or assess(*given)
    )
    for rows in (10**9, 400):
        monkeypatch.setattr(replay, "ROWS_PER_TRIAL", rows)
        ssi.plan(history, **options)
    apart, shared = np.array(found)
    assert np.array_equal(apart[0], shared[0]) and not np.array_equal(apart, shared)
    assert np.corrcoef(apart[:, 0], shared[:, 0])[0, 1] > 0.9
    assert shared[:, 1].mean() == pytest.approx(apart[:, 1].mean(), rel=0.1)
