"""An experiment's file, read and checked before any of the log is."""

import math
import os
import re
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any, get_args

from dml4ssi.analysis.measures import MEASURE_KEYS
from dml4ssi.decision.metric_keys import Keys, metric_keywords
from dml4ssi.decision.paths import input_paths, with_paths_from
from dml4ssi.design.switchback import design_of
from dml4ssi.effects import COMMANDS
from dml4ssi.errors import InputError, require_between, require_choice, suggestion, within
from dml4ssi.inference.metrics import choose_metric
from dml4ssi.keywords.declaration import Form
from dml4ssi.keywords.designs import DESIGN_FLAGS
from dml4ssi.keywords.shared import EventOptions, MetricOptions
from dml4ssi.keywords.types import MetricName
from dml4ssi.log.roles import names
from dml4ssi.read.names import listing, quoted
from dml4ssi.read.table import Source

FORMAT_VERSION = 1
MOST_BYTES = 1 << 20
GOAL, GUARDRAIL = "goal", "guardrail"

# The keys that belong to the file itself, to a metric's table, and to either.
_FILE_KEYS = {"format_version", "title", "draft", "log", "effect", "treatment", "accept", "metrics"}
_METRIC_OPTIONS = {*MetricOptions.__annotations__} - {"metric"}  # which a file calls kind
_METRIC_KEYS = {"outcome", "numerator", "kind", "good", "role", "margin", *_METRIC_OPTIONS}
_EITHER_KEYS = {  # a metric's own wins
    *("covariates", "segment", "carryover", "reach", "window", "accept"),
    *("fill_missing", "lookback", *EventOptions.__annotations__),
}
_BARRED_KEYS = {  # an effect's keywords that a file may not give, and why
    "estimator": "no verdict rests on a baseline",
    "horizon": "no verdict rests on a baseline",
    "metric": "each metric has a table of its own, such as [metrics.fare], and a kind",
}
FORMS = {
    **{
        name: keyword.form
        for effect in COMMANDS.values()
        for name, keyword in effect.interface.flags.items()
    },
    "title": Form.TEXT,
    "draft": Form.SWITCH,
    "log": Form.PATH,
    "accept": Form.TEXTS,
    "numerator": Form.TEXT,
    "outcome": Form.COLUMN,  # a metric has one
}
_IF_DRAFTED = " If dml4ssi init drafted it, see its lines marked OPEN."
_PERCENTAGE = re.compile(r"\s*([0-9]*\.?[0-9]+)\s*%\s*")


@dataclass(frozen=True)
class Metric:
    name: str
    role: str
    good: str  # "up" or "down"
    margin: float  # a guardrail's greatest loss, or a goal's least gain
    relative: bool  # the margin is a share of the control level
    accept: tuple[str, ...]
    keywords: Mapping[str, Any]  # all that its effect's function gets


@dataclass(frozen=True)
class Experiment:
    title: str | None
    effect: str
    log: Source
    metrics: tuple[Metric, ...]
    draft: bool
    inputs: tuple[str, ...]  # the paths that a run reads
    arms: tuple[str, ...] = ()  # the treated arms' labels, if the file lists them


def read_experiment(source: Any, log: Source = None) -> Experiment:
    """From a file's path, or from a mapping of its keys. `log` takes the place of the file's."""
    if isinstance(source, Mapping):
        return _experiment(source, Path(), log)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"The experiment must be a path or a mapping, not {type(source).__name__}."
        )
    path = Path(os.path.expanduser(source))  # noqa: PTH111  (Path.expanduser can raise)
    with within(repr(str(path))):
        experiment = _experiment(_load(path), path.parent, log)
    return replace(experiment, inputs=(str(path), *experiment.inputs))


def _load(path: Path) -> dict[str, Any]:
    if_a_log = "If this is a log, dml4ssi init drafts its experiment file."
    try:
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read it: {cause}. dml4ssi init drafts such a file.") from error
    if len(content) > MOST_BYTES:
        raise InputError(f"It is far too long for an experiment file. {if_a_log}")
    try:
        is_utf16 = content.startswith((b"\xff\xfe", b"\xfe\xff"))  # as Windows PowerShell writes
        return tomllib.loads(content.decode("utf-16" if is_utf16 else "utf-8-sig"))
    except UnicodeError:
        raise InputError(f"It is not UTF-8 text. Save it as that. {if_a_log}") from None
    except (ValueError, RecursionError) as error:
        hint = if_a_log
        if path.suffix == ".toml":
            hint = "Text goes in quotes, and a path with backslashes in single ones."
        raise InputError(f"It is not valid TOML: {error}. {hint}") from None


