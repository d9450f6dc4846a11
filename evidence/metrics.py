"""Coverage of quantiles and totals, of rows that cover a period, and of weighted rows."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import polars as pl

import dml4ssi as ssi
from dml4ssi.simulate.processes import autoregression
from dml4ssi.simulate.rides import WEEKLY_REQUESTS, Fleet
from evidence import users, worlds
from evidence.tables import publish_coverage
from evidence.worlds import YD, changed

TRIALS = 500
LEVELS = {"median": 0.5, "90th percentile": 0.9}


def at_quantile(world, level, arms):
    """`arms` are large samples of the outcome with everyone treated, and with no one."""
    treated, control = (np.quantile(y, level) for y in arms)
    asked = changed(world, f"{world.name} {level}", metric="quantile", quantile=level)
    return replace(asked, truth=treated - control)


def _skewed(log, _):
    return log.with_columns(price=(pl.col("price") / 3).exp())


@cache
def _launched(rows=4_000_000):
    return [
        worlds.two_stocks(np.full(rows, arm), np.random.default_rng(0))["y"][1000:]
        for arm in (1, 0)
    ]


def quantile_cases():
    prices = [np.exp(arm["price"] / 3) for arm in users.both_arms()]
    designs = {
        "direct, a coin for each row": (
            changed(users.shop(users=500_000, skew=0), "rows", _skewed, unit=None),
            prices,
            10_000,
        ),
        "direct, with `unit`": (changed(users.shop(), "users", _skewed), prices, 20_000),
        "switchback in 3 markets": (ssi.world("marketplace", markets=3), ([-1], [0]), 10_000),
        "long-run": (worlds.continuous(), _launched(), 10_000),
    }
    return {
        f"{name}, {design}": (at_quantile(world, level, arms), rows, TRIALS)
        for design, (world, arms, rows) in designs.items()
        for name, level in LEVELS.items()
    }


def quantiles():
    publish_coverage("quantiles", quantile_cases())


def _by_period(every, log, _):
    totals = log.group_by("city", pl.col("at").dt.truncate(every)).agg(
        pl.col("arm").first(), orders=pl.len()
    )
    return totals.sort("at", "city")


def periods(every, markets, orders=60_000):
    """Treatment draws in 20% more orders, over the 20 minutes after a switch."""
    place = ssi.world("marketplace", markets=markets, extra_orders=0.2)
    asked = {"outcome": "orders", "metric": "total", "state": None, "covariates": None}
    world = changed(place, f"{place.name} {every}", partial(_by_period, every), **asked)
    return replace(world, truth=0.2 * orders / (14 * 24)), orders, TRIALS


def total_cases():
    fleet, hourly = ssi.world("fleet"), Fleet().cars * WEEKLY_REQUESTS / (7 * 24)
    rows = changed(users.shop(users=500_000, skew=0), "total", unit=None, metric="total")
    return {
        "switchback, a row for each hour": periods("1h", 1),
        "switchback, a row for each 15 minutes in 3 markets": periods("15m", 3),
        "direct, under a daily cycle": (replace(rows, truth=10_000 / (14 * 24)), 10_000, TRIALS),
        "long-run: a fleet's bookings": (
            replace(changed(fleet, "total", metric="total"), truth=fleet.truth * hourly),
            20_000,
            TRIALS,
        ),
    }


def totals():
    publish_coverage("totals", total_cases())


def _cells(hours, means, n, rng):
    """About n visits in two weeks, counted by period, device, arm and outcome."""
    periods = 14 * 24 // hours
    period, device, d = np.indices((periods, 3, 2)).reshape(3, -1)
    mood = autoregression(0.5, periods, rng)[period]
    visits = rng.poisson(n / len(d) * (1 + 0.6 * np.sin(2 * np.pi * period * hours / 24)))
    bought = rng.binomial(visits, 0.1 + 0.05 * device + 0.01 * mood + d * (0.02 + 0.002 * mood))
    at = np.datetime64("2026-03-02", "us") + period * np.timedelta64(hours, "h")
    cells = pl.DataFrame({"at": at, "device": np.array(["app", "web", "tv"])[device], "d": d})
    if means:
        return cells.with_columns(y=bought / np.maximum(visits, 1), visits=visits)
    return pl.concat(
        cells.with_columns(y=y, visits=count) for y, count in ((1, bought), (0, visits - bought))
    )


def cells(hours, means=False):
    arguments = {**YD, "time": "at", "covariates": "device", "weights": "visits", "propensity": 0.5}
    return ssi.World(
        f"cells {hours} {means}", partial(_cells, hours, means), 0.02, "direct", arguments
    )


def weight_cases():
    return {
        "counts by hour, arm and outcome": (cells(1), 50_000, TRIALS),
        "each day's mean outcome and visits": (cells(24, True), 50_000, TRIALS),
        "counts of a hundred million visits": (cells(1), 100_000_000, TRIALS // 2),
    }


def weighted():
    publish_coverage("weighted", weight_cases())
