"""The layout of a run's record in HDF5. No other module imports h5py.

docs/reference/run-file.md describes the format.
"""

import io
import json
from typing import Any

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.runtime import failing_samples
from hpcmlmc.runtime.result import plain, result_from, spelled
from hpcmlmc.runtime.sampler import DeferredSolve
from hpcmlmc.runtime.solves.batch import SolveBatch
from hpcmlmc.runtime.solves.table import Origin, SolveTable
from hpcmlmc.runtime.storage import migrations
from hpcmlmc.runtime.storage.record import Artifacts, Record, StreamKey
from hpcmlmc.runtime.storage.summary_store import OpenBlock, SummaryStore
from hpcmlmc.runtime.summary import Summary
from hpcmlmc.stats.moments import Moments

FORMAT, VERSION = "hpcmlmc-run", 2
HEADER_SIZE = 512

_NODE, _SETTLED, _LATE = range(3)


def encode(record: Record) -> bytearray:
    """Return the image of an HDF5 file, whose first HEADER_SIZE bytes are left for the caller."""
    import h5py

    image = io.BytesIO()
    with h5py.File(image, "w", userblock_size=HEADER_SIZE) as file:
        file.attrs["format"], file.attrs["format_version"] = FORMAT, VERSION
        for name, document in _documents(record).items():
            file[name] = json.dumps(plain(document))
        streams = file.create_group("streams")
        for number, (key, store) in enumerate(record.stores.items()):
            if store.nodes or store.open:
                group = streams.create_group(f"{number:05d}")
                group.attrs.update(key=key.sampler, scope=key.scope, coarse=int(store.large_batches))
                group.update(_store_datasets(store))
        _write_solves(file, record.solves)
    return bytearray(image.getbuffer())


def _documents(record: Record) -> dict[str, Any]:
    quantities = {
        name: own | {"artifacts": _with_infinities(own["artifacts"])} for name, own in record.quantities.items()
    }
    return {
        "study": record.study,
        "identity": record.identity,
        "versions": record.versions,
        "result": record.result,
        "history": record.history,
        "sittings": record.segments,
        "exhibits": _with_infinities(record.artifacts),
        "quantities": quantities,
        "answers": record.answers,
    }


def _write_solves(file: Any, table: SolveTable) -> None:
    solves = file.create_group("solves")
    solves["about"] = json.dumps({"constants": table.constants, "output_name": table.output_name})
    for number, (origin, batch) in enumerate(table.lasting()):
        group = solves.create_group(f"{number:05d}")
        group["about"] = json.dumps(origin._asdict() | {"inputs": batch.inputs, "outputs": batch.outputs})
        group["digests"], group["rows"] = batch.digests, batch.rows


def _read_solves(solves: Any) -> SolveTable:
    table = SolveTable(**json.loads(solves["about"][()]))
    for group in (solves[name] for name in sorted(set(solves) - {"about"}, key=int)):
        about = json.loads(group["about"][()])
        names = tuple(about.pop("inputs")), tuple(about.pop("outputs"))
        table.add(Origin(**about), SolveBatch(*names, group["digests"][()], group["rows"][()]))
    return table


def _with_infinities(artifacts: Artifacts) -> Artifacts:
    if "values" not in (kept := artifacts.get("outputs", {})):
        return artifacts
    values = np.array(kept["values"], dtype=float).tolist()
    return artifacts | {"outputs": kept | {"values": [spelled(value) for value in values]}}


def _store_datasets(store: SummaryStore) -> dict[str, Any]:
    rows = [(_NODE, start, start + node.samples, node) for start, node in store.nodes.items()]
    for start, block in store.open.items():
        rows.append((_SETTLED, start, block.stop, block.settled))
        rows += [(_LATE, start, index, summary) for index, summary in block.late.items()]
    summaries = [row[3] for row in rows]
    deferred = [(start, w.index, w.level, w.state) for start, b in store.open.items() for w in b.deferred.values()]
    tables = {
        "pieces": np.array(
            [(*row[:3], s.samples, len(s.kept), len(s.first_unsolved)) for row, s in zip(rows, summaries, strict=True)]
        ),
        "moments": np.array([summary.moments.table for summary in summaries]),
        "replicas": np.array([summary.replicas for summary in summaries]),
        "work": np.array([summary.work for summary in summaries]),
        "kept": np.concatenate([summary.kept for summary in summaries]),
        "failures": np.concatenate([summary.first_unsolved for summary in summaries]),
        "waiting": np.array([(*row[:3], len(row[3])) for row in deferred], dtype=np.int64).reshape(-1, 4),
        "states": np.array([value for row in deferred for value in row[3]], dtype=np.float64),
    }
    if failing := [summary.failing for summary in summaries if len(summary.failing)]:
        tables |= {"failing": np.concatenate(failing), "failing_counts": np.array([len(s.failing) for s in summaries])}
    return tables


def decode(image: bytes) -> Record:
    """Read a record from the image of an HDF5 file."""
    import h5py

    with h5py.File(io.BytesIO(image), "r") as file:
        documents = {name: json.loads(item[()]) for name, item in file.items() if isinstance(item, h5py.Dataset)}
        streams = [
            (dict(group.attrs), {name: dataset[()] for name, dataset in group.items()})
            for group in file["streams"].values()
        ]
        solves = _read_solves(file["solves"]) if "solves" in file else SolveTable()
        migrations.upgrade(int(file.attrs["format_version"]), documents, streams)
    return Record(
        segments=documents.pop("sittings"),
        artifacts=documents.pop("exhibits"),
        result=result_from(documents.pop("result")),
        stores={StreamKey(a["scope"], a["key"]): _store(datasets, bool(a["coarse"])) for a, datasets in streams},
        solves=solves,
        **documents,
    )


def _split(table: Array, lengths: Any) -> list[Array]:
    return np.split(table, np.cumsum(lengths))[:-1]


def _store(tables: dict[str, Any], large_batches: bool) -> SummaryStore:
    store, pieces, deferred = SummaryStore(large_batches), tables["pieces"], tables["waiting"]
    kept, failures = _split(tables["kept"], pieces[:, 4]), _split(tables["failures"], pieces[:, 5])
    failing = _split(tables.get("failing", failing_samples.NONE), tables.get("failing_counts", [0] * len(pieces)))
    for i, (kind, start, other, samples, _, _) in enumerate(pieces.tolist()):
        moments = Moments(tables["moments"][i])
        summary = Summary(samples, moments, tables["replicas"][i], tables["work"][i], kept[i], failures[i], failing[i])
        if kind == _NODE:
            store.nodes[start] = summary
        elif kind == _SETTLED:
            store.open[start] = OpenBlock(other, summary, {})
        else:
            store.open[start].late[other] = summary
    for (start, index, level, _), state in zip(
        deferred.tolist(), _split(tables["states"], deferred[:, 3]), strict=True
    ):
        store.open[start].deferred[index] = DeferredSolve(index, level, tuple(state.tolist()))
    return store


def is_foreign_hdf5(path: Any) -> bool:
    """Say whether this is a sound HDF5 file that some other program wrote."""
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as file:
            return bool(str(file.attrs.get("format")) != FORMAT)
    except Exception:
        return False
