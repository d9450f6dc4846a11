"""The carryover and the reach, where they are chosen from a pilot fit to the log."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dml4ssi.analysis import Specification
from dml4ssi.design.experiment import Experiment
from dml4ssi.design.spans import MINUTE, Span
from dml4ssi.effects.switchback.estimand import Global
from dml4ssi.effects.switchback.residuals import Residuals, residual_series
from dml4ssi.effects.switchback.response import candidate_carryovers, choose, fit_response
from dml4ssi.effects.switchback.spillover.linked import LinkedZones
from dml4ssi.effects.switchback.spillover.panel import Panel
from dml4ssi.effects.switchback.spillover.reach import ReachCurve, cautious_reach, choose_reach
from dml4ssi.effects.switchback.spillover.response import series_in_reach
from dml4ssi.errors import InputError, TooShort
from dml4ssi.inference.variance import Variance
from dml4ssi.remarks import Remark

# Blocks that hold about one row each must be this long. Shorter ones are an A/B test's coins.
SHORTEST_LONE = 15 * MINUTE
LONGEST_CHOSEN = 3  # in blocks: the longest carryover that is chosen from the log
PILOT_CARRYOVER = 0.5  # in blocks: the least at which a reach is first chosen
STATE_THE_CARRYOVER = "State how far back the treatment matters in carryover (--carryover)"
STATE_THE_REACH = "If you know the reach, state it."
MOST_WIDENING = 1.35  # more means that a long carryover is neither shown nor ruled out
UNCERTAIN_CARRYOVER = Remark(
    "uncertain_carryover",
    "The log cannot tell a short carryover from a long one, so the interval may cover too seldom. "
    f"{STATE_THE_CARRYOVER}, or run longer blocks.",
)


@dataclass(frozen=True)
class Choice:
    carryover: Span
    zones: LinkedZones | None
    widening: float = 1  # of the intervals, for all that was chosen
    notes: tuple[Remark, ...] = ()
    warnings: tuple[Remark, ...] = ()


def checked_candidates(experiment: Experiment, period: int) -> list[Span]:
    """The carryovers to choose from, or an error if the log could not tell them apart."""
    candidates = candidate_carryovers(experiment, period)
    short_blocks = not experiment.blocks.clock or experiment.block_length < SHORTEST_LONE
    under_two_rows_each = experiment.rows.sum() < 2 * np.count_nonzero(experiment.rows)
    if short_blocks and under_two_rows_each:
        raise InputError(
            "The log cannot tell its carryover: nearly every row has a coin of its own, as in an "
            f"A/B test. {STATE_THE_CARRYOVER}, or use long_run_effect."
        )
    if len(candidates) < 2:
        raise InputError(
            "The log cannot tell its carryover: with alternating arms that takes several rows in "
            f"each block. {STATE_THE_CARRYOVER}."
        )
    return [Span(size, experiment.blocks.clock) for size in candidates]


def choose_from_log(
    pilot: Global, spec: Specification, carryovers: Sequence[Span], *, open_reach: bool
) -> Choice:
    """One of the carryovers, and the reach if it is left open. `spec` is the pilot's."""
    choice = Choice(carryovers[0], pilot.zones)
    if spec.timeline.events.are_absent:
        text = f"With no event, the log shows no carryover, and {carryovers[0]} is assumed."
        if len(carryovers) > 1:
            choice = replace(choice, notes=(Remark("carryover_chosen", text),))
        return _with_cautious_reach(choice, pilot.zones) if open_reach and pilot.zones else choice
    lags = [span.size for span in carryovers]
    series = residual_series(spec.predictions, pilot.experiment, lags, spec.folds)
    if len(carryovers) > 1:
        choice = _with_carryover(pilot, series, spec.auto, carryovers, open_reach)
    if open_reach and pilot.zones:
        choice = _with_reach(choice, pilot.zones, series, spec.auto)
    return choice


def _with_carryover(
    pilot: Global,
    series: Residuals,
    variance: Variance,
    candidates: Sequence[Span],
    open_reach: bool,
) -> Choice:
    """From the response of a zone's own rows; then, no shorter, of all that its coin reaches."""
    lags, zones = [span.size for span in candidates], pilot.zones
    lags_in_blocks = np.array(lags) / pilot.experiment.block_length

    def best_lag(series: Residuals, shared_shocks: bool, shortest: int = 0) -> tuple[int, float]:
        fitted = series.with_shocks(lags, history=True, shared_shocks=shared_shocks)
        return choose(fit_response(fitted, lags), lags_in_blocks, series.modelled_effect, shortest)

    best, widening = best_lag(series, pilot.shared_shocks)
    if zones:
        panel, reach = Panel(series, zones.coins), zones.reach
        if open_reach:
            first_guess = candidates[max(best, int(np.sum(lags_in_blocks <= PILOT_CARRYOVER)) - 1)]
            guess = _with_reach(Choice(first_guess, zones), zones, series, variance)
            reach = (guess.zones or zones).reach
        if reach.size:
            in_reach = series_in_reach(panel, zones.neighborhoods[reach], zones.shared_shocks)
            best, widening = best_lag(in_reach, shared_shocks=False, shortest=best)

    if best == len(candidates) - 1 or lags_in_blocks[best] > LONGEST_CHOSEN:
        raise TooShort(
            f"The log cannot tell its carryover: {candidates[best - 1]} after a switch, the effect "
            f"may still be changing. {STATE_THE_CARRYOVER}, or run longer blocks."
        )
    note = Remark(
        "carryover_chosen",
        f"The carryover of {candidates[best]} was chosen from how the outcome answers a switch, "
        f"and the interval is {widening - 1:.0%} wider for that choice. It is assumed that the "
        "answer has no slow, faint tail of many blocks, which the log could not show. If you know "
        "the carryover, state it.",
    )
    warnings = (UNCERTAIN_CARRYOVER,) if widening > MOST_WIDENING else ()
    return Choice(candidates[best], zones, widening, (note,), warnings)


def _with_reach(
    choice: Choice, zones: LinkedZones, series: Residuals, variance: Variance
) -> Choice:
    """The variances that the two choices add to the estimate's are summed."""
    credits = zones.credits(Panel(series, zones.coins), choice.carryover.size)
    curve = ReachCurve.of(credits, zones.sizes, variance)
    if not curve.shows_an_effect:
        return _with_cautious_reach(choice, zones)
    ring, widening = choose_reach(curve)
    reach = [*zones.neighborhoods][ring]
    both = math.sqrt(choice.widening**2 + widening**2 - 1)
    wider = both / choice.widening - 1
    cost = f", and the interval is {wider:.0%} wider for that choice" if wider >= 0.005 else ""
    note = Remark(
        "reach_chosen",
        f"The reach of {reach} was chosen from how zones answer each other's coins{cost}. It is "
        "assumed that spillover fades with distance, with no faint part that goes everywhere, "
        f"which the log could not show. {STATE_THE_REACH}",
    )
    zones = replace(zones, reach=reach, widening=both / choice.widening)
    return replace(choice, zones=zones, widening=both, notes=(*choice.notes, note))


def _with_cautious_reach(choice: Choice, zones: LinkedZones) -> Choice:
    reach = [*zones.neighborhoods][cautious_reach(zones.sizes)]
    text = f"No effect is clear enough to show how far it goes, so a reach of {reach} is assumed."
    note = Remark("reach_chosen", f"{text} {STATE_THE_REACH}")
    return replace(choice, zones=replace(zones, reach=reach), notes=(*choice.notes, note))
