"""The second peer: single-shell three-tissue CSD, by cs_dmri (`pip install cs-dmri`).

    ss3t_baseline.py DWI.nii.gz MASK.nii.gz OUT_DIR [PART.nii.gz]   (.bval and .bvec beside the DWI)

Writes wm.nii, gm.nii and csf.nii in MRtrix3's basis and scanner axes, and prints the fit's seconds.
The responses come from MASK. With PART, only those voxels are fitted.
"""

import sys
import time
from pathlib import Path

import cs_dmri
import nibabel as nib
import numpy as np

if len(sys.argv) not in (4, 5):
    sys.exit(__doc__)
path, mask, out = sys.argv[1], sys.argv[2], Path(sys.argv[3])
image, stem = nib.load(path), path.split(".nii")[0]
bvals, bvecs = np.loadtxt(f"{stem}.bval"), np.loadtxt(f"{stem}.bvec").T
if np.linalg.det(image.affine) > 0:  # cs_dmri takes plain image axes, not FSL's
    bvecs = bvecs * [-1, 1, 1]


def scan_within(mask: str) -> cs_dmri.DWI:
    inside = nib.load(mask)
    turn = nib.orientations.ornt_transform(
        nib.io_orientation(inside.affine), nib.io_orientation(image.affine)
    )
    return cs_dmri.DWI(
        image.get_fdata(dtype="f4"),
        cs_dmri.GradientTable(bvals, bvecs),
        affine=image.affine,
        mask=np.asarray(inside.as_reoriented(turn).dataobj) > 0,
    )


responses = scan_within(mask).estimate_responses()
scan = scan_within(sys.argv[4] if len(sys.argv) == 5 else mask)
start = time.time()
fit = cs_dmri.ss3t_pipeline(scan, responses=responses, normalize=False)
print(f"{time.time() - start:.1f}")
out.mkdir(parents=True, exist_ok=True)
for name in ("wm", "gm", "csf"):
    nib.save(nib.Nifti1Image(getattr(fit, name), image.affine), out / f"{name}.nii")
