"""pytest-mpi tests of the Python interface. test_mpi.py starts them under mpirun."""

import numpy as np
import pytest

import hpcmlmc
from tests import known
from tests.harness import numbers, run, study_of

pytestmark = pytest.mark.mpi(min_size=2)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("offset", {"type": "mlmc"}),
        ("smooth", {"type": "mc", "sampling": "sobol"}),
        ("rare, alternating", {"type": "mlmc-sr"}),
        ("rare", {"type": "importance", "sampling": "sobol", "extrapolate": True}),
    ],
)
def test_every_rank_gets_the_serial_answer(name, method):
    study, _ = known.hierarchy(name, **method)
    assert numbers(hpcmlmc.run(study)) == numbers(run(study))


def test_every_rank_gets_the_error():
    with pytest.raises(ValueError, match="method.rel_tol"):
        hpcmlmc.run(study_of(known.smooth, method={"type": "mc", "rel_tol": -1}))
    with pytest.raises(RuntimeError, match="returned nan"):
        hpcmlmc.run(study_of(lambda level, x, y: x * np.nan))
