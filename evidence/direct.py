"""Coverage on one series counted in rows."""

from sklearn.dummy import DummyRegressor

import dml4ssi as ssi
from evidence import worlds
from evidence.tables import markdown, measure, publish, publish_coverage, with_error

TRIALS = 1000
PAPER = ssi.world("paper-direct")


def core():
    inventory = ssi.world("rental", effect="direct", follows_state=True)
    constant = {"propensity": "e", "outcome_learner": DummyRegressor()}
    poor = worlds.changed(PAPER, "poor", worlds.known_propensity, **constant)
    cases = {
        "paper's direct effect": (PAPER, 1000),
        "paper's switchback": (ssi.world("paper-switchback"), 1000),
        "inventory: 0/1 outcome, treatment follows the stock": (inventory, 2000),
        "blocks of 30, carryover 5, persistent unlogged shock": (worlds.shocked(), 10_000),
        "the same, with `state`": (worlds.shocked(state="h"), 10_000),
        "a constant as outcome model, known propensities": (poor, 1000),
    }
    publish_coverage("core", {label: (*case, TRIALS) for label, case in cases.items()})


def hard():
    cases = {
        f"autocorrelation {rho}, T = {n:,}": (
            ssi.world("paper-direct", autocorrelation=rho),
            n,
            TRIALS,
        )
        for rho, n in ((0.95, 1000), (0.99, 1000), (0.75, 100), (0.99, 100))
    }
    cases["paper's switchback, T = 100"] = (ssi.world("paper-switchback"), 100, TRIALS)
    publish_coverage("hard", cases)


def _true_nuisances(log):
    return ssi.score_effect(log, score=worlds.oracle_scores, state="h")


def oracle():
    """Both see the same logs as the first row of `core`."""
    ours = measure("core paper's direct effect", PAPER, "dml", 1000, TRIALS)["dml"]
    best = measure("oracle", PAPER, {"true": _true_nuisances}, 1000, TRIALS)["true"]
    row = [with_error(ours, "rmse"), with_error(best, "rmse"), f"{ours['rmse'] / best['rmse']:.3f}"]
    publish("coverage.md", "oracle", markdown(["RMSE", "with the true nuisances", "ratio"], [row]))


def confounded():
    cases = {
        "steep, short": (worlds.steep(), 2000, 300),
        "steep, long": (worlds.steep(), 1_000_000, 100),
        "faint": (worlds.faint(), 2000, 300),
        "tangled, short": (worlds.tangled(), 2000, 300),
        "tangled, long": (worlds.tangled(), 20_000, 100),
    }
    publish_coverage("confounded", cases)


def zones():
    cases = {
        "260 zones of one size": (worlds.zoned(260), 20_000, 500),
        "900 zones of unequal size, coded as numbers": (worlds.zoned(900, 1, False), 40_000, 500),
        "6 cities crossed with 10 products": (worlds.crossed(), 8000, 500),
        "2,500 zones of four rows each": (worlds.zoned(2500), 10_000, 200),
    }
    publish_coverage("zones", cases)
