"""What a switchback's zones add to its estimand: scores, checks, and the result's fields."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dml4ssi.checks.carryover import Scoring
from dml4ssi.checks.spillover import reach_check
from dml4ssi.design.spans import Span
from dml4ssi.design.zones.coins import Coins
from dml4ssi.design.zones.zone_map import OWN_ZONE, WHOLE_POOL, Reach, ZoneMap
from dml4ssi.effects.switchback.residuals import Residuals
from dml4ssi.effects.switchback.spillover.neighborhoods import Neighborhood
from dml4ssi.effects.switchback.spillover.panel import Panel, Windows
from dml4ssi.effects.switchback.spillover.rings import RingModel
from dml4ssi.effects.switchback.spillover.score_test import spillover_z
from dml4ssi.effects.switchback.spillover.scores import Credit
from dml4ssi.inference.contrast import Arms, Contrasts, estimate
from dml4ssi.inference.result import Check, Estimate, Result
from dml4ssi.inference.variance import Variance

OWN_COIN = "own coin"  # the variant that leaves out the spillover


@dataclass(frozen=True)
class ZoneScoring:
    """Scoring functions, and the test that was made on the way."""

    by_carryover: Mapping[Span, Scoring]  # in place of those for markets that are apart
    variants: Mapping[str, Scoring]
    spillover_z: float | None = None  # positive if the spillover has the own effect's sign


@dataclass(frozen=True)
class Zones:
    """Several coins, and the neighborhoods that each might reach."""

    coins: Coins
    neighborhoods: Mapping[Reach, Neighborhood]  # from the zone's own coin to its whole pool
    history: bool
    shared_shocks: bool

    def credits(self, panel: Panel, carryover: int, rings: int | None = None) -> list[Credit]:
        """One for each neighborhood, or for the first so many. Each is fitted once it is used."""
        neighborhoods = [*self.neighborhoods.values()][:rings]
        model = RingModel(panel, Windows.of(self.coins, carryover), neighborhoods)
        return [
            Credit(model, ring, carryover, self.history, self.shared_shocks)
            for ring in range(len(neighborhoods))
        ]


@dataclass(frozen=True)
class LinkedZones(Zones):
    """Zones whose spillover the estimate allows for, up to the `reach`."""

    zone_map: ZoneMap
    reach: Reach = OWN_ZONE
    widening: float = 1  # the part of the intervals' widening that is for the choice of the reach

    @property
    def ring(self) -> int:
        return [*self.neighborhoods].index(self.reach)

    def scoring(self, series: Residuals, points: Sequence[Span]) -> ZoneScoring:
        panel, carryover = Panel(series, self.coins), series.experiment.carryover
        credits = dict(zip(self.neighborhoods, self.credits(panel, carryover), strict=True))
        used = credits.pop(self.reach)
        variants = {_variant(reach): credit.scores() for reach, credit in credits.items()}
        by_carryover = {}
        for point in points:
            is_used = point.size == carryover
            credit = used if is_used else self.credits(panel, point.size, self.ring + 1)[-1]
            by_carryover[point] = credit.scores()
        return ZoneScoring(by_carryover, {**variants, OWN_COIN: used.own_scores()})

    def curve(self, contrasts: Contrasts) -> dict[Reach, Arms]:
        return {
            reach: contrasts.variants.get(_variant(reach), contrasts.whole)
            for reach in self.neighborhoods
        }

    def checks(self, contrasts: Contrasts, variance: Variance, level: float) -> list[Check]:
        return reach_check(self.curve(contrasts), self.reach, self._unwidened(variance), level)

    def _unwidened(self, variance: Variance) -> Variance:
        return replace(variance, widening=variance.widening / self.widening)

    def conclude(
        self, result: Result, contrasts: Contrasts, variance: Variance, zone_rows: Sequence[float]
    ) -> Result:
        """With the effect's two parts, the estimate at each reach, and the zones to draw."""
        level, at_fixed_reach = result.level, self._unwidened(variance)
        own = contrasts.variants[OWN_COIN]
        others = contrasts.whole.effect(variance.counts) - own.effect(variance.counts)
        spillover = estimate("spillover", others, variance, level, own.rows)
        if not self.ring:  # the choice of no reach leaves the spillover as open as the effect
            spillover = self._unseen_spillover(contrasts, at_fixed_reach, level)
        return replace(
            result,
            direct=own.estimate("own zone", at_fixed_reach, level),
            spillover=spillover,
            reach_curve=tuple(
                arms.estimate(str(reach), at_fixed_reach, level)
                for reach, arms in self.curve(contrasts).items()
            ),
            series={**result.series, **self._drawing(zone_rows)},
        )

    def _unseen_spillover(self, contrasts: Contrasts, variance: Variance, level: float) -> Estimate:
        """Zero, with the standard error that the nearest ring's spillover has."""
        own, *wider = self.curve(contrasts).values()
        nearest = (wider or [own])[0].effect(variance.counts) - own.effect(variance.counts)
        return variance.std_error(nearest).around("spillover", 0.0, level, own.rows)

    def _drawing(self, zone_rows: Sequence[float]) -> dict[str, Any]:
        coordinates = self.zone_map.coordinates
        if coordinates is None:
            return {}
        coin = self.coins.of_zone
        busiest_coin = 1.0 * (np.arange(len(self.coins)) == coin[np.argmax(zone_rows)])
        drawing = {
            "name": [*self.zone_map.zones],
            "x": coordinates[:, 0].tolist(),
            "y": coordinates[:, 1].tolist(),
            "rows": [*zone_rows],
            "coin": coin.tolist(),
            "in_reach_of_busiest": (
                self.neighborhoods[self.reach].over_coins(busiest_coin) > 0
            ).tolist(),
        }
        return {"zones": {**drawing, **self.zone_map.drawing()}}


@dataclass(frozen=True)
class SeparateMarkets(Zones):
    """Markets that are taken to be apart. That is tested against spillover among them all."""

    stated: bool  # by the caller

    def scoring(self, series: Residuals, points: Sequence[Span]) -> ZoneScoring:
        panel, carryover = Panel(series, self.coins), series.experiment.carryover
        alone, together = self.credits(panel, carryover)
        variants = {_variant(WHOLE_POOL): together.scores(), OWN_COIN: together.own_scores()}
        own_effect = alone.linear_totals().sum() / series.rows.sum() + series.modelled_effect
        z = spillover_z(panel, alone.slot_fitted, carryover)
        return ZoneScoring({}, variants, z if own_effect > 0 else -z)

    def allowing_for_all(
        self, contrasts: Contrasts, variance: Variance, level: float
    ) -> tuple[Estimate, Estimate]:
        """The effect if every market reaches every other, and the spillover in it."""
        whole, own = contrasts.variants[_variant(WHOLE_POOL)], contrasts.variants[OWN_COIN]
        others = whole.effect(variance.counts) - own.effect(variance.counts)
        spillover = estimate("spillover", others, variance, level, whole.rows)
        return whole.estimate("all", variance, level), spillover


def _variant(reach: Reach) -> str:
    return f"reach {reach}"
