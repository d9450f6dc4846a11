"""Checks that apply to any estimate, each from a few summary numbers.

A test fires below ALARM, so that all of them together seldom trouble a healthy log.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from dml4ssi.arrays import Floats
from dml4ssi.inference.result import Check
from dml4ssi.inference.spectrum import independent_stretches

ALARM = 0.005
FEWEST_STRETCHES = 12
FEWEST_EFFECTIVE_ROWS = 15
FEWEST_EVENTS = 10
DOMINANT_ROWS = 3


def memory(series: Mapping[str, Floats], rows: int) -> Check:
    """Whether the log is long against the memory of these series, given as cosines."""
    stretches = {name: independent_stretches(values) for name, values in series.items()}
    name = min(stretches, key=lambda key: stretches[key])
    fewest = stretches[name]
    finding = "Nothing logged has a memory that is long against the log."
    if np.isfinite(fewest):
        finding = (
            f"The memory of {name} is about {rows / fewest:,.0f} rows, so the log holds about "
            f"{fewest:,.0f} independent stretches."
        )
    if fewest < FEWEST_STRETCHES:
        finding = f"The log is too short for its memory. {finding}"
    remedy = (
        f"With fewer than {FEWEST_STRETCHES} the interval is too narrow, and describes only the "
        "conditions seen so far. Log for longer."
    )
    value = float(fewest) if np.isfinite(fewest) else None
    return Check("memory", bool(fewest >= FEWEST_STRETCHES), finding, remedy, value)


def drift(state: Mapping[str, Floats], rows: int) -> list[Check]:
    """Whether a state's first cosine, its trend, stands out from the next twelve."""
    usable = {name: c for name, c in state.items() if len(c) > 12}
    if not usable:
        return []
    p = {
        name: special.fdtrc(1, 12, c[0] ** 2 / (np.mean(c[1:13] ** 2) + 1e-300))
        for name, c in usable.items()
    }
    moved = {name: -2 * np.sqrt(2 / rows) * c[0] for name, c in usable.items()}
    drifting = [name for name in p if p[name] * len(p) < ALARM and abs(moved[name]) > 0.3]
    name = min(drifting or p, key=lambda key: p[key])
    finding = "The state shows no drift beyond its usual wandering."
    if drifting:
        finding = (
            f"The state {name!r} drifts by {moved[name]:+.1f} standard deviations from the start "
            "of the log to its end."
        )
    remedy = (
        "The estimate averages over conditions that were changing, and may not carry forward. "
        "Analyse a stable period, or compare the early and the late part."
    )
    return [Check("drift", not drifting, finding, remedy, float(moved[name]))]


def dominance(largest: Sequence[float], total: float, rows: int) -> Check:
    """The share of the scores' squared deviations that the few largest carry."""
    share = float(sum(sorted(largest)[-DOMINANT_ROWS:]) / total) if total > 0 else 0.0
    return Check(
        "dominant_rows",
        share < min(0.4 + 20 / rows, 0.9),
        f"The {DOMINANT_ROWS} most extreme rows carry {share:.0%} of the scores' variation.",
        "When a few rows dominate, the interval cannot be trusted. Look for errors among the "
        "largest of result.scores, cap or transform a long-tailed outcome, or log more.",
        share,
    )


def sample_size(effective: Sequence[float], events: Sequence[float] | None) -> Check:
    """Kish's effective rows in each arm, and for a 0/1 outcome the count of its rarer value."""
    finding = (
        f"After weighting, the arms are worth {effective[0]:,.0f} treated rows and "
        f"{effective[1]:,.0f} controls."
    )
    passed = min(effective) >= FEWEST_EFFECTIVE_ROWS
    if events is not None:
        finding += f" The rarer outcome occurs {events[0]:,.0f} and {events[1]:,.0f} times in them."
        passed = passed and min(events) >= FEWEST_EVENTS
    remedy = (
        f"An interval needs at least {FEWEST_EFFECTIVE_ROWS} effective rows, and {FEWEST_EVENTS} "
        "events of a 0/1 outcome, in each arm. Log more, or balance the arms."
    )
    return Check("sample_size", bool(passed), finding, remedy, float(min(effective)))


def overlap(extreme: int, clipped: int, rows: int, floor: float) -> Check:
    """How many rows had almost no chance of one arm."""
    return Check(
        "overlap",
        extreme <= 0.03 * rows,
        f"{extreme:,} of {rows:,} rows had a chance under {floor:.2g} of one of the arms, and "
        f"{clipped:,} propensities were clipped.",
        "With poor overlap the effect on such rows is extrapolated, not measured. Keep the units "
        "that could have had either arm, or randomise more of them.",
        extreme / rows,
    )


def fit(outcome: float, propensity: float | None) -> Check:
    """The nuisances' out-of-fold R², against a constant."""
    finding = f"Out of fold, the outcome model has an R² of {outcome:.2f}"
    if propensity is not None:
        finding += f" and the propensity model one of {propensity:.2f}"
    return Check(
        "nuisance_fit",
        outcome > -0.5 and (propensity is None or propensity > -0.15),
        f"{finding}.",
        "A model far worse than a constant is overfitted, or the log changes over time. Use the "
        "default learners or a simpler one.",
        outcome,
    )
