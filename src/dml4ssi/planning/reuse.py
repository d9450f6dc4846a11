"""Replays of one period of history that share the models that the first of them fitted.

Nothing was treated, so what the outcome model and the model of the shocks say of a row holds under
any coins. A later replay keeps those predictions, and works out its own weights, interval and
checks. It has no carryover curve, which with no effect could only alarm by chance. For that reason
no replay tests for spillover, either between markets that are apart or beyond the reach.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dml4ssi.analysis import Estimand, Score, Specification, Sums
from dml4ssi.analysis.timeline import Timeline
from dml4ssi.design.spans import Span
from dml4ssi.effects.switchback.control_variates import Adjustment
from dml4ssi.effects.switchback.estimand import Balance, Global
from dml4ssi.effects.switchback.spillover.linked import LinkedZones
from dml4ssi.inference.outcome import Outcome
from dml4ssi.inference.result import Check, Result
from dml4ssi.inference.variance import Variance
from dml4ssi.learn.nuisances import Nuisances
from dml4ssi.learn.sample import Predictions, Sample
from dml4ssi.log import TREATED, Parts, only


@dataclass(frozen=True)
class Learned(Nuisances):
    """The first replay's prediction for each row, under both arms."""

    rows: Predictions
    score: Score[Balance]

    def predict(self, sample: Sample) -> Predictions:
        return replace(self.rows, sample=sample)


@dataclass(frozen=True)
class Reusing(Estimand[Balance]):
    """The global effect, which fills `learned` for an outcome or else draws on it."""

    effect: Global  # without its zones, and so without their checks
    zones: LinkedZones | None
    learned: dict[Outcome, Learned]

    @staticmethod
    def of(effect: Global, learned: dict[Outcome, Learned]) -> "Reusing":
        zones = _up_to_reach(effect.zones) if effect.zones else None
        unzoned = replace(effect, zones=None, apart=None)
        return Reusing(effect.request, effect.data, unzoned, zones, learned)

    def samples(self, outcome: Outcome) -> Parts[Sample]:
        return self.effect.samples(outcome)

    def dependence(self, outcome: Outcome, timeline: Timeline) -> tuple[Variance, int, int]:
        return self.effect.dependence(outcome, timeline)

    def specify(self, spec: Specification) -> Specification:
        return replace(self.effect.specify(spec), fitted=self.learned.get(spec.outcome))

    def score(self, spec: Specification) -> Score[Balance]:
        experiment = self.effect.experiment
        if isinstance(spec.fitted, Learned) and self.zones:
            return self._scored_anew(spec)
        if isinstance(spec.fitted, Learned):
            first_score = spec.fitted.score
            arms = first_score.arms
            if isinstance(arms, Adjustment):
                arms = arms.redrawn(experiment)
            return replace(first_score, arms=arms, variants=lambda *_: (), checks=())

        score = replace(self.effect, zones=self.zones).score(spec)
        predictions = only(spec.predictions)
        # With no effect, the prediction under the arm that was drawn serves for both arms.
        f_treated, f_control = predictions.f
        _, _, own_block, *_ = predictions.sample.window
        f = np.where(experiment.blocks.arm[own_block] == TREATED, f_treated, f_control)
        models: dict[str, Any] = vars(spec.nuisances)
        under_null = replace(predictions, f=(f, f), fitted=f)
        self.learned[spec.outcome] = Learned(**models, rows=under_null, score=score)
        return score

    def _scored_anew(self, spec: Specification) -> Score[Balance]:
        """Linked zones' control variates depend on the coins, so only the predictions are kept."""
        experiment = self.effect.experiment
        stated = Span(experiment.carryover, experiment.blocks.clock)
        # The zones adjust for shocks themselves. The markets' own would serve only a check.
        zonal = replace(
            self.effect, zones=self.zones, curve_points=[stated], history=False, shared_shocks=False
        )
        return replace(zonal.score(spec), variants=lambda *_: ())

    def checks(self, spec: Specification, sums: Sums[Balance]) -> Iterable[Check]:
        return self.effect.checks(spec, sums)

    def conclude(self, spec: Specification, sums: Sums[Balance], result: Result) -> Result:
        return self.effect.conclude(spec, sums, result)


def _up_to_reach(zones: LinkedZones) -> LinkedZones:
    """Without the longer reaches, which serve only the curve."""
    return replace(zones, neighborhoods=dict([*zones.neighborhoods.items()][: zones.ring + 1]))
