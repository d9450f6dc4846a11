"""The response to a switch of all that a coin can reach, from which a carryover is chosen.

Spillover mostly comes late, and a zone's own rows may show little of it.
"""

from dataclasses import replace

import numpy as np

from dml4ssi.arrays import Floats, positive
from dml4ssi.effects.switchback.residuals import Residuals
from dml4ssi.effects.switchback.spillover.neighborhoods import Neighborhood
from dml4ssi.effects.switchback.spillover.panel import Panel


def series_in_reach(panel: Panel, neighborhood: Neighborhood, shared_shocks: bool) -> Residuals:
    """The series in which one zone of each coin holds the rows of all the zones in its reach.

    With `shared_shocks`, the mean residual beyond that reach is a regressor.
    """
    series, coins = panel.series, panel.coins
    slots = series.slots
    busiest_first = np.argsort(-panel.zone_rows, kind="stable")
    leaders = busiest_first[np.unique(coins.of_zone[busiest_first], return_index=True)[1]]
    leads = np.isin(slots.market, leaders)

    # The zones' slots are alike, but for blocks that were told apart by their labels.
    edges = np.union1d(coins.edges, slots.start[slots.market == busiest_first[0]])
    cell = np.clip(np.searchsorted(edges, slots.start, "right") - 1, 0, len(edges) - 2)
    coin = coins.of_zone[slots.market]

    def within_and_beyond(running: Floats) -> tuple[Floats, Floats]:
        by_zone = panel.between(running, edges[:-1], edges[1:])
        within = neighborhood.over_zones(by_zone)[coin, cell]
        return within * leads, (by_zone.sum(axis=0)[cell] - within) * leads

    rows, rows_beyond = within_and_beyond(panel.running_rows)
    total, total_beyond = within_and_beyond(panel.running_residual)
    has_rows, has_beyond = (count > 1e-9 * rows.max() for count in (rows, rows_beyond))
    beyond = total_beyond * has_beyond / positive(rows_beyond + rows_beyond[leads].mean())
    return replace(
        series,
        rows=rows * has_rows,
        mean=total * has_rows / positive(rows),
        effect=np.zeros(len(slots)),
        modelled_effect=series.modelled_effect * series.rows.sum() / rows.sum(),
        lasting=None,
        state=(),
        shared=[beyond] if shared_shocks and beyond.any() else (),
    )
