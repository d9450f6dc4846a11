"""The zones' coins on their common clock, and which zones share one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dml4ssi.arrays import Floats, Ints, Mask, Pair
from dml4ssi.design.experiment import Experiment
from dml4ssi.design.exposure import AssignmentMechanism
from dml4ssi.design.independence import agreement
from dml4ssi.design.strata import chance_all_in_arm
from dml4ssi.log import TREATED, UNKNOWN

CHANCE_MATCHES = 0.01  # pairs of independent zones that may agree throughout, in a log
FEWER_THAN_CHANCE = 0.6  # so few distinct schedules, against independent coins', show groups
NEARLY_EVERY_PERIOD = 0.8  # in a short log, zones that agree in this share cannot be told apart
# The coins are refused only if their dependence leaves no doubt.
DEPENDENT_P, DEPENDENT_Z = 1e-6, 7.0


@dataclass(frozen=True)
class Coins:
    """A coin is one zone's, or a group's. It is flipped once in each period."""

    edges: Ints  # of the periods
    arm: Ints  # shape (coins, periods)
    of_zone: Ints  # each zone's coin
    mechanism: AssignmentMechanism
    cluster: Ints  # each period's randomization cluster
    stratum: Ints  # each period's, which without balance is the period itself

    def __len__(self) -> int:
        return len(self.arm)

    @property
    def are_shared(self) -> bool:
        return len(self) < len(self.of_zone)

    @property
    def periods(self) -> int:
        return len(self.edges) - 1

    @property
    def chances(self) -> tuple[float, float]:
        return self.mechanism.treated, self.mechanism.control

    @cached_property
    def known(self) -> Mask:
        return np.asarray(self.arm != UNKNOWN)

    @cached_property
    def weights(self) -> Pair:
        return self.mechanism.centred_weights(self.arm)

    def period_of(self, position: Ints) -> Ints:
        """The period that holds each position, or the nearest."""
        return np.clip(np.searchsorted(self.edges, position, "right") - 1, 0, self.periods - 1)

    def window_weights(
        self, side: int, first: Ints, last: Ints, times: Floats | None = None
    ) -> Floats:
        """Each coin's sum of `weights` over windows of periods, with shape (coins, windows).

        Its covariance with an outcome that is linear in the window's arms is the effect of setting
        them all. Balanced arms have a correlation ρ < 0, so s of one stratum get 1/(1 + (s − 1)·ρ)
        times their weights: the inverse of their covariance matrix. Each weight may first be
        multiplied by its entry in `times`.
        """
        weights = self.weights[side] if times is None else self.weights[side] * times
        lags = range(int((last - first).max(initial=0)) + 1)
        periods = [np.maximum(last - lag, 0) for lag in lags]
        inside = [last - lag >= first for lag in lags]
        total = np.zeros((len(self), len(last)))
        for period, is_inside in zip(periods, inside, strict=True):
            term = weights[:, period] * is_inside
            if self.mechanism.balanced:
                together = sum(
                    self.known[:, other] * (also & (self.stratum[other] == self.stratum[period]))
                    for other, also in zip(periods, inside, strict=True)
                )
                share = 1 + (together - 1) * self._correlation(side)
                term = np.divide(term, share, out=np.zeros_like(term), where=share > 1e-9)
            total += term
        return total

    def _correlation(self, side: int) -> float:
        """Of the indicators of one arm, in two blocks of a balanced stratum."""
        assert self.mechanism.balanced
        p, size = self.chances[side], self.mechanism.balanced.size
        both = float(chance_all_in_arm(p, np.array(size), np.array(2)))
        return (both - p**2) / (p * (1 - p))


@dataclass(frozen=True)
class Unfit:
    """Why the coins cannot show spillover."""

    cause: str
    remedy: str


NO_COMMON_PERIODS = Unfit(
    "the markets' blocks do not start at the same moments",
    'Describe them in clock time, with block (such as "1h") or schedule. If they really are '
    "staggered, use long_run_effect with neighbors.",
)
ALTERNATING = Unfit(
    "the arms alternate, so one market's arm gives away the others'",
    "Use long_run_effect with neighbors, or draw a schedule with coins.",
)
BALANCED_ACROSS = Unfit(
    "the same share of the markets is treated at all times",
    "Use long_run_effect with neighbors, or draw a schedule that is balanced along time.",
)
DEPENDENT = Unfit(
    "the markets' coins are neither shared throughout nor independent",
    "Use long_run_effect with neighbors, or draw a schedule with fixed groups.",
)


def find_coins(experiment: Experiment, zones: int) -> Coins | Unfit:
    """The coins behind the blocks' arms. Zones whose arms always agree share one."""
    blocks, mechanism = experiment.blocks, experiment.mechanism
    known = np.flatnonzero(blocks.arm != UNKNOWN)
    periods = _common_periods(experiment, known)
    if periods is None:
        return NO_COMMON_PERIODS
    edges, period = periods
    arm = np.full((zones, len(edges) - 1), UNKNOWN, np.int8)
    arm[blocks.market[known], period] = blocks.arm[known]
    of_zone, coin_arm = _shared_coins(arm, mechanism.treated)

    def by_period(values: Ints) -> Ints:
        numbers = np.zeros(arm.shape[1], np.int64)
        numbers[period] = values[known]
        return numbers

    stratum: Ints = np.arange(arm.shape[1])
    cluster = stratum
    if mechanism.balanced:
        stratum = by_period(mechanism.balanced.number)
        cluster = np.maximum.accumulate(by_period(experiment.randomization_cluster))
    coins = Coins(edges, coin_arm, of_zone, mechanism, cluster, stratum)
    if len(coins) == 1:
        return coins
    if mechanism.alternating:
        return ALTERNATING
    if mechanism.across is not None:
        return BALANCED_ACROSS
    return DEPENDENT if _are_dependent(coins) else coins


