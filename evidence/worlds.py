"""Worlds built to strain one assumption each."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import polars as pl
from scipy.signal import lfilter
from scipy.special import expit

import dml4ssi as ssi
from dml4ssi.simulate import chains, flights
from dml4ssi.simulate.processes import autoregression

YD = {"outcome": "y", "treatment": "d"}


def changed(world, name, edit=None, **arguments):
    """A world with its logs edited, or analysed with other arguments."""
    draw = world.draw if edit is None else lambda n, rng: edit(world.draw(n, rng), rng)
    return replace(world, name=name, draw=draw, arguments={**world.arguments, **arguments})


def known_propensity(log, _=None):
    return log.with_columns(e=pl.col("x1").clip(0.1, 0.9))


def oracle_scores(log):
    """The paper's direct-effect scores with the true nuisances."""
    x, h, d, y = (log[name].to_numpy() for name in ("x1", "h", "d", "y"))
    e, f = np.clip(x, 0.1, 0.9), np.sin(2 * np.pi * x) + 2 * d + 2 * h * d - 1
    return 2 + 2 * h + (d / e - (1 - d) / (1 - e)) * (y - f)


def _shocked(block, alternating, n, rng):
    coins = rng.integers(2, size=n // block + 1)
    if alternating:
        coins = (coins[0] + np.arange(len(coins))) % 2
    d, x, shock = np.repeat(coins, block)[:n], rng.normal(size=n), autoregression(0.98, n, rng)
    spill = lfilter(np.full(6, 1 / 6), [1], d)
    y = x + 0.5 * d + 0.5 * spill + shock + 0.5 * rng.normal(size=n)
    return pl.DataFrame({"x": x, "h": shock - spill + 0.3 * rng.normal(size=n), "d": d, "y": y})


def shocked(block=30, alternating=False, **arguments):
    """A switchback with carryover 5, under a shock with autocorrelation 0.98."""
    design = ssi.Alternating(block) if alternating else ssi.Switchback(block)
    arguments = {**YD, "covariates": ["x"], "design": design, "carryover": 5, **arguments}
    return ssi.World("shocked", partial(_shocked, block, alternating), 1.0, "global", arguments)


def _tangled(n, rng):
    x, h = rng.normal(size=(6, n)), autoregression(0.8, n, rng)
    bend = np.sin(x[0] * x[1]) + np.abs(x[2] + h) - 1 + (x[3] > 0) * (x[4] > 0) + 0.5 * x[5]
    return _follow(bend, x, h, rng)


def _follow(bend, x, h, rng):
    n = len(bend)
    d = rng.random(n) < 0.05 + 0.9 * expit(bend)
    y = 2 * bend + d * (1 + 0.5 * h) + rng.normal(size=n)
    return pl.DataFrame({**{f"x{i}": x[i] for i in range(6)}, "h": h, "d": d, "y": y})


def tangled():
    """Treatment and outcome both follow kinks and jumps in pairs of features."""
    arguments = {**YD, "state": ["h"], "covariates": [f"x{i}" for i in range(6)]}
    return ssi.World("tangled", _tangled, 1.0, "direct", arguments)


def zoned(zones, skew=0, as_text=True):
    """Treatment and outcome both follow a category. Its k-th level's share goes as 1/k**skew."""

    def draw(n, rng):
        share = np.arange(1.0, zones + 1) ** -skew
        zone, h = rng.choice(zones, n, p=share / share.sum()), autoregression(0.8, n, rng)
        level = rng.normal(size=zones)[zone]
        d = rng.random(n) < expit(0.7 * level + 0.4 * h)
        y = 1.5 * level + h + d + rng.normal(size=n)
        return pl.DataFrame(
            {"zone": np.char.mod("z%d", zone) if as_text else zone, "h": h, "d": d, "y": y}
        )

    arguments = {**YD, "state": ["h"], "covariates": ["zone"]}
    return ssi.World(f"zoned {zones} {skew} {as_text}", draw, 1.0, "direct", arguments)


def crossed():
    """The confounder is each city's own level for each product."""

    def split(log, _):
        city, product = (np.char.mod("c%d", v) for v in np.divmod(log["zone"].to_numpy(), 10))
        return log.with_columns(city=city, product=product)

    return changed(zoned(60, as_text=False), "crossed", split, covariates=["city", "product"])


departures = cache(flights.departures)


def _flights(_, rng):
    """The real log under a schedule that does nothing. Blocks are clock hours."""
    log = departures()
    airport = log["origin"].rank("dense").to_numpy() - 1
    hour = log["at"].dt.epoch("s").to_numpy() // 3600
    coins = rng.integers(2, size=(3, np.ptp(hour) + 1))
    return log.with_columns(arm=coins[airport, hour - hour.min()])


def real_flights():
    arguments = {"outcome": "delay", "treatment": "arm", "time": "at", "market": "origin"}
    arguments |= {"state": ["recent_delay"], "covariates": ["carrier", "distance"]}
    arguments |= {"design": ssi.Switchback("1h"), "carryover": "20m"}
    return ssi.World("flights", _flights, 0.0, "global", arguments)


def two_stocks(d, rng):
    """Stock and reputation: a sale lowers the one and raises the other."""
    x, noise = rng.normal(size=len(d)), rng.normal(size=(3, len(d)))
    stock = fame = 0.0
    rows = []
    for arm, keen, e1, e2, e3 in zip(d.tolist(), x.tolist(), *noise.tolist(), strict=True):
        y = (1 + 0.3 * arm) * 2 / (1 + 2.718281828 ** (-stock - 0.4 * fame)) + 0.5 * (keen + e1)
        rows.append((stock, fame, y))
        stock = 0.93 * stock - 0.15 * (y - 1.1) + 0.15 * e2
        fame = 0.85 * fame + 0.05 * (y - 1.1) - 0.02 * stock * stock + 0.2 * e3
    stock, fame, y = np.array(rows).T
    return pl.DataFrame({"x": x, "stock": stock, "fame": fame, "d": d, "y": y})


@cache
def continuous_truth(rows=4_000_000):
    """From long runs of each policy on the same noise."""
    runs = [two_stocks(np.full(rows, arm), np.random.default_rng(0))["y"] for arm in (1, 0)]
    return (runs[0] - runs[1])[1000:].mean()


def continuous(block=1):
    def draw(n, rng):
        d = np.repeat(rng.integers(2, size=(n + 1000) // block + 1), block)[: n + 1000]
        return two_stocks(d, rng)[1000:]

    arguments = {**YD, "state": ["stock", "fame"], "covariates": ["x"]}
    if block == 1:
        arguments["propensity"] = 0.5
    else:
        arguments |= {"design": ssi.Switchback(block), "carryover": block // 4}
    effect = "long-run" if block == 1 else "global"
    return ssi.World("continuous", draw, continuous_truth(), effect, arguments)


def hidden_state():
    """The rental market, logged with a noisy count of the available listings."""

    def blur(log, rng):
        return log.with_columns(pl.col("available") + rng.normal(0, 2, log.height).round())

    return changed(ssi.world("rental"), "hidden", blur)


def true_nuisances(chain: chains.Chain, arm):
    """ρ, V and ω of one arm, from the transition matrix."""
    size = len(chain.following)
    matrix = np.zeros((size, size))
    np.add.at(matrix, (np.arange(size)[:, None], chain.following), chain.chance[arm].mean(axis=0))
    launch = chain.stationary(np.full(size, arm))
    rho = launch @ chain.mean_reward[arm]
    value = np.linalg.solve(np.eye(size) - matrix + launch, chain.mean_reward[arm] - rho)
    return rho, value, launch / chain.stationary(np.full(size, 0.5))


def _steep(n, rng):
    x, h = rng.normal(size=(6, n)), autoregression(0.8, n, rng)
    bend = np.sin(2 * x[0]) + np.abs(x[1]) - 1 + (x[2] > 0.5) + 0.5 * x[3] * x[4] + np.tanh(2 * h)
    return _follow(bend, x, h, rng)


def steep():
    """Treatment and outcome both follow waves, kinks, jumps and a product."""
    return replace(tangled(), name="steep", draw=_steep)


def faint(columns=30):
    """Treatment and outcome both follow every column, each by about two standard errors."""

    def draw(n, rng):
        x, h = rng.normal(size=(columns, n)), autoregression(0.8, n, rng)
        level = x.sum(axis=0) / n**0.5
        d = rng.random(n) < expit(3 * level)
        y = 2 * level + d * (1 + 0.5 * h) + rng.normal(size=n)
        return pl.DataFrame({**{f"x{i}": x[i] for i in range(columns)}, "h": h, "d": d, "y": y})

    arguments = {**YD, "state": ["h"], "covariates": [f"x{i}" for i in range(columns)]}
    return ssi.World("faint", draw, 1.0, "direct", arguments)
