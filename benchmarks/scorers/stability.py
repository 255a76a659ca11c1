"""Does one head give the same numbers twice, and when it is scanned worse?

    stability.py noisier BIDS OUT                   copy sub-01's one scan with twice the noise
    stability.py compare DWI MASK FODF_A FODF_B     two fODFs on one grid; tables beside the DWI

White matter counts: at most 5,000 voxels of the eroded mask where the DWI's FA is above 0.3.

acc        angular correlation, degrees 2 to 8.
angle      median angle between the largest peaks.
density    median of B's first coefficient over A's. Away from 1, noise passes for anatomy.
scatter    median absolute difference of that ratio from its median.
crossing_a, crossing_b    share of voxels with a second peak above 30 % of the first.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.scorers.sanity import TENSOR
from benchmarks.scorers.score import find_peaks, load, split


def noisier(bids, out):
    shutil.copytree(bids, out, copy_function=shutil.copyfile)
    (path,) = Path(out).glob("sub-01/dwi/*_dwi.nii*")
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run(
            [
                "dwidenoise",
                "-quiet",
                path,
                f"{scratch}/clean.nii",
                "-noise",
                f"{scratch}/sigma.nii",
            ],
            check=True,
        )
        sigma = np.nan_to_num(nib.load(f"{scratch}/sigma.nii").get_fdata(dtype="f4"))
    image = nib.load(path)
    noise = np.random.default_rng(0).standard_normal((2, *image.shape), dtype="f4") * (
        3**0.5 * sigma[..., None]
    )
    nib.save(
        nib.Nifti1Image(np.hypot(image.get_fdata(dtype="f4") + noise[0], noise[1]), image.affine),
        path,
    )


def compare(dwi, mask, *fodfs):
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run(["sh", "-ec", TENSOR, "sh", dwi, mask, scratch], check=True)
        white, chosen = load(f"{scratch}/fa.nii") > 0.3, f"{scratch}/chosen.nii"
        white.flat[np.random.default_rng(0).permutation(np.flatnonzero(white))[5000:]] = False
        nib.save(
            nib.Nifti1Image(white.astype("u1"), nib.as_closest_canonical(nib.load(mask)).affine),
            chosen,
        )
        (along_a, size_a), (along_b, size_b) = (split(find_peaks(f, chosen)[white]) for f in fodfs)
    a, b = (load(f)[white] for f in fodfs)
    ratio, (u, v) = b[:, 0] / (a[:, 0] + 1e-6), (x[:, 1:45] for x in (a, b))
    return {
        "acc": np.mean(
            (u * v).sum(1) / (np.linalg.norm(u, axis=1) * np.linalg.norm(v, axis=1) + 1e-12)
        ),
        "angle": np.median(
            np.degrees(np.arccos(np.abs((along_a[:, 0] * along_b[:, 0]).sum(1)).clip(0, 1)))
        ),
        "density": np.median(ratio),
        "scatter": np.median(np.abs(ratio - np.median(ratio))),
        "crossing_a": np.mean(size_a[:, 1] > 0.3 * size_a[:, 0]),
        "crossing_b": np.mean(size_b[:, 1] > 0.3 * size_b[:, 0]),
    }


if __name__ == "__main__":
    if sys.argv[1:2] == ["noisier"] and len(sys.argv) == 4:
        noisier(*sys.argv[2:])
    elif sys.argv[1:2] == ["compare"] and len(sys.argv) == 6:
        print(json.dumps({name: round(float(x), 3) for name, x in compare(*sys.argv[2:]).items()}))
    else:
        sys.exit(__doc__)
