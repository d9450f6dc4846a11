"""What each command does: one call, and its output. Imports wait until a command runs."""

import json as _json
import shlex
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dml4ssi as ssi
from dml4ssi.cli.commas import call_on_log
from dml4ssi.cli.flags import number_or_text
from dml4ssi.effects import Effect
from dml4ssi.errors import InputError
from dml4ssi.keywords.designs import DESIGN_FLAGS
from dml4ssi.keywords.types import Several
from dml4ssi.remarks import with_code
from dml4ssi.report.labels import printable

if TYPE_CHECKING:
    import polars as pl

SIMULATED_ROWS = 1000


def estimate(
    effect: Effect, file: Any, json: bool = False, report: str | None = None, **flags: Any
) -> None:
    from dml4ssi.analysis.request import further_tables
    from dml4ssi.inference.check_warning import without_check_warnings
    from dml4ssi.report.text import results_text
    from dml4ssi.report.wording import row_names

    _require_output(report, file, flags.get("schedule"), *further_tables(flags))
    with without_check_warnings():
        answer = call_on_log(getattr(ssi, effect.function), file, _with_design(flags))
    results = [answer] if isinstance(answer, ssi.Result) else list(answer)
    try:
        if report is not None:
            answer.report(report)
    finally:  # print the answer even if the report cannot be written, as on a full disk
        print(_as_json(answer) if json else results_text(results, warnings=False))
        _print_warnings(row_names(results), results)


def _print_warnings(
    names: Sequence[str], results: Sequence["ssi.Result"], verdict: str = ""
) -> None:
    """Each warning once, with the results that it is about unless that is all of them."""
    from dml4ssi.report.wording import attributed, coded_warnings

    warnings = [coded_warnings(result, verdict) for result in results]
    for owners, warning in attributed(names, warnings):
        _warn(f"{owners}: {warning}" if owners else warning)


def init(
    file: Several,
    out: str = "experiment.toml",
    treatment: str | None = None,
    outcome: Several = (),
    unit: str | None = None,
    time: str | None = None,
    **flags: Any,
) -> None:
    """Look at a log or several tables, and draft experiment.toml, or the file that --out names."""
    from dml4ssi.decision.drafting.answers import Answers
    from dml4ssi.decision.drafting.draft import make_draft
    from dml4ssi.decision.drafting.text import text_of
    from dml4ssi.log.roles import names
    from dml4ssi.output import atomic

    answers = Answers(treatment, names("outcome", outcome), unit, names("time", time))
    is_stream = out == "-" or out.startswith("/dev/")
    if out != "-":
        _require_output(out, file)
    if not is_stream and Path(out).is_file() and Path(out).stat().st_size:  # edited, perhaps
        raise InputError(f"{out!r} exists already. Delete it, or name another file in --out.")
    folder = Path() if is_stream else Path(out).parent
    draft = make_draft(names("file", file), folder, answers, flags)
    left_open = " and ".join(draft.open_subjects)
    advice = f"It leaves open {left_open}: see the lines marked OPEN. " if left_open else ""
    if out == "-":
        print(text_of(draft), end="")
        print(advice.strip(), end="\n" if advice else "", file=sys.stderr)
        return
    with atomic(Path(out)) as scratch:
        scratch.write_text(text_of(draft), encoding="utf-8")
    print(
        printable(f"Wrote {out}. {advice}Check its guesses, then: dml4ssi run {shlex.quote(out)}")
    )


def run(experiment: str, json: bool = False, report: str | None = None) -> None:
    """Analyse every metric of an experiment file, and say whether to launch."""
    from dml4ssi.decision.display import reasons, results_by_metric, scorecard_text
    from dml4ssi.decision.experiment import read_experiment
    from dml4ssi.decision.scorecard import score

    specified = read_experiment(experiment)
    _require_output(report, *specified.inputs)
    card = score(specified)
    try:
        if report is not None:
            card.report(report)
    finally:
        print(_as_json(card) if json else scorecard_text(card, warnings=False))
        results = results_by_metric(card)
        _print_warnings([*results], [*results.values()], verdict="" if json else reasons(card))


