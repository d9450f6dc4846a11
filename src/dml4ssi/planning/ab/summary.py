"""What the replays of one duration show together."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from dml4ssi.planning.ab.events import Events
from dml4ssi.planning.ab.precision import Precision
from dml4ssi.planning.ab.replays import Replay
from dml4ssi.planning.assessment import MOST_REFUSED, MOST_WARNED, require_spread
from dml4ssi.remarks import Remark

INVALID_P = 0.001  # so many false positives are no chance; a plan has several durations to test


@dataclass(frozen=True)
class Replayed:
    replays: tuple[Replay, ...]
    refusals: tuple[str, ...]
    usual_duration: float  # in which the history's usual traffic brings their periods' rows

    @staticmethod
    def of(outcomes: Sequence[Replay | str], usual_duration: float) -> "Replayed":
        replays = tuple(each for each in outcomes if isinstance(each, Replay))
        refusals = tuple(each for each in outcomes if isinstance(each, str))
        return Replayed(replays, refusals, usual_duration)

    @property
    def trials(self) -> int:
        return len(self.replays) + len(self.refusals)

    @property
    def is_usable(self) -> bool:
        return len(self.refusals) <= MOST_REFUSED * self.trials

    @property
    def false_positive_rate(self) -> float:
        return float(np.mean([replay.rejected for replay in self.replays]))

    def holds_level(self, level: float) -> bool:
        rejections = sum(replay.rejected for replay in self.replays)
        return bool(special.bdtrc(rejections - 1, len(self.replays), 1 - level) > INVALID_P)

    @property
    def warned(self) -> float:
        return float(np.mean([bool(replay.warnings) for replay in self.replays]))

    @property
    def usual_warnings(self) -> list[Remark]:
        """The first of each kind that most replays gave, as the experiment's analysis will."""
        by_code = [{warning.code: warning for warning in each.warnings} for each in self.replays]
        counts = Counter(code for warnings in by_code for code in warnings)
        usual = [code for code, count in counts.items() if count >= MOST_WARNED * len(by_code)]
        return [next(each[code] for each in by_code if code in each) for code in usual]

    @property
    def baseline(self) -> float | None:
        """None where it cannot be told from zero, so that a lift would mean nothing."""
        levels = [replay.level for replay in self.replays if replay.level is not None]
        if not levels or abs(np.mean(levels)) < self._std_error:
            return None
        return float(np.mean(levels))

    @property
    def correlation(self) -> float:
        return float(np.mean([replay.correlation for replay in self.replays]))

    def precision(self, probability: float, *, is_direct: bool) -> Precision:
        require_spread(self._std_error)
        above, below = np.array([(r.above, r.below) for r in self.replays if r.std_error]).T
        dofs = [replay.dof for replay in self.replays if replay.dof is not None]
        return Precision(
            std_error=self._std_error,
            skewness=float(np.mean([replay.skewness for replay in self.replays])),
            above=above,
            below=below,
            dof=int(np.median(dofs)) if dofs else None,
            events=self._events,
            is_direct=is_direct,
            probability=probability,
        )

    @property
    def _std_error(self) -> float:
        return float(np.sqrt(np.mean([replay.std_error**2 for replay in self.replays])))

    @property
    def _events(self) -> Events | None:
        """The mean over the periods that agree with most on what their events are."""

        def sort_of(events: Events | None) -> tuple[str, bool] | None:
            return None if events is None else (events.kind, events.level < 0)

        every = [replay.events for replay in self.replays]
        ((usual, _),) = Counter(map(sort_of, every)).most_common(1)
        alike = [events for events in every if events and sort_of(events) == usual]
        if not alike:
            return None
        level, variance = np.mean([(each.level, each.poisson_variance) for each in alike], axis=0)
        return Events(alike[0].kind, float(level), float(variance))
