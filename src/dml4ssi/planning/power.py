"""Choosing a switchback's block length and duration by replaying designs on a historical log."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import polars as pl

from dml4ssi.analysis import Request
from dml4ssi.analysis.dataset import all_roles, read_log
from dml4ssi.analysis.options import period_of, roles_of, shared_options, window_of
from dml4ssi.analysis.request import plain_setting
from dml4ssi.analysis.sequential import first_rows
from dml4ssi.analysis.window import Maturity
from dml4ssi.arrays import Ints
from dml4ssi.checks.columns import column_warnings
from dml4ssi.design.blocks import positions
from dml4ssi.design.spans import DAY, HOUR, Span, parse_span
from dml4ssi.design.switchback import ACROSS_MARKETS
from dml4ssi.effects.switchback.spillover.layout import are_linked
from dml4ssi.errors import InputError, counted
from dml4ssi.keywords.effects import GLOBAL, GlobalKeywords
from dml4ssi.keywords.signature import takes
from dml4ssi.keywords.trials import PLAN, PlanKeywords
from dml4ssi.keywords.types import Length
from dml4ssi.log import InMemory, Log, only
from dml4ssi.log.period import Selection
from dml4ssi.planning.advice import coins_compared, how_to_draw
from dml4ssi.planning.assessment import Candidate, Recommendation, arms_phrase, assess, recommend
from dml4ssi.planning.replay import CandidateDesign, Replayed, replay, trial_batches, without_pauses
from dml4ssi.planning.schedules import require_independent_coins, restrictions_of
from dml4ssi.planning.sharing import CoinKind, Sharing, Zoning, zoning_of
from dml4ssi.progress import advance, showing_progress
from dml4ssi.read.table import Reading, Source
from dml4ssi.remarks import Remark, as_remarks, stored_remarks, with_code
from dml4ssi.report.labels import printable
from dml4ssi.report.text import table_text
from dml4ssi.simulate.parallel import as_finished

FORMAT_VERSION = 1
_OMITTED_IF_NONE = ("balance", "flip", "needed_duration", "coin", "groups")  # by `to_dict`
_RECORDED = (  # in the settings, besides the shared options
    "effect",
    "power",
    "probability",
    "trials",
    "balance",
    "flip",
    "looks",
    "history",
    "shared_shocks",
    "neighbors",
    "groups",
)


@dataclass(frozen=True, repr=False)
class Plan:
    """What `plan` returns: the candidate designs, and the best of them.

    Attributes:
        block: The best design's block length, or None if no design is sound.
        duration: Its duration.
        reason: The recommendation in words, with the minimum detectable effect.
        candidates: What each design's replays showed. `to_frame` gives them as a table.
        warnings: Reasons for doubt, each a `Remark`.
        settings: What it takes to repeat the run.
        balance: How the best design balances its arms, if it does.
        flip: How often it reverses their order, if they alternate.
        needed_duration: If even it lacks the power asked for, about how long it would have to run.
        coin: With `neighbors`, what it flips a coin for: each "zone", each "group" of the map, each
            "listed group", or the whole "city".
        groups: What `schedule` takes for that: the number of groups, or each zone's group.
        notes: What was assumed about the zones, each a `Remark`.

    Example:
        >>> import dml4ssi as ssi
        >>> history = ssi.world("visits").simulate(600)
        >>> plan = ssi.plan(
        ...     history, outcome="price", carryover=0, blocks=[10], durations=[600], trials=20,
        ...     workers=1, progress=False,
        ... )
        >>> plan.block, plan.duration
        ('10', '600')

    References:
        docs/reference.md describes each candidate's figures.
    """

    block: str | None
    duration: str | None
    reason: str
    candidates: tuple[Candidate, ...]
    warnings: tuple[Remark, ...]
    settings: Mapping[str, Any]
    balance: str | None = None
    flip: str | None = None
    needed_duration: str | None = None
    coin: CoinKind | None = None
    groups: int | Mapping[str, str] | None = None
    notes: tuple[Remark, ...] = ()

    def to_frame(self) -> pl.DataFrame:
        """A Polars frame with one row for each candidate."""
        return pl.DataFrame(
            [_plain(candidate) for candidate in self.candidates], infer_schema_length=None
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        listed = [_plain(candidate) for candidate in self.candidates]
        plain = {"candidates": listed, "settings": {**self.settings}}
        remarks = stored_remarks("warning", self.warnings) | stored_remarks("note", self.notes)
        return {"format_version": FORMAT_VERSION, **_plain(self), **plain, **remarks}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, warnings=as_remarks(state["warnings"]))  # 0.1.0 had no codes

    def __repr__(self) -> str:
        def share(value: float | None) -> str | None:
            return None if value is None else f"{value:.1%}"

        columns: dict[str, Callable[[Candidate], object]] = {
            "block": lambda c: c.block,
            "duration": lambda c: c.duration,
            "false positives": lambda c: share(c.false_positive_rate),
            "std error": lambda c: c.std_error,
            "detectable": lambda c: c.detectable_effect,
            "power": lambda c: share(c.power),
            "warned": lambda c: share(c.warned),
            "refused": lambda c: c.refused,
        }
        if any(c.balance or c.flip for c in self.candidates):
            columns = {"arms": _arms_cell, **columns}
        if any(c.coin for c in self.candidates):
            columns = {"coin for": _coin_cell, **columns}
        rows = [[cell(candidate) for cell in columns.values()] for candidate in self.candidates]
        warnings = [f"Warning: {printable(with_code(warning))}" for warning in self.warnings]
        notes = [f"Note: {printable(note)}" for note in self.notes]
        return "\n".join([self.reason, "", table_text(list(columns), rows), *notes, *warnings])


def _plain(record: Candidate | Plan) -> dict[str, Any]:
    return {
        name: value
        for name, value in vars(record).items()
        if value is not None or name not in _OMITTED_IF_NONE
    }


def _arms_cell(candidate: Candidate) -> str:
    return arms_phrase(candidate).strip(" ,") or "coins"


def _coin_cell(candidate: Candidate) -> str:
    if candidate.coin in ("zone", "city"):
        return "each zone" if candidate.coin == "zone" else "the city"
    return counted(candidate.groups or 0, str(candidate.coin))


@takes(PLAN)
def plan(log: Source, **keywords: Unpack[PlanKeywords]) -> Plan:
    """Power analysis for a switchback, by A/A tests on a log from before the experiment.

    Each trial takes a random period of the history, flips new coins and runs `global_effect` with
    the columns and options given here. Nothing was treated, so the trials give the false-positive
    rate and the estimate's spread, and from those the power and the minimum detectable effect
    (MDE). With `looks`, the rates are those of any look, in a plan of each duration. History cannot
    show the carryover: that is yours to state. On a long history, several trials share a period and
    the models that were fitted to it.

    With `neighbors`, each design is tried with a coin for each zone, for each group of adjacent
    zones and for the whole city, and every replay allows for spillover as far as `reach`.

    Args:
        log: The history: a table or a path. It needs no treatment column.

    Returns:
        A `Plan`: the recommended block length and duration, and the figures of every candidate.

    Example:
        >>> import dml4ssi as ssi
        >>> history = ssi.world("visits").simulate(1200)
        >>> plan = ssi.plan(
        ...     history, outcome="price", carryover=2, blocks=[10], effect=1, trials=20, workers=1,
        ...     progress=False,
        ... )
        >>> plan.to_frame()["duration"].to_list()
        ['600', '1200']

    References:
        docs/guide.md goes from a plan to a verdict.
    """
    # The looks belong to each replay, and the cluster runs whole replays.
    options = shared_options({**keywords, "cluster": None, "looks": None})
    carryover = parse_span("carryover", keywords["carryover"])
    lengths = _block_lengths(keywords["blocks"], carryover)
    clock = lengths[0].clock
    request = Request(
        effect="global",
        log=log,
        roles=roles_of(options, keywords["outcome"], None),
        options=options,
        own={
            "carryover": str(carryover),
            **{name: keywords.get(name) for name in _RECORDED},
        },
        tie_order="arbitrary" if clock else "arrival",
        needs_clock=clock,
    )
    if len(request.roles.outcomes) > 1:
        raise InputError("A plan is for one outcome. Plan for each in turn.")
    history = without_pauses(_mature_history(request))
    position = positions(history, clock)
    extent = _extent(position, clock)
    designs, warnings = _designs(keywords, lengths, extent)
    zoning = _zoning(keywords, history, request.reading)
    if zoning:
        designs, not_tried = _with_each_sharing(designs, zoning.sharings)
        warnings += not_tried

    replays = _replay_all(history, position, extent, designs, _analysis(keywords, zoning), keywords)
    refusals = [trial for design in designs for trial in replays[design] if isinstance(trial, str)]
    if len(refusals) == len(designs) * keywords["trials"]:
        raise InputError(f"Every replay was refused. The last: {refusals[-1]}")
    if refusals:
        text = f"{len(refusals):,} replays were refused. The first: {refusals[0]}"
        warnings.append(Remark("refused_replays", text, n=len(refusals)))

    effect, target_power = keywords["effect"], keywords["power"]
    candidates = tuple(
        assess(design, replays[design], options["level"], effect, target_power)
        for design in designs
    )
    settings = request.record
    recommendation = recommend(candidates, effect, target_power, settings.get("looks", 1))
    best = recommendation.best
    planned = Plan(
        block=best.block if best else None,
        duration=best.duration if best else None,
        reason=recommendation.reason + _wait(recommendation, window_of(options)),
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
    neighbors, reach, groups = keywords["neighbors"], keywords["reach"], _listed(keywords["groups"])
    if are_linked(neighbors):
        require_independent_coins(ACROSS_MARKETS in _listed(keywords["balance"]), alternating=False)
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


def _mature_history(request: Request) -> Log:
    """The history's rows that lie in the period and are old enough, with a word on the others."""
    history = read_log(request.log, all_roles(request), request, period_of(request.options))
    remarks = history.selection.notes
    if window := window_of(request.options):
        maturity = Maturity.of(InMemory(history), history, window)
        maturity.require_rows(history)
        if immature_rows := history.count(history.rank >= maturity.mature_rows):
            remarks += (maturity.note(immature_rows),)
            history = only(first_rows(InMemory(history), history, maturity.mature_rows)[0])
    return replace(history, selection=Selection(), warnings=(*history.warnings, *remarks))


