"""This module has the keys that `[method]` tables share, and the problem that a method is given."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hpcmlmc._schema import BadKey, Config, Count, Flag, Positive, Real
from hpcmlmc.methods.quantities import NEEDS_ABS_TOL, Probability, Quantity, Sensitivity, StandardDeviation, Variance
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.sampler import Runner
from hpcmlmc.runtime.solve_budget import budget_warning
from hpcmlmc.runtime.solver_errors import SolverErrorPolicy
from hpcmlmc.runtime.target import Target
from hpcmlmc.sampling import sobol


@dataclass(frozen=True)
class Problem:
    """A method is asked for this quantity of this model, with this seed for its random numbers."""

    model: Model
    quantity: Quantity
    seed: int
    budget_share: float = 1.0  # of `max_solves`, which it can count on beside the study's other quantities
    failures: SolverErrorPolicy = field(default_factory=SolverErrorPolicy)

    @property
    def is_only_quantity(self) -> bool:
        """Whether the study has no other quantity."""
        return self.budget_share == 1

    @property
    def output(self) -> str | None:
        """The model's named output that the quantity is about."""
        return self.quantity.output or capabilities_of(self.model).main_output

    @property
    def target(self) -> Target:
        """The number that a solve gives for the quantity."""
        return self.quantity.target(capabilities_of(self.model).main_output)


LevelNumber = Annotated[Count, Field(ge=0)]
"""The key `level` always asks for one level's own quantity, with no bias. Methods differ in what they do without it:

- `Mc` searches for a level whose bias is small enough.
- `OnLimitState` starts on `usual_level`, or else on level 0, and refines until the bias is small enough.
- `OneLevel` stays on `usual_level`, or else on the finest level, and leaves the bias out.
"""


def usual_level(model: Model, otherwise: int) -> int:
    """Return the level that a model names as its usual one, or `otherwise` if it names none."""
    usual = capabilities_of(model).default_level
    return otherwise if usual is None else usual


def check_level(level: int | None, problem: Problem) -> None:
    """Raise `BadKey` if the model does not have this level."""
    if level is not None and level > problem.model.max_level:
        raise BadKey("level", f"is {level}, but the model's max_level is {problem.model.max_level}.")


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


Samples = Annotated[Count, Field(le=10**15), BeforeValidator(_whole)]
"""A count that may be written as 1e6."""


class Method(Config):
    """A method holds its options, and runs with them."""

    type: str
    max_solves: Annotated[Samples, Field(ge=1)] | None = None
    """The most calls of the model, on all levels and for all quantities together, with those of pilots, fits, checks
    and retries. No run makes more."""
    shares_solves: ClassVar[bool] = False  # whether it solves the same samples for every quantity
    searches: ClassVar[bool] = False  # whether it begins with a search for failure, whose length is not known
    starts_from_kept_solves: ClassVar[bool] = False  # whether its answer depends on all that the run file holds
    quantities: ClassVar[tuple[Any, ...]] = (Quantity,)
    policies: ClassVar[tuple[str, ...]] = ("stop", "count", "skip")  # those that it allows for unsolved samples

    def check(self, problem: Problem) -> None:
        """Raise `BadKey` if the method does not suit the problem."""
        if not isinstance(problem.quantity, self.quantities):
            names = " or ".join(f'"{kind.model_fields["type"].default}"' for kind in self.quantities)
            raise BadKey("type", f'is "{self.type}", which needs quantity.type to be {names}.')

    def ran_out(self, consequence: str) -> str:
        """Write the warning of a run whose `max_solves` has had this consequence."""
        return budget_warning(self.max_solves, consequence)

    @abstractmethod
    def run(self, problem: Problem, runner: Runner) -> Result:
        """Estimate the problem's quantity from samples that the runner supplies."""


