"""The power that `plan` gives an A/B test, beside that of 500 fresh experiments.

`python -m evidence.plans WORD ...` measures only the rows whose names hold one of the words.
"""

import json
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import partial

import numpy as np
import polars as pl

import dml4ssi as ssi
from dml4ssi.inference.check_warning import without_check_warnings
from dml4ssi.simulate.parallel import as_finished
from evidence.tables import CHECKPOINTS, markdown, percentage, publish

TRIALS = 500
START = datetime(2026, 3, 2)
HISTORIES = 5  # on each of which the test is planned
HISTORY_SEED, TRIAL_SEED = 3, 4


def moments(days):
    return np.datetime64(START, "us") + (days * 86_400e6).astype(np.int64)


@dataclass(frozen=True)
class Draw:
    """One log's settings. The treatment starts at START, and `before` days precede it."""

    days: int
    effect: float = 0.0
    lift: float = 0.0  # the effect over the metric's level
    probability: float = 0.5
    before: int = 0


def shop(users, draw, rng, by_row=False):
    """A pool of users, some of whom visit far more than others, and spend more or less."""
    rate, (past, level) = rng.gamma(0.8, 0.25, users), rng.normal(size=(2, users))
    days = draw.before + draw.days
    user = np.repeat(np.arange(users), rng.poisson(rate * days))
    day = rng.uniform(-draw.before, draw.days, len(user))
    coins = rng.random(len(user)) if by_row else rng.random(users)[user]
    d = (coins < draw.probability) & (day >= 0)
    spend = 20 + 2 * past[user] + 2 * level[user] + np.cos(2 * np.pi * day) + draw.effect * d
    appetite = np.exp(0.4 * level[user])
    visits = {
        "spend": spend + 3 * rng.normal(size=len(user)),
        "items": rng.poisson(0.6 * appetite * (1 + draw.lift * d)),
        "bought": rng.random(len(user)) < 0.005 * (1 + draw.lift * d),
        "pages": 1 + rng.poisson(2 * appetite),
    }
    table = pl.DataFrame({"at": moments(day), "user": user, "d": d, "past": past[user], **visits})
    return {"log": table}


def shop_with_orders(users, draw, rng):
    """Exposures, and orders. The treatment raises their number from the first exposure on."""
    rate, arm = rng.gamma(0.8, 0.25, users), rng.random(users) < draw.probability
    user = np.repeat(np.arange(users), rng.poisson(rate * draw.days))
    day = rng.uniform(0, draw.days, len(user))
    first = np.full(users, np.inf)
    np.minimum.at(first, user, day)

    earliest, latest, most = -draw.before, draw.days + 7, 1 + draw.lift
    ordering = rng.gamma(0.7, 0.15, users)
    buyer = np.repeat(np.arange(users), rng.poisson(ordering * most * (latest - earliest)))
    ordered = rng.uniform(earliest, latest, len(buyer))
    kept = rng.random(len(buyer)) * most < 1 + draw.lift * (arm[buyer] & (ordered >= first[buyer]))
    orders = {"user": buyer, "at": moments(ordered), "amount": rng.lognormal(3, 0.5, len(buyer))}
    return {
        "log": pl.DataFrame({"at": moments(day), "user": user, "d": arm[user]}),
        "events": pl.DataFrame(orders).filter(kept),
    }


def app(draw, rng):
    """Users install, come back for a few days or weeks, and leave. Crashes come in bursts."""
    installed = rng.uniform(-60, draw.days, rng.poisson(40 * (60 + draw.days)))
    users = len(installed)
    stay = np.minimum(rng.lognormal(1.2, 1.1, users), 60)
    user = np.repeat(np.arange(users), rng.poisson(0.5 + stay * rng.uniform(0, 1, users)))
    day = installed[user] + stay[user] * rng.random(len(user))
    d = (rng.random(users) < draw.probability)[user]
    old_phone = rng.random(users) < 0.3
    fragility = (rng.gamma(2, 0.2, users) * (1 + old_phone))[user] * rng.gamma(2, 0.5, len(user))
    crashes = rng.poisson(fragility * (1 + draw.lift * d))
    log = {"at": moments(day), "user": user, "d": d, "old": old_phone[user], "crashes": crashes}
    is_logged = (day >= 0) & (day < draw.days) & ((day % 7 < 5) | (rng.random(len(day)) < 0.5))
    return {"log": pl.DataFrame(log).filter(is_logged)}


@dataclass(frozen=True)
class Case:
    """A test that runs for `days`, at the effect that a pilot plan calls detectable."""

    world: Callable
    analysis: dict
    randomize: str = "unit"
    days: int = 14
    history: int = 56
    before: int = 0  # days of the experiment's tables that precede it
    probability: float = 0.5
    falls: bool = False
    further: dict = field(default_factory=dict)  # keywords of the plan alone

    def planned(self):
        """Each history's candidate, and the experiment that they are for."""
        size = self.candidate(HISTORIES, -1e-9 if self.falls else None).detectable_effect
        effect = -size if self.falls else size
        candidates = [self.candidate(history, effect) for history in range(HISTORIES)]
        lift = effect / np.mean([candidate.baseline for candidate in candidates])
        return candidates, Draw(self.days, effect, lift, self.probability, self.before)

    def candidate(self, history, effect):
        tables = self.world(Draw(self.history), np.random.default_rng([HISTORY_SEED, history]))
        plan = ssi.plan(
            tables.pop("log").drop("d"),
            **{**tables, **self.analysis, **self.further},
            randomize=self.randomize,
            probability=self.probability,
            durations=[f"{self.days}d"],
            effect=effect,
            progress=False,
        )
        return plan.candidates[0]

    def rejects(self, draw, trial):
        tables = self.world(draw, np.random.default_rng([TRIAL_SEED, trial]))
        log, looks = tables.pop("log"), self.analysis.get("looks", 1)
        keywords = {**tables, **self.analysis, "treatment": "d", "propensity": self.probability}
        if self.before or looks > 1:
            keywords["since"] = START
        if looks == 1:
            return excludes_zero(ssi.direct_effect, log, keywords)
        keywords["planned"] = f"{self.days}d"
        exports = (START + timedelta(self.days * look / looks) for look in range(looks, 0, -1))
        return any(
            excludes_zero(ssi.direct_effect, log, {**keywords, "until": at}) for at in exports
        )


