"""One way to fit either kind of learner."""

from typing import Any, Protocol

from dml4ssi.arrays import Floats
from dml4ssi.learn.default.boosted import Boosted, fit_boosted
from dml4ssi.learn.supplied import FORM_NOTES, Supplied, fit_supplied
from dml4ssi.log.features import Features


class Model(Protocol):
    def predict(self, features: Features, rows: int) -> Floats:
        """The conditional mean, which for a 0/1 target is a probability."""


def fit_model(
    option: str,
    learner: Any,
    features: Features,
    y: Floats,
    *,
    seed: int,
    by: str | None = None,
    gaps: frozenset[str] = frozenset(),
    undersmooth: bool = False,
) -> Model:
    """Fit the caller's learner, or the default where it is None."""
    if learner is None:
        return fit_boosted(features, y, by=by, seed=seed, undersmooth=undersmooth)
    return fit_supplied(option, learner, features, y, gaps=gaps, seed=seed)


def model_note(model: Model | None) -> str | None:
    """What the user should know about how their learner was fed."""
    if isinstance(model, Supplied) and model.form != "typed":
        return f"{model.option} {FORM_NOTES[model.form]}."
    return None


def wants_rows(model: Model) -> bool:
    """Whether a default learner needed interactions or levels that take many rows to learn."""
    return isinstance(model, Boosted) and (model.tangled or bool(model.levels))
