"""What the compiler has made of the beam's inner loop."""

import re

import numba
import numpy as np

from hpcmlmc.models.beam import stepping


def vector_lanes():
    """The most doubles that one multiplication of the inner loop takes, if every offset has such multiplications."""
    compiled = numba.njit(error_model="numpy")(stepping.elastic_forces.py_func)  # a cached one keeps no code to read
    nodes = np.zeros((14, 64))
    compiled(nodes, nodes, nodes, 4, 16, 0, np.zeros(1))
    code = compiled.inspect_llvm(compiled.signatures[0])
    lanes = [int(count) for count in re.findall(r"fmul <(?:vscale x )?(\d+) x double>", code)]
    # Pairing one node's x and y would not do: the loop over nodes must be the one.
    return max(lanes) if "vector.body" in code and len(lanes) >= 28 else 1
