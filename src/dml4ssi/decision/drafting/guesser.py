"""The guesses so far, and the measures of a log that they rest on."""

from dataclasses import dataclass, field

import numpy as np

from dml4ssi.arrays import Ints
from dml4ssi.decision.drafting.profiles import Profile
from dml4ssi.read.table import Table

MOST_ARMS, MOST_MARKETS = 6, 1000
IN_RUNS = 0.25  # of the switches that coins would give; with fewer, the arms come in blocks
KEPT_ARM = 0.05  # the same within a group's rows; with fewer, the groups keep their arm


@dataclass(frozen=True)
class Guess:
    value: object
    why: str
    used: bool = True  # or only offered, in a comment


@dataclass
class Guesser:
    """Each guess takes its column from those that are `left`, and adds to `found`."""

    table: Table
    left: list[Profile]
    found: dict[str, Guess] = field(default_factory=dict)
    needed: list[Profile] = field(default_factory=list)  # in which a blank stops a run

    def __post_init__(self) -> None:
        self.order: Ints = np.arange(self.table.frame.height)  # by market, and then by time
        self.market: Ints = np.zeros_like(self.order)

    def take(self, key: str, one: Profile, why: str, used: bool = True) -> Profile:
        self.left = [other for other in self.left if other is not one]
        self.found[key] = Guess(one.name, why, used)
        self.needed += [one] * (key in ("time", "treatment", "unit"))
        return one

    def value(self, key: str) -> object:
        return self.found[key].value if key in self.found else None

    def neighbours(self, group: Ints) -> tuple[Ints, Ints]:
        """Pairs of rows that follow each other in a group."""
        rows = self.order[np.argsort(group[self.order], kind="stable")]
        same = group[rows[1:]] == group[rows[:-1]]
        return rows[:-1][same], rows[1:][same]

    def switching(self, arm: Profile, group: Ints) -> float:
        """How often the arm changes within groups, as a share of what coins would give."""
        before, after = self.neighbours(group)
        chance = 1 - np.sum((np.bincount(arm.codes) / len(arm.codes)) ** 2)
        changes = np.sum(arm.codes[before] != arm.codes[after])
        return float((changes + 1) / (len(before) * chance + 1))

    def groups(self, fewest: int, most: float) -> list[Profile]:
        """The columns that could name so many groups of rows."""
        named = (one for one in self.left if one.is_whole and one.times is None)
        return [one for one in named if fewest <= one.distinct <= most]
