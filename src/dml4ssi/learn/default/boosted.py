"""The default learner: LightGBM trees, stopped early, on top of a smooth additive model.

The trees also see the additive model's running sums, so they can bend its index, which is how
they reach interactions of three or more features.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import expit

from dml4ssi.arrays import Floats, Rows, positive
from dml4ssi.learn.default.additive import Additive, fit_additive
from dml4ssi.learn.default.codes import Columns, columns_of, wide_categories
from dml4ssi.learn.default.floors import Floors, fit_floors
from dml4ssi.learn.default.levels import LevelEffects, fit_levels, level_terms
from dml4ssi.learn.default.libraries import lightgbm, one_blas_thread
from dml4ssi.learn.default.terms import Term
from dml4ssi.log import Features

if TYPE_CHECKING:
    from lightgbm import Booster

ADDITIVE_ROWS = 10_000  # beyond this, the additive model's sample grows as the root of the rows
BACKFITS = 4  # turns between the additive model and the level effects
FEWEST_TREE_ROWS = 60
# Threads that train wait for each other at every split, so on busy cores they pay only this late.
PARALLEL_TRAINING_ROWS = 500_000
PARALLEL_PREDICTION_ROWS = 80_000
MOST_TREES = 400
PATIENCE = 6  # trees without a gain on the held-out stretches
EXTRA_TREES = 80  # when undersmoothing, beyond twice the best number
TANGLED = 0.02  # the share of the noise's variance that interactions must explain to count


@dataclass(frozen=True)
class Boosted:
    base: Additive
    levels: tuple[Term, ...]  # effects for each level
    unlearned: Mapping[Columns, float]  # the share of each one's effect that they miss
    binary: bool
    floors: Floors | None = None
    trees: "Booster | None" = None
    centres: tuple[float, ...] = ()
    scale: float = 1.0
    tangled: bool = False  # lines, curves and products were not enough

    def simplified(self) -> "Boosted":
        """The model without the parts that are slow to learn."""
        return replace(self, base=self.base.without_surfaces(), trees=None)

    def without_levels(self, columns: Columns) -> "Boosted":
        return replace(self, levels=tuple(t for t in self.levels if columns_of(t) != columns))

    def predict(self, features: Features, rows: int) -> Floats:
        layers = self.base.layers(features, rows)
        margin = layers[-1]
        for term in self.levels:
            margin = margin + term.evaluate(features)[0]
        margin = margin if self.floors is None else self.floors.apply(margin)
        if self.trees is not None:
            matrix = _matrix(features, layers - self.base.intercept, self.centres)
            threads = _threads(rows, PARALLEL_PREDICTION_ROWS)
            extra = self.trees.predict(matrix, raw_score=True, num_threads=threads)
            margin = margin + self.scale * np.asarray(extra)
        prediction: Floats = expit(margin) if self.binary else margin
        return prediction


def fit_boosted(
    features: Features, y: Floats, *, seed: int, by: str | None = None, undersmooth: bool = False
) -> Boosted:
    """Fit to rows in time order. A 0/1 target gets probabilities.

    With `undersmooth`, a model of a tangled outcome grows past its best held-out error. That adds
    noise, which the interval allows for, and removes systematic error, which it does not.
    """
    binary, rows = bool(np.all((y == 0) | (y == 1))), len(y)
    with one_blas_thread():
        base, layers, levels = _fit_smooth(features, y, binary, by, seed, undersmooth)
        # Floors that saw a row's own level effect would stretch the curve to undo its shrinking.
        own = levels.fitted if undersmooth else levels.held_out
        floors = fit_floors(layers[-1] + own, y) if binary else None
    model = Boosted(base, levels.terms, levels.unlearned, binary, floors)
    margin = layers[-1] + levels.fitted
    margin = margin if floors is None else floors.apply(margin)
    scale = 1.0 if binary else float(np.std(y - margin))
    if rows < FEWEST_TREE_ROWS or not features.columns or not np.ptp(y) or scale <= 1e-6 * y.std():
        return model
    # Centring keeps large values, such as epoch seconds, apart in single precision.
    centres = tuple(
        0.0 if name in features.levels else float(np.nan_to_num(values[rows // 2]))
        for name, values in features.columns.items()
    )
    target = Target(
        _matrix(features, layers - base.intercept, centres),
        y if binary else (y - margin) / scale,
        margin if binary else np.zeros(rows),
        [i for i, name in enumerate(features.columns) if name in features.levels],
        _parameters(rows, binary, bool(features.levels), seed),
    )
    booster, best, gain = _stop_early(target)
    surfaces = replace(base, terms=tuple(term for term in base.terms if term.across))
    noise = 1 / (y.mean() * (1 - y.mean())) if binary else scale**2
    interactions = gain + surfaces.predict(features, rows).var() / noise
    model = replace(model, tangled=bool(interactions > TANGLED))
    if undersmooth and model.tangled and not binary:
        deeper = {"num_leaves": 31, "min_data_in_leaf": 10, "feature_fraction": 0.7}
        parameters = {**target.parameters, **deeper, "learning_rate": 0.12}
        target, best = replace(target, parameters=parameters), EXTRA_TREES + 2 * best
        booster = lightgbm().train(parameters, target.dataset(slice(None)), best)
    if not best:
        return model
    trees = lightgbm().Booster(model_str=booster.model_to_string(num_iteration=best))
    return replace(model, trees=trees, centres=centres, scale=scale)


def _fit_smooth(
    features: Features, y: Floats, binary: bool, by: str | None, seed: int, undersmooth: bool
) -> tuple[Additive, Floats, LevelEffects]:
    """The additive model, its layers, and the level effects, each fitted to what the other left."""
    rows, narrow = len(y), features.without(wide_categories(features))
    sample: Rows = slice(None)
    if rows > ADDITIVE_ROWS:
        size = int(np.sqrt(ADDITIVE_ROWS * rows))
        sample = np.sort(np.random.default_rng(seed).choice(rows, size, replace=False))
    fit = partial(fit_additive, narrow.take(sample), y[sample], binary=binary, by=by)
    base = fit()
    layers = base.layers(features, rows)
    terms = level_terms(features, y, layers[-1], binary=binary, by=by)
    fill = partial(fit_levels, terms, features, y, binary=binary, undersmooth=undersmooth)
    levels = fill(layers[-1])
    for _ in range(BACKFITS if levels.terms else 0):
        base = fit(offset=levels.fitted[sample])
        layers = base.layers(features, rows)
        levels = fill(layers[-1])
    return base, layers, levels


@dataclass(frozen=True)
class Target:
    """What the trees learn: a 0/1 label from given log-odds, or a standardised residual."""

    matrix: Floats
    label: Floats
    start: Floats
    categories: list[int]
    parameters: dict[str, Any]

    def dataset(self, rows: Rows, reference: Any = None) -> Any:
        shared: Any = {"categorical_feature": self.categories, "params": self.parameters}
        matrix, label, start = self.matrix[rows], self.label[rows], self.start[rows]
        return lightgbm().Dataset(matrix, label, reference, init_score=start, **shared)


def _threads(rows: int, parallel_from: int) -> int:
    return 1 if rows < parallel_from else 0


def _matrix(features: Features, layers: Floats, centres: tuple[float, ...]) -> Floats:
    matrix = np.empty((layers.shape[1], len(centres) + 3), np.float32, order="F")
    for j, (values, centre) in enumerate(zip(features.columns.values(), centres, strict=True)):
        matrix[:, j] = values - centre
    matrix[:, -3:] = layers[:3].T
    return matrix


def _parameters(rows: int, binary: bool, categories: bool, seed: int) -> dict[str, Any]:
    return {
        "objective": "binary" if binary else "l2",
        "learning_rate": 0.15 if rows < 5_000 else 0.3,
        "num_leaves": int(np.clip(rows**0.3, 4, 40)),
        "min_data_in_leaf": int(np.clip(rows**0.5 / (2 if binary else 4), 5, 100)),
        "lambda_l2": 5.0 if binary else 1.0,
        "bin_construct_sample_cnt": 20_000 if categories else 6_000,
        "boost_from_average": False,
        "deterministic": True,
        "force_col_wise": True,
        "num_threads": _threads(rows, PARALLEL_TRAINING_ROWS),
        "seed": seed,
        "verbosity": -1,
    }


def _stop_early(target: Target) -> tuple["Booster", int, float]:
    """Trees, how many of them help on held-out stretches, and the share of the loss they remove."""
    rows, binary = len(target.label), target.parameters["objective"] == "binary"
    held = np.arange(rows) * 20 // rows % 5 == 2
    train = target.dataset(~held)
    booster = lightgbm().Booster(target.parameters, train)
    booster.add_valid(target.dataset(held, train), "held")
    margin, truth = target.start[held], target.label[held]
    losses = np.logaddexp(0, margin) - truth * margin if binary else truth**2
    first = best = float(losses.mean())
    best_round, noise = 0, (1 if binary else 4) / held.sum()
    for grown in range(1, MOST_TREES + 1):
        if grown - best_round > PATIENCE or booster.update():
            break
        if (loss := booster.eval_valid()[0][2]) < best * (1 - noise):
            best, best_round = loss, grown
    return booster, best_round, 1 - best / positive(first)
