from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.nn.utils import parameters_to_vector

from shdprep.dmri.grid import face_neighbours
from shdprep.dmri.peaks import find_peaks
from shdprep.dmri.responses import forward_matrix
from shdprep.errors import BadDataError, UsageError
from shdprep.nn.compact import CompactNetwork
from shdprep.nn.model import Model
from shdprep.nn.modelfile import save_model
from shdprep.nn.paper import PaperNetwork
from shdprep.simulation.acquisition import even_table
from shdprep.simulation.anatomy import Population, fill_in, random_anatomy
from shdprep.simulation.microstructure import (
    Fibre,
    Microstructure,
    render,
    true_responses,
    typical_tissues,
)
from shdprep.simulation.phantom import simulate_crossing, simulate_head
from shdprep.training import losses, pretrain, selfsupervised
from shdprep.training.options import LossWeights, TrainingOptions
from shdprep.training.patches import cut_patch, input_volumes
from shdprep.training.selfsupervised import train
from tests.support import TABLE, angles, head, network_input


def tiny():
    torch.manual_seed(0)
    return Model("default", CompactNetwork(width=4, scalars=8, depth=1, stages=1))


def weights_of(model):
    return parameters_to_vector(model.network.parameters()).detach()


def dying_after_a_checkpoint(module, monkeypatch, step):
    save = module.save_checkpoint

    def save_and_die(path, run, state):
        save(path, run, state)
        if state["step"] >= step:
            monkeypatch.setattr(module, "save_checkpoint", save)
            raise KeyboardInterrupt

    monkeypatch.setattr(module, "save_checkpoint", save_and_die)
    return pytest.raises(KeyboardInterrupt)


def test_a_simulated_stick_has_the_textbook_signal():
    axis = np.array([0.6, 0, 0.8])
    anatomy = fill_in([Population(np.ones((1, 8)), np.tile(axis, (1, 8, 1)), 0)], np.zeros((1, 8)))
    tissues = Microstructure(Fibre(stick=1, axial=2), np.ones(2), np.ones(2))
    responses, rng = true_responses(tissues, TABLE.shell_bvals), np.random.default_rng(0)
    signal, truth = render(anatomy, tissues, TABLE, responses, rng, variation=0)
    np.testing.assert_allclose(signal[0], np.exp(-2 * (TABLE.directions @ axis) ** 2), atol=0.012)
    assert truth[0, 0] == pytest.approx(1 / np.sqrt(4 * np.pi), rel=1e-3)


def test_simulated_tissues_fill_each_point_exactly():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        anatomy = random_anatomy((4, 4, 4), rng, tubes=seed < 5)
        parts = np.array([anatomy.gm, anatomy.csf, *(p.density for p in anatomy.populations)])
        assert parts.min() > -1e-6
        np.testing.assert_allclose(parts.sum(0), 1, atol=1e-4)


def test_the_loss_terms_have_their_published_values():
    amplitudes = torch.tensor([[-2.0, 0.0, 0.01, 1.0]])
    assert losses.non_negativity(amplitudes) == 1
    assert losses.sparsity(amplitudes).item() == pytest.approx(np.log(200_001 * 6 * 50_001) / 2)
    fodf = torch.tensor([[3.0, 0], [6, 0], [0, 5]])
    neighbours = torch.from_numpy(face_neighbours(np.ones((3, 1, 1), bool)))
    assert losses.total_variation(fodf, neighbours).item() == pytest.approx(
        (0 + 2) / 2 / 190, rel=1e-3
    )


def test_coaching_leaves_the_true_tissues_the_minimum_and_ends_in_the_published_loss():
    table, rng = even_table([1000, 3000], 30), np.random.default_rng(0)
    responses = true_responses(typical_tissues(table.shell_bvals), table.shell_bvals)
    forward = torch.tensor(forward_matrix(table, responses, 8)).float()
    truth = torch.tensor(rng.uniform(0, 0.2, (5, 47))).float()
    measured, wrong_gm, wrong_detail = truth @ forward.T, truth.clone(), truth.clone()
    wrong_gm[:, -2] += 0.1
    wrong_detail[:, 10] += 0.1
    rebuilt, extra = losses.coached(wrong_gm, forward, measured, 0)
    torch.testing.assert_close(rebuilt, measured, atol=1e-4, rtol=0)
    assert extra > 1e-4 > 1e-8 > losses.coached(truth, forward, measured, 0)[1]
    early, late = (losses.coached(wrong_detail, forward, measured, done)[1] for done in (0, 1))
    assert late < 1e-3 * early


