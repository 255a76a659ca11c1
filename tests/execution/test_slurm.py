"""Both ways to scale out, on a real Slurm of one node that listens on loopback alone."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

from tests.support import ROOT, make_dataset, needs, shdprep, status_of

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


def wait_until(command, output, environment):
    deadline = time.monotonic() + 400
    while (
        subprocess.run(command, env=environment, capture_output=True, text=True).stdout.strip()
        != output
    ):
        assert time.monotonic() < deadline, f"{command} never printed {output!r}"
        time.sleep(0.5)


@pytest.fixture(scope="module")
def slurm():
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
        daemons = []
        try:
            for command in (munged, ["slurmctld", "-D"], ["slurmd", "-D"]):
                daemons.append(subprocess.Popen(command, env=environment))
                time.sleep(0.5)
            wait_until(["sinfo", "-h", "-o", "%t"], "idle", environment)
            yield environment
        finally:
            subprocess.run(["scancel", "--user=root"], env=environment)
            for daemon in reversed(daemons):
                daemon.terminate()
                daemon.wait(30)


def test_the_array_script_runs_each_participant_and_then_the_group(slurm, tmp_path):
    bids, out = make_dataset(tmp_path / "my $study", ["sub-01", "sub-02"], 12), tmp_path / "out put"
    (bids / "sub-02/dwi/sub-02_dwi.bval").unlink()
    asked = {"SHDPREP": f"{sys.executable} -m shdprep", "SBATCH_OPTIONS": "--cpus-per-task=1"}
    script = [
        ROOT / "scripts/slurm-array",
        bids,
        out,
        "--streamlines",
        "0",
        "--skip-bids-validation",
    ]
    subprocess.run(script, env=slurm | asked, check=True)
    wait_until(["squeue", "-h"], "", slurm)
    rows = [line.split("\t")[:3:2] for line in (out / "group/quality.tsv").read_text().splitlines()]
    assert rows[1:] == [["sub-01", "done"], ["sub-02", "failed"]]


def test_nipypes_slurm_plugin_runs_the_steps_as_jobs(slurm, tmp_path):
    bids, out = make_dataset(tmp_path / "bids", size=12), tmp_path / "out"
    (tmp_path / "slurm.yml").write_text(
        "plugin: SLURM\nplugin_args:\n  sbatch_args: --comment=step\n"
    )
    options = ["--use-plugin", tmp_path / "slurm.yml", "--streamlines", 0, "--skip-bids-validation"]
    job = shdprep(bids, out, "participant", *options, env=slurm)
    assert job.returncode == 0, job.stderr
    assert status_of(out)["state"] == "done"
    listing = ["squeue", "-h", "--states=all", "-o", "%k %j"]
    assert (
        "step deconvolve"
        in subprocess.run(listing, env=slurm, capture_output=True, text=True).stdout
    )
