"""What linked zones add to a switchback's estimand: scores, checks, and the result's fields."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dml4ssi.arrays import Floats
from dml4ssi.checks.carryover import Scoring
from dml4ssi.checks.spillover import reach_check, unknown_coins
from dml4ssi.design.spans import Span
from dml4ssi.design.zones.coins import Coins
from dml4ssi.design.zones.zone_map import Reach, ZoneMap
from dml4ssi.effects.switchback.residuals import Residuals
from dml4ssi.effects.switchback.spillover.neighborhoods import Neighborhood
from dml4ssi.effects.switchback.spillover.panel import Panel
from dml4ssi.effects.switchback.spillover.scores import Credit, credits
from dml4ssi.inference.contrast import Arms, Contrasts, difference
from dml4ssi.inference.result import Check, Estimate, Result
from dml4ssi.inference.variance import Variance

OWN_COIN = "own coin"  # the variant that leaves out the spillover


@dataclass(frozen=True)
class LinkedZones:
    """Zones whose spillover the estimate allows for, up to the `reach`."""

    zone_map: ZoneMap
    coins: Coins
    neighborhoods: Mapping[Reach, Neighborhood]  # from the zone's own coin to its whole pool
    reach: Reach
    history: bool
    shared_shocks: bool
    widening: float = 1  # the part of the intervals' widening that is for the choice of the reach

    @property
    def ring(self) -> int:
        return [*self.neighborhoods].index(self.reach)

    @property
    def sizes(self) -> Floats:
        """The mean number of zones within each reach."""
        return np.array([self.zone_map.zones_within(reach) for reach in self.neighborhoods])

    def credits(self, panel: Panel, carryover: int, rings: int | None = None) -> list[Credit]:
        """One for each neighborhood, or for the first so many."""
        nested = [*self.neighborhoods.values()][:rings]
        return credits(
            panel, nested, carryover, history=self.history, shared_shocks=self.shared_shocks
        )

    def scoring(
        self, series: Residuals, points: Sequence[Span]
    ) -> tuple[dict[Span, Scoring], dict[str, Scoring]]:
        """For each point of the carryover curve; and for the other reaches and the own coin."""
        panel, carryover = Panel(series, self.coins), series.experiment.carryover
        by_reach = dict(zip(self.neighborhoods, self.credits(panel, carryover), strict=True))
        used = by_reach.pop(self.reach)

        def at(point: Span) -> Credit:
            if point.size == carryover:
                return used
            return self.credits(panel, point.size, self.ring + 1)[-1]

        variants: dict[str, Scoring] = {
            _variant(r): other.scores() for r, other in by_reach.items()
        }
        variants[OWN_COIN] = used.own_scores()
        return {point: at(point).scores() for point in points}, variants

    def checks(self, contrasts: Contrasts, variance: Variance, level: float) -> Iterator[Check]:
        yield from reach_check(self._curve(contrasts), self.reach, self._unwidened(variance), level)
        unknown = self._unknown_share()
        if self.ring and unknown:
            effect = contrasts.whole.estimate("effect", variance, level)
            yield unknown_coins(unknown, effect, self._spillover(contrasts, variance, level))

    def conclude(
        self, result: Result, contrasts: Contrasts, variance: Variance, zone_rows: Sequence[float]
    ) -> Result:
        """With the effect's two parts, the estimate at each reach, and the zones to draw."""
        level, at_fixed_reach = result.level, self._unwidened(variance)
        curve = self._curve(contrasts).items()
        return replace(
            result,
            direct=contrasts.variants[OWN_COIN].estimate("own zone", at_fixed_reach, level),
            spillover=self._spillover(contrasts, variance, level),
            reach_curve=tuple(arms.estimate(str(r), at_fixed_reach, level) for r, arms in curve),
            series={**result.series, **self._drawing(zone_rows)},
        )

    def _curve(self, contrasts: Contrasts) -> dict[Reach, Arms]:
        return {r: contrasts.variants.get(_variant(r), contrasts.whole) for r in self.neighborhoods}

    def _unwidened(self, variance: Variance) -> Variance:
        return replace(variance, widening=variance.widening / self.widening)

    def _spillover(self, contrasts: Contrasts, variance: Variance, level: float) -> Estimate:
        """With no reach it is zero, and as uncertain as the nearest ring's."""
        own = contrasts.variants[OWN_COIN]
        if self.ring or len(self.neighborhoods) == 1:
            return difference("spillover", contrasts.whole, own, variance, level)
        _, nearest, *_ = self._curve(contrasts).values()
        error = variance.std_error(nearest.effect(variance.counts) - own.effect(variance.counts))
        return error.around("spillover", 0.0, level, own.rows)

    def _unknown_share(self) -> float:
        """Of the flips, in the periods in which any is known."""
        known = self.coins.known
        return float(1 - known[:, known.any(axis=0)].mean())

    def _drawing(self, zone_rows: Sequence[float]) -> dict[str, Any]:
        coordinates = self.zone_map.coordinates
        if coordinates is None:
            return {}
        coin = self.coins.of_zone
        is_busiest = np.arange(len(self.coins)) == coin[np.argmax(zone_rows)]
        in_its_reach = self.neighborhoods[self.reach].over_coins(1.0 * is_busiest) > 0
        drawing = {
            "name": [*self.zone_map.zones],
            "x": coordinates[:, 0].tolist(),
            "y": coordinates[:, 1].tolist(),
            "rows": [*zone_rows],
            "coin": coin.tolist(),
            "in_reach_of_busiest": in_its_reach.tolist(),
        }
        return {"zones": {**drawing, **self.zone_map.drawing()}}


def _variant(reach: Reach) -> str:
    return f"reach {reach}"
