"""Fitted nuisances, and their predictions for the rows that they score."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dml4ssi.arrays import Floats, Ints, Rows
from dml4ssi.effects.aipw import PIECE, Problem, Scored
from dml4ssi.learn.default.boosted import Boosted
from dml4ssi.learn.folds import Folds
from dml4ssi.learn.models import Model, model_note
from dml4ssi.log.features import Features
from dml4ssi.progress import advance


@dataclass(frozen=True)
class Nuisances:
    """One outcome model for each fold, or a single one from the auxiliary log."""

    folds: Folds | None
    outcome: Sequence[Model]
    propensity: Sequence[Sequence[Model]]  # of the treated arm, and with more arms of the control
    columns: tuple[str, ...]
    clip: float
    floor: float  # a chance below this is poor overlap

    @property
    def notes(self) -> list[str]:
        models = [*self.outcome, *(model for fold in self.propensity for model in fold)]
        return list(dict.fromkeys(filter(None, map(model_note, models))))

    def score(self, problem: Problem) -> Scored:
        f1, f0, fitted = (np.empty(len(problem)) for _ in range(3))
        e1, e0 = problem.chance or (np.empty(len(problem)), np.empty(len(problem)))
        for k, rows in fold_chunks(self.folds, problem.rank):
            features, size = problem.features.take(rows), len(problem.y[rows])
            f1[rows], f0[rows], fitted[rows] = _outcomes(
                self.outcome[k], features, size, problem.switches
            )
            if problem.chance is None:
                seen = features.select(self.columns)
                chances = [model.predict(seen, size) for model in self.propensity[k]]
                e1[rows], e0[rows] = chances if len(chances) == 2 else (chances[0], 1 - chances[0])
            advance("Scoring rows", size, len(problem))
        extreme, clipped = (int(np.sum(np.minimum(e1, e0) < b)) for b in (self.floor, self.clip))
        if problem.chance is not None:
            return Scored(problem, (f1, f0), fitted, problem.chance, 0, extreme)
        if isinstance(self.propensity[0][0], Boosted):
            # On a short log the default learner overshoots. If its "impossible" arms keep turning
            # up, that is the model's fault and not the overlap's.
            upsets = sum(
                np.sum(own & (e < self.floor))
                for own, e in zip(problem.exposed, (e1, e0), strict=True)
            )
            extreme = extreme if upsets <= 1.5 * self.floor * extreme else 0
        for chance in (e1, e0):
            np.clip(chance, self.clip, 1 - self.clip, out=chance)
        return Scored(problem, (f1, f0), fitted, (e1, e0), clipped, extreme)


def fold_chunks(folds: Folds | None, rank: Ints) -> list[tuple[int, Rows]]:
    """Each fold's rows, in pieces that are small enough to predict at once."""
    fold = np.zeros(len(rank), np.int64) if folds is None else folds.fold_of(rank)
    if folds is not None and folds.shuffled:
        return [(int(k), fold == k) for k in np.unique(fold)]
    starts = np.union1d(np.flatnonzero(np.diff(fold)) + 1, np.arange(0, len(rank), PIECE))
    ends = np.append(starts[1:], len(rank))
    return [(int(fold[a]), slice(a, b)) for a, b in zip(starts, ends, strict=False)]


def _outcomes(
    model: Model, features: Features, rows: int, switches: Mapping[str, tuple[float, float]]
) -> tuple[Floats, Floats, Floats]:
    """Predictions with every treatment on, with every one off, and as they were."""
    predictions, matches = [], []
    for side in (0, 1):
        forced = {name: np.full(rows, pair[side], np.float32) for name, pair in switches.items()}
        predictions.append(model.predict(features.add(forced), rows))
        matches.append(np.all([features.columns[k] == v for k, v in forced.items()], axis=0))
    fitted = np.where(matches[0], *predictions)
    mixed = ~(matches[0] | matches[1])
    if mixed.any():
        fitted[mixed] = model.predict(features.take(mixed), int(mixed.sum()))
    return predictions[0], predictions[1], fitted
