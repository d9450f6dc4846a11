"""Ride requests in zones that share cars."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse
from scipy.spatial import KDTree

from dml4ssi.arrays import Floats, Ints, Mask
from dml4ssi.design.spans import MINUTE
from dml4ssi.simulate.city import SPACING_KM, City, city_of
from dml4ssi.simulate.rides import DAY, TRUTH_ROWS, Demand
from dml4ssi.simulate.zone_arms import Arms

SHARING = ("adjacent", "nearest", "all", "none")
OUTCOMES = ("booked", "fare")
INTENT = 0.45  # the chance that a control rider would take a car that is free
TRIP_MINUTES = 15, 30
PICKUPS = 12  # places in each zone at which riders wait for the nearest car
PATIENCE_KM = 1.5  # the mean of the furthest that the nearest car may be, a gamma of shape 2
CARS_IN_SIGHT = 64  # the nearest that dispatch considers, which few riders' patience outruns
TRUTH_DAYS = 28  # the fewest under each policy, however many rows they hold


class Requests(NamedTuple):
    """All that does not depend on the arms, so that both policies can meet the same riders."""

    at: Floats  # minutes
    zone: Ints
    reluctance: Floats  # uniform; the rider wants a car if it is under the arm's intent
    trip: Floats  # minutes
    place: Floats  # uniform; it picks the car on offer, or the place of pickup
    patience: Floats  # km

    @property
    def fare(self) -> Floats:
        return (3 + 0.5 * self.trip).round(2)


@dataclass(frozen=True)
class SharedCars(Demand):
    """Each zone has cars in proportion to its demand, which are free again there after a trip.

    Treatment multiplies the share of riders who want a car by `boost`. With `sharing="nearest"`
    they get the nearest free car, if it is near enough. Otherwise they book with a chance equal to
    the free share of the cars that they may draw on: their own zone's and the adjacent zones', all
    zones', or their own zone's alone.
    """

    zones: int = 30
    sharing: str = "adjacent"
    requests: float = 10.0  # an hour, in the average zone
    cars: float = 2.5  # in the average zone
    boost: float = 2.0
    weekend: float = 0.0
    weather: float = 0.25

    @property
    def mean_rate(self) -> float:
        return self.zones * self.requests / 60

    @property
    def city(self) -> City:
        return city_of(self.zones)

    def draw(self, arms: Arms, n: int, rng: np.random.Generator) -> pl.DataFrame:
        """n requests or, if the arms last for a set time, all the requests in that time."""
        at, _ = self.arrivals(n, rng) if arms.minutes is None else self.during(arms.minutes, rng)
        requests = self._requests(at, rng)
        d = arms.of(at, requests.zone, rng)
        booked = self.serve(requests, d)
        start, end = (arms.start + (t * MINUTE).astype(np.int64) for t in (at, at + requests.trip))
        end[~booked] = np.datetime64("NaT")
        columns = {
            "at": start,
            "zone": self.city.names[requests.zone],
            "d": d,
            "booked": booked.astype(np.int8),
            "fare": requests.fare * booked,
            "dropped_off": end,
        }
        return pl.DataFrame(columns).filter(at >= 0)

    def serve(self, requests: Requests, d: Ints | int) -> Mask:
        """Which requests end in a trip."""
        wants = requests.reluctance < INTENT * self.boost**d
        riders = Requests._make(column[wants] for column in requests)
        offer = self._offer_nearest if self.sharing == "nearest" else self._offer_at_random
        booked = np.zeros(len(wants), bool)
        booked[np.flatnonzero(wants)[offer(riders)]] = True
        return booked

    def _requests(self, at: Floats, rng: np.random.Generator) -> Requests:
        n = len(at)
        return Requests(
            at=at,
            zone=rng.choice(self.zones, n, p=self.city.sizes / self.zones),
            reluctance=rng.random(n),
            trip=rng.uniform(*TRIP_MINUTES, n),
            place=rng.random(n),
            patience=rng.gamma(2, PATIENCE_KM / 2, n) if self.sharing == "nearest" else np.zeros(n),
        )

    def _offer_at_random(self, riders: Requests) -> list[int]:
        """The riders who find free the one car that is drawn from those that they may use."""
        free_at = [-np.inf] * len(self._home)
        served = []
        offers = self._car_on_offer(riders), riders.at, riders.at + riders.trip
        for rider, (car, now, end) in enumerate(zip(*(x.tolist() for x in offers), strict=True)):
            if free_at[car] <= now:
                free_at[car] = end
                served.append(rider)
        return served

    def _car_on_offer(self, riders: Requests) -> Ints:
        if self.sharing == "all":
            return (riders.place * len(self._home)).astype(np.int64)
        usable = self._usable_cars
        rank = (riders.place * np.diff(usable.indptr)[riders.zone]).astype(np.int64)
        cars: Ints = usable.indices[usable.indptr[riders.zone] + rank]
        return cars

    def _offer_nearest(self, riders: Requests) -> list[int]:
        """The riders who have a free car within their patience. Each takes the nearest."""
        free_at, in_sight = [-np.inf] * len(self._home), self._cars_in_sight
        served = []
        pickup = riders.zone * PICKUPS + (riders.place * PICKUPS).astype(np.int64)
        columns = pickup, riders.patience, riders.at, riders.at + riders.trip
        rows = zip(*(column.tolist() for column in columns), strict=True)
        for rider, (place, patience, now, end) in enumerate(rows):
            for km, car in in_sight[place]:
                if km > patience:
                    break
                if free_at[car] <= now:
                    free_at[car] = end
                    served.append(rider)
                    break
        return served

    @cached_property
    def _home(self) -> Ints:
        """Each car's zone. Every zone has at least one."""
        counts = np.maximum(1, (self.cars * self.city.sizes).round().astype(np.int64))
        return np.repeat(np.arange(self.zones), counts)

    @cached_property
    def _usable_cars(self) -> sparse.csr_array:
        """Shape (zones, cars): which cars each zone's riders may draw on."""
        lends = sparse.eye_array(self.zones, format="csr")
        if self.sharing == "adjacent":
            pairs = self.city.touching
            touches = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=lends.shape)
            lends = lends + touches + touches.T
        return sparse.csr_array(lends[:, self._home]).sorted_indices()

    @cached_property
    def _cars_in_sight(self) -> list[list[tuple[float, int]]]:
        """For each place of pickup, the km to each of the nearest cars' stands, and that car."""
        rng = np.random.default_rng(0)

        def scatter(zone: Ints) -> Floats:
            return self.city.centres[zone] + SPACING_KM * rng.uniform(-0.5, 0.5, (len(zone), 2))

        stands, pickups = scatter(self._home), scatter(np.arange(self.zones).repeat(PICKUPS))
        km, cars = KDTree(stands).query(pickups, min(CARS_IN_SIGHT, len(stands)))
        return [
            list(zip(*row, strict=True)) for row in zip(km.tolist(), cars.tolist(), strict=True)
        ]

    def daily_gains(self, days: int, rng: np.random.Generator) -> Floats:
        """Shape (days, 3): each day's requests, and what a launch adds to each of `OUTCOMES`."""
        at, _ = self.during(days * DAY, rng)
        requests = self._requests(at, rng)
        gain = 1.0 * self.serve(requests, 1) - self.serve(requests, 0)
        logged = at >= 0
        day = (at[logged] // DAY).astype(np.int64)
        columns = np.ones(len(at)), gain, gain * requests.fare
        return np.column_stack([np.bincount(day, column[logged], days) for column in columns])


class Truth(NamedTuple):
    """A launch's effect on the mean for each request, and its Monte Carlo error."""

    effect: float
    error: float


@cache
def launch_effects(market: SharedCars) -> dict[str, Truth]:
    """The true effect on each outcome, from long runs of each policy with common random numbers.

    A day's requests, whose mean is known, are a control variate that takes out the weather's luck.
    """
    daily_requests = market.mean_rate * DAY
    days = max(TRUTH_DAYS, round(TRUTH_ROWS / daily_requests))
    days_at_once = int(np.clip(TRUTH_ROWS / 4 / daily_requests, 1, days))  # to bound the memory
    rng = np.random.default_rng(0)
    runs = [market.daily_gains(days_at_once, rng) for _ in range(0, days, days_at_once)]
    requests, *gains = (np.concatenate(runs) / daily_requests).T
    truths = {}
    for outcome, gain in zip(OUTCOMES, gains, strict=True):
        (_, effect), covariance = np.polyfit(requests - 1, gain, 1, cov=True)
        truths[outcome] = Truth(float(effect), float(np.sqrt(covariance[1, 1])))
    return truths
