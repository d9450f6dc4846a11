"""The paper's simulations, run as it describes them, with this package's defaults beside them."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import polars as pl
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

from dml4ssi.design.switchback import Switchback
from dml4ssi.errors import InputError
from dml4ssi.keywords.signature import takes
from dml4ssi.keywords.trials import REPRODUCE, ReproduceKeywords
from dml4ssi.output import require_writable, write_table
from dml4ssi.progress import showing_progress
from dml4ssi.report import paper_figures
from dml4ssi.simulate.processes import paper_switchback_optimal
from dml4ssi.simulate.runner import Study, label_estimators, summarise
from dml4ssi.simulate.worlds import world

MAIN_SIZE = 1000
PAPER_SIZES = tuple(int(n) for n in np.geomspace(100, 10_000, 10).round(-1))
SIZES = (100, 320, 1000, 3200, 10_000)
FIGURES = (
    *("1-direct-estimates", "2-direct-coverage"),
    *("3-switchback-vs-naive", "4-switchback-vs-ht", "5-switchback-coverage"),
)
NAIVE = ["plug-in", "naive-ht", "naive-dml", "ssac"]
DEFAULTS, OPTIMAL = "dml, our defaults", "switchback-ht, optimal design"


def studies(model: str, n: int, seed: int) -> dict[str, Study]:
    """The paper's analysis and this package's default one, on the same logs."""
    simulated = world(f"paper-{model}")
    defaults = Study(simulated, {DEFAULTS: "dml"}, n, seed)
    options: dict[str, Any]
    if model == "direct":
        options = {
            "outcome_learner": RandomForestRegressor(max_features="sqrt"),  # as the classifier does
            "propensity_learner": RandomForestClassifier(),
            "propensity_sees_state": False,
            "variance": "batch-means",
        }
    else:
        options = {
            "outcome_learner": RandomForestRegressor(),
            "variance": "m-dependent",
            "lags": 5,
            "history": False,
        }
    estimators = label_estimators(simulated, "all")
    paper = Study(simulated, estimators, n, seed, auxiliary=True, options=options)
    if model == "direct":
        return {"paper": paper, "defaults": defaults}

    arguments = {**simulated.arguments, "design": Switchback(block_column="block")}
    optimal = replace(simulated, name=OPTIMAL, draw=paper_switchback_optimal, arguments=arguments)
    return {
        "paper": paper,
        "defaults": defaults,
        "optimal": Study(optimal, {OPTIMAL: "switchback-ht"}, n, seed),
    }


def trial_counts(quick: bool, full: bool, trials: int | None) -> dict[int, int]:
    """Trials by log length. Forests are slow on long logs, so those get fewer unless `full`."""
    if sum([quick, full, trials is not None]) > 1:
        raise InputError("Choose one of quick, full and trials.")
    if full:
        return dict(sorted({**dict.fromkeys(PAPER_SIZES, 1000), MAIN_SIZE: 50_000}.items()))
    main = trials or (40 if quick else 500)
    shares = dict(zip(SIZES, (0.5, 0.5, 1, 0.2, 0.1), strict=True))
    return {n: max(int(main * share), 2) for n, share in shares.items()}


@takes(REPRODUCE)
def reproduce(out: str | os.PathLike[str], **keywords: Unpack[ReproduceKeywords]) -> list[Path]:
    """Write the paper's five result figures as PNG, each with its table as CSV.

    Args:
        out: The folder. It keeps checkpoints too, so running again resumes.

    Returns:
        The paths of the figures and the tables.

    Example:
        >>> import dml4ssi as ssi
        >>> paths = ssi.reproduce("figures", trials=2, workers=1, progress=False)  # or quick=True
        >>> [path.name for path in paths[:2]]
        ['1-direct-estimates.png', '1-direct-estimates.csv']

    References:
        Hays and Raghavan (2025), "Double Machine Learning for Causal Inference under Shared-State
        Interference", sections 4 and 5. docs/paper.md compares its figures with ours.
    """
    counts = trial_counts(keywords["quick"], keywords["full"], keywords["trials"])
    folder, cluster = Path(out), keywords["cluster"]
    try:
        (folder / "checkpoints").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {str(folder)!r}: {error.strerror}.") from error
    for name, suffix in product(FIGURES, (".png", ".csv")):
        require_writable(folder / f"{name}{suffix}")
    with ExitStack() as stack:
        stack.enter_context(showing_progress(keywords["progress"]))
        if cluster is not None:
            from dml4ssi.cluster.client import connect

            cluster = stack.enter_context(connect(cluster))
        run = partial(_run, folder / "checkpoints", keywords["seed"], keywords["workers"], cluster)
        direct = {n: run("direct", n, count) for n, count in counts.items()}
        switchback = {n: run("switchback", n, count) for n, count in counts.items()}
    dml = ["dml", DEFAULTS]
    design_based = ["switchback-ht", "washout"]
    stems = [folder / name for name in FIGURES]
    return [
        *_write_estimates(stems[0], "direct", direct, [*dml, *NAIVE[:3]]),
        *_write_coverage(stems[1], "direct", direct),
        *_write_estimates(stems[2], "switchback", switchback, [*dml, *NAIVE]),
        *_write_estimates(stems[3], "switchback", switchback, [*dml, *design_based]),
        *_write_coverage(stems[4], "switchback", switchback),
    ]


def _run(
    folder: Path, seed: int, workers: int | None, cluster: Any, model: str, n: int, trials: int
) -> pl.DataFrame:
    return pl.concat(
        study.run(trials, workers, cluster, folder / f"{model}-{name}-{n}-seed{seed}.jsonl")
        for name, study in studies(model, n, seed).items()
    )


_TITLES = {"direct": "Average direct effect", "switchback": "Global effect in a switchback"}


def _write_estimates(
    stem: Path, model: str, trials: dict[int, pl.DataFrame], shown: Sequence[str]
) -> list[Path]:
    truth = world(f"paper-{model}").truth
    rows = trials[MAIN_SIZE].filter(pl.col("estimator").is_in(shown))
    errors = {
        name: rows.filter(estimator=name)["estimate"].drop_nulls().to_numpy() - truth
        for name in shown
    }
    title = f"{_TITLES[model]}: errors of {rows['trial'].n_unique():,} estimates, T = {MAIN_SIZE:,}"
    return _write(stem, paper_figures.error_densities(errors, title), summarise(rows, truth))


def _write_coverage(stem: Path, model: str, trials: dict[int, pl.DataFrame]) -> list[Path]:
    truth = world(f"paper-{model}").truth
    table = pl.concat(
        summarise(rows, truth).select(pl.lit(n).alias("n"), pl.all()) for n, rows in trials.items()
    )
    return _write(stem, paper_figures.coverage_and_width(table, _TITLES[model]), table)


def _write(stem: Path, figure: Any, table: pl.DataFrame) -> list[Path]:
    picture, numbers = stem.with_suffix(".png"), stem.with_suffix(".csv")
    paper_figures.save(figure, picture)
    write_table(table, numbers)
    return [picture, numbers]
