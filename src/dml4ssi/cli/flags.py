"""From keywords' declarations to a command's flags, and from the flags' text to their values."""

import csv
import inspect
import logging
import textwrap
from collections.abc import Callable, Mapping
from typing import Annotated, Any, NamedTuple

import typer

from dml4ssi.errors import InputError
from dml4ssi.keywords.declaration import Form, Keyword, in_order
from dml4ssi.memory import require_addresses

# What Typer parses, where that is not text. A list takes commas, or the flag again.
_TYPES: dict[Form, Any] = {
    Form.NUMBER: float,
    Form.WHOLE: int,
    Form.SWITCH: bool,
    Form.ON_OFF: bool,
    **dict.fromkeys(
        (Form.COLUMNS, Form.TEXTS, Form.LABELS, Form.LENGTHS, Form.RESTRICTION), list[str]
    ),
    **dict.fromkeys((Form.NUMBERS, Form.NUMBERS_OR_COLUMNS, Form.FILTER), list[str]),
}
_PLACEHOLDERS = {
    **dict.fromkeys((Form.COLUMN, Form.MOMENT), "COLUMN"),
    **dict.fromkeys((Form.LENGTH, Form.RESTRICTION), "LENGTH"),
    **dict.fromkeys((Form.NUMBER, Form.NUMBERS, Form.NUMBERS_OR_COLUMNS), "NUMBER"),
    **dict.fromkeys((Form.LABEL, Form.LABELS), "LABEL"),
    **dict.fromkeys((Form.TEXT, Form.TEXTS), "TEXT"),
    **dict.fromkeys((Form.SWITCH, Form.ON_OFF), ""),  # they take no value, so none is shown
    Form.COLUMNS: "COLUMNS",
    Form.LENGTHS: "LENGTHS",
    Form.INSTANT: "TIME",
    Form.WHOLE: "N",
    Form.PATH: "PATH",
    Form.FILTER: "COLUMN=VALUE",
    Form.MAP: "MAP",
    Form.REACH: "REACH",
}
_ARGUMENTS = {
    "file": "A log: a file, a folder, a pattern, or - for standard input.",
    "experiment": "The experiment's TOML file. dml4ssi init drafts one.",
    "world": "paper-direct, paper-switchback, rental, queue, recommender, marketplace, visits, "
    "fleet, dispatch or zones.",
}


class Command(NamedTuple):
    run: Callable[..., None]  # its docstring opens the help
    argument: str | None
    flags: Mapping[str, Keyword]
    example: str


def for_typer(command: Command) -> Callable[..., None]:
    """A function whose signature Typer reads. It passes on only the flags that were given."""

    def invoke(**parsed: Any) -> None:
        require_addresses()
        if parsed.get("cluster"):  # Dask would log tracebacks for faults that we report in a line
            logging.disable()
        values = {name: value for name, value in parsed.items() if value not in (None, [])}
        for name, value in values.items():
            if isinstance(value, list):
                form = command.flags[name].form if name in command.flags else Form.PATH
                values[name] = _from_list(name, form, value)
        command.run(**values)

    parameters = [_argument(command.argument)] if command.argument else []
    parameters += [_flag(name, keyword) for name, keyword in in_order(command.flags).items()]
    invoke.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    invoke.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    example = textwrap.indent(textwrap.dedent(command.example).strip(), "  ")
    invoke.__doc__ = f"{command.run.__doc__}\n\n\b\nExample:\n{example}"
    return invoke


def epilog(command: Command) -> str | None:
    takes_lists = any(keyword.form is Form.COLUMNS for keyword in command.flags.values())
    return (
        "Several values take commas (--covariates km,zone), or the flag again."
        if takes_lists
        else None
    )


def _argument(name: str) -> inspect.Parameter:
    kind: Any = list[str] if name == "file" else str
    annotation = Annotated[kind, typer.Argument(help=_ARGUMENTS[name])]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, annotation=annotation)


def _flag(name: str, keyword: Keyword) -> inspect.Parameter:
    kind = _TYPES.get(keyword.form, str)
    flag = name.replace("_", "-")
    option = typer.Option(
        f"--{flag}/--no-{flag}" if keyword.form is Form.ON_OFF else f"--{flag}",
        help=keyword.description,
        metavar=_PLACEHOLDERS.get(keyword.form),
        rich_help_panel=keyword.topic.value,
        show_default=False,
    )
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=inspect.Parameter.empty if keyword.required else None,
        annotation=Annotated[kind if keyword.required else kind | None, option],
    )


def _from_list(name: str, form: Form, texts: list[str]) -> Any:
    """The value of a flag that takes several. A single one is unwrapped, except for lengths."""
    if form is Form.FILTER:
        return _filter(name, texts)
    may_hold_commas = form in (Form.LABELS, Form.PATH)
    items: Any = texts if may_hold_commas else [item for text in texts for item in split(text)]
    if form in (Form.NUMBERS, Form.NUMBERS_OR_COLUMNS):
        items = tuple(map(number_or_text, items))
    if form is Form.RESTRICTION and len(items) != 1:
        raise InputError(f"--{name} takes one value here. Only plan compares several.")
    return items[0] if len(items) == 1 and form is not Form.LENGTHS else items


def _filter(name: str, texts: list[str]) -> dict[str, list[str]]:
    """Each column's values. A column that is named again may hold either."""
    values: dict[str, list[str]] = {}
    for text in texts:
        column, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"--{name} takes column=value, as in status=paid, not {text!r}.")
        values.setdefault(column.strip(), []).append(value.strip())
    return values


def number_or_text(text: str) -> Any:
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        return text


def split(text: str) -> list[str]:
    """Names between commas. Double quotes keep a comma inside a name."""
    items = next(csv.reader([text], skipinitialspace=True), [])
    return [item.strip() for item in items if item.strip()]
