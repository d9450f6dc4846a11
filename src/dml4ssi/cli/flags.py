"""Flags, each declared once and named like the keyword that it sets."""

import csv
import inspect
import logging
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import typer

from dml4ssi.memory import require_addresses

COLUMNS, DESIGN, METHOD, FILES, OUTPUT = "Columns", "Design", "Method", "Reading files", "Output"

# name: (type, panel, help). A list takes commas, or the flag again.
_FLAGS: dict[str, tuple[Any, str, str]] = {
    "outcome": (list[str], COLUMNS, "The outcome; several give adjusted p-values."),
    "treatment": (str, COLUMNS, "The treatment."),
    "state": (list[str], COLUMNS, "The shared state, as each unit found it."),
    "end": (str, COLUMNS, "When each row's session or job ended."),
    "exogenous": (list[str], COLUMNS, "Shared conditions that treatment cannot move: rain, say."),
    "covariates": (list[str], COLUMNS, "What describes a unit before its treatment."),
    "time": (str, COLUMNS, "When each row came: a column, or date,time. Default: file order."),
    "market": (str, COLUMNS, "Separate series, such as cities."),
    "unit": (str, COLUMNS, "The user or store, where one has several rows."),
    "weights": (str, COLUMNS, "How many rows each row stands for."),
    "segment": (str, COLUMNS, "Also give the effect for each label or range of this column."),
    "treated": (list[str], COLUMNS, "The treated arm's label; several give adjusted p-values."),
    "control": (str, COLUMNS, "The control arm's label, where there are more than two arms."),
    "drop_missing": (bool, COLUMNS, "Drop and count rows with no outcome, treatment or time."),
    "propensity": (list[str], DESIGN, "The known chance of treatment: a number or a column."),
    "block": (str, DESIGN, "A block's length: rows (10) or time (1h). Default: from the log."),
    "block_column": (str, DESIGN, "A column that changes whenever a new coin is flipped."),
    "schedule": (str, DESIGN, "A file with the columns start, end, arm and market."),
    "carryover": (str, DESIGN, "How far back treatment matters: rows (5) or time (20m)."),
    "probability": (float, DESIGN, "The chance that a block is treated. Default 0.5."),
    "control_probability": (float, DESIGN, "The control arm's chance, with more than two arms."),
    "start": (str, DESIGN, "Where a block starts: a row counted from 0, or a time."),
    "random_start": (bool, DESIGN, "The first switch fell uniformly in the first block."),
    "alternating": (bool, DESIGN, "The arms strictly alternate; no coins were flipped."),
    "balance": (
        list[str],
        DESIGN,
        "Arms are dealt evenly: in each 1d, in pairs or across markets.",
    ),
    "flip": (list[str], DESIGN, "Arms alternate, and their order is reversed each 1d, say."),
    "duration": (str, DESIGN, "The experiment's length, such as 14d."),
    "markets": (list[str], DESIGN, "The markets' names. Each gets its own coins."),
    "kind": (str, DESIGN, "coins, optimal (--block is then the carryover) or alternating."),
    "blocks": (list[str], DESIGN, "Block lengths to try."),
    "durations": (list[str], DESIGN, "Durations to try."),
    "effect": (float, DESIGN, "The effect to detect, in the outcome's unit."),
    "power": (float, DESIGN, "The power to aim for. Default 0.8."),
    "estimator": (list[str], METHOD, "dml (default), a baseline such as switchback-ht, or all."),
    "metric": (str, METHOD, "mean (default), total, count, ratio or quantile."),
    "per": (str, METHOD, "The unit of time of a total or a count. Default 1h."),
    "denominator": (str, METHOD, "A ratio's denominator. By default, the number of rows."),
    "quantile": (float, METHOD, "With --metric quantile: 0.5 for the median."),
    "cap": (list[str], METHOD, "Cap the outcome at this quantile, or at two: 0.01,0.99."),
    "history": (bool, METHOD, "Adjust for slow shocks. Default: on."),
    "shared_shocks": (bool, METHOD, "Use other markets' residuals. Default: if coins differ."),
    "carryovers": (list[str], METHOD, "Print the estimate at each of these carryovers."),
    "propensity_sees_state": (bool, METHOD, "Off gives the paper's propensity. Default: on."),
    "clip": (float, METHOD, "The least that a learned propensity may be."),
    "horizon": (int, METHOD, "Where differences-in-qs is truncated, in rows."),
    "auxiliary": (str, METHOD, "A second log to train on, in place of cross-fitting."),
    "folds": (int, METHOD, "The number of cross-fitting folds."),
    "gap": (int, METHOD, "Rows left out between training and scored rows."),
    "variance": (str, METHOD, "auto (default), batch-means, m-dependent or iid."),
    "lags": (int, METHOD, "The lags of the m-dependent variance."),
    "batch_exponent": (float, METHOD, "Batches have T to this power rows. Default 0.5."),
    "level": (float, METHOD, "The interval's level. Default 0.95."),
    "planned": (str, DESIGN, "The experiment's whole length, for repeated looks: 14d, or rows."),
    "looks": (int, DESIGN, "How many evenly spaced looks the plan has. Default: one a day."),
    "draws": (int, METHOD, "Schedules to draw. Default 9999."),
    "seed": (int, METHOD, "Default 0."),
    "n": (int, METHOD, "Rows in a simulated log."),
    "parameter": (list[str], METHOD, "A parameter of the world, as name=value."),
    "trials": (int, METHOD, "The number of trials."),
    "quick": (bool, METHOD, "Few trials: under five minutes."),
    "full": (bool, METHOD, "The paper's trial counts: days on a laptop."),
    "workers": (int, METHOD, "Processes. By default, one for each core."),
    "checkpoint": (str, METHOD, "A file that keeps finished trials, to resume from."),
    "cluster": (str, METHOD, "A Dask scheduler's address, or local."),
    "encoding": (str, FILES, "The text's encoding, such as cp1252."),
    "separator": (str, FILES, "The character between fields."),
    "decimal": (str, FILES, "The decimal mark: . or ,"),
    "date_order": (str, FILES, "dmy, mdy or ymd, where dates are ambiguous."),
    "time_zone": (str, FILES, "The zone of times that have none, such as Europe/Paris."),
    "time_unit": (str, FILES, "Of times that are numbers: s, ms, us, ns, m, h, d, excel or none."),
    "sheet": (str, FILES, "The workbook's sheet."),
    "out": (str, OUTPUT, "Where to write."),
    "report": (str, OUTPUT, "Write a self-contained HTML report here."),
    "json": (bool, OUTPUT, "Print one JSON object and nothing else."),
}
_NEGATABLE = ("history", "shared_shocks", "propensity_sees_state")
_ARGUMENTS = {
    "file": "A log: a file, a folder, a pattern, or - for standard input.",
    "experiment": "The experiment's TOML file. dml4ssi init drafts one.",
    "world": "paper-direct, paper-switchback, rental, queue, recommender, marketplace, visits, "
    "fleet or dispatch.",
}


