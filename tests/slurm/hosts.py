"""Several hosts on one machine. Each has its own name, network, processes and local folders, and all share the disk.

The namespaces have no names and no link to the machine's own network. They last as long as a host's first process,
which ends when its pipe from the tests closes, so nothing is left even if the tests are killed.
"""

import subprocess
from pathlib import Path

import psutil

ADDRESSES = {"head": "10.77.0.10", "node1": "10.77.0.1", "node2": "10.77.0.2", "node3": "10.77.0.3"}

# The arguments are the host's name and the cluster's folder. No name is looked up anywhere but in the hosts file.
BOOT = """
hostname "$1"
ip link set lo up
mount --bind "$2/hosts" /etc/hosts
mount --bind "$2/nsswitch.conf" /etc/nsswitch.conf
mount -t tmpfs local "$2/local"
mkdir "$2/local/spool"
mount -t tmpfs shm /dev/shm
mount -t sysfs sysfs /sys
echo up
read -r
"""


def prepare(folder: Path) -> None:
    lines = ["127.0.0.1 localhost", *(f"{address} {name}" for name, address in ADDRESSES.items())]
    (folder / "hosts").write_text("\n".join(lines) + "\n")
    (folder / "nsswitch.conf").write_text("passwd: files\ngroup: files\nhosts: files\n")
    (folder / "local").mkdir()


class Host:
    """A running host. The first has the switch, and the others are plugged into it."""

    def __init__(self, name: str, folder: Path, switch: "Host | None" = None) -> None:
        self.name, self._folder, self._switch, self._daemons = name, folder, switch or self, []
        spaces = ["--net", "--uts", "--ipc", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
        self._unshare = psutil.Popen(
            ["unshare", *spaces, "bash", "-ec", BOOT, "boot", name, folder],
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True,
        )  # fmt: skip
        assert self._unshare.stdout.readline() == "up\n", f"{name} did not start. These tests need root."
        (self._init,) = self._unshare.children()
        if switch is None:
            self.ip("link add eth0 type bridge")
        else:
            self._port = f"port{self._init.pid}"
            switch.ip(f"link add {self._port} type veth peer name eth0 netns {self._init.pid}")
            switch.ip(f"link set {self._port} master eth0 up")
        # A fixed hardware address lets the others reach a host at once when it comes back.
        self.ip(f"link set eth0 address 02:00:00:00:00:{ADDRESSES[name].split('.')[-1]:0>2} up")
        self.ip(f"address add {ADDRESSES[name]}/24 dev eth0")

    def ip(self, words: str) -> None:
        subprocess.run(["nsenter", f"--target={self._init.pid}", "--net", "ip", *words.split()], check=True)

    def command(self, *words: object, cwd: Path | None = None) -> list[str]:
        """The command that runs these words on this host."""
        spaces = ["--net", "--uts", "--ipc", "--mount", "--pid"]
        enter = ["nsenter", f"--target={self._init.pid}", *spaces, "env", f"--chdir={cwd or self._folder}"]
        return [*enter, *map(str, words)]

    def start(self, *words: object, environment: dict[str, str]) -> None:
        with (self._folder / f"{words[0]}-{self.name}.log").open("a") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            self._daemons.append(subprocess.Popen(self.command(*words), env=environment, **streams))

    @property
    def is_up(self) -> bool:
        return self._unshare.poll() is None

    def unplug(self) -> None:
        """Cut it off, so that the other hosts hear nothing more of it, not even that a connection has closed."""
        self._switch.ip(f"link set {self._port} down")

    def kill(self) -> None:
        """End its first process, at which the kernel kills all the others."""
        self._unshare.communicate(timeout=60)
        for daemon in self._daemons:
            daemon.wait(60)
