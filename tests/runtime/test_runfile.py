import errno
import json
import os
import shutil
import threading

import h5py
import numpy as np
import pytest

import hpcmlmc
from hpcmlmc import Study
from hpcmlmc.runtime.storage import lock, runfile
from hpcmlmc.runtime.storage.hdf5 import VERSION
from hpcmlmc.runtime.storage.loading import read_record
from hpcmlmc.runtime.storage.lock import Lock
from tests import known
from tests.harness import ROOT, Inline, numbers, run, study_of, write_study

STUDY, _ = known.hierarchy("smooth", type="mlmc", rel_tol=0.05)
FIXTURES = ROOT / "tests" / "fixtures"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def test_a_finished_run_is_loaded_and_resumed_without_a_solve(path):
    result, executor = run(STUDY, path), Inline()
    assert hpcmlmc.load(path).to_dict() == result.to_dict()
    assert numbers(hpcmlmc.run(STUDY, path, executor)) == numbers(result)
    assert not executor.tasks
    assert sorted(item.name for item in path.parent.iterdir()) == ["run.h5", "run.h5.previous"]


def test_the_file_is_plain_hdf5_with_no_pickles(path):
    run(STUDY, path)
    with h5py.File(path) as file:
        assert (file.attrs["format"], file.attrs["format_version"]) == ("hpcmlmc-run", VERSION)
        assert json.loads(file["study"][()])["method"]["theta"] == 0.5
        assert json.loads(file["versions"][()])["numpy"] == np.__version__
        assert {table.dtype.kind for stream in file["streams"].values() for table in stream.values()} == {"f", "i"}


def test_a_tighter_tolerance_goes_on_from_the_samples_that_are_there(path):
    tight, resumed, fresh = STUDY | {"method": {"type": "mlmc", "rel_tol": 0.03}}, Inline(), Inline()
    loose = run(STUDY, path)
    assert numbers(hpcmlmc.run(tight, path, resumed)) == numbers(hpcmlmc.run(tight, None, fresh))
    assert fresh.samples - resumed.samples == sum(row.samples for row in loose.levels) + 1  # the nominal solve


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 2}, "seed was 1 and is now 2"),
        ({"model.inputs.x.std": 2.0}, "model.inputs.x.std was 1.0 and is now 2.0"),
        ("model.py", "source model.py has changed"),
        ("part.py", "source part.py has changed"),
    ],
)
def test_a_changed_study_is_refused_by_name(change, named, path, monkeypatch):
    monkeypatch.delitem(os.sys.modules, "part", raising=False)
    monkeypatch.syspath_prepend(path.parent)
    (path.parent / "part.py").write_text("def scale(x): return 2 * x\n")
    study = write_study(path.parent, "from part import scale\ndef f(level, x, y): return scale(x)")
    run(study, path)
    before = path.read_bytes()
    if isinstance(change, str):
        with (path.parent / change).open("a") as file:
            file.write("\nfactor = 3\n")
    with pytest.raises(ValueError, match=named):
        run(Study.from_file(study, {} if isinstance(change, str) else change), path)
    assert path.read_bytes() == before


def test_a_function_from_a_notebook_is_known_by_its_code_and_its_data(path):
    def study(scale):
        return study_of(lambda level, x, y: scale[0] * x)

    run(study(np.array([1.0])), path)
    run(study(np.array([1.0])), path)
    with pytest.raises(ValueError, match="has changed"):
        run(study(np.array([2.0])), path)


def test_more_levels_and_a_moved_folder_are_no_change(tmp_path):
    (tmp_path / "a").mkdir()
    study = write_study(tmp_path / "a", "def f(level, x, y): return x + 4.0**-level", max_level=1)
    assert not run(study, tmp_path / "a" / "run.h5").converged
    moved = (tmp_path / "a").rename(tmp_path / "b")
    assert run(Study.from_file(moved / "study.toml", {"model.max_level": 6}), moved / "run.h5").converged


