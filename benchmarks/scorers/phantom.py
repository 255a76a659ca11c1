"""Write a one-participant BIDS dataset of simulated fibre bundles, with its ground truth.

    phantom.py OUT --protocol low|high|multi [--seed 1] [--size 40] [--snr 30]

The signal is a stick and a zeppelin per strand, with diffusivities that differ by bundle,
plus grey matter and free water, under Rician noise. Truth goes to OUT/sourcedata/:
peaks.nii.gz (scanner axes, length = fibre density), endpoints.nii.gz (one label per bundle
end: 2k+1 and 2k+2 for bundle k) and fractions.nii.gz (WM, GM, CSF).
"""

import argparse
import json
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import cKDTree

PROTOCOLS = {
    "low": {0: 4, 1000: 29},
    "high": {0: 4, 1000: 90, 2000: 90, 3000: 90},
    "multi": {0: 5, 1000: 50, 2000: 50},
}
VOXEL_MM = 2.0
MAX_PEAKS = 5


def hemisphere(n):
    """Return n near-uniform unit vectors with z > 0."""
    i = np.arange(n) + 0.5
    z, phi = i / n, i * np.pi * (3 - np.sqrt(5))
    r = np.sqrt(1 - z**2)
    return np.stack([r * np.cos(phi), r * np.sin(phi), z], axis=1)


def unit(v):
    return v / np.linalg.norm(v, axis=-1, keepdims=True)


def gradient_table(shells, rng):
    bvals, bvecs = [], []
    for b, n in shells.items():
        turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
        bvals += [b] * n
        bvecs.append(hemisphere(n) @ turn if b else np.zeros((n, 3)))
    return np.array(bvals, float), np.concatenate(bvecs)


