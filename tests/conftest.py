import os
import shlex
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dml4ssi.cli.main import main

# Test processes run side by side, and must not fight over cores.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")


@pytest.fixture
def outside_data():
    """Published data sets, in the folder that DML4SSI_DATA names or in ../shared/data."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("DML4SSI_DATA", default))
    if not folder.is_dir():
        pytest.skip("the folder of published data sets is absent")
    return folder


@pytest.fixture
def small_forests(monkeypatch):
    """`reproduce` with three trees in each forest. The paper's 100 take a minute."""
    from dml4ssi.simulate import reproduce

    for name in ("RandomForestRegressor", "RandomForestClassifier"):
        monkeypatch.setattr(reproduce, name, partial(getattr(reproduce, name), n_estimators=3))


@pytest.fixture(scope="session")
def client():
    """A real scheduler and two worker processes, on loopback."""
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    cluster = distributed.LocalCluster(host="127.0.0.1", **options)
    with cluster, distributed.Client(cluster, set_as_default=False) as connected:
        yield connected


@pytest.fixture
def rides():
    """A discount that follows the state, and lowers the fare by 2."""
    rng, n = np.random.default_rng(1), 600
    drivers = np.convolve(rng.normal(size=n + 3), np.full(4, 0.5), "valid")
    km, zone = rng.gamma(3, 1, n), rng.choice(["north", "south", "west"], n)
    chance = 0.2 + 0.6 * (drivers > 0)
    discount = (rng.random(n) < chance).astype(int)
    fare = 12 + 2 * km - drivers + (zone == "west") - 2 * discount + rng.normal(size=n)
    at = pd.Timestamp("2026-03-01") + pd.to_timedelta(np.arange(n) * 7, unit="min")
    columns = {"at": at, "km": km, "zone": zone, "drivers": drivers, "chance": chance}
    return pd.DataFrame({**columns, "discount": discount, "fare": fare})


@pytest.fixture
def run(capsys, tmp_path, monkeypatch, rides):
    """The command, in a folder that holds rides.csv. It gives the status, output and errors."""
    monkeypatch.chdir(tmp_path)
    rides.to_csv("rides.csv", index=False)

    def run(line):
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(line))
        return stop.value.code, *capsys.readouterr()

    return run
