"""How much narrower the pre-period made the interval, against the same analysis without it."""

from dataclasses import replace

from dml4ssi.analysis.specification import Specification
from dml4ssi.inference.outcome import Scored
from dml4ssi.inference.result import SLIGHT_NARROWING, Result
from dml4ssi.learn.sample import Sample
from dml4ssi.log import Observations
from dml4ssi.remarks import Remark


def without_pre_period(spec: Specification) -> Specification:
    """The same rows, folds and variance, with nothing yet fitted."""
    return replace(
        spec,
        data=replace(spec.data, head=_stripped(spec.data.head)),
        samples=spec.samples.derive(_stripped_sample),
        fitted=None,
    )


def _stripped(observations: Observations) -> Observations:
    roles = observations.roles
    stripped = replace(roles, covariates=roles.named_covariates, pre_period=())
    return replace(observations, roles=stripped)


def _stripped_sample(sample: Sample) -> Sample:
    features = sample.features.without(sample.observations.roles.pre_period_of())
    return replace(sample, observations=_stripped(sample.observations), features=features)


def interval_width(spec: Specification, effect: Scored) -> float:
    interval = effect.contrasts.whole.estimate("effect", spec.variance, spec.level)
    return interval.ci_upper - interval.ci_lower + 2 * effect.step


def with_narrowing(result: Result, narrowing: float) -> Result:
    if narrowing >= SLIGHT_NARROWING:
        text = f"The pre-period (CUPED) made the interval {min(narrowing, 0.99):.0%} narrower."
    elif narrowing > -SLIGHT_NARROWING:
        text = "The pre-period (CUPED) did not narrow the interval: it says little of the outcome."
    else:
        text = (
            f"The pre-period (CUPED) did not narrow the interval, which is {-narrowing:.0%} wider."
        )
    return replace(result, narrowing=narrowing, notes=(*result.notes, Remark("narrowing", text)))
