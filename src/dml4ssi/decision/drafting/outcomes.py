"""Guessing the metrics that the log holds itself, and what its blanks mean.

No guess looks at which arm does better: a metric must not be chosen by its result.
"""

from collections.abc import Sequence

import numpy as np

from dml4ssi.decision.drafting.lines import Guess, Keys, Metric, Offer, Question, Section
from dml4ssi.decision.drafting.profiles import FEW_BLANKS, Profile
from dml4ssi.decision.drafting.sources import Export
from dml4ssi.decision.drafting.units import is_user
from dml4ssi.decision.drafting.vocabulary import Hint, is_bad

HEAVY_TAIL = 10  # times the 99th percentile, from which the largest value calls for a cap
FEWEST_REPEATED = 10  # units with several rows, for the absence of blanks among them to count
FILL = Guess(0, "blanks look like rows in which nothing happened")


def possible_outcomes(columns: Sequence[Profile]) -> list[Profile]:
    """Numeric columns: first those that are named like outcomes, and then from right to left."""
    numeric = [column for column in columns if _may_be_outcome(column)]
    later = [column for column in numeric if not column.named_as_fixed] or numeric

    def likeliness(column: Profile) -> tuple[bool, bool, bool]:
        is_named = column.named_like_outcome
        is_gain = is_named and not column.hints(Hint.LOSS)
        return is_named, is_gain, is_named or not column.hints(Hint.TRAIT, Hint.STATE)

    return sorted(later, key=likeliness)[::-1]


def direction(name: str) -> Keys:
    return {"good": Guess("down" if is_bad(name) else "up", "up or down")}


def column_metric(log: Export, outcome: Profile, is_summed: bool) -> Metric:
    """The mean of a column; or of its sum for each unit, where a join has repeated them."""
    section = Section(direction(outcome.name))
    if is_summed:
        why = "a join seems to have given each unit a row for each of its events"
        section.keys["aggregate"] = Guess("sum" if _is_amount(outcome) else "max", why)
    if means_nothing_happened(log, outcome):
        section.keys["fill_missing"] = FILL
    if _has_heavy_tail(outcome):
        why = "A few values are far beyond the rest. To cap them at a quantile (winsorizing):"
        section.offers.append(Offer(why, {"cap": Guess(0.99)}))
    why = "by its name" if outcome.named_like_outcome else "as it holds numbers"
    return Metric(outcome.name, f"an outcome, {why}", section)


def has_unclear_blanks(log: Export, outcome: Profile) -> bool:
    return bool(outcome.blank.any()) and not means_nothing_happened(log, outcome)


def means_nothing_happened(log: Export, outcome: Profile) -> bool:
    """Whether its blanks are a left join's: many, in a sum or a count that is hardly ever zero."""
    assert outcome.numbers is not None
    if not is_additive(outcome) or outcome.blank.mean() <= FEW_BLANKS:
        return False
    if np.mean(outcome.numbers[~outcome.blank] == 0) < FEW_BLANKS:
        return True
    return time_beside(log, outcome) is not None


def time_beside(log: Export, outcome: Profile) -> Profile | None:
    """A column of times that has the outcome's blanks, as if one left join had brought both."""
    times = [column for column in log.columns if column.is_dates and column.blank.any()]
    return next((each for each in times if np.array_equal(each.blank, outcome.blank)), None)


def is_additive(outcome: Profile) -> bool:
    """Whether it is zero where nothing happened, as a rating or a delay is not."""
    return outcome.hints(Hint.GAIN, Hint.LOSS) and not outcome.hints(Hint.SCORE, Hint.DELAY)


def blanks_question(outcomes: Sequence[Profile], also: Keys) -> Question:
    """`also` goes with filling them, where other rows have to be dropped."""
    names = " and ".join(repr(outcome.name) for outcome in outcomes)
    count = int(np.any([outcome.blank for outcome in outcomes], axis=0).sum())
    choices = [
        Offer("nothing happened there, as after a left join", {"fill_missing": Guess(0), **also}),
        Offer("they were lost by chance, whatever the arm", {"drop_missing": Guess(True)}),
    ]
    ask = f"what do the blanks mean in {names} ({count:,} of the rows)? Uncomment one."
    return Question("the blank outcomes", ask, choices)


def is_repeated_by_join(outcome: Profile, unit: Profile) -> bool:
    """Whether units in which nothing happened have one row each, and others may have several."""
    assert outcome.numbers is not None
    rows = np.bincount(unit.codes)[unit.codes]
    repeated = (rows > 1) & (unit.codes > 0)
    if len(np.unique(unit.codes[repeated])) < FEWEST_REPEATED or repeated.all():
        return False
    nothing = outcome.blank if outcome.blank.any() else outcome.numbers == 0
    share = nothing[~repeated].mean()
    return bool(share > 2 * FEW_BLANKS and nothing[repeated].mean() < FEW_BLANKS * share)


def _is_amount(outcome: Profile) -> bool:
    """As opposed to a flag, which stays 1 however many rows repeat it."""
    assert outcome.numbers is not None
    return not np.isin(outcome.numbers[~outcome.blank], (0, 1)).all()


def _may_be_outcome(column: Profile) -> bool:
    if column.numbers is None or column.distinct + column.blank.any() < 2:
        return False
    if column.hints(Hint.LABEL, Hint.PROPENSITY) and not column.named_like_outcome:
        return False
    is_id = column.is_discrete and (is_user(column) or _is_serial(column))
    return not is_id


def _is_serial(column: Profile) -> bool:
    """Whole numbers that never repeat, as no count or price of so many rows would."""
    return column.is_unique and column.distinct > 100


def _has_heavy_tail(outcome: Profile) -> bool:
    assert outcome.numbers is not None
    usual = np.nanquantile(outcome.numbers, 0.99)
    return bool(np.nanmax(outcome.numbers) > HEAVY_TAIL * usual > 0 < np.nanmedian(outcome.numbers))
