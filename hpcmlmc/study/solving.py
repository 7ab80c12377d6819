"""One solve, outside any run."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from hpcmlmc._errors import BadStructure, RunError, SolveError, StudyError
from hpcmlmc._types import Array
from hpcmlmc.methods.normal_source import RandomStream, from_name
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime.memory import format_memory, node_memory
from hpcmlmc.runtime.outputs import BadOutput, every_output, select
from hpcmlmc.runtime.process import limit_threads
from hpcmlmc.runtime.sampler import Sampler
from hpcmlmc.runtime.solver_errors import describe
from hpcmlmc.runtime.storage.loading import read_record
from hpcmlmc.runtime.target import Target
from hpcmlmc.study.design.stages import stage_name, stage_record
from hpcmlmc.study.identity import changes
from hpcmlmc.study.replay import find_sampler
from hpcmlmc.study.resolved import ResolvedStudy
from hpcmlmc.study.study import AnyStudy, resolve


def _sampler(study: ResolvedStudy, stream: str, run: Path | None) -> tuple[Sampler | RandomStream, Target | None]:
    if sampler := from_name(study.config.seed, stream):
        return sampler, None
    if run is None:
        raise StudyError(f"The stream {stream} is not known by its name alone. Give its run file with --run.")
    record = read_record(run)
    if "design" in record.identity:
        record = stage_record(record, study, stage_name(study))
    if changed := changes(study, record.identity, with_sources=False):  # the user may be debugging those
        raise StudyError(f"{run} belongs to a different study: {'; '.join(changed[:5])}.")
    if found := find_sampler(study, record, stream):
        return found
    raise StudyError(f"{run} has no stream {stream} for this study's quantities and method.")


def _address(study: ResolvedStudy, address: str, run: Path | None) -> tuple[Array, int]:
    stream, _, index = address.rpartition(":")
    if not stream or not index.isdecimal() or int(index) > 2**36:
        raise StudyError(f"--sample needs an address as a failed run prints it, like level-2:4711, not {address!r}.")
    sampler, target = _sampler(study, stream, run)
    if sampler.level > study.model.max_level:
        raise StudyError(f"The stream {stream} is finer than the model's max_level, {study.model.max_level}.")
    try:
        return sampler.normals(study.model, int(index), int(index) + 1, target), sampler.level
    except IndexError:
        raise StudyError(f"The stream {stream} has no sample {index} to solve.") from None


def _random_inputs(model: Model, level: int, normals: Array) -> dict[str, Array]:
    """Return the random inputs of one sample (1, dimension) by name, apart from its fields."""
    if not (inputs := capabilities_of(model).inputs):
        return {"normals": normals[0]}
    values = inputs.draw(normals, level)
    return {name: values[name][0] for name in values if inputs.is_random(name) and name not in inputs.fields}


def solve(
    study: AnyStudy,
    level: int | None = None,
    address: str | None = None,
    run: Path | None = None,
    on_mesh: bool = False,
) -> dict[str, Any]:
    """Solve with every input at its mean, or solve the sample at `address`.

    The value is the first output that the study uses. The details are what the model has found along
    with it, or else its diagnostics at the mean. With `on_mesh`, the key "mesh" has the whole solution.
    """
    study = resolve(study)
    model, can = study.model, capabilities_of(study.model)
    if on_mesh and not can.inspection:
        raise StudyError('--vtu needs a model of the type "structure", since no other has a mesh from a file.')
    normals, default = _address(study, address, run) if address else (None, can.default_level or 0)
    level = default if level is None else level
    if not 0 <= level <= model.max_level:
        raise StudyError(f"--level must be from 0 to the model's max_level, {model.max_level}, not {level}.")
    if normals is not None and normals.shape[1] < model.dimension(level):
        raise StudyError(f"The sample {address} has inputs only for the levels up to {default}.")
    if (needed := can.memory(level, 1)) > node_memory():
        raise StudyError(
            f"Level {level} needs about {format_memory(needed)}, and this machine has {format_memory(node_memory())}."
        )

    limit_threads()
    point = np.zeros((1, model.dimension(level))) if normals is None else normals[:, : model.dimension(level)]
    facts: dict[str, Any] = {"level": level, "dofs": can.dofs(level) if can.dofs else None, "solver": study.solver}
    if address:
        facts |= {
            "sample": address,
            "inputs": _random_inputs(model, level, point),
        }
    names = list(dict.fromkeys(name for each in study.estimations for name in each.problem.target.outputs))
    began = time.perf_counter()
    details: dict[str, Any] = {}
    try:
        if on_mesh and can.inspection:
            returned, details, facts["mesh"] = can.inspection.solve_on_mesh(level, None if normals is None else point)
        elif can.solve_with_details:
            returned, details = can.solve_with_details(level, None if normals is None else point)
        else:
            returned = can.at_mean(level) if can.at_mean and normals is None else model.evaluate(level, point)
        values = select(returned, 1, names)[:, 0]
        if np.isnan(values).any():
            raise SolveError("the model returned nan.")
    except BadStructure:
        raise
    except (Exception, SystemExit) as error:
        reason, trace = (str(error), "") if isinstance(error, BadOutput) else describe(error)
        inputs = "".join(f"\n  {name} = {np.asarray(v).tolist()}" for name, v in facts.get("inputs", {}).items())
        subject = f"Sample {address}" if address else "The solve at the mean"
        raise RunError(f"{trace}{subject} on level {level} failed: {reason}{inputs}") from None
    unit = study.config.model.unit_of(names[0]) or ""
    found = {"value": float(values[0]), **facts, "unit": unit, "seconds": time.perf_counter() - began}
    every, numbers = every_output(returned, 1)
    if len(every) > 1:
        found["outputs"] = dict(zip(every, numbers[:, 0].tolist(), strict=True))
    if can.diagnostics and normals is None and not details:
        details = {key: note for key, note in can.diagnostics(level)[0].items() if key != "fields"}
    return found | ({"details": details} if details else {})
