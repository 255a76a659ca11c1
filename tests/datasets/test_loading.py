"""However a scan is stored, it conforms to the same arrays, and so gives the same results."""

import gzip
from dataclasses import replace
from itertools import permutations, product

import nibabel as nib
import numpy as np
import pytest
from nibabel import orientations
from scipy.spatial.transform import Rotation

from shdprep.datasets.loading import load_scan
from shdprep.derivatives.images import write_image
from shdprep.dmri.dhollander import estimate_responses
from shdprep.errors import BadDataError, NoInputError
from tests.support import AFFINE, TABLE, head, mrtrix, needs_mrtrix, read_image, save_image, scan_at

SIGNAL = np.rint(head(14).signal[:, 1:, 2:])
OBLIQUE = np.eye(4)
OBLIQUE[:3] = np.c_[Rotation.from_rotvec([0.3, -0.2, 0.25]).as_matrix() * [2, 2.5, 3], [5, -8, 2]]


def store(folder, image=None, directions=TABLE.directions, bvals=TABLE.bvals, name="dwi.nii"):
    """Save with an FSL table, worked out from FSL's definition."""
    image = image or nib.Nifti1Image(SIGNAL, AFFINE)
    nib.save(image, folder / name)
    axes = image.affine[:3, :3] / np.linalg.norm(image.affine[:3, :3], axis=0)
    vectors = directions @ axes * [-1 if np.linalg.det(axes) > 0 else 1, 1, 1]
    np.savetxt(folder / "dwi.bval", bvals[None])
    np.savetxt(folder / "dwi.bvec", vectors.T)
    return scan_at(folder / name)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return load_scan(store(tmp_path_factory.mktemp("clean")))


def assert_same(loaded, clean):
    np.testing.assert_array_equal(loaded[1].mask, clean[1].mask)
    np.testing.assert_allclose(loaded[0], clean[0], atol=1e-4)
    np.testing.assert_allclose(loaded[1].table.directions, TABLE.directions, atol=1e-5)


def test_all_48_storage_orders_of_an_oblique_grid_load_alike_and_are_written_back(tmp_path):
    upright = nib.Nifti1Image(SIGNAL, OBLIQUE)
    reference = load_scan(store(tmp_path, upright))
    for order, flips in product(permutations(range(3)), product((1, -1), repeat=3)):
        stored = upright.as_reoriented(np.c_[order, flips])
        signal, scan = loaded = load_scan(store(tmp_path, stored))
        assert_same(loaded, reference)
        np.testing.assert_allclose(scan.grid.affine, OBLIQUE, atol=1e-4)
        write_image(tmp_path / "out.nii.gz", signal * np.float32(scan.unit), scan.mask, scan.grid)
        inside = orientations.apply_orientation(scan.mask, np.c_[order, flips])[..., None]
        np.testing.assert_allclose(
            read_image(tmp_path / "out.nii.gz"), stored.dataobj * inside, rtol=1e-5
        )
        np.testing.assert_allclose(
            nib.load(tmp_path / "out.nii.gz").affine, stored.affine, atol=1e-4
        )


@needs_mrtrix
@pytest.mark.parametrize("seed", range(6))
def test_scanner_axes_equal_mrtrix3s(tmp_path, seed):
    rng, affine = np.random.default_rng(seed), np.eye(4)
    affine[:3, :3] = Rotation.random(rng=rng).as_matrix() * rng.uniform(1, 3, 3) * (-1) ** seed
    scan = store(tmp_path, nib.Nifti1Image(SIGNAL, affine))
    np.savetxt(scan.bvec, TABLE.directions.T)
    theirs = mrtrix("mrinfo", scan.image, "-fslgrad", scan.bvec, scan.bval, "-dwgrad")
    ours = load_scan(scan)[1].table.directions
    np.testing.assert_allclose(ours, np.loadtxt(theirs.splitlines())[:, :3], atol=1e-4)


def qform_only():
    image = nib.Nifti1Image(SIGNAL, AFFINE)
    image.set_qform(AFFINE, 1)
    image.set_sform(None, 0)
    return image


def scaled_integers():
    image = nib.Nifti1Image((2 * (SIGNAL - 100)).astype("i2"), AFFINE)
    image.header.set_slope_inter(0.5, 100)
    return image


def with_bad_background():
    signal = SIGNAL.copy()
    signal[0, 0], signal[-1, -1], signal[0, -1, 0] = np.nan, -50, np.inf
    return nib.Nifti1Image(signal, AFFINE)


