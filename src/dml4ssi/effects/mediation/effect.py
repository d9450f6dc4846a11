"""What a verdict on the direct effect asks of the state, with `direct_effect`'s keywords."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Unpack

from dml4ssi.analysis import Dataset, Request, Score, Specification, analyse
from dml4ssi.analysis.dataset import open_log
from dml4ssi.analysis.joining import with_joins
from dml4ssi.analysis.pipeline import specify
from dml4ssi.checks.assignment import AssignmentSums
from dml4ssi.checks.mediation import MediationSums, Paths, significant_paths
from dml4ssi.effects.direct import Direct, UnitTotals, direct_request, open_direct
from dml4ssi.effects.mediation.scores import mediated_scores
from dml4ssi.inference.outcome import Outcome
from dml4ssi.inference.result import Result
from dml4ssi.keywords.effects import DIRECT, DirectKeywords
from dml4ssi.keywords.signature import takes
from dml4ssi.learn.propensity import Propensity
from dml4ssi.log import Log
from dml4ssi.log.observations import COUNT
from dml4ssi.read.table import Source
from dml4ssi.records import add_up

ESTIMATOR = "mediated-differences-in-qs"


@dataclass(frozen=True)
class _AllRows(Direct):
    """Its sample for a count is every row that has an arm, whichever outcomes it lacks."""

    counts_rows: ClassVar[bool] = True


@takes(DIRECT)
def state_paths(log: Source, **keywords: Unpack[DirectKeywords]) -> Paths:
    """For one treated arm, and any number of outcomes. Only a propensity may be fitted."""
    request, propensity = direct_request(log, keywords)
    request = with_joins(request)
    with open_log(request) as data:
        spec = specify(_AllRows(request, data, propensity), Outcome(COUNT))
        market_rows = data.rows / len(data.head.markets)
        samples = spec.samples
        if not propensity.given:  # else a treatment that follows the state would seem to move it
            samples = spec.predictions.derive(lambda rows: replace(rows.sample, chance=rows.chance))
        sums = add_up(samples.collect(partial(MediationSums.of, market_rows)))
    return significant_paths(sums, spec.auto)


@dataclass(frozen=True)
class _Mediated(Direct):
    def score(self, spec: Specification) -> Score[AssignmentSums]:
        return replace(super().score(spec), arms=mediated_scores)


@dataclass(frozen=True)
class _MediatedUnitTotals(_Mediated, UnitTotals):
    pass


def _open(propensity: Propensity, request: Request, data: Dataset[Log]) -> _Mediated:
    direct = open_direct(propensity, request, data)
    kind = _MediatedUnitTotals if isinstance(direct, UnitTotals) else _Mediated
    return kind(direct.request, direct.data, direct.propensity)


@takes(DIRECT)
def mediated_effect(log: Source, **keywords: Unpack[DirectKeywords]) -> Result:
    """The launch effect on one outcome: the direct effect, and the spillover through the state."""
    request, propensity = direct_request(log, keywords)
    (result,) = analyse(request, partial(_open, propensity))
    return replace(result, effect="long-run", estimator=ESTIMATOR, comparisons=())
