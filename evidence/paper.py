"""The figures and the table of claims in docs/paper.md: `python -m evidence.paper`."""

import shutil

import polars as pl
from sklearn.ensemble import RandomForestRegressor

import dml4ssi as ssi
from dml4ssi.output import atomic
from dml4ssi.simulate.reproduce import DEFAULTS, MAIN_SIZE, OPTIMAL
from evidence.tables import ROOT, markdown, measure, publish, with_error

TRIALS = 500
OUT = ROOT / "build" / "paper"


class Measured:
    """One of `reproduce`'s tables of coverage and width, as phrases."""

    def __init__(self, name):
        self.table = pl.read_csv(OUT / f"{name}.csv")

    def row(self, estimator, n=MAIN_SIZE):
        return self.table.filter(estimator=estimator, n=n).row(0, named=True)

    def say(self, estimator, *names):
        return phrase(self.row(estimator), *names)

    def by_length(self, estimator):
        rows = [self.row(estimator, n) for n in (100, MAIN_SIZE, 10_000)]
        return ", ".join(with_error(row, "coverage") for row in rows) + "%"

    def ratio(self, name, above, below):
        return f"{self.row(above)[name] / self.row(below)[name]:.1f}"


def phrase(row, *names):
    return ", ".join(f"{n} {with_error(row, n)}{'%' * (n == 'coverage')}" for n in names)


def direct_claims():
    found, both = Measured("2-direct-coverage"), ("bias", "coverage")
    world, options = ssi.world("paper-direct"), {"outcome_learner": RandomForestRegressor()}
    whole = measure("whole forest", world, "plug-in", MAIN_SIZE, 200, auxiliary=True, **options)
    return [
        [
            "DML is centred on the truth.",
            found.say("dml", "bias", "spread"),
            f"Nearly: the forests leave some bias. Our defaults: {found.say(DEFAULTS, 'bias')}.",
        ],
        [
            "Its coverage approaches 95% as T grows.",
            f"{found.by_length('dml')} at T = 100, 1,000, 10,000",
            f"Our defaults: {found.by_length(DEFAULTS)}.",
        ],
        [
            "The plug-in is biased, and covers near 0%.",
            found.say("plug-in", *both),
            "It depends on the forest. Trying every feature at each split, as scikit-learn does by "
            f"default, gives {phrase(whole['plug-in'], *both)} in 200 trials.",
        ],
        [
            "Naive HT is biased, and covers near 0%.",
            found.say("naive-ht", *both),
            "**Differs.** Treatment does not move this model's state, so ignoring the state harms "
            "only the variance. The bias comes from the forest's propensities. The authors' script "
            "divides each arm by its own count.",
        ],
        [
            "Naive DML is biased, and covers near 0%.",
            found.say("naive-dml", *both),
            "**Differs.** Again only the variance is wrong. The authors' script averages only the "
            "first score.",
        ],
        [
            "SSAC covers 60 to 70%, at any T.",
            f"{found.by_length('ssac')} at T = 100, 1,000, 10,000",
            "",
        ],
    ]


def switchback_claims():
    found = Measured("5-switchback-coverage")
    naive = [
        ("plug-in", "The plug-in", ""),
        ("naive-ht", "Naive HT", "**Differs.** It varies so much that some intervals hit by luck."),
        ("naive-dml", "Naive DML", ""),
        ("ssac", "SSAC", ""),
    ]
    return [
        [
            "DML is centred, and covers about 95%.",
            found.say("dml", "bias", "coverage"),
            f"Our defaults: {found.say(DEFAULTS, 'bias', 'coverage')}.",
        ],
        *(
            [f"{label} is biased, and covers near 0%.", found.say(name, "bias", "coverage"), note]
            for name, label, note in naive
        ),
        [
            "Switchback HT is centred, and varies far more than DML.",
            f"{found.say('switchback-ht', 'bias')}; "
            f"{found.ratio('spread', 'switchback-ht', 'dml')} times DML's spread",
            "",
        ],
        [
            "Its conservative interval covers far more than 95%.",
            found.say(OPTIMAL, "coverage"),
            "Measured on the optimal design, the only one for which that variance holds.",
        ],
        [
            "That interval is 3 to 7.5 times as wide as DML's.",
            f"{found.ratio('width', OPTIMAL, 'dml')} times",
            "**Differs.** The authors' script runs the washout difference under this name. Its "
            f"interval is {found.ratio('width', 'washout', 'dml')} times as wide as DML's, and its "
            f"spread is {found.ratio('spread', 'washout', DEFAULTS)} times that of our defaults.",
        ],
    ]


if __name__ == "__main__":
    for path in ssi.reproduce(OUT, trials=TRIALS):
        if path.suffix == ".png":
            with atomic(ROOT / "docs" / "figures" / path.name) as scratch:
                shutil.copyfile(path, scratch)
    header = ["the paper says", "we measure", "notes"]
    publish("paper.md", "direct", markdown(header, direct_claims()))
    publish("paper.md", "switchback", markdown(header, switchback_claims()))
