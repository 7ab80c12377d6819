"""Stops, crashes and kills of real processes, with and without MPI."""

import json
import os
import random
import signal
import time

import psutil
import pytest

import hpcmlmc
from tests.harness import below, cli, cli_json, family, is_alive, long, numbers, run, started, wait_for, write_study

# A solve takes PACE seconds, and ten minutes on level 2 while the file `stall` exists.
MODEL = """
    def f(level, x, y):
        if level == 2 and os.path.exists("stall"):
            open("stalled", "w").close()
            time.sleep(600)
        time.sleep(float(os.environ.get("PACE", 0)) * len(x))
        return x + (-0.4) ** level * (1 + y / 2)
"""
KEYS = {"max_level": 8, "error_ratio": 2.5, "seconds_per_solve": 0.01}
EVERYWHERE = pytest.mark.parametrize("ranks", [None, 1, 3])


@pytest.fixture
def study(tmp_path):
    return write_study(tmp_path, MODEL, **KEYS)


def check_stop_and_resume(stopped, study, ranks):
    assert (stopped["state"], stopped["converged"]) == ("stopped", False)
    assert stopped["rmse"] > stopped["tolerance"]
    assert abs(stopped["estimate"]) < 3 * stopped["rmse"]
    assert hpcmlmc.load(study.parent / "study.h5").estimate == stopped["estimate"]
    (study.parent / "stall").unlink()
    assert numbers(cli_json("run", study, cwd=study.parent, ranks=2 if ranks is None else None)) == numbers(run(study))


@pytest.mark.parametrize("ranks", [long(None), 3])
def test_a_wall_time_ends_a_run_with_long_solves_in_flight(ranks, study, tmp_path):
    (tmp_path / "stall").touch()
    done = cli("run", study, "--walltime", "15s", "--json", cwd=tmp_path, ranks=ranks, status=75, timeout=90)
    check_stop_and_resume(json.loads(done.stdout), study, ranks)


@pytest.mark.parametrize(
    ("ranks", "number"),
    [long(None, "SIGUSR1"), (None, "SIGINT"), long(None, "SIGTERM"), long(1, "SIGUSR1"), (3, "SIGUSR1")],
)
def test_a_signal_stops_a_run_during_which_status_works_and_a_second_job_is_refused(ranks, number, study, tmp_path):
    (tmp_path / "stall").touch()
    args = "run", study, "--checkpoint-interval", "0.1s", "--json"
    with started(*args, cwd=tmp_path, ranks=ranks, start_new_session=True) as process:
        wait_for((tmp_path / "stalled").exists)
        members = family(process)
        if number == "SIGINT":
            assert cli_json("status", "study.h5", cwd=tmp_path)["state"] == "running"
            assert "in use by another run" in cli("run", study, cwd=tmp_path, status=2).stderr
        (os.kill if ranks else os.killpg)(process.pid, getattr(signal, number))  # a terminal signals the whole group
        out, err = process.communicate(timeout=60)
    assert process.returncode == 75, err
    assert "Traceback" not in err
    wait_for(lambda: not any(map(is_alive, members)))
    check_stop_and_resume(json.loads(out), study, ranks)


@EVERYWHERE
def test_an_exception_on_a_worker_ends_the_job_over_the_heads_of_long_solves(ranks, tmp_path):
    source = """
        import threading
        class Odd(Exception):
            def __init__(self):
                super().__init__("mesh inverted")
                self.lock = threading.Lock()  # so that it cannot be pickled
        def f(level, x, y):
            if level == 2:
                try:
                    os.mkdir("first")
                except FileExistsError:
                    raise Odd() from None
                time.sleep(int(os.environ["OTHERS"]) * 600)
            return x + 2.0**-level
    """
    study, env = write_study(tmp_path, source, max_level=4), os.environ | {"OTHERS": str(int(ranks != 1))}
    workers = [] if ranks else ["--workers", 2]
    err = cli("run", study, *workers, cwd=tmp_path, ranks=ranks, status=1, timeout=90, env=env).stderr
    for part in ('model.py", line', "on level 2 failed: Odd: mesh inverted", "saved in study.h5", "--sample level-2:"):
        assert part in err
    assert hpcmlmc.load(tmp_path / "study.h5").levels[0].samples >= 32


@pytest.mark.validate
def test_compiled_code_that_ignores_its_time_limit_is_a_failed_sample(tmp_path):
    source = """
        import signal
        def f(level, x, y):
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])
            time.sleep(600)
    """
    study = write_study(tmp_path, source, failures={"time_limit": 0.1, "retries": 0})
    err = cli("run", study, cwd=tmp_path, status=1, timeout=90).stderr
    assert 'model.py", line' in err
    assert "failed: it passed its time limit of 0.1 s." in err


def survive_kills(folder, seed, kills):
    """Kill a run again and again, then let it finish. Returns how many kills came during a write."""
    chance, path, writing = random.Random(seed), folder / "study.h5", 0
    method = {"type": "mlmc-sr", "rel_tol": 0.15}
    study = write_study(folder, MODEL, quantity=below(-1.0), method=method, seed=seed, **KEYS)
    progress, args = -1, ("run", study, "--checkpoint-interval", "0.01s")
    for kill in range(kills):
        ranks = chance.choice([None, 2, 3, 5])
        with started(*args, cwd=folder, ranks=ranks, env=os.environ | {"PACE": "0.02"}) as process:
            wait_for(lambda: path.exists() and hpcmlmc.load(path).progress > progress)  # noqa: B023
            time.sleep(chance.uniform(0, 0.8))
            members = family(process)
            controller = psutil.Process(json.loads((folder / "study.h5.lock").read_text())["pid"])
            if kill % 3 == 0:
                new, deadline = str(folder / "study.h5.new"), time.monotonic() + 20
                while not os.access(new, os.F_OK) and time.monotonic() < deadline:
                    pass
            others = [rank for rank in members[0].children() if rank != controller] if ranks else []
            (chance.choice(others) if others and kill % 3 == 1 else controller).kill()
            process.communicate(timeout=60)
        assert process.returncode != 0
        wait_for(lambda: not any(map(is_alive, members)))  # noqa: B023
        writing += kill % 3 == 0 and (folder / "study.h5.new").exists()
        saved = hpcmlmc.load(path)
        assert saved.progress > progress
        assert not any("damaged" in warning for warning in saved.warnings)
        progress = saved.progress
    assert numbers(cli_json(*args, cwd=folder, ranks=chance.choice([None, 2, 3]))) == numbers(run(study))
    return writing


def test_a_few_kills_lose_nothing(tmp_path):
    survive_kills(tmp_path, 0, 2)


@pytest.mark.validate
def test_a_hundred_kills_lose_nothing(tmp_path_factory):
    writing = sum(survive_kills(tmp_path_factory.mktemp("kills"), seed, 10) for seed in range(1, 11))
    print(f"100 kills, of which {writing} left a half-written checkpoint behind")
    assert writing > 0
