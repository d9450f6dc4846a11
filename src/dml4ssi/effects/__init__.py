"""The estimands, and their register. The package, the command and the reports all read it."""

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:  # so that editors know the functions, which load on first use
    from dml4ssi.effects.custom import score_effect as score_effect
    from dml4ssi.effects.direct import direct_effect as direct_effect
    from dml4ssi.effects.long_run.effect import long_run_effect as long_run_effect
    from dml4ssi.effects.switchback.effect import global_effect as global_effect

LOG_FLAGS = "covariates time market drop_missing seed"
FILE_FLAGS = "encoding separator decimal date_order time_zone time_unit sheet"
METRIC_FLAGS = "metric per denominator quantile cap"
SHARED_FLAGS = (
    f"outcome state end {LOG_FLAGS} treated control {METRIC_FLAGS} estimator folds gap variance "
    f"lags batch_exponent level planned looks {FILE_FLAGS}"
)
UNIT_FLAGS = "unit propensity propensity_sees_state clip"
DESIGN_FLAGS = "block block_column schedule probability control_probability start balance"
DESIGN_KEYS = *DESIGN_FLAGS.split(), "random_start", "alternating", "flip"
SWITCHBACK_FLAGS = "history shared_shocks weights"


class Effect(NamedTuple):
    function: str
    module: str  # it holds the function, and the names of its ESTIMATORS
    title: str
    meaning: str  # what a report says that it is, and is not
    summary: str = ""  # the command's help. Without one there is no command, and no study.
    flags: str = ""  # beyond those of every effect


EFFECTS = {
    "direct": Effect(
        "direct_effect",
        "effects.direct",
        "direct effect",
        "This is the effect of treating one unit while the shared state stays as it ran. It is "
        "not the effect of launching to everyone.",
        "The effect of treating one unit, while the shared state runs as it did.",
        f"{UNIT_FLAGS} weights segment auxiliary cluster",
    ),
    "global": Effect(
        "global_effect",
        "effects.switchback.effect",
        "global effect",
        "This is the effect of treating everyone against treating no one, measured from a "
        "switchback.",
        "The effect of treating everyone, from a switchback.",
        f"carryover {DESIGN_FLAGS} random_start alternating flip {SWITCHBACK_FLAGS} carryovers "
        "segment auxiliary cluster",
    ),
    "long-run": Effect(
        "long_run_effect",
        "effects.long_run.effect",
        "long-run effect",
        "This is the effect of treating everyone against treating no one, worked out through the "
        "shared state. It assumes that units affect each other only through the logged state.",
        "The effect of treating everyone, through the state, from an A/B test or a switchback.",
        f"{UNIT_FLAGS} {DESIGN_FLAGS} alternating flip exogenous segment horizon cluster",
    ),
    "custom": Effect(
        "score_effect",
        "effects.custom",
        "mean of the custom score",
        "What it measures depends on the score that was supplied.",
    ),
}
COMMANDS = {name: effect for name, effect in EFFECTS.items() if effect.summary}