def _experiment(given: Mapping[str, Any], folder: Path, log: Source) -> Experiment:
    from_caller = {} if log is None else {"log": log}  # so not relative to the file's folder
    _require_valid_keys({**given, **from_caller})
    given = with_paths_from(folder, given, FORMS) | with_paths_from(Path(), from_caller, FORMS)

    not_inherited = _FILE_KEYS - {"treatment", "accept"}
    shared = {key: value for key, value in given.items() if key not in not_inherited}
    if design_keys := {key: shared.pop(key) for key in DESIGN_FLAGS if key in shared}:
        shared["design"] = design_of(design_keys)
    arms = _listed_arms(given)
    if len(arms) > 1:
        shared["level"] = _level_for_each(given, len(arms))
    metrics = []
    tables = {str(name): table for name, table in given["metrics"].items()}
    for name in tables:
        with within(f"[metrics.{quoted(name)}]"):
            metrics.append(_metric(name, tables, shared))
    if all(metric.role != GOAL for metric in metrics):
        raise InputError('No metric has role = "goal". A launch needs one to win.')
    return Experiment(
        title=given.get("title"),
        effect=given["effect"],
        log=given.get("log"),
        metrics=tuple(metrics),
        draft=given.get("draft", False),
        inputs=tuple(dict.fromkeys(input_paths(given, FORMS))),
        arms=arms,
    )


def _listed_arms(given: Mapping[str, Any]) -> tuple[str, ...]:
    treated = given.get("treated")
    return tuple(map(str, treated)) if isinstance(treated, list | tuple) else ()


def _level_for_each(given: Mapping[str, Any], arms: int) -> float:
    """Any one arm may be launched, so they share the error rate (Bonferroni)."""
    level = given.get("level", COMMANDS[given["effect"]].interface.keywords["level"].default)
    require_between("level", level, 0, 1)
    return 1 - (1 - float(level)) / arms


def _require_valid_keys(given: Mapping[str, Any]) -> None:
    """Every key is known, in its place, of its type and of use to the effect."""
    top_level = {key for effect in COMMANDS for key in _top_level_keys(effect)}
    _require_version(given)
    _require_known(given, top_level, _METRIC_KEYS, "in a metric's table, such as [metrics.fare]")
    tables = given.get("metrics")
    if not isinstance(tables, Mapping) or not tables:
        raise InputError(
            f"It names no metric. Give each a table, such as [metrics.fare].{_IF_DRAFTED}"
        )
    for name, table in tables.items():
        with within(f"[metrics.{quoted(str(name))}]"):
            if not isinstance(table, Mapping):
                raise InputError("A metric is a table of keys, such as good and role.")
            _require_known(
                table, _METRIC_KEYS | _EITHER_KEYS, top_level, "above the first [metrics] table"
            )
    # A schedule gives the arms, so that a metric's events need no other log.
    has_schedule = "schedule" in given
    all_have_events = all({"events", "numerator"} & {*given, *table} for table in tables.values())
    needs = {
        "log": not (has_schedule and all_have_events),
        "effect": True,
        "treatment": not has_schedule,
    }
    required = (key for key, is_needed in needs.items() if is_needed)
    _require_present(given, *required, hint=_IF_DRAFTED)
    effect = given["effect"]
    require_choice("effect", effect, COMMANDS)
    used = {*given, *(key for table in tables.values() for key in table)}
    of_other_effects = top_level - _top_level_keys(effect)
    for key in of_other_effects & used:
        effects = listing(other for other in COMMANDS if key in _top_level_keys(other))
        raise InputError(f"{key} does not apply to effect = {effect!r}, only to {effects}.")


def _top_level_keys(effect: str) -> set[str]:
    """The keys above the tables: the flags of the effect's command, and the file's own."""
    flags = set(COMMANDS[effect].interface.flags)
    return (flags - _METRIC_KEYS - set(_BARRED_KEYS)) | _FILE_KEYS


def _require_version(given: Mapping[str, Any]) -> None:
    version = given.get("format_version")
    if version is None:
        raise InputError(
            f"It has no format_version. Start it with format_version = {FORMAT_VERSION}."
        )
    if version != FORMAT_VERSION or isinstance(version, bool):
        raise InputError(
            f"It has format_version {version!r}, and this release reads {FORMAT_VERSION}, "
            "without quotes. If it was written for a later release, upgrade dml4ssi."
        )


def _require_present(given: Mapping[str, Any], *keys: str, hint: str = "") -> None:
    if missing := [key for key in keys if key not in given]:
        raise InputError(f"It lacks {' and '.join(missing)}.{hint}")