def test_super_resolution_gives_a_subset_and_wants_everything():
    table, rng = even_table([1000, 3000], 60), np.random.default_rng(0)
    scan = simulate_head(12, table, snr=30, rng=rng).training_scan(table)
    given = input_volumes(table, (0, 1000), 29, rng)
    patch = cut_patch(scan, np.s_[4:7, 4:7, 4:7], given, np.ones(123, bool), 12)
    assert patch.scan.table.counts.tolist() == [3, 29]
    assert (patch.measured.shape, patch.forward.shape) == ((27, 123), (123, 93))


def test_training_lowers_the_held_out_error_and_resumes_exactly(tmp_path, monkeypatch):
    scans, options = [head().training_scan(TABLE)], TrainingOptions(steps=36, rate=0.05)
    whole, curve = train(tiny(), scans, options)
    with dying_after_a_checkpoint(selfsupervised, monkeypatch, 10):
        train(tiny(), scans, options, checkpoint=tmp_path / "c")
    # Other starting weights show that the checkpoint's are the ones used.
    other = Model("default", CompactNetwork(width=4, scalars=8, depth=1, stages=1))
    resumed, _ = train(other, scans, options, checkpoint=tmp_path / "c")
    assert curve[-1][3] < 0.5 * curve[0][3]
    torch.testing.assert_close(weights_of(resumed), weights_of(whole))


def test_training_that_only_harms_returns_the_model_it_began_with(shipped):
    harmful = TrainingOptions(steps=2, rate=0.1, weights=LossWeights(reconstruction=0, sparsity=1))
    model, curve = train(shipped, [head(14).training_scan(TABLE)], harmful)
    assert curve[-1][3] > curve[0][3]
    assert torch.equal(weights_of(model), weights_of(shipped))


@pytest.mark.parametrize(
    ("weights", "message"),
    [(LossWeights(reconstruction=0, sparsity=1), "collapsed"), (LossWeights(sparsity=1e39), "NaN")],
)
def test_a_collapse_or_a_nan_stops_training(weights, message):
    with pytest.raises(BadDataError, match=message):
        train(
            tiny(),
            [head().training_scan(TABLE)],
            TrainingOptions(steps=60, rate=0.1, weights=weights),
        )


def test_a_small_published_network_learns_a_crossing_after_a_start_with_no_fibres():
    torch.manual_seed(0)
    axes, table = np.array([[1.0, 0, 0], [0, 0.6, 0.8]]), even_table([2500], 45)
    phantom = simulate_crossing(8, axes, table, snr=40, rng=np.random.default_rng(0))
    start = Model("paper", PaperNetwork(shells=2, nside=4, features=8, lmax=8))
    model, curve = train(
        start, [phantom.training_scan(table)], TrainingOptions(steps=120, rate=0.005)
    )
    peaks = find_peaks(model.predict(network_input(phantom, table))[:, :-2])[:, :2]
    assert curve[-1][2] < 0.5 * curve[1][2]
    assert all(np.median(angles(peaks + 1e-9, axis).min(1)) < 6 for axis in axes)


def test_pretraining_resumes_to_the_same_weights(tmp_path, monkeypatch):
    from concurrent.futures import ThreadPoolExecutor

    monkeypatch.setattr(pretrain, "ProcessPoolExecutor", lambda *_: ThreadPoolExecutor(1))
    monkeypatch.setattr(pretrain, "STEPS_BETWEEN_CHECKPOINTS", 2)
    recipe = pretrain.Recipe(5, 0, 1, sides=(4,))
    whole = pretrain.pretrain(recipe, tmp_path / "whole")
    with dying_after_a_checkpoint(pretrain, monkeypatch, 2):
        pretrain.pretrain(recipe, tmp_path / "cut")
    resumed = pretrain.pretrain(recipe, tmp_path / "cut")
    shorter = pretrain.pretrain(replace(recipe, steps=2), tmp_path / "cut")
    torch.testing.assert_close(weights_of(resumed), weights_of(whole))
    assert not torch.allclose(weights_of(shorter), weights_of(whole))


def test_pretraining_refuses_to_go_on_from_another_kind_of_model(tmp_path):
    save_model(tmp_path / "own.safetensors", tiny())
    with pytest.raises(UsageError, match=r"own\.safetensors was not made by shdprep-pretrain"):
        pretrain.pretrain(pretrain.Recipe(start=str(tmp_path / "own.safetensors")), tmp_path / "c")
