"""Worlds whose state is a finite Markov chain, so that their true effects are exact."""

from bisect import bisect
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import permutations

import numpy as np
import polars as pl

from dml4ssi.arrays import Floats, Ints


@dataclass(frozen=True)
class Chain:
    """Each arrival is keen or not, by a fair coin, and sets off one of E events in S states."""

    chance: Floats  # (arm, keen, S, E)
    following: Ints  # (S, E): the next state
    reward: Floats  # (E,)
    columns: Mapping[str, Ints]  # what the log shows of each state
    outcome: str

    def stationary(self, propensity: Floats) -> Floats:
        """The long-run share of arrivals that find each state, given P(treated | state)."""
        size, events = len(propensity), self.chance.mean(axis=1)
        mixed = (1 - propensity)[:, None] * events[0] + propensity[:, None] * events[1]
        matrix = np.zeros((size, size))
        np.add.at(matrix, (np.arange(size)[:, None], self.following), mixed)
        equations = np.vstack([(matrix.T - np.eye(size))[1:], np.ones(size)])
        shares = np.maximum(np.linalg.solve(equations, np.eye(size)[-1]), 0)
        return shares / float(shares.sum())

    @property
    def mean_reward(self) -> Floats:
        """Shape (arm, S)."""
        rewards: Floats = self.chance.mean(axis=1) @ self.reward
        return rewards

    def direct_effect(self, propensity: Floats) -> float:
        return float(self.stationary(propensity) @ (self.mean_reward[1] - self.mean_reward[0]))

    def launch_effect(self) -> float:
        size = len(self.following)
        control, treated = (self.stationary(np.full(size, a)) @ self.mean_reward[a] for a in (0, 1))
        return float(treated - control)

    def draw(
        self, propensity: Floats, block: int, n: int, rng: np.random.Generator
    ) -> pl.DataFrame:
        """A log that starts in the stationary state. Rows of one block share their coin."""
        keen, luck = rng.integers(2, size=n), rng.random(n)
        coins = np.repeat(rng.random(n // block + 1), block)[:n]
        cumulative = self.chance.cumsum(axis=-1)[..., :-1].tolist()
        following, chances = self.following.tolist(), propensity.tolist()
        state = int(rng.choice(len(propensity), p=self.stationary(propensity)))
        states, events = [], []
        for coin, kind, u in zip(coins.tolist(), keen.tolist(), luck.tolist(), strict=True):
            event = bisect(cumulative[coin < chances[state]][kind][state], u)
            states.append(state)
            events.append(event)
            state = following[state][event]
        path = np.array(states)
        logged = {name: values[path] for name, values in self.columns.items()}
        d = (coins < propensity[path]).astype(np.int8)
        return pl.DataFrame({"keen": keen, **logged, "d": d, self.outcome: self.reward[events]})


def _birth_death(act: Floats, step: int, background: Floats, state: str, outcome: str) -> Chain:
    """An arrival who acts moves the state by `step`; independently it may move back by one."""
    size, back = act.shape[-1], np.broadcast_to(background, act.shape)
    chance = np.stack([(1 - act) * (1 - back), (1 - act) * back, act * (1 - back), act * back], -1)
    following = np.clip(np.arange(size)[:, None] + step * np.array([0, -1, 1, 0]), 0, size - 1)
    return Chain(chance, following, np.array([0.0, 0, 1, 1]), {state: np.arange(size)}, outcome)


def rental(listings: int, boost: float) -> Chain:
    """Guests choose among the listings still available; treatment makes them more attractive."""
    share = np.arange(listings + 1) / listings
    appeal = np.outer([1, boost], [0.8, 2.4])[:, :, None] * share
    return _birth_death(appeal / (1 + appeal), -1, 0.5 * (1 - share), "available", "booked")


def queue(capacity: int, boost: float) -> Chain:
    """Customers are put off by a long queue; treatment makes them readier to join it."""
    length = np.arange(capacity + 1)
    appeal = (
        np.outer([1, boost], [0.8, 2.4])[:, :, None] * np.exp(-length / 6) * (length < capacity)
    )
    return _birth_death(appeal / (1 + appeal), 1, 0.5 * (length > 0), "waiting", "joined")


def recommender(boost: float) -> Chain:
    """Four items are ranked, and a click lifts one by a place. Treatment promotes the dullest."""
    rankings = list(permutations(range(4)))
    appeal = np.array([[0.3, 0.6, 0.9, 1.5], [0.3 * boost, 0.6, 0.9, 1.5]])
    seen = appeal[:, np.array(rankings)] * np.array([1, 0.45, 0.2, 0.1])  # (arm, S, place)
    pull = seen[:, None] * np.array([0.4, 1.2])[:, None, None]
    pull = np.concatenate([pull, np.ones_like(pull[..., :1])], axis=-1)  # the last is no click

    def after(ranking: tuple[int, ...], place: int) -> int:
        items = list(ranking)
        if 0 < place < 4:
            items[place - 1], items[place] = items[place], items[place - 1]
        return rankings.index(tuple(items))

    following = np.array([[after(ranking, place) for place in range(5)] for ranking in rankings])
    ranks = np.argsort(rankings, axis=1) + 1
    columns = {f"rank_{name}": ranks[:, item] for item, name in enumerate("abc")}
    chance = pull / pull.sum(axis=-1, keepdims=True)
    return Chain(chance, following, np.array([1.0, 1, 1, 1, 0]), columns, "clicked")