def flip(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


DAMAGE = {
    "cut off": lambda data: data[: len(data) // 2],
    "emptied": lambda data: b"",
    "one bit": lambda data: flip(data, len(data) * 2 // 3),
    "its mark": lambda data: flip(data, 0),
    "its version": lambda data: flip(data, 12),
    "zeroed": lambda data: bytes(len(data)),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_kept_and_the_previous_one_is_used(damage, path):
    expected = numbers(run(STUDY, path))
    run(STUDY, path)
    path.write_bytes(broken := DAMAGE[damage](path.read_bytes()))
    assert "damaged" in hpcmlmc.load(path).warnings[-1]
    executor = Inline()
    resumed = hpcmlmc.run(STUDY, path, executor)
    assert (numbers(resumed), executor.tasks) == (expected, [])
    assert "damaged-1" in resumed.warnings[-1]
    assert path.with_suffix(".h5.damaged-1").read_bytes() == broken
    assert hpcmlmc.load(path.with_suffix(".h5.previous")).converged


def test_a_damaged_file_with_no_sound_previous_one_is_left_alone(path):
    run(STUDY, path)
    path.with_suffix(".h5.previous").unlink()
    path.write_bytes(broken := path.read_bytes()[:-1])
    with pytest.raises(ValueError, match="is damaged"):
        run(STUDY, path)
    assert path.read_bytes() == broken


@pytest.mark.parametrize("after_a_run", [False, True])
def test_an_hdf5_file_that_is_not_ours_is_never_overwritten(after_a_run, path):
    if after_a_run:
        run(STUDY, path)
        path.unlink()
    with h5py.File(path, "w") as file:
        file["measurements"] = [1.0, 2.0]
    before = path.read_bytes()
    with pytest.raises(ValueError, match="not an hpcmlmc run file"):
        run(STUDY, path)
    assert path.read_bytes() == before


def test_a_deleted_run_starts_afresh(path):
    run(STUDY, path)
    path.unlink()
    assert run(STUDY | {"seed": 2}, path).converged
    assert read_record(path.with_suffix(".h5.previous")).study["seed"] == 2


def test_a_newer_format_is_refused(path):
    run(STUDY, path)
    path.write_bytes(runfile.seal(bytearray(path.read_bytes()), VERSION + 1))
    with pytest.raises(ValueError, match="newer hpcmlmc"):
        run(STUDY, path)


@pytest.mark.parametrize("good_writes", [0, 1])
def test_a_full_disk_leaves_the_last_good_file_and_says_so(good_writes, path, monkeypatch):
    loose, writes = run(STUDY, path), iter(range(2 * good_writes))

    def sync(_):
        if next(writes, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", sync)
    with pytest.raises(RuntimeError, match="No space left on device. The last good checkpoint is still there"):
        run(STUDY | {"method": {"type": "mlmc", "rel_tol": 0.03}}, path)
    assert hpcmlmc.load(path).progress == loose.progress
    assert not path.with_suffix(".h5.new").exists()


def test_a_second_job_is_refused(path):
    with Lock(path), pytest.raises(ValueError, match=f"in use by another run .*process {os.getpid()}"):
        run(STUDY, path)


def test_a_job_on_another_node_holds_the_lock_only_while_it_lives(path, monkeypatch):
    monkeypatch.setattr(lock, "_BEAT", 0.02)
    remote = Lock(path)
    remote._holder["machine"] = "node17"
    remote.__enter__()
    with pytest.raises(ValueError, match="on node17"), Lock(path, silence=60):
        pass
    remote._released.set()  # as if killed: the file stays
    remote._heart.join()
    with Lock(path, silence=0.3), pytest.raises(RuntimeError, match="taken over"):
        remote.check()
    assert not any(thread is remote._heart for thread in threading.enumerate())


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_each_format_version_opens_whole_and_resumes(version, tmp_path):
    for name in (f"format-{version}.h5", "fixture.toml", "fixture_model.py"):
        shutil.copy(FIXTURES / name, tmp_path)
    path, expected = tmp_path / f"format-{version}.h5", json.loads((FIXTURES / f"format-{version}.json").read_text())
    record = read_record(path)
    assert {key: record.result.to_dict()[key] for key in expected} == expected
    assert any(store.open for store in record.stores.values())

    resumed, fresh = Inline(), Inline()
    result = hpcmlmc.run(tmp_path / "fixture.toml", path, resumed)
    assert result.estimate == pytest.approx(hpcmlmc.run(tmp_path / "fixture.toml", None, fresh).estimate, rel=1e-12)
    assert sum(task.stop - task.start for task in resumed.tasks) < sum(task.stop - task.start for task in fresh.tasks)


def test_the_kept_solves_of_format_2_are_those_of_its_model():
    solves = hpcmlmc.load(FIXTURES / "format-2.h5").solves()
    assert len(solves["level"]) > 2000
    assert solves["output"] == pytest.approx(solves["capacity"] - solves["load"] + 30 * (-0.4) ** solves["level"])
