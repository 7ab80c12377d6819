"""Print the folders that hold this Python's mpi4py, petsc4py and slepc4py; fail if it cannot serve hpcmlmc."""

import importlib.util
import sys
from pathlib import Path

if sys.version_info[:2] < (3, 11) or importlib.util.find_spec("ensurepip") is None:
    sys.exit("needs Python 3.11 with venv")

# Debian keeps the bindings in versioned folders, which only its -dev packages put on the path.
for library in ("petsc", "slepc"):
    found = Path(f"/usr/lib/{library}dir").glob("*/*-real/lib/python3/dist-packages")
    if Path(sys.base_prefix) == Path("/usr"):
        sys.path += [str(folder) for folder in sorted(found, reverse=True)]

folders = [Path(importlib.import_module(name).__file__).parents[1] for name in ("mpi4py", "petsc4py", "slepc4py")]
print(*dict.fromkeys(folders), sep="\n")