def randomization_test(file: Any, json: bool = False, **flags: Any) -> None:
    """Test a switchback for any effect by redrawing its coins."""
    test = call_on_log(ssi.randomization_test, file, _with_design(flags))
    which = "all" if test.exact else "a sample of"
    counts = f"{test.draws:,} schedules of {test.coins:,} coins"
    _show(test, f"p-value {test.p_value:.4g}, from {which} {counts}", json)


def schedule(out: str | None = None, **flags: Any) -> None:
    """Draw a seeded switchback schedule, which global reads back with --schedule."""
    write = _table_writer(out, flags.get("neighbors"), flags.get("groups"))
    write(ssi.schedule(**flags))


def plan(file: Any, json: bool = False, **flags: Any) -> None:
    """Power analysis from a historical log: size an A/B test or a switchback."""
    planned = call_on_log(ssi.plan, file, flags)
    _show(planned, repr(replace(planned, warnings=())), json)


def simulate(
    world: str,
    out: str | None = None,
    n: int = SIMULATED_ROWS,
    seed: int = 0,
    parameter: Several = (),
    pairs_out: str | None = None,
    centres_out: str | None = None,
) -> None:
    """Write a log from a simulated world with a known effect."""
    write = _table_writer(out)
    map_files = {"pairs": pairs_out, "centres": centres_out}
    map_writers = {table: _table_writer(path, out) for table, path in map_files.items() if path}
    simulated = _world(world, parameter)
    if not all(hasattr(simulated, table) for table in map_writers):
        raise InputError("Only the world zones has a map, for --pairs-out and --centres-out.")
    write(simulated.simulate(n, seed))
    for table, write_map in map_writers.items():
        write_map(getattr(simulated, table))
    print(f"The true {simulated.effect} effect is {simulated.truth:.6g}.", file=sys.stderr)


def study(
    world: str,
    out: str | None = None,
    json: bool = False,
    n: int = SIMULATED_ROWS,
    parameter: Several = (),
    estimator: Several = "dml",
    **flags: Any,
) -> None:
    """Bias, spread, coverage and width of estimators on a simulated world."""
    from dml4ssi.report.text import table_text

    write = _table_writer(out, flags.get("checkpoint"))
    table = ssi.run_study(_world(world, parameter), estimator, n=n, **flags)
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


def _with_design(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags, with one `design` in place of those that describe it."""
    from dml4ssi.design.switchback import design_of

    design_flags = {name: value for name, value in flags.items() if name in DESIGN_FLAGS}
    others = {name: value for name, value in flags.items() if name not in DESIGN_FLAGS}
    return {**others, "design": design_of(design_flags)} if design_flags else others


def _world(name: str, pairs: Several) -> "ssi.World":
    """The built-in world, with the parameters that `--parameter name=value` gives."""
    parameters = {}
    for pair in [pairs] if isinstance(pairs, str) else pairs:
        key, equals, text = pair.partition("=")
        if not equals:
            raise InputError(f"--parameter takes name=value, not {pair!r}.")
        parameters[key] = {"true": True, "false": False}.get(text.lower(), number_or_text(text))
    return ssi.world(name, **parameters)


def _require_output(path: str | None, *inputs: Any) -> None:
    """Refuse, before any work, an output that cannot be written or that is one of the inputs."""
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


def _as_json(answer: Any) -> str:
    return _json.dumps(answer.to_dict(), allow_nan=False)


def _show(answer: Any, text: str, json: bool) -> None:
    print(_as_json(answer) if json else text)
    for warning in answer.warnings:
        _warn(with_code(warning))


def _warn(text: str) -> None:
    print(f"Warning: {printable(text)}", file=sys.stderr)
