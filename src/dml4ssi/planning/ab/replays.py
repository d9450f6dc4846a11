"""A/A replays of an A/B test, until its precision is known.

Hundreds of estimates would be needed to show their spread. But each replay's own scores show it
nearly exactly, since the coins are independent, and its interval shows what the analysis demands.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from dml4ssi.analysis import analyse, winsorize
from dml4ssi.analysis.request import Join
from dml4ssi.arrays import Floats, Ints, Mask, positive
from dml4ssi.effects.direct import direct_request, open_direct
from dml4ssi.effects.long_run.effect import long_run_effect
from dml4ssi.errors import InputError
from dml4ssi.inference.check_warning import without_check_warnings
from dml4ssi.inference.result import Result
from dml4ssi.keywords.effects import DIRECT, LONG_RUN
from dml4ssi.keywords.trials import PlanKeywords
from dml4ssi.log import CONTROL, TREATED, UNKNOWN, InMemory, Log
from dml4ssi.log.hashing import scramble
from dml4ssi.log.missing import MissingValues
from dml4ssi.planning.ab.events import EventKind, Events, event_kind
from dml4ssi.planning.ab.spread import spread_of
from dml4ssi.planning.choices import ABTest
from dml4ssi.planning.history import settled
from dml4ssi.planning.replay import ARM
from dml4ssi.progress import advance
from dml4ssi.remarks import Remark
from dml4ssi.simulate.parallel import as_finished

ROUND = 8  # replays between two tests of whether to stop
FEWEST_REPLAYS = 16
TOLERANCE = 0.0125  # the relative Monte Carlo error of the MDE, which is a point of power
WIDEST = 1.4  # times the usual width: an interval that is wider still has little power left to lose
MOST_ROWS = 4_000_000  # in all the replays of one duration, unless a single round has more
# A long period is thinned to this many rows, but to no fewer events than the next. Heavy tails
# count as few events.
THINNED_ROWS, THINNED_EVENTS = 50_000, 1000
PARALLEL_ROWS = 20_000  # shorter periods are replayed before further processes have started


class Replay(NamedTuple):
    """What one A/A test gave, or would have given on all the rows of a period that was thinned."""

    std_error: float
    skewness: float
    correlation: float  # of the rows that share a coin
    roughness: float
    above: float  # by how many standard errors the estimate has to lie above zero to exclude it
    below: float
    dof: int | None
    rejected: bool
    level: float | None  # of the metric, in both arms together
    events: Events | None
    warnings: tuple[Remark, ...]
    is_tied: bool  # the metric is a quantile that many rows share


@dataclass(frozen=True)
class Replayer:
    """How one design's arms are drawn and analysed."""

    test: ABTest
    keywords: PlanKeywords
    counts_units: bool  # a period's rows were summed by unit

    def until_precise(self, period: Callable[[int], Log], label: str) -> list[Replay | str]:
        """Each replay, or why it was refused. `period` gives the rows of each, by its number."""
        first = period(0)
        share = self._share_to_keep(first)
        rows = max(share * len(first), 1)
        most = min(self.keywords["trials"], max(int(MOST_ROWS / rows), ROUND))
        workers = self.keywords["workers"]
        if workers is None and rows < PARALLEL_ROWS:
            workers = 1
        # Workers get a copy of the keywords, so those hold no further table and no client.
        analysis: Any = {**self.keywords, **settled(first, self.keywords), "looks": None}
        replay = partial(_replay, replace(self, keywords=analysis), share)

        replays: list[Replay | str] = []
        while len(replays) < most and not _are_enough(replays):
            numbers = range(len(replays), min(len(replays) + ROUND, most))
            tasks = [(n, _thinned(period(n), share, self._generator(n, 0))) for n in numbers]
            finished = as_finished(replay, tasks, workers, self.keywords["cluster"])
            by_number = {number: replayed for (number, _), replayed in finished}
            replays += [by_number[number] for number in numbers]
            advance(label, len(numbers), most)
        advance(label, most - len(replays), most)
        return replays

    def coins(self, log: Log) -> Ints:
        """Which coin each row gets, numbered from 0."""
        return _clusters(log) if self.test.randomize == "unit" else np.arange(len(log))

    def assigned(self, log: Log, number: int) -> Log:
        """The rows with new arms. The treated get their exact share, which steadies the replays."""
        coin = self.coins(log)
        coins = int(coin.max()) + 1
        order = self._generator(number, 1).permutation(coins)
        arm = np.where(order < round(self.keywords["probability"] * coins), TREATED, CONTROL)
        return replace(
            log,
            arm=np.where(log.arm == TREATED, arm[coin], log.arm).astype(np.int8),
            missing=MissingValues(),
            identifiers=(),
            warnings=(),
        )

    def analysed(self, log: Log) -> Result:
        """By the analysis that the experiment will get, at a single look."""
        design = {"treatment": ARM, "propensity": self.keywords["probability"]}
        keywords = {**self.keywords, **settled(log, self.keywords), **design}
        if self.test.estimand == "long-run":
            with without_check_warnings():
                return cast(Result, long_run_effect(log, **LONG_RUN.with_defaults(keywords)))
        request, propensity = direct_request(log, DIRECT.with_defaults(keywords))
        request = replace(
            request,
            roles=replace(request.roles, unit=log.roles.unit, pre_period=log.roles.pre_period),
            join=Join(stated={}, by_unit=True) if self.counts_units else None,
        )
        (result,) = analyse(request, partial(open_direct, propensity))
        return result

    def events(self, log: Log) -> Events | None:
        """None unless the metric is one whose variance moves with the effect."""
        metric = self.keywords["metric"]
        if metric not in ("mean", "ratio"):
            return None
        name, *denominators = log.roles.outcomes
        y = self._capped(log, name)
        present = _are_scored(log)
        denominator = log.outcomes[denominators[0]][present] if denominators else None
        kind: EventKind | None = event_kind(y[present], is_ratio=denominator is not None)
        return kind and Events.of(kind, y[present], log.size[present], denominator)

    def _capped(self, log: Log, name: str) -> Floats:
        y, levels = log.outcomes[name], winsorize.cap_levels(self.keywords["cap"])
        if not any(levels):
            return y
        nonzero = self.keywords["cap_nonzero"]
        return winsorize.winsorize(InMemory(log), len(log), name, levels, nonzero=nonzero).cap(y)

    def _share_to_keep(self, log: Log) -> float:
        """Of a period's units or rows. Only an effect that is a mean over them can be thinned."""
        needs_every_row = (
            self.test.estimand != "direct"
            or self.keywords["metric"] not in ("mean", "ratio")
            or log.roles.end is not None
        )
        if needs_every_row or len(log) <= THINNED_ROWS:
            return 1
        y = log.outcomes[log.roles.outcomes[0]]
        squares = np.bincount(_clusters(log), np.nan_to_num(y - np.nanmean(y)) * log.size) ** 2
        events = squares.sum() ** 2 / positive(squares @ squares)
        return float(min(max(THINNED_ROWS / len(log), THINNED_EVENTS / positive(events)), 1))

    def _generator(self, number: int, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.keywords["seed"], number, purpose])


