"""Score a white-matter fODF image, or a tractogram, against a phantom's ground truth.

    score.py PHANTOM FODF.nii.gz      peak detection; needs MRtrix3's sh2peaks
    score.py PHANTOM TRACKS.tck       connections between bundle ends

Peaks match when each is the other's nearest and they lie within 25 degrees. Of the 19 relative
amplitude thresholds 0.05 ... 0.95, the one with the best F1 is reported. Voxels with at least
30 % white matter count. `spurious` is the share of voxels without white matter whose largest
peak exceeds a quarter of the median largest peak in the counted voxels.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

CONE_DEGREES = 25


def load(path):
    return np.nan_to_num(nib.as_closest_canonical(nib.load(path)).get_fdata(dtype="f4"))


def split(peaks):
    peaks = peaks.reshape(len(peaks), -1, 3)
    size = np.linalg.norm(peaks, axis=-1)
    return peaks / np.maximum(size, 1e-12)[..., None], size


def compare_peaks(true, found):
    """Return detection figures at the best relative threshold; inputs are voxels by 3n."""
    (true, true_size), (found, size) = split(true), split(found)
    real = true_size > 0
    angles = np.degrees(np.arccos(np.abs(np.einsum("vic,vjc->vij", true, found)).clip(0, 1)))
    rows = []
    for threshold in np.arange(1, 20) * 0.05:
        kept = size > threshold * size.max(1, keepdims=True)
        angle = np.where(real[:, :, None] & kept[:, None, :], angles, 90)
        mutual = np.take_along_axis(angle.argmin(1), angle.argmin(2), 1) == np.arange(real.shape[1])
        hits = (mutual & (angle.min(2) < CONE_DEGREES)).sum()
        rows.append(
            {
                "f1": 2 * hits / (real.sum() + kept.sum()),
                "angle": angle.min(2)[real].mean(),
                "fnr": 1 - hits / real.sum(),
                "fpr": (kept.sum() - hits) / real.sum(),
                "threshold": threshold,
            }
        )
    return max(rows, key=lambda row: row["f1"])


def find_peaks(fodf, mask=None):
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch) / "peaks.nii"
        within = ["-mask", mask] if mask else []
        subprocess.run(["sh2peaks", "-quiet", "-num", "6", *within, fodf, out], check=True)
        return load(out)


def score_fodf(truth, fodf):
    found, true = find_peaks(fodf, truth / "mask.nii.gz"), load(truth / "peaks.nii.gz")
    wm = load(truth / "fractions.nii.gz")[..., 0]
    counted, empty = (wm >= 0.3) & true.any(-1), (wm == 0) & (load(truth / "mask.nii.gz") > 0)
    largest = split(found.reshape(-1, found.shape[-1]))[1].max(1).reshape(wm.shape)
    spurious = np.mean(largest[empty] > 0.25 * np.median(largest[counted]))
    return {**compare_peaks(true[counted], found[counted]), "spurious": spurious}


def score_tracks(truth, tracks):
    """Valid: both ends within two voxels of the two ends of one bundle."""
    image = nib.load(truth / "endpoints.nii.gz")
    labels = np.asarray(image.dataobj)
    distance, nearest = ndimage.distance_transform_edt(labels == 0, return_indices=True)
    grown = np.where(distance <= 2, labels[tuple(nearest)], 0)
    tips = np.array([line[[0, -1]] for line in nib.streamlines.load(tracks).streamlines])
    cell = np.rint(nib.affines.apply_affine(np.linalg.inv(image.affine), tips)).astype(int)
    first, last = grown[tuple(cell.clip(0, np.array(labels.shape) - 1).T)]
    linked = (first > 0) & (last > 0) & (first != last)
    valid = linked & ((first - 1) // 2 == (last - 1) // 2)
    return {
        "streamlines": len(tips),
        "valid": valid.mean(),
        "invalid": (linked & ~valid).mean(),
        "bundles_found": len(set((first[valid] - 1) // 2)),
        "bundles": labels.max() // 2,
    }


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    truth, result = Path(sys.argv[1]) / "sourcedata", sys.argv[2]
    scorer = score_tracks if result.endswith((".tck", ".trk")) else score_fodf
    print(json.dumps({name: round(float(x), 3) for name, x in scorer(truth, result).items()}))
