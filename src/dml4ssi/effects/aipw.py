"""The doubly robust score that the direct and the global effect share."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dml4ssi.arrays import Floats, Ints, Mask, Rows
from dml4ssi.log.features import Features, unused_name
from dml4ssi.log.rows import Log, take

PIECE = 250_000  # rows that are predicted or summed at once


def arm_score(y: Floats, f: Floats, exposed: Mask, chance: Floats) -> Floats:
    """f + 1{exposed}/π·(Y − f): its mean is the mean outcome under one arm.

    The treated arm's score less the control arm's is the paper's φ. For the direct effect,
    "exposed" is the row's own treatment and π its propensity. For the global effect it is the
    treatment of the whole carryover window, and π comes from the design.
    """
    return f + exposed / chance * (y - f)


@dataclass(frozen=True)
class Problem:
    """The rows that get a score, and what to learn on them. Pairs are (treated, control)."""

    log: Log
    y: Floats
    rank: Ints
    bin: Ints  # along the common clock, for the variance
    features: Features  # what the outcome model sees, with treatments as they were
    switches: Mapping[str, tuple[float, float]]  # the treatment columns under each arm
    exposed: tuple[Mask, Mask]
    chance: tuple[Floats, Floats] | None  # None if it has to be learned
    window: tuple[Ints, Ints, Ints] | None = None  # a switchback's position, first and last block
    left_out: Mapping[str, int] = field(default_factory=dict)
    week: str | None = None  # the feature that holds the time of the week, if one was added

    def __len__(self) -> int:
        return len(self.y)

    @property
    def place(self) -> tuple[Ints, Ints, Ints]:
        assert self.window is not None
        return self.window

    def without_week(self) -> "Problem":
        return replace(self, features=self.features.without([self.week]), week=None)

    def take(self, rows: Rows) -> "Problem":
        window = self.window and (self.window[0][rows], self.window[1][rows], self.window[2][rows])
        return replace(
            self,
            log=self.log.take(rows),
            y=self.y[rows],
            rank=self.rank[rows],
            bin=self.bin[rows],
            features=self.features.take(rows),
            exposed=(self.exposed[0][rows], self.exposed[1][rows]),
            chance=self.chance and (self.chance[0][rows], self.chance[1][rows]),
            window=window,
        )


Change = Callable[[Problem], Problem]


def unchanged(problem: Problem) -> Problem:
    return problem


@dataclass(frozen=True)
class Scored:
    """A problem with its out-of-fold nuisances."""

    problem: Problem
    f: tuple[Floats, Floats]  # the predicted outcome under each arm
    fitted: Floats  # and under the treatments as they were
    chance: tuple[Floats, Floats]
    clipped: int = 0
    extreme: int = 0  # rows with almost no chance of one arm, before clipping
    shock: Floats | None = None  # a further prediction, common to both arms

    def arm(self, side: int) -> Floats:
        """The scores of the treated (0) or the control (1) arm."""
        f = self.f[side] if self.shock is None else self.f[side] + self.shock
        return arm_score(self.problem.y, f, self.problem.exposed[side], self.chance[side])

    def pieces(self) -> Iterator["Scored"]:
        """Consecutive views, so that summing over a long log needs little further memory."""
        for start in range(0, max(len(self.problem), 1), PIECE):
            rows = slice(start, start + PIECE)
            yield Scored(
                self.problem.take(rows),
                (self.f[0][rows], self.f[1][rows]),
                self.fitted[rows],
                (self.chance[0][rows], self.chance[1][rows]),
                *((0, 0) if start else (self.clipped, self.extreme)),
                shock=take(self.shock, rows),
            )


def unit_features(log: Log, names: tuple[str, ...]) -> Features:
    """The named columns that the log has, and the market as a category."""
    features = log.features.select(name for name in names if name in log.features.columns)
    if log.roles.market is None:
        return features
    name = unused_name(log.roles.market, features.columns)
    return features.add({name: log.market.astype(np.float32)}, {name: log.markets})
