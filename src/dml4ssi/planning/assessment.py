"""From A/A replays to each design's operating characteristics, and to a recommendation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from dml4ssi.arrays import Floats
from dml4ssi.design.spans import DAY, Span, parse_span
from dml4ssi.design.switchback import ACROSS_MARKETS
from dml4ssi.errors import InputError, counted
from dml4ssi.keywords.trials import PlannedEffect, Randomize
from dml4ssi.planning.replay import CandidateDesign, Replayed
from dml4ssi.planning.sharing import CoinKind
from dml4ssi.remarks import Remark
from dml4ssi.report.digits import plain

MOST_REFUSED = 0.05  # of a design's replays
MOST_WARNED = 0.5  # of them, before a design is a last resort
MARGIN = 2.5  # Monte Carlo errors by which the false-positive rate may pass its level


@dataclass(frozen=True)
class Candidate:
    """What the replays of one design showed. The figures are None if too many were refused."""

    block: str | None  # None in an A/B test
    duration: str
    trials: int
    refused: int
    warned: float | None = None  # the share of replays whose analysis gave a warning
    false_positive_rate: float | None = None
    false_positive_rate_mce: float | None = None  # its Monte Carlo error
    std_error: float | None = None  # of the estimate, where there is no effect
    detectable_effect: float | None = None  # the minimum detectable effect at the target power
    power: float | None = None  # for the effect that the caller named, if any
    valid: bool = False  # the false-positive rate is within `MARGIN` of its nominal level
    balance: str | None = None
    flip: str | None = None
    coin: CoinKind | None = None  # with neighbors: what each coin is flipped for
    groups: int | None = None  # and how many coins each block then takes
    randomize: Randomize | None = None  # this and `estimand` only where A/B tests were tried
    estimand: PlannedEffect | None = None
    rows: int | None = None  # that an A/B test gathers, in both arms together
    units: int | None = None
    baseline: float | None = None  # the metric's level in the history
    extrapolated: bool | None = None  # the duration is longer than the history could replay


@dataclass(frozen=True)
class Recommendation:
    reason: str
    best: Candidate | None = None  # None if no design is valid
    needed_duration: str | None = None  # if it lacks the target power


def assess(
    design: CandidateDesign,
    replays: Sequence[Replayed],
    level: float,
    effect: float | None,
    target_power: float,
) -> Candidate:
    """The design's operating characteristics."""
    trials = [replay for replay in replays if not isinstance(replay, str)]
    count = len(trials)
    candidate = Candidate(
        block=str(design.block),
        duration=str(design.duration),
        trials=len(replays),
        refused=len(replays) - count,
        balance=design.balance,
        flip=design.flip,
        coin=design.sharing.kind if design.sharing else None,
        groups=design.sharing.groups.count if design.sharing else None,
    )
    if candidate.refused > MOST_REFUSED * len(replays):
        return candidate
    estimates, above, below, warned = np.array(trials).T

    std_error = float(np.sqrt(np.mean(estimates**2)))
    require_spread(std_error)
    rate = float(np.mean((estimates > above) | (-estimates > below)))
    highest_rate = 1 - level + MARGIN * np.sqrt(level * (1 - level) / count)

    def excess_power(size: float) -> float:
        return _power(size, std_error, above, below) - target_power

    surely_detected = float(np.max([above, below])) + 8 * std_error
    return replace(
        candidate,
        warned=float(warned.mean()),
        false_positive_rate=rate,
        false_positive_rate_mce=float(np.sqrt(rate * (1 - rate) / count)),
        std_error=std_error,
        detectable_effect=optimize.brentq(excess_power, 0, surely_detected),
        power=None if effect is None else _power(effect, std_error, above, below),
        valid=bool(rate <= highest_rate),
    )


def require_spread(std_error: float) -> None:
    if not std_error:
        raise InputError(
            "The outcome is constant in the history, so it says nothing about a design's power. "
            "Check the column, or give a longer history."
        )


def refusal_warning(refusals: Sequence[str]) -> Remark:
    text = f"{len(refusals):,} replays were refused. The first: {refusals[0]}"
    return Remark("refused_replays", text, n=len(refusals))


