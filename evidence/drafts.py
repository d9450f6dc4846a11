"""How often `dml4ssi init` is right, leaves something open, or is wrong.

The public exports are read from the folder that DML4SSI_EXPORTS names.
"""

import os
import re
import tomllib
from collections import Counter
from contextlib import chdir
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import dml4ssi as ssi
from dml4ssi.decision.drafting.answers import Answers
from dml4ssi.decision.drafting.draft import make_draft
from dml4ssi.decision.drafting.text import text_of
from dml4ssi.inference.check_warning import without_check_warnings
from evidence.shapes import SHAPES, STYLES, write_case
from evidence.tables import markdown, publish

SEEDS = range(2000, 2010)  # which no rule was tuned on
RIGHT, OPEN, WRONG = "right", "open", "wrong"
_OFFERED = re.compile(r"# (\w+ = |\[)")
_RECOGNISED = ("0", "false", "off", "control")  # as the control, by a run itself
PUBLIC = {
    "ab_data.csv.zip": "−0.0015",
    "hillstrom.csv.gz": "0.77 and 0.42",
    "fastfood.csv": "−108,000 for promotion 2",
    "globox": "0.016 and 0.0071",
    "homepage_actions.csv": "0.030",
}


def drafted(path, **options):
    """The text that `init` would write into the current folder."""
    return text_of(make_draft([str(path)], Path(), Answers(), options))


def blocks_of(text):
    """Each open question's choices, and the other offers. A block is a list of line numbers."""
    questions, others = [], []
    into, lines = others, text.splitlines()
    for number, line in enumerate(lines):
        if line.startswith("# OPEN"):
            questions.append(into := [])
        elif not line and not (into is not others and lines[number + 1].startswith("# [")):
            into = others
        elif _OFFERED.match(line):
            if not _OFFERED.match(lines[number - 1]):
                into.append([])
            into[-1].append(number)
    return questions, others


def taking(text, *blocks):
    """The file's keys, with these blocks uncommented and the line draft = true deleted."""
    numbers = {number for block in blocks for number in block}
    lines = [line[2:] if n in numbers else line for n, line in enumerate(text.splitlines())]
    keys = tomllib.loads("\n".join(lines))
    del keys["draft"]
    return keys


def mistakes(keys, case, is_finished):
    """The keys that contradict the case; and in a finished file, those that it lacks."""
    found = set()
    goals = [(name, m) for name, m in keys.get("metrics", {}).items() if m["role"] == "goal"]
    for name, metric in goals or [(None, {})]:
        given = {**keys, **metric}
        if "control" in given:
            given["control"] = given["control"].lower()
        elif is_finished and case.right["control"] in _RECOGNISED:
            given["control"] = case.right["control"]
        if "events" in given:
            given.setdefault("event_key", given.get("unit") if is_finished else None)
        found |= {
            key
            for key, value in case.right.items()
            if given.get(key) != value and (is_finished or given.get(key) is not None)
        }
        is_share = given.get("aggregate") in ("any", "count")
        if name and not is_share and given.get("outcome", name) not in case.outcomes:
            found.add("outcome")
        if given.get("good", "up") != "up":
            found.add("good")
    return found


def right_choices(text, case):
    """The choices that make the draft right, one for each open question, if there are any."""
    for choices in product(*blocks_of(text)[0]):
        if not mistakes(taking(text, *choices), case, is_finished=True):
            return choices
    return None


def grade(text, case):
    """A draft is wrong if a key that it sets is, even if it leaves another open."""
    has_questions = bool(blocks_of(text)[0])
    if mistakes(taking(text), case, is_finished=not has_questions):
        return WRONG
    return OPEN if has_questions else RIGHT


def drafts():
    rows, listed = [], Counter()
    for shape in SHAPES:
        cells = []
        for style in STYLES:
            grades = Counter()
            for seed in SEEDS:
                with TemporaryDirectory() as folder, chdir(folder):
                    case = write_case(shape, style, seed, ".")
                    text = drafted(".", date_order="dmy")
                    case = as_given(case)
                grades[found := grade(text, case)] += 1
                if found == OPEN:
                    listed[right_choices(text, case) is not None] += 1
            cells.append(" / ".join(str(grades[each]) for each in (RIGHT, OPEN, WRONG)))
        rows.append([shape, *cells])
    table = markdown(["right / open / wrong, with names in", *STYLES], rows)
    summary = f"The right lines are among those offered in {listed[True]} of the {listed.total()}"
    publish("coverage.md", "drafts", f"{table}\n\n{summary} open drafts.")


def offers():
    """Run each line that is offered, alone or in its block, and count those that are refused."""
    tried, refused = 0, 0
    for shape, style, seed in product(SHAPES, STYLES, SEEDS[-1:]):
        with TemporaryDirectory() as folder, chdir(folder), without_check_warnings():
            case = as_given(write_case(shape, style, seed, ".", size=600))
            text = drafted(".", date_order="dmy")
            choices = right_choices(text, case)
            for offer in [] if choices is None else blocks_of(text)[1]:
                tried += 1
                refused += not _runs(taking(text, *choices, offer))
    publish(
        "coverage.md",
        "offers",
        f"Of {tried} offers, each uncommented alone, {tried - refused} ran.",
    )


def _runs(keys):
    try:
        return all(metric.result for metric in ssi.run_experiment(keys))
    except ssi.InputError as error:
        print(error)
        return False


def as_given(case):
    """A folder that holds only the log stands for it."""
    if len(case.tables) == 1:
        case.right["log"] = "."
    return case


def public_drafts():
    if "DML4SSI_EXPORTS" not in os.environ:
        print("DML4SSI_EXPORTS names no folder, so the table of public exports stays as it is.")
        return
    rows = []
    for name, reference in PUBLIC.items():
        text = drafted(Path(os.environ["DML4SSI_EXPORTS"], name).absolute())
        choices = [question[0] for question in blocks_of(text)[0]]
        with without_check_warnings():
            card = ssi.run_experiment(taking(text, *choices))
        results = [
            f"{metric.title}: {_figure(metric.result.estimate)} ± "
            f"{_figure(metric.result.ci_upper - metric.result.estimate)}"
            for metric in card
        ]
        rows.append([f"`{name}`", 1 + len(choices), "; ".join(results), reference])
    header = ["export", "edits", "effect, with its interval", "reference"]
    publish("coverage.md", "public_drafts", markdown(header, rows))


def _figure(value):
    rounded = float(f"{value:.3g}")
    return (f"{rounded:,.0f}" if abs(rounded) >= 100 else f"{rounded:.2g}").replace("-", "−")
