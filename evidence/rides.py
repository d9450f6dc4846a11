"""Worlds in clock time for the long-run effect, made from the public ones."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

import dml4ssi as ssi
from dml4ssi.design.spans import MINUTE
from dml4ssi.simulate import rides
from evidence.worlds import changed, departures

FLAT = {"cycle": 0, "weekend": 0}


def from_ends(world):
    return changed(world, f"{world.name} from ends", state=None, end="dropped_off")


def free_cars(**parameters):
    """Dispatch with the obvious state, which leaves out the driving that is still owed."""
    world = ssi.world("dispatch", **parameters)
    return changed(world, f"{world.name} free cars", state="free", end=None)


def _side_by_side(worlds, shares, n, rng):
    logs = (w.draw(round(n * share), rng) for w, share in zip(worlds, shares, strict=True))
    return pl.concat(log.with_columns(city=k) for k, log in enumerate(logs))


def markets(name, worlds, sizes):
    """One log of several worlds, whose rows are in proportion to their sizes."""
    shares = np.array(sizes) / sum(sizes)
    truth = float(shares @ [world.truth for world in worlds])
    arguments = {**worlds[0].arguments, "market": "city"}
    return ssi.World(name, partial(_side_by_side, worlds, shares), truth, "long-run", arguments)


def small_fleets():
    """Fifty fleets of 4 to 24 cars. At 45,000 rows, each is logged for a day."""
    cars = [4, 7, 11, 17, 24] * 10
    return markets("small fleets", [ssi.world("fleet", cars=k, weekend=0) for k in cars], cars)


def small_rentals(count=50, listings=(20,)):
    worlds = [ssi.world("rental", listings=listings[k % len(listings)]) for k in range(count)]
    return markets(f"{count} rentals of {listings}", worlds, [1] * count)


def _minutes(fleet, n, rng):
    at, rain = fleet.arrivals(int(1.5 * n * fleet.cars * rides.WEEKLY_REQUESTS / 10_080), rng)
    minute, every = (at // 1).astype(int), np.arange(n)
    d = rng.integers(2, size=np.ptp(minute) + 1 + rides.WARM_UP)
    served = fleet.serve(at, d[minute], rng)
    took = served["booked"] == 1
    returned = np.searchsorted(np.sort((at + served["busy"])[took]), every)
    started = np.searchsorted(at[took], np.arange(n + 1))
    columns = {"at": rides.START + every * MINUTE, "rain": np.interp(every, at, rain), "d": d[:n]}
    idle = fleet.cars - started[:-1] + returned
    return pl.DataFrame({**columns, "idle": idle, "bookings": np.diff(started)})


def by_minute(weather=0.3):
    """The fleet as one row a minute, with a coin for each minute and the rain logged."""
    fleet = rides.Fleet(weather=weather)
    truth = rides.launch_effect(fleet, "booked") * fleet.cars * rides.WEEKLY_REQUESTS / 10_080
    arguments = {"outcome": "bookings", "treatment": "d", "time": "at", "state": "idle"}
    arguments |= {"propensity": 0.5, **({"exogenous": "rain"} if weather else {})}
    return ssi.World(f"by minute {weather}", partial(_minutes, fleet), truth, "long-run", arguments)


class _AtTheAirport(rides.Fleet):
    """Requests at the times of New York's first departures of 2013, spread over ten minutes."""

    def arrivals(self, n, rng):
        seconds = departures()["at"].dt.replace_time_zone(None).dt.epoch("s").sort().to_numpy()[:n]
        start = seconds[0] // 86_400 * 86_400
        return np.sort((seconds - start) / 60 + rng.uniform(0, 10, n)), np.zeros(n)


def real_demand(n, repeats=40):
    """A small fleet under real demand, with rushes and empty nights. The truth is for n rows."""
    fleet, runs = _AtTheAirport(cars=16), []
    for seed in range(repeats):
        at, _ = fleet.arrivals(n, np.random.default_rng([1, seed]))
        same = partial(np.random.default_rng, [2, seed])
        runs.append([fleet.serve(at, np.full(n, arm), same())["booked"].mean() for arm in (1, 0)])
    truth, draw = float(np.subtract(*np.mean(runs, axis=0))), partial(fleet.draw, None)
    return replace(ssi.world("fleet"), name="real demand", draw=draw, truth=truth)
