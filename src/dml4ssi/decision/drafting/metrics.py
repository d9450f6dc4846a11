"""Choosing the goal among the metrics of all the tables, or leaving it open."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from dml4ssi.decision.drafting import outcomes
from dml4ssi.decision.drafting.clocks import Clock
from dml4ssi.decision.drafting.events import (
    Typed,
    event_amounts,
    label_metrics,
    table_metrics,
    typed_metrics,
)
from dml4ssi.decision.drafting.joining import Joined, Joins
from dml4ssi.decision.drafting.lines import Guess, Metric, Metrics, Section
from dml4ssi.decision.drafting.profiles import Profile
from dml4ssi.decision.drafting.sources import Export
from dml4ssi.decision.drafting.vocabulary import Hint, is_bad, says
from dml4ssi.errors import InputError

MOST_OFFERED = 6
ROWS = Metric(
    "rows",
    "how many rows come in an hour",
    Section({"kind": Guess("count"), "good": Guess("up", "up or down")}),
)


@dataclass(frozen=True)
class Material:
    """What metrics can be made from."""

    log: Export
    clock: Clock | None
    columns: Sequence[Profile]  # the log's that have no other role
    folder: Path
    unit: Profile | None = None
    row_id: Profile | None = None  # that lets a column of labels become an outcome
    typed: Typed | None = None
    joins: Joins = Joins()  # noqa: RUF009  (it is immutable)
    has_rival_state: bool = False  # a column that is taken for a state might be the outcome
    rival_arms: Sequence[Profile] = ()
    counts_rows: bool = False  # as a switchback in clock time can


def guess_metrics(material: Material, stated: Sequence[str]) -> Metrics:
    goals, others = _guessed(material)
    if stated:
        goals, others = [*_stated(material, stated)], [*goals, *others]
        others = [metric for metric in others if all(metric.name != goal.name for goal in goals)]
    if goals:  # a column that may hold the arms is no guardrail
        arms = {column.name for column in material.rival_arms}
        others = [metric for metric in others if metric.name not in arms]
    offered = [*filter(None, (_as_offer(material, metric, bool(goals)) for metric in others))]
    if material.counts_rows:
        offered.insert(MOST_OFFERED - 1, ROWS)
    named = _named_apart([*goals, *offered[:MOST_OFFERED]])
    return Metrics(named[: len(goals)], named[len(goals) :])


def unclear_blanks(material: Material, metrics: Sequence[Metric]) -> list[Profile]:
    """The log's columns that these metrics use, and whose blanks may or may not be zeros."""
    own = [metric for metric in metrics if not {"events", "where"} & {*metric.section.keys}]
    columns = [material.log.named(metric.name) for metric in own]
    return [
        column
        for column in columns
        if column
        and column.numbers is not None
        and outcomes.has_unclear_blanks(material.log, column)
    ]


def _guessed(material: Material) -> tuple[list[Metric], list[Metric]]:
    """The goals, if any are clear, and the rest."""
    if material.typed is not None:
        own = typed_metrics(material.typed, material.columns)
        is_clear = len(own) == 1 or says(own[0].name, Hint.GAIN)
    else:
        own, is_clear = _own_metrics(material)
    tables = sorted(material.joins.events, key=_promise, reverse=True)
    joined = [table_metrics(table, material.clock, material.folder) for table in tables]
    further = [metric for metrics in joined for metric in metrics]
    has_own_goal = is_clear and says(own[0].name, Hint.GAIN, Hint.SCORE, Hint.DELAY)
    if not tables or (has_own_goal and _promise(tables[0]) <= 0):
        count = int(is_clear)
        return own[:count], [*own[count : count + 1], *further, *own[count + 1 :]]
    if len(tables) > 1 and _promise(tables[0]) <= 0 and _promise(tables[1]) == _promise(tables[0]):
        return [], [*further, *own]
    named = [metric for metric in own if says(metric.name, Hint.GAIN, Hint.LOSS, Hint.DELAY)]
    goals = [metric for metric in joined[0][:2] if _is_clear_in(tables[0], metric, joined[0][0])]
    return goals, [*(metric for metric in further if metric not in goals), *named]


