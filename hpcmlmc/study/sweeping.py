"""One study at several values of a key, one after another on the same workers."""

import hashlib
import re
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from hpcmlmc._errors import SampleError, StudyError
from hpcmlmc._toml import toml_value
from hpcmlmc.runtime.executors.pool import Pool
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.storage.checkpoints import differences, open_checkpoints
from hpcmlmc.runtime.storage.loading import read_record
from hpcmlmc.runtime.storage.record import Record
from hpcmlmc.study import supplements
from hpcmlmc.study.description import description_of
from hpcmlmc.study.identity import changes, different_study, require_same_study, versions
from hpcmlmc.study.overrides import parse_setting, value_at
from hpcmlmc.study.resolved import ResolvedStudy
from hpcmlmc.study.running import RunSegment, execute

_DRAIN_SECONDS = 3.0  # seconds for the other tasks of a failed value to end


def parse_sweep(text: str) -> tuple[str, list[Any]]:
    """Read KEY=V1,V2,…, where each value is as for `--set`, and may hold commas within brackets or quotes."""
    key, _, listed = text.partition("=")
    pieces, depth = [""], 0
    for token in re.findall(r""""[^"]*"|'[^']*'|.""", listed):
        if token in ("[", "{"):
            depth += 1
        elif token in ("]", "}"):
            depth -= 1
        if token == "," and depth == 0:
            pieces.append("")
        else:
            pieces[-1] += token
    if not key.strip() or not all(piece.strip() for piece in pieces):
        raise StudyError(f"--sweep needs KEY=V1,V2,..., like model.ply_thickness=0.7,0.8,0.9, not {text!r}.")
    values = [parse_setting(f"{key}={piece}")[1] for piece in pieces]
    if len(set(map(toml_value, values))) < len(values):
        raise StudyError(
            f"--sweep has a value twice in {listed!r}. Commas separate values: write decimals with a point."
        )
    return key.strip(), values


def _name(value: Any) -> str:
    """A file name that no other value has."""
    text = value if isinstance(value, str) else toml_value(value)
    name = "".join(c if c.isascii() and (c.isalnum() or c in "+-.,[]") else f"%{ord(c):02X}" for c in text)
    return f"{name if len(name) <= 80 else hashlib.sha256(text.encode()).hexdigest()[:16]}.h5"


def _require_same_sweep(key: str, path: Path, found: Record) -> None:
    if "sweep" not in found.identity:
        raise StudyError(f"{path} holds no sweep. Choose another --out.")
    if changed := differences(found.identity, {"sweep": key}):
        raise different_study(path, changed)


def sweep(read: Callable[[dict[str, Any]], ResolvedStudy], text: str, pool: Pool, segment: RunSegment) -> Result:
    """Run each value with a run file of its own. `segment.out` lists those, and reads as the whole sweep."""
    assert segment.out
    index_path = segment.out
    key, values = parse_sweep(text)
    studies = [read({key: value}) for value in values]  # all are validated before any is run
    folder = segment.out.with_name(f"{segment.out.name.removesuffix('.h5')}.sweep")
    points = [
        {"given": toml_value(value), "value": value_at(study.to_dict(), key), "file": f"{folder.name}/{_name(value)}"}
        for value, study in zip(values, studies, strict=True)
    ]
    for point, study in zip(points, studies, strict=True):
        if (path := segment.out.parent / point["file"]).exists():
            require_same_study(study, path, read_record(path))
    began = time.monotonic() - segment.elapsed
    with open_checkpoints(
        segment.out, Record(studies[0].to_dict(), {"sweep": key}, versions()), partial(_require_same_sweep, key)
    ) as index:
        index.record.artifacts["sweep"] = {
            "key": key,
            "points": points,
            "studies": [study.to_dict() for study in studies],
        }
        index.record.artifacts |= description_of(studies[0], index_path, swept=key)
        index.save(must=True)
        try:
            folder.mkdir(exist_ok=True)
        except OSError as error:
            raise StudyError(f"{folder} cannot be written: {error.strerror}.") from None
        for number, (point, study) in enumerate(zip(points, studies, strict=True)):
            segment.observer.note(f"{key} = {point['given']}, {number + 1} of {len(points)}")
            own = replace(segment, out=Path(index_path.parent, point["file"]))
            segment = replace(segment, solves=None)
            if number:
                own = replace(own, elapsed=0.0, before=time.monotonic() - began, cpu_before=time.process_time())
            try:
                record = execute(study, pool, own, partial(supplements.answer, supplements.OF_A_SWEEP), in_full=True)
                goes_on = record.result.state != "stopped"
                if number + 1 < len(studies) and not changes(studies[number + 1], record.identity):
                    segment = replace(segment, solves=record.solves)  # as in a sweep of a threshold
            except SampleError as error:  # which need not happen at the other values
                segment.observer.note(str(error))
                goes_on = pool.drain(_DRAIN_SECONDS)
            if not goes_on:
                break
    return read_record(index_path).result
