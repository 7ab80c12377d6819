"""A real Slurm of one node, with its own configuration, key and ports. It needs no system service and touches none."""

import getpass
import ipaddress
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import pytest

JOBSCRIPTS = Path(__file__).parents[2] / "jobscripts"
PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "scancel", "scontrol", "sinfo", "squeue", "mpirun")

# The node claims more than the machine has: its ranks only sleep. A short cred_expire shortens the delay of a requeue.
CONFIGURATION = """\
ClusterName=test
SlurmctldHost={host}({address})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
KillWait=5
MinJobAge=3600
NodeName={host} NodeAddr={address} CPUs=4 RealMemory=32000
PartitionName=test Nodes=ALL Default=YES State=UP
"""


@dataclass(frozen=True)
class Slurm:
    folder: Path
    environment: dict[str, str]

    def call(self, *command: object, cwd: Path | None = None, **variables: str) -> str:
        words = [str(word) for word in command]
        done = subprocess.run(
            words, cwd=cwd, env=self.environment | variables, capture_output=True, text=True, timeout=60
        )
        assert done.returncode == 0, f"{words}: {done.stderr}"
        return done.stdout.strip()

    def wait_for(self, what: str, happened: Callable[[], object], seconds: float = 240) -> None:
        deadline = time.monotonic() + seconds
        while not happened():
            if time.monotonic() > deadline:
                logs = "\n".join(f"{log.name}:\n{log.read_text()[-2000:]}" for log in self.folder.glob("*.log"))
                pytest.fail(f"Waited {seconds} s for {what}.\n{logs}")
            time.sleep(0.5)

    def submit(
        self, script: str, *arguments: object, cwd: Path, options: tuple[str, ...] = (), **variables: str
    ) -> str:
        """The id of a job that runs one of the shipped scripts on three ranks."""
        command = ("sbatch", "--parsable", "--ntasks=3", *options, JOBSCRIPTS / script, *arguments)
        return self.call(*command, cwd=cwd, **variables)

    def finish(self, job: str) -> dict[str, str]:
        """What Slurm knows of a job once it has left the queue for good, with its output under "Log"."""
        self.wait_for(f"the end of job {job}", lambda: not self.call("squeue", "--noheader"))
        words = self.call("scontrol", "--oneliner", "show", "job", job).split()
        fields = dict(word.split("=", 1) for word in words if "=" in word)
        log = next(Path(fields["WorkDir"]).glob(f"slurm-{job}.out")).read_text()
        print(log)
        return fields | {"Log": log}

    def cancel_all(self) -> None:
        self.call("scancel", "--partition=test")
        self.wait_for("an empty queue", lambda: not self.call("squeue", "--noheader"), 60)


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


@contextmanager
def daemon(slurm: Slurm, name: str, *arguments: str) -> Iterator[psutil.Popen]:
    with (slurm.folder / f"{name}.log").open("w") as log:
        process = psutil.Popen(
            [name, *arguments],
            env=slurm.environment,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            cwd=slurm.folder,
        )
    try:
        yield process
    finally:
        family = [process]
        with suppress(psutil.NoSuchProcess):
            family += process.children(recursive=True)
            process.terminate()
        for survivor in psutil.wait_procs(family, timeout=10)[1]:
            with suppress(psutil.NoSuchProcess):
                survivor.kill()


def listening(process: psutil.Process) -> list[str]:
    return [link.laddr.ip for link in process.net_connections("tcp") if link.status == psutil.CONN_LISTEN]


def job_environment(folder: Path) -> dict[str, str]:
    # Nothing may point the clients at a real cluster.
    foreign = ("SLURM", "SBATCH_", "SCANCEL_", "SCONTROL_", "SINFO_", "SQUEUE_", "HPCMLMC_")
    return {name: value for name, value in os.environ.items() if not name.startswith(foreign)} | {
        "PATH": f"{os.environ['PATH']}:/usr/sbin",
        "SLURM_CONF": str(folder / "slurm.conf"),
        "HPCMLMC_JOBSCRIPTS": str(JOBSCRIPTS),
        "HPCMLMC_VENV": sys.prefix,
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "OMPI_MCA_hwloc_base_binding_policy": "none",
    }


@pytest.fixture(scope="session")
def cluster() -> Iterator[Slurm]:
    with ExitStack() as stack:
        # Not under pytest's own folder: munge wants a short path to its socket that everyone may pass through.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="hpcmlmc-slurm-")))
        folder.chmod(0o755)
        slurm = Slurm(folder, job_environment(folder))
        if missing := [name for name in PROGRAMS if not shutil.which(name, path=slurm.environment["PATH"])]:
            pytest.fail(f"These programs are missing: {', '.join(missing)}. `make test-slurm` installs them.")
        host = socket.gethostname()
        # The daemons listen on the address of the machine's name, and no setting gives them another.
        if not ipaddress.ip_address(socket.gethostbyname(host)).is_loopback:
            pytest.fail(f"Slurm would listen beyond loopback, since {host} is not a loopback address in /etc/hosts.")

        settings = {"host": host.split(".")[0], "ports": free_ports(2), "user": getpass.getuser(), "folder": folder}
        (folder / "slurm.conf").write_text(CONFIGURATION.format(address=socket.gethostbyname(host), **settings))
        (folder / "state").mkdir()
        (folder / "spool").mkdir()
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))

        files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
        options = [f"--{option}={folder}/munge.{suffix}" for option, suffix in files.items()]
        stack.enter_context(daemon(slurm, "munged", "--foreground", *options))
        slurm.wait_for("munged", (folder / "munge.socket").exists, 20)
        for name in ("slurmctld", "slurmd"):
            process = stack.enter_context(daemon(slurm, name, "-D"))
            slurm.wait_for(name, lambda process=process: listening(process), 30)
            assert all(ipaddress.ip_address(address).is_loopback for address in listening(process))
        slurm.wait_for("an idle node", lambda: slurm.call("sinfo", "--noheader", "--format=%t") == "idle", 60)
        yield slurm


@pytest.fixture
def slurm(cluster: Slurm) -> Iterator[Slurm]:
    yield cluster
    cluster.cancel_all()
