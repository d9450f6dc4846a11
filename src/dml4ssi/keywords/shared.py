"""The keywords that mean the same in every analysis of a log."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Required, TypedDict, get_args

from dml4ssi.keywords import checks
from dml4ssi.keywords.declaration import Form, Keyword, Topic
from dml4ssi.keywords.types import (
    Aggregate,
    Filter,
    Instant,
    Length,
    Method,
    MetricName,
    Names,
    Several,
    TimeUnit,
)

TimeZone = Annotated[
    str | None,
    Keyword(Form.TEXT, Topic.FILES, "The zone of times that have none, such as Europe/Paris."),
]


class FileOptions(TypedDict, total=False):
    """How to read what a file leaves open. By default each is detected."""

    encoding: Annotated[
        str | None, Keyword(Form.TEXT, Topic.FILES, "The text's encoding, such as cp1252.")
    ]
    separator: Annotated[
        str | None, Keyword(Form.TEXT, Topic.FILES, "The character between fields, or tab.")
    ]
    decimal: Annotated[
        Literal[".", ","] | None,
        Keyword(Form.TEXT, Topic.FILES, "The decimal mark: a point or a comma."),
    ]
    date_order: Annotated[
        Literal["dmy", "mdy", "ymd"] | None,
        Keyword(Form.TEXT, Topic.FILES, "dmy, mdy or ymd, where dates are ambiguous."),
    ]
    time_zone: TimeZone
    time_unit: Annotated[
        TimeUnit | None,
        Keyword(
            Form.TEXT,
            Topic.FILES,
            f"The unit of times that are numbers: {', '.join(get_args(TimeUnit))}.",
        ),
    ]
    sheet: Annotated[str | None, Keyword(Form.TEXT, Topic.FILES, "The workbook's sheet.")]


class MetricOptions(TypedDict, total=False):
    """What is measured of the outcome."""

    metric: Annotated[
        MetricName,
        Keyword(
            Form.TEXT,
            Topic.METRIC,
            "mean (for each row), total or count (for each unit of time), ratio or quantile.",
            default="mean",
        ),
    ]
    per: Annotated[
        Length | None,
        Keyword(Form.LENGTH, Topic.METRIC, "The unit of time of a total or a count. Default: 1h."),
    ]
    denominator: Annotated[
        str | Mapping[str, Any] | None,
        Keyword(
            Form.COLUMN,
            Topic.METRIC,
            "The column whose total divides the outcome's, in a ratio. With events, it may be a "
            "mapping of the keywords in which it differs. Default: the number of rows or events.",
        ),
    ]
    quantile: Annotated[
        float | None, Keyword(Form.NUMBER, Topic.METRIC, "Which quantile: 0.5 for the median.")
    ]
    cap: Annotated[
        float | Sequence[float] | None,
        Keyword(
            Form.NUMBERS,
            Topic.METRIC,
            "Winsorize the outcome at an upper quantile (0.99), at a lower one (0.01), or at both.",
        ),
    ]
    cap_nonzero: Annotated[
        bool,
        Keyword(
            Form.SWITCH,
            Topic.METRIC,
            "Take the cap's quantiles among the values that are not zero, as for revenue where few "
            "buy.",
            default=False,
        ),
    ]


class EventOptions(TypedDict, total=False):
    """An outcome that is summed from a table of events."""

    events: Annotated[
        Any,
        Keyword(
            Form.PATH,
            Topic.TABLES,
            "A table of orders or clicks that holds the outcome. It is joined on the unit, which "
            "counts once, from its first exposure. A unit with no events has zero.",
        ),
    ]
    event_time: Annotated[
        Several | None,
        Keyword(
            Form.MOMENT,
            Topic.TABLES,
            "When each event happened, or none if all are to count. Default: the column that is "
            "named like time.",
        ),
    ]
    event_key: Annotated[
        str | None,
        Keyword(
            Form.COLUMN, Topic.TABLES, "The events' name for the unit or key. Default: the log's."
        ),
    ]
    aggregate: Annotated[
        Aggregate | None,
        Keyword(
            Form.TEXT,
            Topic.TABLES,
            "How a unit's events become its outcome: sum, count, any, mean or max. Without events, "
            "the log's own rows are those. Default: sum, or count if no outcome is named. In a "
            "switchback with no key, each event is a row, and the default is their mean.",
            check=checks.one_of(get_args(Aggregate)),
        ),
    ]
    where: Annotated[
        Filter | None,
        Keyword(
            Form.FILTER,
            Topic.TABLES,
            "Which events count: the value, or the values, of each column, as in status=paid.",
            check=checks.filter_of_rows,
        ),
    ]


def has_events(options: Mapping[str, Any]) -> bool:
    """Whether the outcome is summed from events: those of another table, or the log's own rows."""
    return any(options.get(name) is not None for name in ("events", "aggregate", "where"))


