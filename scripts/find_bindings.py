"""Print the folders that hold this Python's mpi4py, petsc4py and slepc4py; fail if it cannot serve hpcmlmc."""

import importlib.util
import os
import sys
from pathlib import Path

if sys.version_info[:2] < (3, 11) or importlib.util.find_spec("ensurepip") is None:
    sys.exit("needs Python 3.11 with venv")

# Debian keeps the bindings in versioned folders, which only its -dev packages put on the path.
for library in ("petsc", "slepc"):
    found = Path(f"/usr/lib/{library}dir").glob("*/*-real/lib/python3/dist-packages")
    if Path(sys.base_prefix) == Path("/usr"):
        sys.path += [str(folder) for folder in sorted(found, reverse=True)]

modules = {name: importlib.import_module(name) for name in ("mpi4py", "petsc4py", "slepc4py")}

# Bindings of another PETSc than the loaded module's would also bring another MPI than the cluster's.
if "--for-petsc-dir" in sys.argv:
    built_for = modules["petsc4py"].get_config()["PETSC_DIR"]
    if Path(built_for).resolve() != Path(os.environ["PETSC_DIR"]).resolve():
        sys.exit(f"its petsc4py was built for {built_for}")

print(*dict.fromkeys(Path(module.__file__).parents[1] for module in modules.values()), sep="\n")
