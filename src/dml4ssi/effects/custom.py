"""The paper's general theorem: the mean of any orthogonal score."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from dml4ssi.arrays import Floats, Ints, Rows
from dml4ssi.effects import diagnostics
from dml4ssi.effects.aipw import Problem
from dml4ssi.effects.settings import Options, Settings
from dml4ssi.effects.source import Opened, read_log, roles_for
from dml4ssi.effects.summary import Context, plain_result, with_checks
from dml4ssi.effects.survey import chosen_variance, even_bins, state_timing, survey
from dml4ssi.errors import InputError
from dml4ssi.inference.result import Result
from dml4ssi.inference.variance import MOST_BINS
from dml4ssi.log.parts import Held
from dml4ssi.log.roles import Names, names
from dml4ssi.log.rows import Log
from dml4ssi.read.handback import row_source
from dml4ssi.read.table import Source

UNUSED = ("treated", "control", "segment", "outcome_learner", "cluster")


def score_effect(
    log: Source,
    *,
    score: Callable[..., Any],
    fit: Callable[[Any], Any] | None = None,
    state: Names = None,
    columns: Names = None,
    **options: Unpack[Options],
) -> Result:
    """The mean of a score of your own, with the folds, variance and Result of the other effects.

    The interval holds if the score is Neyman orthogonal to the nuisances, and they are learned
    fast enough: the conditions of the paper's main theorem.

    Args:
        log: A table, a mapping of arrays, or a path.
        score: `score(rows, nuisances)`, or `score(rows)` without `fit`, gives one number a row.
            Rows come in time order, in the kind of table that `log` is; from a file, in Polars.
        fit: `fit(rows)` learns the nuisances from the other folds' rows, or the auxiliary log's.
        state: Columns of the shared state. Their memory sets the gap and guides the variance.
        columns: The columns that `score` and `fit` need. Required for a file.
        **options: `time`, `market`, `auxiliary`, `folds`, `gap`, `variance`, `level`, `seed` and
            the options for reading files.
    """
    settings = Settings.of(options, UNUSED)
    if not callable(score) or not (fit is None or callable(fit)):
        raise InputError("score and fit must be functions.")
    if fit is None and settings.auxiliary is not None:
        raise InputError("An auxiliary log is for fitting nuisances. Give fit, or leave it out.")
    roles = roles_for(settings, None, None, state, None)
    wanted = [*names("columns", columns)]

    def ordered(source: Source) -> tuple[Log, Callable[[Rows], Any]]:
        table, take = row_source(source, wanted, roles.columns, settings.reading)
        found = read_log(table, roles, settings, keep_tie_order=True)
        return found, lambda rows: take(found.row[rows])

    main, rows_of = ordered(log)
    rank, bins = main.rank, even_bins(main.rank, len(main))
    everywhere = np.ones(len(main), bool)
    problem = Problem(main, rank * 0.0, rank, bins, main.features, {}, (everywhere,) * 2, None)
    found = survey(Held(problem), min(len(main), MOST_BINS), None)
    auto, folds = state_timing(found, len(main), settings)
    variance = chosen_variance(auto, settings.variance or "auto", settings)

    scores = np.empty(len(main))
    if fit is None:
        scores[:] = _checked(score(rows_of(rank)), main.row)
    elif settings.auxiliary is not None:
        nuisances = fit(ordered(settings.auxiliary)[1](slice(None)))
        scores[:] = _checked(score(rows_of(rank), nuisances), main.row)
    else:
        for k in range(folds.count):
            own, train = folds.fold_of(rank) == k, folds.trains(rank, k)
            if not train.any():
                raise InputError(f"A gap of {folds.gap:,} rows leaves nothing to train on.")
            scores[own] = _checked(score(rows_of(own), fit(rows_of(train))), main.row[own])

    record = settings.record(log, roles, ["dml"], score=getattr(score, "__name__", "score"))
    found = replace(found, sums={"x": found.sums["x"]})
    opened = Opened(Held(main), main, len(main), None)
    context = Context("custom", None, opened, found, folds, auto, variance, settings, record)
    binned = np.bincount(bins, scores).astype(np.float64)
    result = plain_result(context, "dml", binned if variance.method == "auto" else scores, scores)
    return with_checks(context, result, binned, diagnostics.score_tally(scores), [])


def _checked(values: Any, row: Ints) -> Floats:
    try:
        scores = np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"score must return numbers: {error}") from error
    if scores.shape != row.shape:
        raise InputError(f"score gave shape {scores.shape} for {len(row):,} rows. Give one a row.")
    if not np.isfinite(scores).all():
        bad = row[~np.isfinite(scores)]
        raise InputError(
            f"score is missing or infinite in {len(bad):,} rows, first in row {bad.min() + 1:,}."
        )
    return scores
