"""Rows from before `since` as covariates, and how much narrower they make the interval."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
from helpers import failed, near, write

import dml4ssi as ssi
from dml4ssi.log.earlier import shrunken_means

SINCE = datetime(2026, 5, 4)
TEST = {"outcome": "y", "treatment": "d", "time": "at", "unit": "user", "since": SINCE}
EARLIER = pl.col("at") < SINCE


def visits(users=400, rows=6000, begins=0, effect=0.5, taste=1.5, seed=0):
    """Five weeks before SINCE and two after. A fifth of the users are new."""
    rng = np.random.default_rng(seed)
    user, day = rng.integers(users, size=rows), np.sort(rng.uniform(-35, 14, rows))
    arm, items = rng.integers(2, size=users)[user], rng.integers(1, 5, rows)
    y = 10 + rng.normal(0, taste, users)[user] + rng.normal(size=rows)
    y += effect * arm * (day >= begins)
    at = np.datetime64(SINCE, "us") + (day * 86_400e6).astype("timedelta64[us]")
    log = pl.DataFrame({"user": user, "at": at, "d": arm, "y": y, "items": items})
    log = log.with_columns(spend=pl.col("y") * pl.col("items"), busy=rng.integers(4, size=rows))
    return log.filter((day >= 0) | (user % 5 > 0))


LOG = visits()


def run(log=LOG, effect=ssi.direct_effect, **keywords):
    return effect(log, **{**TEST, "propensity": 0.5, **keywords})


def width(result):
    return result.ci_upper - result.ci_lower


def note(result, code):
    (found,) = (note for note in result.notes if note.code == code)
    return found


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"propensity": None},
        {"covariates": "items"},
        {"cap": 0.95},
        {"metric": "ratio", "outcome": "spend", "denominator": "items"},
        {"metric": "quantile", "quantile": 0.5},
        {"effect": ssi.long_run_effect, "state": "busy"},
    ],
    ids=lambda keywords: "-".join(keywords) or "mean",
)
def test_the_narrowing_is_against_the_same_call_with_no_lookback(keywords):
    result, plain = run(**keywords), run(**keywords, lookback="0d")
    assert result.narrowing == pytest.approx(1 - width(result) / width(plain))
    assert result.narrowing > 0.1
    assert f"{result.narrowing:.0%} narrower" in note(result, "narrowing")
    assert plain.narrowing is None
    assert "narrowing" not in plain.to_dict()


def test_the_effect_is_found_and_the_result_says_how():
    result = run()
    assert near(result, 0.5, naive=0)
    assert not result.warnings
    used = LOG.filter(EARLIER, pl.col("at") >= SINCE - timedelta(28))
    assert note(result, "earlier_rows").n == used.height
    assert note(result, "earlier_rows").share == pytest.approx(0.8, abs=0.05)
    assert ssi.Result.from_dict(result.to_dict()) == result
    assert "covariates" not in result.settings
    assert note(result, "narrowing") in repr(result)


def test_no_lookback_is_the_log_without_its_earlier_rows():
    assert run(lookback="0d").estimate == run(LOG.filter(~EARLIER)).estimate


def test_a_pre_period_that_says_nothing_is_said_to():
    result = run(visits(taste=0))
    assert abs(result.narrowing) < 0.1
    assert ("did not narrow" in note(result, "narrowing")) == (result.narrowing < 0.01)


def test_where_every_unit_is_new_there_is_no_pre_period():
    strangers = LOG.with_columns(user=pl.col("user") + 1000 * EARLIER)
    assert run(strangers).narrowing is None


@pytest.mark.parametrize("fault", [None, "oops", "inf", "1e300"])
def test_faults_in_earlier_rows_are_passed_over(fault):
    faulty = EARLIER & (pl.col("user") % 7 == 0)
    log = LOG.with_columns(
        y=pl.when(faulty).then(pl.lit(fault, pl.String)).otherwise(pl.col("y").cast(pl.String)),
        d=pl.when(~EARLIER).then("d"),
        user=pl.when(~EARLIER | (pl.col("user") != 1)).then("user"),
    )
    result = run(log)
    assert result.narrowing > 0.2
    assert "Passed over" in note(result, "earlier_rows")


def test_a_row_of_totals_is_no_earlier_row(tmp_path):
    (tmp_path / "log.csv").write_text(LOG.write_csv() + ",Total,,,,,\n", encoding="utf-8")
    assert run(tmp_path / "log.csv", drop_missing=True).estimate == pytest.approx(run().estimate)


def test_earlier_blanks_are_filled_too():
    blank = LOG.with_columns(y=pl.when(pl.col("y") > 10).then("y"))
    assert run(blank, fill_missing=0).estimate == run(blank.fill_null(0)).estimate


def test_an_outcome_that_matured_after_since_is_not_used():
    young = EARLIER & (pl.col("at") >= SINCE - timedelta(3))
    tainted = LOG.with_columns(y=pl.col("y") + 100 * pl.col("d") * young)
    assert run(tainted, window="3d").estimate == run(window="3d").estimate
    assert "pre_period_balance" in failed(run(tainted))


@pytest.mark.parametrize(
    "keywords",
    [{}, {"propensity": None, "covariates": "items"}],
    ids=lambda keywords: "-".join(keywords) or "mean",
)
def test_skipping_the_first_days_of_a_test_is_warned_of(keywords):
    log = visits(begins=-35, effect=1.5)
    (warning,) = (w for w in run(log, **keywords).warnings if w.code == "pre_period_balance")
    assert 'lookback="0d"' in warning
    cured = run(log, **keywords, lookback="0d")
    assert not cured.warnings
    assert near(cured, 1.5, naive=0)


def test_days_that_show_the_arms_just_before_since_are_left_out():
    log = visits(begins=-3)
    running = pl.col("at") >= SINCE - timedelta(3)
    short = log.filter(running)
    assert run(short).estimate == run(short, lookback="0d").estimate
    assert 'lookback="28d"' in note(run(short), "skipped_days")
    assert run(short, lookback="28d").narrowing is not None

    long = log.with_columns(d=pl.when(running).then("d"))
    tainted = long.with_columns(
        y=pl.col("y") + 100 * (pl.col("at") > SINCE - timedelta(2)) * EARLIER
    )
    assert run(tainted).estimate == run(long).estimate
    assert run(long).narrowing > 0.2


def test_an_outcome_sees_only_its_own_pre_period():
    assert run(outcome=["spend", "y"])["y"].estimate == pytest.approx(run().estimate)


def test_shrunken_means_are_those_of_the_analysis_of_variance():
    rows = np.random.default_rng(0).normal(size=(50, 4)) + np.arange(50)[:, None] / 20
    n, y = np.full(50, 4.0), rows.sum(axis=1)
    within, between = rows.var(axis=1, ddof=1).mean(), 4 * rows.mean(axis=1).var(ddof=1)
    expected = (1 - within / between) * (rows.mean(axis=1) - rows.mean())
    assert shrunken_means(n, y, n, (rows**2).sum(axis=1), y, n) == pytest.approx(expected)


@pytest.mark.xdist_group("cluster")
def test_a_cluster_gives_the_same(client, tmp_path):
    remote, local = run(write(LOG, tmp_path, 4), cluster=client), run()
    for name in ("estimate", "std_error", "narrowing"):
        assert getattr(remote, name) == pytest.approx(getattr(local, name))
    assert remote.notes == local.notes
