"""What to say of a launch in whole markets: a geo experiment, or a roll-out."""

from collections.abc import Sequence

from dml4ssi.checks.units import FEWEST_UNITS, REFUSED_OF_ARM
from dml4ssi.design.rollouts import Path
from dml4ssi.errors import counted

_NOT_OURS = "which is not a design that dml4ssi analyses, and more days will not make it one"
_SWITCHBACK = (
    "To use dml4ssi, run a switchback, which turns the treatment on and off at random within each "
    "market: plan (dml4ssi plan) sizes one, and schedule (dml4ssi schedule) draws it."
)


def are_few(paths: Sequence[Path]) -> bool:
    """Whether the markets are too few to stand for each other, even if they were randomised."""
    return len(paths) < FEWEST_UNITS or in_rarer_arm(paths) <= REFUSED_OF_ARM


def in_rarer_arm(paths: Sequence[Path]) -> int:
    treated = sum(path.is_ever_treated for path in paths)
    return min(treated, len(paths) - treated)


def geo_text(paths: Sequence[Path], column: str | None) -> str:
    """The design that the log shows, and the methods that fit it."""
    if len(paths) == 1 or column is None:
        times = "once" if len(paths[0].switches) == 1 else "twice"
        return (
            f"The arm changes only {times}, for everyone together. That is a roll-out with a "
            f"before and an after, {_NOT_OURS}: whatever else changed then would pass for the "
            "effect. Use an interrupted time series, or with untreated markets to compare, "
            f"synthetic control or difference-in-differences. {_SWITCHBACK}"
        )
    treated = sum(path.is_ever_treated for path in paths)
    starts = [path.switches[0] for path in paths if path.switches]
    when = "from some date" if starts else "throughout"
    methods = "synthetic control, synthetic difference-in-differences or difference-in-differences"
    if treated == len(paths):
        methods = (
            "difference-in-differences for staggered adoption if their dates differ, and otherwise "
            "an interrupted time series, or synthetic control with markets that stay untreated"
        )
    elif not starts:
        methods += ", with the markets' history from before the launch"
    return (
        f"Whole markets are treated: {treated:,} of the {len(paths):,} in {column!r}, {when}. That "
        f"is a geo experiment or a roll-out, {_NOT_OURS}: each market's own ups and downs would "
        f"pass for the effect. Use {methods}. {_SWITCHBACK} Or randomise {FEWEST_UNITS} or more "
        "markets, and give their column to direct_effect as unit (--unit)."
    )


def many_markets_text(paths: Sequence[Path], column: str | None) -> str:
    """For enough markets to be the units of an A/B test."""
    text = (
        f"Arms were given to whole markets, the {counted(len(paths), 'value')} of {column!r}, so "
        "an interval that does not allow for that is too narrow. If they were randomised, use "
        "direct_effect with that column as unit (--unit)."
    )
    if any(path.switches for path in paths):
        text += " Give the day that the test began in since (--since)."
    return text
