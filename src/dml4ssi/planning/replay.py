"""One trial of a design on a historical log, in which nothing was treated."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from dml4ssi.arrays import Ints
from dml4ssi.design.spans import DAY, Span
from dml4ssi.design.switchback import Switchback
from dml4ssi.effects.switchback.effect import global_effect
from dml4ssi.errors import InputError, counted
from dml4ssi.inference.result import Result
from dml4ssi.log import Log
from dml4ssi.log.extent import Intervals
from dml4ssi.planning.schedules import as_table, draw_arms

ARM = "planned arm"


@dataclass(frozen=True)
class Tried:
    block: Span
    duration: Span
    links: tuple[tuple[str, str], ...]  # its balance or its flip


def without_pauses(history: Log) -> Log:
    """The history with its pauses closed up by whole days, so that a duration holds rows."""
    pauses = history.pauses
    if history.time is None or not len(pauses):
        return history
    shift = pauses.days_before(history.time)
    warning = (
        f"The history has {counted(len(pauses), 'pause')} of {shift[-1] // DAY:,} days in all. "
        "Those days are left out, so the replays run straight across."
    )
    moved = replace(history, time=history.time - shift, job=tuple(t - shift for t in history.job))
    return replace(moved, pauses=Intervals(), warnings=(*history.warnings, warning))


def replay(
    history: Log,
    position: Ints,
    chance: float,
    arguments: Mapping[str, Any],
    item: tuple[Tried, int],
) -> tuple[float, float, float, bool] | str:
    """The estimate, `_reaches` and whether it warned; or why it was refused."""
    tried, trial = item
    block, duration, links = tried.block, tried.duration, dict(tried.links)
    rng = np.random.default_rng([arguments["seed"], trial])
    origin = int(position.min()) // block.size * block.size
    slack = max(int(position.max()) + 1 - origin - duration.size, 0) // block.size
    start = origin + int(rng.integers(slack + 1)) * block.size
    inside = (position >= start) & (position < start + duration.size)
    if not inside.any():
        return "The stretch of history that was drawn has no rows."
    log, index = history.take(inside), (position[inside] - start) // block.size
    arm = draw_arms(rng, (len(log.markets), int(index.max()) + 1), block, chance, links)
    edges = pl.Series(np.arange(arm.shape[1] + 1) * block.size + start * block.clock)
    if block.clock:
        edges = edges.cast(pl.Datetime("us", None if log.offset is None else "UTC"))
    design = Switchback(
        probability=chance, schedule=as_table(log.markets, edges, arm, chance, links)
    )
    log = replace(log, arm=arm[log.market, index], missing={}, identifiers=(), warnings=())
    # An analysis cannot use what the design gives away, so nor may its replay.
    barred = ("state", "history", "shared_shocks") * ("flip" in links)
    barred += ("shared_shocks",) * (links.get("balance") == "markets")
    allowed = {name: value for name, value in arguments.items() if name not in barred}
    if allowed.get("looks") is not None:
        allowed["planned"] = str(duration) if duration.clock else len(log)
    try:
        result = global_effect(log, treatment=ARM, design=design, **allowed)
    except InputError as error:
        return str(error)
    return result.estimate, *_reaches(result), bool(result.warnings)


def _reaches(result: Result) -> tuple[float, float]:
    """How far above zero, and below it, the estimate must lie for some look to exclude zero.

    An effect would move the estimates of all the looks alike.
    """
    running = result.series["running"]
    looks = running.get("looks", [-1])
    lower, upper = (np.array(running[end])[looks] for end in ("ci_lower", "ci_upper"))
    last = running["estimate"][-1]
    return float(last - lower.max()), float(upper.min() - last)
