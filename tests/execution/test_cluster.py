"""What a cluster does to a job: kills it, fills its disk, cuts it off, or runs it twice."""

import gzip
import json
import os
import resource
import signal
import subprocess
import time
from contextlib import contextmanager

import numpy as np
import psutil
import pytest

from tests import support
from tests.support import command, head, make_dataset, only, read_image, status_of

QUICK = ["participant", "--streamlines", "0", "--skip-bids-validation", "--nprocs", "1"]
CAN_UNSHARE = (
    subprocess.run("unshare --net --mount true", shell=True, capture_output=True).returncode == 0
)
needs_namespaces = support.needs(CAN_UNSHARE, "the right to make namespaces")


@pytest.fixture
def bids(tmp_path):
    return make_dataset(tmp_path / "bids", ["sub-01", "sub-02"], size=12)


@contextmanager
def started(*arguments):
    job = psutil.Popen(command(*arguments), stderr=subprocess.PIPE, text=True)
    try:
        yield job
    finally:
        job.poll() is None and job.kill()
        job.communicate()


def wait_for(condition):
    deadline = time.monotonic() + 240
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)
    return found


def worker_of(process):
    children = (child for child in process.children() if "spawn_main" in " ".join(child.cmdline()))
    return next(children, None)


def all_ended(processes):
    try:
        return all(not p.is_running() or p.status() == psutil.STATUS_ZOMBIE for p in processes)
    except psutil.NoSuchProcess:
        return False


def assert_whole(out):
    for path in out.glob("sub-*/dwi/sub-*.gz"):
        assert len(gzip.decompress(path.read_bytes())) > 12**3
    for path in out.glob("sub-*/*/sub-*.json"):
        assert json.loads(path.read_text())


def test_after_kill_9_while_writing_the_same_command_finishes(run, bids, tmp_path):
    out = tmp_path / "out"
    with started(bids, out, *QUICK) as job:
        wait_for(lambda: list(out.glob("sub-01/dwi/sub-*.gz")))
        family = job.children(recursive=True)
        # The thread limit must be in place before the worker loads its libraries.
        assert worker_of(job).environ()["OMP_NUM_THREADS"] == "1"
        job.kill()
    wait_for(lambda: all_ended(family))
    assert_whole(out)
    assert status_of(out)["state"] == "started"
    (out / "sub-01/dwi/.sub-01_desc-brain_mask.nii.gz.0.partial").touch()
    assert run(bids, out, *QUICK) == 0
    assert [status_of(out, source)["state"] for source in ("sub-01", "sub-02")] == ["done"] * 2
    assert not list(out.rglob("*.partial")) and not list((out / ".work").glob("sub-*"))


def test_sigterm_leaves_no_child_running(bids, tmp_path):
    with started(bids, tmp_path / "out", *QUICK) as job:
        wait_for(lambda: list(tmp_path.glob("out/sub-01/log/*.log")))
        family = job.children(recursive=True)
        job.terminate()
        assert job.wait(30) == 128 + signal.SIGTERM
        assert family and wait_for(lambda: all_ended(family))


def test_a_killed_worker_is_a_failure_and_the_next_scan_runs(bids, tmp_path):
    out = tmp_path / "out"
    with started(bids, out, *QUICK) as job:
        wait_for(lambda: list(out.glob("sub-01/log/*.log")))
        worker_of(job).kill()
        assert "lack of memory" in job.communicate(timeout=240)[1].splitlines()[-1]
    assert job.returncode == 1
    assert [status_of(out, source)["state"] for source in ("sub-01", "sub-02")] == [
        "failed",
        "done",
    ]


def test_a_killed_multiproc_worker_is_a_failure_too(bids, tmp_path):
    (tmp_path / "plugin.yml").write_text("plugin: MultiProc")
    options = ["--use-plugin", tmp_path / "plugin.yml", "--participant-label", "01"]
    with started(bids, tmp_path / "out", *QUICK, *options) as job:
        lane = wait_for(lambda: worker_of(job))
        wait_for(lambda: worker_of(lane)).kill()
        assert "lack of memory" in job.communicate(timeout=240)[1].splitlines()[-1]
    assert job.returncode == 1


def test_jobs_that_share_folders_neither_collide_nor_swap(tmp_path):
    bids, out = make_dataset(tmp_path / "bids", ["sub-01"], 12), tmp_path / "out"
    make_dataset(bids, ["sub-02"], 14)
    shared = [bids, out, *QUICK, "-w", tmp_path / "work"]
    with started(*shared) as both, started(*shared, "--participant-label", "01") as one:
        console = both.communicate(timeout=300)[1] + one.communicate(timeout=300)[1]
    assert (both.returncode, one.returncode) == (0, 0)
    assert (console.count("Finished."), console.count("Already finished.")) == (2, 1)
    for label, size in (("01", 12), ("02", 14)):
        mask = read_image(only(out, f"sub-{label}*_mask.nii.gz")) > 0
        assert np.mean(mask == head(size).mask) > 0.9


@needs_namespaces
def test_no_network_a_read_only_home_and_input_and_a_disk_that_fills(bids, tmp_path):
    script = """
        for folder in home bids; do mount --bind -o ro $folder $folder; done
        mount -t tmpfs -o size=300k none out
        export HOME=$PWD/home TMPDIR=$PWD/home
        "$@" 2>full.log; echo $? >full.code
        cp -r out when-full
        mount -o remount,size=50m out
        "$@" 2>roomy.log && cp -r out finished
    """
    for name in ("home", "out"):
        (tmp_path / name).mkdir()
    job = command(
        "bids", "out", "participant", "--streamlines", 0, "--participant-label", "01", "-w", "work"
    )
    subprocess.run(["unshare", "--net", "--mount", "sh", "-c", script, "sh", *job], cwd=tmp_path)
    full, roomy = ((tmp_path / f"{name}.log").read_text() for name in ("full", "roomy"))
    assert (tmp_path / "full.code").read_text() == "74\n"
    assert "No space left" in full and "Traceback" not in full
    assert_whole(tmp_path / "when-full")
    assert "could not run" not in roomy and "home" not in roomy.replace(str(tmp_path), "")
    assert status_of(tmp_path / "finished")["state"] == "done"


def test_an_absurd_header_is_refused_under_a_cap_on_memory(bids, tmp_path):
    image = only(bids, "sub-01*.nii.gz")
    content = bytearray(gzip.decompress(image.read_bytes()))
    content[42:48] = np.full(3, 30_000, "i2").tobytes()
    image.write_bytes(gzip.compress(content))
    job = support.shdprep(
        bids, tmp_path / "out", *QUICK, "--participant-label", "01",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30)),
    )  # fmt: skip
    assert job.returncode == os.EX_DATAERR
    assert "The limits are" in job.stderr and "Traceback" not in job.stderr


def test_a_step_runs_within_its_thread_limit(tmp_path, monkeypatch):
    import torch
    from threadpoolctl import threadpool_info

    from shdprep.interfaces.base import Step, StepInputs

    class Probe(Step):
        input_spec = StepInputs

        def work(self):
            blas = {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
            seen.append((torch.get_num_threads(), blas))

    seen = []
    monkeypatch.chdir(tmp_path)
    for threads in (2, 1):
        Probe(num_threads=threads).run()
    assert seen == [(2, {2}), (1, {1})]
