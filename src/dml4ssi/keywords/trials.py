"""The keywords of the functions that run many trials: power analysis and simulation studies."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Required, TypedDict

from dml4ssi.keywords import checks
from dml4ssi.keywords.declaration import Form, Interface, Keyword, Topic
from dml4ssi.keywords.effects import ShockOptions
from dml4ssi.keywords.shared import Options, TreatedArms
from dml4ssi.keywords.types import Length, Names

Randomize = Literal["unit", "row", "block"]
ABEffect = Literal["direct", "long-run"]
PlannedEffect = Literal[ABEffect, "global"]


class Processes(TypedDict, total=False):
    workers: Annotated[
        int | None,
        Keyword(
            Form.WHOLE,
            Topic.METHOD,
            "Local processes. The numbers do not depend on it. Default: one for each core.",
        ),
    ]
    progress: Annotated[
        bool,
        Keyword(Form.OBJECT, Topic.METHOD, "Show a progress bar on standard error.", default=True),
    ]


class PlanKeywords(Options, TreatedArms, ShockOptions, Processes, total=False):
    randomize: Annotated[
        Randomize | Sequence[Randomize],
        Keyword(
            Form.TEXTS,
            Topic.MAIN,
            "What gets a coin: each unit or each row in an A/B test, or each block of time in a "
            "switchback. Several are set side by side.",
            default="block",
        ),
    ]
    estimand: Annotated[
        ABEffect | Sequence[ABEffect] | None,
        Keyword(
            Form.TEXTS,
            Topic.MAIN,
            "The effect that an A/B test is to measure: direct, long-run or both. Default: direct, "
            "or both beside a switchback if there is a state.",
        ),
    ]
    carryover: Annotated[
        Length | None,
        Keyword(
            Form.LENGTH,
            Topic.MAIN,
            "The carryover that a switchback's analysis will allow for, in rows (5) or in clock "
            "time (20m). With an A/B test, it sets a switchback beside it.",
        ),
    ]
    outcome: Annotated[
        str | None, Keyword(Form.COLUMNS, Topic.MAIN, "The outcome's column. A count takes none.")
    ]
    effect: Annotated[
        float | None,
        Keyword(
            Form.NUMBER,
            Topic.MAIN,
            "The effect that the experiment should detect, in the outcome's unit and not in "
            "percent.",
            check=checks.between(-math.inf, math.inf),
        ),
    ]
    blocks: Annotated[
        Sequence[Length] | None,
        Keyword(
            Form.LENGTHS,
            Topic.MAIN,
            "Block lengths to try. Default: 2, 3 and 6 times the carryover.",
        ),
    ]
    durations: Annotated[
        Sequence[Length] | None,
        Keyword(
            Form.LENGTHS,
            Topic.MAIN,
            "Durations to try, as 14d or in rows. Only an A/B test's may exceed the history. "
            "Default: whole weeks for an A/B test, or else all of the history, and half.",
        ),
    ]
    power: Annotated[
        float,
        Keyword(
            Form.NUMBER,
            Topic.DESIGN,
            "The power to aim for, which sets the minimum detectable effect.",
            default=0.8,
            check=checks.between(0.5, 1),
        ),
    ]
    probability: Annotated[
        float,
        Keyword(
            Form.NUMBER,
            Topic.DESIGN,
            "The share of units, rows or blocks that is treated.",
            default=0.5,
            check=checks.between(0, 1),
        ),
    ]
    exogenous: Annotated[
        Names,
        Keyword(
            Form.COLUMNS,
            Topic.COLUMNS,
            "For the long-run effect, shared conditions that the treatment cannot move.",
        ),
    ]
    balance: Annotated[
        Length | Sequence[Length] | None,
        Keyword(
            Form.LENGTHS,
            Topic.DESIGN,
            "One or several ways to balance the arms, to try beside coins: see schedule.",
        ),
    ]
    flip: Annotated[
        Length | Sequence[Length] | None,
        Keyword(
            Form.LENGTHS,
            Topic.DESIGN,
            "The same for alternation whose order is reversed after each such period.",
        ),
    ]
    neighbors: Annotated[
        Any,
        Keyword(
            Form.PATH,
            Topic.MAIN,
            "Which markets affect each other, as in the analysis: a map of the zones, or all. A "
            "coin for each zone, for each group and for the whole city are then compared.",
        ),
    ]
    reach: Annotated[
        float | str | None,
        Keyword(
            Form.TEXT,
            Topic.DESIGN,
            "How far spillover goes, in steps from zone to zone (2) or in distance (3km). History "
            "cannot show it. Default: 2 steps, or every zone without a map.",
        ),
    ]
    groups: Annotated[
        Any,
        Keyword(
            Form.TEXTS,
            Topic.DESIGN,
            "One or several numbers of groups to form from the map, or a table with the columns "
            "zone and group. Default: two numbers, between one group and one for each zone.",
        ),
    ]
    trials: Annotated[
        int,
        Keyword(
            Form.WHOLE,
            Topic.METHOD,
            "Replays of each design. An A/B test's stop sooner, once its standard error is known.",
            default=200,
            check=checks.whole(20),
        ),
    ]


PLAN = Interface(
    PlanKeywords,
    refused={
        **dict.fromkeys(
            ("treated", "control", "segment", "auxiliary"), "it replays two arms on all the rows"
        ),
        "planned": "each of durations is tried as the plan, with looks",
    },
)


class Simulation(Processes, total=False):
    seed: Annotated[
        int,
        Keyword(
            Form.WHOLE,
            Topic.METHOD,
            "Each trial's log depends only on this and on the trial's number.",
            default=0,
            check=checks.whole(0),
        ),
    ]
    cluster: Annotated[
        Any,
        Keyword(
            Form.TEXT,
            Topic.METHOD,
            "Run the trials on Dask: a client, a scheduler's address, or local.",
        ),
    ]


class StudyKeywords(Simulation, total=False):
    n: Required[
        Annotated[int, Keyword(Form.WHOLE, Topic.MAIN, "Rows in each log.", check=checks.whole(1))]
    ]
    trials: Annotated[
        int, Keyword(Form.WHOLE, Topic.MAIN, "How many logs.", default=500, check=checks.whole(2))
    ]
    auxiliary: Annotated[
        bool,
        Keyword(
            Form.OBJECT,
            Topic.METHOD,
            "Give the built-in estimators a second log to train on, as the paper does.",
            default=False,
        ),
    ]
    options: Annotated[
        Mapping[str, Any] | None,
        Keyword(Form.OBJECT, Topic.METHOD, "Further keywords for the built-in estimators."),
    ]
    checkpoint: Annotated[
        str | os.PathLike[str] | None,
        Keyword(
            Form.PATH,
            Topic.METHOD,
            "A file that keeps finished trials. Running again resumes from it.",
        ),
    ]


STUDY = Interface(StudyKeywords)


class ReproduceKeywords(Simulation, total=False):
    quick: Annotated[
        bool,
        Keyword(
            Form.SWITCH,
            Topic.MAIN,
            "40 trials at T = 1,000 in place of 500, which takes under five minutes.",
            default=False,
        ),
    ]
    full: Annotated[
        bool,
        Keyword(
            Form.SWITCH,
            Topic.MAIN,
            "The paper's counts, which take days on a laptop: 50,000 trials at T = 1,000, and "
            "1,000 at each of ten lengths.",
            default=False,
        ),
    ]
    trials: Annotated[
        int | None,
        Keyword(
            Form.WHOLE,
            Topic.MAIN,
            "Trials at T = 1,000. Other lengths get from a half to a tenth of that.",
            check=checks.whole(2),
        ),
    ]


REPRODUCE = Interface(ReproduceKeywords)
