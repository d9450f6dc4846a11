"""Guessing the unit: the user or the store that has several rows."""

from collections.abc import Sequence

import numpy as np

from dml4ssi.decision.drafting.patterns import decides, groupings, keeps_arm
from dml4ssi.decision.drafting.profiles import FEW_LABELS, Profile
from dml4ssi.decision.drafting.vocabulary import Hint, hinted
from dml4ssi.read.names import words_of

MOST_EXPOSURES = 3  # of a unit on average; with more, its keeping the arm would show it
LEAST_TIED = 0.1  # of the rows with no arm, since the experiment may take in few of the users


def keeping_unit(arm: Profile, columns: Sequence[Profile]) -> Profile | None:
    """What was randomised, if its labels keep their arm: stores, and not their customers."""
    keeping = [column for column in groupings(columns) if _keeps(arm, column)]
    if not keeping:
        return None
    fewest = min(column.distinct for column in keeping)
    coarsest = [column for column in keeping if column.distinct < 2 * fewest]
    return max(coarsest, key=lambda column: (_naming(column), column.distinct))


def named_user(columns: Sequence[Profile]) -> Profile | None:
    """A column that is named like a user's, whether or not its labels repeat."""
    users = [
        column
        for column in columns
        if column.is_discrete and column.distinct > FEW_LABELS and is_user(column)
    ]
    return max(users, key=lambda column: (_naming(column), column.distinct), default=None)


def exposed_unit(arm: Profile, columns: Sequence[Profile]) -> Profile | None:
    """Where only exposures have an arm: the column that ties the other rows to those."""
    if arm.is_filled:
        return None

    def ties(column: Profile) -> bool:
        exposed = np.unique(column.codes[~arm.blank])
        has_few_exposures = len(exposed) > max(FEW_LABELS, np.sum(~arm.blank) / MOST_EXPOSURES)
        return has_few_exposures and np.isin(column.codes[arm.blank], exposed).mean() > LEAST_TIED

    candidates = (each for each in groupings(columns) if not each.named_like_outcome)
    return max(
        filter(ties, candidates), key=lambda each: (_naming(each), each.distinct), default=None
    )


def is_user(column: Profile) -> bool:
    is_about_one = column.named_like_outcome or column.hints(Hint.FIXED, Hint.EARLIER, Hint.TRAIT)
    # "visitors" counts them.
    is_singular = not hinted(column.name, Hint.USER).isdisjoint(words_of(column.name))
    is_count = column.numbers is not None and not is_singular
    return column.hints(Hint.USER) and (column.hints(Hint.LABEL) or not (is_about_one or is_count))


def is_place(column: Profile) -> bool:
    is_about_one = column.named_like_outcome or column.hints(Hint.TRAIT, Hint.DELAY)
    return column.hints(Hint.MARKET, Hint.ZONE) and not is_about_one


def _keeps(arm: Profile, column: Profile) -> bool:
    is_attribute = column.hints(Hint.FIXED, Hint.EARLIER) and not _naming(column)
    if column is arm or column.named_like_outcome or is_attribute:
        return False
    if column.distinct > FEW_LABELS:
        return keeps_arm(arm, column)
    # So few labels are a copy of the arm, unless they are places: a launch in whole cities.
    return is_place(column) and decides(arm, column.codes)


def _naming(column: Profile) -> int:
    """How much its name is that of a unit's id."""
    return 2 * (is_user(column) or is_place(column)) + column.hints(Hint.LABEL)
