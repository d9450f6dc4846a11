"""Testing that markets are apart, or that the separate pools of a map are."""

from collections.abc import Sequence
from dataclasses import dataclass

from dml4ssi.checks.carryover import Scoring
from dml4ssi.checks.spillover import assumed_apart, linked_markets
from dml4ssi.design.zones.coins import Coins
from dml4ssi.effects.switchback.residuals import Residuals
from dml4ssi.effects.switchback.spillover.neighborhoods import Neighborhood
from dml4ssi.effects.switchback.spillover.panel import Panel
from dml4ssi.effects.switchback.spillover.score_test import spillover_z
from dml4ssi.effects.switchback.spillover.scores import credits
from dml4ssi.inference.contrast import Contrasts, difference
from dml4ssi.inference.result import Check, Estimate, Result
from dml4ssi.inference.variance import Variance
from dml4ssi.remarks import Remark

ALL_MARKETS, OWN_MARKET = "all markets", "own market"  # the variants


@dataclass(frozen=True)
class Apart:
    """The hypothesis that no coin reaches beyond its pool, against that of one pool for all."""

    coins: Coins
    nested: Sequence[Neighborhood]  # the own coin, its pool if that is more, and all the markets
    history: bool
    stated: bool  # by the caller

    def test(self, series: Residuals) -> tuple[dict[str, Scoring], float]:
        """The variants that size the spillover, and z: positive if it has the own effect's sign."""
        panel, carryover = Panel(series, self.coins), series.experiment.carryover
        *_, within_pool, everywhere = credits(
            panel, self.nested, carryover, history=self.history, shared_shocks=False
        )
        z = spillover_z(panel, self.nested[-2], within_pool.slot_fitted, carryover)
        own_effect = series.modelled_effect + everywhere.fit.own.mean()
        variants: dict[str, Scoring] = {
            ALL_MARKETS: everywhere.scores(),
            OWN_MARKET: everywhere.own_scores(),
        }
        return variants, z if own_effect > 0 else -z

    def check(self, z: float, contrasts: Contrasts, variance: Variance, level: float) -> Check:
        effect = contrasts.variants[ALL_MARKETS].estimate("effect", variance, level)
        return linked_markets(z, effect, _spillover(contrasts, variance, level), stated=self.stated)

    def notes(self, result: Result, contrasts: Contrasts, variance: Variance) -> list[Remark]:
        """What is assumed, unless the caller said it or the log refutes it."""
        if self.stated or any(warning.code == "linked_markets" for warning in result.warnings):
            return []
        return [assumed_apart(_spillover(contrasts, variance, result.level), result.estimate)]


def _spillover(contrasts: Contrasts, variance: Variance, level: float) -> Estimate:
    variants = contrasts.variants
    return difference("spillover", variants[ALL_MARKETS], variants[OWN_MARKET], variance, level)
