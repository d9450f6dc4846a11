"""Fitted nuisance models, and their predictions for the rows that they score."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dml4ssi.arrays import Floats, Ints, Pair, Rows
from dml4ssi.learn.default.boosted import Boosted
from dml4ssi.learn.default.encoding import Coded
from dml4ssi.learn.folds import Folds
from dml4ssi.learn.line import Linear
from dml4ssi.learn.sample import CHUNK_ROWS, Predictions, Sample
from dml4ssi.learn.supplied import Supplied
from dml4ssi.learn.threads import thread_map
from dml4ssi.progress import advance
from dml4ssi.remarks import Remark

Model = Boosted | Linear | Supplied  # each predicts a mean, which for a 0/1 target is a probability
CALIBRATION_SLACK = 1.5  # how much more often than predicted a nearly impossible arm may turn up


@dataclass(frozen=True)
class Nuisances:
    """The models of each fold, or a single set that was not cross-fitted."""

    folds: Folds | None  # None for a single set
    outcome: Sequence[Model]
    propensity: Sequence[Sequence[Model]]  # of the treated arm, and with more arms of the control
    columns: tuple[str, ...]  # that the propensity models see
    clip: float
    floor: float  # a propensity below this is poor overlap

    @property
    def models(self) -> list[Model]:
        return [*self.outcome, *(model for fold in self.propensity for model in fold)]

    @property
    def notes(self) -> list[Remark]:
        supplied = (model for model in self.models if isinstance(model, Supplied))
        return list(dict.fromkeys(note for model in supplied for note in model.notes))

    def predict(self, sample: Sample) -> Predictions:
        """Each row's outcomes f and propensities e under both arms, from its fold's models."""
        f1, f0, fitted = (np.empty(len(sample)) for _ in range(3))
        e1, e0 = sample.chance or (np.empty(len(sample)), np.empty(len(sample)))

        def predict_chunk(chunk: tuple[int, Rows]) -> int:
            k, rows = chunk
            coded = Coded.of(sample.features.take(rows))
            size = len(sample.y[rows])
            outcomes = _potential_outcomes(self.outcome[k], coded, size, sample.treatments)
            f1[rows], f0[rows], fitted[rows] = outcomes
            if sample.chance is None:
                predictors = coded.select(self.columns)
                chances = [model.predict(predictors, size) for model in self.propensity[k]]
                e1[rows] = chances[0]
                e0[rows] = chances[1] if len(chances) == 2 else 1 - chances[0]
            return size

        chunks = fold_chunks(self.folds, sample.rank, sample.observations.unit)
        threaded = all(isinstance(model, Boosted) for model in self.models)
        for size in thread_map(predict_chunk, chunks, rows=len(sample) if threaded else 0):
            advance("Scoring rows", size, len(sample))

        extreme = int(np.sum(np.minimum(e1, e0) < self.floor))
        if sample.chance is not None:
            return Predictions(sample, (f1, f0), fitted, sample.chance, clipped=0, extreme=extreme)
        if self._overshoots(sample, (e1, e0), extreme):
            extreme = 0
        clipped = int(np.sum(np.minimum(e1, e0) < self.clip))
        for chance in (e1, e0):
            np.clip(chance, self.clip, 1 - self.clip, out=chance)
        return Predictions(sample, (f1, f0), fitted, (e1, e0), clipped, extreme)

    def _overshoots(self, sample: Sample, propensities: Pair, extreme: int) -> bool:
        """Whether the default learner's extreme propensities are miscalibrated, as on a short log.

        If its "impossible" arms keep turning up, that is the model's fault and not the overlap's.
        """
        if not isinstance(self.propensity[0][0], Boosted):
            return False
        turned_up = sum(
            np.sum(exposed & (propensity < self.floor))
            for exposed, propensity in zip(sample.exposed, propensities, strict=True)
        )
        return bool(turned_up > CALIBRATION_SLACK * self.floor * extreme)


def fold_chunks(folds: Folds | None, rank: Ints, unit: Ints | None) -> list[tuple[int, Rows]]:
    """Pairs of a fold and some of its rows, few enough to predict at once."""
    fold = np.zeros(len(rank), np.int64) if folds is None else folds.fold_of(rank, unit)
    if folds is not None and (folds.shuffled or unit is not None):
        chunks: list[tuple[int, Rows]] = []
        for k in range(folds.count):
            rows = np.flatnonzero(fold == k)
            chunks += [
                (k, rows[start : start + CHUNK_ROWS]) for start in range(0, len(rows), CHUNK_ROWS)
            ]
        return chunks
    starts = np.union1d(np.flatnonzero(np.diff(fold)) + 1, np.arange(0, len(rank), CHUNK_ROWS))
    ends = np.append(starts[1:], len(rank))
    return [(int(fold[start]), slice(start, end)) for start, end in zip(starts, ends, strict=False)]


def _potential_outcomes(
    model: Model, coded: Coded, rows: int, treatments: Mapping[str, tuple[float, float]]
) -> tuple[Floats, Floats, Floats]:
    """Predictions with every treatment on, with every one off, and as they were."""
    predictions, as_observed = [], []
    for side in (0, 1):
        forced = {name: np.full(rows, pair[side], np.float32) for name, pair in treatments.items()}
        predictions.append(model.predict(coded.with_columns(forced), rows))
        unchanged = [coded.features.columns[name] == values for name, values in forced.items()]
        as_observed.append(np.all(unchanged, axis=0))
    f1, f0 = predictions
    all_treated, all_control = as_observed
    fitted = np.where(all_treated, f1, f0)
    mixed = ~(all_treated | all_control)
    if mixed.any():
        fitted[mixed] = model.predict(Coded.of(coded.features.take(mixed)), int(mixed.sum()))
    return f1, f0, fitted
