"""A test that redraws the switchback's coins, and so holds however few they are."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Literal, Unpack

import numpy as np

from dml4ssi.analysis import Request
from dml4ssi.analysis.dataset import open_log
from dml4ssi.analysis.settings import Options, Settings
from dml4ssi.analysis.timeline import describe
from dml4ssi.arrays import Floats, Ints
from dml4ssi.design.experiment import Experiment
from dml4ssi.design.spans import Length, parse_span
from dml4ssi.design.switchback import Alternating, Design, as_switchback, chances_of, in_clock_time
from dml4ssi.effects.switchback.estimand import open_experiment
from dml4ssi.effects.switchback.weekly import repeats_weekly, without_week
from dml4ssi.effects.switchback.windows import window_sample
from dml4ssi.errors import InputError, require_choice, require_whole
from dml4ssi.inference.outcome import Outcome
from dml4ssi.inference.result import FORMAT_VERSION
from dml4ssi.learn.crossfit import cross_predict
from dml4ssi.learn.sample import Sample
from dml4ssi.log import CONTROL, OTHER, TREATED, InMemory, Names
from dml4ssi.read.table import Source

FEWEST_LEARNED_ROWS = 100
FEWEST_COINS = 6  # fewer give at most 32 schedules, so no two-sided p-value under 0.05
BATCH = 2_000_000
UNUSED = (
    "end",
    "segment",
    "auxiliary",
    "gap",
    "variance",
    "lags",
    "cluster",
    "unit",
    "weights",
    "metric",
)


@dataclass(frozen=True)
class RandomizationTest:
    """The chance of a statistic this large, if the treatment changes no row's outcome."""

    p_value: float
    statistic: float
    draws: int
    exact: bool  # every possible schedule was counted
    coins: int
    n: int
    warnings: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **asdict(self), "warnings": list(self.warnings)}


def randomization_test(
    log: Source,
    *,
    outcome: str,
    treatment: str,
    design: Design,
    carryover: Length,
    covariates: Names = None,
    estimator: Literal["dml", "switchback-ht"] = "dml",
    draws: int = 9_999,
    **options: Unpack[Options],
) -> RandomizationTest:
    """Test that the treatment has no effect at all, by redrawing the design.

    The statistic is the Horvitz-Thompson estimate: of the outcomes for "switchback-ht", and for
    "dml" of their residuals from a model that never sees the treatment. Every schedule is counted
    if there are at most `draws`. The other arguments are those of `global_effect`.
    """
    settings = Settings.of(options, UNUSED)
    require_choice("estimator", estimator, ("dml", "switchback-ht"))
    require_whole("draws", draws, 1)
    if isinstance(design, Alternating):
        raise InputError("An alternating design has one coin, so there is nothing to redraw.")
    column = as_switchback(design).block_column
    roles = settings.roles(outcome, treatment, None, covariates, block=column)
    span = parse_span("carryover", carryover)
    in_rows = not in_clock_time(design, span)
    if settings.several_arms:
        raise InputError("A randomization test compares two arms. Name one in treated.")
    request = Request("global", log, roles, settings, keep_tie_order=in_rows)
    with open_log(replace(request, chances=chances_of(design))) as data:
        experiment, _ = open_experiment(data, design, span, settings)
    experiment = replace(experiment, coins=replace(experiment.coins, random_start=None))
    anchor = None if (wall := data.head.wall) is None else int(wall[0])
    sample = window_sample(Outcome(outcome), experiment, anchor, data.head)
    if not len(sample):
        raise InputError("No row has a whole window of known arms. Check carryover.")
    y = _residuals(sample, settings) if estimator == "dml" else sample.y
    result = _redraw(experiment, sample, y, draws, settings.seed)
    return replace(result, warnings=(*data.warnings, *result.warnings))


def _residuals(sample: Sample, settings: Settings) -> Floats:
    learned, timed = len(sample) >= FEWEST_LEARNED_ROWS, sample.units.time is not None
    if learned and timed and not repeats_weekly(describe(InMemory(sample), Outcome(""))):
        sample = without_week(sample)
    features, y, rank = sample.features.without(sample.treatments), sample.y, np.arange(len(sample))
    if learned and features.columns:
        folds, learner = settings.cross_fitting(len(sample), 0), settings.outcome_learner
        y = y - cross_predict(features, y, rank, folds, learner, rank >= 0)
    return y - float(y.mean())


def _coin_of_block(experiment: Experiment) -> Ints:
    """Blocks of one moment share a coin if the markets always agree; otherwise each has its own."""
    blocks, known = experiment.blocks, experiment.blocks.arm >= 0
    period = np.unique(blocks.start, return_inverse=True)[1]
    seen = len(np.unique(period[known]))
    agree = len(np.unique(period[known] * 3 + blocks.arm[known])) == seen
    return period if agree and known.sum() > seen else np.arange(len(blocks))


def _redraw(
    experiment: Experiment, sample: Sample, y: Floats, draws: int, seed: int
) -> RandomizationTest:
    blocks, coins, (_, first, last) = experiment.blocks, experiment.coins, sample.window
    windows, window = np.unique(first.astype(np.int64) * len(blocks) + last, return_inverse=True)
    (first, last), total = np.divmod(windows, len(blocks)), np.bincount(window, y) / len(y)

    def statistic(arms: Ints) -> Floats:
        """For schedules of shape (draws, blocks)."""
        value, touched = np.zeros(len(arms)), last - first + 1
        for arm, sign, p in ((TREATED, 1, coins.treated), (CONTROL, -1, coins.control)):
            running = np.pad(np.cumsum(arms == arm, axis=1), ((0, 0), (1, 0)))
            value += (running[:, last + 1] - running[:, first] == touched) @ (
                sign * total / p**touched
            )
        return value

    coin = _coin_of_block(experiment)
    flipped, known = np.unique(coin[blocks.arm >= 0], return_inverse=True)
    source = np.zeros(len(blocks), np.intp)
    source[blocks.arm >= 0] = known
    chances = np.array([coins.control, coins.treated, max(1 - coins.control - coins.treated, 0)])
    sides = OTHER + 1 if chances[OTHER] > 1e-9 else OTHER
    exact = len(flipped) < 40 and sides ** len(flipped) <= draws
    count = sides ** len(flipped) if exact else draws
    observed = float(statistic(blocks.arm[None])[0])
    rng, step = np.random.default_rng(seed), max(BATCH // len(blocks), 1)
    p = 0.0 if exact else 1 / (draws + 1)
    for start in range(0, count, step):
        index = np.arange(start, min(start + step, count))
        if exact:
            faces = index[:, None] // sides ** np.arange(len(flipped)) % sides
            weight = chances[faces].prod(axis=1)
        else:
            faces = rng.choice(3, (len(index), len(flipped)), p=chances / chances.sum())
            weight = np.full(len(index), 1 / (draws + 1))
        p += float(weight[np.abs(statistic(faces[:, source])) >= abs(observed) * (1 - 1e-9)].sum())
    warnings = []
    if len(flipped) < FEWEST_COINS:
        warnings.append(f"With {len(flipped)} coins, no outcome could give a p-value under 0.05.")
    apart = blocks.market[0] != blocks.market[-1] and len(flipped) == np.sum(blocks.arm >= 0)
    if apart and not experiment.independent:
        warnings.append("Markets' coins were redrawn independently; the log does not confirm that.")
    return RandomizationTest(
        min(p, 1.0), observed, count, exact, len(flipped), len(y), (*warnings,)
    )
