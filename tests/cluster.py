"""A real SLURM on this machine, with its own configuration, munge key and ports. It needs root."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

SEARCH = f"{os.environ['PATH']}:/usr/sbin"
AVAILABLE = os.geteuid() == 0 and all(shutil.which(x, path=SEARCH) for x in ("munged", "slurmctld", "slurmd", "sbatch"))

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket={home}/munge.socket,cred_expire=5
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=sched_interval=1,batch_sched_delay=0,bf_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=1
MaxArraySize=5
NodeName=node NodeHostname={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=node Default=YES
"""


def wait_for(condition, seconds=300, pause=0.02):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(pause)
    return found


def slurm(*command, check=True):
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0 or not check, done.stderr
    return done.stdout.strip()


def states(job):
    """Of each task, once all have ended."""
    wait_for(lambda: not slurm("squeue", "--noheader", f"--jobs={job}"), pause=0.3)
    return slurm("squeue", "--noheader", "--array", "--states=all", "--format=%T", f"--jobs={job}").split()


@contextmanager
def running_cluster():
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm")))  # a socket's path must be short
        home.chmod(0o755)

        def start(name, *arguments):
            log = stack.enter_context((home / f"{name}.log").open("w"))
            daemon = subprocess.Popen([shutil.which(name, path=SEARCH), *arguments], stdout=log, stderr=log, cwd=home)
            stack.callback(daemon.wait, 60)
            stack.callback(daemon.terminate)

        (home / "munge.key").write_bytes(os.urandom(128))
        (home / "munge.key").chmod(0o600)
        places = [f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "seed")]
        start("munged", "--foreground", f"--socket={home}/munge.socket", *places)
        wait_for((home / "munge.socket").exists, 30)
        with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
            ports = one.getsockname()[1], other.getsockname()[1]
        (home / "slurm.conf").write_text(
            CONFIGURATION.format(home=home, host=socket.gethostname().split(".")[0], ports=ports)
        )
        os.environ["SLURM_CONF"] = str(home / "slurm.conf")
        stack.callback(os.environ.pop, "SLURM_CONF")
        for folder in ("state", "spool"):
            (home / folder).mkdir()
        start("slurmctld", "-D")
        start("slurmd", "-D", "-N", "node")
        try:
            wait_for(lambda: slurm("sinfo", "--noheader", "--format=%T", check=False) == "idle", 60)
            stack.callback(slurm, "scancel", "--partition=all")
            yield
        finally:
            print(*(log.read_text() for log in home.glob("*.log")))
