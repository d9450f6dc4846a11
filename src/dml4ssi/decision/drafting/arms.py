"""Guessing which column holds the arms, from its name, its labels and how those fall.

Each sign is worth some points. No sign looks at how an outcome differs by arm.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from dml4ssi.arrays import Floats, Ints
from dml4ssi.decision.drafting import patterns
from dml4ssi.decision.drafting.blocks import block_length, regular_design
from dml4ssi.decision.drafting.clocks import Clock, order_of
from dml4ssi.decision.drafting.controls import control_of, is_lettered
from dml4ssi.decision.drafting.profiles import FEW_LABELS, Profile
from dml4ssi.decision.drafting.sources import Export
from dml4ssi.decision.drafting.units import keeping_unit
from dml4ssi.decision.drafting.vocabulary import Hint, says
from dml4ssi.design.clock import hour_of_day, time_of_week
from dml4ssi.design.spans import DAY
from dml4ssi.read.names import listing

MOST_ARMS = 8
# A word such as "variant" is STRONG, "group" is FAIR, and "promotion" or the labels A and B are
# WEAK. An even split is SLIGHT, since many an attribute has one.
STRONG, FAIR, WEAK, SLIGHT = 3.0, 2.0, 1.5, 1.0
SURE = 2.5  # points that the arm needs: a word that is strong, or a lesser one and a second sign
LEAD = 2.0  # and its lead over every rival
USUAL_SHARES = (0.5, 0.6, 2 / 3, 0.7, 0.75, 0.8, 0.9, 0.95)  # of the largest arm
FITS = 1e-3  # the p-value from which shares fit a split, and under which two columns are associated
IMBALANCE = 0.1  # Cramér's V, from which an association is no slip in the logging
BINS = 5  # of time, or of a covariate that is a number
LONGEST_RUN = 3.5  # blocks, on average: fair coins give 2, and the weather far more
FEWEST_SWITCHES = 20  # for coins to be told from the calendar
_ATTRIBUTE = Hint.FIXED, Hint.TRAIT, Hint.EARLIER, Hint.MARKET, Hint.ZONE, Hint.STATE
_OTHER_ROLE = Hint.GAIN, Hint.LOSS, Hint.SCORE, Hint.STATUS, Hint.EVENT, Hint.PROPENSITY


class Sign(NamedTuple):
    points: float
    what: str
    rules_out: bool = False  # unless other signs speak for the column


class Candidate(NamedTuple):
    column: Profile
    signs: tuple[Sign, ...]

    @property
    def points(self) -> float:
        return sum(sign.points for sign in self.signs)

    @property
    def is_ruled_out(self) -> bool:
        return self.points <= 0 and any(sign.rules_out for sign in self.signs)

    @property
    def why(self) -> str:
        labels = f"its labels are {listing(self.column.levels, MOST_ARMS)}"
        return "; ".join([labels, *(sign.what for sign in self.signs if sign.what)])


def candidates(
    export: Export, clock: Clock | None, stated: Sequence[Profile | None]
) -> list[Candidate]:
    """The columns that could hold the arms, the likeliest first, without exact copies."""
    order = order_of(clock, export.rows)
    taken = clock.columns if clock else ()
    columns = [column for column in export.columns if column not in taken]
    found = []
    for column in columns:
        if 1 < column.distinct <= MOST_ARMS and not column.is_dates and column not in stated:
            signs = [*_name_signs(column), *_label_signs(column)]
            if not Candidate(column, (*signs,)).is_ruled_out:
                signs += _pattern_signs(export, column, columns, clock, order)
            found.append(Candidate(column, (*signs,)))
    found.sort(key=lambda each: (-each.points, each.column.numbers is not None, each.column.name))
    return [
        each
        for place, each in enumerate(found)
        if not any(_are_the_same(each.column, better.column) for better in found[:place])
    ]


def is_sure(best: Candidate, rivals: Sequence[Candidate], elsewhere: Sequence[Candidate]) -> bool:
    """Whether it leads clearly, or else falls as arms do and has no rival left in any table.

    Of two columns that nearly agree, one was assigned and one was shown. Only words tell which.
    """
    standing = [rival for rival in rivals if not rival.is_ruled_out]
    has_copy = any(patterns.decides(best.column, rival.column.codes) for rival in standing)
    if has_copy and max((sign.points for sign in best.signs), default=0) < FAIR:
        return False
    standing += elsewhere
    if not standing:
        return best.points >= SLIGHT
    return best.points >= max(SURE, max(rival.points for rival in standing) + LEAD)


def usual_split(counts: Ints) -> tuple[Floats, bool]:
    """The usual shares that are nearest to these counts, and whether the counts fit them."""
    arms = len(counts)
    is_largest = np.arange(arms) == counts.argmax()
    splits = [np.full(arms, 1 / arms)]
    splits += [np.where(is_largest, share, (1 - share) / (arms - 1)) for share in USUAL_SHARES]
    expected = counts.sum() * np.array(splits)
    p_values = chdtrc(arms - 1, statistics := np.sum((counts - expected) ** 2 / expected, axis=1))
    nearest = 0 if p_values[0] > FITS else int(statistics.argmin())
    return splits[nearest], bool(p_values[nearest] > FITS)


def arm_counts(arm: Profile, rows: Ints) -> Ints:
    return np.bincount(arm.codes[rows], minlength=arm.distinct + 1)[1:]


def _name_signs(column: Profile) -> Iterator[Sign]:
    is_period = column.hints(Hint.TIME, Hint.LABEL) and not column.hints(
        Hint.ARM, Hint.GROUP, Hint.LEVER
    )
    if column.hints(*_ATTRIBUTE, *_OTHER_ROLE) or is_period:
        # "price_variant" may be the arms, but "age_group" is not.
        if not column.hints(Hint.ARM) or column.hints(Hint.EARLIER):
            yield Sign(-STRONG, "it is named like something else", rules_out=True)
        else:
            yield Sign(WEAK, "its name")
    elif column.hints(Hint.ARM):
        yield Sign(STRONG, "its name")
    elif column.hints(Hint.GROUP):
        yield Sign(WEAK if column.hints(Hint.USER) else FAIR, "its name")
    elif column.hints(Hint.LEVER):
        yield Sign(WEAK, "its name")


def _label_signs(column: Profile) -> Iterator[Sign]:
    labels = column.levels
    if any(says(label, Hint.CONTROL) for label in labels):
        yield Sign(STRONG + SLIGHT, "")
    elif column.numbers is not None:
        return
    elif (
        all(says(label, Hint.KIND, Hint.MARKET, Hint.ZONE) for label in labels)
        or "returning" in labels
    ):
        yield Sign(-STRONG, "those are an attribute's", rules_out=True)
    elif (
        is_lettered(labels)
        or any(says(label, Hint.TREATED) for label in labels)
        or any(says(label, Hint.AS_BEFORE) for label in labels)
    ):
        yield Sign(WEAK, "")
    elif control_of(column) is None:
        yield Sign(-SLIGHT / 2, "")


def _pattern_signs(
    export: Export, arm: Profile, columns: Sequence[Profile], clock: Clock | None, order: Ints
) -> Iterator[Sign]:
    others = [column for column in columns if column is not arm]
    if clock is not None:
        market = patterns.market_with_runs(arm, order, others)
        if (found := patterns.switches(arm, order, market)).in_runs:
            yield from _run_signs(export, arm, clock, market, found)
            return
    unit = keeping_unit(arm, others)
    rows = order if unit is None else patterns.first_rows(unit, order)
    rows = rows[arm.codes[rows] > 0]
    shares, fits = usual_split(arm_counts(arm, rows))
    if fits and np.ptp(shares) == 0:
        yield Sign(SLIGHT, "they are evenly split")
    elif fits:
        yield Sign(SLIGHT / 2, "their shares are round")
    elif arm.distinct > 2:
        yield Sign(-SLIGHT, "their shares are uneven", rules_out=True)
    for name, codes in _settled_before(arm, others, clock):
        strength, p_value = patterns.association(arm.codes[rows], codes[rows])
        if p_value < FITS / len(columns) and strength > IMBALANCE:
            yield Sign(-WEAK, f"it is not balanced against {name!r}")
            return


def _run_signs(
    export: Export, arm: Profile, clock: Clock, market: Profile | None, found: patterns.Switches
) -> Iterator[Sign]:
    if not clock.times.is_clock:
        yield Sign(SLIGHT, "it comes in runs")
        return
    wall = clock.times.wall.astype(np.int64)
    cycles = (hour_of_day(wall), 3 * DAY), (time_of_week(wall) // DAY, 10 * DAY)
    if any(clock.length > least and patterns.decides(arm, codes) for codes, least in cycles):
        yield Sign(0, "it follows the calendar")
        return
    design = regular_design(export, arm, clock, market)
    if design is not None and (length := block_length(design)).clock:
        blocks = (market.distinct if market else 1) * clock.length / length.size
        if found.seen >= max(FEWEST_SWITCHES, blocks / LONGEST_RUN):
            yield Sign(STRONG, f"it switches as coins would in blocks of {length}")
            return
    yield Sign(0, "it comes in runs")


def _settled_before(
    arm: Profile, others: Sequence[Profile], clock: Clock | None
) -> Iterator[tuple[str, Ints]]:
    """The names and the codes of what a randomised arm is independent of."""
    if clock is not None:
        yield clock.columns[0].name, _binned(clock.times.values)
    for column in others:
        if not column.named_as_fixed:
            continue
        if column.distinct <= FEW_LABELS:
            if not patterns.decides(arm, column.codes):
                yield column.name, column.codes
        elif column.numbers is not None and not column.hints(Hint.LABEL):
            yield column.name, _binned(np.nan_to_num(column.numbers))


def _binned(values: Ints | Floats) -> Ints:
    return np.searchsorted(np.quantile(values, np.arange(1, BINS) / BINS), values)


def _are_the_same(first: Profile, second: Profile) -> bool:
    pairs = np.count_nonzero(np.bincount(first.codes * (MOST_ARMS + 1) + second.codes))
    return all(pairs == column.distinct + column.blank.any() for column in (first, second))