def _common_periods(experiment: Experiment, known: Ints) -> tuple[Ints, Ints] | None:
    """The periods' edges, and the period of each of these blocks. Blocks that overlap share one.

    None if a zone would then have two blocks in a period. Blocks that are counted in rows share a
    clock only in a panel, where every zone has a row at every step.
    """
    blocks = experiment.blocks
    if not blocks.clock and not _is_panel(experiment):
        return None
    order = np.argsort(blocks.start[known], kind="stable")
    start, end = blocks.start[known][order], blocks.end[known][order]
    latest_end = np.maximum.accumulate(end)
    opens = np.append(True, start[1:] >= latest_end[:-1])
    period = np.empty(len(known), np.int64)
    period[order] = opens.cumsum() - 1
    if np.any((np.diff(period) == 0) & (np.diff(blocks.market[known]) == 0)):
        return None
    return np.append(start[opens], latest_end[-1]), period


def _is_panel(experiment: Experiment) -> bool:
    return not np.ptp(np.bincount(experiment.blocks.market, experiment.rows))


def _shared_coins(arm: Ints, p: float) -> tuple[Ints, Ints]:
    """Each zone's coin, and the coins' arms, from the zones' arms of shape (zones, periods).

    A zone joins a coin that it never contradicts, over more periods than chance could explain.
    """
    zones, periods = arm.shape
    agreement_chance = 1 - 2 * p * (1 - p)
    beyond_chance = np.log(2 * CHANCE_MATCHES / zones**2) / np.log(agreement_chance)
    enough = min(beyond_chance, NEARLY_EVERY_PERIOD * periods)
    of_zone = _matching(arm, enough)
    patterns = agreement_chance**-enough
    distinct_by_chance = -patterns * np.expm1(-zones / patterns)
    if of_zone.max() + 1 <= FEWER_THAN_CHANCE * distinct_by_chance:
        # The design has groups, so a zone with few rows is likelier in one than on its own.
        of_zone = _matching(arm, 1)
    elif enough < beyond_chance:
        of_zone = np.arange(zones)
    coin_arm = np.full((of_zone.max() + 1, periods), UNKNOWN, np.int8)
    np.maximum.at(coin_arm, of_zone, arm)
    return of_zone, coin_arm


def _matching(arm: Ints, least_overlap: float) -> Ints:
    """Group the zones, starting with those whose arms are best known. Arms are packed as bits."""
    known = np.packbits(arm != UNKNOWN, axis=1)
    treated = np.packbits(arm == TREATED, axis=1)
    coin_known, coin_treated = np.zeros_like(known), np.zeros_like(treated)
    of_zone = np.empty(len(arm), np.int64)
    coins = 0
    for zone in np.argsort(np.sum(arm == UNKNOWN, axis=1), kind="stable"):
        both_known = coin_known[:coins] & known[zone]
        differs = ((coin_treated[:coins] ^ treated[zone]) & both_known).any(axis=1)
        candidates = np.flatnonzero(~differs)
        overlap = np.unpackbits(both_known[candidates], axis=1).sum(axis=1)
        coin = coins
        if overlap.max(initial=0) >= least_overlap:
            coin = int(candidates[overlap.argmax()])
        coins = max(coins, coin + 1)
        of_zone[zone] = coin
        coin_known[coin] |= known[zone]
        coin_treated[coin] |= treated[zone]
    return of_zone


def _are_dependent(coins: Coins) -> bool:
    treated = coins.arm == TREATED
    centred = (treated - treated[coins.known].mean()) * coins.known
    strata = coins.mechanism.balanced
    pair_p, overall_z = agreement(centred, strata.size if strata else 0)
    return pair_p < DEPENDENT_P or overall_z > DEPENDENT_Z
