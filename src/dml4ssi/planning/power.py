"""Choosing a switchback's block length and duration by replaying designs on a historical log."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import polars as pl
from scipy import optimize, special

from dml4ssi.analysis import Request
from dml4ssi.analysis.dataset import all_roles, read_log
from dml4ssi.analysis.settings import Settings
from dml4ssi.arrays import Floats, Ints
from dml4ssi.checks.columns import column_warnings
from dml4ssi.design.blocks import positions
from dml4ssi.design.spans import HOUR, Length, Span, parse_span
from dml4ssi.design.switchback import Switchback
from dml4ssi.effects.switchback.effect import SwitchbackOptions, global_effect
from dml4ssi.errors import InputError, require_between, require_whole
from dml4ssi.log import Log
from dml4ssi.progress import advance, showing_progress
from dml4ssi.read.table import Source
from dml4ssi.report.labels import printable
from dml4ssi.report.text import table_text
from dml4ssi.simulate.parallel import as_finished

FORMAT_VERSION = 1
ARM = "planned arm"
OWN_OPTIONS = ("state", "covariates", "history", "shared_shocks")
UNUSED = ("treated", "control", "segment", "auxiliary", "unit")
_Trial = tuple[Span, Span, int]  # a block's length, a duration, and the replay's number
MOST_REFUSED = 0.05  # of a design's replays
MOST_WARNED = 0.5  # of them, before a design is a last resort
MARGIN = 2.5  # Monte Carlo errors by which the false-positive rate may pass its level


@dataclass(frozen=True)
class Candidate:
    """What the replays of one design showed. The figures are None if too many were refused."""

    block: str
    duration: str
    trials: int
    refused: int
    warned: float | None = None
    false_positive_rate: float | None = None
    false_positive_rate_mce: float | None = None
    std_error: float | None = None
    detectable_effect: float | None = None
    power: float | None = None
    valid: bool = False


@dataclass(frozen=True, repr=False)
class Plan:
    """The candidates, and the recommended `block` and `duration`: None if no design is sound."""

    block: str | None
    duration: str | None
    reason: str
    candidates: tuple[Candidate, ...]
    warnings: tuple[str, ...]
    settings: Mapping[str, Any]

    def to_frame(self) -> pl.DataFrame:
        return pl.DataFrame([vars(candidate) for candidate in self.candidates])

    def to_dict(self) -> dict[str, Any]:
        listed = [dict(vars(candidate)) for candidate in self.candidates]
        plain = {"candidates": listed, "warnings": [*self.warnings], "settings": {**self.settings}}
        return {"format_version": FORMAT_VERSION, **vars(self), **plain}

    def __repr__(self) -> str:
        def share(value: float | None) -> str | None:
            return None if value is None else f"{value:.1%}"

        columns: dict[str, Callable[[Candidate], object]] = {
            "block": lambda c: c.block,
            "duration": lambda c: c.duration,
            "false positives": lambda c: share(c.false_positive_rate),
            "std error": lambda c: c.std_error,
            "detectable": lambda c: c.detectable_effect,
            "power": lambda c: share(c.power),
            "warned": lambda c: share(c.warned),
            "refused": lambda c: c.refused,
        }
        rows = [[cell(candidate) for cell in columns.values()] for candidate in self.candidates]
        warnings = [f"Warning: {printable(warning)}" for warning in self.warnings]
        return "\n".join([table_text(list(columns), rows), "", self.reason, *warnings])


def plan(
    log: Source,
    *,
    outcome: str | None = None,
    carryover: Length,
    blocks: Sequence[Length] | None = None,
    durations: Sequence[Length] | None = None,
    effect: float | None = None,
    power: float = 0.8,
    probability: float = 0.5,
    trials: int = 200,
    workers: int | None = None,
    progress: bool = True,
    **options: Unpack[SwitchbackOptions],
) -> Plan:
    """Replay candidate switchbacks on a log from before the experiment, and recommend one.

    Each trial takes a random stretch of the history, flips new coins and runs `global_effect`.
    Nothing was treated, so the trials give the false-positive rate and the estimate's spread, and
    from those the power. History cannot show the carryover: that is yours to state.

    Args:
        log: The history. It needs no treatment column.
        outcome: The outcome's column.
        carryover: The carryover that the analysis will allow for.
        blocks: Block lengths to try. By default 2, 3 and 6 times the carryover.
        durations: Durations to try, at most the history's. By default all of it, and half.
        effect: The effect that the experiment should detect, in the outcome's unit.
        power: The power to aim for.
        probability: The chance that a block is treated.
        trials: Replays of each design.
        workers: Local processes; by default one for each core.
        progress: Show a progress bar on standard error.
        **options: The keywords that `global_effect` will get, such as `time`, `market`, `state`
            and `covariates`. `cluster` runs the trials on Dask.
    """
    shared = {key: value for key, value in options.items() if key not in OWN_OPTIONS}
    settings = Settings.of({**shared, "cluster": None}, UNUSED)
    require_between("power", power, 0.5, 1)
    require_between("probability", probability, 0, 1)
    require_whole("trials", trials, 20)
    if effect is not None:
        require_between("effect", effect, -np.inf, np.inf)
    reach = parse_span("carryover", carryover)
    lengths = _spans("blocks", blocks) or [Span(reach.size * k, reach.clock) for k in (2, 3, 6)]
    if not lengths[0].size:
        raise InputError("With no carryover, list the block lengths to try in blocks (--blocks).")
    roles = settings.roles(outcome, None, options.get("state"), options.get("covariates"))
    asked = {"effect": effect, "power": power, "probability": probability, "trials": trials}
    own = {key: value for key, value in options.items() if key in OWN_OPTIONS[2:]}
    own = {"carryover": str(reach), **asked, **own}
    request = Request("global", log, roles, settings, own=own, keep_tie_order=not lengths[0].clock)
    history = read_log(log, all_roles(request), request)
    position = positions(history, lengths[0].clock)
    whole = _extent(position, lengths[0].clock)
    spans = _spans("durations", durations) or [Span(whole.size // 2, whole.clock), whole]
    if any(span.clock != whole.clock for span in [*lengths, *spans]) or spans[-1] > whole:
        raise InputError(
            f"blocks and durations must share a unit, and no duration may exceed the log's {whole}."
        )
    designs = [(length, span) for span in spans for length in lengths]
    arguments = {**options, "outcome": outcome, "carryover": carryover, "cluster": None}
    arguments["seed"] = settings.seed
    replay = partial(_replay, history, position, probability, arguments)
    items = [(*design, trial) for design in designs for trial in range(trials)]
    done = {}
    with showing_progress(progress):
        for item, found in as_finished(replay, items, workers, options.get("cluster")):
            done[item] = found
            advance("Replays", 1, len(items))
    refusals = [done[item] for item in items if isinstance(done[item], str)]
    if len(refusals) == len(items):
        raise InputError(f"Every replay was refused. The last: {refusals[-1]}")
    candidates = tuple(
        _assess(*design, [done[*design, t] for t in range(trials)], settings.level, effect, power)
        for design in designs
    )
    warnings = column_warnings(history, history, len(history))
    if refusals:
        warnings.append(f"{len(refusals):,} replays were refused. The first: {refusals[0]}")
    return Plan(*_recommend(candidates, effect, power), candidates, tuple(warnings), request.record)


def _spans(option: str, given: Sequence[Length] | None) -> list[Span]:
    listed = given if isinstance(given, list | tuple) else [] if given is None else [given]
    return sorted({parse_span(option, value, positive=True) for value in listed})


def _extent(position: Ints, clock: bool) -> Span:
    """The history's length. Its first and last rows fall a little inside its days or hours."""
    size = int(np.ptp(position)) + 1
    unit = 1 if not clock else 24 * HOUR if size > 72 * HOUR else HOUR if size > 6 * HOUR else 1
    return Span(int(size / unit + 0.35) * unit, clock)


