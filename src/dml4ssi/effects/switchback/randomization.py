"""Fisher's randomization test. It redraws the coins, and so holds however few they are."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any, Unpack

import numpy as np

from dml4ssi.analysis.dataset import open_log
from dml4ssi.analysis.options import folds_of, has_several_arms, shared_options
from dml4ssi.analysis.timeline import describe
from dml4ssi.arrays import Floats, Ints
from dml4ssi.design.experiment import Experiment
from dml4ssi.design.exposure import window_chance
from dml4ssi.design.spans import parse_span
from dml4ssi.design.strata import Strata, every_permuted_block, permuted_blocks
from dml4ssi.design.zones.coins import Coins, find_coins
from dml4ssi.effects.switchback.opening import open_experiment, switchback_request
from dml4ssi.effects.switchback.scheduled import arm_column, with_scheduled_arms
from dml4ssi.effects.switchback.weekly import repeats_weekly, without_week
from dml4ssi.effects.switchback.windows import window_sample
from dml4ssi.errors import InputError
from dml4ssi.inference.outcome import Outcome
from dml4ssi.inference.result import FORMAT_VERSION
from dml4ssi.keywords.effects import RANDOMIZATION_TEST, RandomizationTestKeywords
from dml4ssi.keywords.shared import SharedOptions
from dml4ssi.keywords.signature import takes
from dml4ssi.learn.crossfit import cross_predict
from dml4ssi.learn.sample import Sample
from dml4ssi.log import CONTROL, TREATED, InMemory
from dml4ssi.log.roles import names
from dml4ssi.read.table import Source
from dml4ssi.remarks import Remark, as_remarks, stored_remarks

FEWEST_LEARNED_ROWS = 100  # for an outcome model
FEWEST_SCHEDULES = 40  # fewer allow no two-sided p-value under 0.05
BATCH_SIZE = 2_000_000  # schedules times their blocks, that are held at once
SHOWN_NOTES = (  # a test has only warnings
    *("design_found", "immature_rows", "outside_period"),
    *("outside_schedule", "schedule_ends", "unscheduled_markets"),
)


@dataclass(frozen=True)
class RandomizationTest:
    """What `randomization_test` returns.

    Attributes:
        p_value: The chance of a statistic this large, if the treatment changes no row's outcome.
        statistic: The Horvitz–Thompson estimate that was observed.
        draws: How many schedules it was compared with.
        exact: Whether those were all the possible ones.
        coins: How many independent draws a schedule takes.
        n: The rows that were used.
        warnings: Reasons for doubt, each a `Remark`.

    Example:
        >>> import dml4ssi as ssi
        >>> log = {"d": [1, 0, 1, 1, 0, 0, 1, 0], "y": [9, 2, 8, 9, 1, 3, 7, 2]}
        >>> test = ssi.randomization_test(log, outcome="y", treatment="d", design=ssi.Switchback(1))
        >>> test.exact, test.draws, test.p_value
        (True, 256, 0.0078125)

    References:
        Bojinov, Simchi-Levi and Zhao (2020), "Design and Analysis of Switchback Experiments".
    """

    p_value: float
    statistic: float
    draws: int
    exact: bool
    coins: int
    n: int
    warnings: tuple[Remark, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        warnings = stored_remarks("warning", self.warnings)
        return {"format_version": FORMAT_VERSION, **asdict(self), **warnings}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, warnings=as_remarks(state["warnings"]))  # 0.1.0 had no codes


@takes(RANDOMIZATION_TEST)
def randomization_test(
    log: Source, **keywords: Unpack[RandomizationTestKeywords]
) -> RandomizationTest:
    """Fisher's randomization test of a switchback: that the treatment changes no row's outcome.

    It redraws the design, so it holds however few the blocks are.

    Args:
        log: A table, a mapping of arrays, a query or a path.

    Returns:
        A `RandomizationTest`, with a two-sided p-value.

    Example:
        >>> import dml4ssi as ssi
        >>> log = ssi.world("paper-switchback").simulate(500)
        >>> test = ssi.randomization_test(
        ...     log, outcome="y", treatment="d", design=ssi.Switchback(10), covariates="x"
        ... )
        >>> test.p_value < 0.05
        True

    References:
        Bojinov, Simchi-Levi and Zhao (2020), "Design and Analysis of Switchback Experiments".
    """
    options, outcome, design = shared_options(keywords), keywords["outcome"], keywords["design"]
    if has_several_arms(options):
        raise InputError("A randomization test compares two arms. Name one in treated.")
    if len(outcomes := names("outcome", outcome)) != 1:
        raise InputError("A randomization test takes one outcome. Test each in a call of its own.")
    (outcome,) = outcomes
    span = parse_span("carryover", keywords["carryover"])
    request = switchback_request(log, options, design, span, outcome, arm_column(keywords))
    if keywords["treatment"] is None:
        request, design = with_scheduled_arms(request, design)
    with open_log(request) as data:
        opened = open_experiment(request, data, design, span)
    data, experiment = opened.data, opened.experiment.conditional_on_boundaries()
    if experiment.mechanism.alternating:
        raise InputError("An alternating design has one coin, so there is nothing to redraw.")
    anchor = None if (wall := data.head.wall) is None else int(wall[0])
    sample = window_sample(Outcome(outcome), experiment, anchor, data.head)
    if not len(sample):
        raise InputError("No row has a whole window of known arms. Check carryover.")
    y = _residuals(sample, options) if keywords["estimator"] == "dml" else sample.y
    result = _redraw(experiment, sample, y, keywords["draws"], options["seed"])
    notes = [note for note in data.notes if note.code in SHOWN_NOTES]
    return replace(result, warnings=(*data.warnings, *notes, *result.warnings))


def _residuals(sample: Sample, options: SharedOptions) -> Floats:
    """Centred residuals of a model that sees no treatment, so that no redraw would change them."""
    enough_rows = len(sample) >= FEWEST_LEARNED_ROWS
    timed = sample.observations.time is not None
    if enough_rows and timed and not repeats_weekly(describe(InMemory(sample), Outcome(""))):
        sample = without_week(sample)
    features = sample.features.without(sample.treatments)
    y = sample.y
    if enough_rows and features.columns:
        rank = np.arange(len(sample))
        folds = folds_of(options, len(sample), 0)
        every_row = np.ones(len(sample), bool)
        y = y - cross_predict(features, y, rank, folds, options["outcome_learner"], every_row)
    return y - float(y.mean())


def _strata(experiment: Experiment) -> Strata:
    """The sets of blocks that are drawn together. Markets that always agree share their draws."""
    blocks, mechanism = experiment.blocks, experiment.mechanism
    period = np.unique(blocks.start, return_inverse=True)[1]
    single_blocks = Strata(period, np.arange(len(blocks)), np.zeros(len(blocks), np.intp), size=1)
    strata = mechanism.across or mechanism.balanced or single_blocks

    known = blocks.arm >= 0
    periods = len(np.unique(period[known]))
    period_arm_pairs = len(np.unique(period[known] * 3 + blocks.arm[known]))
    markets_agree = period_arm_pairs == periods and known.sum() > periods
    if markets_agree:
        return replace(strata, draw=strata.number)
    coins = find_coins(experiment, int(blocks.market.max()) + 1)
    if isinstance(coins, Coins) and coins.are_shared:
        coin = coins.of_zone[blocks.market]
        return replace(strata, draw=coin * (strata.number.max() + 1) + strata.number)
    return strata


def _horvitz_thompson(
    experiment: Experiment, sample: Sample, y: Floats
) -> Callable[[Ints], Floats]:
    """The statistic mean[(1{window all 1}/π₁ − 1{window all 0}/π₀)·Y], as a function of the arms.

    It takes schedules of shape (draws, blocks). Rows whose windows touch the same blocks are
    summed first.
    """
    mechanism = experiment.mechanism
    block_count = len(experiment.blocks)
    _, row_first, row_last = sample.window
    window_key = row_first.astype(np.int64) * block_count + row_last
    distinct_keys, row_window = np.unique(window_key, return_inverse=True)
    first, last = np.divmod(distinct_keys, block_count)
    total = np.bincount(row_window, y) / len(y)
    if_exposed = {  # what each window adds to the statistic
        TREATED: total / window_chance(mechanism.treated, first, last, 0, mechanism),
        CONTROL: -total / window_chance(mechanism.control, first, last, 0, mechanism),
    }

    def statistic(schedules: Ints) -> Floats:
        value = np.zeros(len(schedules))
        for arm, terms in if_exposed.items():
            running_count = np.pad(np.cumsum(schedules == arm, axis=1), ((0, 0), (1, 0)))
            exposed = running_count[:, last + 1] - running_count[:, first] == last - first + 1
            value += exposed @ terms
        return value

    return statistic


def _redraw(
    experiment: Experiment, sample: Sample, y: Floats, draws: int, seed: int
) -> RandomizationTest:
    """The test, over every possible schedule if there are at most `draws`, or else by Monte Carlo.

    A Monte Carlo p-value counts the observed schedule as one more draw.
    """
    blocks, mechanism = experiment.blocks, experiment.mechanism
    statistic = _horvitz_thompson(experiment, sample, y)
    observed = float(statistic(blocks.arm[None])[0])

    # A coin is the draw of one stratum's arms. Only strata with a known arm are counted.
    strata = _strata(experiment)
    known = blocks.arm >= 0
    coin_labels = np.unique(strata.draw[known])
    coins = len(coin_labels)
    block_coin = np.zeros(len(blocks), np.intp)
    block_coin[known] = np.searchsorted(coin_labels, strata.draw[known])
    size = max(strata.size, int(strata.place.max()) + 1)

    assignments, chances = every_permuted_block(size, mechanism.treated, mechanism.control, draws)
    ways = len(assignments)  # for one stratum; 0 if there are too many to list
    schedules = ways ** min(coins, 64) if ways else np.inf
    exact = schedules <= draws
    count = int(schedules) if exact else draws

    rng = np.random.default_rng(seed)
    shares = {CONTROL: mechanism.control, TREATED: mechanism.treated}
    batch = max(BATCH_SIZE // max(len(blocks), coins * size), 1)
    p_value = 0.0 if exact else 1 / (draws + 1)
    for start in range(0, count, batch):
        index = np.arange(start, min(start + batch, count))
        if exact:  # in base `ways`, a schedule's index has a digit for each coin's assignment
            digits = index[:, None] // ways ** np.arange(coins) % ways
            arms = assignments[digits]
            probability = chances[digits].prod(axis=1)
        else:
            arms = permuted_blocks(rng, (len(index), coins, size), shares)
            probability = np.full(len(index), 1 / (draws + 1))
        redrawn = statistic(arms[:, block_coin, strata.place])
        as_extreme = np.abs(redrawn) >= abs(observed) * (1 - 1e-9)
        p_value += float(probability[as_extreme].sum())

    warnings = []
    if schedules < FEWEST_SCHEDULES:
        text = f"With {coins} coins, no outcome could give a p-value under 0.05."
        warnings.append(Remark("few_schedules", text))
    market_and_coin = np.unique(blocks.market[known].astype(np.int64) * coins + block_coin[known])
    drawn_by_market = len(market_and_coin) == coins and np.ptp(blocks.market) > 0
    if drawn_by_market and not experiment.independent:
        text = "Markets' coins were redrawn independently; the log does not confirm that."
        warnings.append(Remark("unconfirmed_independence", text))
    return RandomizationTest(
        p_value=min(p_value, 1.0),
        statistic=observed,
        draws=count,
        exact=exact,
        coins=coins,
        n=len(y),
        warnings=tuple(warnings),
    )
