"""For each check, a world built to break it, and how often the check then fires."""

import numpy as np
import polars as pl
from sklearn.tree import DecisionTreeRegressor

import dml4ssi as ssi
from evidence.designs import sessions
from evidence.tables import firing, markdown, publish, trials_of
from evidence.worlds import YD, changed, shocked, tangled, zoned


def _units(name, edit=None, **arguments):
    """A small A/B test with no effect, then broken."""

    def draw(n, rng):
        x, h, noise = rng.normal(size=(3, n))
        return pl.DataFrame({"x": x, "h": h, "d": rng.random(n) < 0.5, "y": x / 4 + noise})

    world = ssi.World(name, draw, 0.0, "direct", {**YD, "state": "h", "covariates": "x"})
    return changed(world, name, edit, **arguments)


def _assigned(rule):
    return lambda log, rng: log.with_columns(d=rule(log, rng.logistic(size=log.height)))


def _outliers(log, rng):
    return log.with_columns(pl.col("y") + 40 * (np.arange(log.height) % (log.height // 2) == 9))


def _trend(log, _):
    return log.with_columns(pl.col("h") + np.linspace(0, 2, log.height))


def _by_user(log, rng):
    user = rng.integers(log.height // 4, size=log.height)
    return log.with_columns(user=np.char.mod("u%d", user), d=(rng.random(log.height) < 0.5)[user])


def _by_number(log, rng):
    return _by_user(log, rng).with_columns(pl.col("user").str.slice(1).cast(int))


def _measured_later(log, _):
    return log.with_columns(pl.col("x") + pl.col("d") / 2)


_ROLLOUT = _assigned(lambda log, noise: noise > (np.arange(log.height) < log.height / 2))
_PAST = _assigned(lambda log, noise: log["y"].shift(fill_value=0) > noise)
_MOVED = changed(shocked(10), "moved", _measured_later)
_ORDERS = ssi.world("marketplace", markets=2, days=5, extra_orders=0.2)

# What is wrong: the check that should fire, the world, and the log's length.
BROKEN = {
    "treatment nearly decided by a covariate": (
        "overlap",
        _units("overlap", _assigned(lambda log, noise: 4 * log["x"] > noise)),
        1000,
    ),
    "an unpruned tree as the outcome model": (
        "nuisance_fit",
        _units("tree", outcome_learner=DecisionTreeRegressor()),
        1000,
    ),
    "2% of 500 rows treated": (
        "sample_size",
        _units("rare", _assigned(lambda _, noise: noise > 3.9), propensity=0.02),
        500,
    ),
    "a state that rises by two standard deviations": ("drift", _units("trend", _trend), 1000),
    "two outcomes 40 standard deviations out": ("dominant_rows", _units("tail", _outliers), 1000),
    "treatment follows the previous outcome": ("past_dependence", _units("past", _PAST), 1000),
    "half treated where 0.6 is stated": ("assignment", _units("share", propensity=0.6), 1000),
    "a rollout from 27% to 50%": ("share_drift", _units("rollout", _ROLLOUT), 2000),
    "one coin for each user's four rows": (
        "grouped_assignment",
        _units("users", _by_user, covariates=["x", "user"], propensity=0.5),
        1000,
    ),
    "the same, with numbers for names and no propensity": (
        "grouped_assignment",
        _units("numbers", _by_number, covariates=["x", "user"]),
        1000,
    ),
    "12 stores": ("units", ssi.world("visits", users=12, memory=5), 1000),
    "users who come 50% more often when treated": (
        "rows_by_arm",
        ssi.world("visits", memory=5, extra_visits=0.5),
        10_000,
    ),
    "an A/B test's covariate, measured after the treatment": (
        "covariate_balance",
        _units("after", _measured_later, propensity=0.5),
        1000,
    ),
    "autocorrelation 0.99 in 100 rows": (
        "memory",
        ssi.world("paper-direct", autocorrelation=0.99),
        100,
    ),
    "confounding by kinks and jumps in pairs of features": ("hard_confounding", tangled(), 2000),
    "a confounder with 2,500 levels": ("rare_levels", zoned(2500), 5000),
    "15 blocks": ("blocks", shocked(), 450),
    "a carryover of 5 stated as 1": (
        "carryover",
        changed(ssi.world("paper-switchback"), "short", carryover=1),
        1000,
    ),
    "sessions that run across switches, without `end`": (
        "anticipation",
        changed(sessions(), "no end", end=None),
        6000,
    ),
    "a covariate that the treatment moves": ("covariate_balance", _MOVED, 1000),
    "20% more orders when treated": (
        "rows_by_arm",
        changed(_ORDERS, "orders", metric="mean"),
        6000,
    ),
}


def checks():
    rows = [
        [fault, f"{n:,}", f"`{check}`", firing(trials_of(fault, world, "dml", n, 200), check)]
        for fault, (check, world, n) in BROKEN.items()
    ]
    publish("coverage.md", "checks", markdown(["fault", "rows", "check", "fired, %"], rows))
