"""A user's own structure as a model: its buckling factor, and its strength factor where strengths are known."""

from dataclasses import replace
from typing import Any

import numpy as np

from hpcmlmc._errors import StudyError
from hpcmlmc._schema import BadKey
from hpcmlmc._types import Array
from hpcmlmc.fem.analysis.linear.resources import level_bytes, sample_seconds
from hpcmlmc.fem.mesh.quality import check_elements
from hpcmlmc.fem.mesh.unknowns import Unknowns
from hpcmlmc.fem.solvers.backends import choose_backend
from hpcmlmc.models.base import InputModel, samples_of
from hpcmlmc.models.capabilities import Capabilities
from hpcmlmc.models.split import Event, Split
from hpcmlmc.models.structure.account import cautions
from hpcmlmc.models.structure.analysis import BUCKLING, STRENGTH, KeptLevels, outputs_of
from hpcmlmc.models.structure.config import StructureConfig
from hpcmlmc.models.structure.inspector import StructureInspector
from hpcmlmc.models.structure.mass import mass_of
from hpcmlmc.models.structure.meshes import LevelMeshes
from hpcmlmc.models.structure.reduction import StructureReduction
from hpcmlmc.models.structure.scatter import Scatter
from hpcmlmc.models.structure.split import load_split
from hpcmlmc.sampling.inputs import Values


class StructureModel(InputModel):
    """This model gives the multiples of a structure's load at which it buckles, and at which it first fails."""

    error_ratio = None  # holes, free edges and joints converge more slowly than the elements' own order

    def __init__(self, config: StructureConfig) -> None:
        self.config, self.meshes, self.backend = config, LevelMeshes(config), choose_backend(config.solver)
        try:
            check_elements(self.meshes.at(0))
        except StudyError as error:
            raise BadKey("file", f"cannot be used: {error}") from None
        self.levels = KeptLevels(self.meshes, self.backend)
        self.scatter = Scatter(config, self.meshes, self.levels)
        self.inputs, self.solver, self.max_level = self.scatter.inputs, self.backend, self.meshes.max_level
        self.criterion = (config.criterion or "tsai-wu") if config.has_strengths else None

    def __reduce__(self) -> tuple[Any, ...]:
        return StructureModel, (self.config,)

    def declare(self) -> Capabilities:
        inspector = StructureInspector(self.config, self.meshes, self.levels, self.scatter, self.criterion)
        return replace(
            super().declare(),
            evaluate_together=self.evaluate_together,
            loops_over_samples=True,
            output_names=[BUCKLING, STRENGTH] if self.criterion else [BUCKLING],
            main_output=BUCKLING,
            reduction=StructureReduction(self.scatter, self.levels, self.max_level),
            split=self.split,
            solve_with_details=inspector.solve_with_details,
            pictures=inspector.pictures,
            inspection=inspector,
            mass=lambda: mass_of(self.meshes.at(0), self.scatter.sample(0, self.sample(0))),
        )

    def dofs(self, level: int) -> int:
        structure = self.meshes.at(level)
        supported = structure.supported if structure.buckling_supported is None else structure.buckling_supported
        return Unknowns(structure, supported).size

    def cost(self, level: int) -> float:
        return sample_seconds(self.meshes.size(level), self.backend)

    def memory(self, level: int, ranks: int = 1) -> float:
        structure = self.meshes.at(0)
        other = structure.buckling_supported
        systems = 1 if other is None or np.array_equal(other, structure.supported) else 2
        return level_bytes(systems * self.meshes.size(level), self.backend, ranks) + self.scatter.memory(level)

    def response(self, level: int, values: Values, group: Any = None) -> dict[str, Array]:
        """Return the outputs (n,). With an MPI communicator as `group`, its ranks solve each sample together."""
        samples = [self.scatter.sample(level, sample) for sample in samples_of(values)]  # which may solve on level 0
        with self.levels.open(level, group) as analysis:
            rows = [outputs_of(analysis.solve(sample, criterion=self.criterion)) for sample in samples]
        return {name: np.array([row[name] for row in rows]) for name in self.capabilities.output_names}

    def evaluate_together(self, level: int, normals: Array, group: Any) -> dict[str, Array]:
        """Evaluate the samples on all ranks of an MPI communicator, each of which makes this call."""
        return self.response(level, self.inputs.draw(normals, level), group)

    def split(self, level: int, event: Event, regroup: bool) -> Split:
        """Return the factor and the size of the load as the two sides of separable Monte Carlo."""

        def factors(values: Values, group: Any) -> Array:
            return self.response(level, values, group)[event.output or BUCKLING]

        return load_split(self.meshes.at(0), self.inputs, factors, event, regroup)

    def diagnostics(self, finest: int) -> tuple[dict[str, Any], list[str]]:
        details, warnings = super().diagnostics(finest)
        assumed = {"assumptions": list(assumptions)} if (assumptions := self.meshes.at(0).assumptions) else {}
        return details | assumed, [*warnings, *cautions(self.config, self.meshes)]