def _replay(
    history: Log, position: Ints, chance: float, arguments: Mapping[str, Any], item: _Trial
) -> tuple[float, float, bool] | str:
    """The estimate, half the interval's width and whether it warned; or why it was refused."""
    block, duration, trial = item
    rng = np.random.default_rng([arguments["seed"], trial])
    origin = int(position.min()) // block.size * block.size
    slack = max(int(position.max()) + 1 - origin - duration.size, 0) // block.size
    start = origin + int(rng.integers(slack + 1)) * block.size
    inside = (position >= start) & (position < start + duration.size)
    if not inside.any():
        return "The stretch of history that was drawn has no rows."
    log, index = history.take(inside), (position[inside] - start) // block.size
    coins = rng.random((len(log.markets), index.max() + 1)) < chance
    edges = np.arange(coins.shape[1] + 1) * block.size + start * block.clock
    places = pl.Series(edges)
    if block.clock:
        places = places.cast(pl.Datetime("us", None if log.offset is None else "UTC"))
    market, period = np.indices(coins.shape).reshape(2, -1)
    schedule = {"start": places[period], "end": places[period + 1], "arm": coins.ravel()}
    table = pl.DataFrame({"market": pl.Series(log.markets)[market], **schedule})
    design = Switchback(probability=chance, schedule=table)
    log = replace(log, arm=coins[log.market, index].astype(np.int8), missing={}, identifiers=())
    try:
        result = global_effect(log, treatment=ARM, design=design, **arguments)
    except InputError as error:
        return str(error)
    return result.estimate, result.ci_upper - result.estimate, bool(result.warnings)