def _wait(recommendation: Recommendation, window: Span | None) -> str:
    """A sentence on when the answer comes, if that is after the experiment's end."""
    if window is None or recommendation.best is None:
        return ""
    duration = parse_span(
        "duration", recommendation.needed_duration or recommendation.best.duration
    )
    if not duration.clock:
        return f" The answer comes {window} after the last row, when its outcome is mature."
    whole = Span(duration.size + window.size, clock=True)
    return f" With the window of {window}, the answer comes {whole} after the start."


def _block_lengths(blocks: Sequence[Length] | None, carryover: Span) -> list[Span]:
    multiples = [Span(carryover.size * times, carryover.clock) for times in (2, 3, 6)]
    lengths = _spans("blocks", blocks) or multiples
    if not lengths[0].size:
        raise InputError("With no carryover, list the block lengths to try in blocks (--blocks).")
    return lengths


def _designs(
    keywords: PlanKeywords, lengths: Sequence[Span], extent: Span
) -> tuple[list[CandidateDesign], list[Remark]]:
    """Every design to try on a history of this length, and why some are not tried."""
    half = Span(extent.size // 2, extent.clock)
    durations = _spans("durations", keywords["durations"]) or [half, extent]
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
        *((balance, None) for balance in _listed(balances)),
        *((None, flip) for flip in _listed(flips)),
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


def _analysis(keywords: PlanKeywords, zoning: Zoning | None) -> GlobalKeywords:
    """The keywords with which each replay is analysed."""
    # The history holds only the period's mature rows, so no replay has to wait.
    settled = {"since": None, "until": None, "window": None if keywords["window"] is None else 0}
    reach = zoning.reach if zoning else None
    analysis: GlobalKeywords = GLOBAL.with_defaults(
        {**keywords, **settled, "reach": reach, "cluster": None}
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


def _listed(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) else [given]


def _spans(option: str, given: Sequence[Length] | None) -> list[Span]:
    return sorted({parse_span(option, value, positive=True) for value in _listed(given)})


def _extent(position: Ints, clock: bool) -> Span:
    """The history's length, in whole days or hours if it is long enough.

    Its first and last rows fall a little inside its days or hours, so 0.65 of one counts as whole.
    """
    size = int(np.ptp(position)) + 1
    if clock and size > 3 * DAY:
        step = DAY
    elif clock and size > 6 * HOUR:
        step = HOUR
    else:
        step = 1
    return Span(int(size / step + 0.35) * step, clock)
