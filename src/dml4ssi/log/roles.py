"""Which column plays which part."""

from collections.abc import Iterable
from dataclasses import dataclass

from dml4ssi.errors import InputError
from dml4ssi.keywords.types import Names
from dml4ssi.read.parse.times import Moment


def names(option: str, given: Names) -> tuple[str, ...]:
    """One name or several, as a tuple."""
    if given is None:
        return ()
    listed = (given,) if isinstance(given, str) or not isinstance(given, Iterable) else (*given,)
    if not all(isinstance(name, str) for name in listed):
        raise InputError(f"{option} takes names as text, not {given!r}.")
    return listed


def moment(option: str, given: Names) -> Moment | None:
    """One column, or a date's and a time of day's."""
    listed = names(option, given)
    if given is not None and len(listed) not in (1, 2):
        raise InputError(
            f"{option} takes a column, or a date's and a time of day's, not {given!r}."
        )
    if len(listed) == 2:
        return listed[0], listed[1]
    return listed[0] if listed else None


@dataclass(frozen=True)
class Roles:
    """Column names by role. A column has one role, though any may also serve as the segment."""

    outcomes: tuple[str, ...] = ()
    treatment: str | None = None
    state: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    time: Moment | None = None
    market: str | None = None
    segment: str | None = None
    propensities: tuple[str, ...] = ()
    block: str | None = None
    end: Moment | None = None
    exogenous: tuple[str, ...] = ()
    unit: str | None = None
    weights: str | None = None
    treated: object = None
    control: object = None
    pre_period: tuple[tuple[str, str], ...] = ()  # an outcome, and a covariate that was made for it
    fill: float | None = None  # what a blank outcome stands for
    # Where rows are first exposures, which thin out: the time up to which a straggler is no stray.
    stragglers_until: int | None = None
    on_clock: bool = False  # the analysis cannot do with times that only give an order

    def __post_init__(self) -> None:
        seen: dict[str, str] = {}
        for role, name in self._assigned():
            if not isinstance(name, str):
                raise InputError(f"{role} takes one column name, not {name!r}.")
            earlier = seen.get(name)
            if earlier and not self._may_share(earlier, role):
                raise InputError(
                    f"Column {name!r} is used in two roles: as {earlier} and as {role}. "
                    "Give each column one role."
                )
            seen[name] = role
        if self.end is not None and self.time is None:
            raise InputError("end (--end) needs time (--time) to say when each row started.")
        if self.end is not None and self.weights is not None:
            raise InputError("end (--end) needs a row for each job. Give it or weights, not both.")

    @staticmethod
    def _may_share(first: str, second: str) -> bool:
        """Whether one column may have both roles, which come in the order of `_assigned`."""
        if "date" in (first, second):
            return {first, second} <= {"date", "covariate", "block column", "segment"}
        if second == "segment":
            return first in ("covariate", "market", "state", "exogenous")
        return (first, second) in (("time", "block column"), ("market", "unit"))

    def _assigned(self) -> list[tuple[str, str]]:
        """Each (role, column), with the role as messages name it."""
        roles = {
            "outcome": self.outcomes,
            "treatment": (self.treatment,),
            "state": self.state,
            "covariate": self.covariates,
            "exogenous": self.exogenous,
            "date": tuple(pair[0] for pair in (self.time, self.end) if isinstance(pair, tuple)),
            "time": names("time", self.time)[-1:],
            "end": names("end", self.end)[-1:],
            "market": (self.market,),
            "unit": (self.unit,),
            "weights": (self.weights,),
            "propensity": self.propensities,
            "block column": (self.block,),
            "segment": (self.segment,),
        }
        return [(role, name) for role, given in roles.items() for name in given if name is not None]

    def pre_period_of(self, *outcomes: str | None) -> tuple[str, ...]:
        """The covariates that were made from before the experiment: for these outcomes, or all."""
        made = (name for outcome, name in self.pre_period if outcome in outcomes or not outcomes)
        return tuple(dict.fromkeys(made))

    @property
    def named_covariates(self) -> tuple[str, ...]:
        """Those that the caller named."""
        return tuple(name for name in self.covariates if name not in self.pre_period_of())

    @property
    def features(self) -> tuple[str, ...]:
        return self.state + self.covariates + self.exogenous

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for _, name in self._assigned()))
