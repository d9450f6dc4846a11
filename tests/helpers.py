"""Small logs and learners whose behaviour the tests can work out by hand."""

from typing import ClassVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.dummy import DummyRegressor

import dml4ssi as ssi

RIDES = {
    "outcome": "fare",
    "treatment": "discount",
    "state": "drivers",
    "covariates": ["km", "zone"],
}
YD = {"outcome": "y", "treatment": "d"}
ZERO = DummyRegressor(strategy="constant", constant=0.0)


class Fixed(RegressorMixin, BaseEstimator):
    """Ignores its training data, and predicts a given function of the columns."""

    def __init__(self, function=None):
        self.function = function

    def fit(self, frame, y):
        return self

    def predict(self, frame):
        return np.asarray(self.function(frame), float)


class Spy(RegressorMixin, BaseEstimator):
    """Predicts zero, and records each clone's training and scored frames."""

    fitted: ClassVar[list] = []

    def __init__(self, random_state=None):
        self.random_state = random_state

    def fit(self, frame, y):
        self.train_, self.scored_ = frame, []
        Spy.fitted.append(self)
        return self

    def predict(self, frame):
        self.scored_.append(frame)
        return np.zeros(len(frame))

    @classmethod
    def fresh(cls):
        cls.fitted.clear()
        return cls()


def switchback_log(n=1200, block=10, offset=0, p=0.5, seed=0, lags=2):
    """The global effect is 1 + 0.5·lags, and the carryover is `lags`."""
    rng = np.random.default_rng(seed)
    window = (np.arange(n) + offset) // block
    d = (rng.random(window[-1] + 1) < p)[window].astype(int)
    x = rng.normal(size=n)
    y = 10 + x + np.convolve(d, [1] + [0.5] * lags)[:n] + 0.3 * rng.normal(size=n)
    return pd.DataFrame({"window": window, "x": x, "d": d, "y": y})


def marketplace(n=6000, seed=0, **parameters):
    """A log of orders, and the arguments that analyse it."""
    world = ssi.world("marketplace", **{"markets": 3, "days": 5, **parameters})
    return world.simulate(n, seed), dict(world.arguments)


def failed(result):
    return {check.name for check in result.checks if not check.passed}


def near(result, truth, errors=4):
    return abs(result.estimate - truth) < errors * result.std_error


def write(log, folder, files):
    """The log as a folder of Parquet files."""
    for i, rows in enumerate(np.array_split(np.arange(log.height), files)):
        log[rows].write_parquet(folder / f"part-{i}.parquet")
    return folder


HOURLY = {**YD, "time": "at", "design": ssi.Switchback("1h"), "carryover": "10m"}


def hourly_log(days=4, rate=12, start="2026-02-16", seed=0):
    """Orders at whole seconds, with a daily cycle, in hourly blocks. The effect is −1."""
    rng, hours = np.random.default_rng(seed), days * 24
    hour = np.repeat(
        np.arange(hours), rng.poisson(rate * (1.2 + np.sin(np.arange(hours) / 3.82)) / 1.2) + 1
    )
    second = np.unique(hour * 3600 + rng.integers(3600, size=len(hour)))
    d = rng.integers(2, size=hours)[second // 3600]
    y = 20 + np.sin(second / 13_751) - d + rng.normal(size=len(d))
    at = pd.Timestamp(start).as_unit("s") + pd.to_timedelta(second, unit="s")
    return pd.DataFrame({"at": at.as_unit("us"), "d": d, "y": y.round(2)})


def same_answer(found, expected):
    return np.allclose(
        [found.estimate, found.std_error], [expected.estimate, expected.std_error], 1e-6
    )
