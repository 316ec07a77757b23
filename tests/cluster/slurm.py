"""A throwaway Slurm, whose hosts are namespaces on a bridge.

It must itself run in new network, mount and process namespaces, as `make cluster` arranges. Nothing
here can then reach another machine, and all of it ends with the process that holds those.
"""

import os
import re
import socket
import subprocess
import time
from pathlib import Path

HOME = Path("/run/cluster")
HOSTS = {"host1": "10.0.0.11", "host2": "10.0.0.12", "host3": "10.0.0.13"}
ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL")
CONFIGURATION = f"""
ClusterName=femdiff
SlurmctldHost=control
SlurmUser=root
AuthInfo=socket={HOME}/munge.socket,cred_expire=5
StateSaveLocation={HOME}/state
SlurmdSpoolDir={HOME}/%n
SlurmctldPidFile={HOME}/control.pid
SlurmdPidFile={HOME}/%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MailProg=/bin/true
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0,requeue_delay=1
SlurmdTimeout=12
MessageTimeout=4
KillWait=2
ReturnToService=2
NodeName={",".join(HOSTS)} CPUs=2
PartitionName=all Nodes=ALL Default=YES
"""


def sh(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=60)
    assert not done.returncode, f"{command}: {done.stderr}"
    return done.stdout.strip()


def until(condition, what, seconds=120, pause=0.2):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"no sign of {what} in {seconds} s"
        time.sleep(pause)
    return found


def _daemon(name, *command):
    with (HOME / f"{name}.log").open("a") as log:
        return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)


def _cover(path, text):
    """Replace a file of the system, in this mount namespace alone."""
    (own := HOME / Path(path).name).write_text(text)
    sh("mount", "--bind", own, path)


class Slurm:
    def __init__(self):
        assert os.getpid() == 1 and not sh("ip", "-o", "address"), "Use `make cluster`."
        HOME.mkdir()
        addresses = {"localhost": "127.0.0.1", "control": "10.0.0.1", **HOSTS}
        _cover("/etc/hosts", "".join(f"{ip} {name}\n" for name, ip in addresses.items()))
        _cover("/etc/nsswitch.conf", "hosts: files\npasswd: files\ngroup: files\n")
        socket.sethostname("control")
        sh("ip", "link", "add", "switch", "address", "02:00:00:00:00:ff", "type", "bridge")
        sh("ip", "address", "add", "10.0.0.1/24", "dev", "switch")
        for link in ("lo", "switch"):
            sh("ip", "link", "set", link, "up")
        (HOME / "slurm.conf").write_text(CONFIGURATION)
        os.environ["SLURM_CONF"] = str(HOME / "slurm.conf")
        # The machine's control groups are left alone. Slurm before 24 has no word for that.
        recent = int(re.search(r"\d+", sh("sinfo", "--version"))[0]) >= 24
        (HOME / "cgroup.conf").write_text(f"CgroupPlugin={'disabled' if recent else 'cgroup/v1'}\n")
        sh("mungekey", f"--keyfile={HOME}/munge.key")
        files = {"key-file": "key", "socket": "socket", "pid-file": "pid", "seed-file": "seed"}
        _daemon("munge", "munged", "-F", *(f"--{k}={HOME}/munge.{v}" for k, v in files.items()))
        until((HOME / "munge.socket").exists, "munge")
        _daemon("control", "slurmctld", "-D")
        self._running, self._cut = {}, set()
        until(
            lambda: (
                b"UP"
                in subprocess.run(["scontrol", "ping"], capture_output=True, timeout=60).stdout
            ),
            "Slurm",
        )

    def _boot(self, host):
        for stale in (f"ip link delete to-{host}", f"ip netns delete {host}"):
            subprocess.run(stale.split(), capture_output=True, timeout=60)
        sh("ip", "netns", "add", host)
        sh("ip", "link", "add", f"to-{host}", "type", "veth", "peer", "eth0", "netns", host)
        sh("ip", "link", "set", f"to-{host}", "master", "switch", "up")
        # The same card after each boot, as the other hosts remember it.
        sh("ip", "-n", host, "link", "set", "eth0", "address", f"02:00:00:00:00:0{host[-1]}")
        sh("ip", "-n", host, "address", "add", f"{HOSTS[host]}/24", "dev", "eth0")
        for link in ("lo", "eth0"):
            sh("ip", "-n", host, "link", "set", link, "up")
        apart = "unshare --uts --ipc --mount --pid --fork --mount-proc --kill-child".split()
        boot = f"hostname {host}; mount -t tmpfs none /dev/shm; slurmd -D -b & wait"
        self._running[host] = _daemon(host, "ip", "netns", "exec", host, *apart, "sh", "-c", boot)

    def kill(self, host):
        """End every process on a host at once."""
        process = self._running.pop(host)
        process.kill()
        process.wait(60)

    def cut_off(self, host):
        """Drop all of a host's packets, while its processes go on."""
        sh("ip", "link", "set", f"to-{host}", "nomaster")
        self._cut.add(host)

    def state(self, host):
        return sh("sinfo", "--noheader", "--nodes", host, "--format=%t")

    def repair(self):
        """Cancel all jobs, and boot each host that is lost."""
        for host in HOSTS:
            if host in self._cut and host in self._running:
                self.kill(host)
            if host not in self._running:
                self._boot(host)
        self._cut.clear()
        sh("scancel", "--partition=all")
        until(lambda: all(self.state(host) == "idle" for host in HOSTS), "idle hosts")

    def submit(self, *arguments):
        return Job(sh("sbatch", "--parsable", *arguments))


class Job:
    def __init__(self, number):
        self.number = number

    def __getitem__(self, field):
        return re.search(rf"\s{field}=(\S*)", sh("scontrol", "show", "job", self.number))[1]

    @property
    def hosts(self):
        return sh("scontrol", "show", "hostnames", self["NodeList"]).split()

    @property
    def output(self):
        file = Path(f"slurm-{self.number}.out")
        return file.read_text() if file.exists() else ""

    def wait(self, seconds=600):
        """The state that it ends in, and stays in."""

        def ended():
            state = self["JobState"]
            return state in ENDED and (time.sleep(2) or self["JobState"] == state) and state

        return until(ended, f"the end of job {self.number}", seconds, 1)
