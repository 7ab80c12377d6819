"""One study at several values of a key, one after another on the same workers."""

import hashlib
import re
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpcmlmc._errors import SampleError, StudyError
from hpcmlmc._toml import toml_value
from hpcmlmc.runtime.executors.pool import Pool
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.storage.checkpoints import open_checkpoints, require_same_study
from hpcmlmc.runtime.storage.loading import load, read_record
from hpcmlmc.runtime.storage.record import Record
from hpcmlmc.study.reading import parse_setting
from hpcmlmc.study.running import Sitting, conduct, new_record, versions
from hpcmlmc.study.size_effect import with_size_effect
from hpcmlmc.study.study import Study

_PATIENCE = 3.0  # seconds for the other tasks of a failed value to end


def parse_sweep(text: str) -> tuple[str, list[Any]]:
    """KEY=V1,V2,…, where each value is as for `--set`, and may itself hold commas within brackets or quotes."""
    key, _, listed = text.partition("=")
    pieces, depth = [""], 0
    for token in re.findall(r""""[^"]*"|'[^']*'|.""", listed):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        pieces[-1:] = [pieces[-1], ""] if token == "," and depth == 0 else [pieces[-1] + token]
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


def _resolved(study: Study, key: str) -> Any:
    """The value as the study has understood it: a number in its own units, where it is one."""
    value: Any = study.to_dict()
    for part in key.split("."):
        value = value.get(part) if isinstance(value, dict) else None
    return value


def sweep(read: Callable[[dict[str, Any]], Study], text: str, pool: Pool, sitting: Sitting) -> Result:
    """Each value has a run file of its own. `sitting.out` lists them, and reads as the whole sweep."""
    assert sitting.out
    key, values = parse_sweep(text)
    studies = [read({key: value}) for value in values]  # all are validated before any is run
    folder = sitting.out.with_name(f"{sitting.out.name.removesuffix('.h5')}.sweep")
    points = [
        {"given": toml_value(value), "value": _resolved(study, key), "file": f"{folder.name}/{_name(value)}"}
        for value, study in zip(values, studies, strict=True)
    ]
    for point, study in zip(points, studies, strict=True):
        if (path := sitting.out.parent / point["file"]).exists():
            require_same_study(path, read_record(path), new_record(study))
    began = time.monotonic() - sitting.elapsed
    with open_checkpoints(sitting.out, Record(studies[0].to_dict(), {"sweep": key}, versions())) as index:
        index.record.exhibits["sweep"] = {
            "key": key,
            "points": points,
            "studies": [study.to_dict() for study in studies],
        }
        index.save(must=True)
        try:
            folder.mkdir(exist_ok=True)
        except OSError as error:
            raise StudyError(f"{folder} cannot be written: {error.strerror}.") from None
        for number, (point, study) in enumerate(zip(points, studies, strict=True)):
            sitting.observer.note(f"{key} = {point['given']}, {number + 1} of {len(points)}")
            own = replace(sitting, out=Path(sitting.out.parent, point["file"]))
            if number:
                own = replace(own, elapsed=0.0, before=time.monotonic() - began, cpu_before=time.process_time())
            try:
                goes_on = conduct(study, pool, own, with_size_effect(study)).state != "stopped"
            except SampleError as error:  # which need not happen at the other values
                sitting.observer.note(str(error))
                goes_on = pool.drain(_PATIENCE)
            if not goes_on:
                break
    return load(sitting.out)