class JoinOptions(TypedDict, total=False):
    """How the log meets further tables, whatever the outcome."""

    key: Annotated[
        str | None,
        Keyword(
            Form.COLUMN,
            Topic.TABLES,
            "The column that names each row, such as a request's id. Events are then joined on it, "
            "and every row of the log counts.",
        ),
    ]
    exposure: Annotated[
        Filter | None,
        Keyword(
            Form.FILTER,
            Topic.TABLES,
            "With events, which of the log's rows are exposures, as in action=view. Default: all.",
            check=checks.filter_of_rows,
        ),
    ]
    lookback: Annotated[
        Length | None,
        Keyword(
            Form.LENGTH,
            Topic.TABLES,
            "How far back a unit's events before exposure, or its rows before since, are summed "
            "into a covariate (CUPED). 0d turns that off. Default: 28d.",
        ),
    ]
    attributes: Annotated[
        Any,
        Keyword(
            Form.PATH,
            Topic.TABLES,
            "A table with a row for each unit, which supplies the covariates and the segment that "
            "the log lacks.",
        ),
    ]
    attribute_key: Annotated[
        str | None,
        Keyword(
            Form.COLUMN, Topic.TABLES, "The attributes' name for the unit. Default: the log's."
        ),
    ]


class Options(MetricOptions, EventOptions, JoinOptions, FileOptions, total=False):
    """The keywords of every effect, save those that decide whether it gives one Result or more."""

    time: Annotated[
        Several | None,
        Keyword(
            Form.MOMENT,
            Topic.MAIN,
            "When each row came: one column, or two that hold a date and a time of day. Default: "
            "the rows' order.",
        ),
    ]
    state: Annotated[
        Names,
        Keyword(
            Form.COLUMNS,
            Topic.MAIN,
            "Columns of the shared state, as each row found it: idle cars, say.",
        ),
    ]
    covariates: Annotated[
        Names,
        Keyword(
            Form.COLUMNS,
            Topic.MAIN,
            "Columns that the treatment cannot move, for regression adjustment (CUPED, CUPAC).",
        ),
    ]
    unit: Annotated[
        str | None,
        Keyword(
            Form.COLUMN,
            Topic.MAIN,
            "The user or store, where one has several rows. Standard errors are clustered by it.",
        ),
    ]
    drop_units: Annotated[
        object,
        Keyword(
            Form.LABELS,
            Topic.COLUMNS,
            "Leave out and count the rows of these units, such as a placeholder id or a robot.",
        ),
    ]
    market: Annotated[
        str | None,
        Keyword(
            Form.COLUMN, Topic.MAIN, "The column that tells separate series apart, such as cities."
        ),
    ]
    end: Annotated[
        Several | None,
        Keyword(
            Form.MOMENT,
            Topic.COLUMNS,
            "When each row's job or session ended. The jobs in progress join the state.",
        ),
    ]
    weights: Annotated[
        str | None, Keyword(Form.COLUMN, Topic.COLUMNS, "How many rows each row stands for.")
    ]
    segment: Annotated[
        str | None,
        Keyword(
            Form.COLUMN,
            Topic.COLUMNS,
            "Also give the effect for each label or range of this column.",
        ),
    ]
    control: Annotated[
        object,
        Keyword(
            Form.LABEL,
            Topic.COLUMNS,
            "The control arm's label, where there are more than two arms.",
        ),
    ]
    drop_missing: Annotated[
        bool,
        Keyword(
            Form.SWITCH,
            Topic.COLUMNS,
            "Drop and count rows with no outcome, treatment or time, and stray times and total "
            "rows.",
            default=False,
        ),
    ]
    fill_missing: Annotated[
        float | None,
        Keyword(
            Form.NUMBER,
            Topic.COLUMNS,
            "What a blank outcome stands for: 0 where it means that nothing happened, as after a "
            "left join.",
            check=checks.between(-math.inf, math.inf),
        ),
    ]
    since: Annotated[
        Instant | None,
        Keyword(
            Form.INSTANT,
            Topic.DESIGN,
            "The experiment's start, from which a plan counts. Earlier rows are left out. Default: "
            "the first row.",
            check=checks.instant,
        ),
    ]
    until: Annotated[
        Instant | None,
        Keyword(
            Form.INSTANT,
            Topic.DESIGN,
            "When the log was exported. Rows from then on are left out. Default: the last row.",
            check=checks.instant,
        ),
    ]
    window: Annotated[
        Length | None,
        Keyword(
            Form.LENGTH,
            Topic.DESIGN,
            "How long an outcome takes to mature, as 7d, or 0d if it is known at once. Younger "
            "rows wait for a later look.",
        ),
    ]
    planned: Annotated[
        Length | None,
        Keyword(
            Form.LENGTH,
            Topic.DESIGN,
            "The experiment's whole length, as 14d or in rows, for group-sequential testing "
            "(peeking). It does not include the window.",
        ),
    ]
    looks: Annotated[
        int | None,
        Keyword(
            Form.WHOLE,
            Topic.DESIGN,
            "How many evenly spaced looks the planned length has. Default: one a day.",
            check=checks.whole(1),
        ),
    ]
    level: Annotated[
        float,
        Keyword(
            Form.NUMBER,
            Topic.METHOD,
            "The confidence level.",
            default=0.95,
            check=checks.between(0, 1),
        ),
    ]
    variance: Annotated[
        Method | None,
        Keyword(
            Form.TEXT,
            Topic.METHOD,
            "auto (HAC, and the default), batch-means, m-dependent or iid.",
            check=checks.one_of(get_args(Method)),
        ),
    ]
    lags: Annotated[
        int | None,
        Keyword(
            Form.WHOLE, Topic.METHOD, "The lags of the m-dependent variance.", check=checks.whole(0)
        ),
    ]
    batch_exponent: Annotated[
        float,
        Keyword(
            Form.NUMBER,
            Topic.METHOD,
            "For batch means, a batch has the log's length to this power.",
            default=0.5,
            check=checks.between(0, 1),
        ),
    ]
    outcome_learner: Annotated[
        Any,
        Keyword(
            Form.OBJECT,
            Topic.METHOD,
            "A scikit-learn estimator or pipeline for the outcome, in place of the default "
            "learner.",
        ),
    ]
    folds: Annotated[
        int | None,
        Keyword(
            Form.WHOLE,
            Topic.METHOD,
            "The number of cross-fitting folds. Default: from the log.",
            check=checks.whole(2),
        ),
    ]
    gap: Annotated[
        int | None,
        Keyword(
            Form.WHOLE,
            Topic.METHOD,
            "Rows left out between training rows and scored rows. Default: from the log.",
            check=checks.whole(0),
        ),
    ]
    auxiliary: Annotated[
        Any,
        Keyword(
            Form.PATH,
            Topic.METHOD,
            "A second, independent log to train on, in place of cross-fitting.",
        ),
    ]
    seed: Annotated[
        int,
        Keyword(
            Form.WHOLE,
            Topic.METHOD,
            "The same seed gives the same numbers.",
            default=0,
            check=checks.seed,
        ),
    ]
    cluster: Annotated[
        Any,
        Keyword(
            Form.TEXT,
            Topic.METHOD,
            "Run on Dask: a client, a scheduler's address, or local. For clustered standard "
            "errors, see unit.",
            check=checks.not_a_column,
        ),
    ]


class Outcomes(TypedDict, total=False):
    outcome: Annotated[
        Several | None,
        Keyword(
            Form.COLUMNS,
            Topic.MAIN,
            "The outcome's column. Several give Holm-adjusted p-values. A count takes none.",
        ),
    ]


class Treatment(TypedDict, total=False):
    treatment: Required[
        Annotated[str, Keyword(Form.COLUMN, Topic.MAIN, "The column of each row's arm.")]
    ]


class TreatedArms(TypedDict, total=False):
    treated: Annotated[
        object,
        Keyword(
            Form.LABELS,
            Topic.COLUMNS,
            "The treated arm's label. Several give Holm-adjusted p-values. Default: recognised.",
        ),
    ]


class SharedOptions(TreatedArms, Options):
    """Those that the pipeline itself reads."""
