"""LightGBM's trees, fitted to what a margin leaves.

They also see the additive model as an index that they can bend, which is how they reach
interactions of three or more features. Each model keeps to one thread: threads that share a tree
wait for each other at every split, and on busy cores that takes many times longer than one alone.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dml4ssi.arrays import Floats, Rows, positive
from dml4ssi.learn.default.libraries import lightgbm
from dml4ssi.log import Features

if TYPE_CHECKING:
    from lightgbm import Booster

MOST_TREES = 400
PATIENCE = 8  # trees without a gain on the held-out stretches
EXTRA_TREES = 80  # when undersmoothing, beyond twice the best number
DEEPER = {"num_leaves": 31, "min_data_in_leaf": 10, "feature_fraction": 0.7, "learning_rate": 0.12}
SHORT = 5_000  # rows, under which trees take smaller steps
BINNED_ROWS = 3_000  # that LightGBM's bins are drawn from


@dataclass(frozen=True)
class Trees:
    booster: "Booster"
    centres: tuple[float, ...]
    scale: float

    def predict(self, features: Features, index: Floats) -> Floats:
        matrix = _matrix(features, index, self.centres)
        found: Floats = np.asarray(self.booster.predict(matrix, raw_score=True, num_threads=1))
        return found * np.float64(self.scale)


class Target:
    """What the trees learn: a 0/1 label from given log-odds, or a residual over its `scale`."""

    def __init__(
        self,
        features: Features,
        index: Floats,
        y: Floats,
        margin: Floats,
        scale: float | None,
        seed: int,
    ) -> None:
        rows, columns, binary = len(y), features.columns, scale is None
        # Centring keeps large values, such as epoch seconds, apart in single precision.
        middle = {name: float(np.nan_to_num(values[rows // 2])) for name, values in columns.items()}
        middles = (0.0 if name in features.levels else middle[name] for name in columns)
        self.centres = (*middles, float(index.mean()))
        self.matrix, self.scale, self.binary = (
            _matrix(features, index, self.centres),
            scale or 1,
            binary,
        )
        self.label: Floats = y if binary else (y - margin) / self.scale
        self.start = margin if binary else np.zeros(rows)
        self.categories = [i for i, name in enumerate(columns) if name in features.levels]
        self.parameters: dict[str, Any] = {
            "objective": "binary" if binary else "l2",
            "learning_rate": 0.15 if rows < SHORT else 0.3,
            "num_leaves": int(np.clip(rows**0.3, 4, 40)),
            "min_data_in_leaf": int(np.clip(rows**0.5 / (2 if binary else 4), 5, 100)),
            "lambda_l2": 5.0 if binary else 1.0,
            "bin_construct_sample_cnt": BINNED_ROWS,
            "max_bin": 127,
            "enable_bundle": False,
            "is_enable_sparse": False,
            "boost_from_average": False,
            "deterministic": True,
            "force_col_wise": True,
            "num_threads": 1,
            "seed": seed,
            "verbosity": -1,
        }

    def _dataset(self, rows: Rows, parameters: dict[str, Any], reference: Any = None) -> Any:
        shared: Any = {"categorical_feature": self.categories, "params": parameters}
        matrix, label, start = self.matrix[rows], self.label[rows], self.start[rows]
        return lightgbm().Dataset(matrix, label, reference, init_score=start, **shared)

    def _trees(self, booster: "Booster", count: int) -> Trees:
        """Without the training rows that a booster holds on to."""
        text = booster.model_to_string(num_iteration=count)
        return Trees(lightgbm().Booster(model_str=text), self.centres, self.scale)

    def stop_early(self) -> tuple[Trees | None, float]:
        """The trees that help on held-out stretches, and the share of the loss that they remove."""
        held = np.arange(len(self.label)) * 20 // len(self.label) % 5 == 2
        train = self._dataset(~held, self.parameters)
        booster = lightgbm().Booster(self.parameters, train)
        booster.add_valid(self._dataset(held, self.parameters, train), "held")
        margin, truth = self.start[held], self.label[held]
        losses = np.logaddexp(0, margin) - truth * margin if self.binary else truth**2
        first = best = float(losses.mean())
        count, noise = 0, (1 if self.binary else 4) / held.sum()
        for grown in range(1, MOST_TREES + 1):
            if grown - count > PATIENCE or booster.update():
                break
            if (loss := booster.eval_valid()[0][2]) < best * (1 - noise):
                best, count = loss, grown
        return self._trees(booster, count) if count else None, 1 - best / positive(first)

    def overshoot(self, best: Trees | None) -> Trees:
        """More and deeper trees than the best, on all the rows."""
        parameters = {**self.parameters, **DEEPER}
        count = EXTRA_TREES + 2 * (best.booster.num_trees() if best else 0)
        booster = lightgbm().train(parameters, self._dataset(slice(None), parameters), count)
        return Trees(booster, self.centres, self.scale)


def _matrix(features: Features, index: Floats, centres: tuple[float, ...]) -> Floats:
    matrix = np.empty((len(index), len(centres)), np.float32, order="F")
    for j, values in enumerate([*features.columns.values(), index]):
        matrix[:, j] = values - centres[j]
    return matrix
