"""A fitted linear model of features that may have gaps."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dml4ssi.arrays import Floats
from dml4ssi.learn.default.encoding import Coded
from dml4ssi.log import Features


@dataclass(frozen=True)
class Linear:
    centres: Mapping[str, float]
    slopes: Floats  # of its `linear_terms`

    def predict(self, coded: Coded, rows: int) -> Floats:
        return np.asarray(self.slopes @ np.array(linear_terms(self.centres, coded.features, rows)))


def linear_terms(centres: Mapping[str, float], features: Features, rows: int) -> list[Floats]:
    """A constant; and for each column its centred value, or else an indicator that it has none."""
    terms: list[Floats] = [np.ones(rows)]
    for name, centre in centres.items():
        values = features.columns[name].astype(np.float64)
        missing = np.isnan(values)
        terms += [np.where(missing, 0, values - centre), 1.0 * missing]
    return terms
