"""The self-contained HTML page, and the table that a notebook shows."""

import ast
import base64
import io
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING

import jinja2

from dml4ssi.analysis.request import further_tables
from dml4ssi.errors import InputError
from dml4ssi.inference.result import Result
from dml4ssi.output import Target, atomic, require_writable
from dml4ssi.read.files import files_behind
from dml4ssi.remarks import Remark
from dml4ssi.report import digits, tables, wording
from dml4ssi.report.labels import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The path, or the list of paths, that a design's repr shows as its schedule.
_STRING_LITERAL = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_SCHEDULE = re.compile(
    rf"schedule=({_STRING_LITERAL}|\[{_STRING_LITERAL}(?:, {_STRING_LITERAL})*\])"
)


@dataclass(frozen=True)
class Picture:
    source: str
    caption: str
    alt: str


def write_page(results: Sequence[Result], path: Target) -> None:
    """Write one page that needs no script, no network and no other file."""
    if not results:
        raise InputError("There are no results to report.")
    write_html(
        "page.html", path, _input_paths(results), title=wording.heading(results), results=results
    )


def write_html(template: str, path: Target, inputs: Iterable[str], **values: object) -> None:
    """Fill a template, which can show any result's detail. No input is written over."""
    require_writable(path, files_behind(*dict.fromkeys(inputs)))
    helpers = {"pictures": _pictures, "settings": _settings, "other_warnings": _other_warnings}
    with atomic(path) as scratch:
        html = _templates().get_template(template).render(**helpers, **values)
        scratch.write_text(html, encoding="utf-8")


def _input_paths(results: Sequence[Result]) -> Iterator[str]:
    """The paths that the results' settings record as having been read."""
    for settings in (result.settings for result in results):
        match = _SCHEDULE.search(str(settings.get("design")))
        schedule = ast.literal_eval(match[1]) if match else None
        for source in (*further_tables(settings), settings.get("log"), schedule):
            if isinstance(source, list):
                yield from map(str, source)
            elif source:
                yield str(source)


def notebook_table(results: Sequence[Result]) -> str:
    """The numbers, notes and warnings as an HTML fragment that takes the notebook's own style."""
    if not results:
        return "<p>No results.</p>"
    heading = wording.heading_with_method(results)
    return notebook_fragment(heading, [], tables.all_tables(results), wording.remarks(results))


def notebook_fragment(
    heading: str,
    paragraphs: Sequence[str],
    named: Iterable[tuple[str, tables.Table]],
    remarks: Sequence[str],
) -> str:
    fragment = _templates().get_template("notebook.html")
    return fragment.render(heading=heading, paragraphs=paragraphs, named=named, remarks=remarks)


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("dml4ssi.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_printable_value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(digits=digits, tables=tables, wording=wording)
    return environment


def _printable_value(value: object) -> object:
    """Escape the characters that cannot be printed. Jinja's autoescape handles only markup."""
    is_text = isinstance(value, str) and not hasattr(value, "__html__")
    return printable(str(value)) if is_text else value


def picture(draw: Callable[[], "Figure"], caption: str, alt: str) -> Picture:
    """The figure as an SVG within a data URI."""
    from matplotlib import style

    svg = io.BytesIO()
    # The page looks the same under any caller's style, and a fixed salt makes it repeatable.
    with style.context(["default", {"svg.hashsalt": "dml4ssi"}]):
        draw().savefig(svg, format="svg", metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    return Picture(source, caption, alt)


def _pictures(result: Result) -> list[Picture]:
    from dml4ssi.report.plots import KINDS, available_kinds, caption

    return [
        picture(partial(KINDS[name].draw, result), caption(result, name), KINDS[name].alt)
        for name in available_kinds(result)
    ]


def _other_warnings(result: Result) -> list[Remark]:
    """The warnings that do not just repeat a failed check."""
    failed = {check.name for check in result.checks if not check.passed}
    return [warning for warning in result.warnings if warning.code not in failed]


def _settings(result: Result) -> dict[str, str]:
    """What it takes to repeat the run, as JSON, so that "5" and 5 can be told apart."""
    known = {"outcome": result.outcome, "treatment": result.treatment, "level": result.level}
    given = {**known, "estimator": result.estimator, "variance": result.variance, **result.settings}
    unset = [name for name, value in given.items() if value is None or value == []]
    as_json = partial(json.dumps, ensure_ascii=False, default=str)
    shown = {name: as_json(value) for name, value in given.items() if name not in unset}
    return {**shown, "not set": ", ".join(unset)} if unset else shown
