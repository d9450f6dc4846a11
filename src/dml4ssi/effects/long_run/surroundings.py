"""The state around a row's own zone, which goes with its arm where each zone has its own blocks.

A zone that has been treated for a while is more depleted than the rest of its pool. After a launch
no zone would stand out like that, so each arm's rows are calibrated to surroundings that do not.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from dml4ssi.arrays import Floats, Ints, centred_by, positive
from dml4ssi.effects.long_run.zones import PooledLog
from dml4ssi.log.jobs import in_progress
from dml4ssi.log.order import each_market, moving_average

MOST_OWN_COLUMNS = 8  # or levels of a category


def surroundings(log: PooledLog) -> Floats:
    """Shape (T, k): the zone's own state, and the jobs in progress in and around it."""
    columns = [*log.features.as_numbers(log.own_state).values()][:MOST_OWN_COLUMNS]
    if log.job:
        columns += [_jobs_within(log, reach) for reach in _reaches(log)]
    standardised = [_standardised_by(log.zone, values) for values in columns]
    return np.column_stack([np.empty((len(log), 0)), *standardised])


def recent_in_zone(values: Floats, zone: Ints, market: Ints, memory: float) -> Floats:
    """The moving average of the zone's earlier values, over `memory` rows of its pool.

    It is standardised within each zone.
    """
    centred, recent = centred_by(zone, values), np.empty(len(values))
    pool_rows = np.bincount(market)
    for rows in each_market(zone):
        span = max(memory * len(rows) / pool_rows[market[rows[0]]], 1)
        recent[rows] = moving_average(centred[rows], zone[rows], span)
    return _standardised_by(zone, recent)


def _standardised_by(zone: Ints, values: Floats) -> Floats:
    """With mean 0 and variance 1 in each zone where they vary. A blank counts as the mean."""
    centred = centred_by(zone, values)
    spread = np.sqrt(np.bincount(zone, centred**2) / positive(np.bincount(zone)))
    return np.asarray(centred / np.where(spread > 1e-9 * spread.max(), spread, np.inf)[zone])


def _reaches(log: PooledLog) -> Iterator[sparse.csr_array]:
    """Each zone alone and then, given a map, with those nearest to it."""
    zone_map = log.zone_map
    yield sparse.eye_array(len(zone_map.zones), format="csr")
    yield from map(zone_map.within, zone_map.candidate_reaches()[:1])


def _jobs_within(log: PooledLog, reach: sparse.csr_array) -> Floats:
    """At each row: the earlier jobs in progress that began in the zones within its zone's reach."""
    start, end = log.job
    rows_of = {int(log.zone[rows[0]]): rows for rows in each_market(log.zone)}
    jobs = np.empty(len(log))
    for zone, rows in rows_of.items():
        others = reach.indices[reach.indptr[zone] : reach.indptr[zone + 1]].tolist()
        near = np.sort(np.concatenate([rows_of[other] for other in others if other in rows_of]))
        count, _ = in_progress(start[near], end[near], ties_in_order=True)
        jobs[rows] = count[np.searchsorted(near, rows)]
    return jobs