def _power(effect: float, std_error: float, above: Floats, below: Floats) -> float:
    """The chance of rejecting zero, if the estimate is normal about `effect`.

        power = mean over replays of Φ((effect − c₊)/σ) + Φ((−effect − c₋)/σ)

    σ is `std_error`. c₊ and c₋ are each replay's thresholds: how far `above` and `below` zero the
    estimate has to lie.
    """
    rejects_above = special.ndtr((effect - above) / std_error)
    rejects_below = special.ndtr((-effect - below) / std_error)
    return float(np.mean(np.minimum(rejects_above + rejects_below, 1)))


def recommend(
    candidates: Sequence[Candidate], effect: float | None, target_power: float, looks: int
) -> Recommendation:
    """The shortest valid design with enough power, or else the most precise.

    The designs come in order of duration.
    """
    eligible = eligible_among(candidates)
    if not eligible:
        return Recommendation(
            "No design holds its false-positive rate. Try longer ones, or more trials."
        )
    powered = [candidate for candidate in eligible if (candidate.power or 0) >= target_power]
    if powered:
        shortest = powered[0].duration
        eligible = [candidate for candidate in powered if candidate.duration == shortest]
    best = min(eligible, key=lambda candidate: candidate.detectable_effect or np.inf)

    name = f"blocks of {best.block}{arms_phrase(best)} for {best.duration}"
    if best.coin:
        name += f" with {coin_phrase(best)}"
    detects = f"detects an effect of {best.detectable_effect:.3g} with {target_power:.0%} power"
    if looks > 1:
        detects += f", over {looks} looks"
    needed = None
    if effect is None or powered:
        reason = f"Use {name}. That {detects}."
    else:
        needed = _needed_duration(best, effect)
        reason = (
            f"None of these designs will do: none has {target_power:.0%} power for an effect of "
            f"{effect:g}."
        )
        if needed:
            reason += f" The best would have to run for about {needed}."
        reason += f" As tried ({name}) its power is {best.power:.0%}, and it {detects}."
    if (best.warned or 0) >= MOST_WARNED:
        reason += f" Its analysis warned in {best.warned:.0%} of the replays."
    return Recommendation(reason, best, needed)


def eligible_among(candidates: Sequence[Candidate]) -> list[Candidate]:
    """The valid designs, without those that mostly warned unless they all did."""
    valid = [candidate for candidate in candidates if candidate.valid]
    return [candidate for candidate in valid if (candidate.warned or 0) < MOST_WARNED] or valid


def design_phrase(candidate: Candidate) -> str:
    if candidate.block is None:
        return f"an A/B test by {candidate.randomize}"
    return f"a switchback in blocks of {candidate.block}"


def rounded(value: float) -> str:
    """To three digits, with no exponent for a count or an amount."""
    return plain(float(f"{value:.3g}"))


def share_of_baseline(effect: float | None, baseline: float | None) -> str | None:
    """An effect in percent of the metric's level, where that level is above zero."""
    if effect is None or baseline is None or baseline <= 0:
        return None
    percent = 100 * effect / baseline
    return f"{percent:,.0f}%" if abs(percent) >= 10 else f"{percent:.2g}%"


def arms_phrase(candidate: Candidate) -> str:
    """How a design's arms are drawn, as words to follow the blocks' length."""
    balance, flip = candidate.balance, candidate.flip
    if flip:
        return f", alternating and flipped each {flip},"
    if balance == ACROSS_MARKETS:
        return ", balanced across markets,"
    return f", balanced in each {balance}," if balance else ""


def coin_phrase(candidate: Candidate) -> str:
    """Which zones share a coin, in words."""
    if candidate.coin == "city":
        return "one coin for the whole city"
    if candidate.coin == "zone":
        return "a coin for each zone"
    return f"a coin for each of {counted(candidate.groups or 0, str(candidate.coin))}"


def _needed_duration(best: Candidate, effect: float) -> str | None:
    """duration·(MDE/effect)², since the variance falls as 1/duration. In whole days, or blocks."""
    if not effect or not best.detectable_effect:
        return None
    duration, block = parse_span("duration", best.duration), parse_span("block", best.block)
    size = duration.size * min(best.detectable_effect / abs(effect), 1e100) ** 2
    step = DAY if duration.clock and size > 2 * DAY else block.size
    return str(Span(math.ceil(size / step) * step, duration.clock))
