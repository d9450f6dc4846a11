"""Guessing the design for one choice of the arms: the effect, and the columns that go with it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dml4ssi.arrays import Ints
from dml4ssi.decision.drafting import patterns
from dml4ssi.decision.drafting.arms import arm_counts, usual_split
from dml4ssi.decision.drafting.blocks import block_length, regular_design
from dml4ssi.decision.drafting.clocks import Clock, order_of
from dml4ssi.decision.drafting.controls import arm_labels, control_of
from dml4ssi.decision.drafting.lines import Guess, Keys, Offer, Question, Section, one_of
from dml4ssi.decision.drafting.outcomes import possible_outcomes
from dml4ssi.decision.drafting.profiles import Profile
from dml4ssi.decision.drafting.sources import Export
from dml4ssi.decision.drafting.states import find_states, is_moved
from dml4ssi.decision.drafting.units import (
    exposed_unit,
    is_place,
    is_user,
    keeping_unit,
    named_user,
)
from dml4ssi.decision.drafting.vocabulary import Hint
from dml4ssi.design.discovery import ROUND_LENGTHS
from dml4ssi.design.spans import MINUTE, Span
from dml4ssi.design.switchback import Design, keys_of
from dml4ssi.effects.switchback.choices import SHORTEST_LONE
from dml4ssi.read.names import listing

FEWEST_SWITCHES = 4  # a log with fewer shows a launch, and perhaps its rollback
FEW_ROWS = 4  # for each label; a switchback's blocks have more
ONE_ARM = 0.02  # of the mixing that coins would give, under which a label's rows share one coin
CARRYOVER_SHARE = 1 / 3  # of a block, in the example that is offered
NEIGHBORS = Offer(
    "If markets share supply, as a city's zones do, name a file of the zones that touch, or of "
    'their coordinates. Without a map, say "all"; or "none" if they are apart, as cities are.',
    {"neighbors": Guess("all")},
)
_ROLL_OUT = Question(
    "the design",
    "the arms hardly ever switch, as after a launch on a date. No effect here can tell that from "
    "a trend. Use an interrupted time series, difference in differences or synthetic control.",
    [],
)
_UNSTATED_BLOCKS = 'For a switchback, set effect to "global", and state its block or its schedule.'


@dataclass(frozen=True)
class Setting:
    """A log, one choice of its arms, and what is settled already."""

    log: Export
    arm: Profile
    clock: Clock | None
    free: Sequence[Profile]  # the columns that have no role yet
    stated_unit: Profile | None = None
    has_outcome: bool = False  # by its name or by the user's word, so that no state is it
    end: Guess | None = None
    joined_unit: Profile | None = None  # on which other tables join
    is_by_unit: bool = False  # its rows are summed for each unit, so that no state is left

    @cached_property
    def order(self) -> Ints:
        return order_of(self.clock, self.log.rows)

    @cached_property
    def columns(self) -> list[Profile]:
        """The free columns, but for the arms and their copies."""
        return [
            column
            for column in self.free
            if column is not self.arm and not patterns.is_copy(self.arm, column)
        ]

    @cached_property
    def keeper(self) -> Profile | None:
        """The unit, if it keeps its arm."""
        return keeping_unit(self.arm, [self.stated_unit] if self.stated_unit else self.free)

    @cached_property
    def unit(self) -> Profile | None:
        if known := self.stated_unit or self.joined_unit or self.keeper:
            return known
        user = named_user(self.columns) or exposed_unit(self.arm, self.columns)
        return None if user is None or user.is_unique else user

    @cached_property
    def market(self) -> Profile | None:
        """A column that has its own runs of arms, or one that is named like a market."""
        if with_runs := patterns.market_with_runs(self.arm, self.order, self.columns):
            return with_runs
        named = [
            column
            for column in patterns.possible_markets(self.columns)
            if is_place(column) and not patterns.decides(self.arm, column.codes)
        ]
        return max(named, key=lambda column: column.distinct, default=None)

    @cached_property
    def switches(self) -> patterns.Switches:
        return patterns.switches(self.arm, self.order, self.market)

    @property
    def is_order_lost(self) -> bool:
        return self.clock is None and self.arm.is_sorted


def design_section(setting: Setting) -> Section:
    """A switchback if the arms come in blocks, an A/B test if they are mixed, or else open."""
    keeper = setting.keeper
    if setting.is_order_lost:
        return _ab_test(setting)
    if not setting.switches.in_runs:
        return _mixed_arms(setting)
    if keeper is not None and _runs_are_units(setting, keeper):
        return _ab_test(setting)
    design = regular_design(setting.log, setting.arm, setting.clock, setting.market)
    if design is not None and _has_blocks_of_its_own(setting, design):
        return _switchback(setting, design)
    if keeper is not None and _is_named_unit(setting, keeper) and _switches_often(setting):
        return _ab_test(setting)
    return _irregular_runs(setting, design)


def _unit_keys(setting: Setting) -> Keys:
    if (unit := setting.unit) is None:
        return {}
    reason = "each keeps one arm" if setting.keeper else "some have several rows"
    if unit is setting.joined_unit:
        reason = "each counts once" if setting.is_by_unit else "another table has them too"
    why = "" if setting.stated_unit else f"it has {unit.distinct:,} labels, and {reason}"
    return {"unit": Guess(unit.name, why)}


def _propensity(setting: Setting, unit: Profile | None) -> Section:
    """A column that holds the chance of treatment, or else the offer of the nearest usual one."""
    arm = setting.arm
    for column in setting.columns:
        values = column.numbers
        is_chance = values is not None and bool(np.all((values > 0) & (values < 1)))
        if is_chance and column.hints(Hint.PROPENSITY) and arm.distinct == 2:
            return Section({"propensity": Guess(column.name, "its name, and it is from 0 to 1")})
    rows = setting.order if unit is None else patterns.first_rows(unit, setting.order)
    shares = dict(zip(arm.levels, usual_split(arm_counts(arm, rows))[0], strict=True))
    control = control_of(arm)
    is_even = len({*shares.values()}) == 1
    if len(arm_labels(arm)) < arm.distinct or not (control or is_even):
        return Section()
    in_order = sorted(shares, key=lambda label: control is not None and label == control.value)
    chances = [float(f"{shares[label]:.12g}") for label in in_order]
    why = "If the arms were drawn at random, state the chance that the design gave, not the share."
    value = chances[0] if len(chances) == 2 else chances
    return Section(offers=[Offer(why, {"propensity": Guess(value)})])


def carryover_offers(block: Span) -> list[Offer]:
    most = int(block.size * CARRYOVER_SHARE)
    if block.clock:
        most = max((size for size in ROUND_LENGTHS if MINUTE <= size <= most), default=0)
    value = str(Span(most, True)) if block.clock else most
    why = "State how long a switch lingers, if you know. Or else each run chooses a length."
    return [Offer(why, {"carryover": Guess(value)})] if most else []


def _mixed_arms(setting: Setting) -> Section:
    """An A/B test, unless each row sums up a block of its market."""
    clock = setting.clock
    if clock is None or setting.keeper is not None or not clock.times.is_clock:
        return _ab_test(setting)
    stamps = np.unique(clock.times.values, return_inverse=True)[1]
    series = None
    if stamps.max() + 1 < setting.log.rows:
        series = _series_of(setting, stamps)
        if series is None or is_user(series):
            return _ab_test(setting)
    design = regular_design(setting.log, setting.arm, clock, series)
    if design is None or not block_length(design).clock:
        return _ab_test(setting)
    if block_length(design).size < SHORTEST_LONE:
        return _ab_test(setting)
    switchback = _switchback(setting, design, series)
    if series is None or is_place(series):
        return switchback
    readings = [
        (f"{series.name!r} names markets that switched arms", switchback),
        ("it names users, with a coin for each row", _ab_test(setting, series)),
    ]
    return one_of("the design", "is this a switchback? Uncomment one design.", readings)


def _series_of(setting: Setting, stamps: Ints) -> Profile | None:
    """A column each of whose labels has one row at nearly every time."""
    times = int(stamps.max()) + 1
    for column in patterns.groupings(setting.columns):
        is_full = column.distinct * times < 2 * setting.log.rows
        if is_full and len(np.unique(column.codes * times + stamps)) == setting.log.rows:
            return column
    return None


def _runs_are_units(setting: Setting, keeper: Profile) -> bool:
    """Whether the arms run only because a user's rows stand together, as after a join."""
    has_few_rows = setting.log.rows < FEW_ROWS * keeper.distinct
    may_be_user = keeper is setting.stated_unit or is_user(keeper) or has_few_rows
    if setting.clock is None or keeper.hints(Hint.BLOCK) or not may_be_user:
        return False
    is_first = np.zeros(setting.log.rows, bool)
    is_first[patterns.first_rows(keeper, setting.order)] = True
    firsts = setting.order[is_first[setting.order]]
    before, after = patterns.consecutive_rows(firsts, setting.market)
    shares = np.bincount(setting.arm.codes[firsts]) / len(firsts)
    seen = np.count_nonzero(setting.arm.codes[before] != setting.arm.codes[after])
    return not patterns.Switches(int(seen), len(before) * float(1 - shares @ shares)).in_runs


