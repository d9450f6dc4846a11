"""One outcome's specification: what to learn, on which observations, and their dependence."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from dml4ssi.analysis.dataset import Dataset
from dml4ssi.analysis.request import Request
from dml4ssi.analysis.timeline import Timeline
from dml4ssi.inference.outcome import Outcome
from dml4ssi.inference.variance import Variance
from dml4ssi.learn.crossfit import fit_nuisances
from dml4ssi.learn.folds import Folds
from dml4ssi.learn.nuisances import Nuisances
from dml4ssi.learn.propensity import Propensity
from dml4ssi.learn.sample import Predictions, Sample
from dml4ssi.log import InMemory, Log, Observations, Parts, only
from dml4ssi.remarks import Remark


@dataclass(frozen=True)
class Specification:
    """The nuisances are fitted when they are first needed, once for all the estimators."""

    request: Request
    data: Dataset[Observations]
    outcome: Outcome
    samples: Parts[Sample]
    timeline: Timeline
    auto: Variance  # the automatic one (HAC, and clustered by unit), which the checks always use
    variance: Variance  # the automatic one, or the caller's choice
    folds: Folds
    lags: int | None  # the scores' last dependent lag, if the design gives it
    propensity: Propensity | None = None  # if it has to be learned
    auxiliary_sample: Callable[[Log], Sample] | None = None
    fitted: Nuisances | None = None  # if they need not be learned again
    notes: Sequence[Remark] = ()
    warnings: Sequence[Remark] = ()

    @property
    def level(self) -> float:
        """The intervals' confidence level. In a group-sequential test, the look's nominal one."""
        if self.data.interim is None:
            return float(self.request.options["level"])
        return self.data.interim.look.nominal_level

    def noting(
        self, notes: Sequence[Remark] = (), warnings: Sequence[Remark] = ()
    ) -> "Specification":
        """With these further notes and warnings."""
        return replace(self, notes=[*self.notes, *notes], warnings=[*self.warnings, *warnings])

    @cached_property
    def nuisances(self) -> Nuisances:
        if self.fitted is not None:
            return self.fitted
        auxiliary = None
        if self.data.auxiliary is not None and self.auxiliary_sample is not None:
            auxiliary = self.auxiliary_sample(self.data.auxiliary)
        clusters = self.data.clusters
        return fit_nuisances(
            self.samples,
            auxiliary,
            folds=self.folds,
            learner=self.request.options["outcome_learner"],
            propensity=self.propensity,
            weighted=self.data.head.weight is not None,
            by_unit=clusters.units if clusters and clusters.randomised_by_unit else 0,
        )

    @cached_property
    def predictions(self) -> Parts[Predictions]:
        return self.samples.derive(self.nuisances.predict)

    def seeing(self, change: Callable[[Sample], Sample]) -> "Specification":
        """For a baseline whose outcome model sees other columns, and needs no propensity."""
        sample_of = self.auxiliary_sample
        changed = None if sample_of is None else lambda log: change(sample_of(log))
        samples = InMemory(change(only(self.samples)))
        return replace(
            self, samples=samples, propensity=None, auxiliary_sample=changed, fitted=None
        )
