"""Worlds, the study runner, and coverage at a size that suits a test."""

import json
from dataclasses import replace

import joblib
import numpy as np
import polars as pl
import pytest
from threadpoolctl import threadpool_info

import dml4ssi as ssi
from dml4ssi.simulate import chains
from dml4ssi.simulate.runner import Study
from dml4ssi.simulate.worlds import WORLDS
from evidence import checks, worlds

NOISE = ssi.World("noise", lambda n, rng: {"y": rng.normal(size=n)}, truth=0.0)
QUIET = {"workers": 1, "progress": False}


def mean(log):
    centre, reach = log["y"].mean(), 1.96 / np.sqrt(len(log["y"]))
    return centre, centre - reach, centre + reach


@pytest.mark.parametrize("name", WORLDS)
def test_worlds_are_seeded(name):
    first, again, other = (ssi.world(name).simulate(300, seed) for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


def test_the_papers_true_effects():
    assert ssi.world("paper-direct").truth == 4
    assert ssi.world("paper-switchback").truth == pytest.approx(1.7063, abs=5e-5)


@pytest.mark.parametrize(
    "chain", [chains.rental(20, 1.5), chains.queue(20, 1.4), chains.recommender(3)]
)
def test_exact_truths_agree_with_long_runs(chain):
    rng, size = np.random.default_rng(0), len(chain.following)
    runs = [chain.draw(np.full(size, arm), 1, 400_000, rng)[chain.outcome].mean() for arm in (1, 0)]
    assert runs[0] - runs[1] == pytest.approx(chain.launch_effect(), abs=0.004)


def test_the_table_matches_the_trials(tmp_path):
    def fussy(log):
        if log["y"][0] > 1:
            raise RuntimeError("too large")
        return mean(log)

    path = tmp_path / "study.jsonl"
    table = ssi.run_study(
        NOISE, {"a": mean, "b": fussy}, n=25, trials=200, checkpoint=path, **QUIET
    )
    trials = [json.loads(line)["results"] for line in path.read_text().splitlines()[1:]]
    estimates = np.array([trial[0]["estimate"] for trial in trials])
    a, b = table.to_dicts()
    assert a["bias"] == pytest.approx(estimates.mean())
    assert a["bias_mce"] == pytest.approx(estimates.std(ddof=1) / np.sqrt(200))
    assert a["spread"] == pytest.approx(estimates.std(ddof=1))
    assert a["rmse"] == pytest.approx(np.sqrt(np.mean(estimates**2)))
    assert a["coverage"] == pytest.approx(np.mean(np.abs(estimates) < 1.96 / 5))
    assert a["width"] == pytest.approx(2 * 1.96 / 5)
    assert b["failed"] == sum("error" in trial[1] for trial in trials) > 0
    assert b["first_error"] == "RuntimeError: too large"


def test_the_number_of_workers_changes_nothing():
    tables = [
        ssi.run_study(
            ssi.world("paper-switchback"), "all", n=300, trials=6, workers=w, progress=False
        )
        for w in (1, 2)
    ]
    assert tables[0].equals(tables[1])
    assert tables[0]["failed"].sum() == 0


@pytest.mark.parametrize(
    ("world", "n"),
    [
        (ssi.world("rental", effect="direct", follows_state=True), 1000),
        (worlds.shocked(state="h"), 1500),
    ],
)
def test_coverage(world, n):
    """Errors in units of the interval's own standard error have a root mean square of 1.

    That says more for each trial than a count of misses. Over 50 trials its Monte Carlo error is
    0.1. `make coverage` counts the misses in 1,000.
    """
    trials = Study(world, {"dml": "dml"}, n).run(50, 1, None)
    errors = (trials["estimate"] - world.truth) / (trials["ci_upper"] - trials["ci_lower"]) * 3.92
    assert trials["error"].count() == 0
    assert 0.74 < (errors**2).mean() ** 0.5 < 1.25
    assert trials["warned"].mean() < 0.1


@pytest.mark.parametrize(
    "case", [case for case in checks.cases() if case.broken], ids=lambda case: case.check
)
def test_each_check_fires_on_a_log_built_to_break_it(case):
    log = case.broken
    study = Study(log.world, {"dml": log.estimator}, case.rows, options=checks.options(log))
    assert study.run(5, 1, None)["failed_checks"].list.contains(case.check).sum() >= 3


@pytest.mark.usefixtures("small_forests")
def test_reproduce_writes_five_figures_with_their_tables(tmp_path, monkeypatch):
    from dml4ssi.simulate import reproduce

    monkeypatch.setattr(reproduce, "trial_counts", lambda *_: {200: 2, 1000: 2})
    written = ssi.reproduce(tmp_path, **QUIET)
    assert [path.read_bytes()[1:4] for path in written[::2]] == [b"PNG"] * 5
    tables = [pl.read_csv(path) for path in written[1::2]]
    assert all(table["failed"].sum() == 0 for table in tables)
    assert {"dml", "dml, our defaults", "switchback-ht, optimal design"} <= set(
        tables[4]["estimator"]
    )


@pytest.mark.parametrize("workers", [1, 2])
def test_a_trial_sees_one_core(workers):
    def cores(_):
        pools = [pool["num_threads"] for pool in threadpool_info()]
        return max(joblib.cpu_count(only_physical_cores=True), *pools), 0, 9

    before = joblib.cpu_count()
    table = ssi.run_study(ssi.world("paper-direct"), {"c": cores}, n=20, trials=2, workers=workers)
    assert (table["bias"] + table["truth"]).item() == 1
    assert joblib.cpu_count() == before


def test_a_truth_may_be_a_numpy_number():
    world = replace(ssi.world("paper-switchback"), truth=np.float64(2))
    assert ssi.run_study(world, n=200, trials=2, workers=1)["truth"].item() == 2
