"""Noticing that a log holds the exposures of several experiments."""

from collections.abc import Sequence

import numpy as np

from dml4ssi.decision.drafting.lines import Guess, Keys, Offer, Question, Section
from dml4ssi.decision.drafting.profiles import Profile
from dml4ssi.decision.drafting.vocabulary import Hint, words
from dml4ssi.read.names import listing

MOST_LISTED = 12


def experiment_column(arm: Profile, columns: Sequence[Profile]) -> Profile | None:
    """One that is named so, and has several labels that each have several arms."""
    for column in columns:
        if column.is_discrete and _names_experiments(column):
            known = ~arm.blank & (column.codes > 0)
            pairs = np.unique(column.codes[known] * (arm.distinct + 1) + arm.codes[known])
            if np.sum(np.bincount(pairs // (arm.distinct + 1)) > 1) > 1:
                return column
    return None


def _names_experiments(column: Profile) -> bool:
    is_named = not words(column.name).isdisjoint(("name", "id", "key"))
    may_be = column.hints(Hint.EXPERIMENT) or (is_named and column.hints(Hint.NAMED_TEST))
    return may_be and not column.hints(Hint.USER, Hint.TIME)


def asking_which(top: Section, column: Profile, *, can_filter: bool) -> Section:
    """The arms are left unset until one experiment is chosen. Only a join filters exposures."""
    keys = {**top.keys}
    whole: Keys = {name: keys.pop(name) for name in ("treatment", "exposure") if name in keys}
    others = whole["exposure"].value if "exposure" in whole else {}
    assert isinstance(others, dict)
    choices = [
        Offer(f"it is {label!r}", whole | {"exposure": Guess({**others, column.name: label})})
        for label in column.levels[:MOST_LISTED] * can_filter
    ]
    ask = f"{column.name!r} holds {listing(column.levels, 4)}, which may be several experiments. "
    ask += "Uncomment one." if can_filter else "If so, export one of them, and draft again."
    question = Question("the experiment", ask, [*choices, Offer("they are all one", whole)])
    return Section(keys, [question, *top.questions], top.offers, top.notes)
