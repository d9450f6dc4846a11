"""How units accrue as rows do, in the history and beyond it.

Users return, so twice the rows bring fewer than twice the users, and each user's rows are alike.
Stretches of the history show both at each halving of its length. Beyond it, each doubling adds a
multiple of what the last one added. That is exact for a power of the rows plus a constant, as a
steady stream of new users gives, and as a fixed pool gives for the rows of each unit.
"""

from dataclasses import dataclass

import numpy as np

from dml4ssi.arrays import Floats, Ints

HALVINGS = 12  # a shorter stretch than that is taken to be like the shortest
DOUBLINGS = 6  # no history says how users return over more than 64 times its length
MOST_GROWTH = 2  # of the increments, for each doubling: neither count can outgrow the rows
SLIGHT_GROWTH = 1.02  # of a unit's rows, from half the history to all of it


@dataclass(frozen=True)
class Accrual:
    """At rising numbers of rows: the units, and the size-weighted mean rows of a unit, Σn²/Σn."""

    rows: Floats
    units: Floats
    cluster_size: Floats

    @staticmethod
    def of(unit: Ints) -> "Accrual":
        """From each row's unit, in order of time."""
        place = np.argsort(unit, kind="stable")
        is_new_unit = np.append(True, np.diff(unit[place]) != 0)
        stretches = np.minimum(2 ** np.arange(HALVINGS, -1, -1), len(unit))
        units, cluster_size = np.array([_counts(place, is_new_unit, n) for n in stretches]).T
        return Accrual(
            rows=np.append(len(unit) / stretches, len(unit) * 2.0 ** np.arange(1, DOUBLINGS + 1)),
            units=_extended(units, slowing=True),
            cluster_size=_extended(cluster_size, slowing=False),
        )

    @property
    def has_returns(self) -> bool:
        return bool(self.cluster_size[-1] > 1)

    @property
    def keeps_returning(self) -> bool:
        """Whether a longer log gives each unit more rows, and does not just list more units."""
        half, whole = self.cluster_size[HALVINGS - 1 : HALVINGS + 1]
        return bool(whole > SLIGHT_GROWTH * half)

    def units_at(self, rows: float) -> float:
        return rows / self._at(rows, self.rows / self.units)

    def cluster_size_at(self, rows: float) -> float:
        return self._at(rows, self.cluster_size)

    def _at(self, rows: float, values: Floats) -> float:
        return float(np.exp(np.interp(np.log(rows), np.log(self.rows), np.log(values))))


def _counts(place: Ints, is_new_unit: Ints, stretches: int) -> tuple[float, float]:
    """The mean units and cluster size of so many equal stretches. Rows come sorted by unit."""
    stretch = place * stretches // len(place)
    starts = np.flatnonzero(is_new_unit | (np.diff(stretch, prepend=-1) != 0))
    sizes = np.diff(starts, append=len(place)).astype(np.float64)
    return len(sizes) / stretches, float(sizes @ sizes) / len(place)


def _extended(values: Floats, *, slowing: bool) -> Floats:
    """The values, and those of further doublings.

    With `slowing`, a growth that has been falling goes on falling, as when a pool runs out.
    """
    increments = np.maximum(np.diff(values[-4:]), 1e-12)
    earlier, growth = np.minimum(increments[1:] / increments[:-1], MOST_GROWTH)
    fall = min(growth / earlier, 1) if slowing else 1
    growths = growth * fall ** np.arange(1, DOUBLINGS + 1)
    last_increment = max(values[-1] - values[-2], 0)
    return np.append(values, values[-1] + last_increment * np.cumsum(np.cumprod(growths)))