def _power(spread: float, reach: Floats, effect: float) -> float:
    """The chance that a normal estimate about `effect` lies beyond the interval's reach."""
    return float(np.mean(sum(special.ndtr((s * effect - reach) / spread) for s in (1, -1))))


def _assess(
    block: Span, span: Span, found: Sequence[Any], level: float, effect: float | None, aim: float
) -> Candidate:
    finished = np.array([entry for entry in found if not isinstance(entry, str)])
    candidate = Candidate(str(block), str(span), len(found), len(found) - len(finished))
    if candidate.refused > MOST_REFUSED * len(found):
        return candidate
    estimate, reach, warned = finished.T
    spread, rate = float(np.sqrt(np.mean(estimate**2))), float(np.mean(np.abs(estimate) > reach))
    largest = float(reach.max()) + 8 * spread
    return replace(
        candidate,
        warned=float(warned.mean()),
        false_positive_rate=rate,
        false_positive_rate_mce=float(np.sqrt(rate * (1 - rate) / len(finished))),
        std_error=spread,
        detectable_effect=optimize.brentq(lambda e: _power(spread, reach, e) - aim, 0, largest),
        power=None if effect is None else _power(spread, reach, effect),
        valid=bool(rate <= 1 - level + MARGIN * np.sqrt(level * (1 - level) / len(finished))),
    )


def _recommend(
    candidates: Sequence[Candidate], effect: float | None, aim: float
) -> tuple[str | None, str | None, str]:
    """The shortest sound design with enough power, or else the most precise."""
    sound = [c for c in candidates if c.valid]
    sound = [c for c in sound if (c.warned or 0) < MOST_WARNED] or sound
    if not sound:
        reason = "No design holds its false-positive rate. Try longer ones, or more trials."
        return None, None, reason
    enough = [c for c in sound if (c.power or 0) >= aim]
    pool = [c for c in enough if c.duration == enough[0].duration] or sound
    best = min(pool, key=lambda c: c.detectable_effect or np.inf)
    reason = (
        f"Use blocks of {best.block} for {best.duration}. That detects an effect of "
        f"{best.detectable_effect:.3g} with {aim:.0%} power."
    )
    if effect is not None and not enough:
        reason += (
            f" No design tried reaches that power for {effect:g}: this one has {best.power:.0%}."
        )
    if (best.warned or 0) >= MOST_WARNED:
        reason += f" Its analysis warned in {best.warned:.0%} of the replays."
    return best.block, best.duration, reason
