"""Writing a draft out as an experiment file.

Offered lines that belong together follow each other, and a sentence comes before each such block.
"""

import json
import re
import textwrap
from collections.abc import Iterator, Mapping

from dml4ssi.decision.drafting.lines import Draft, Guess, Keys, Metric, Metrics, Section
from dml4ssi.decision.experiment import FORMAT_VERSION, GOAL, GUARDRAIL
from dml4ssi.report.labels import printable

WIDTH = 100
_OPENING = f"""\
# A first draft, from a look at the tables alone. Every line marked "guess" may be wrong: check it.
# Keys behind a # are offers: uncomment those that stand together. Any flag can be a key too.
format_version = {FORMAT_VERSION}
draft = true  # Delete this line once the guesses are checked. Until then there is no verdict.
"""
_NO_OUTCOME = (
    "OPEN: no column looks like an outcome. Draft again with --outcome, or with the table that "
    "holds it."
)


def text_of(draft: Draft) -> str:
    lines = [_OPENING, *_section(draft.top), *_metrics(draft.metrics)]
    return "\n".join([*lines, ""])


def _section(section: Section) -> Iterator[str]:
    yield from _lines(section.keys)
    for question in section.questions:
        yield from ("", *_prose(f"OPEN: {question.ask}"))
        for choice in question.choices:
            yield from _prose(f"If {choice.why}:")
            yield from _commented(choice.keys)
    if section.offers or section.notes:
        yield ""
    for offer in section.offers:
        yield from _prose(offer.why)
        yield from _commented(offer.keys)
    for note in section.notes:
        yield from _prose(note)


def _metrics(metrics: Metrics) -> Iterator[str]:
    for goal in metrics.goals:
        role = Section({"role": Guess(GOAL, "goal or guardrail")})
        yield from ("", _marked(_header(goal), goal.why), *_section(goal.section | role))
    if not metrics.goals:
        ask = "OPEN: which outcome has to win? Uncomment it, and check its good direction."
        yield from ("", *_prose(ask if metrics.others else _NO_OUTCOME))
    for metric in metrics.others:
        keys = metric.section.keys | {"role": Guess(GUARDRAIL if metrics.goals else GOAL)}
        if metrics.goals:
            keys["margin"] = Guess("2%", "the most that it may lose is yours to decide")
        yield from ("", f"# {_marked(_header(metric), metric.why)}", *_commented(keys))


def _header(metric: Metric) -> str:
    return f"[metrics.{_key(metric.name)}]"


def _lines(keys: Keys) -> list[str]:
    return [_marked(f"{key} = {_value(guess.value)}", guess.why) for key, guess in keys.items()]


def _commented(keys: Keys) -> list[str]:
    return [f"# {line}" for line in _lines(keys)]


def _marked(line: str, why: str) -> str:
    return f"{line}  # guess: {printable(why)}" if why else line


def _prose(sentences: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(printable(sentences), WIDTH - 2)]


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _value(value: object) -> str:
    """As TOML, which shares JSON's forms, with what cannot be seen written as escapes."""
    if isinstance(value, Mapping):
        pairs = ", ".join(f"{_key(key)} = {_value(item)}" for key, item in value.items())
        return f"{{ {pairs} }}"
    text = json.dumps(value, ensure_ascii=False)
    return "".join(char if char.isprintable() else f"\\U{ord(char):08x}" for char in text)
