"""The steps from the user's paths and answers to a draft."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from dml4ssi.decision.drafting.answers import Answers, checked, column_of
from dml4ssi.decision.drafting.arms import Candidate
from dml4ssi.decision.drafting.clocks import find_end, start_of_arms
from dml4ssi.decision.drafting.controls import control_section
from dml4ssi.decision.drafting.design import Setting, design_section
from dml4ssi.decision.drafting.events import find_typed
from dml4ssi.decision.drafting.experiments import asking_which, experiment_column
from dml4ssi.decision.drafting.joining import Joins, find_joins, job_end
from dml4ssi.decision.drafting.layout import Layout, find_layout
from dml4ssi.decision.drafting.lines import Draft, Guess, Keys, Metrics, Question, Section, one_of
from dml4ssi.decision.drafting.metrics import Material, guess_metrics, unclear_blanks
from dml4ssi.decision.drafting.offers import covariate_offers, plan_offers, start_offers
from dml4ssi.decision.drafting.outcomes import blanks_question, possible_outcomes
from dml4ssi.decision.drafting.profiles import Profile
from dml4ssi.decision.drafting.schedules import (
    Scheduled,
    by_the_schedules_names,
    find_scheduled,
    has_own_names,
    scheduled_section,
)
from dml4ssi.decision.drafting.sources import Export, find_tables, read_export
from dml4ssi.decision.drafting.vocabulary import Hint, says
from dml4ssi.read.names import listing
from dml4ssi.read.table import Reading

_ORDER = (
    "effect treatment treated control time end market unit key exposure state propensity "
    "schedule events event_time event_key block_column variance since drop_missing"
)
_NAMING_KEYS = ("time", "end", "market", "unit", "key", "state", "propensity", "block_column")
_NO_ARM = Question(
    "the arm", "no column looks like the arms. Draft again, and name it with --treatment.", []
)


def make_draft(
    paths: Sequence[str], folder: Path, answers: Answers, options: Mapping[str, Any]
) -> Draft:
    """For a file that will lie in `folder`. `options` say how to read the tables."""
    reading = Reading(**options)
    stored = find_tables(paths, reading)
    exports = [read_export(table, reading, whole=len(stored) == 1) for table in stored]
    answers = checked(answers, exports)
    layout = find_layout(exports, answers)
    if scheduled := find_scheduled(layout, answers):
        top, material = _under_schedule(scheduled, answers, folder)
    elif layout.arms:
        top, material = _with_arms(layout, answers, folder)
    else:
        top = Section(questions=[_NO_ARM])
        material = Material(layout.log, layout.clock, _free_columns(layout, answers), folder)
    for name in answers.time:
        column_of(material.log, name, "time")
    if material.clock is not None:
        top.keys["time"] = material.clock.guess

    metrics = guess_metrics(material, answers.outcomes)
    top |= _row_key(material, metrics) | _blanks(top, material, metrics)
    top = _for_one_experiment(top, material, metrics)
    top.offers += covariate_offers(_unused(material, metrics), material.joins.attributes, folder)
    top.offers += start_offers(material.clock, material.joins.events)
    top.offers += plan_offers(material.clock, metrics)
    if answers.unit is not None and top.value("effect") == "global":
        top.notes.append("A switchback randomises blocks of time, so it takes no unit.")
    top.notes += _notes(exports, material, top, metrics)
    source = Guess(material.log.stored.written_from(folder), _why_the_log(exports, scheduled))
    keys = {"log": source, **{key: Guess(value) for key, value in options.items()}, **top.keys}
    if scheduled and has_own_names(scheduled):
        keys = by_the_schedules_names(scheduled, keys)
    top.keys = {key: keys[key] for key in ("log", *options, *_ORDER.split()) if key in keys}
    return Draft(top, metrics)


def _free_columns(layout: Layout, answers: Answers) -> list[Profile]:
    """The log's columns that are neither its time nor stated to have a role."""
    taken = [*map(layout.log.named, answers.names), *(layout.clock.columns if layout.clock else ())]
    return [column for column in layout.log.columns if column not in taken]


