"""Drafting metrics from events: those of another table, or the log's own typed rows."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dml4ssi.decision.drafting import patterns
from dml4ssi.decision.drafting.clocks import Clock
from dml4ssi.decision.drafting.design import Setting
from dml4ssi.decision.drafting.joining import Joined
from dml4ssi.decision.drafting.lines import Guess, Keys, Metric, Offer, Question, Section
from dml4ssi.decision.drafting.outcomes import direction, is_additive, possible_outcomes
from dml4ssi.decision.drafting.profiles import FEW_BLANKS, Profile
from dml4ssi.decision.drafting.vocabulary import Hint, is_bad, says
from dml4ssi.design.spans import DAY, HOUR, Span

NEARLY_ALL = 0.95  # of the units, which have an exposure, and have it first
MOST_SUMS = 3  # of one table
WINDOWS = (7 * DAY, DAY, HOUR)  # of which the longest that leaves half the log to count is offered


class Typed(NamedTuple):
    """A log whose rows are events of several types, such as views and clicks."""

    column: Profile
    exposure: str | None  # the type that every unit begins with, if there is one


def window_offers(clock: Clock | None) -> list[Offer]:
    if clock is None or not clock.times.is_clock:
        return []
    fitting = [size for size in WINDOWS if 2 * size <= clock.length + DAY * clock.is_daily]
    if not fitting:
        return []
    why = "If an outcome takes time to mature, say how long. Younger rows and units then wait."
    return [Offer(why, {"window": Guess(str(Span(fitting[0], True)))})]


def table_metrics(
    joined: Joined, log_clock: Clock | None, folder: Path, stated: Sequence[Profile] = ()
) -> list[Metric]:
    """Its likeliest sum, the share of units with any, and further sums; or else the stated ones."""
    title = joined.export.title
    is_timed = log_clock is not None and joined.clock is not None
    joining = _joining(joined, log_clock, folder)
    offers = [*_where_offers(joined.columns), *(window_offers(log_clock) if is_timed else ())]
    if (kinds := _event_types(joined.columns)) is not None:
        windows = Section(offers=window_offers(log_clock) if is_timed else [])
        metrics = typed_metrics(Typed(kinds, None), joined.columns, stated)
        return [metric._replace(section=joining | metric.section | windows) for metric in metrics]
    sums = []
    for amount in stated or event_amounts(joined):
        keys = {"outcome": Guess(amount.name), **_summing(amount)}
        keys |= direction(title if is_bad(title) else amount.name)
        why = "" if stated else f"each unit's total in {title!r}"
        sums.append(Metric(amount.name, why, joining | Section(keys, offers=offers)))
    if stated:
        return sums
    metrics = sums[:1]
    has_all = joined.link.covered == 1
    if not (metrics and (has_all or joining.questions or _is_summary(joined))):
        aggregate, what = (
            ("count", "each unit's number of") if has_all else ("any", "the share with")
        )
        keys = {"aggregate": Guess(aggregate), **direction(title)}
        section = joining | Section(keys, offers=offers)
        metrics.append(Metric(f"{aggregate}_{title}", f"{what} rows in {title!r}", section))
    return [*metrics, *sums[1:MOST_SUMS]]


def event_amounts(joined: Joined) -> list[Profile]:
    """The likeliest first. Of those that no name tells apart, one with decimals may be money."""
    amounts = [each for each in possible_outcomes(joined.columns) if not each.named_as_fixed]
    return sorted(amounts, key=lambda each: not each.named_like_outcome and each.is_discrete)


def find_typed(setting: Setting) -> Typed | None:
    """A category that varies within units, and is named like events or always starts alike."""
    unit = setting.unit
    if unit is None:
        return None
    firsts = patterns.first_rows(unit, setting.order)
    for column in setting.columns:
        if not column.is_category or column.hints(Hint.FIXED, Hint.STATUS):
            continue
        if (exposure := _type_with_arms(setting.arm, column)) is not None:
            return Typed(column, exposure)
        width = column.distinct + 1
        pairs = np.unique(unit.codes * width + column.codes)
        reach = np.bincount(pairs % width, minlength=width)[1:] / unit.distinct
        if reach.sum() < 1.005 or reach.min() > NEARLY_ALL:
            continue
        commonest = int(reach.argmax())
        label = column.levels[commonest]
        has_all = reach[commonest] >= NEARLY_ALL
        comes_first = np.mean(column.codes[firsts] == commonest + 1) >= NEARLY_ALL
        has_outcome = any(says(other, Hint.GAIN) for other in column.levels)
        is_named = column.hints(Hint.EVENT) or (has_outcome and says(label, Hint.SEEN))
        if is_named or (
            has_all and comes_first and reach.sum() > 1.05 and not _has_outcome(setting)
        ):
            return Typed(column, label if has_all else None)
    return None


def _type_with_arms(arm: Profile, column: Profile) -> str | None:
    """The one type of row that has an arm, if the others have none."""
    codes = np.unique(column.codes[~arm.blank])
    if len(codes) != 1 or not codes[0] or arm.blank[column.codes == codes[0]].mean() > FEW_BLANKS:
        return None
    return str(column.levels[codes[0] - 1])


def typed_metrics(
    typed: Typed, columns: Sequence[Profile], stated: Sequence[Profile] = ()
) -> list[Metric]:
    """For each type but the exposure, the share of units with one. Sums follow the likeliest."""
    kinds = label_metrics(typed.column, but=typed.exposure)
    amounts = [column for column in stated if column is not typed.column]
    sums = []
    for amount in amounts if stated else filter(is_additive, possible_outcomes(columns)):
        assert amount.numbers is not None
        present = np.unique(typed.column.codes[~amount.blank & (amount.numbers != 0)])
        labels = [typed.column.levels[code - 1] for code in present if code]
        gains = [label for label in labels if says(label, Hint.GAIN) and not is_bad(label)]
        gains = [kind.name for kind in kinds if kind.name in gains][:1] or labels
        if not gains:
            continue
        where = {typed.column.name: gains[0] if len(gains) == 1 else gains}
        keys = {"outcome": Guess(amount.name), "where": Guess(where, "the type that it belongs to")}
        keys |= _summing(amount)
        why = "" if stated else "each unit's total"
        sums.append(Metric(amount.name, why, Section(keys | direction(amount.name))))
    if not stated:
        return [*kinds[:1], *sums, *kinds[1:]]
    return [*sums, *kinds[: typed.column in stated]]


def label_metrics(column: Profile, but: str | None = None) -> list[Metric]:
    """The share with each label: first those that are named like a gain, and then the rarest."""
    counts = dict(zip(column.levels, np.bincount(column.codes)[1:], strict=True))
    labels = sorted(
        (label for label in counts if label != but),
        key=lambda label: (_is_failure(label), not says(label, Hint.GAIN), counts[label]),
    )
    return [
        Metric(
            label,
            f"the share whose {column.name!r} is ever {label!r}",
            Section(
                {
                    "aggregate": Guess("any"),
                    "where": Guess({column.name: label}),
                    "good": Guess("down" if _is_failure(label) else "up", "up or down"),
                }
            ),
        )
        for label in labels
    ]


def _event_types(columns: Sequence[Profile]) -> Profile | None:
    """A column that tells views from purchases, say, in a table of all that users did."""
    for column in columns:
        if column.is_category and not column.hints(Hint.STATUS):
            has_gain = any(says(label, Hint.GAIN) for label in column.levels)
            has_other = any(says(label, Hint.SEEN, Hint.LOSS) for label in column.levels)
            if has_gain and (has_other or column.hints(Hint.EVENT)):
                return column
    return None


def _is_failure(label: str) -> bool:
    return is_bad(label) or label.lower().startswith(("no ", "no_", "not ", "not_"))


def _has_outcome(setting: Setting) -> bool:
    return any(column.named_like_outcome and column.is_filled for column in setting.columns)


def _is_summary(joined: Joined) -> bool:
    """Whether a row says that a unit exists, and not that something happened."""
    return joined.clock is None and joined.link.theirs.is_unique and joined.link.covered > 0.8


def _summing(amount: Profile) -> Keys:
    keys = {"aggregate": Guess("sum", "or count, any, mean or max")}
    if amount.blank.any():
        keys["fill_missing"] = Guess(0, "an event with no amount adds nothing")
    return keys


def _joining(joined: Joined, log_clock: Clock | None, folder: Path) -> Section:
    section = Section({"events": Guess(joined.export.stored.written_from(folder))})
    link = joined.link
    if len(joined.links) > 1:
        choices = [Offer(each.why, {"event_key": Guess(each.theirs.name)}) for each in joined.links]
        ask = f"which column of {joined.export.title!r} is the key? Uncomment one."
        section.questions.append(Question("the events' key", ask, choices))
    elif link.theirs.name != link.ours.name:
        section.keys["event_key"] = Guess(link.theirs.name, link.why)
    clock = joined.clock
    if clock is not None and clock.columns[0].hints(Hint.EARLIER):
        clock = None
    if clock is not None and clock.times.is_clock == (
        log_clock is None or log_clock.times.is_clock
    ):
        section.keys["event_time"] = clock.guess
    elif log_clock is not None:
        section.keys["event_time"] = Guess("none", "they have no time, so all of them count")
    return section


def _where_offers(columns: Sequence[Profile]) -> Iterator[Offer]:
    """A filter on the likeliest category, at its likeliest label."""
    categories = [
        column
        for column in columns
        if column.is_category and not column.hints(Hint.ARM, Hint.GROUP)
        if not any(says(label, Hint.CONTROL) for label in column.levels)
    ]
    if categories:
        column = max(categories, key=lambda each: each.hints(Hint.STATUS, Hint.EVENT))
        counts = dict(zip(column.levels, np.bincount(column.codes)[1:], strict=True))
        label = max(counts, key=lambda each: (says(each, Hint.GAIN), counts[each]))
        why = f"To count only some events, name a label or a list of them. It has {[*counts]}."
        yield Offer(why, {"where": Guess({column.name: label})})
