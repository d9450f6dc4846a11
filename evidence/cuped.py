"""CUPED from raw exposures and orders, beside tea-tasting on a table of one row for each user."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial

import numpy as np
import polars as pl

import dml4ssi as ssi
from dml4ssi.inference.check_warning import without_check_warnings
from dml4ssi.simulate.parallel import as_finished
from evidence.tables import markdown, percentage, publish

START = datetime(2026, 5, 4)
ENROLMENT, WINDOW, LOOKBACK = 14, 14, 28  # days
SHAPE, RATE = 0.15, 0.008  # of the users' gamma-distributed orders a day: 8% buy in a window
TASTE, NOISE = 0.8, 0.6  # standard deviations of an amount's logarithm: the user's, and the order's
MORE_ORDERS, LARGER_ORDERS = 1.08, 1.03
VISIT_EFFECT = 0.2
SEED = 1
# Users, the share that is treated, and trials.
EXPERIMENTS = (2000, 0.5, 500), (20_000, 0.5, 100), (200_000, 0.5, 100), (20_000, 0.1, 500)
# The effect, the day on which the treatment begins, the keywords, and trials.
EARLIER_ROWS = {
    "direct effect": (ssi.direct_effect, 0, {"propensity": 0.5}, 500),
    "long-run effect": (ssi.long_run_effect, 0, {"state": "busy"}, 200),
    "the test began four weeks before `since`": (ssi.direct_effect, -LOOKBACK, {}, 200),
}


def _at(days):
    return np.datetime64(START, "us") + (days * 86_400e6).astype("timedelta64[us]")


def tables(users, share, rng):
    """Exposures, and orders from five weeks before the first until the last window has closed."""
    exposed, treated = rng.uniform(0, ENROLMENT, users), rng.random(users) < share
    first, last = -35, ENROLMENT + WINDOW
    rate = rng.gamma(SHAPE, RATE / SHAPE, users)
    user = np.repeat(np.arange(users), rng.poisson(rate * MORE_ORDERS * (last - first)))
    day = rng.uniform(first, last, len(user))
    under_treatment = treated[user] & (day >= exposed[user])
    amount = np.exp(3 + rng.normal(0, TASTE, users)[user] + rng.normal(0, NOISE, len(user)))
    amount *= np.where(under_treatment, LARGER_ORDERS, 1)
    placed = under_treatment | (rng.random(len(user)) < 1 / MORE_ORDERS)
    exposures = pl.DataFrame({"user": np.arange(users), "at": _at(exposed), "arm": 1 * treated})
    return exposures, pl.DataFrame({"user": user, "at": _at(day), "amount": amount}).filter(placed)


def by_user(exposures, orders):
    """What an analyst would prepare: each metric in the window, and over the four weeks before."""
    age = pl.col("at") - pl.col("at_right")
    periods = {"": (0, WINDOW), "_before": (-LOOKBACK, 0)}
    sums = {}
    for suffix, (start, stop) in periods.items():
        inside = age.is_between(timedelta(start), timedelta(stop), closed="left")
        sums[f"revenue{suffix}"] = pl.col("amount").filter(inside).sum()
        sums[f"orders{suffix}"] = inside.sum().cast(float)
        sums[f"bought{suffix}"] = inside.any().cast(float)
    totals = orders.join(exposures, on="user").group_by("user").agg(**sums)
    return exposures.join(totals, on="user", how="left", maintain_order="left").fill_null(0)


@dataclass(frozen=True)
class Metric:
    keywords: dict  # ours, for the raw tables
    columns: tuple[str, ...]  # of the prepared table: the outcome, or a ratio's two
    truth: float

    def in_tea_tasting(self, users):
        import tea_tasting as tt

        covariates = [f"{name}_before" for name in self.columns]
        kind = tt.Mean if len(self.columns) == 1 else tt.RatioOfMeans
        return kind(*self.columns, *covariates).analyze(users, 0, 1, "arm")


def _share_who_buy(factor):
    return 1 - (1 + factor * RATE * WINDOW / SHAPE) ** -SHAPE


_ORDERS, _AMOUNT = RATE * WINDOW, float(np.exp(3 + (TASTE**2 + NOISE**2) / 2))
METRICS = {
    "revenue": Metric(
        {"outcome": "amount"}, ("revenue",), _ORDERS * _AMOUNT * (MORE_ORDERS * LARGER_ORDERS - 1)
    ),
    "orders": Metric({"aggregate": "count"}, ("orders",), _ORDERS * (MORE_ORDERS - 1)),
    "conversion": Metric(
        {"aggregate": "any"}, ("bought",), _share_who_buy(MORE_ORDERS) - _share_who_buy(1)
    ),
    "revenue per order": Metric(
        {"outcome": "amount", "metric": "ratio"},
        ("revenue", "orders"),
        _AMOUNT * (LARGER_ORDERS - 1),
    ),
}


def from_raw_tables(exposures, orders, metric, **keywords):
    joining = {"events": orders, "unit": "user", "time": "at", "window": f"{WINDOW}d"}
    until = START + timedelta(ENROLMENT + WINDOW)
    return ssi.direct_effect(
        exposures, treatment="arm", until=until, **joining, **metric.keywords, **keywords
    )


@without_check_warnings()
def _beside_tea_tasting(users, share, trial):
    """Every metric of one experiment. The propensity is stated in every other trial."""
    exposures, orders = tables(users, share, np.random.default_rng([SEED, users, trial]))
    prepared, rows = by_user(exposures, orders), []
    for name, metric in METRICS.items():
        try:
            ours = from_raw_tables(exposures, orders, metric, propensity=[share, None][trial % 2])
        except ssi.InputError:  # a small arm may have too few orders for a ratio
            continue
        theirs = metric.in_tea_tasting(prepared)
        lower, upper = theirs.effect_size_ci_lower, theirs.effect_size_ci_upper
        rows.append(
            {
                "metric": name,
                "covers": ours.ci_lower <= metric.truth <= ours.ci_upper,
                "theirs": lower <= metric.truth <= upper,
                "narrowing": ours.narrowing,
                "distance": abs(ours.estimate - theirs.effect_size) / ours.std_error,
                "width": (ours.ci_upper - ours.ci_lower) / (upper - lower),
            }
        )
    return rows


def _trials(trial, count):
    return pl.DataFrame(
        [row for _, rows in as_finished(trial, range(count), None, None) for row in rows]
    )


def tea_tasting_rows(users, share, trials):
    table = _trials(partial(_beside_tea_tasting, users, share), trials)
    for name in METRICS:
        rows = table.filter(metric=name)
        yield [
            f"{users:,} users, {share:.0%} treated",
            name,
            rows.height,
            percentage(rows["covers"]),
            percentage(rows["theirs"]),
            f"{100 * rows['narrowing'].mean():.0f}",
            f"{rows['distance'].mean():.3f}, {rows['distance'].max():.3f}",
            f"{rows['width'].mean():.3f}, {rows['width'].max():.3f}",
        ]


def cuped():
    header = ["experiment", "metric", "trials", "coverage, %", "tea-tasting's, %", "narrower, %"]
    header += ["distance: mean, worst", "width ÷ tea-tasting's: mean, worst"]
    rows = [row for experiment in EXPERIMENTS for row in tea_tasting_rows(*experiment)]
    publish("coverage.md", "cuped", markdown(header, rows))


def _visits(begins, rng):
    """Visits of unequally active users, of whom a fifth are new. Every row shows its arm."""
    users, rows = 1000, 9000
    activity = rng.gamma(1, size=users)
    user = rng.choice(users, rows, p=activity / activity.sum())
    day, arm = rng.uniform(-LOOKBACK, WINDOW, rows), rng.integers(2, size=users)[user]
    y = np.exp(rng.normal(0, 0.5, users)[user] + rng.normal(0, 0.5, rows))
    y += VISIT_EFFECT * arm * (day >= begins)
    log = {"user": user, "at": _at(day), "arm": arm, "y": y, "busy": rng.integers(4, size=rows)}
    return pl.DataFrame(log).filter((day >= 0) | (user % 5 > 0))


@without_check_warnings()
def _with_earlier_rows(effect, begins, keywords, trial):
    log = _visits(begins, np.random.default_rng([SEED, trial]))
    result = effect(
        log, outcome="y", treatment="arm", unit="user", time="at", since=START, **keywords
    )
    row = {
        "covers": result.ci_lower <= VISIT_EFFECT <= result.ci_upper,
        "narrowing": result.narrowing,
        "warned": any(warning.code == "pre_period_balance" for warning in result.warnings),
    }
    return [row]


def earlier_rows_row(name):
    *case, trials = EARLIER_ROWS[name]
    rows = _trials(partial(_with_earlier_rows, *case), trials)
    narrower = f"{100 * rows['narrowing'].mean():.0f}"
    return [name, trials, percentage(rows["covers"]), narrower, percentage(rows["warned"])]


def earlier_rows():
    header = ["world", "trials", "coverage, %", "narrower, %", "`pre_period_balance` fails, %"]
    publish("coverage.md", "earlier_rows", markdown(header, map(earlier_rows_row, EARLIER_ROWS)))