def _has_blocks_of_its_own(setting: Setting, design: Design) -> bool:
    """Blocks of rows may only be the units of a panel, by which the file is sorted."""
    length, keeper = block_length(design), setting.keeper
    if length.clock:
        return _switches_often(setting)
    return length.size > 1 and (keeper is None or keeper.hints(Hint.BLOCK))


def _is_named_unit(setting: Setting, column: Profile) -> bool:
    return column is setting.stated_unit or is_user(column) or is_place(column)


def _switches_often(setting: Setting) -> bool:
    """As opposed to a launch on a date, which switches each market once."""
    markets = setting.market.distinct if setting.market else 1
    return setting.clock is None or setting.switches.seen >= max(FEWEST_SWITCHES, markets + 1)


def _irregular_runs(setting: Setting, design: Design | None) -> Section:
    """The arms come in runs that no regular blocks are sure to explain."""
    if not _switches_often(setting):
        return Section(questions=[_ROLL_OUT])
    readings = [("the arms were drawn by row or by unit", _ab_test(setting))]
    ask = "the arms come in runs. Uncomment the design that was run."
    if (blocks := _block_column(setting)) is not None:
        keys = {
            "effect": Guess("global", "the arms come in runs, as in a switchback"),
            **_market_keys(setting.market),
            "block_column": Guess(blocks.name, "each label keeps one arm"),
        }
        if blocks.hints(Hint.BLOCK):
            return Section(keys)
        readings.insert(0, ("it is a switchback", Section(keys)))
    elif design is not None:
        readings.insert(0, ("it is a switchback", _switchback(setting, design)))
    else:
        ask += f" {_UNSTATED_BLOCKS}"
    return one_of("the design", ask, readings)


