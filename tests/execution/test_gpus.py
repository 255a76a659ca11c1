"""How scans share GPUs. PyTorch is told how many there are, and no scan is processed."""

import os

import pytest
import torch

from shdprep.cli.main import main
from shdprep.execution.processes import Lanes
from tests.support import make_dataset


@pytest.mark.parametrize(
    ("count", "visible", "gpus", "threads"),
    [(1, None, ["0"], 8), (2, None, ["0", "1"], 4), (2, "3,GPU-a1", ["3", "GPU-a1"], 4)],
)
def test_each_gpu_gets_one_process(monkeypatch, tmp_path, count, visible, gpus, threads):
    def note(self, jobs, count):
        seen.extend([count, self.free_environments, {job.threads for job in jobs}])
        return []

    seen = []
    monkeypatch.setattr(Lanes, "run", note)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: count)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible or "")
    bids = make_dataset(tmp_path / "bids", ["sub-01", "sub-02", "sub-03"], 12)
    options = ["--device", "cuda", "--nprocs", "8", "--mem", "64G", "--skip-bids-validation"]
    main([str(bids), str(tmp_path / "out"), "participant", *options])
    assert seen == [count, [{"CUDA_VISIBLE_DEVICES": gpu} for gpu in gpus], {threads}]


def test_lanes_keep_their_own_gpu_and_hand_it_on_when_they_die():
    gpus = [{"CUDA_VISIBLE_DEVICES": name} for name in "57"]
    lanes = Lanes(os.getenv, lambda *_: "died", environments=gpus)
    assert sorted(lanes.run(["CUDA_VISIBLE_DEVICES"] * 2, 2)) == ["5", "7"]
    lanes = Lanes(os.getenv, lambda *_: "died", environments=gpus[:1])
    assert list(lanes.run([0, "CUDA_VISIBLE_DEVICES"], 1)) == ["died", "5"]