def _with_arms(layout: Layout, answers: Answers, folder: Path) -> tuple[Section, Material]:
    """The joins follow from the likeliest arms. Each candidate for those has its own design."""
    log, clock = layout.log, layout.clock
    unit = None if answers.unit is None else column_of(log, answers.unit, "unit")
    free = _free_columns(layout, answers)
    is_named = any(column.named_like_outcome for column in possible_outcomes(free))
    setting = Setting(
        log, layout.arms[0].column, clock, free, unit, is_named or bool(answers.outcomes)
    )
    in_blocks = bool(layout.others) and design_section(setting).value("effect") == "global"
    joins = find_joins(setting, layout.others, in_blocks)
    typed = None if joins.events or in_blocks else find_typed(setting)
    setting = replace(setting, end=None if typed else _end(setting, joins))
    if (typed or joins.events or joins.attributes) and not (joins.by_row or in_blocks):
        setting = replace(setting, joined_unit=joins.key or setting.unit)
    if typed or (joins.events and not joins.by_row):
        setting = replace(setting, is_by_unit=True, end=None)

    readings = [_reading(layout, replace(setting, arm=arm.column), arm) for arm in layout.arms]
    top = readings[0] if layout.is_sure else _open_arm(layout, readings)
    if joins.by_row and joins.key and joins.events:
        top.keys["key"] = Guess(joins.key.name, "it names each row, and the events have it too")
    if typed and typed.exposure:
        why = "nearly every unit has such a row"
        top.keys["exposure"] = Guess({typed.column.name: typed.exposure}, why)
    taken = {*_columns_named(readings[0]), *_columns_named(top, but="treatment")}
    columns = [column for column in setting.columns if column.name not in taken]
    return top, Material(
        log,
        clock,
        columns,
        folder,
        unit=log.named(str(top.value("unit"))) if top.value("effect") == "direct" else None,
        row_id=next(filter(_is_row_id, columns), None),
        typed=typed,
        joins=joins,
        has_rival_state=any(not says(name, Hint.STATE) for name in _values(top.keys, "state")),
        rival_arms=[arm.column for arm in layout.arms[1:]],
        counts_rows=top.value("effect") == "global" and bool(clock and clock.times.is_clock),
    )


def _reading(layout: Layout, setting: Setting, arm: Candidate) -> Section:
    why = arm.why if arm.signs and layout.is_sure else ""
    treatment = Section({"treatment": Guess(arm.column.name, why)})
    return treatment | control_section(layout.log.table, arm.column) | design_section(setting)


def _open_arm(layout: Layout, readings: Sequence[Section]) -> Section:
    ask = "which column holds the arms? Uncomment one, or draft again with --treatment."
    if layout.elsewhere:
        ask += f" That is the way if it is in another table: {listing(layout.elsewhere, 4)}."
    whys = [f"it is {arm.column.name!r} ({arm.why})" for arm in layout.arms]
    return one_of("the arm", ask, [*zip(whys, readings, strict=True)], always="treatment")


def _under_schedule(
    scheduled: Scheduled, answers: Answers, folder: Path
) -> tuple[Section, Material]:
    log, top = scheduled.log.whole(), scheduled_section(scheduled, answers, folder)
    taken = {*_columns_named(top), *(column.name for column in scheduled.clock.columns)}
    columns = [c for c in log.columns if c.name not in taken and c is not scheduled.logged_arm]
    return top, Material(log, scheduled.clock, columns, folder, counts_rows=True)


def _end(setting: Setting, joins: Joins) -> Guess | None:
    if setting.clock is None:
        return None
    end = find_end(setting.log, setting.clock)
    if end is None and joins.by_row and len(joins.events) == 1:
        end = job_end(joins.events[0], setting.clock)
    return Guess(end.name, "its name, and it comes shortly after the time") if end else None


def _columns_named(section: Section, but: str = "") -> Iterator[str]:
    """Those that any of its lines gives a role, set or offered."""
    choices = [choice for question in section.questions for choice in question.choices]
    for keys in (section.keys, *(offer.keys for offer in (*choices, *section.offers))):
        for key in {"treatment", *_NAMING_KEYS} & {*keys} - {but}:
            yield from _values(keys, key)


