"""Zones on a ring, whose outcome is linear in the arms, so that every effect is known exactly."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy import signal

import dml4ssi as ssi
from dml4ssi.design.strata import permuted_blocks

START = np.datetime64("2026-03-02", "us")
MINUTE = 60_000_000


@dataclass(frozen=True)
class RingCity:
    """A row gains `own` from its zone's arm, and `spill[k]` from each zone k + 1 steps away.

    Spillover arrives `delay` minutes late. Even zones feel it three times as much as odd ones do.
    """

    zones: int = 12
    hours: int = 96
    rate: float = 8  # rows an hour, in the average zone
    own: float = 2.0
    spill: tuple = (-0.5,)
    delay: int = 20
    weather: float = 1.0
    noise: float = 0.5
    group: int = 1  # adjacent zones that share a coin
    stratum: int = 1
    p: float = 0.5
    third_arm: bool = False

    @property
    def names(self):
        return np.array([f"z{zone:02}" for zone in range(self.zones)])

    @property
    def pairs(self):
        return pl.DataFrame({"zone": self.names, "neighbor": np.roll(self.names, 1)})

    @property
    def sensitivity(self):
        return np.where(np.arange(self.zones) % 2, 0.5, 1.5)

    @property
    def shares(self):
        sizes = 1.0 + np.arange(self.zones) % 4
        return sizes / sizes.sum()

    @property
    def truth(self):
        return self.own + 2 * sum(self.spill) * float(self.shares @ self.sensitivity)

    @property
    def arguments(self):
        balance = f"{self.stratum}h" if self.stratum > 1 else None
        return {
            "outcome": "y",
            "treatment": "d",
            "time": "at",
            "market": "zone",
            "design": ssi.Switchback("1h", self.p, balance=balance),
            "carryover": f"{self.delay}m",
            **({"treated": 1, "control": 0} if self.third_arm else {}),
        }

    def simulate(self, seed=0):
        rng = np.random.default_rng(seed)
        shape = self.zones // self.group, self.hours // self.stratum, self.stratum
        shares = {1: self.p, 0: self.p if self.third_arm else 1 - self.p}
        arm = permuted_blocks(rng, shape, shares).reshape(-1, self.hours).repeat(self.group, 0)
        n = int(self.zones * self.hours * self.rate)
        minute = np.sort(rng.uniform(0, 60 * self.hours, n))
        zone = rng.choice(self.zones, n, p=self.shares)
        trip = rng.uniform(5, 25, n)
        d = arm[zone, (minute // 60).astype(int)]
        earlier = (np.maximum(minute - self.delay, 0) // 60).astype(int)
        spillover = sum(
            effect * (arm[(zone + side * steps) % self.zones, earlier] == 1)
            for steps, effect in enumerate(self.spill, 1)
            for side in (-1, 1)
        )
        memory = np.exp(-1 / 120)
        rain = signal.lfilter(
            [(1 - memory**2) ** 0.5], [1, -memory], rng.normal(size=60 * self.hours)
        )
        y = 10 + self.own * (d == 1) + self.sensitivity[zone] * spillover
        y = y + self.weather * rain[minute.astype(int)] + self.noise * rng.normal(size=n)
        at, done = (START + (t * MINUTE).astype(np.int64) for t in (minute, minute + trip))
        side = np.where(zone % 2, "odd", "even")
        return pl.DataFrame(
            {
                "at": at,
                "done": done,
                "zone": self.names[zone],
                "side": side,
                "d": d,
                "y": y,
                "trip": trip,
            }
        )
