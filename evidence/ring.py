"""Zones on a ring, whose cars end their trips elsewhere and are lent to nearby zones.

It is unlike the public world of zones: cars move, riders want a car less as those at hand get few,
and the shared weather moves the demand, the riders' intent and the trips' lengths together.
"""

from dataclasses import dataclass
from functools import cache, partial
from heapq import heappop, heappush

import numpy as np
import polars as pl

import dml4ssi as ssi
from dml4ssi.simulate.processes import autoregression

START = np.datetime64("2026-03-02", "us")
DAY, WARM_UP = 1440, 240  # minutes
TRUTH_ROWS = 600_000


@dataclass(frozen=True)
class Ring:
    zones: int = 9
    lends: int = 1  # the steps within which riders see cars; with 0 the zones are apart
    cars: int = 5  # in each zone at first
    requests: float = 20  # an hour, in the average zone
    boost: float = 2.5  # of the odds of a booking
    weather: float = 0.3

    @property
    def names(self):
        return np.array([f"z{zone:04}" for zone in range(self.zones)])

    @property
    def neighbors(self):
        names = self.names.tolist()
        return {name: [names[zone - 1]] for zone, name in enumerate(names)}

    def demand(self, n, rng):
        """The minute, zone and weather of n requests and the warm-up's."""
        rate = self.zones * self.requests / 60
        minute = np.arange(int(3 * n / rate) + 2 * DAY)
        rain = self.weather * autoregression(np.exp(-1 / 240), len(minute), rng)
        rates = rate * (1 + 0.5 * np.sin(2 * np.pi * minute / DAY)) * np.exp(rain - rain.var() / 2)
        expected = rates.cumsum()
        points = rng.exponential(size=n + int(expected[WARM_UP])).cumsum()
        at = np.interp(points, expected, minute)
        sizes = 1 + 0.4 * np.sin(2.4 * np.arange(self.zones))
        zone = rng.choice(self.zones, len(at), p=sizes / sizes.sum())
        return at, zone, np.interp(at, minute, rain)

    def serve(self, at, zone, rain, d, rng):
        """Each request's minutes in a car, and the idle cars that it found: at hand, and in all."""
        trip = rng.gamma(3, 7, len(at)) * np.exp(rain / 3)
        hop = rng.integers(-1, 2, len(at)) * bool(self.lends)
        reach = range(-self.lends, self.lends + 1)
        near = [sorted({(z + k) % self.zones for k in reach}) for z in range(self.zones)]
        odds = 3 * self.boost**d * np.exp(rain)
        needed = np.exp(rng.logistic(size=len(at))) * self.cars * len(near[0]) / odds
        idle, returns, found = [self.cars] * self.zones, [(np.inf, 0)], []
        columns = at, zone, needed, trip, (zone + hop) % self.zones
        for now, z, least, minutes, goal in zip(*(x.tolist() for x in columns), strict=True):
            while returns[0][0] <= now:
                idle[heappop(returns)[1]] += 1
            at_hand = sum(map(idle.__getitem__, near[z]))
            found.append((at_hand, self.cars * self.zones + 1 - len(returns)))
            if at_hand > least:
                idle[z if idle[z] else max(near[z], key=idle.__getitem__)] -= 1
                heappush(returns, (now + minutes, goal))
        at_hand, in_all = np.array(found).T
        return trip * (at_hand > needed), at_hand, in_all

    def draw(self, n, rng, block=60, groups=None):
        """With a coin for each `block` of minutes and each zone or group, or else for each row."""
        at, zone, rain = self.demand(n, rng)
        if block is None:
            d = rng.integers(2, size=len(at))
        else:
            group = zone if groups is None else zone * groups // self.zones
            period = (at // block).astype(int)
            d = rng.integers(2, size=(self.zones, period[-1] + 1))[group, period]
        busy, at_hand, in_all = self.serve(at, zone, rain, d, rng)
        start, end = (START + (t * 60e6).astype(np.int64) for t in (at, at + busy))
        end[busy == 0] = np.datetime64("NaT")
        columns = {"at": start, "zone": self.names[zone], "d": d, "booked": 1 * (busy > 0)}
        state = {"at_hand": at_hand, "idle": in_all, "dropped_off": end}
        return pl.DataFrame(columns | state)[-n:]


@cache
def launch_effect(ring):
    """From long runs of each policy with common random numbers."""
    demand = ring.demand(TRUTH_ROWS, np.random.default_rng(0))
    treated, control = (ring.serve(*demand, arm, np.random.default_rng(1))[0] > 0 for arm in (1, 0))
    return float(np.mean(1.0 * treated[-TRUTH_ROWS:] - control[-TRUTH_ROWS:]))


def arguments(block=60):
    design = {"propensity": 0.5} if block is None else {"design": ssi.Switchback(f"{block}m")}
    return {"outcome": "booked", "treatment": "d", "time": "at", "market": "zone", **design}


def world(ring, block=60, groups=None, **keywords):
    draw = partial(ring.draw, block=block, groups=groups)
    name = f"{ring}, block {block}, groups {groups}"
    return ssi.World(name, draw, launch_effect(ring), "long-run", arguments(block) | keywords)
