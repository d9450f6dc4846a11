"""The keywords that each estimator and test has beyond the shared ones.

An effect's `…Options` lack `outcome`, `treated` and `estimator`, which its overloads spell out.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, Required, TypedDict, get_args

from dml4ssi.keywords import checks
from dml4ssi.keywords.declaration import Form, Interface, Keyword, Topic
from dml4ssi.keywords.designs import DESIGN_FLAGS, design_flags_without
from dml4ssi.keywords.shared import (
    EventOptions,
    JoinOptions,
    MetricOptions,
    Options,
    Outcomes,
    TreatedArms,
    Treatment,
)
from dml4ssi.keywords.types import Known, Length, Names, Several

if TYPE_CHECKING:
    from dml4ssi.design.switchback import Design

DirectEstimator = Literal["dml", "plug-in", "naive-ht", "naive-dml", "ssac"]
GlobalEstimator = Literal[DirectEstimator, "switchback-ht", "washout"]
LongRunEstimator = Literal["dml", "difference-in-means", "differences-in-qs"]
TestStatistic = Literal["dml", "switchback-ht"]


def _estimator(names: Any) -> Keyword:
    baselines = ", ".join(get_args(names)[1:])
    text = f"dml, a baseline for comparison ({baselines}), several of these, or all."
    return Keyword(Form.TEXTS, Topic.METHOD, text, default="dml")


class PropensityOptions(TypedDict, total=False):
    """Of the effects whose rows or units are assigned one by one."""

    propensity: Annotated[
        Known,
        Keyword(
            Form.NUMBERS_OR_COLUMNS,
            Topic.MAIN,
            "The known chance of treatment: a number or a column. With more than two arms, one for "
            "each treated arm and then the control's. Default: learned.",
        ),
    ]
    propensity_learner: Annotated[
        Any,
        Keyword(
            Form.OBJECT, Topic.METHOD, "A scikit-learn estimator or pipeline for the propensity."
        ),
    ]
    propensity_sees_state: Annotated[
        bool,
        Keyword(
            Form.ON_OFF,
            Topic.METHOD,
            "Whether a learned propensity sees the state. The paper's sees the covariates alone.",
            default=True,
        ),
    ]
    clip: Annotated[
        float | None,
        Keyword(
            Form.NUMBER,
            Topic.METHOD,
            "The least that a learned propensity may be. Default: 0.01, or less for a rare arm.",
        ),
    ]


class DirectOptions(Treatment, Options, PropensityOptions):
    pass


class DirectKeywords(Outcomes, TreatedArms, DirectOptions, total=False):
    estimator: Annotated[Several, _estimator(DirectEstimator)]


DIRECT = Interface(DirectKeywords)


class ScheduledTreatment(TypedDict, total=False):
    treatment: Annotated[
        str | None,
        Keyword(
            Form.COLUMN,
            Topic.MAIN,
            "The column of each row's arm. It may be left out where a schedule gives the arms.",
        ),
    ]


class ShockOptions(TypedDict, total=False):
    """A switchback's control variates."""

    history: Annotated[
        bool | None,
        Keyword(
            Form.ON_OFF,
            Topic.METHOD,
            "Adjust for slow shocks, with the outcomes on both sides of each block and the state "
            "before it. Default: on, unless the arms alternate.",
        ),
    ]
    shared_shocks: Annotated[
        bool | None,
        Keyword(
            Form.ON_OFF,
            Topic.METHOD,
            "Adjust for the other markets' residuals at the same moment; with neighbors, for those "
            "out of reach. Default: on with neighbors, or if the markets' coins are independent.",
        ),
    ]


SwitchbackDesign = Annotated[
    "Design | None",
    Keyword(
        Form.DESIGN,
        Topic.MAIN,
        "A Switchback or an Alternating, against which the log is checked. Default: found from the "
        "log.",
    ),
]


class ZoneOptions(TypedDict, total=False):
    """Of markets that spill into each other."""

    neighbors: Annotated[
        Any,
        Keyword(
            Form.MAP,
            Topic.MAIN,
            "Which markets affect each other: a table of pairs of zones that touch, or of zones "
            "and their coordinates; all, if any may; or none. Default: they are taken to be apart, "
            "and that is tested.",
        ),
    ]


class ReachOptions(ZoneOptions, total=False):
    reach: Annotated[
        float | str | None,
        Keyword(
            Form.REACH,
            Topic.MAIN,
            "How far spillover goes, in steps from zone to zone (2) or in distance (3km). Default: "
            "chosen from the log, with a wider interval.",
        ),
    ]


class GlobalOptions(ScheduledTreatment, Options, ShockOptions, ReachOptions, total=False):
    design: SwitchbackDesign
    carryover: Annotated[
        Length | None,
        Keyword(
            Form.LENGTH,
            Topic.MAIN,
            "How far back the treatment matters (burn-in, washout), in rows (5) or in clock time "
            "(20m). Default: chosen from the log, with a wider interval.",
        ),
    ]
    carryovers: Annotated[
        Sequence[Length] | None,
        Keyword(Form.LENGTHS, Topic.METHOD, "Also give the estimate at each of these carryovers."),
    ]


