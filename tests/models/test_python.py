import math
import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import pytest

import hpcmlmc
from hpcmlmc import Study
from tests.harness import numbers, run, study_of

METHOD = {"type": "mlmc", "abs_tol": 0.05}


def test_a_function_of_one_sample_gives_the_bits_of_a_vectorised_one():
    def scalar(level, x, y):
        return (x if x > 0 else 0.0) + math.ldexp(y, -2 * level)

    def vectorised(level, x, y):
        return x.clip(0) + y * 4.0**-level

    keys = {"max_level": 4, "seconds_per_solve": 1e-6}
    assert numbers(run(study_of(scalar, vectorised=False, **keys))) == numbers(run(study_of(vectorised, **keys)))
    with pytest.raises(RuntimeError, match="model.vectorised = false"):
        run(study_of(lambda level, x, y: math.exp(x[0])))
    with pytest.raises(RuntimeError, match="does not take arrays.*model.vectorised = false"):
        run(study_of(lambda level, x, y: x if x > 0 else y))


def test_a_function_may_change_its_arguments():
    def greedy(level, x, y):
        x += 4.0**-level
        return x

    assert numbers(run(study_of(greedy, max_level=4))) == numbers(
        run(study_of(lambda level, x, y: x + 4.0**-level, max_level=4))
    )


SERIES = '''
import numpy as np

class Series:
    """Each level adds a term, with a normal of its own."""

    error_ratio = 4.0

    def __init__(self, max_level):
        self.max_level = max_level

    def dimension(self, level):
        return level + 1

    def cost(self, level):
        return 1e-6 * 2**level

    def evaluate(self, level, normals):
        assert normals.shape[1] == level + 1
        return (normals**2 * 4.0 ** -np.arange(level + 1)).sum(axis=1)
'''


def test_a_users_class_from_a_file_and_from_a_script_without_a_main_guard(tmp_path):
    (tmp_path / "series.py").write_text(SERIES)
    model = {"type": "class", "factory": f"{tmp_path}/series.py:Series", "arguments": {"max_level": 6}}
    result = run(Study(model=model, quantity={"type": "mean"}, method=METHOD))
    assert abs(result.estimate - 4 / 3) < 3 * result.rmse

    call = f"hpcmlmc.run(hpcmlmc.Study(model=Series(6), quantity={{'type': 'mean'}}, method={METHOD}), 'run.h5')"
    (tmp_path / "script.py").write_text(f"{SERIES}\nimport hpcmlmc\nprint({call}.estimate)")
    for _ in range(2):  # the second resumes, so the object is recognised in another process
        done = subprocess.run(
            [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=120, env=os.environ
        )
        assert (done.stdout, done.stderr) == (f"{result.estimate}\n", "")


def test_a_closure_runs_on_the_standard_librarys_process_pool():
    shift = 3.0
    study = study_of(lambda level, x, y: x + shift)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        assert numbers(hpcmlmc.run(study, executor=executor)) == numbers(run(study))
        assert executor.submit(abs, -1).result() == 1  # it is still the caller's to use


def test_an_object_that_is_no_model_is_told_what_it_lacks():
    class Half:
        max_level, error_ratio = 0, None

    with pytest.raises(ValueError, match="Half has no dimension, cost, evaluate"):
        Study(model=Half(), quantity={"type": "mean"}, method=METHOD)
