"""Switchback worlds under other designs, with sessions that last, and on skewed logs."""

from datetime import datetime
from functools import cache, partial
from heapq import heapreplace

import numpy as np
import polars as pl

import dml4ssi as ssi
from dml4ssi.design.spans import MINUTE
from dml4ssi.simulate.processes import Marketplace, autoregression
from evidence.worlds import departures

COLUMNS = {"outcome": "minutes", "treatment": "arm", "time": "at"}
START = datetime(2026, 3, 2)
SWING = 0.5  # of the planted effect, with the daily cycle
PLANTED = -(1 + SWING * 0.7 / 2)  # for the mean order, as demand swings by 0.7 with it


def _minutes(log, column="at"):
    return (log[column].dt.epoch("us") - pl.Series([START]).dt.epoch("us")[0]).to_numpy() / MINUTE


def _arms(log, rng, days=14, **design):
    """Each row's market, and the arm of every market and minute, with an hour before the log."""
    markets = log["city"].unique().sort()
    drawn = {"start": START, "markets": [*markets], "seed": int(rng.integers(2**31))}
    table = ssi.schedule(**{"block": "1h", **design}, duration=f"{days}d", **drawn)
    blocks = table["arm"].to_numpy().reshape(len(markets), -1)
    by_minute = np.repeat(blocks, days * 1440 // blocks.shape[1], axis=1)
    return markets.search_sorted(log["city"]).to_numpy(), np.pad(by_minute, ((0, 0), (60, 0)))


def _redrawn(markets, design, n, rng):
    log = Marketplace(markets, effect=0).draw(n, rng)
    (city, arms), minute = _arms(log, rng, **design), _minutes(log).astype(int)
    arm, running = arms[city, minute + 60], arms.cumsum(axis=1, dtype=int)
    recent = (running[city, minute + 60] - running[city, minute + 40]) / 20
    effect = 1 + SWING * np.sin(2 * np.pi * (minute / 1440 - 0.3))
    return log.with_columns(pl.col("minutes") - effect * (arm + recent) / 2, arm=arm)


def redrawn(markets=1, block="1h", **link):
    """The marketplace under another design, with an effect that is largest in the rush."""
    design = (ssi.Alternating if "flip" in link else ssi.Switchback)(block, **link)
    arguments = {**COLUMNS, "market": "city", "covariates": "km", "carryover": "20m"}
    draw = partial(_redrawn, markets, {"block": block, **link})
    return ssi.World(
        f"{markets} {block} {link}", draw, PLANTED, "global", arguments | {"design": design}
    )


def _lagged(carryover, n, rng):
    at = np.sort(rng.uniform(0, 14 * 1440, n))
    minute, arms = at.astype(int) + 120, np.repeat(rng.integers(2, size=14 * 24 + 2), 60)
    running = np.append(0, arms.cumsum())
    late = (running[minute] - running[minute - carryover]) / carryover
    effect = (arms[minute] + late) / 2
    shock = autoregression(np.exp(-1 / 120), len(arms), rng)[minute]
    y = effect + np.sin(2 * np.pi * at / 1440) + 0.7 * shock + 2 * rng.normal(size=n)
    times = np.datetime64(START, "us") + (at * MINUTE).astype(np.int64)
    return pl.DataFrame({"at": times, "arm": arms[minute], "minutes": y})


def lagged(carryover):
    """Half the effect comes over so many minutes."""
    arguments = {**COLUMNS, "design": ssi.Switchback("1h"), "carryover": f"{carryover}m"}
    return ssi.World(f"lagged {carryover}", partial(_lagged, carryover), 1.0, "global", arguments)


def _sessions(longer, link, n, rng):
    """A session gains 1 for the share of it that is treated, and a tenth for each minute."""
    start, days = np.sort(rng.uniform(0, 14 * 1440, n)), 16
    log = pl.DataFrame({"city": np.full(n, "one")})
    arms = _arms(log, rng, days, **link)[1][0, 60:]
    minutes, treated = np.arange(len(arms) + 1), np.append(0, arms.cumsum(dtype=int))
    # A session needs so much work, which goes more slowly in treated minutes.
    work = minutes - treated * longer / (1 + longer)
    end = np.interp(np.interp(start, minutes, work) + rng.gamma(2, 7.5, n), work, minutes)
    share = (np.interp(end, minutes, treated) - np.interp(start, minutes, treated)) / (end - start)
    shock = autoregression(0.9 ** (1 / 60), len(arms), rng)[start.astype(int)]
    cycle = np.sin(2 * np.pi * start / 1440)
    y = share + (end - start) / 10 + cycle + 0.5 * shock + rng.normal(size=n)
    at, left = (np.datetime64(START, "us") + (t * MINUTE).astype(np.int64) for t in (start, end))
    return pl.DataFrame({"at": at, "left": left, "arm": arms[start.astype(int)], "value": y})


def sessions(longer=0.0, **link):
    """Sessions of 15 minutes on average, which the treatment makes so much `longer`."""
    arguments = {**COLUMNS, "outcome": "value", "end": "left", "carryover": 0}
    arguments["design"] = (ssi.Alternating if "flip" in link else ssi.Switchback)("1h", **link)
    draw = partial(_sessions, longer, link)
    return ssi.World(f"sessions {longer} {link}", draw, 1 + 1.5 * longer, "global", arguments)


@cache
def january():
    """One month of one airport's real delays. The mean is 6 minutes, and the median −3."""
    month = departures().filter(pl.col("at").dt.month() == 1, origin="LGA")
    return month.select("at", minutes="delay")


@cache
def call_centre(days=30, agents=8):
    """One simulated month of waits in a queue that is overrun now and then, and shut at night."""
    rng, minute = np.random.default_rng(0), np.arange(days * 1440)
    hour, shock = minute % 1440 / 60, autoregression(0.99, len(minute), rng)
    rush = 0.5 + np.exp(-((hour - 10) ** 2) / 5) + 0.8 * np.exp(-((hour - 15) ** 2) / 8)
    rate = np.where(hour < 7, 0.004, rush * np.exp(0.25 * shock)) * (
        1 - 0.8 * (minute // 1440 % 7 == 6)
    )
    at = np.sort(np.repeat(minute, rng.poisson(rate)) + 0.0)
    at, free, waits = np.sort(at + rng.random(len(at))), [0.0] * agents, []
    calls = zip(at, rng.lognormal(1, 0.9, len(at)), rng.exponential(15, len(at)), strict=True)
    for now, talk, patience in calls:
        waits.append(min(max(free[0] - now, 0), patience))
        if waits[-1] < patience:
            heapreplace(free, now + waits[-1] + talk)
    times = np.datetime64(START, "us") + (at * MINUTE).astype(np.int64)
    return pl.DataFrame({"at": times, "minutes": np.array(waits, float)})


def _placebo(log, _, rng):
    hour = log()["at"].dt.epoch("s").to_numpy() // 3600
    return log().with_columns(arm=rng.integers(2, size=np.ptp(hour) + 1)[hour - hour.min()])


def placebo(log, **stated):
    """One fixed log, under hourly coins that do nothing."""
    return ssi.World(
        f"{log.__name__} {stated}", partial(_placebo, log), 0.0, "global", COLUMNS | stated
    )
