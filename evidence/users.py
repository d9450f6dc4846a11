"""Coverage where users or stores keep their arm over many rows."""

from dataclasses import dataclass, replace
from functools import cache, partial
from heapq import heappop, heappush

import numpy as np
import polars as pl

import dml4ssi as ssi
from dml4ssi.simulate import rides
from dml4ssi.simulate.visits import DAYS, Visits
from evidence import peers
from evidence.tables import (
    COVERAGE,
    coverage_cells,
    firing,
    markdown,
    measure,
    publish,
    publish_coverage,
    summaries,
    trials_of,
    with_error,
)
from evidence.worlds import changed

TRIALS, FEWER = 500, 200
ROWS = 20_000
RATIO = {"outcome": "spend", "metric": "ratio", "denominator": "items"}
shop = partial(ssi.world, "visits")


@cache
def both_arms(variety=1.0, rows=4_000_000):
    """The same visits under each arm, each by a new user, at hours that follow the traffic."""
    rng = np.random.default_rng(0)
    day = rng.random(2 * rows)
    day = day[rng.uniform(0, 1.6, len(day)) < 1 + 0.6 * np.cos(2 * np.pi * day)]
    given = rng.normal(size=(3, len(day))), day, rng.normal(size=len(day))
    world = Visits(variety=variety)
    return [
        world.outcomes(*given, arm, np.random.default_rng(1)) for arm in np.outer([1, 0], day >= 0)
    ]


def ratio_world(**parameters):
    treated, control = (arm["spend"].sum() / arm["items"].sum() for arm in both_arms())
    world = shop(**parameters)
    return replace(changed(world, f"ratio {world.name}", **RATIO), truth=treated - control)


def total_world(extra):
    """The log's rows are fixed, so each arm's part of them is as its rate of visits."""
    treated, control = (arm["price"].mean() for arm in both_arms())
    truth = ROWS / (24 * DAYS) * ((1 + extra) * treated - control) / (1 + extra / 2)
    return replace(changed(shop(extra_visits=extra), "total", metric="total"), truth=truth)


def units():
    cases = {
        "2,000 users, a state that forgets in 200 rows": (shop(), ROWS),
        "a slow state: 500 rows": (shop(memory=500), ROWS),
        "a slow state: 1,000 rows": (shop(memory=1000), ROWS),
        "very unequal visits": (shop(skew=2), ROWS),
        "40 stores": (shop(users=40, skew=0.5), 10_000),
        "40 stores, learned propensity": (
            changed(shop(users=40, skew=0.5), "learned", propensity=None),
            10_000,
        ),
        "a ratio": (ratio_world(), ROWS),
        "a total, where treated users come 20% more often": (total_world(0.2), ROWS),
    }
    publish_coverage("units", {label: (*case, TRIALS) for label, case in cases.items()})


def _without_unit(world, log):
    return ssi.direct_effect(log, **{**world.arguments, "unit": None})


def unit_peers():
    """On the logs of two rows of `units`."""
    means, ratios = shop(), ratio_world()
    studies = [
        (
            "mean",
            "2,000 users, a state that forgets in 200 rows",
            means,
            "statsmodels, clustered by user",
            peers.clustered_by_user,
        ),
        ("ratio", "a ratio", ratios, "tea-tasting, ratio of means", peers.ratio_of_means),
    ]
    rows = []
    for metric, row, world, label, peer in studies:
        others = {label: peer, "dml4ssi without `unit`": partial(_without_unit, world)}
        found = measure(f"peers {metric}", world, others, ROWS, TRIALS)
        found["dml4ssi"] = measure(f"units {row}", world, "dml", ROWS, TRIALS)["dml"]
        rows += [
            [metric, name, *(with_error(one, key) for key in ("spread", "coverage", "width"))]
            for name, one in found.items()
        ]
    header = ["metric", "method", "spread", "coverage, %", "width"]
    publish("coverage.md", "unit peers", markdown(header, rows))


@dataclass(frozen=True)
class Riders:
    """A fleet whose riders keep their arm and differ in how keen they are.

    After a request, a rider asks again within minutes with the chance `again`; or, with `retries`,
    only after not booking. With `sated`, a rider who is in a car books no other.
    """

    riders: int = 5000
    variety: float = 1.0
    again: float = 0.0
    retries: bool = False
    sated: bool = False

    def requests(self, n, rng, arm=None):
        fleet = rides.Fleet()
        first = fleet.arrivals(n + n // 10, rng)[0]
        first = first if self.retries else first[rng.random(len(first)) > self.again]
        coins = rng.integers(2, size=self.riders) if arm is None else np.full(self.riders, arm)
        keen = (np.log(4) + self.variety * rng.normal(size=self.riders)).tolist()
        queue = [
            *zip(first.tolist(), rng.integers(self.riders, size=len(first)).tolist(), strict=True)
        ]
        draws = rng.random((n + 1000, 2)), rng.gamma(3, 10, n + 1000), rng.exponential(2, n + 1000)
        returns, busy_until, rows, coins = [np.inf], {}, [], coins.tolist()
        for (luck, back), trip, wait in zip(*(draw.tolist() for draw in draws), strict=True):
            if not queue:
                break
            now, rider = heappop(queue)
            while returns[0] <= now:
                heappop(returns)
            idle = fleet.cars + 1 - len(returns)
            odds = np.exp(keen[rider]) * fleet.boost ** coins[rider] * idle / fleet.cars
            booked = luck < odds / (1 + odds) and not (
                self.sated and busy_until.get(rider, 0) > now
            )
            if booked:
                heappush(returns, now + trip)
                busy_until[rider] = now + trip
            if back < self.again and not (self.retries and booked):
                heappush(queue, (now + wait, rider))
            rows.append((now, rider, idle, coins[rider], booked))
        minute, rider, idle, d, booked = map(np.array, zip(*rows[-n:], strict=True))
        at = rides.START + (minute * 60e6).astype(np.int64)
        return pl.DataFrame({"at": at, "rider": rider, "idle": idle, "d": d, "booked": booked})

    def world(self, n, runs=150):
        """The truth is from both policies on logs of this length, which may hold no weekend."""
        many = replace(self, riders=max(self.riders, 20_000))
        treated, control = (
            np.mean(
                [
                    many.requests(n, np.random.default_rng(k), arm)["booked"].mean()
                    for k in range(runs)
                ]
            )
            for arm in (1, 0)
        )
        arguments = {"outcome": "booked", "treatment": "d", "time": "at", "state": "idle"}
        arguments |= {"unit": "rider", "propensity": 0.5}
        return ssi.World(repr(self), self.requests, treated - control, "long-run", arguments)


def returning():
    cases = {
        "5,000 riders who return at random": (Riders(), TRIALS),
        "40 accounts that are there throughout": (Riders(riders=40, variety=0.5), TRIALS),
        "bursts of requests, by riders who are alike": (Riders(again=0.7, variety=0), FEWER),
        "bursts, by riders who differ": (Riders(again=0.7), FEWER),
        "bursts, and no second booking during a trip": (Riders(again=0.5, sated=True), FEWER),
        "riders who retry until they book": (Riders(again=0.7, retries=True), FEWER),
    }
    rows = []
    for label, (riders, count) in cases.items():
        world = riders.world(ROWS // 2)
        trials = trials_of(f"returning {label}", world, "dml", ROWS // 2, count)
        found = summaries(trials, world, ROWS // 2)["dml"]
        rows.append([label, *coverage_cells(found), firing(trials, "returning_units")])
    publish(
        "coverage.md", "returning", markdown(["world", *COVERAGE, "`returning_units`, %"], rows)
    )
