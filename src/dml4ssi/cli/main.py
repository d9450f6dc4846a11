"""The `dml4ssi` command."""

import errno
import io
import sys
from collections.abc import Callable
from functools import partial
from typing import Annotated

import typer

from dml4ssi import effects
from dml4ssi._version import __version__
from dml4ssi.cli import commands
from dml4ssi.cli.demo import demo
from dml4ssi.cli.flags import with_flags
from dml4ssi.errors import InputError
from dml4ssi.progress import showing_progress
from dml4ssi.report.labels import printable

_LOG, _FILES, _METRIC = effects.LOG_FLAGS, effects.FILE_FLAGS, effects.METRIC_FLAGS
_RUN = "seed workers cluster"

Command = tuple[Callable[..., None], str, str]  # what runs, its required flags, and the others


def _estimating(effect: effects.Effect) -> Command:
    run = partial(commands.estimate, effect)
    run.__doc__ = effect.summary
    return run, "file treatment", f"{effects.SHARED_FLAGS} json report {effect.flags}"


COMMANDS: dict[str, Command] = {
    "init": (commands.init, "file", f"{_FILES} out"),
    "run": (commands.run, "experiment", "json report"),
    **{name: _estimating(effect) for name, effect in effects.COMMANDS.items()},
    "randomization-test": (
        commands.randomization_test,
        "file outcome treatment",
        f"carryover {_LOG} treated control {effects.DESIGN_FLAGS} estimator draws {_FILES} json",
    ),
    "plan": (
        commands.plan,
        "file carryover",
        f"outcome state end {_LOG} blocks durations balance flip effect power probability "
        f"{effects.SWITCHBACK_FLAGS} {_METRIC} level looks trials workers cluster {_FILES} json",
    ),
    "schedule": (
        commands.schedule,
        "block duration",
        "start markets probability kind balance flip time_zone seed out",
    ),
    "simulate": (commands.simulate, "world", "n parameter seed out"),
    "study": (commands.study, "world", f"n parameter estimator trials {_RUN} checkpoint out json"),
    "reproduce": (commands.reproduce, "out", f"quick full trials {_RUN}"),
    "demo": (demo, "", "report"),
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


def _fail(message: str) -> None:
    print(f"Error: {printable(message)}", file=sys.stderr)
    sys.exit(2)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Bad input exits with 2, and Ctrl-C with 130, both without a traceback."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with showing_progress():
            app(arguments, prog_name="dml4ssi")
    except InputError as error:
        _fail(str(error))
    except MemoryError:
        _fail("The memory ran out. Use fewer rows or columns, or a larger machine or limit.")
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
        sys.stdout = io.StringIO()  # or it would fail again on the way out
        _fail("There is no space left for the output. Free some, or write elsewhere.")
    except KeyboardInterrupt:
        sys.exit(130)
