"""Zones that spill into each other, joined into one market for the state and its value.

A connected set of zones is one Markov chain: a row's next state is what the next row of any of them
found. Each row keeps its zone, as a predictor and for the state of its own surroundings.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from dml4ssi.analysis import Dataset, Request
from dml4ssi.analysis.dataset import changed
from dml4ssi.arrays import Ints
from dml4ssi.design.blocks import positions
from dml4ssi.design.experiment import Experiment
from dml4ssi.design.zones.zone_map import ZoneMap
from dml4ssi.effects.long_run.own_state import zones_own_columns
from dml4ssi.errors import InputError, counted
from dml4ssi.log import Features, Log, Parts
from dml4ssi.log.features import unused_name
from dml4ssi.log.jobs import with_jobs
from dml4ssi.log.sorting import SIDE_BY_SIDE
from dml4ssi.read.names import listing
from dml4ssi.remarks import Remark


@dataclass(frozen=True, kw_only=True)
class PooledLog(Log):
    """A log whose markets are pools of zones. Its state is the pool's."""

    zone: Ints
    zone_map: ZoneMap
    own_state: tuple[str, ...]  # the logged columns that are each zone's own
    period: Ints | None  # in a switchback: of the row's block, with each pool's numbered apart

    def predictors(self, names: Iterable[str]) -> Features:
        """The named columns, and the zone, which tells the pool too."""
        features = self.features.select(name for name in names if name in self.features.columns)
        name = unused_name(str(self.roles.market), features.columns)
        return features.add({name: self.zone.astype(np.float32)}, {name: self.zone_map.zones})


def has_links(zone_map: ZoneMap) -> bool:
    """Whether any two of the zones are in one pool."""
    return bool(np.bincount(zone_map.pool).max() > 1)


def pool_zones(
    request: Request, data: Dataset[Log], zone_map: ZoneMap, experiment: Experiment | None
) -> tuple[Dataset[Log], tuple[str, ...]]:
    """The log with each pool as a market, and the logged columns that are the pools' state.

    `experiment` is a switchback's, as it was laid over the zones.
    """
    _require_one_order(data)
    own_state = zones_own_columns(data.parts, zone_map.pool, request.roles.state)
    pool_state = tuple(name for name in request.roles.state if name not in own_state)
    if not (pool_state or request.roles.end):
        raise InputError(
            f"The state {listing(own_state)} is each zone's own: it jumps whenever the zone "
            "changes. Linked zones need the state of them all together. Give end (--end), or as "
            "state (--state) a total over the linked zones as each row found it. Or use "
            "global_effect with neighbors on a switchback, which needs no state."
        )
    pooled = partial(_pooled, zone_map, pool_state, own_state, experiment is not None)
    parts: Parts[Log] = data.parts.derive(pooled)
    if experiment is not None:
        parts = data.parts.derive(lambda log: _with_periods(experiment, log, pooled(log)))

    notes = [note for note in data.notes if note.code != "job_state"]
    if request.roles.end:
        parts, job_note = with_jobs(parts, request.job_state, ties_in_order=True)
        notes.append(job_note)
    notes.append(_note(zone_map, own_state, request.roles.unit == request.roles.market))
    return replace(changed(data, parts), notes=tuple(notes)), pool_state


def _require_one_order(data: Dataset[Log]) -> None:
    if any(note.code == SIDE_BY_SIDE.code for note in data.notes):
        raise InputError(
            "The zones are listed one after another, so the log does not show which of their rows "
            "came first. With neighbors, give time (--time), or list the rows in order of arrival."
        )


def _pooled(
    zone_map: ZoneMap,
    pool_state: tuple[str, ...],
    own_state: tuple[str, ...],
    in_blocks: bool,
    log: Log,
) -> PooledLog:
    """One part, without the state that its zones' jobs gave.

    In an A/B test a zone's own state comes before the row's coin, so it is a covariate.
    """
    zones_jobs = set(log.roles.state) - {*pool_state, *own_state}
    covariates = log.roles.covariates + (() if in_blocks else own_state)
    earlier = np.bincount(zone_map.pool, log.earlier) if log.earlier else ()
    joined = replace(
        log,
        roles=replace(log.roles, state=pool_state, covariates=covariates),
        features=log.features.without(zones_jobs),
        market=zone_map.pool.astype(log.market.dtype)[log.market],
        markets=tuple(_pool_labels(zone_map)),
        earlier=tuple(int(rows) for rows in earlier),
    )
    return PooledLog(
        **{field.name: getattr(joined, field.name) for field in fields(Log)},
        zone=log.market,
        zone_map=zone_map,
        own_state=own_state,
        period=None,
    )


def _with_periods(experiment: Experiment, log: Log, pooled: PooledLog) -> PooledLog:
    """Blocks of rows are counted within a zone, so they are found in the log as it was."""
    blocks = experiment.blocks
    period = experiment.period[blocks.find(log.market, positions(log, blocks.clock))]
    periods = int(experiment.period.max()) + 1
    return replace(pooled, period=pooled.market.astype(np.int64) * periods + period)


def _pool_labels(zone_map: ZoneMap) -> Iterator[str]:
    """Each pool is named for its first zone."""
    _, firsts, sizes = np.unique(zone_map.pool, return_index=True, return_counts=True)
    for first, size in zip(firsts.tolist(), sizes.tolist(), strict=True):
        others = f" and {counted(size - 1, 'linked zone')}" if size > 1 else ""
        yield f"{zone_map.zones[first]}{others}"


def _note(zone_map: ZoneMap, own_state: tuple[str, ...], zones_are_units: bool) -> Remark:
    sizes = np.bincount(zone_map.pool)
    zones = len(zone_map.zones)
    text = f"The {zones:,} zones are taken as one market, with one state."
    if len(sizes) > 1:
        text = (
            f"The {zones:,} zones are taken as {len(sizes):,} markets of up to {sizes.max():,} "
            "linked zones, each with one state."
        )
    text += " Each zone keeps its own arms."
    if zones_are_units:
        text += " Since it never changes them, this is right only if all draw alike on one supply."
    if own_state:
        text += f" {listing(own_state)} is each zone's own, so it is only adjusted for."
    return Remark("zones_pooled", text, n=zones)