def _values(keys: Keys, key: str) -> list[str]:
    value = keys[key].value if key in keys else []
    return [*map(str, value if isinstance(value, list) else [value])]


def _is_row_id(column: Profile) -> bool:
    is_named = column.hints(Hint.LABEL, Hint.USER, Hint.REQUEST)
    return is_named and column.is_discrete and column.is_unique and not column.blank.any()


def _row_key(material: Material, metrics: Metrics) -> Section:
    """A label of the log's own becomes an outcome of each row by way of the row's id."""
    keys: Keys = {}
    sections = [metric.section for metric in (*metrics.goals, *metrics.others)]
    uses_labels = any("where" in each.keys and "events" not in each.keys for each in sections)
    if uses_labels and material.row_id and not (material.typed or material.joins.events):
        keys["key"] = Guess(material.row_id.name, "it names each row")
    return Section(keys)


def _for_one_experiment(top: Section, material: Material, metrics: Metrics) -> Section:
    arm = material.log.named(str(top.value("treatment")))
    column = arm and experiment_column(arm, material.columns)
    if column is None:
        return top
    sections = [metric.section for metric in (*metrics.goals, *metrics.others)]
    all_joined = all("aggregate" in section.keys for section in sections)
    return asking_which(top, column, can_filter=all_joined and top.value("effect") != "global")


def _blanks(top: Section, material: Material, metrics: Metrics) -> Section:
    """Rows with no arm, time or unit have to go. But that key would drop blank outcomes too."""
    log = material.log
    needed = [top.value(key) for key in ("treatment", "unit")]
    columns = [*filter(None, (log.named(name) for name in needed if isinstance(name, str)))]
    if material.typed is not None:
        columns = [column for column in columns if column.name != top.value("treatment")]
    drop: Keys = {}
    arm = log.named(str(top.value("treatment")))
    if arm in columns and (start := start_of_arms(arm, material.clock)):
        drop["since"] = Guess(start, "the rows before it have no arm")
        columns.remove(arm)
    columns += material.clock.columns if material.clock else ()
    if blank := [column.name for column in columns if column.blank.any()]:
        drop["drop_missing"] = Guess(True, f"some rows lack {listing(blank)}")
    elif log.has_totals:
        drop["drop_missing"] = Guess(True, "the table ends in a row of totals")
    if unclear := unclear_blanks(material, metrics.goals):
        return Section(questions=[blanks_question(unclear, drop)])
    for choice in (each for question in top.questions for each in question.choices):
        arms = [log.named(name) for name in _values(choice.keys, "treatment")]
        if "drop_missing" not in drop and any(arm and arm.blank.any() for arm in arms):
            choice.keys["drop_missing"] = Guess(True, "some rows lack it")
    return Section(drop)


def _unused(material: Material, metrics: Metrics) -> list[Profile]:
    names = {metric.name for metric in (*metrics.goals, *metrics.others)}
    taken = [*material.rival_arms, material.row_id]
    return [each for each in material.columns if each.name not in names and each not in taken]


def _why_the_log(exports: Sequence[Export], scheduled: Scheduled | None) -> str:
    if len(exports) == 1:
        return ""
    return "its rows came under the schedule" if scheduled else "it holds the arms"


def _notes(
    exports: Sequence[Export], material: Material, top: Section, metrics: Metrics
) -> Iterator[str]:
    """Nothing is passed over in silence."""
    log, attributes = material.log, material.joins.attributes
    if unread := [name for name in log.stored.names if log.named(name) is None]:
        yield f"These columns could not be read: {listing(unread)}."
    lines = [top.keys, *(offer.keys for offer in top.offers)]
    lines += [metric.section.keys for metric in (*metrics.goals, *metrics.others)]
    sources = [
        keys[key].value for keys in lines for key in {"events", "attributes", "schedule"} & {*keys}
    ]
    for export in exports:
        if export.stored == log.stored or export.stored.written_from(material.folder) in sources:
            continue
        if attributes is not None and export is attributes.export:
            yield (
                f"{export.title!r} has a row for each unit, by {attributes.link.theirs.name!r}. "
                "Name it in attributes if any of its columns was fixed before the treatment."
            )
        else:
            yield f"The table {export.title!r} is not used. Its key has to be written as the log's."
