"""How treatment was assigned over time."""

from dataclasses import KW_ONLY, dataclass
from datetime import datetime
from typing import Any

from dml4ssi.design.spans import Length, Span, parse_span
from dml4ssi.errors import InputError, require_between


@dataclass(frozen=True)
class Switchback:
    """One coin for each block of each market.

    Describe the blocks in one of three ways: `block`, `block_column` or `schedule`.

    Args:
        block: The blocks' length, in rows (10) or in clock time ("1h").
        probability: The chance that a block is treated.
        start: Where any one block starts: a row counted from 0, or a time. By default the
            boundaries are found from the log.
        random_start: The paper's design, whose first switch falls uniformly in the first block.
        block_column: A column that changes whenever a new coin is flipped.
        schedule: A table or file with the columns start, end, arm and, with markets, market.
        control_probability: The chance of the control arm, where there are more than two arms.
    """

    block: Length | None = None
    probability: float = 0.5
    _: KW_ONLY
    start: int | str | datetime | None = None
    random_start: bool = False
    block_column: str | None = None
    schedule: Any = None
    control_probability: float | None = None

    def __post_init__(self) -> None:
        require_between("probability", self.probability, 0, 1)
        if self.control_probability is not None:
            room = 1 - self.probability + 1e-9
            require_between("control_probability", self.control_probability, 0, room)
        if self.length is None and self.block_column is None and self.schedule is None:
            raise InputError(
                "Describe the blocks with block (--block), block_column (--block-column) or "
                "schedule (--schedule)."
            )
        if self.block_column is not None and (self.block is not None or self.schedule is not None):
            raise InputError("block_column already describes the blocks: give it alone.")
        if (self.start is not None or self.random_start) and (
            self.block is None or self.schedule is not None
        ):
            raise InputError("start and random_start go with block, and without a schedule.")

    @property
    def length(self) -> Span | None:
        return None if self.block is None else parse_span("block", self.block, positive=True)


@dataclass(frozen=True)
class Alternating:
    """Blocks that take the two arms strictly in turn.

    Nothing is randomised after the first block, so the estimate rests on an assumption: apart
    from the treatment, nothing that moves the outcome repeats in step with the schedule. Rows
    within the carryover of a switch are never wholly in one arm, and are left out.

    Args:
        block: The blocks' length, in rows (10) or in clock time ("1h").
        start: Where any one block starts. By default the boundaries are found from the log.
    """

    block: Length
    _: KW_ONLY
    start: int | str | datetime | None = None

    def __post_init__(self) -> None:
        parse_span("block", self.block, positive=True)


Design = Switchback | Alternating


def as_switchback(design: Design) -> Switchback:
    """The design's blocks, whether or not coins decide their arms."""
    if isinstance(design, Alternating):
        return Switchback(design.block, start=design.start)
    if not isinstance(design, Switchback):
        raise InputError(f"design must be a Switchback or an Alternating, not {design!r}.")
    return design


def chances_of(design: Design) -> tuple[float, ...]:
    """The treated arm's chance, and the control's if it is stated."""
    stated = as_switchback(design)
    return tuple(p for p in (stated.probability, stated.control_probability) if p is not None)


def in_clock_time(design: Design, carryover: Span) -> bool:
    """Blocks that have no stated length are in the carryover's unit."""
    return (as_switchback(design).length or carryover).clock