def _own_metrics(material: Material) -> tuple[list[Metric], bool]:
    """Those of the log's columns, and whether the first is clearly the outcome."""
    columns = outcomes.possible_outcomes(material.columns)
    columns.sort(key=lambda column: column in material.rival_arms)
    metrics = [_column_metric(material, column) for column in columns]
    if columns and columns[0] not in material.rival_arms:
        first = columns[0]
        is_only = len(columns) == 1 and not material.has_rival_state
        if first.named_like_outcome:
            named = [
                metric
                for metric, each in zip(metrics, columns, strict=True)
                if each.named_like_outcome
            ]
            return (named if len(named) > 1 else metrics), True
        if is_only and not (first.named_as_fixed or first.hints(Hint.TRAIT)):
            return metrics, True
    statuses = [each for each in material.columns if each.is_category and each.hints(Hint.STATUS)]
    if statuses and (material.row_id or material.unit):
        shares = label_metrics(statuses[0])
        return [*shares, *metrics], says(shares[0].name, Hint.GAIN)
    return metrics, False


def _column_metric(material: Material, column: Profile) -> Metric:
    is_summed = material.unit is not None and outcomes.is_repeated_by_join(column, material.unit)
    metric = outcomes.column_metric(material.log, column, is_summed)
    time = outcomes.time_beside(material.log, column)
    if is_summed and time and material.clock and time not in material.clock.columns:
        metric.section.keys["event_time"] = Guess(time.name, "it is blank where the outcome is")
    return metric


def _promise(table: Joined) -> int:
    """How much its name and its columns' names are those of what a team wants more of."""
    if is_bad(table.export.title):
        return -1
    has_amount = any(
        column.named_like_outcome and column.numbers is not None and column.hints(Hint.GAIN)
        for column in table.columns
    )
    return says(table.export.title, Hint.GAIN) + 2 * has_amount


def _is_clear_in(table: Joined, metric: Metric, first: Metric) -> bool:
    """A sum is no goal if it is only one of several columns that no name tells apart."""
    if "where" in metric.section.keys and "outcome" not in metric.section.keys:
        return metric is first  # of several types of event
    if "outcome" not in metric.section.keys:
        return True
    amounts = event_amounts(table)
    with_decimals = [amount for amount in amounts if not amount.is_discrete]
    stands_out = len(amounts) == 1 or amounts[0].named_like_outcome or len(with_decimals) == 1
    return metric is first and stands_out


def _stated(material: Material, names: Sequence[str]) -> Iterator[Metric]:
    tables = [*material.joins.events, *filter(None, [material.joins.attributes])]
    for name in names:
        holding = [table for table in tables if table.export.named(name)]
        if column := material.log.named(name):
            yield from _stated_in_log(material, column)
        elif holding:
            table = max(holding, key=_promise)
            column = _numeric(table.export.named(name))
            yield from table_metrics(table, material.clock, material.folder, [column])
        else:
            raise InputError(
                f"--outcome names {name!r}, but its table shares no key with the log, "
                f"{material.log.title!r}. Name the log's key with --unit, or the log's arms with "
                "--treatment. The keys have to be written alike in both tables."
            )


def _stated_in_log(material: Material, column: Profile) -> list[Metric]:
    typed = material.typed
    if typed is not None and (column is typed.column or column.numbers is not None):
        return typed_metrics(typed, material.columns, [column])
    if column.is_category and (material.row_id or material.unit):
        return label_metrics(column)[:1]
    return [_column_metric(material, _numeric(column))._replace(why="")]


def _numeric(column: Profile | None) -> Profile:
    assert column is not None
    if column.numbers is None:
        raise InputError(f"--outcome names {column.name!r}, which holds no numbers. Name another.")
    return column


def _as_offer(material: Material, metric: Metric, has_goal: bool) -> Metric | None:
    """An offer has no questions of its own, so it takes the likeliest answer to each."""
    keys = {**metric.section.keys}
    for question in metric.section.questions:
        keys |= {
            key: Guess(guess.value, "check it") for key, guess in question.choices[0].keys.items()
        }
    for column in unclear_blanks(material, [metric]):
        if has_goal and column.hints(Hint.SCORE, Hint.DELAY):
            return None
        keys["fill_missing"] = Guess(0, "only if a blank means that nothing happened")
    return metric._replace(section=Section(keys))


def _named_apart(metrics: Sequence[Metric]) -> list[Metric]:
    """Two tables may have a column of the same name."""
    named: dict[str, Metric] = {}
    for metric in metrics:
        name, keys = metric.name, metric.section.keys
        while name in named:
            name += "_2"
        has_no_column = keys.get("aggregate", Guess("")).value in ("any", "count") or "kind" in keys
        if name != metric.name and not has_no_column:
            keys = {"outcome": Guess(metric.name), **keys}
        named[name] = Metric(name, metric.why, replace(metric.section, keys=keys))
    return [*named.values()]
