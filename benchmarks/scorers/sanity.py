"""Check an in-vivo fODF where the answer is plain. Needs no reference scan.

    sanity.py DWI.nii.gz MASK.nii.gz FODF.nii.gz      (.bval and .bvec beside the DWI)

In the 1 % of the eroded mask with the highest FA (corpus callosum, internal capsule):
  angle      mean angle between the largest peak and the tensor's axis. A flipped axis shows here.
  invented   share of voxels with a second peak above 30 % of the first.
In the 1 % with the highest diffusivity (ventricles):
  in_water   90th percentile of the largest peak, over the median largest peak of the first set.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.scorers.score import find_peaks, load, split

TENSOR = """
maskfilter -quiet "$2" erode -npass 3 "$3/core.nii"
dwi2tensor -quiet "$1" -fslgrad "${1%.nii*}.bvec" "${1%.nii*}.bval" -mask "$3/core.nii" - |
    tensor2metric -quiet - -fa "$3/fa.nii" -adc "$3/md.nii" -vector "$3/axis.nii" -modulate none
"""


def check(dwi, mask, fodf):
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run(["sh", "-ec", TENSOR, "sh", dwi, mask, scratch], check=True)
        core, fa, md, axis = (
            load(Path(scratch) / f"{n}.nii") for n in ("core", "fa", "md", "axis")
        )
        usable = (core > 0) & (fa < 0.95)
        single, water = (usable & (x > np.quantile(x[usable], 0.99)) for x in (fa, md))
        chosen = Path(scratch) / "chosen.nii"
        nib.save(
            nib.Nifti1Image(
                (single | water).astype("u1"), nib.as_closest_canonical(nib.load(fodf)).affine
            ),
            chosen,
        )
        peaks = find_peaks(fodf, chosen)
    direction, size = split(peaks[single])
    return {
        "angle": np.degrees(
            np.arccos(np.abs((direction[:, 0] * axis[single]).sum(1)).clip(0, 1))
        ).mean(),
        "invented": np.mean(size[:, 1] > 0.3 * size[:, 0]),
        "in_water": np.quantile(split(peaks[water])[1].max(1), 0.9) / np.median(size[:, 0]),
    }


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    print(json.dumps({name: round(float(x), 3) for name, x in check(*sys.argv[1:]).items()}))
