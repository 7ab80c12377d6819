import math
import time

import pytest

from hpcmlmc.runtime.stopping import Stopper, parse_time, slurm_time_left


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90s", 90), ("0.5s", 0.5), ("45m", 2700), ("1h30m", 5400), ("2d", 172_800), ("30", 1800), ("10:30", 630),
     ("4:00:05", 14_405), ("1-12", 129_600), ("1-00:30", 88_200), ("1-01:01:01", 90_061)],
)  # fmt: skip
def test_times_as_people_and_slurm_write_them(text, seconds):
    assert parse_time(text) == seconds


@pytest.mark.parametrize("text", ["", "0", "-5s", "soon", "1:2:3:4", "UNLIMITED"])
def test_what_is_no_time_is_refused(text):
    with pytest.raises(ValueError, match="not a length of time"):
        parse_time(text)


def test_slurms_end_time_comes_from_the_environment_or_else_from_squeue(tmp_path, monkeypatch):
    (tmp_path / "squeue").write_text("#!/bin/sh\necho '41 UNLIMITED'\necho '42 1:00:00'\n")
    (tmp_path / "squeue").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("SLURM_JOB_ID", "41")
    assert slurm_time_left() == math.inf
    monkeypatch.setenv("SLURM_JOB_ID", "42")
    assert slurm_time_left() == 3600
    assert Stopper().reason() is None
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time())))
    assert "Slurm job" in Stopper(walltime=1000).reason()
