"""The command line."""

import json
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest
from helpers import RIDES, YD, switchback_log

import dml4ssi as ssi
from dml4ssi.cli.register import COMMANDS
from dml4ssi.keywords.shared import SharedOptions
from dml4ssi.simulate import flights

DIRECT = "direct rides.csv --outcome fare --treatment discount --state drivers --covariates km,zone"
ROOT = Path(__file__).parents[1]


def test_json_is_the_result_and_warnings_go_to_standard_error(run, rides):
    code, out, err = run(f"{DIRECT} --propensity 0.8 --json --report page.html")
    stored, expected = json.loads(out), ssi.direct_effect(rides, **RIDES, propensity=0.8)
    assert code == 0
    assert ssi.Result.from_dict(stored).estimate == pytest.approx(expected.estimate)
    assert "contradicts the stated design" in err
    assert "discount" in Path("page.html").read_text()


def test_global_flags_describe_the_design(run):
    log = switchback_log(p=0.4)
    log.to_parquet("log.parquet")
    design = ssi.Switchback(10, 0.4)
    expected = ssi.global_effect(log, **YD, design=design, carryover=2, estimator="switchback-ht")
    common = "log.parquet --outcome y --treatment d --carryover 2 --probability 0.4 --json"
    for blocks in ("--block 10", "--block 10 --start 0", "--block-column window"):
        out = run(f"global {common} {blocks} --estimator switchback-ht")[1]
        assert json.loads(out)["estimate"] == expected.estimate
    assert len(json.loads(run(f"global {common} --block 10 --estimator all")[1])["results"]) == 7
    assert (
        json.loads(run(f"randomization-test {common} --block 10 --draws 99")[1])["p_value"] == 0.01
    )


def test_simulate_feeds_long_run(run):
    assert "0.0346" in run("simulate rental --n 5000 --out log.csv")[2]
    out = run("long-run log.csv --outcome booked --treatment d --state available --propensity 0.5")[
        1
    ]
    assert "spillover" in out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (DIRECT.replace("fare", "fair"), "Did you mean 'fare'"),
        (DIRECT.replace("rides.csv", "absent.csv"), "no file"),
        (f"{DIRECT} --report nowhere/page.html", "folder does not exist"),
        (f"{DIRECT} --level 2", "level must be"),
        (f"{DIRECT} --variance x", "variance must be"),
        ("global rides.csv --outcome fare --treatment discount", "--carryover"),
        ("global rides.csv --outcome fare --treatment discount --balance 4", "--block"),
        ("schedule --block 1 --duration 8 --balance 2,4", "one value"),
        ("simulate rentals", "Did you mean 'rental'"),
        ("simulate rental --parameter rooms=3", "cannot take"),
        ("schedule --block 1h --duration 2d", "needs start"),
    ],
)
def test_bad_input_exits_with_2(run, line, message):
    code, out, err = run(line)
    assert (code, out) == (2, "")
    assert message in err


def test_help_imports_nothing_heavy():
    code = "import sys, dml4ssi.cli.main; print({'numpy', 'polars', 'lightgbm'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_demo_finds_the_planted_effect(run, monkeypatch):
    weeks = flights.departures().sort("at").head(20_000)  # the whole year takes over a minute
    monkeypatch.setattr(flights, "departures", lambda: weeks)
    lines = {line.split()[0]: line.split() for line in run("demo")[1].splitlines() if line}
    (low, high), naive = map(float, lines["dml4ssi"][-3::2]), float(lines["Difference"][-3])
    assert low < flights.PLANTED < high < naive
    assert "Lifts and margins" in Path("scorecard.html").read_text("utf-8")


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/decide.md",
        "docs/guide.md",
        "docs/launch.md",
        "docs/ab-tests.md",
        "docs/effects.md",
        "docs/events.md",
        "docs/studies.md",
        "docs/warnings.md",
        "docs/zones.md",
    ],
)
def test_the_docs_examples_run(run, page):
    Path("rides.csv").unlink()  # a reader has only what the page makes
    blocks = re.findall(r"```(python|sh)\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    assert blocks
    names = {}
    for language, code in blocks:
        if language == "python":
            exec(code, names)
            continue
        for name, text in re.findall(r"cat > (\S+) <<'END'\n(.*?)END\n", code, re.DOTALL):
            Path(name).write_text(text, "utf-8")
        for line in code.replace("\\\n", " ").splitlines():
            if line.startswith("dml4ssi "):
                assert run(line.removeprefix("dml4ssi "))[0] == 0, line


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    flags = {flag for command in COMMANDS.values() for flag in command.flags}
    results = [
        field.name
        for kind in (ssi.Result, ssi.Estimate, ssi.Check, ssi.Scorecard)
        for field in fields(kind)
    ]
    for name in [*ssi.__all__, *COMMANDS, *flags, *SharedOptions.__annotations__, *results]:
        assert re.search(rf"`(--|dml4ssi )?{name.replace('_', '[_-]')}\b", reference), name


def test_the_modules_that_make_and_the_docs_run_exist():
    pages = [ROOT / "Makefile", *ROOT.glob("docs/*.md"), *ROOT.glob("evidence/*.py")]
    text = "\n".join(page.read_text("utf-8") for page in pages)
    named = set(re.findall(r"python -m (\w+\.\w+)", text))
    assert named
    assert [name for name in named if not (ROOT / f"{name.replace('.', '/')}.py").exists()] == []
