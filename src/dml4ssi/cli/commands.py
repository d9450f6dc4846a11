"""What each command does: one call, and its output. Imports wait until a command runs."""

import json as _json
import shlex
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dml4ssi as ssi
from dml4ssi.cli.commas import on_log
from dml4ssi.effects import DESIGN_KEYS, Effect
from dml4ssi.errors import InputError
from dml4ssi.report.labels import printable

if TYPE_CHECKING:
    import polars as pl


def estimate(
    effect: Effect, file: Any, json: bool = False, report: str | None = None, **flags: Any
) -> None:
    _require_output(report, file, flags.get("auxiliary"), flags.get("schedule"))
    if flags.keys() & DESIGN_KEYS:
        flags["design"] = _design(flags)
    found = on_log(getattr(ssi, effect.function), file, _singular(flags))
    results = [found] if isinstance(found, ssi.Result) else list(found)
    try:
        if report is not None:
            found.report(report)
    finally:  # a full disk need not cost the answer
        _show_results(found, results, json)


def _show_results(found: Any, results: list["ssi.Result"], json: bool) -> None:
    from dml4ssi.report.text import results_text

    print(_dumps(found) if json else results_text(results, warnings=False))
    for result in results:
        label = f"{result.outcome}, {result.estimator}: " if len(results) > 1 else ""
        for warning in result.warnings:
            _warn(label + warning)


def init(file: Any, out: str = "experiment.toml", **flags: Any) -> None:
    """Look at a log, and draft its experiment.toml, or the file that --out names."""
    from dml4ssi.decision.drafting.text import draft, write_draft

    if out == "-":
        print(draft(file, Path(), flags), end="")
        return
    _require_output(out, file)
    write_draft(file, out, flags)
    print(printable(f"Wrote {out}. Check its guesses, then: dml4ssi run {shlex.quote(out)}"))


def run(experiment: str, json: bool = False, report: str | None = None) -> None:
    """Analyse every metric of an experiment file, and say whether to launch."""
    from dml4ssi.decision.display import scorecard_text
    from dml4ssi.decision.experiment import read_experiment
    from dml4ssi.decision.scorecard import score

    asked = read_experiment(experiment)
    _require_output(report, *asked.inputs)
    card = score(asked)
    try:
        if report is not None:
            card.report(report)
    finally:
        print(_dumps(card) if json else scorecard_text(card, warnings=False))
        for metric in card.metrics:
            for warning in metric.result.warnings if metric.result else ():
                _warn(f"{metric.name}: {warning}")


def randomization_test(file: Any, json: bool = False, **flags: Any) -> None:
    """Test a switchback for any effect by redrawing its coins."""
    design = _design(flags)
    test = on_log(partial(ssi.randomization_test, design=design), file, _singular(flags))
    how = "all" if test.exact else "a sample of"
    counts = f"{test.draws:,} schedules of {test.coins:,} coins"
    _show(test, f"p-value {test.p_value:.4g}, from {how} {counts}", json)


def schedule(out: str | None = None, **flags: Any) -> None:
    """Draw a seeded switchback schedule, which global reads back with --schedule."""
    write = _table_writer(out)
    write(ssi.schedule(**_one_link(flags)))


def plan(file: Any, json: bool = False, **flags: Any) -> None:
    """Replay candidate switchbacks on a historical log, and recommend one."""
    found = on_log(ssi.plan, file, _singular(flags))
    _show(found, repr(replace(found, warnings=())), json)


def simulate(
    world: str, out: str | None = None, n: int = 1000, seed: int = 0, **flags: Any
) -> None:
    """Write a log from a simulated world with a known effect."""
    write, found = _table_writer(out), _world(world, flags)
    write(found.simulate(n, seed))
    print(f"The true {found.effect} effect is {found.truth:.6g}.", file=sys.stderr)


def study(world: str, out: str | None = None, json: bool = False, **flags: Any) -> None:
    """Bias, spread, coverage and width of estimators on a simulated world."""
    from dml4ssi.report.text import table_text

    write = _table_writer(out, flags.get("checkpoint"))
    found, names = _world(world, flags), _singular(flags).pop("estimator", "dml")
    table = ssi.run_study(found, names, **{"n": 1000, **flags})
    shown = table.drop("truth", "first_error", "warned_mce")
    stored = {"format_version": 1, "estimators": table.to_dicts()}
    try:
        if out is not None:
            write(table)
    finally:
        print(_json.dumps(stored) if json else table_text(shown.columns, shown.rows()))
    for name, failed, error in table.select("estimator", "failed", "first_error").rows():
        if failed:
            _warn(f"{name} failed in {failed:,} trials. The first: {error}")


def reproduce(out: str, **flags: Any) -> None:
    """Write the paper's five result figures, with their tables."""
    print(*ssi.reproduce(out, **flags), sep="\n")


def _singular(flags: dict[str, Any]) -> dict[str, Any]:
    """Where a keyword takes one value or several, one value stands alone."""
    for name in flags.keys() & {"propensity", "cap"}:
        flags[name] = tuple(map(_number_or_text, flags[name]))
    for name in ("outcome", "estimator", "propensity", "cap", "treated"):
        if len(flags.get(name, ())) == 1:
            flags[name] = flags[name][0]
    return flags


def _number_or_text(text: str) -> Any:
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        return text


def _one_link(flags: dict[str, Any]) -> dict[str, Any]:
    for name in flags.keys() & {"balance", "flip"}:
        if len(flags[name]) != 1:
            raise InputError(f"--{name} takes one value here. Only plan compares several.")
        flags[name] = flags[name][0]
    return flags


def _design(flags: dict[str, Any]) -> Any:
    from dml4ssi.design.switchback import design_of

    return design_of(_one_link({name: flags.pop(name) for name in DESIGN_KEYS if name in flags}))


def _world(name: str, flags: dict[str, Any]) -> "ssi.World":
    parameters = {}
    for pair in flags.pop("parameter", ()):
        key, equals, text = pair.partition("=")
        if not equals:
            raise InputError(f"--parameter takes name=value, not {pair!r}.")
        parameters[key] = {"true": True, "false": False}.get(text.lower(), _number_or_text(text))
    return ssi.world(name, **parameters)


def _require_output(path: str | None, *inputs: Any) -> None:
    from dml4ssi.output import require_writable
    from dml4ssi.read.files import files_behind

    if path is not None:
        require_writable(path, files_behind(*inputs))


def _table_writer(out: str | None, *inputs: str | None) -> Callable[["pl.DataFrame"], None]:
    """How to write a table that is yet to be made. An output that cannot work is refused now."""
    from dml4ssi.output import print_table, require_writable, table_format, write_table

    if out is None or out == "-":
        return print_table
    require_writable(out, map(Path, filter(None, inputs)))
    table_format(out)
    return partial(write_table, path=out)


def _dumps(found: Any) -> str:
    return _json.dumps(found.to_dict(), allow_nan=False)


def _show(found: Any, text: str, json: bool) -> None:
    print(_dumps(found) if json else text)
    for warning in found.warnings:
        _warn(warning)


def _warn(text: str) -> None:
    print(f"Warning: {printable(text)}", file=sys.stderr)
