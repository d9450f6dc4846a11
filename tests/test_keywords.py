"""A keyword is declared once, and its signature, help, flag, key and hint all follow."""

import inspect
import json
import re
import shlex
import subprocess
import sys
import textwrap
from dataclasses import fields
from pathlib import Path

import pytest
from helpers import RIDES, YD

import dml4ssi as ssi
from dml4ssi.cli.register import COMMANDS
from dml4ssi.effects import EFFECTS
from dml4ssi.keywords.designs import DESIGN_FLAGS, SCHEDULE
from dml4ssi.keywords.effects import RANDOMIZATION_TEST
from dml4ssi.keywords.shared import FileOptions
from dml4ssi.keywords.trials import PLAN, REPRODUCE, STUDY
from dml4ssi.read.options import Reading

INTERFACES = {effect.function: effect.interface for effect in EFFECTS.values()} | {
    "randomization_test": RANDOMIZATION_TEST,
    "plan": PLAN,
    "schedule": SCHEDULE,
    "run_study": STUDY,
    "reproduce": REPRODUCE,
}
RELEASED = json.loads((Path(__file__).parent / "stored" / "interface-1.json").read_text("utf-8"))
TOO_SLOW_TO_RUN = ("demo", "reproduce")  # other tests run them on less


@pytest.mark.parametrize("name", INTERFACES)
def test_the_signature_spells_out_every_keyword(name):
    parameters = inspect.signature(getattr(ssi, name)).parameters
    assert INTERFACES[name].keywords.keys() <= parameters.keys()
    assert not INTERFACES[name].refused.keys() & parameters.keys()
    assert not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())


def test_the_defaults_in_the_signature_are_those_in_use(rides):
    call = inspect.signature(ssi.direct_effect).bind(rides, **RIDES)
    call.apply_defaults()
    assert len(call.arguments) == 59
    assert ssi.direct_effect(**call.arguments) == ssi.direct_effect(rides, **RIDES)


def test_the_records_that_keywords_fill_agree_with_the_declarations():
    assert {field.name for field in fields(Reading)} == {*FileOptions.__annotations__}
    for field in fields(ssi.Switchback):
        assert field.default == DESIGN_FLAGS[field.name].default


@pytest.mark.parametrize("name", RELEASED["keywords"])
def test_released_keywords_keep_their_defaults(name):
    declared = INTERFACES[name].declarations
    for keyword, default in RELEASED["keywords"][name].items():
        if default == "required":  # which may become optional, since every call gave it
            assert keyword in declared
        else:
            assert (declared[keyword].required, declared[keyword].default) == (False, default)


@pytest.mark.parametrize("name", RELEASED["flags"])
def test_released_flags_remain(name):
    assert {*RELEASED["flags"][name]} <= COMMANDS[name].flags.keys()


@pytest.mark.parametrize(
    ("function", "typo", "hint"),
    [
        ("direct_effect", "covariate", "Did you mean 'covariates'"),
        ("direct_effect", "propensities", "Did you mean 'propensity'"),
        ("direct_effect", "weight", "Did you mean 'weights'"),
        ("global_effect", "carry_over", "Did you mean 'carryover'"),
        ("global_effect", "block", "design=Switchback"),
        ("long_run_effect", "exogeneous", "Did you mean 'exogenous'"),
        ("plan", "duration", "Did you mean 'durations'"),
        ("score_effect", "scores", "Did you mean 'score'"),
    ],
)
def test_a_typo_gets_the_nearest_of_the_functions_own_keywords(function, typo, hint):
    with pytest.raises(TypeError, match=f"'{typo}' for {function}.*{hint}"):
        getattr(ssi, function)({}, **{typo: 1})


def test_a_keyword_that_is_required_is_named():
    with pytest.raises(TypeError, match="direct_effect needs the keyword 'treatment'"):
        ssi.direct_effect({}, outcome="y")


@pytest.mark.parametrize("cluster", ["zone", "user id", ["zone", "at"]])
def test_a_column_as_cluster_points_to_unit(cluster, rides):
    experiment = {"format_version": 1, "effect": "direct", "treatment": "discount"}
    experiment["metrics"] = {"fare": {"good": "up", "role": "goal"}}
    calls = [
        lambda: ssi.direct_effect(rides, **RIDES, cluster=cluster),
        lambda: ssi.global_effect(rides, **YD, cluster=cluster),
        lambda: ssi.long_run_effect(rides, **RIDES, cluster=cluster),
        lambda: ssi.score_effect(rides, score=len, cluster=cluster),
        lambda: ssi.run_experiment({**experiment, "cluster": cluster}, log=rides),
    ]
    for call in calls:
        with pytest.raises(ssi.InputError, match="clustered by a column, name it in unit"):
            call()


def test_so_does_the_flag(run):
    code, _, error = run("direct rides.csv --outcome fare --treatment discount --cluster zone")
    assert code == 2
    assert "unit (--unit)" in error


def example_lines(command):
    return [
        " ".join(line.split()) for line in command.example.replace("\\\n", " ").strip().splitlines()
    ]


@pytest.mark.parametrize("name", COMMANDS)
def test_a_commands_help_has_an_example_and_leads_with_the_common_flags(name, run):
    code, text, _ = run(f"{name} --help")
    text = re.sub(r"\x1b\[[0-9;]*m", "", text)
    assert code == 0
    assert text.index("Example:") < text.index(f"  dml4ssi {name} ") < text.index("Most used")
    if {"treatment", "seed"} <= COMMANDS[name].flags.keys():
        panels = text[text.index("Most used") :]
        order = [panels.index(f"--{flag} ") for flag in ("treatment", "time", "seed", "encoding")]
        assert order == sorted(order)


@pytest.mark.parametrize("name", [name for name in COMMANDS if name not in TOO_SLOW_TO_RUN])
def test_a_commands_example_runs(name, run):
    for line in example_lines(COMMANDS[name]):
        in_process = " --workers 1" if line.split()[1] in ("plan", "study") else ""
        code, _, error = run(line.removeprefix("dml4ssi ") + in_process)
        assert code == 0, error


@pytest.mark.parametrize("name", TOO_SLOW_TO_RUN)
def test_the_slow_examples_name_real_flags(name):
    (line,) = example_lines(COMMANDS[name])
    flags = {word.removeprefix("--") for word in shlex.split(line) if word.startswith("--")}
    assert flags
    assert flags <= COMMANDS[name].flags.keys()


def test_a_type_checker_knows_what_each_call_returns(tmp_path):
    program = """
        from typing import assert_type
        import dml4ssi as ssi

        assert_type(ssi.{0}("log.csv", outcome="y", treatment="d"), ssi.Result)
        assert_type(ssi.{0}("log.csv", outcome="y", treatment="d", treated="b"), ssi.Result)
        assert_type(ssi.{0}("log.csv", outcome="y", treatment="d", treated=["b"]), ssi.Results)
        ssi.{0}("log.csv", treatment="d", covariate="x")  # type: ignore[call-overload]
    """
    functions = "direct_effect", "global_effect", "long_run_effect"
    path = tmp_path / "program.py"
    path.write_text("".join(textwrap.dedent(program).format(name) for name in functions), "utf-8")
    command = [sys.executable, "-m", "mypy", "--strict", path]
    checked = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout
