"""The launch effect from an A/B test: coverage, rivals, and double robustness."""

from functools import partial

import numpy as np
import polars as pl

import dml4ssi as ssi
from dml4ssi.effects.long_run.solution import long_run_score
from dml4ssi.simulate import chains
from evidence import rides, worlds
from evidence.tables import (
    COVERAGE,
    coverage_cells,
    firing,
    markdown,
    measure,
    percentage,
    publish,
    summaries,
    trials_of,
    with_error,
)

TRIALS = 500
ROWS = 50_000
TWO_WEEKS = 40_000  # requests, for 40 cars


def _cases():
    """For each description: the A/B test, a switchback in the same world, and the rows."""

    def pair(name, block=200, **parameters):
        design = {"effect": "global", "block": block, "carryover": block // 4}
        return ssi.world(name, **parameters), ssi.world(name, **parameters, **design)

    return {
        "rental market": (*pair("rental"), ROWS),
        "queue": (*pair("queue"), ROWS),
        "two continuous states": (worlds.continuous(), worlds.continuous(200), ROWS),
        "rental, small effect and short log": (*pair("rental", boost=1.05), 3000),
        "rental, state partly hidden": (worlds.hidden_state(), pair("rental")[1], ROWS),
        "rental, little overlap": (*pair("rental", 2000, listings=200, boost=3), ROWS),
    }


def launch():
    rows, alarms = [], []
    for label, (world, _, n) in _cases().items():
        trials = trials_of(label, world, "all", n, TRIALS)
        found = summaries(trials, world, n)
        left = abs(found["dml"]["bias"] / found["difference-in-means"]["bias"])
        rows.append([label, f"{world.truth:.4f}", *coverage_cells(found["dml"]), f"{1 - left:.0%}"])
        alarms.append([label, firing(trials, "state_sufficient"), firing(trials, "state_overlap")])
    publish("coverage.md", "launch", markdown(["world", "truth", *COVERAGE, "A/B bias gone"], rows))
    header = ["world", "`state_sufficient` fired, %", "`state_overlap` fired, %"]
    publish("coverage.md", "alarms", markdown(header, alarms))


def rivals():
    rows = []
    for label, (world, switchback, n) in _cases().items():
        found = [
            *measure(label, world, "all", n, TRIALS).values(),
            measure(f"switchback {switchback.name}", switchback, "dml", n, TRIALS)["dml"],
        ]
        best = min(found, key=lambda row: row["rmse"])
        cells = [("**{}**" if r is best else "{}").format(with_error(r, "rmse")) for r in found]
        rows.append([label, *cells])
    header = ["world", "`long_run_effect`", "A/B difference", "Differences-in-Qs", "switchback"]
    publish("coverage.md", "rivals", markdown(header, rows))


def _in_clock_time():
    fleet = partial(ssi.world, "fleet")
    return {
        "fleet, unlogged weather": (fleet(weather=0.3), TWO_WEEKS),
        "fleet, flat demand": (fleet(**rides.FLAT), TWO_WEEKS),
        "fleet, daily and weekly cycle": (fleet(), TWO_WEEKS),
        "fleet, demand up by 65%": (fleet(trend=0.5), TWO_WEEKS),
        "fleet, state from `end`": (rides.from_ends(fleet()), TWO_WEEKS // 2),
        "dispatch, state from `end`": (ssi.world("dispatch"), TWO_WEEKS // 2),
        "fleet, hourly switchback": (fleet(block=60), TWO_WEEKS),
        "fleet, hourly switchback and weather": (fleet(block=60, weather=0.3), TWO_WEEKS),
        "fleet, a row a minute, rain named": (rides.by_minute(), 20_160),
        "fleet, real demand": (rides.real_demand(25_000), 25_000),
        "50 fleets of 4 to 24 cars, one day": (rides.small_fleets(), 45_000),
        "50 rental markets of 5 to 40 listings": (rides.small_rentals(50, (5, 10, 20, 40)), ROWS),
    }


def clock():
    rows = []
    for label, (world, n) in _in_clock_time().items():
        found = measure(label, world, "dml", n, TRIALS)["dml"]
        cells = coverage_cells(found)
        rows.append(
            [label, f"{world.truth:.4f}", *cells[:3], with_error(found, "rmse"), *cells[4:]]
        )
        print(*rows[-1], sep=" | ", flush=True)
    header = ["world", "truth", *(name.replace("spread", "RMSE") for name in COVERAGE)]
    publish("coverage.md", "clock", markdown(header, rows))


def partial_state():
    cases = {"with its cycles": rides.free_cars(), "flat demand": rides.free_cars(**rides.FLAT)}
    rows = []
    for label, world in cases.items():
        trials = trials_of(world.name, world, "dml", TWO_WEEKS // 2, TRIALS)
        missed = (trials["ci_lower"] > world.truth) | (trials["ci_upper"] < world.truth)
        bias = with_error(summaries(trials, world, TWO_WEEKS // 2)["dml"], "bias")
        shares = percentage(missed), firing(trials, "state_sufficient")
        rows.append(
            [label, f"{world.truth:.2f}", bias, *shares, percentage(missed & ~trials["warned"])]
        )
    header = ["dispatch", "truth", "bias", "missed, %", "`state_sufficient` fired, %"]
    publish("coverage.md", "partial", markdown([*header, "missed with no warning, %"], rows))


def _with_nuisances(right_value, right_ratio, log):
    """The score with the exact V and ω, or with V = 0 and the A/B test's ρ, or with ω = 1."""
    chain = chains.rental(20, 1.5)
    state, d, y = (log[name].to_numpy() for name in ("available", "d", "booked"))
    now, after, half = state[:-1], state[1:], np.full(len(y) - 1, 0.5)
    scores = []
    for arm in (1, 0):
        rho, value, ratio = worlds.true_nuisances(chain, arm)
        if not right_value:
            rho, value = y[d == arm].mean(), 0 * value
        residual = y[:-1] + value[after] - value[now] - rho
        weight = ratio[now] if right_ratio else 1
        scores.append(long_run_score(rho, weight, residual, 0, d[:-1] == arm, half))
    table = pl.DataFrame({"available": now, "score": scores[0] - scores[1]})
    return ssi.score_effect(table, score=lambda rows: rows["score"], state="available")


def robustness():
    estimators = {
        f"{'right' if value else 'wrong'} V, {'right' if ratio else 'wrong'} ω": partial(
            _with_nuisances, value, ratio
        )
        for value in (True, False)
        for ratio in (True, False)
    }
    found = measure("robustness", ssi.world("rental"), estimators, ROWS, TRIALS)
    rows = [
        [label, *(with_error(row, name) for name in ("bias", "spread", "coverage"))]
        for label, row in found.items()
    ]
    header = ["nuisances", "bias", "spread", "coverage, %"]
    publish("coverage.md", "robustness", markdown(header, rows))
