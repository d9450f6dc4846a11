"""Choosing a switchback's block length and duration by replaying designs on a historical log."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from dml4ssi.analysis.joining import with_joins
from dml4ssi.analysis.request import plain_setting
from dml4ssi.arrays import Ints
from dml4ssi.checks.columns import column_warnings
from dml4ssi.design.blocks import positions
from dml4ssi.design.spans import Span, parse_span
from dml4ssi.design.switchback import ACROSS_MARKETS
from dml4ssi.effects.switchback.spillover.layout import are_linked
from dml4ssi.errors import InputError
from dml4ssi.keywords.effects import GLOBAL, GlobalKeywords
from dml4ssi.keywords.trials import PlanKeywords
from dml4ssi.keywords.types import Length
from dml4ssi.log import Log
from dml4ssi.planning.advice import coins_compared, how_to_draw
from dml4ssi.planning.assessment import Candidate, assess, recommend, refusal_warning
from dml4ssi.planning.choices import listed, spans
from dml4ssi.planning.history import (
    extent_of,
    history_request,
    mature_history,
    settled,
    wait_sentence,
)
from dml4ssi.planning.plans import Plan
from dml4ssi.planning.replay import CandidateDesign, Replayed, replay, trial_batches, without_pauses
from dml4ssi.planning.schedules import require_independent_coins, restrictions_of
from dml4ssi.planning.sharing import Sharing, Zoning, zoning_of
from dml4ssi.progress import advance, showing_progress
from dml4ssi.read.table import Reading, Source
from dml4ssi.remarks import Remark
from dml4ssi.simulate.parallel import as_finished


def plan_switchback(log: Source, keywords: PlanKeywords) -> Plan:
    """Replay each block length, duration and way to draw the arms, and recommend one."""
    carryover = parse_span("carryover", keywords["carryover"])
    lengths = _block_lengths(keywords["blocks"], carryover)
    clock = lengths[0].clock
    request = with_joins(history_request(log, keywords, "global", needs_clock=clock))
    request = replace(request, roles=replace(request.roles, unit=None))  # it served only the join
    history = without_pauses(mature_history(request))
    position = positions(history, clock)
    extent = extent_of(position, clock)
    designs, warnings = _designs(keywords, lengths, extent)
    zoning = _zoning(keywords, history, request.reading)
    if zoning:
        designs, not_tried = _with_each_sharing(designs, zoning.sharings)
        warnings += not_tried

    replays = _replay_all(
        history, position, extent, designs, _analysis(history, keywords, zoning), keywords
    )
    refusals = [trial for design in designs for trial in replays[design] if isinstance(trial, str)]
    if len(refusals) == len(designs) * keywords["trials"]:
        raise InputError(f"Every replay was refused. The last: {refusals[-1]}")
    if refusals:
        warnings.append(refusal_warning(refusals))

    effect, target_power = keywords["effect"], keywords["power"]
    candidates = tuple(
        assess(design, replays[design], keywords["level"], effect, target_power)
        for design in designs
    )
    settings = request.record
    recommendation = recommend(candidates, effect, target_power, settings.get("looks", 1))
    best, reason = recommendation.best, recommendation.reason
    if best:
        reason += wait_sentence(recommendation.needed_duration or best.duration, request)
    planned = Plan(
        block=best.block if best else None,
        duration=best.duration if best else None,
        reason=reason,
        candidates=candidates,
        warnings=(*column_warnings(history, history, len(history)), *warnings),
        settings=settings,
        balance=best.balance if best else None,
        flip=best.flip if best else None,
        needed_duration=recommendation.needed_duration,
    )
    return _with_zones(planned, best, zoning) if zoning else planned


def _zoning(keywords: PlanKeywords, history: Log, reading: Reading) -> Zoning | None:
    """None where the markets are taken to be apart."""
    neighbors, reach, groups = keywords["neighbors"], keywords["reach"], listed(keywords["groups"])
    if are_linked(neighbors):
        require_independent_coins(ACROSS_MARKETS in listed(keywords["balance"]), alternating=False)
        return zoning_of(neighbors, reach, groups, history.markets, reading)
    if reach is not None or groups:
        raise InputError(
            "reach and groups are for zones that affect each other. Give their map in neighbors "
            '(--neighbors), or "all" if you have none.'
        )
    return None


def _with_each_sharing(
    designs: Sequence[CandidateDesign], sharings: Sequence[Sharing]
) -> tuple[list[CandidateDesign], list[Remark]]:
    """Each design with each kind of coin that its analysis allows, and a word on the others."""
    shared = [
        replace(design, sharing=sharing)
        for design in designs
        for sharing in sharings
        if design.flip is None or sharing.groups.count == 1
    ]
    if len(shared) == len(designs) * len(sharings):
        return shared, []
    text = (
        "Alternation was tried only with one coin for the whole city. With several, it ties each "
        "zone's arm to the others', so the analysis could not allow for spillover."
    )
    return shared, [Remark("design_not_tried", text)]


def _with_zones(planned: Plan, best: Candidate | None, zoning: Zoning) -> Plan:
    """The plan with what it assumed of the zones, the coin that wins, and how to draw it."""
    settings = {**planned.settings, "reach": plain_setting(zoning.reach)}
    planned = replace(planned, settings=settings, notes=zoning.notes)
    if best is None:
        return planned
    too_short = planned.needed_duration is not None
    sentences = [
        planned.reason,
        coins_compared(best, planned.candidates),
        how_to_draw(best, settings["probability"], zoning.zone_map, too_short),
    ]
    groups: int | Mapping[str, str] | None = best.groups
    if zoning.listed and best.coin == "listed group":
        groups = dict(zip(zoning.listed.zones, zoning.listed.names, strict=True))
    return replace(planned, reason=" ".join(sentences), coin=best.coin, groups=groups)


def _block_lengths(blocks: Sequence[Length] | None, carryover: Span) -> list[Span]:
    multiples = [Span(carryover.size * times, carryover.clock) for times in (2, 3, 6)]
    lengths = spans("blocks", blocks) or multiples
    if not lengths[0].size:
        raise InputError("With no carryover, list the block lengths to try in blocks (--blocks).")
    return lengths


def _designs(
    keywords: PlanKeywords, lengths: Sequence[Span], extent: Span
) -> tuple[list[CandidateDesign], list[Remark]]:
    """Every design to try on a history of this length, and why some are not tried."""
    half = Span(extent.size // 2, extent.clock)
    durations = spans("durations", keywords["durations"]) or [half, extent]
    mixed_units = any(span.clock != extent.clock for span in [*lengths, *durations])
    if mixed_units or durations[-1] > extent:
        raise InputError(
            "blocks and durations must share a unit, and no duration may exceed the log's "
            f"{extent}."
        )
    mechanisms, not_tried = _mechanisms(lengths, keywords["balance"], keywords["flip"])
    if keywords["flip"] is not None and keywords["probability"] != 0.5:
        raise InputError("Alternation gives each arm half the blocks: leave probability at 0.5.")
    designs = [
        CandidateDesign(block, duration, balance, flip)
        for duration in durations
        for block, balance, flip in mechanisms
    ]
    return designs, not_tried


def _mechanisms(
    lengths: Sequence[Span], balances: Any, flips: Any
) -> tuple[list[tuple[Span, str | None, str | None]], list[Remark]]:
    """The assignment mechanisms to try, as (block, balance, flip), and why others do not fit.

    Each block length is tried with independent coins, and with each restriction that fits it. A
    restriction that fits no length is refused.
    """
    requested = [
        (None, None),
        *((balance, None) for balance in listed(balances)),
        *((None, flip) for flip in listed(flips)),
    ]
    mechanisms, not_tried = [], []
    for balance, flip in requested:
        errors = []
        for length in lengths:
            try:
                restrictions = restrictions_of(length, balance, flip)
            except InputError as error:
                errors.append(error)
            else:
                mechanisms.append((length, restrictions.get("balance"), restrictions.get("flip")))
        if len(errors) == len(lengths):
            raise errors[0]
        not_tried += [
            Remark("design_not_tried", f"One design was not tried: {error}") for error in errors
        ]
    return list(dict.fromkeys(mechanisms)), not_tried


def _analysis(history: Log, keywords: PlanKeywords, zoning: Zoning | None) -> GlobalKeywords:
    """The keywords with which each replay is analysed."""
    reach = zoning.reach if zoning else None
    analysis: GlobalKeywords = GLOBAL.with_defaults(
        {**keywords, **settled(history, keywords), "unit": None, "reach": reach}
    )
    return analysis


def _replay_all(
    history: Log,
    position: Ints,
    extent: Span,
    designs: Sequence[CandidateDesign],
    analysis: GlobalKeywords,
    keywords: PlanKeywords,
) -> dict[CandidateDesign, list[Replayed]]:
    """Each design's trials, in the order of their numbers."""
    trials = keywords["trials"]
    replay_batch = partial(replay, history, position, keywords["probability"], analysis)
    batches = [
        (design, batch)
        for design in designs
        for batch in trial_batches(history, design.duration.size / extent.size, design, trials)
    ]
    replays: dict[CandidateDesign, list[Any]] = {design: [None] * trials for design in designs}
    with showing_progress(keywords["progress"]):
        for (design, batch), finished in as_finished(
            replay_batch, batches, keywords["workers"], keywords["cluster"]
        ):
            replays[design][batch.start : batch.stop] = finished
            advance("Replays", len(batch), len(designs) * trials)
    return replays
