"""Ride requests in clock time: a fleet that riders book, and a city with nearest-car dispatch."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from heapq import heappop, heappush

import numpy as np
import polars as pl
from scipy.special import logit

from dml4ssi.arrays import Floats, Ints
from dml4ssi.design.spans import MINUTE
from dml4ssi.simulate.processes import autoregression

DAY = 1440  # minutes
WEEKLY_REQUESTS = 500  # for each car
WARM_UP = 180  # minutes before the log starts, so that it opens with trips under way
WEATHER_MEMORY = 360  # minutes
TRUTH_ROWS = 1_000_000  # under each policy
START = np.datetime64("2026-03-02", "us")  # a Monday


@dataclass(frozen=True, kw_only=True)
class Demand(ABC):
    """Demand swings by `cycle` through the day and rises by `weekend` on two days of the week.

    Its logarithm also follows the weather, whose standard deviation is `weather`, and grows by
    `trend` from the log's start to its end.
    """

    cycle: float = 0.6
    weekend: float = 0.25
    weather: float = 0.0
    trend: float = 0.0

    @property
    @abstractmethod
    def mean_rate(self) -> float:
        """Requests a minute."""

    def arrivals(self, n: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The minutes of the warm-up's requests and of n more, and the weather at each."""
        length = n / self.mean_rate
        minute = np.arange(-WARM_UP, 3 * int(length) + 2 * DAY)
        cumulative_rate, rain = self._cumulative_rate(minute, length, rng)
        # A Poisson process of rate 1, mapped to minutes by the inverse of the cumulative rate.
        log_start = cumulative_rate[WARM_UP]
        warm_up = np.sort(rng.uniform(0, log_start, rng.poisson(log_start)))
        points = np.append(warm_up, log_start + rng.exponential(size=n).cumsum())
        at = np.interp(points, cumulative_rate, np.append(minute, minute[-1] + 1))
        return at, np.interp(at, minute, rain)

    def during(self, length: float, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """As `arrivals`, but with however many requests come in `length` minutes."""
        minute = np.arange(-WARM_UP, math.ceil(length))
        cumulative_rate, rain = self._cumulative_rate(minute, length, rng)
        whole_minutes = np.repeat(minute, rng.poisson(np.diff(cumulative_rate)))
        at = np.sort(whole_minutes + rng.random(len(whole_minutes)))
        at = at[at < length]
        return at, np.interp(at, minute, rain)

    def _cumulative_rate(
        self, minute: Ints, length: float, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """The requests to expect before each minute and after the last, and each one's weather."""
        rain = autoregression(math.exp(-1 / WEATHER_MEMORY), len(minute), rng)
        angle = 2 * np.pi * (minute / DAY - 0.35)
        daily = 1 + self.cycle * (0.9 * np.sin(angle) + 0.35 * np.cos(2 * angle)) / 1.25
        weekly = (1 + self.weekend * (minute // DAY % 7 >= 5)) / (1 + self.weekend * 2 / 7)
        growth = self.trend * (np.clip(minute / length, 0, 1) - 0.5)
        weather_and_growth = np.exp(self.weather * rain - self.weather**2 / 2 + growth)
        rate = self.mean_rate * daily * weekly * weather_and_growth
        return np.append(0, rate.cumsum()), rain


@dataclass(frozen=True)
class Rides(Demand):
    """One market, whose `cars` any rider may book."""

    cars: int = 40
    boost: float = 1.5

    @property
    def mean_rate(self) -> float:
        return self.cars * WEEKLY_REQUESTS / (7 * DAY)

    @abstractmethod
    def serve(self, at: Floats, d: Ints, rng: np.random.Generator) -> dict[str, Floats]:
        """The columns of requests at these minutes. `busy` is the minutes that each holds a car."""

    def draw(self, block: int | None, n: int, rng: np.random.Generator) -> pl.DataFrame:
        """n requests, with a fair coin for each of them or for each `block` of minutes."""
        at, rain = self.arrivals(n, rng)
        coin = np.arange(len(at)) if block is None else (at // block - at[0] // block).astype(int)
        d = rng.integers(2, size=coin[-1] + 1, dtype=np.int8)[coin]
        columns = self.serve(at, d, rng)
        busy = columns.pop("busy")
        start, end = (START + (t * MINUTE).astype(np.int64) for t in (at, at + busy))
        weather = {"rain": rain.round(2)} if self.weather else {}
        end[busy == 0] = np.datetime64("NaT")
        return pl.DataFrame({"at": start, **weather, "d": d, **columns, "dropped_off": end})[-n:]


@cache
def launch_effect(rides: Rides, outcome: str) -> float:
    """The true effect, from long runs of each policy with common random numbers."""
    at, _ = rides.arrivals(TRUTH_ROWS, np.random.default_rng(0))
    treated, control = (
        rides.serve(at, np.full(len(at), arm), np.random.default_rng(1))[outcome] for arm in (1, 0)
    )
    return float(np.mean((treated - control)[-TRUTH_ROWS:]))


@dataclass(frozen=True)
class Fleet(Rides):
    """Riders book less when few cars are idle. Treatment multiplies the odds by `boost`.

    A trip takes 30 minutes on average, with a gamma distribution of shape 3.
    """

    def serve(self, at: Floats, d: Ints, rng: np.random.Generator) -> dict[str, Floats]:
        trip = rng.gamma(3, 10, len(at))
        # The odds of a booking are 4·boost^d·idle/cars, so a rider books if enough cars are idle.
        needed = np.exp(logit(rng.random(len(at)))) * self.cars / (4 * self.boost**d)
        returns, idle = [math.inf], []
        for now, minutes, least in zip(at.tolist(), trip.tolist(), needed.tolist(), strict=True):
            while returns[0] <= now:
                heappop(returns)
            idle.append(self.cars + 1 - len(returns))
            if idle[-1] > least:
                heappush(returns, now + minutes)
        idle_cars = np.array(idle)
        booked = (idle_cars > needed).astype(np.int8)
        return {"idle": idle_cars, "booked": booked, "busy": trip * booked}


@dataclass(frozen=True)
class Dispatch(Rides):
    """The nearest free car is offered. Riders dislike a long wait, and the price of a long trip.

    Treatment divides their dislike of that price by `boost`, so it wins long trips above all. The
    city is a square of 10 km, at whose edges trips turn back. Cars drive at 20 km/h, and the fare
    is 3 plus 1.5 a kilometre.
    """

    def serve(self, at: Floats, d: Ints, rng: np.random.Generator) -> dict[str, Floats]:
        origin, km = rng.uniform(0, 10, (2, len(at))), rng.gamma(3, 2.2, len(at))
        heading = rng.uniform(0, 2 * np.pi, len(at))
        goal = 10 - np.abs((origin + km * [np.cos(heading), np.sin(heading)]) % 20 - 10)
        starts, goals = ((x + 1j * y).tolist() for x, y in (origin, goal))
        # The furthest that the car may be, in km, for the rider to accept.
        patience = 2 * (3 - 0.25 * km / self.boost**d + logit(rng.random(len(at))))
        free: list[complex] = starts[: self.cars]
        returns: list[tuple[float, int]] = [(math.inf, 0)]
        free_cars, busy = [], []
        requests = zip(at.tolist(), starts, km.tolist(), patience.tolist(), strict=True)
        for row, (now, place, length, furthest) in enumerate(requests):
            while returns[0][0] <= now:
                free.append(goals[heappop(returns)[1]])
            free_cars.append(len(free))
            distances = [abs(car - place) for car in free]
            minutes, nearest = 0.0, min(distances, default=math.inf)
            if nearest < furthest:
                minutes = 3 * (nearest + length)
                del free[distances.index(nearest)]
                heappush(returns, (now + minutes, row))
            busy.append(minutes)
        held = np.array(busy)
        fare = (3 + 1.5 * km) * (held > 0)
        return {"km": km.round(2), "free": np.array(free_cars), "fare": fare.round(2), "busy": held}
