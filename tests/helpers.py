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
