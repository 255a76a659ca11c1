"""Each file in `stored` was written by the version that it names, beside that version's output."""

from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

from shdprep.dmri.interpolation import ShellFit
from shdprep.nn import UNet
from shdprep.nn.inputs import NetworkInput
from shdprep.nn.modelfile import load_model, save_model

STORED = Path(__file__).parent / "stored"


def fixed_scan():
    """No simulator and no random numbers, as those may change."""
    coefficients = np.sin(np.arange(24 * 7, dtype="f4") ** 1.5).reshape(24, 7)
    fit = ShellFit(np.eye(7), np.array([0, 2]))
    return NetworkInput(coefficients, np.ones((4, 3, 2), bool), None, fit, None, None)


@pytest.mark.parametrize("name", ["paper-0.1", "paper-0.2"])
def test_a_stored_model_predicts_as_it_did_and_can_be_saved_again(tmp_path, name):
    model = load_model(STORED / f"{name}.safetensors")
    save_model(tmp_path / "again.safetensors", model)
    for loaded in (model, load_model(tmp_path / "again.safetensors")):
        tissues = loaded.predict(fixed_scan())
        np.testing.assert_allclose(tissues, np.load(STORED / f"{name}.npy"), rtol=1e-3, atol=1e-4)


def test_the_public_unet_takes_the_weights_that_version_0_1_saved():
    stored = load_file(STORED / "paper-0.1.safetensors")
    weights = {name.removeprefix("unet."): value for name, value in stored.items()}
    network = UNet(2, 3, features=2)
    network.load_state_dict(weights)
    assert torch.equal(network.head.spherical, weights["head.spherical"])