def _block_column(setting: Setting) -> Profile | None:
    """A column whose labels follow each other in each market, and have one arm there."""
    before, after = patterns.consecutive_rows(setting.order, setting.market)
    markets = setting.market.distinct if setting.market else 1
    switched = setting.arm.codes[before] != setting.arm.codes[after]
    found = []
    for column in patterns.groupings(setting.columns):
        changed = column.codes[before] != column.codes[after]
        in_turn = changed.sum() < markets * column.distinct
        if in_turn and np.sum(switched & ~changed) < ONE_ARM * setting.switches.expected:
            found.append(column)
    return min(found, key=lambda each: (not each.hints(Hint.BLOCK), each.distinct), default=None)


def _switchback(setting: Setting, design: Design, market: Profile | None = None) -> Section:
    market, length = market or setting.market, block_length(design)
    why = f"a switchback in blocks of {length}{'' if length.clock else ' rows'}"
    section = Section({"effect": Guess("global", why), **_market_keys(market)})
    if setting.arm.distinct == 2:
        stated = {key: Guess(value) for key, value in keys_of(design).items()}
        section.offers.append(Offer("State the design that was run, or each run finds it.", stated))
    section.offers += carryover_offers(length)
    states = [
        each for each in _states(setting, market) if setting.has_outcome or each.hints(Hint.STATE)
    ]
    if states:
        why = "If this is shared, and each row found it so, it can narrow the interval."
        section.offers.append(Offer(why, {"state": Guess([state.name for state in states])}))
    if setting.end is not None:
        why = "If jobs hold a shared resource until they end, say when that is."
        section.offers.append(Offer(why, {"end": Guess(setting.end.value)}))
    if market is not None and length.clock:
        section.offers.append(NEIGHBORS)
    return section


def _market_keys(market: Profile | None) -> Keys:
    if market is None:
        return {}
    why = "its name" if is_place(market) else "each label has its own runs of arms"
    return {"market": Guess(market.name, why)}


def _ab_test(setting: Setting, unit: Profile | None = None) -> Section:
    """The long-run effect if the treatment moves a state or jobs end, and otherwise the direct."""
    keys = {"effect": Guess("direct", "no blocks, and no state is seen to follow the arms")}
    keys |= _unit_keys(setting) if unit is None else {"unit": Guess(unit.name)}
    if setting.is_order_lost:
        keys["variance"] = Guess("iid", "the rows are sorted by arm, so their order is lost")
        return Section(keys) | _propensity(setting, setting.keeper)
    market = setting.market if setting.market and setting.market.hints(Hint.MARKET) else None
    states = _states(setting, market)
    if states or setting.end:
        keys |= _market_keys(market)
    if states:
        why = "it looks shared, and changes slowly from row to row"
        keys["state"] = Guess([state.name for state in states], why)
    if setting.end:
        keys["end"] = setting.end
    pairs = _pairs(setting, market)
    moved = [state.name for state in states if is_moved(state, setting.arm, pairs)]
    if moved or setting.end:
        sign = f"the treatment moves {listing(moved)}" if moved else "rows have jobs that end"
        why = f'an A/B test in which {sign}. It needs every arrival in the log; else use "direct"'
        keys["effect"] = Guess("long-run", why)
    return Section(keys) | _propensity(setting, setting.keeper)


def _states(setting: Setting, market: Profile | None) -> list[Profile]:
    """A state shows in the order of arrival, which whole dates and a sorted file do not give."""
    if setting.clock is None and any(each.is_sorted for each in patterns.groupings(setting.free)):
        return []
    if setting.is_by_unit or (setting.clock is not None and setting.clock.is_coarse):
        return []
    columns = [column for column in setting.columns if column not in (market, setting.unit)]
    states = find_states(columns, _pairs(setting, market))
    if setting.has_outcome or possible_outcomes([each for each in columns if each not in states]):
        return states
    return [state for state in states if state.hints(Hint.STATE)]  # or no outcome would be left


def _pairs(setting: Setting, market: Profile | None) -> tuple[Ints, Ints]:
    """Rows that follow each other. Those of one unit are alike for reasons of their own."""
    before, after = patterns.consecutive_rows(setting.order, market)
    if setting.unit is None or setting.unit is market:
        return before, after
    differ = setting.unit.codes[before] != setting.unit.codes[after]
    return before[differ], after[differ]
