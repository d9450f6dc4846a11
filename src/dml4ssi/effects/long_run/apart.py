"""Markets that are taken to be apart: the check `linked_markets`, and a note that says so."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dml4ssi.analysis import Dataset, Specification, Sums
from dml4ssi.analysis.sizing import interval_of
from dml4ssi.arrays import Ints
from dml4ssi.checks.significance import significance_check
from dml4ssi.checks.spillover import (
    GIVE_NEIGHBORS,
    LINKED_ALPHA,
    STATED_APART_ALPHA,
    assumed_apart,
    untested_apart,
)
from dml4ssi.design.experiment import Experiment
from dml4ssi.design.zones.coins import NO_COMMON_PERIODS, Unfit, find_coins
from dml4ssi.effects.long_run.links import Grid, Response, response_to_others
from dml4ssi.inference.result import Check
from dml4ssi.log import Log, Roles
from dml4ssi.remarks import Remark

UNSIZED = Remark(
    "markets_assumed_apart",
    "The markets are assumed not to affect each other, though a weak link would pass the check. "
    f"{GIVE_NEIGHBORS}",
)


@dataclass(frozen=True)
class Apart:
    """Several markets, each of which is analysed as a chain of its own."""

    grid: Grid | str  # or why the coins cannot show a link
    stated: bool  # by the caller, who then needs no note

    @staticmethod
    def of(
        data: Dataset[Log], pool: Ints, experiment: Experiment | None, *, stated: bool
    ) -> "Apart | None":
        """`pool` is the market of each zone that the design was laid over. None with one market."""
        if len(data.head.markets) < 2:
            return None
        coin = _coin_of_zone(data.head.roles, len(pool), experiment)
        if isinstance(coin, str):
            return Apart(coin, stated)
        group = _independent_groups(pool, coin)
        if not group.any():
            return Apart("they all share one coin", stated)
        return Apart(Grid.over(data.parts, data.rows, group), stated)

    def findings(
        self, spec: Specification, sums: Sums[Any], memory: float
    ) -> tuple[list[Check], list[Remark]]:
        """The check and the note. `memory` is the state's, in rows of the whole log."""
        if isinstance(self.grid, str):
            return [], [] if self.stated else [untested_apart(self.grid)]
        response = response_to_others(spec.predictions, self.grid, memory, spec.auto.unadjusted())
        check = _linked_markets(response, STATED_APART_ALPHA if self.stated else LINKED_ALPHA)
        note = UNSIZED
        interval = interval_of(spec, sums)
        # A few events would give the spillover far too narrow an interval.
        events = spec.timeline.events
        if interval and response.spillover and not (events.are_few or events.are_absent):
            total, error = response.spillover
            denominator = float(np.mean(interval.denominators))
            error = replace(error, value=error.value / abs(denominator))
            spillover = error.around("spillover", total / denominator, interval.level, 0)
            note = assumed_apart(spillover, (interval.lower + interval.upper) / 2)
            if not check.passed:
                missed = spillover.ci_lower * denominator, spillover.ci_upper * denominator
                check = replace(check, bounds=interval.allowing(*missed))
        return [check], [note] if check.passed and not self.stated else []


def _coin_of_zone(roles: Roles, zones: int, experiment: Experiment | None) -> Ints | str:
    """A number for each zone's coins; or, unless those are independent, why not."""
    own_coins = np.arange(zones)
    if experiment is None:
        return "each keeps one arm throughout" if roles.unit == roles.market else own_coins
    coins = find_coins(experiment, zones)
    if coins is NO_COMMON_PERIODS:  # which the test does not need
        return own_coins if experiment.independent else "their coins may not be independent"
    return coins.cause if isinstance(coins, Unfit) else coins.of_zone


def _independent_groups(pool: Ints, coin: Ints) -> Ints:
    """A number for each pool, which those that share any coin have in common."""
    uses = sparse.csr_array((np.ones(len(pool)), (pool, coin)))
    both_ways = sparse.block_array([[None, uses], [uses.T, None]])
    return np.asarray(csgraph.connected_components(both_ways)[1][: uses.shape[0]])


def _linked_markets(response: Response, alpha: float) -> Check:
    """The outcome has half of the level where states are tested too, and they share the rest."""
    states = len(response.state_p)
    adjusted = {"their outcomes follow": response.outcome_p * (2 if states else 1)}
    for name, p in response.state_p.items():
        adjusted[f"their states {name!r} follow"] = p * 2 * states
    subject = min(adjusted, key=adjusted.__getitem__)
    p = min(adjusted[subject], 1.0)
    finding = f"No market follows the others' coins, within chance (p = {p:.2g})."
    if p < alpha:
        finding = f"The markets are not apart: {subject} each other's coins (p = {p:.2g})."
    return significance_check("linked_markets", p, finding, GIVE_NEIGHBORS, alpha)
