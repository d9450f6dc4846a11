"""Running rows of a study, and writing their tables into the docs."""

import argparse
import re
from pathlib import Path

import polars as pl

from dml4ssi.output import atomic
from dml4ssi.simulate.runner import Study, label_estimators, summarise

ROOT = Path(__file__).parent.parent
CHECKPOINTS = ROOT / "build" / "evidence"


def trials_of(name, world, estimators, n, trials, auxiliary=False, seed=0, workers=None, **options):
    """One row for each trial and estimator. A killed run resumes from build/evidence."""
    CHECKPOINTS.mkdir(parents=True, exist_ok=True)
    path = CHECKPOINTS / (re.sub(r"\W+", "-", f"{name} {n}").strip("-") + ".jsonl")
    study = Study(world, label_estimators(world, estimators), n, seed, auxiliary, options)
    return study.run(trials, workers, None, path)


def measure(name, world, estimators, n, trials, **options):
    return summaries(trials_of(name, world, estimators, n, trials, **options), world, n)


def summaries(trials, world, n):
    """The summary of each estimator, by its label."""
    table = summarise(trials, world.truth)
    table = table.with_columns(needed=pl.col("width") / (2 * 1.959964 * pl.col("spread")))
    return {row["estimator"]: {"n": n, **row} for row in table.to_dicts()}


def firing(trials, check):
    """How often a check fired on the default estimator: a percentage, with its error."""
    return percentage(trials.filter(estimator="dml")["failed_checks"].list.contains(check))


def missed_silently(trials, truth):
    """How often the interval missed with no warning: a percentage, with its error."""
    missed = (trials["ci_lower"] > truth) | (trials["ci_upper"] < truth)
    return percentage(missed & ~trials["warned"])


def percentage(happened):
    happened = happened.drop_nulls().cast(float)
    return f"{100 * happened.mean():.1f} ± {100 * happened.std() / len(happened) ** 0.5:.1f}"


def with_error(row, name):
    """A measure and its Monte Carlo error, to the digits that the error supports."""
    value, error = row[name], row[f"{name}_mce"]
    if name in ("coverage", "warned"):
        return f"{100 * value:.1f} ± {100 * error:.1f}"
    digits = max(0, -int(f"{error:.1e}".split("e")[1]) + (f"{error:.1e}"[0] in "12"))
    return f"{value:.{digits}f} ± {error:.{digits}f}"


COVERAGE = ["rows", "trials", "bias", "spread", "coverage, %", "width ÷ needed", "warned, %"]


def coverage_cells(row):
    """The cells under COVERAGE. Trials that the estimator refused are counted beside the rest."""
    refused = f" ({row['failed']} refused)" if row["failed"] else ""
    return [
        f"{row['n']:,}",
        f"{row['trials']:,}{refused}",
        *(with_error(row, name) for name in ("bias", "spread", "coverage")),
        f"{row['needed']:.2f}",
        f"{100 * row['warned']:.1f}",
    ]


def publish_coverage(name, cases):
    """A row of the default estimator for each description: (world, rows, trials)."""
    rows = [
        [label, *coverage_cells(measure(f"{name} {label}", world, "dml", n, trials)["dml"])]
        for label, (world, n, trials) in cases.items()
    ]
    publish("coverage.md", name, markdown(["world", *COVERAGE], rows))


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page, name, text):
    """Replace what stands between the page's `<!-- name -->` and `<!-- end -->`."""
    print(f"\n{name}\n{text}", flush=True)
    path = ROOT / "docs" / page
    pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    content, found = pattern.subn(lambda m: f"{m[1]}{text}\n{m[2]}", path.read_text("utf-8"))
    if found != 1:
        raise SystemExit(f"docs/{page} has no place for the table {name!r}.")
    with atomic(path) as scratch:
        scratch.write_text(content, "utf-8")


def run_sections(*sections):
    """Run the sections that the command line names, or all of them."""
    named = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser()
    parser.add_argument("sections", nargs="*", help=", ".join(named))
    chosen = parser.parse_args().sections or named
    if unknown := [name for name in chosen if name not in named]:
        parser.error(f"no section {unknown[0]!r}; choose from {', '.join(named)}")
    for name in chosen:
        named[name]()
