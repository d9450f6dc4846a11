"""Finding the key on which two tables join, by the overlap of their values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dml4ssi.decision.drafting.profiles import FEW_LABELS, Profile
from dml4ssi.decision.drafting.sources import Export
from dml4ssi.decision.drafting.units import is_user
from dml4ssi.decision.drafting.vocabulary import Hint, words
from dml4ssi.read.names import normalised

LEAST_OVERLAP = 0.05  # of the smaller column's values: a test may hold few of the users
LEAST_COVER = 0.2  # of the log's rows, which a key has to tell apart unless its name says so
LEAD = 0.3  # in points, from which one of a table's columns is surely its key


class Link(NamedTuple):
    """A column of the log, and one of another table that holds the same values."""

    ours: Profile
    theirs: Profile
    matched: float  # the share of their values that the log has
    covered: float  # the share of the log's values that they have
    points: float

    @property
    def why(self) -> str:
        return f"{self.matched:.0%} of its values are in {self.ours.name!r}"


def links(ours: Sequence[Profile], other: Export) -> list[Link]:
    """The pairs that could be the key, the likeliest first."""
    theirs = [column for column in other.columns if _may_be_key(column, fewest=2)]
    pairs = [
        _link(a, b) for a in ours if _may_be_key(a, FEW_LABELS) and a.is_filled for b in theirs
    ]
    return sorted(filter(None, pairs), key=lambda link: -link.points)


def rivals_of(found: Sequence[Link]) -> list[Link]:
    """The first link, and the others to its column that are nearly as good."""
    best = found[0]
    return [link for link in found if link.ours is best.ours and link.points > best.points - LEAD]


def _may_be_key(column: Profile, fewest: int) -> bool:
    is_quantity = column.numbers is not None and (
        column.hints(Hint.FIXED, Hint.DELAY, Hint.STATE, Hint.SCORE)
        and not column.hints(Hint.LABEL)
    )
    return column.is_discrete and column.distinct > fewest and not is_quantity


def _link(ours: Profile, theirs: Profile) -> Link | None:
    """Whole numbers overlap by chance, so their names count, and how the matches are spread."""
    known, values = ours.labels.unique().drop_nulls(), theirs.labels.unique().drop_nulls()
    is_found = known.is_in(values.implode())
    shared = int(is_found.sum())
    overlap = shared / min(len(known), len(values))
    same_name = normalised(ours.name) == normalised(theirs.name)
    is_id = ours.hints(Hint.LABEL, Hint.USER, Hint.REQUEST) or ours.hints(Hint.MARKET)
    if overlap < LEAST_OVERLAP or not (is_id or ours.distinct > LEAST_COVER * len(ours.codes)):
        return None
    matched = shared / len(values)
    points = overlap + _naming(ours, theirs, same_name)
    if ours.numbers is None:
        points += 1
    elif theirs.numbers is not None:
        points -= _bunching(ours, theirs) + _is_row_number(theirs) / 2
    if theirs.distinct <= FEW_LABELS and not same_name:
        return None
    return Link(ours, theirs, matched, shared / len(known), points) if points > 0 else None


def _naming(ours: Profile, theirs: Profile, same_name: bool) -> float:
    """Every table may call its own rows "id", so that word says nothing."""
    if (words(ours.name) & words(theirs.name)) - {"id", "key"}:
        return 1.0 if same_name else 0.5
    if is_user(ours) and is_user(theirs):
        return 0.5
    return -0.5 if theirs.named_like_outcome else 0.0


def _bunching(ours: Profile, theirs: Profile) -> float:
    """From 0, if their numbers are spread as the log's are, to 1 (Kolmogorov's distance)."""
    assert ours.numbers is not None and theirs.numbers is not None
    known, values = (np.unique(each[~np.isnan(each)]) for each in (ours.numbers, theirs.numbers))
    ranks = np.searchsorted(known, values[np.isin(values, known)]) / len(known)
    return float(np.abs(ranks - np.linspace(0, 1, len(ranks))).max(initial=0))


def _is_row_number(column: Profile) -> bool:
    assert column.numbers is not None
    span = np.nanmax(column.numbers) - np.nanmin(column.numbers) + 1
    return bool(column.is_unique and span == column.distinct)