class GlobalKeywords(Outcomes, TreatedArms, GlobalOptions, total=False):
    estimator: Annotated[Several, _estimator(GlobalEstimator)]


_NO_UNITS = dict.fromkeys(
    ("unit", "drop_units"), "the coins are the blocks', so users who return change nothing"
)
GLOBAL = Interface(GlobalKeywords, refused=_NO_UNITS, design_flags=DESIGN_FLAGS)


class LongRunOptions(ScheduledTreatment, Options, PropensityOptions, ZoneOptions, total=False):
    exogenous: Annotated[
        Names,
        Keyword(
            Form.COLUMNS,
            Topic.COLUMNS,
            "Shared conditions that the treatment cannot move, such as rain.",
        ),
    ]
    design: Annotated[
        "Design | None",
        Keyword(
            Form.DESIGN,
            Topic.DESIGN,
            "A Switchback or an Alternating, if the arms came in blocks. No carryover is needed. "
            "Default: rows were assigned one by one.",
        ),
    ]
    horizon: Annotated[
        int | None,
        Keyword(
            Form.WHOLE,
            Topic.METHOD,
            "How many later rows differences-in-qs sums. Default: three relaxation times.",
            check=checks.whole(0),
        ),
    ]


class LongRunKeywords(Outcomes, TreatedArms, LongRunOptions, total=False):
    estimator: Annotated[Several, _estimator(LongRunEstimator)]


LONG_RUN = Interface(
    LongRunKeywords,
    refused={
        "auxiliary": "the state's steps are learned from the log itself",
        "weights": "it follows the state from each arrival to the next, so it needs a row for each",
    },
    design_flags=design_flags_without("random_start"),
)


class ScoreKeywords(Options, TreatedArms, total=False):
    score: Required[
        Annotated[
            Callable[..., Any],
            Keyword(
                Form.OBJECT,
                Topic.MAIN,
                "score(rows, nuisances), or score(rows) without fit, gives one number for each "
                "row. Rows come in time order, in the kind of table that log is; from a file or a "
                "query, in Polars.",
            ),
        ]
    ]
    fit: Annotated[
        Callable[[Any], Any] | None,
        Keyword(
            Form.OBJECT,
            Topic.MAIN,
            "fit(rows) learns the nuisances from the other folds' rows, or the auxiliary log's.",
        ),
    ]
    columns: Annotated[
        Names,
        Keyword(
            Form.COLUMNS,
            Topic.MAIN,
            "The columns that score and fit need. Required for a file or a query.",
        ),
    ]


SCORE = Interface(
    ScoreKeywords,
    refused={
        **dict.fromkeys(("treated", "control", "segment"), "the score has no arms"),
        **dict.fromkeys(
            (*MetricOptions.__annotations__, "covariates", "outcome_learner"),
            "the score is yours, with no outcome",
        ),
        **dict.fromkeys(
            (*EventOptions.__annotations__, *JoinOptions.__annotations__, "fill_missing"),
            "your score is handed the table as it is, so prepare that first",
        ),
        "cluster": "your functions are handed whole folds",
        "drop_units": "your score is handed every row, so filter the table first",
    },
)


class RandomizationTestKeywords(ScheduledTreatment, TreatedArms, Options, total=False):
    outcome: Required[Annotated[str, Keyword(Form.COLUMNS, Topic.MAIN, "The outcome's column.")]]
    design: SwitchbackDesign
    carryover: Annotated[
        Length,
        Keyword(
            Form.LENGTH,
            Topic.MAIN,
            "The carryover, in rows or in clock time. The test holds at any, and has the most "
            "power near the true one.",
            default=0,
        ),
    ]
    estimator: Annotated[
        TestStatistic,
        Keyword(
            Form.TEXT,
            Topic.METHOD,
            "The Horvitz–Thompson statistic of the outcomes (switchback-ht), or of their residuals "
            "from a model that never sees the treatment (dml).",
            default="dml",
            check=checks.one_of(get_args(TestStatistic)),
        ),
    ]
    draws: Annotated[
        int,
        Keyword(
            Form.WHOLE,
            Topic.METHOD,
            "How many schedules to draw. If there are no more, every one is counted.",
            default=9_999,
            check=checks.whole(1),
        ),
    ]


RANDOMIZATION_TEST = Interface(
    RandomizationTestKeywords,
    refused={
        **dict.fromkeys(
            ("gap", "variance", "lags", "planned", "looks"), "it gives one p-value, and no interval"
        ),
        **dict.fromkeys(("state", "end"), "the state would change with the coins that are redrawn"),
        **dict.fromkeys(
            ("metric", "per", "denominator", "quantile", "segment", "weights"),
            "it tests the mean of all rows",
        ),
        **dict.fromkeys(
            ("auxiliary", "cluster", *EventOptions.__annotations__, *JoinOptions.__annotations__),
            "it works on one log, in memory",
        ),
        **_NO_UNITS,
    },
    ignored=("level", "batch_exponent"),
    design_flags=design_flags_without("random_start", "alternating", "flip"),
)
