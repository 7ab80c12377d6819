"""Set-up against a PETSc that cannot serve. `make test-bindings` compiles against real ones."""

import os
import shutil
import subprocess
import sys

import petsc4py
import pytest

from hpcmlmc import Study, _petsc
from hpcmlmc._errors import StudyError, Unavailable
from hpcmlmc.fem.solvers.backends import open_solver
from tests.harness import CONFIGS, ROOT

PANEL = CONFIGS / "panel.toml"


def headers(folder, petsc="3.22", slepc="3.22", uses=("REAL_DOUBLE",), variant=""):
    """The lines of an installation's headers that say what it is."""
    (folder / variant / "include").mkdir(parents=True)
    (folder / "include").mkdir(exist_ok=True)
    (folder / variant / "include/petscconf.h").write_text("".join(f"#define PETSC_USE_{use} 1\n" for use in uses))
    for name, release in {"PETSC": petsc, "SLEPC": slepc}.items():
        major, minor = release.split(".")
        text = f"#define {name}_VERSION_MAJOR {major}\n#define {name}_VERSION_MINOR {minor}\n"
        (folder / f"include/{name.lower()}version.h").write_text(text)


@pytest.fixture
def built_for(monkeypatch):
    def point_at(folder, variant=""):
        monkeypatch.setattr(petsc4py, "get_config", lambda: {"PETSC_DIR": str(folder), "PETSC_ARCH": variant})
        _petsc.wrong_numbers.cache_clear()

    yield point_at
    _petsc.wrong_numbers.cache_clear()


@pytest.mark.parametrize("variant", ["", "arch-opt"])
@pytest.mark.parametrize(
    ("uses", "named"), [(("COMPLEX", "REAL_DOUBLE"), "complex numbers"), (("REAL_SINGLE",), "another precision")]
)
def test_a_petsc_for_other_numbers_is_passed_over_or_refused(uses, named, variant, built_for, tmp_path):
    headers(tmp_path / "other", uses=uses, variant=variant)
    built_for(tmp_path / "other", variant)
    assert Study.from_file(PANEL).to_dict()["model"]["solver"] == "scipy"
    with pytest.raises(StudyError, match=f'model.solver is "slepc", but this PETSc is built for {named}'):
        Study.from_file(PANEL, {"model.solver": "slepc"})

    headers(tmp_path / "real", variant=variant)
    built_for(tmp_path / "real", variant)
    assert Study.from_file(PANEL).to_dict()["model"]["solver"] == "slepc"


def test_debians_complex_petsc_is_known_without_its_headers(built_for, tmp_path):
    built_for(tmp_path / "x86_64-linux-gnu-complex")
    assert Study.from_file(PANEL).to_dict()["model"]["solver"] == "scipy"


def test_a_petsc_that_does_not_load_is_no_fault_of_a_sample(monkeypatch):
    monkeypatch.setitem(sys.modules, "hpcmlmc.fem.solvers.slepc", None)
    with pytest.raises(Unavailable, match="Load the modules"):
        open_solver("slepc", None)


@pytest.mark.parametrize(
    ("installation", "variables", "message"),
    [
        ({"petsc": "3.17", "slepc": "3.17"}, {}, "PETSc 3.17 is too old"),
        ({"slepc": "3.21"}, {}, "SLEPc 3.21 does not belong to PETSc 3.22"),
        ({"uses": ("COMPLEX", "REAL_DOUBLE")}, {}, "not built for real numbers"),
        ({"variant": "arch-opt"}, {}, "Set PETSC_ARCH"),
        ({}, {"PYTHON": "false"}, "older than 3.11"),
        ({}, {"SLEPC_DIR": ""}, "also needs SLEPC_DIR"),
    ],
)
def test_make_env_says_what_is_wrong_with_the_modules_before_it_compiles(installation, variables, message, tmp_path):
    """The PATH has no launcher, so the bindings of this machine are of no use, and no package manager."""
    headers(tmp_path, **installation)
    (tmp_path / "bin").mkdir()
    for program in ("awk", "bash", "dirname", "false", "grep"):
        (tmp_path / "bin" / program).symlink_to(shutil.which(program))
    modules = {"PATH": str(tmp_path / "bin"), "MPICC": "false", "PETSC_DIR": str(tmp_path), "SLEPC_DIR": str(tmp_path)}
    done = subprocess.run(
        [ROOT / "scripts/setup.sh", tmp_path / "venv"], env=modules | variables, capture_output=True, text=True
    )
    assert done.returncode == 1
    assert message in done.stderr
    assert not (tmp_path / "venv").exists()


def test_bindings_of_another_petsc_than_the_loaded_one_are_passed_over(tmp_path):
    def status(folder):
        command = [sys.executable, ROOT / "scripts/find_bindings.py", "--for-petsc-dir"]
        return subprocess.run(command, env=os.environ | {"PETSC_DIR": str(folder)}, capture_output=True).returncode

    assert (status(petsc4py.get_config()["PETSC_DIR"]), status(tmp_path)) == (0, 1)
