"""The `dml4ssi` command."""

import io
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from dml4ssi._version import __version__
from dml4ssi.cli import commands
from dml4ssi.cli.demo import demo
from dml4ssi.cli.flags import with_flags
from dml4ssi.errors import InputError
from dml4ssi.progress import showing_progress

_LOG = "covariates time market drop_missing seed"
_ARMS = "treated control"
_FILES = "encoding separator decimal date_order time_zone sheet"
_INTERVAL = "folds gap variance lags batch_exponent level"
_EFFECT = f"state {_LOG} {_ARMS} estimator {_INTERVAL} {_FILES} json report"
_UNITS = "propensity propensity_sees_state clip"
_COINS = "block block_column schedule probability control_probability start"
_TOTALS = "history shared_shocks metric per denominator"
_MORE = "segment auxiliary cluster"
_RUN = "seed workers cluster"

COMMANDS: dict[str, tuple[Callable[..., None], str, str]] = {
    "direct": (commands.direct, "file outcome treatment", f"{_EFFECT} {_UNITS} {_MORE}"),
    "global": (
        commands.global_,
        "file treatment carryover",
        f"outcome {_EFFECT} {_COINS} random_start alternating {_TOTALS} carryovers {_MORE}",
    ),
    "long-run": (commands.long_run, "file outcome treatment", f"{_EFFECT} {_UNITS} horizon"),
    "randomization-test": (
        commands.randomization_test,
        "file outcome treatment carryover",
        f"{_LOG} {_ARMS} {_COINS} estimator draws {_FILES} json",
    ),
    "plan": (
        commands.plan,
        "file carryover",
        f"outcome state {_LOG} blocks durations effect power probability {_TOTALS} level trials "
        f"workers cluster {_FILES} json",
    ),
    "schedule": (
        commands.schedule,
        "block duration",
        "start markets probability kind time_zone seed out",
    ),
    "simulate": (commands.simulate, "world", "n parameter seed out"),
    "study": (commands.study, "world", f"n parameter estimator trials {_RUN} checkpoint out json"),
    "reproduce": (commands.reproduce, "out", f"quick full trials {_RUN}"),
    "demo": (demo, "", ""),
}

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for _name, _command in COMMANDS.items():
    app.command(_name)(with_flags(*_command))


def _version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Treatment effects with honest intervals, when units interact through a shared state."""


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Bad input exits with 2, and Ctrl-C with 130, both without a traceback."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with showing_progress():
            app(arguments, prog_name="dml4ssi")
    except InputError as error:
        from dml4ssi.report.text import printable

        print(f"Error: {printable(str(error))}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)
