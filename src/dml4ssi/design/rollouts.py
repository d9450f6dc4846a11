"""Arms that keep to whole markets for long stretches, as no switchback's or A/B test's do."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from dml4ssi.arrays import Ints
from dml4ssi.log import TREATED, UNKNOWN, Log

BINS = 1024  # of the log's rows, in order; a switch is placed to within one
STRAY_SHARE = 0.03  # of a group's rows, whose flag may differ, as a traveller's or a cache's does
FEWEST_ROWS_FOR_STRAYS = 100  # among fewer, a row may be a whole block
MOST_STRAY_OF_ARM = 0.25  # or else the strays are the rarer arm of an uneven split


@dataclass(frozen=True)
class Path:
    """One group's arm along the log."""

    starts_treated: bool
    switches: tuple[int, ...]  # the bins at which it changes
    rows: int
    strays: int

    @property
    def is_ever_treated(self) -> bool:
        return self.starts_treated or bool(self.switches)


def arms_by_bin(log: Log, group: Ints, groups: int, log_rows: int) -> Ints:
    """One part's rows that are not treated, and those that are: shape (groups, BINS, 2)."""
    known = (log.arm != UNKNOWN) & (group >= 0)
    cell = (group.astype(np.int64) * BINS + log.rank * BINS // log_rows) * 2 + (log.arm == TREATED)
    return np.bincount(cell[known], minlength=groups * BINS * 2).reshape(groups, BINS, 2)


def steady_paths(counts: Ints, *, ordered: bool) -> list[Path]:
    """Each group's path, if every one switches at most twice and both arms occur. Else none.

    Rows that have no order can show only an arm that never changes.
    """
    paths = []
    for group_counts in counts[counts.any(axis=(1, 2))]:
        path = _simplest_path(group_counts, most_switches=2 if ordered else 0)
        if path is None:
            return []
        paths.append(path)
    rarer_arm = counts.sum(axis=(0, 1)).min()
    fits = sum(path.strays for path in paths) < MOST_STRAY_OF_ARM * rarer_arm
    return paths if fits else []


def _simplest_path(counts: Ints, most_switches: int) -> Path | None:
    """The path with the fewest switches that leaves only stray rows in the other arm."""
    rows = int(counts.sum())
    allowed = STRAY_SHARE * rows if rows >= FEWEST_ROWS_FOR_STRAYS else 0
    best: Path | None = None
    for first in (0, 1):
        # Taking the other arm from bin a up to bin b puts right gain[b] − gain[a] rows.
        gain = np.append(0, np.cumsum(counts[:, 1 - first] - counts[:, first]))
        stop = int(np.argmax(gain - np.minimum.accumulate(gain)))
        options = ((), (int(np.argmin(gain)),), (int(np.argmin(gain[: stop + 1])), stop))
        for switches in options[: most_switches + 1]:
            start, end = (*switches, BINS, BINS)[:2]
            strays = int(counts[:, 1 - first].sum() - (gain[end] - gain[start]))
            if strays <= allowed and (best is None or len(switches) < len(best.switches)):
                best = Path(bool(first), switches, rows, strays)
    return best


def chance_of_so_few_switches(switches: int, boundaries: float, probability: float) -> float:
    """Under coins. A switch has at least the rarer arm's chance, so this is an upper bound."""
    trials = max(int(boundaries), switches)
    return float(special.bdtr(switches, trials, min(probability, 1 - probability)))


def distinct_paths(paths: list[Path], blocks: float) -> list[Path]:
    """One of each set that switches in the same blocks, since its markets may share their coins."""
    by_shape = {
        (path.starts_treated, *(round(at * blocks / BINS) for at in path.switches)): path
        for path in paths
    }
    return [*by_shape.values()]
