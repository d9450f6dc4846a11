"""Each row's propensity: as the caller stated it, or how to learn it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dml4ssi.arrays import Pair
from dml4ssi.errors import InputError, require_between
from dml4ssi.keywords.effects import PropensityOptions
from dml4ssi.keywords.types import Known
from dml4ssi.learn.supplied import require_learner
from dml4ssi.log import Log
from dml4ssi.remarks import Remark


@dataclass(frozen=True)
class Propensity:
    stated: Known = None
    learner: Any = None
    sees_state: bool = True
    clip: float | None = None
    predictors: tuple[str, ...] = ()  # the columns that its model sees

    @classmethod
    def of(cls, options: PropensityOptions) -> "Propensity":
        return cls(
            stated=options["propensity"],
            learner=options["propensity_learner"],
            sees_state=options["propensity_sees_state"],
            clip=options["clip"],
        )

    def __post_init__(self) -> None:
        for value in self.given:
            if not isinstance(value, str):
                require_between("propensity", value, 0, 1)
        if self.clip is not None:
            require_between("clip", self.clip, 0, 0.5)
        if self.learner is not None:
            require_learner("propensity_learner", self.learner)
        if self.given and (self.learner is not None or self.clip is not None):
            raise InputError(
                "A known propensity is neither learned nor clipped. Give propensity, or "
                "propensity_learner and clip, but not both."
            )

    @property
    def given(self) -> tuple[float | str, ...]:
        """The stated propensities, as numbers or column names. Empty if they are to be learned."""
        stated: Any = self.stated
        if stated is None:
            return ()
        return tuple(stated) if isinstance(stated, tuple | list) else (stated,)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(value for value in self.given if isinstance(value, str)))

    @property
    def record(self) -> dict[str, object]:
        return {
            "propensity": self.stated,
            "propensity_learner": self.learner,
            "propensity_sees_state": None if self.sees_state else False,
            "clip": self.clip,
        }

    def require_arms(self, treated: int) -> None:
        if self.stated is not None and len(self.given) not in (1, 2, treated + 1):
            raise InputError(
                "propensity takes a number, a column, or a pair (treated, control). With several "
                "treated arms it also takes one for each, and then the control's."
            )

    def of_arm(self, place: int) -> "Propensity":
        """The pair (treated, control) for the treated arm at this place among several."""
        given = self.given
        return replace(self, stated=(given[place], given[-1])) if len(given) > 2 else self

    def known(self, log: Log, more_arms: bool) -> Pair | None:
        """Each row's chance of the treated and of the control arm, if the caller knows them."""
        if not self.given:
            return None
        chances = [
            log.propensities[log.roles.propensities.index(value)]
            if isinstance(value, str)
            else np.full(len(log), value)
            for value in self.given
        ]
        treated = chances[0]
        if len(chances) > 1:
            control = chances[-1]
        elif more_arms:
            control = treated  # an assumption, which `notes` reports
        else:
            control = 1 - treated
        largest_sum = 1 - 1e-9 if more_arms else 1 + 1e-9  # further arms need some chance too
        if np.any(treated + control > largest_sum):
            raise InputError(
                "The treated and the control arm's chances add up to more than the log's arms "
                "allow. Give each arm's chance among all arms: propensity=(treated, control) "
                "(--propensity 0.5,0.25)."
            )
        return treated, control

    def notes(self, more_arms: bool) -> list[Remark]:
        if more_arms and len(self.given) == 1:
            return [
                Remark(
                    "control_probability_assumed",
                    "With more than two arms, the control's chance is taken to be the treated's.",
                )
            ]
        return []

    def to_learn(self, log: Log) -> "Propensity | None":
        """The propensity with its model's predictors filled in, or None if it is known.

        It sees no pre-period, which would explain away the imbalance that shows one to be tainted.
        """
        if self.given:
            return None
        roles = log.roles
        state = roles.state if self.sees_state else ()
        predictors = log.predictors(roles.named_covariates + roles.exogenous + state)
        return replace(self, predictors=tuple(predictors.columns))
