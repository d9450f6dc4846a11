"""An A/B test's precision at any duration: replayed where that can be, and else extrapolated."""

import math
from bisect import bisect_left
from dataclasses import dataclass, field
from functools import partial
from statistics import fmean

from dml4ssi.design.spans import WEEK, Span
from dml4ssi.planning.ab.accrual import DOUBLINGS
from dml4ssi.planning.ab.periods import History
from dml4ssi.planning.ab.precision import Precision
from dml4ssi.planning.ab.replays import Replayer
from dml4ssi.planning.ab.summary import Replayed

NEAR = 1.5  # a duration within this factor of one that was replayed needs no replays of its own
MOST_MULTIPLE = 10**6  # of the history, where no unit returns
LONGEST_SPAN = 10_000 * WEEK
FEWEST_ROWS = 100  # a shorter experiment is not proposed


@dataclass
class Forecast:
    """Durations are in the history's unit: microseconds or rows."""

    history: History
    replayer: Replayer
    longest_replay: int
    replayed: dict[int, Replayed] = field(default_factory=dict)

    def replay(self, duration: int) -> Replayed:
        """The replays of this duration, or of the longest that the history allows."""
        duration = min(duration, self.longest_replay)
        if duration not in self.replayed:
            test, span = self.replayer.test, Span(duration, self.history.extent.clock)
            label = f"Replays of {span} by {test.randomize}, {test.estimand}"
            replays = self.replayer.until_precise(partial(self.history.period, duration), label)
            self.replayed[duration] = Replayed.of(
                replays, self.history.usual_duration(duration, len(replays))
            )
        return self.replayed[duration]

    def basis(self, duration: int) -> Replayed:
        """The replays that a duration's figures rest on."""
        own = self.replayed.get(min(duration, self.longest_replay))
        return own or self.replayed[self._nearest(duration)]

    def precision(self, duration: int) -> Precision:
        """From the nearest duration that was replayed, and allowing for the looks."""
        keywords = self.replayer.keywords
        is_direct = self.replayer.test.estimand == "direct"
        replayed, looks = self.replayed[self._nearest(duration)], keywords["looks"] or 1
        variance = partial(self._variance, replayed.correlation)
        precision = replayed.precision(keywords["probability"], is_direct=is_direct).scaled(
            variance=variance(duration) / variance(replayed.usual_duration),
            rows=self._size(duration) / self._size(replayed.usual_duration),
        )
        earlier = [
            variance(duration * look / looks) / variance(duration) for look in range(1, looks)
        ]
        return precision.over_looks([*earlier, 1.0], keywords["level"])

    def needed_duration(self, effect: float, target_power: float) -> int | None:
        """The shortest with that power, in whole steps. None if none that can be foreseen has it.

        It is found by scaling, and then replayed and found again, until it is near a replay.
        """
        least = FEWEST_ROWS / self.history.rows(1)
        while needed := self.solve(effect, target_power, least):
            replayable = min(needed, self.longest_replay)
            if 1 / NEAR <= replayable / self._nearest(replayable) <= NEAR:
                break
            if not self.replay(replayable).is_usable:
                if replayable == self.longest_replay:
                    break
                least = min(2 * needed, self._nearest(self.longest_replay))
                if least <= needed:
                    break
        return needed

    @property
    def history_error(self) -> float:
        """The relative error that the history's own luck leaves in the standard error."""
        history, replayed = self.history, self.replayed[self._nearest(self.longest_replay)]
        by_unit = self.replayer.test.randomize == "unit"
        in_replay, in_all = (
            (history.units(duration) if by_unit else None) or history.rows(duration)
            for duration in (replayed.usual_duration, history.extent.size)
        )
        roughness = fmean(replay.roughness for replay in replayed.replays)
        return math.sqrt(roughness * in_replay / in_all) / 2

    @property
    def longest(self) -> int:
        """The longest duration of which the history says anything."""
        multiple = 2**DOUBLINGS if self.rests_on_returns else MOST_MULTIPLE
        return int(min(self.history.extent.size * multiple, LONGEST_SPAN))

    @property
    def rests_on_returns(self) -> bool:
        """Whether units keep their arm and come back, so that the variance falls slowly."""
        accrual = self.history.accrual
        return self.replayer.test.randomize == "unit" and bool(accrual and accrual.keeps_returning)

    def solve(self, effect: float, target_power: float, least: float = 1) -> int | None:
        """The same from the replays so far, and no shorter than `least`."""
        step = self.history.step

        def has_power(steps: int) -> bool:
            return self.precision(steps * step).power(effect) >= target_power

        choices = range(math.ceil(least / step), self.longest // step + 1)
        place = bisect_left(choices, True, key=has_power)
        return choices[place] * step if place < len(choices) else None

    def _nearest(self, duration: int) -> int:
        usable = [size for size, replayed in self.replayed.items() if replayed.is_usable]
        return min(usable, key=lambda size: abs(math.log(size / duration)))

    def _size(self, duration: float) -> float:
        """The rows that the analysis sees, which may be one for each unit."""
        units = self.history.units(duration) if self.history.counts_units else None
        return units or self.history.rows(duration)

    def _variance(self, correlation: float, duration: float) -> float:
        """Up to a constant: Kish's design effect, 1 + ρ·(Σn²/Σn − 1), over the size."""
        history, design_effect = self.history, 1.0
        if history.accrual and not history.counts_units:  # with a coin for each row, ρ is 0
            cluster_size = history.accrual.cluster_size_at(history.rows(duration))
            design_effect += correlation * (cluster_size - 1)
        return design_effect / self._size(duration)
