"""The mass of a structure with every input at its mean."""

from collections import defaultdict

import numpy as np

from hpcmlmc._errors import StudyError
from hpcmlmc.fem.analysis.linear.sample import StructureSample
from hpcmlmc.fem.structure.structure import Structure
from hpcmlmc.models.capabilities import Mass
from hpcmlmc.models.structure.surface import ShellSurface


def _volumes(structure: Structure, sample: StructureSample) -> dict[str, float]:
    """Return the volume of each material in the shells and the beams."""
    mesh, volumes = structure.mesh, defaultdict[str, float](float)
    areas = ShellSurface(mesh).areas * mesh.shells.thickness_factors
    areas = areas if sample.thickness_factors is None else areas * sample.thickness_factors
    for index, wall in enumerate(structure.shell_sections):
        thicknesses = sample.ply_thicknesses.get(index, [layer.thickness for layer in wall.layers])
        for layer, thickness in zip(wall.layers, thicknesses, strict=True):
            volumes[layer.material] += float(thickness * areas[mesh.shells.sections == index].sum())
    first, second = (mesh.points[mesh.beams.ends] + mesh.beams.offsets).transpose(1, 0, 2)
    lengths = np.linalg.norm(second - first, axis=1)
    for index, section in enumerate(structure.beam_sections):
        area = section.area * sample.beam_sizes.get(index, 1.0) ** 2
        volumes[section.material] += float(area * lengths[mesh.beams.sections == index].sum())
    return volumes


def mass_of(structure: Structure, sample: StructureSample) -> Mass:
    """Return the mass of the shells and the beams, or their volume if no material has a density."""
    volumes = _volumes(structure, sample)
    lacking = [name for name in volumes if not structure.materials[name].density]
    if len(lacking) == len(volumes):
        return Mass(sum(volumes.values()), is_volume=True)
    if lacking:
        raise StudyError(f"The mass is not known, since material {lacking[0]} has no density, and others have one.")
    return Mass(sum(volume * (structure.materials[name].density or 0.0) for name, volume in volumes.items()), False)
