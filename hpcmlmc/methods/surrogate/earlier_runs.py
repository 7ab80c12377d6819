"""A user's CSV file of earlier runs, which a surrogate starts from once a few real solves have agreed with it."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike, fspath
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator, ValidationInfo

from hpcmlmc._errors import StudyError
from hpcmlmc._schema import folder, locate
from hpcmlmc._types import Array
from hpcmlmc.methods.options import Problem
from hpcmlmc.methods.surrogate.kept import LevelSolves, merged, most_useful
from hpcmlmc.methods.surrogate.solved import Batch, SolvedPoints
from hpcmlmc.methods.surrogate.solving import BatchSolver
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.runtime.target import Margin
from hpcmlmc.sampling.inputs import Inputs
from hpcmlmc.testdata.columns import DataColumn, column_names, read_column

# These are judgements.
REPEATED = 5
"""The runs that are solved again."""
_AGREEMENT = 0.02  # of an output's interquartile range, or of its distance from the median,
_MOST_ROWS = 1000
_FIXED_TO = 1e-4  # the relative difference within which a fixed input is the study's

_BOOKKEEPING = ("level", "weight", "sample")  # which `hpcmlmc export` writes beside the inputs and outputs


@dataclass(frozen=True)
class RunsFile:
    """A file as the study names it, and where it is."""

    name: str
    path: Path


def _runs_file(value: Any, info: ValidationInfo) -> RunsFile:
    if isinstance(value, RunsFile):
        return value
    if not isinstance(value, str | PathLike):
        raise ValueError(f"must be the path of a CSV file, not {value!r:.80}.")
    return RunsFile(fspath(value), locate(folder(info), fspath(value)))


RunsFileKey = Annotated[RunsFile, PlainValidator(_runs_file), PlainSerializer(lambda file: file.name)]


@dataclass(frozen=True)
class EarlierRuns:
    """The rows of a file that a surrogate can use."""

    file: RunsFile
    rows: LevelSolves
    lines: Array
    left_out: int


def _in_range(column: DataColumn, label: str, inputs: Inputs) -> DataColumn:
    """Return a column as it is, or converted from its header's unit if only that makes its values possible."""
    marginal = inputs.marginals[label]
    if np.isnan(marginal.normal_of(column.values)).mean() <= 0.5:
        return column
    try:
        converted = column.converted(column.unit, None)
    except ValueError:
        converted = column
    if np.isnan(marginal.normal_of(converted.values)).mean() <= 0.5:
        return converted
    low, high = marginal.transform(np.array([-3.0, 3.0]))
    raise ValueError(
        f"{column.title} has values like {np.median(column.values):.6g}, and the study's {label} lies between about "
        f"{low:.6g} and {high:.6g}. Are the units the same?"
    )


def _output_name(name: str | None, spare: list[str], file: RunsFile) -> str:
    if name is not None or "output" in spare or len(spare) == 1:
        return name or ("output" if "output" in spare else spare[0])
    others = f"has the columns {', '.join(spare)}" if spare else "has no column"
    raise ValueError(f'{file.name} {others} besides the inputs. Call the one with the output "output".')


def _require_same_constants(file: RunsFile, inputs: Inputs, names: list[str]) -> None:
    for name in (name for name in inputs.plain if name in names):
        values, own = read_column(file.path, name).values, float(inputs.means()[name][0])
        if (differs := np.abs(values - own) > _FIXED_TO * abs(own)).any():
            raise ValueError(
                f"{file.name} has runs with {name} = {values[differs][0]:.6g}, which is {own:.6g} in the study."
            )