def usual_tolerance(quantity: Quantity) -> dict[str, float | None]:
    """Return the tolerance keys of a method that may be given none: a surrogate, or one that a study has chosen."""
    if isinstance(quantity, Sensitivity):
        return {"rel_tol": None, "abs_tol": 0.02}
    return {"rel_tol": 0.1 if isinstance(quantity, Probability | Variance) else 0.01, "abs_tol": None}


class Tolerance(Method):
    """A method with these keys samples until its error is within a tolerance, or its budget is spent."""

    rel_tol: Annotated[Real, Field(ge=1e-15, lt=1)] | None = None
    """The root mean square error to reach, as a share of the estimate: 0.01 is 1%."""
    abs_tol: Annotated[Positive, Field(ge=1e-100)] | None = None
    """The root mean square error to reach, in place of `rel_tol`."""
    max_samples: Annotated[Samples, Field(ge=8)] | None = None
    """The budget, in samples on all levels together. Without one, a run ends if its tolerance is out of reach."""
    alternatives = (("rel_tol", "abs_tol"),)

    @model_validator(mode="after")
    def _has_a_tolerance(self) -> Self:
        self._one_of("rel_tol", "abs_tol")
        return self

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if self.rel_tol and isinstance(problem.quantity, Sensitivity):
            raise BadKey("rel_tol", NEEDS_ABS_TOL)

    def tolerance(self, estimate: float) -> float:
        """Return the absolute error that is allowed for this estimate."""
        return self.abs_tol or abs(estimate) * (self.rel_tol or 0.0)


class Sampling(Tolerance):
    """The methods that run the multilevel loop share these keys."""

    theta: Annotated[Real, Field(gt=0, lt=1)] = 0.5
    """The share of the squared tolerance that goes to the sampling error. The rest goes to the bias."""
    r: Annotated[Real, Field(gt=0, le=1)] = 1.0
    """Multiplies the error ratio in estimates of discretisation error. Below 1 is safer."""
    k: Annotated[Count, Field(ge=0, le=1000)] = 1
    """Events that are added to those seen, for the error of a probability, but not for its estimate."""
    warmup: Annotated[Samples, Field(ge=2, le=10**7)] = 32
    """The samples that a level starts with."""
    cost: Literal["declared", "measured"] = "declared"
    """The costs that decide the samples by level. With "measured", a run is no longer repeatable bit for bit."""
    sampling: Literal["random", "sobol"] = "random"
    """"sobol" is randomised quasi-Monte Carlo, with the error taken from 32 independent scramblings. Sobol
    indices always have Sobol points of their own."""
    extrapolate: Flag = False
    """Richardson extrapolation of each sample's output, for a model that declares its error ratio."""
    screen: Flag = True
    """Let a model's bounds stand in for the solves that they decide, or let a structure use its reduced model."""

    @property
    def may_have_few_samples(self) -> bool:
        """Whether a count that the user has set may end the run before its variances are known."""
        return self.max_solves is not None or not (self.rel_tol or self.abs_tol)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        model = problem.model
        if self.extrapolate and (model.error_ratio is None or model.max_level == 0):
            raise BadKey("extrapolate", "needs a model with levels and a known error_ratio.")
        if model.error_ratio is not None and model.max_level > 0 and self.r * model.error_ratio <= 1:
            raise BadKey("r", f"must be above 1/error_ratio = {1 / model.error_ratio:.3g}.")
        if self.sampling == "sobol" and isinstance(problem.quantity, Variance | StandardDeviation):
            raise BadKey("sampling", 'cannot be "sobol" for a variance or a standard deviation.')
        if self.sampling == "sobol" and model.dimension(model.max_level) >= sobol.MAX_DIMENSION:
            raise BadKey("sampling", f'cannot be "sobol" with {sobol.MAX_DIMENSION:,} random inputs or more.')


class SelectiveSampling(Sampling):
    """The methods that refine selectively share these keys."""

    carried_samples: Annotated[Samples, Field(ge=0, le=10**6)] = 512
    """Samples that are carried one level past the first on which they could stop, to check the refinement test. With
    512, a mode that only this level shows, in 1% of samples, is found in more than 99 runs of 100."""
