"""Visits to a shop by users who each keep one arm, under a daily cycle and a slow shared state."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from dml4ssi.arrays import Floats, Ints
from dml4ssi.simulate.processes import autoregression

DAYS = 14
START = np.datetime64("2026-03-02", "us")


@dataclass(frozen=True)
class Visits:
    """The treatment adds 1 to the price of an item, and more while the state is high.

    The logarithm of a user's rate of visits has the standard deviation `skew`. Users differ in
    their level and their effect by `variety`. The state forgets in `memory` rows, and each visit of
    a treated user brings `extra_visits` more.
    """

    users: int = 2000
    skew: float = 1.0
    variety: float = 1.0
    memory: float = 200.0
    extra_visits: float = 0.0

    def draw(self, n: int, rng: np.random.Generator) -> pl.DataFrame:
        """n visits, or about n if there are extra ones."""
        arm = rng.integers(2, size=self.users, dtype=np.int8)
        rate = np.exp(self.skew * rng.normal(size=self.users))
        user = rng.choice(self.users, round(n / (1 + self.extra_visits / 2)), p=rate / rate.sum())
        user = rng.permutation(np.repeat(user, 1 + rng.poisson(self.extra_visits * arm[user])))
        n = len(user)
        even = np.linspace(0, DAYS, 24 * 6 * DAYS + 1)
        traffic = even + 0.6 * np.sin(2 * np.pi * even) / (2 * np.pi)
        day = np.interp(np.sort(rng.uniform(0, DAYS, n)), traffic, even)
        busy = autoregression(float(np.exp(-1 / self.memory)), n, rng)
        columns = self.outcomes(
            rng.normal(size=(3, self.users))[:, user], day, busy, arm[user], rng
        )
        at = START + (day * 86_400e6).astype(np.int64)
        return pl.DataFrame({"at": at, "user": user, "busy": busy, "d": arm[user], **columns})

    def outcomes(
        self, traits: Floats, day: Floats, busy: Floats, d: Ints, rng: np.random.Generator
    ) -> dict[str, Floats | Ints]:
        """`traits`, shape (3, T), are those of each row's user. Only the first is logged."""
        past, level, gain = traits[0], *(self.variety * traits[1:])
        usual = 10 + past + level + 0.5 * busy + 0.5 * np.cos(2 * np.pi * day)
        price = usual + d * (1 + 0.5 * gain + 0.5 * busy) + rng.normal(size=len(d))
        items = 1 + rng.poisson(2 * np.exp(0.3 * level) * (1 + 0.1 * d))
        return {"past": past.round(3), "price": price, "items": items, "spend": price * items}