def _parameter(name: str, required: bool) -> inspect.Parameter:
    if name in _ARGUMENTS:
        kind, declared = list[str] if name == "file" else str, typer.Argument(help=_ARGUMENTS[name])
    else:
        kind, panel, text = _FLAGS[name]
        flag = name.replace("_", "-")
        flag = f"--{flag}/--no-{flag}" if name in _NEGATABLE else f"--{flag}"
        declared = typer.Option(flag, help=text, rich_help_panel=panel, show_default=False)
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=inspect.Parameter.empty if required else None,
        annotation=Annotated[kind if required else kind | None, declared],
    )


def with_flags(run: Callable[..., None], required: str, optional: str) -> Callable[..., None]:
    """A command for Typer that passes `run` the flags that were given, and only those."""

    def command(**given: Any) -> None:
        require_addresses()
        if given.get("cluster"):  # Dask logs tracebacks for the faults that get one line from us
            logging.disable()
        run(**_keywords(given))

    parameters = [_parameter(name, True) for name in required.split()]
    parameters += [_parameter(name, False) for name in optional.split()]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    command.__doc__ = run.__doc__
    return command


def _keywords(given: Mapping[str, Any]) -> dict[str, Any]:
    keywords = {name: value for name, value in given.items() if value is not None and value != []}
    for name, value in keywords.items():
        if name == "file":
            keywords[name] = value[0] if len(value) == 1 else value
        elif isinstance(value, list) and name != "treated":  # an arm's label may hold a comma
            keywords[name] = [item for text in value for item in split(text)]
    return keywords


def split(text: str) -> list[str]:
    """Names between commas. Double quotes keep a comma inside a name."""
    items = next(csv.reader([text], skipinitialspace=True), [])
    return [item.strip() for item in items if item.strip()]
