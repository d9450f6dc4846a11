"""Writing the guesses out as an experiment file."""

import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from dml4ssi.decision.drafting.guesser import Guess
from dml4ssi.decision.drafting.profiles import Profile, profiles_of
from dml4ssi.decision.drafting.roles import guess_roles
from dml4ssi.decision.experiment import FORMAT_VERSION
from dml4ssi.errors import InputError
from dml4ssi.log import Roles
from dml4ssi.log.footers import without_totals
from dml4ssi.output import atomic
from dml4ssi.read.files import find_files
from dml4ssi.read.names import listing
from dml4ssi.read.table import Reading, read_all
from dml4ssi.report.labels import printable

MOST_OFFERED = 4  # guardrails
_ORDER = (
    "effect treatment treated control time end market unit state covariates propensity block "
    "probability balance alternating flip block_column variance drop_missing"
)
_OPENING = """\
# A first draft, from a look at the log alone. Every line marked "guess" may be wrong: check it.
# Lines that start with # are offers. Any flag of the effect's command can be a key.
format_version = {version}
draft = true  # Delete this line once the guesses are checked. Until then there is no verdict.
"""
_ZONES = (
    "# If markets share supply, as a city's zones do, name a file of the zones that touch, or of",
    '# their coordinates. Without a map, say "all"; or "none" if they are apart, as cities are.',
    '# neighbors = "all"',
)
_PLAN = """
# To look before the end, state the plan now, and do not change it once you have looked.
# planned = "14d"
# looks = 14
# If an outcome takes time to mature, as a conversion does, say how long: here, or for one metric.
# window = "7d"
"""


def write_draft(source: Any, out: str, options: Mapping[str, Any]) -> None:
    """A file that is there may have been edited by hand, so it is never replaced."""
    path = Path(out)
    if path.is_file() and path.stat().st_size and not out.startswith("/dev/"):
        raise InputError(f"{out!r} exists already. Delete it, or name another file in --out.")
    text = draft(source, Path() if out.startswith("/dev/") else path.parent, options)
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def draft(source: Any, folder: Path, options: Mapping[str, Any]) -> str:
    """The text of a file that will lie in `folder`. `options` say how to read the log."""
    if not all(path.is_file() for path in find_files(source)[0]):
        raise InputError(
            "An experiment file names its log by a path. Save the log to a file first."
        )
    table, names = read_all(source, Reading(**options))
    table, totals = without_totals(table, Roles((*table.frame.columns,)), drop=True)
    profiles = {column.name: column for column in profiles_of(table)}
    guesses, outcomes = guess_roles(table, [*profiles.values()])
    if totals:
        guesses["drop_missing"] = Guess(True, "the table ends in a row of totals")
    sources = source if isinstance(source, list) else [source]
    paths = [_relative(path, folder) for path in sources]
    log = paths if len(paths) > 1 else paths[0]
    lines = [_OPENING.format(version=FORMAT_VERSION)]
    lines.append(f"log = {_value(log)}  # from this file's folder")
    lines += [f"{key} = {_value(value)}" for key, value in options.items()]
    if "treatment" not in guesses:
        guesses["effect"] = Guess("direct", 'or "global" or "long-run"')
        guesses["treatment"] = Guess("arm", "no column looks like the arms: name it", used=False)
    lines += [_line(key, guesses[key]) for key in _ORDER.split() if key in guesses]
    if guesses["effect"].value == "global":
        lines.append('# carryover = "20m"  # State it if you know it. Else each run chooses one.')
    if guesses["effect"].value == "global" and "market" in guesses:
        lines += _ZONES
    if unread := [name for name in names if name not in profiles]:
        lines.append(f"# These columns could not be read: {printable(listing(unread))}")
    return "\n".join([*lines, _PLAN, *_metrics(outcomes)])


def _relative(path: str, folder: Path) -> str:
    if path.startswith("~") or Path(path).is_absolute():
        return path
    return Path(os.path.relpath(path, folder.resolve())).as_posix()


def _metrics(outcomes: Sequence[Profile]) -> Iterator[str]:
    if not outcomes:
        yield "# No column looks like an outcome. Name one here, and remove the marks."
        yield from ("# [metrics.outcome]", '# good = "up"', '# role = "goal"', "")
    for place, outcome in enumerate(outcomes[: 1 + MOST_OFFERED]):
        yield from _metric(outcome, is_goal=place == 0)


def _metric(outcome: Profile, is_goal: bool) -> Iterator[str]:
    """The lines of the goal, or those of a guardrail, which is only offered in comments."""
    good = "down" if outcome.hints("down") and not outcome.hints("up") else "up"
    why = "by its name" if outcome.named_like_outcome else "as it holds numbers"
    key = outcome.name if re.fullmatch(r"[A-Za-z0-9_-]+", outcome.name) else _value(outcome.name)
    header = f"[metrics.{key}]  # guess: an outcome, {why}"
    if is_goal:
        yield header
        yield 'kind = "mean"  # or total, count, ratio or quantile'
    else:
        yield f"# {header}"
        yield '# kind = "mean"'
    yield _line("good", Guess(good, "up or down", used=is_goal))
    yield _line(
        "role", Guess("goal" if is_goal else "guardrail", "goal or guardrail", used=is_goal)
    )
    yield "" if is_goal else '# margin = "2%"  # The most that it may lose: yours to decide.\n'


def _line(key: str, guess: Guess) -> str:
    line = f"{key} = {_value(guess.value)}  # guess: {printable(guess.why)}"
    return line if guess.used else f"# {line}"


def _value(value: object) -> str:
    """As TOML, which shares JSON's forms, with what cannot be seen written as escapes."""
    text = json.dumps(value, ensure_ascii=False)
    return "".join(char if char.isprintable() else f"\\U{ord(char):08x}" for char in text)
