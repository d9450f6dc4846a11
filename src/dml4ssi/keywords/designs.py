"""The keywords that describe a switchback: to analyse it, to draw it and to plan it."""

from collections.abc import Sequence
from datetime import datetime
from typing import Annotated, Any, Required, TypedDict, get_args

from dml4ssi.keywords import checks
from dml4ssi.keywords.declaration import Form, Interface, Keyword, Topic, declared
from dml4ssi.keywords.shared import TimeZone
from dml4ssi.keywords.types import Length, ScheduleKind

Probability = Annotated[
    float,
    Keyword(
        Form.NUMBER,
        Topic.DESIGN,
        "The chance that a block is treated.",
        default=0.5,
        check=checks.between(0, 1),
    ),
]
Balance = Annotated[
    Length | None,
    Keyword(
        Form.RESTRICTION,
        Topic.DESIGN,
        "Permuted blocks in place of coins: the arms get their shares within each stratum of this "
        "length (1d), in pairs, or across markets.",
    ),
]
Flip = Annotated[
    Length | None,
    Keyword(
        Form.RESTRICTION,
        Topic.DESIGN,
        "The arms alternate, and their order is reversed after each period of this length. With "
        "1d, every time of day gets both arms.",
    ),
]


class DesignArguments(TypedDict, total=False):
    """The arguments of `Switchback` and `Alternating`, and the choice between the two."""

    block: Annotated[
        Length | None,
        Keyword(
            Form.LENGTH,
            Topic.MAIN,
            "A switchback's block length, in rows (10) or in clock time (1h).",
        ),
    ]
    probability: Probability
    block_column: Annotated[
        str | None,
        Keyword(Form.COLUMN, Topic.DESIGN, "A column that changes whenever a new coin is flipped."),
    ]
    schedule: Annotated[
        Any,
        Keyword(
            Form.PATH,
            Topic.DESIGN,
            "A table or file with the columns start and arm, and perhaps end and market.",
        ),
    ]
    start: Annotated[
        int | str | datetime | None,
        Keyword(
            Form.LENGTH,
            Topic.DESIGN,
            "Where any one block starts: a row counted from 0, or a time. Default: found from the "
            "log.",
        ),
    ]
    control_probability: Annotated[
        float | None,
        Keyword(
            Form.NUMBER,
            Topic.DESIGN,
            "The control arm's chance, where there are more than two arms.",
        ),
    ]
    balance: Balance
    random_start: Annotated[
        bool,
        Keyword(
            Form.SWITCH,
            Topic.DESIGN,
            "The paper's design, whose first switch falls uniformly in the first block.",
            default=False,
        ),
    ]
    alternating: Annotated[
        bool,
        Keyword(
            Form.SWITCH,
            Topic.DESIGN,
            "The arms strictly alternate, and no coins were flipped.",
            default=False,
        ),
    ]
    flip: Flip


DESIGN_FLAGS = declared(DesignArguments)


def design_flags_without(*names: str) -> dict[str, Keyword]:
    return {name: keyword for name, keyword in DESIGN_FLAGS.items() if name not in names}


class ScheduleKeywords(TypedDict, total=False):
    block: Required[
        Annotated[
            Length,
            Keyword(
                Form.LENGTH,
                Topic.MAIN,
                "The blocks' length, in rows (10) or in clock time (1h). For the optimal design, "
                "the carryover.",
            ),
        ]
    ]
    duration: Required[
        Annotated[
            Length,
            Keyword(
                Form.LENGTH,
                Topic.MAIN,
                "The experiment's length, such as 14d: a whole number of blocks.",
            ),
        ]
    ]
    start: Annotated[
        str | datetime | None,
        Keyword(Form.LENGTH, Topic.MAIN, "When a schedule in clock time begins."),
    ]
    markets: Annotated[
        Sequence[str] | None,
        Keyword(
            Form.TEXTS,
            Topic.MAIN,
            "The markets' names. Each gets its own coins, unless there are groups. Default: the "
            "zones that neighbors or groups lists.",
        ),
    ]
    neighbors: Annotated[
        Any,
        Keyword(
            Form.PATH,
            Topic.DESIGN,
            "The map: a table of pairs of zones that touch, or of zones and their coordinates.",
        ),
    ]
    groups: Annotated[
        Any,
        Keyword(
            Form.TEXT,
            Topic.DESIGN,
            "Zones that share a coin: how many groups of adjacent zones to form from the map, or a "
            "table with the columns zone and group. 1 is one coin for all.",
        ),
    ]
    probability: Probability
    kind: Annotated[
        ScheduleKind,
        Keyword(
            Form.TEXT,
            Topic.DESIGN,
            "coins, one for each block; optimal, whose first and last blocks are twice as long; or "
            "alternating, with a coin for the first block alone.",
            default="coins",
            check=checks.one_of(get_args(ScheduleKind)),
        ),
    ]
    balance: Balance
    flip: Flip
    time_zone: TimeZone
    seed: Annotated[
        int,
        Keyword(
            Form.WHOLE,
            Topic.METHOD,
            "The same seed gives the same schedule.",
            default=0,
            check=checks.whole(0),
        ),
    ]


SCHEDULE = Interface(ScheduleKeywords)