def _require_known(
    given: Mapping[str, Any], known: Collection[str], elsewhere: Collection[str], place: str
) -> None:
    """Every key is `known`. Those of `elsewhere` are refused as belonging in `place`."""
    for key, value in given.items():
        if key in known:
            _require_type(key, value)
        elif key in elsewhere:
            raise InputError(f"{key} belongs {place}.")
        elif key in _BARRED_KEYS:
            raise InputError(f"There is no key {key!r}: {_BARRED_KEYS[key]}.")
        else:
            hint = suggestion(str(key), sorted(known)) or suggestion(str(key), sorted(elsewhere))
            if isinstance(value, Mapping) and "metrics" not in hint:
                hint = " Only metrics have tables. Other keys stand above the first of those."
            raise InputError(f"There is no key {quoted(str(key))}.{hint}")


def _require_type(key: str, value: object) -> None:
    form = FORMS.get(key)
    if form is Form.PATH or key in ("metrics", "cluster"):  # a mapping may give a table or a client
        return
    items = value if isinstance(value, list | tuple) else [value]
    if form in (Form.SWITCH, Form.ON_OFF):
        expected = "true or false, without quotes"
        fits = isinstance(value, bool)
    elif key == "denominator" and isinstance(value, Mapping):
        _require_known(value, MEASURE_KEYS, _METRIC_KEYS, "in the ratio's own table")
        return
    elif form is Form.FILTER:
        expected = 'a table of columns and values, such as { status = "paid" }'
        fits = isinstance(value, Mapping)
    elif form in (Form.COLUMN, Form.TEXT):
        expected = "text in quotes"
        fits = isinstance(value, str)
    elif form is Form.MAP:
        expected = 'a path in quotes, "all", "none", a list of pairs or a table'
        fits = not isinstance(value, int | float | date)
    elif form is Form.REACH:
        expected = 'a number, or text such as "3km"'
        fits = isinstance(value, str | int | float) and not isinstance(value, bool)
    elif form is Form.INSTANT:
        expected = "a date or a time, such as 2026-05-04"
        fits = isinstance(value, str | int | float | date) and not isinstance(value, bool)
    elif form in (Form.COLUMNS, Form.MOMENT, Form.TEXTS):
        expected = "text, or a list of it"
        fits = all(isinstance(item, str) and item.strip() for item in items)
    else:
        expected = "a number or text"
        is_label = form in (Form.LABEL, Form.LABELS)  # an arm may be called true
        wrong_types = Mapping | list if is_label else Mapping | list | bool
        fits = not any(isinstance(item, wrong_types) for item in items)
    if not fits:
        raise InputError(f"{key} takes {expected}, not {value!r:.60}.")


def _metric(name: str, tables: Mapping[str, Keys], shared: Keys) -> Metric:
    given = tables[name]
    _require_present(given, "good", "role")
    require_choice("good", given["good"], ("up", "down"))
    require_choice("role", given["role"], (GOAL, GUARDRAIL))
    keywords = metric_keywords(name, tables, shared)
    keywords = {k: v for k, v in keywords.items() if k not in ("good", "role", "margin")}
    kind = keywords["metric"] = keywords.pop("kind", "mean")
    require_choice("kind", kind, get_args(MetricName))
    per = None if "aggregate" in keywords else keywords.get("per")  # a switchback's sum is a total
    choose_metric(kind, per, keywords.get("denominator"), keywords.get("quantile"))
    keywords.pop("accept", None)
    accept = (*names("accept", shared.get("accept")), *names("accept", given.get("accept")))
    margin, relative = _margin(given)
    return Metric(
        name=name,
        role=given["role"],
        good=given["good"],
        margin=margin,
        relative=relative,
        accept=accept,
        keywords=keywords,
    )


def _margin(given: Mapping[str, Any]) -> tuple[float, bool]:
    """The margin's size, and whether it is a share of the control level."""
    forms = '"2%" of the control level, or a number in its own unit'
    margin = given.get("margin", 0)
    percentage = _PERCENTAGE.fullmatch(margin) if isinstance(margin, str) else None
    size = float(percentage[1]) / 100 if percentage else margin
    if not isinstance(size, int | float) or not 0 <= size < math.inf:
        raise InputError(f"margin is a size without a sign: {forms}. It is not {margin!r:.60}.")
    if given["role"] == GUARDRAIL and not size:
        raise InputError(
            f"A guardrail needs a margin, the most that it may lose: {forms}. No log can show a "
            "loss to be exactly nothing."
        )
    return float(size), bool(percentage and size)
