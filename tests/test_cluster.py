"""The Dask path, on a real scheduler and worker processes on loopback."""

import os
import socket

import polars as pl
import pytest
from helpers import marketplace, switchback_log, write
from sklearn.base import BaseEstimator, RegressorMixin

import dml4ssi as ssi
from evidence import designs

pytestmark = pytest.mark.xdist_group("cluster")


def assert_same(remote, local):
    assert remote.estimate == pytest.approx(local.estimate, abs=1e-9)
    assert remote.std_error == pytest.approx(local.std_error, rel=1e-6)
    assert (remote.n, remote.left_out) == (local.n, local.left_out)
    assert [s.estimate for s in remote.segments] == pytest.approx(
        [s.estimate for s in local.segments]
    )


@pytest.mark.parametrize(("order", "files"), [("at", 1), ("at", 9), ("km", 5), ("zone", 3)])
def test_direct_effect_however_the_log_is_split(client, rides, tmp_path, order, files):
    log = pl.from_pandas(rides).with_columns(pl.col("at").dt.truncate("30m")).sort(order)
    options = {"outcome": "fare", "treatment": "discount", "state": "drivers", "time": "at"}
    options |= {"covariates": ["km", "zone"], "segment": "zone"}
    remote = ssi.direct_effect(write(log, tmp_path, files), **options, cluster=client)
    assert_same(remote, ssi.direct_effect(log, **options))


@pytest.mark.parametrize("metric", ["mean", "ratio"])
def test_global_effect_in_folders_by_market(client, tmp_path, metric):
    log, arguments = marketplace()
    for (city,), rows in log.group_by("city"):
        (tmp_path / f"city={city}").mkdir()
        write(rows.drop("city"), tmp_path / f"city={city}", 2)
    remote = ssi.global_effect(
        tmp_path, **arguments, metric=metric, cluster=client.scheduler.address
    )
    assert_same(remote, ssi.global_effect(log, **arguments, metric=metric))


@pytest.mark.parametrize("metric", ["mean", "total"])
def test_what_is_found_in_a_log_is_found_in_its_parts(client, tmp_path, metric):
    log = designs.sessions(balance="1d").simulate(4000)
    log = log.with_columns(arm=pl.col("arm") ^ (pl.int_range(4000) % 900 == 5).cast(pl.Int8))
    options = {**designs.COLUMNS, "outcome": "value", "end": "left", "metric": metric}
    local = ssi.global_effect(log, **options)
    remote = ssi.global_effect(write(log, tmp_path, 5), **options, cluster=client)
    assert_same(remote, local)
    assert (remote.notes, remote.warnings) == (local.notes, local.warnings)
    assert "balance='1d'" in remote.settings["design"]


@pytest.mark.parametrize("design", [ssi.Switchback(7), ssi.Switchback(block_column="window")])
def test_windows_in_rows_reach_across_parts(client, tmp_path, design):
    log = pl.from_pandas(switchback_log(block=7, offset=3))
    options = {
        "outcome": "y",
        "treatment": "d",
        "covariates": "x",
        "design": design,
        "carryover": 3,
    }
    options["auxiliary"] = switchback_log(seed=1)
    remote = ssi.global_effect(write(log, tmp_path, 6), **options, cluster=client)
    assert_same(remote, ssi.global_effect(log, **options))


def test_a_killed_worker_changes_nothing(client, tmp_path):
    class Fatal(RegressorMixin, BaseEstimator):
        """Kills the first worker that asks it for a prediction."""

        def __init__(self, marker, home):
            self.marker, self.home = marker, home

        def fit(self, frame, y):
            return self

        def predict(self, frame):
            if os.getpid() != self.home and not self.marker.exists():
                self.marker.touch()
                os.kill(os.getpid(), 9)
            return 20 + frame["km"]

    log, arguments = marketplace()
    arguments["outcome_learner"] = Fatal(tmp_path / ".killed", os.getpid())
    remote = ssi.global_effect(write(log, tmp_path, 4), **arguments, cluster=client)
    assert (tmp_path / ".killed").exists()
    assert_same(remote, ssi.global_effect(log, **arguments))


def test_bad_input_names_its_file(client, tmp_path):
    log, arguments = marketplace()
    log[log.height - 1, "minutes"] = None
    with pytest.raises(ssi.InputError, match=r"part-2.*'minutes' is missing"):
        ssi.global_effect(write(log, tmp_path, 3), **arguments, cluster=client)
    remote = ssi.global_effect(tmp_path, **arguments, cluster=client, drop_missing=True)
    assert_same(remote, ssi.global_effect(log, **arguments, drop_missing=True))
    assert "Dropped 1 rows" in " ".join(remote.warnings)


def test_studies_and_plans_give_the_same_numbers_on_a_cluster(client):
    world, history = ssi.world("paper-switchback"), switchback_log(300)
    tables, plans = [], []
    for where in ({"workers": 1}, {"cluster": client}):
        tables.append(ssi.run_study(world, n=300, trials=4, **where))
        plans.append(
            ssi.plan(
                history, outcome="y", carryover=1, blocks=[4], durations=[200], trials=20, **where
            )
        )
    assert tables[0].equals(tables[1])
    assert plans[0].candidates == plans[1].candidates


def test_an_unreachable_scheduler_is_a_clear_error(tmp_path, monkeypatch):
    monkeypatch.setattr("dml4ssi.cluster.client.CONNECT_SECONDS", 0.5)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(ssi.InputError, match="Cannot reach a Dask scheduler"):
            ssi.direct_effect(tmp_path, outcome="y", treatment="d", cluster=address)