@dataclass(frozen=True)
class Launch:
    """The long-run effect of a built-in world, planned on one whose treatment does nothing."""

    name: str
    boost: float
    rows: int

    def planned(self):
        effect = ssi.world(self.name, boost=self.boost).truth
        return [self.candidate(history, effect) for history in range(HISTORIES)], Draw(0, effect)

    def candidate(self, history, effect):
        past = ssi.world(self.name, boost=1.0)
        columns = {k: v for k, v in past.arguments.items() if k not in ("treatment", "propensity")}
        plan = ssi.plan(
            past.simulate(8 * self.rows, seed=HISTORY_SEED * 10**6 + history).drop("d"),
            **columns,
            randomize="row",
            estimand="long-run",
            durations=[self.rows],
            effect=effect,
            progress=False,
        )
        return plan.candidates[0]

    def rejects(self, draw, trial):
        world = ssi.world(self.name, boost=self.boost)
        log = world.simulate(self.rows, seed=TRIAL_SEED * 10**6 + trial)
        return excludes_zero(ssi.long_run_effect, log, world.arguments)


def excludes_zero(analysis, log, keywords):
    with without_check_warnings():
        result = analysis(log, **keywords)
    return bool(result.ci_lower > 0 or result.ci_upper < 0)


SPEND = {"outcome": "spend", "time": "at", "unit": "user"}
BY_UNIT = Case(partial(shop, 1500), SPEND)
CASES = {
    "by row, with a covariate": Case(
        partial(shop, 800, by_row=True),
        {"outcome": "spend", "time": "at", "covariates": "past"},
        randomize="row",
    ),
    "by unit, with returning users and a covariate": replace(
        BY_UNIT, analysis={**SPEND, "covariates": "past"}
    ),
    "15% treated, a count": replace(
        BY_UNIT, analysis={**SPEND, "outcome": "items"}, probability=0.15
    ),
    "orders in a window of 7 days, with CUPED": Case(
        partial(shop_with_orders, 2500),
        {"outcome": "amount", "time": "at", "unit": "user", "window": "7d"},
        before=28,
    ),
    "CUPED from the rows before since": replace(BY_UNIT, before=28, further={"lookback": "28d"}),
    "seven looks": replace(BY_UNIT, analysis={**SPEND, "looks": 7}),
    "a conversion of 0.5%": Case(
        partial(shop, 6000, by_row=True), {"outcome": "bought", "time": "at"}, randomize="row"
    ),
    "a ratio": replace(
        BY_UNIT, analysis={**SPEND, "outcome": "items", "metric": "ratio", "denominator": "pages"}
    ),
    "the 0.9 quantile": replace(BY_UNIT, analysis={**SPEND, "metric": "quantile", "quantile": 0.9}),
    "28 days from a history of 7": replace(BY_UNIT, days=28, history=7),
    "the long-run effect: rentals": Launch("rental", boost=1.4, rows=6000),
    "held out: an app with churn, a fall, 30% treated, 42 days from 21": Case(
        app,
        {"outcome": "crashes", "time": "at", "unit": "user", "covariates": "old"},
        days=42,
        history=21,
        probability=0.3,
        falls=True,
    ),
    "held out: the long-run effect in a queue": Launch("queue", boost=1.4, rows=9000),
}


def measured_row(name):
    """A finished row is kept in build/evidence."""
    path = CHECKPOINTS / f"plan-{re.sub(r'[^a-z0-9]+', '-', name.lower())}.json"
    if not path.exists():
        case = CASES[name]
        candidates, draw = case.planned()
        candidate, powers = candidates[0], [100 * each.power for each in candidates]
        trials = as_finished(partial(case.rejects, draw), range(TRIALS), None, None)
        rejected = pl.Series([rejects for _, rejects in trials])
        size = f"{candidate.units:,} units" if candidate.units else f"{candidate.rows:,} rows"
        figures = [
            candidate.trials,
            f"{draw.effect:.3g}",
            f"{np.mean(powers):.1f} ({min(powers):.0f} to {max(powers):.0f})",
            percentage(rejected),
        ]
        CHECKPOINTS.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps([name, size, *figures]), "utf-8")
    return json.loads(path.read_text("utf-8"))


def ab_power():
    header = ["test", "size", "replays", "effect", "planned power, %", "measured, %"]
    publish("coverage.md", "ab_power", markdown(header, [measured_row(name) for name in CASES]))


if __name__ == "__main__":
    for chosen in CASES:
        if any(word in chosen for word in sys.argv[1:]):
            print(measured_row(chosen), flush=True)
