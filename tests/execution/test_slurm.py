"""Both ways to scale out, on a real Slurm of one node that listens on loopback alone."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import pytest

from shdprep.execution.limits import available_cores
from tests.support import ROOT, command, make_dataset, needs, only, status_of

DAEMONS = ("munged", "slurmctld", "slurmd")
pytestmark = needs(
    all(map(shutil.which, DAEMONS)) and os.geteuid() == 0, "Slurm and MUNGE, as root"
)
CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={home}/munge.socket
StateSaveLocation={home}
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MinJobAge=3600
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=main Nodes=ALL Default=YES State=UP
"""


def two_free_ports():
    """Held together: a port that has been released can be handed out again."""
    address = ("127.0.0.1", 0)
    with socket.create_server(address) as first, socket.create_server(address) as second:
        return first.getsockname()[1], second.getsockname()[1]


@dataclass
class Slurm:
    environment: dict
    daemons: list = field(default_factory=list)

    def ask(self, *command):
        """A client retries a dead controller for long, so the daemons are watched meanwhile."""
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with subprocess.Popen(command, env=self.environment, text=True, **pipes) as client:
            output = self.finish(client)[0]
        return output.strip() if client.returncode == 0 else None

    def finish(self, process):
        deadline = time.monotonic() + 600
        try:
            while True:
                self.require_alive()
                assert time.monotonic() < deadline, f"{process.args} never ended"
                with suppress(subprocess.TimeoutExpired):
                    return process.communicate(timeout=0.5)
        finally:
            process.kill()

    def wait_until(self, command, output):
        deadline = time.monotonic() + 400
        while self.ask(*command) != output:
            assert time.monotonic() < deadline, f"{command} never printed {output!r}"
            time.sleep(0.5)

    def require_alive(self):
        for daemon in self.daemons:
            assert daemon.poll() is None, f"{daemon.args[0]} died with code {daemon.returncode}"

    def start(self, *arguments):
        return subprocess.Popen(
            command(*arguments), env=self.environment, stderr=subprocess.PIPE, text=True
        )


@pytest.fixture(scope="module")
def cluster():
    with tempfile.TemporaryDirectory() as folder:
        home, host = Path(folder), socket.gethostname().partition(".")[0]
        # The daemons listen on the address of the host's name.
        assert socket.gethostbyname(host).startswith("127."), "the host's name must be on loopback"
        (home / "slurm.conf").write_text(
            CONFIGURATION.format(home=home, host=host, ports=two_free_ports())
        )
        (home / "key").write_bytes(os.urandom(64))
        (home / "key").chmod(0o600)
        environment = os.environ | {"SLURM_CONF": str(home / "slurm.conf")}
        files = {
            "socket": "munge.socket",
            "key-file": "key",
            "pid-file": "pid",
            "seed-file": "seed",
        }
        munged = [
            "munged",
            "--foreground",
            "--force",
            *(f"--{k}={home / v}" for k, v in files.items()),
        ]
        slurm = Slurm(environment)
        try:
            for daemon in (munged, ["slurmctld", "-D"], ["slurmd", "-D"]):
                slurm.daemons.append(subprocess.Popen(daemon, env=environment))
                time.sleep(0.5)
            slurm.wait_until(["sinfo", "-h", "-o", "%t"], "idle")
            yield slurm
        finally:
            with suppress(AssertionError):  # with a daemon dead, nothing can be cancelled
                slurm.ask("scancel", "--user=root")
            for daemon in reversed(slurm.daemons):
                daemon.terminate()
                with suppress(subprocess.TimeoutExpired):
                    daemon.wait(30)
                daemon.kill()


@pytest.fixture
def slurm(cluster):
    cluster.require_alive()
    return cluster


def plugin_run(folder, sbatch_args):
    bids = make_dataset(folder / "bids", size=12)
    (folder / "slurm.yml").write_text(f"plugin: SLURM\nplugin_args:\n  sbatch_args: {sbatch_args}")
    options = ["--use-plugin", folder / "slurm.yml", "--streamlines", 0, "--skip-bids-validation"]
    return bids, folder / "out", "participant", *options


def test_a_dead_daemon_ends_a_wait_by_name():
    with (
        subprocess.Popen(["sleep", "0.2"]) as daemon,
        pytest.raises(AssertionError, match="sleep died"),
    ):
        Slurm({"PATH": os.defpath}, [daemon]).wait_until(["tail", "-f", os.devnull], "idle")


def test_the_array_script_runs_each_participant_and_then_the_group(slurm, tmp_path):
    bids = make_dataset(tmp_path / "my $study", ["sub-01", "sub-02"], 12)
    (bids / "sub-02/dwi/sub-02_dwi.bval").unlink()
    (tmp_path / "filter.json").write_text('{"dwi": {"suffix": "dwi"}}')
    asked = {"SHDPREP": f"{sys.executable} -m shdprep", "SBATCH_OPTIONS": "--cpus-per-task=1"}
    options = ["--streamlines", "0", "--skip-bids-validation", "--bids-filter-file", "filter.json"]
    script = [ROOT / "scripts/slurm-array", bids.name, "out 5%j", *options]
    slurm.finish(subprocess.Popen(script, env=slurm.environment | asked, cwd=tmp_path))
    slurm.wait_until(["squeue", "-h"], "")
    out = tmp_path / "out 5%j"
    rows = [line.split("\t")[:3:2] for line in (out / "group/quality.tsv").read_text().splitlines()]
    assert rows[1:] == [["sub-01", "done"], ["sub-02", "failed"]]
    assert len(list(out.glob("logs/slurm-*.out"))) == 3


def test_nipypes_slurm_plugin_runs_the_steps_as_jobs_on_their_own_cores(slurm, tmp_path):
    folder = tmp_path / "Ann's $study"
    job = slurm.start(*plugin_run(folder, "--comment=step --cpus-per-task=2"), "--nprocs", 1)
    console = slurm.finish(job)[1]
    assert job.returncode == 0, console
    assert status_of(folder / "out")["state"] == "done"
    assert "step deconvolve" in slurm.ask("squeue", "-h", "--states=all", "-o", "%k %j")
    threads = min(2, available_cores())
    log = only(folder / "out/sub-01", "*.log").read_text()
    assert f"[deconvolve] INFO Running on {threads} thread(s)." in log


def test_sigterm_empties_slurms_queue(slurm, tmp_path):
    job = slurm.start(*plugin_run(tmp_path, "--hold"))
    slurm.wait_until(["squeue", "-h", "-o", "%T"], "PENDING")
    job.terminate()
    assert "Cancelled job" in slurm.finish(job)[1]
    assert slurm.ask("squeue", "-h") == ""