def random_bundles(size, rng):
    """Yield curved, fanning tubes between spread-out sites on a sphere, in voxel units."""
    radius, centre = size / 2 - 3, (size - 1) / 2
    count = int(24 * (size / 40) ** 2)
    half = hemisphere(count) @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
    sites = list(rng.permutation(np.concatenate([half, -half])))
    t = np.linspace(0, 1, size * 6)[:, None]
    while sites:
        a = sites.pop()
        b = sites.pop(next((i for i, s in enumerate(sites) if s @ a < 0.3), 0))
        p1, p2 = (s * rng.uniform(0.1, 0.6) + rng.normal(size=3) * 0.2 for s in (a, b))
        axis = (1 - t) ** 3 * a + 3 * (1 - t) ** 2 * t * p1 + 3 * (1 - t) * t**2 * p2 + t**3 * b
        tangent = unit(np.gradient(axis, axis=0))
        u = [unit(np.cross(tangent[0], rng.normal(size=3)))]
        for step in tangent[1:]:
            u.append(unit(u[-1] - (u[-1] @ step) * step))
        u = np.array(u)
        v = np.cross(tangent, u)
        width = np.interp(t, [0, 0.5, 1], rng.uniform([2.2, 1.8, 2.2], [3.6, 4.2, 3.6]))
        width = ndimage.gaussian_filter1d(width, size // 2, axis=0, mode="nearest")
        k = np.arange(500)[:, None, None] + 0.5
        r, phi = np.sqrt(k / 500), k * np.pi * (3 - np.sqrt(5))
        strands = centre + radius * axis + width * r * (np.cos(phi) * u + np.sin(phi) * v)
        yield strands, np.pi * width[1:, 0] ** 2 / 500


def true_peaks(density, directions):
    """Find the modes of each voxel's strand directions (15 degree kernel, mean shift)."""
    cosine = np.abs(directions @ directions.T)
    kernel = np.exp((cosine**2 - 1) / (2 * np.radians(15 / 2) ** 2)).astype("f4")
    near = np.argsort(-cosine, axis=1)[:, 1:9]
    peaks = np.zeros((density.shape[0], MAX_PEAKS, 3), "f4")
    for start in range(0, density.shape[0], 4000):
        block = density[start : start + 4000].toarray()
        smooth = block @ kernel
        top = smooth > np.maximum(0.1 * smooth.max(1, keepdims=True), 0.05)
        for column in near.T:
            top &= smooth >= smooth[:, column]
        order = np.argsort(-(smooth * top), axis=1)[:, :MAX_PEAKS]
        for slot, vertex in enumerate(order.T):
            rows = np.flatnonzero(top[np.arange(len(block)), vertex])
            vertex = vertex[rows]
            sign = np.sign(directions[vertex] @ directions.T)
            mean = (block[rows] * kernel[vertex] * sign) @ directions
            peaks[start + rows, slot] = unit(mean) * smooth[rows, vertex, None]
    return peaks


def simulate(bundles, shape, bvals, bvecs, rng):
    """Return the noise-free signal, tissue fractions, true peaks and endpoint labels."""
    directions = hemisphere(1500)
    tree = cKDTree(np.concatenate([directions, -directions]))
    voxels = int(np.prod(shape))
    b, cos2 = bvals / 1000, (directions @ bvecs.T) ** 2
    density = sparse.csr_matrix((voxels, len(directions)), dtype="f4")
    fibre = np.zeros((voxels, len(b)), "f4")
    ends = np.zeros(shape, "i2")
    for index, (strands, area) in enumerate(bundles):
        step = np.diff(strands, axis=1)
        cell = np.rint(strands[:, 1:] - step / 2).astype(int).reshape(-1, 3)
        rows = np.ravel_multi_index(cell.T, shape, mode="clip")
        columns = tree.query(unit(step).reshape(-1, 3))[1] % len(directions)
        volume = (np.linalg.norm(step, axis=-1) * area).ravel() * rng.uniform(0.6, 1)
        own = sparse.csr_matrix((volume.astype("f4"), (rows, columns)), density.shape)
        f, axial, hindered, radial = rng.uniform([0.5, 1.9, 1.5, 0.45], [0.7, 2.4, 2.0, 0.7])
        zeppelin = np.exp(-b * (radial + (hindered - radial) * cos2))
        fibre += own @ (f * np.exp(-b * axial * cos2) + (1 - f) * zeppelin).astype("f4")
        density += own
        for label, tip in ((2 * index + 1, strands[:, :3]), (2 * index + 2, strands[:, -3:])):
            tip = np.clip(np.rint(tip).astype(int).reshape(-1, 3), 0, np.array(shape) - 1)
            ends[tuple(tip.T)] = label
    total = np.asarray(density.sum(1)).ravel()
    crowding = 1 / np.maximum(total, 1)
    wm = total * crowding
    wet = ndimage.gaussian_filter(rng.normal(size=shape), 2.5).ravel()
    csf = (1 - wm) * np.clip((wet / wet.std() - 0.6) * 2, 0, 1)
    gm = 1 - wm - csf
    grey = 0.75 * np.exp(-b * 1.05) + 0.25 * np.exp(-b * 0.35)
    signal = (
        fibre * crowding[:, None] + 1.4 * np.outer(gm, grey) + 2.8 * np.outer(csf, np.exp(-3 * b))
    )
    peaks = true_peaks(sparse.diags(crowding) @ density, directions)
    fractions = np.stack([wm, gm, csf], axis=-1)
    return (*(x.reshape(*shape, -1).astype("f4") for x in (signal, fractions, peaks)), ends)


def write_dataset(out, signal, mask, fractions, peaks, ends, bvals, bvecs, snr, rng):
    affine = np.diag([VOXEL_MM] * 3 + [1.0])
    noise = rng.standard_normal((2, *signal.shape), dtype="f4") / np.float32(snr)
    dwi = 1000 * np.hypot(signal * mask[..., None] + noise[0], noise[1])
    folder, truth = out / "sub-01" / "dwi", out / "sourcedata"
    for path in (folder, truth):
        path.mkdir(parents=True, exist_ok=True)
    images = {
        folder / "sub-01_dwi.nii.gz": np.rint(dwi).astype("i2"),
        truth / "mask.nii.gz": mask.astype("u1"),
        truth / "peaks.nii.gz": peaks * mask[..., None],
        truth / "fractions.nii.gz": fractions * mask[..., None],
        truth / "endpoints.nii.gz": ends,
    }
    for path, data in images.items():
        nib.save(nib.Nifti1Image(data, affine), path)
    np.savetxt(folder / "sub-01_dwi.bval", bvals[None], fmt="%d")
    # FSL convention: x is negated when the affine's determinant is positive.
    np.savetxt(folder / "sub-01_dwi.bvec", (bvecs * [-1, 1, 1]).T, fmt="%.6f")
    description = {"Name": "Fibre phantom", "BIDSVersion": "1.10.0", "DatasetType": "raw"}
    (out / "dataset_description.json").write_text(json.dumps(description))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("--protocol", choices=PROTOCOLS, required=True)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--size", type=int, default=40)
    parser.add_argument("--snr", type=float, default=30, help="of white matter at b=0")
    args = parser.parse_args()
    rng, shape = np.random.default_rng(args.seed), (args.size,) * 3
    bvals, bvecs = gradient_table(PROTOCOLS[args.protocol], np.random.default_rng([args.seed, 1]))
    signal, fractions, peaks, ends = simulate(
        random_bundles(args.size, rng), shape, bvals, bvecs, rng
    )
    mask = np.linalg.norm(np.indices(shape) - (args.size - 1) / 2, axis=0) < args.size / 2 - 1
    write_dataset(args.out, signal, mask, fractions, peaks, ends, bvals, bvecs, args.snr, rng)


if __name__ == "__main__":
    main()
