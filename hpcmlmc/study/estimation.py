"""One quantity of a study, with the method that estimates it."""

from dataclasses import dataclass, replace
from functools import cached_property

from hpcmlmc.methods.automatic import MethodChoice
from hpcmlmc.methods.options import Method, Problem
from hpcmlmc.methods.quantities import Probability
from hpcmlmc.methods.reduced.route import run_method
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.models.config import ModelConfig
from hpcmlmc.runtime.question import Question
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.sampler import Runner
from hpcmlmc.runtime.storage.record import scope_of
from hpcmlmc.study.outdated import KEEPS_INFINITIES


@dataclass(frozen=True)
class Estimation:
    """A quantity on the study's model, and the study's method with that quantity's tolerance."""

    name: str  # empty for the quantity of `[quantity]`
    problem: Problem
    method: Method
    model_config: ModelConfig
    choice: MethodChoice | None = None  # if the study has left the method open

    def run(self, runner: Runner) -> Result:
        """Estimate the quantity, by way of the model's reduced model if it has one that serves."""
        if self.choice is None:
            return run_method(self.method, self.problem, runner)
        runner.remark({"method_choice": self.choice.explanation})
        result = run_method(self.method, self.problem, runner)
        if (following := self.choice.after(result, runner.solves_left())) is None:
            return result
        runner.remark({"method_choice": f"{self.choice.explanation} {following.explanation}"})
        runner.publish(Result(method=following.method.type))
        return replace(run_method(following.method, self.problem, runner), method=following.method.type)

    def name_and_unit(self, output: str | None) -> tuple[str, str]:
        """Return what a summary calls an output, and its unit, which is empty if it has none or it is unknown."""
        return output or self.model_config.output_name, self.model_config.unit_of(output) or ""

    @cached_property
    def question(self) -> Question:
        """What the runtime needs to know of it."""
        quantity, conditions = self.problem.quantity, []
        if isinstance(quantity, Probability) and quantity.is_compound:
            name, unit = "margin against failure", ""
            conditions = [each.describe(*self.name_and_unit(each.output)) for each in quantity.conditions]
            in_words = f"P({(' and ' if quantity.all else ' or ').join(conditions)})"
        else:
            name, unit = self.name_and_unit(quantity.output)
            in_words = quantity.describe(name, unit)
        return Question(
            self.name,
            scope_of(quantity.model_dump(mode="json", exclude_none=True)),
            self.problem.target,
            Result(quantity=in_words, method=self.method.type, solver=capabilities_of(self.problem.model).solver),
            {"name": name, "unit": unit, KEEPS_INFINITIES: True},
            tuple(conditions),
        )
