"""A real Slurm of three nodes and a head, each a host of its own. It needs no system service and touches none."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import pytest

from tests.slurm import hosts
from tests.slurm.sleeper import MODEL, STUDY

JOBSCRIPTS = Path(__file__).parents[2] / "jobscripts"
PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "srun", "mpirun", "ip", "unshare", "nsenter")
NODES = ("node1", "node2", "node3")

# The nodes claim more than the machine has: their ranks mostly sleep. A short cred_expire shortens the delay of a
# requeue, and SlurmdTimeout, which is 300 s by default, the time until a silent node is taken for dead.
CONFIGURATION = """\
ClusterName=test
SlurmctldHost=head
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/local/spool
SlurmctldPidFile={folder}/local/slurmctld.pid
SlurmdPidFile={folder}/local/slurmd.pid
TmpFS={folder}/local
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
SlurmdTimeout=30
ReturnToService=2
KillWait=5
MinJobAge=3600
NodeName=node[1-3] CPUs=4 RealMemory=32000
PartitionName=test Nodes=ALL Default=YES State=UP
"""


@dataclass(frozen=True)
class Slurm:
    folder: Path
    environment: dict[str, str]
    hosts: dict[str, "hosts.Host"] = field(default_factory=dict)

    def call(self, *command: object, cwd: Path | None = None, **variables: str) -> str:
        words = self.hosts["head"].command(*command, cwd=cwd)
        done = subprocess.run(
            words, env=self.environment | variables, capture_output=True, text=True, timeout=120,
            stdin=subprocess.DEVNULL,
        )  # fmt: skip
        assert done.returncode == 0, f"{command}: {done.stderr}"
        return done.stdout.strip()

    def wait_for(self, what: str, happened: Callable[[], object], seconds: float = 300) -> None:
        deadline = time.monotonic() + seconds
        while not happened():
            if time.monotonic() > deadline:
                logs = "\n".join(f"{log.name}:\n{log.read_text()[-2000:]}" for log in self.folder.glob("*.log"))
                pytest.fail(f"Waited {seconds} s for {what}.\n{logs}")
            time.sleep(0.5)

    def submit(
        self, script: str, *arguments: object, cwd: Path, options: tuple[str, ...] = (), **variables: str
    ) -> str:
        """The id of a job that runs one of the shipped scripts, on three ranks unless the options say otherwise."""
        command = ("sbatch", "--parsable", "--ntasks=3", *options, JOBSCRIPTS / script, *arguments)
        return self.call(*command, cwd=cwd, **variables)

    def show(self, job: str) -> dict[str, str]:
        words = self.call("scontrol", "--oneliner", "show", "job", job).split()
        return dict(word.split("=", 1) for word in words if "=" in word)

    def finish(self, job: str) -> dict[str, str]:
        """What Slurm knows of a job once it has left the queue for good, with its output under "Log"."""
        try:
            self.wait_for(f"the end of job {job}", lambda: not self.call("squeue", "--noheader", "--jobs", job))
        finally:
            fields = self.show(job)
            log = (Path(fields["WorkDir"]) / f"slurm-{job}.out").read_text()
            print(log)
        return fields | {"Log": log}

    @contextmanager
    def waiting_for_silent_nodes(self, seconds: int) -> Iterator[None]:
        file = self.folder / "slurm.conf"
        usual = file.read_text()
        file.write_text(re.sub(r"SlurmdTimeout=\d+", f"SlurmdTimeout={seconds}", usual))
        self.call("scontrol", "reconfigure")
        try:
            yield
        finally:
            file.write_text(usual)
            self.call("scontrol", "reconfigure")

    def boot_nodes(self) -> None:
        """Start the nodes that are not running, and wait until all are idle."""
        for name in NODES:
            if name not in self.hosts or not self.hosts[name].is_up:
                self.hosts[name] = hosts.Host(name, self.folder, self.hosts["head"])
                self.hosts[name].start("slurmd", "-D", "-b", environment=self.environment)
        self.wait_for("idle nodes", lambda: self.call("sinfo", "--noheader", "--format=%t") == "idle", 120)


def job_environment(folder: Path) -> dict[str, str]:
    # Nothing may point the clients at a real cluster, and the other tests' settings keep Open MPI on one host.
    foreign = ("SLURM", "SBATCH_", "SCANCEL_", "SCONTROL_", "SINFO_", "SQUEUE_", "HPCMLMC_", "OMPI_")
    return {name: value for name, value in os.environ.items() if not name.startswith(foreign)} | {
        "PATH": f"{os.environ['PATH']}:/usr/sbin",
        "TMPDIR": str(folder / "local"),
        "SLURM_CONF": str(folder / "slurm.conf"),
        "HPCMLMC_JOBSCRIPTS": str(JOBSCRIPTS),
        "HPCMLMC_VENV": sys.prefix,
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "OMPI_MCA_hwloc_base_binding_policy": "none",
        "OMPI_MCA_mpi_yield_when_idle": "1",
        "OMPI_MCA_btl": "self,vader,tcp",
        "OMPI_MCA_btl_vader_single_copy_mechanism": "none",
    }


@pytest.fixture(scope="session")
def cluster() -> Iterator[Slurm]:
    # Not under pytest's own folder: munge wants a short path to its socket that everyone may pass through.
    with tempfile.TemporaryDirectory(prefix="hpcmlmc-slurm-") as name:
        folder = Path(name)
        folder.chmod(0o755)
        slurm = Slurm(folder, job_environment(folder))
        if missing := [name for name in PROGRAMS if not shutil.which(name, path=slurm.environment["PATH"])]:
            pytest.fail(f"These programs are missing: {', '.join(missing)}. `make test-slurm` installs them.")
        hosts.prepare(folder)
        (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder))
        # The hosts see no control groups, and only this plugin starts without them.
        (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        (folder / "state").mkdir()
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
        options = [f"--{option}={folder}/munge.{suffix}" for option, suffix in files.items()]
        try:
            head = slurm.hosts["head"] = hosts.Host("head", folder)
            head.start("munged", "--foreground", *options, environment=slurm.environment)
            slurm.wait_for("munged", (folder / "munge.socket").exists, 20)
            head.start("slurmctld", "-D", environment=slurm.environment)
            yield slurm
        finally:
            for host in reversed(slurm.hosts.values()):
                if host.is_up:
                    host.kill()


@pytest.fixture
def slurm(cluster: Slurm) -> Iterator[Slurm]:
    cluster.boot_nodes()
    yield cluster
    cluster.call("scancel", "--partition=test")
    cluster.wait_for("an empty queue", lambda: not cluster.call("squeue", "--noheader"), 120)


@pytest.fixture
def folder(tmp_path: Path) -> Path:
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path