@pytest.mark.parametrize(
    "make",
    [
        qform_only,
        scaled_integers,
        with_bad_background,
        lambda: nib.Nifti2Image(SIGNAL, AFFINE),
        lambda: nib.Nifti1Image(SIGNAL.astype(float) * 1e-25, AFFINE),
        lambda: nib.Nifti1Image(SIGNAL.astype(float) * 1e30, AFFINE),
        lambda: nib.Nifti1Image(SIGNAL[:, :, :, None], AFFINE),
        lambda: nib.Nifti1Image(SIGNAL, AFFINE, nib.Nifti1Header(endianness=">")),
    ],
)
def test_other_ways_to_store_the_image_load_alike(tmp_path, clean, make):
    assert_same(load_scan(store(tmp_path, make(), name="dwi.nii.gz")), clean)


def test_a_nan_in_the_brain_is_predicted_from_the_other_directions(tmp_path, clean):
    signal = SIGNAL.copy()
    signal[7, 6, 5, 10] = np.nan
    found, scan = load_scan(store(tmp_path, nib.Nifti1Image(signal, AFFINE)))
    (row,), (column,) = np.nonzero(np.abs(found - clean[0]) > 1e-4)
    assert found[row, column] * scan.unit == pytest.approx(SIGNAL[7, 6, 5, 10], abs=2 * 1000 / 30)


def test_shuffled_volumes_with_a_trace_image_give_the_same_responses(tmp_path, clean):
    order = np.random.default_rng(0).permutation(34)
    signal = np.concatenate([SIGNAL, SIGNAL[..., 3:].mean(-1, keepdims=True)], axis=-1)[..., order]
    directions, bvals = (
        np.vstack([TABLE.directions, [0, 0, 0]])[order],
        np.r_[TABLE.bvals, 1000][order],
    )
    loaded = load_scan(store(tmp_path, nib.Nifti1Image(signal, AFFINE), directions, bvals))
    found, expected = (estimate_responses(s, c.table, c.mask).responses for s, c in (loaded, clean))
    assert f"Dropped volume {order.argmax()}" in loaded[1].warnings[0]
    np.testing.assert_allclose(found.wm, expected.wm, atol=1e-4)


def test_a_mask_on_a_finer_flipped_grid_is_the_same_mask(tmp_path, clean):
    fine = clean[1].mask.repeat(2, 0).repeat(2, 1).repeat(2, 2)[::-1].astype("u1")
    affine = np.array(
        [[-1.25, 0, 0, 33.125], [0, 1.25, 0, -0.625], [0, 0, 1.25, -0.625], [0, 0, 0, 1]]
    )
    mask = save_image(tmp_path / "mask.nii.gz", fine, affine)
    assert_same(load_scan(replace(store(tmp_path), mask=mask)), clean)


def test_a_flipped_axis_is_warned_of_and_fixed_on_request(tmp_path):
    scan = store(tmp_path, nib.Nifti1Image(head(24).signal, AFFINE), TABLE.directions * [-1, 1, 1])
    warned, fixed = load_scan(scan)[1], load_scan(scan, fix_gradients=True)[1]
    assert "LOOKS WRONG" in warned.warnings[0]
    np.testing.assert_allclose(warned.table.directions, TABLE.directions * [-1, 1, 1], atol=1e-6)
    np.testing.assert_allclose(fixed.table.directions, TABLE.directions, atol=1e-6)


def claim_shape(path, shape):
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    path.write_bytes(gzip.compress(header.binaryblock + bytes(1000)))


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 0x10
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda s: s.bvec.unlink(), r"dwi\.bvec is missing"),
        (lambda s: np.savetxt(s.bval, TABLE.bvals[1:]), r"dwi\.bval lists 32 b-values.*33 volumes"),
        (lambda s: np.savetxt(s.bval, TABLE.bvals + 500), r"dwi\.bval.*no b=0"),
        (lambda s: s.image.write_bytes(s.image.read_bytes()[:9000]), r"nii\.gz is cut off"),
        (lambda s: s.image.write_bytes(b""), r"nii\.gz is empty"),
        (lambda s: s.image.write_bytes(b"no image" * 99), "not a NIfTI image"),
        (lambda s: flip_a_byte(s.image), "cut off"),
        (lambda s: claim_shape(s.image, (30000, 30000, 30000, 33)), "The limits are"),
        (lambda s: claim_shape(s.image, (400, 400, 400, 33)), "too small for its 33 volumes"),
        (lambda s: save_image(s.image, 0 * SIGNAL), r"nii\.gz: the image is blank"),
        (lambda s: save_image(s.image, SIGNAL.astype("c8")), "magnitude"),
    ],
    ids=range(11),
)
def test_bad_input_is_refused_by_name(tmp_path, spoil, message):
    scan = store(tmp_path, name="dwi.nii.gz")
    spoil(scan)
    with pytest.raises((BadDataError, NoInputError), match=message):
        load_scan(scan)