def _clusters(log: Log) -> Ints:
    """Each row's unit, numbered from 0. Without units, each row is one."""
    return np.arange(len(log)) if log.unit is None else np.unique(log.unit, return_inverse=True)[1]


def _are_scored(log: Log) -> Mask:
    has_outcomes = (~np.isnan(y) for y in log.outcomes.values())
    return np.asarray(np.all([log.arm != UNKNOWN, *has_outcomes], axis=0))


def _thinned(log: Log, share: float, rng: np.random.Generator) -> Log:
    """About that share of the units, each with all its rows."""
    if share == 1:
        return log
    key = np.arange(len(log)) if log.unit is None else log.unit
    return log.take(scramble(key ^ int(rng.integers(2**62))) < share * 2.0**64)


def _replay(replayer: Replayer, share: float, task: tuple[int, Log]) -> Replay | str:
    number, log = task
    if not len(log):
        return "The stretch of history that was drawn has no rows."
    log, probability = replayer.assigned(log, number), replayer.keywords["probability"]
    try:
        result = replayer.analysed(log)
    except InputError as error:
        return str(error)
    events, level = replayer.events(log), result.baseline
    if events is not None:
        events = replace(events, poisson_variance=share * events.poisson_variance)
    if level is not None:
        level += probability * result.estimate
    scored = _are_scored(log)
    spread = spread_of(result, replayer.coins(log)[scored], log.arm[scored] == TREATED, probability)
    return Replay(
        std_error=share**0.5 * spread.std_error,
        skewness=share**0.5 * spread.skewness,
        correlation=spread.correlation,
        roughness=share * spread.roughness,
        above=(result.estimate - result.ci_lower) / (spread.as_drawn or np.inf),
        below=(result.ci_upper - result.estimate) / (spread.as_drawn or np.inf),
        dof=None if result.dof is None else int(result.dof),
        rejected=result.ci_lower > 0 or result.ci_upper < 0,
        level=level,
        events=events,
        warnings=result.warnings,
        is_tied=any(note.code == "tied_quantile" for note in result.notes),
    )


def _are_enough(replays: Sequence[Replay | str]) -> bool:
    """Whether the minimum detectable effect is known, or most replays were refused."""
    if len(replays) < FEWEST_REPLAYS:
        return False
    figures = [(r.std_error, (r.above + r.below) / 2) for r in replays if isinstance(r, Replay)]
    if len(figures) < len(replays) / 2:
        return True
    std_error, reach = np.array(figures).T
    detectable = std_error * (np.minimum(reach, WIDEST * np.median(reach)) + 1)  # at 84% power
    return bool(detectable.std(ddof=1) / len(detectable) ** 0.5 <= TOLERANCE * detectable.mean())