def read_runs(file: RunsFile, problem: Problem, names: Sequence[str | None], levels: range) -> EarlierRuns:
    """Read the runs on some levels. Raise a ValueError that names the cause if there are none, or the file is unfit."""
    inputs = capabilities_of(problem.model).inputs
    if inputs is None or inputs.fields:
        raise ValueError("the model needs named inputs and no random field, for a row to say what was solved.")
    headers = column_names(file.path)
    bare = [name for name, _ in headers]
    _require_same_constants(file, inputs, bare)
    taken = {*inputs.labels, *inputs.plain, *_BOOKKEEPING}
    spare = [name for name, text in headers if not {name, text} & taken]
    columns = [_in_range(read_column(file.path, label), label, inputs) for label in inputs.labels]
    columns += [read_column(file.path, _output_name(name, spare, file)) for name in names]
    if "level" in bare:
        columns.append(read_column(file.path, "level"))
    elif len(levels) > 1:
        raise ValueError(f'{file.name} needs a column "level", since the model has several.')
    lines = sorted(set.intersection(*(set(column.lines) for column in columns)))
    values = np.array([column.values[np.isin(column.lines, lines)] for column in columns])
    scalars, outputs, level = np.split(values, [len(inputs.labels), len(inputs.labels) + len(names)])
    points, level = inputs.normals_of(scalars.T), level[0] if len(level) else np.full(len(lines), levels[0])
    is_usable = ~np.isnan(points).any(axis=1) & np.isin(level, levels)
    if not is_usable.any():
        raise ValueError(
            f"{file.name} has no whole row on the levels that the run uses, from {levels[0]} to {levels[-1]}."
        )
    rows = LevelSolves(points[is_usable], level[is_usable] - levels[0], outputs[:, is_usable])
    listed = len(set.union(*(set(column.lines) for column in columns)))
    return EarlierRuns(file, rows, np.array(lines)[is_usable], listed - int(is_usable.sum()))


def _scatter(outputs: Array) -> tuple[Array, Array]:
    """Return each value's distance from its output's median, and each output's interquartile range (k, 1)."""
    low, median, high = np.quantile(outputs, [0.25, 0.5, 0.75], axis=1, keepdims=True)
    return np.abs(outputs - median), high - low


def rows_to_repeat(runs: EarlierRuns, margin: Margin) -> Any:
    """Choose a file's first and last rows, the nearest to the threshold, one of its finest, and its most extreme."""
    _, depths, outputs = runs.rows
    nearest = (outputs[0] if np.isnan(margin.threshold) else np.abs(outputs[0] - margin.threshold)).argmin()
    finest, (distances, ranges) = np.flatnonzero(depths == depths.max()), _scatter(outputs)
    extreme = (distances / np.maximum(ranges, 1e-150)).max(axis=0).argmax()
    return np.array(list(dict.fromkeys([nearest, 0, len(depths) - 1, finest[len(finest) // 2], extreme])))


def require_agreement(runs: EarlierRuns, chosen: Any, solved: SolvedPoints, names: Sequence[str | None]) -> None:
    """Raise unless the solves at the chosen rows have the file's outputs."""
    given = runs.rows.outputs[:, chosen]
    found = solved.outputs[runs.rows.depths[chosen].astype(int), :, np.arange(len(solved))].T
    allowed = _AGREEMENT * np.maximum(*_scatter(runs.rows.outputs))[:, chosen] + 1e-9 * np.abs(given)
    for k, row in np.argwhere(~(np.abs(found - given) <= allowed)):
        now = "fails on those inputs" if np.isnan(found[k, row]) else f"gives {found[k, row]:.8g} for those inputs"
        raise StudyError(
            f"method.start_from: line {runs.lines[chosen[row]]} of {runs.file.name} has {names[k] or 'the output'} = "
            f"{given[k, row]:.8g}, and the model {now}. The file must be from the same model, mesh and units, "
            "with enough digits. Correct it, or take the key out."
        )


def checked_points(runs: EarlierRuns, solver: BatchSolver, margins: Sequence[Margin]) -> tuple[SolvedPoints, int]:
    """Solve a few of the runs again, and return them all if those agree, with the solves that this has taken."""
    chosen, (points, depths, outputs) = rows_to_repeat(runs, margins[0]), runs.rows
    batch = Batch(points[chosen], depths[chosen].astype(int), is_nested=False)
    require_agreement(runs, chosen, solved := solver(batch), solver.names)
    others = np.setdiff1d(np.arange(len(depths)), chosen)
    rest = merged([LevelSolves(points[others], depths[others], outputs[:, others])], solver)
    return solved + most_useful(rest, margins, _MOST_ROWS), len(chosen)
