"""The commands: what each runs, its flags and its example.

A command has the flags of the function that it calls, and some that say where its output goes.
"""

from dataclasses import replace
from functools import partial

from dml4ssi import effects
from dml4ssi.cli import commands
from dml4ssi.cli.demo import demo
from dml4ssi.cli.flags import Command
from dml4ssi.keywords.declaration import Form, Keyword, Topic, declared
from dml4ssi.keywords.designs import SCHEDULE
from dml4ssi.keywords.effects import RANDOMIZATION_TEST
from dml4ssi.keywords.shared import FileOptions
from dml4ssi.keywords.trials import PLAN, REPRODUCE, STUDY

_JSON = {"json": Keyword(Form.SWITCH, Topic.MAIN, "Print one JSON object and nothing else.")}
_REPORT = {"report": Keyword(Form.PATH, Topic.MAIN, "Write a self-contained HTML report here.")}
_WORLD = {
    "n": replace(STUDY.flags["n"], required=False, default=commands.SIMULATED_ROWS),
    "parameter": Keyword(Form.TEXTS, Topic.MAIN, "A parameter of the world, as name=value."),
}
_ANSWERS = {
    "treatment": Keyword(Form.COLUMN, Topic.MAIN, "The column of the arms. Default: guessed."),
    "outcome": Keyword(Form.COLUMNS, Topic.MAIN, "The goals' columns. Default: guessed."),
    "unit": Keyword(Form.COLUMN, Topic.MAIN, "The log's user or store. Default: guessed."),
    "time": Keyword(
        Form.MOMENT, Topic.MAIN, "The log's time, or a date and a time of day. Default: guessed."
    ),
}
_SIMULATE_ORDERS = "dml4ssi simulate marketplace --n 8000 --out orders.csv"


def _out_flag(help: str, required: bool = False) -> dict[str, Keyword]:
    return {"out": Keyword(Form.PATH, Topic.MAIN, help, required=required)}


def _effect_command(effect: effects.Effect) -> Command:
    run = partial(commands.estimate, effect)
    run.__doc__ = effect.summary
    return Command(run, "file", {**effect.interface.flags, **_REPORT, **_JSON}, effect.example)


_TABLE_OUT = _out_flag("Write the table to this file. Default: standard output.")
_INIT_AND_RUN = f"""
    {_SIMULATE_ORDERS}
    dml4ssi init orders.csv
    dml4ssi run experiment.toml --report scorecard.html
"""
COMMANDS = {
    "init": Command(
        commands.init,
        "file",
        {
            **_out_flag("Where to write the draft, or - to print it. Default: experiment.toml."),
            **_ANSWERS,
            **declared(FileOptions),
        },
        _INIT_AND_RUN,
    ),
    "run": Command(commands.run, "experiment", {**_REPORT, **_JSON}, _INIT_AND_RUN),
    **{name: _effect_command(effect) for name, effect in effects.COMMANDS.items()},
    "randomization-test": Command(
        commands.randomization_test,
        "file",
        {**RANDOMIZATION_TEST.flags, **_JSON},
        """
        dml4ssi simulate paper-switchback --n 200 --out log.csv
        dml4ssi randomization-test log.csv --outcome y --treatment d --block 10
        """,
    ),
    "plan": Command(
        commands.plan,
        "file",
        {**PLAN.flags, **_JSON},
        """
        dml4ssi simulate visits --n 3000 --parameter users=20000 --out history.csv
        dml4ssi plan history.csv --outcome price --time at --unit user \\
            --randomize unit --durations 14d --effect 0.3
        """,
    ),
    "schedule": Command(
        commands.schedule,
        None,
        {**SCHEDULE.flags, **_TABLE_OUT},
        """
        dml4ssi schedule --block 2h --duration 14d --start 2026-03-02 \\
            --markets Lyon,Paris --balance 1d --out schedule.csv
        """,
    ),
    "simulate": Command(
        commands.simulate,
        "world",
        {
            **_WORLD,
            **_TABLE_OUT,
            "seed": replace(STUDY.flags["seed"], help="The same seed gives the same log."),
            "pairs_out": Keyword(Form.PATH, Topic.MAIN, "Write the zones that touch here."),
            "centres_out": Keyword(Form.PATH, Topic.MAIN, "Write the zones' coordinates here."),
        },
        "dml4ssi simulate rental --n 5000 --parameter listings=10 --out log.csv",
    ),
    "study": Command(
        commands.study,
        "world",
        {
            **STUDY.flags,
            **_WORLD,
            "estimator": Keyword(
                Form.TEXTS,
                Topic.MAIN,
                "dml, baselines of the world's effect, or all.",
                default="dml",
            ),
            **_out_flag("Also write the table to this file."),
            **_JSON,
        },
        "dml4ssi study rental --n 2000 --trials 10 --estimator all",
    ),
    "reproduce": Command(
        commands.reproduce,
        None,
        {
            **_out_flag("The folder for the figures and their tables.", required=True),
            **REPRODUCE.flags,
        },
        "dml4ssi reproduce --out figures --quick",
    ),
    "demo": Command(demo, None, _REPORT, "dml4ssi demo --report scorecard.html"),
}
