"""Check an in-vivo tractogram against what axons can do. Needs no T1 and no reference scan.

    anatomy.py DWI.nii.gz MASK.nii.gz TRACKS.tck      (.bval and .bvec beside the DWI)

Tissue is read from MRtrix3's tensor. White matter has an FA above 0.35. A gap (cortex or a sulcus)
has an FA under 0.15 and a diffusivity over 1.15 times white matter's.
The first 20,000 streamlines count.

jumps      share of streamlines that leave white matter, pass through a gap and come back into it.
overruns   share of ends that go on for more than 6 mm after they enter a gap.
at_edge    share of ends in the mask's outermost voxels, the faces of the image aside.
off_grid   share of streamlines with a point outside the image. DIPY refuses such a file.
reach      share of the white matter's rim that is visited. It falls when streamlines stop too soon.
mean_mm    their mean length, which falls likewise.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

COUNTED = 20_000
TENSOR = """
dwi2tensor -quiet "$1" -fslgrad "${1%.nii*}.bvec" "${1%.nii*}.bval" -mask "$2" - |
    tensor2metric -quiet - -fa "$3/fa.nii" -adc "$3/md.nii"
"""


def tissue(dwi, mask):
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run(["sh", "-ec", TENSOR, "sh", dwi, mask, scratch], check=True)
        images = [
            nib.as_closest_canonical(nib.load(p))
            for p in (f"{scratch}/fa.nii", f"{scratch}/md.nii", mask)
        ]
        fa, md, inside = (np.nan_to_num(image.get_fdata()) for image in images)
    white = (fa > 0.35) & ndimage.binary_erosion(inside > 0, iterations=2, border_value=1)
    gap = (fa < 0.15) & (md > 1.15 * np.median(md[white]))
    return white, gap, inside > 0, images[0].affine


def judge(lines, white, gap, inside, affine):
    edge = ~ndimage.binary_erosion(inside, border_value=1)
    visited, rows = np.zeros_like(inside), []
    for line in lines[:COUNTED]:
        exact = np.rint(nib.affines.apply_affine(np.linalg.inv(affine), line)).astype(int)
        cells = exact.clip(0, np.array(inside.shape) - 1)
        at, mm = tuple(cells.T), np.r_[0, np.linalg.norm(np.diff(line, axis=0), axis=1).cumsum()]
        visited[at] = True
        deep, gaps = np.flatnonzero(white[at]), np.flatnonzero(gap[at])
        first, last = (deep[0], deep[-1]) if len(deep) else (len(line) // 2,) * 2
        before, after = mm[gaps[gaps < first]], mm[-1] - mm[gaps[gaps > last]]
        overruns = np.mean([before.max(initial=0) > 6, after.max(initial=0) > 6])
        jumps = ((gaps > first) & (gaps < last)).any()
        rows.append([jumps, overruns, edge[at][[0, -1]].mean(), (exact != cells).any(), mm[-1]])
    rim = white & ~ndimage.binary_erosion(white)
    names = "jumps", "overruns", "at_edge", "off_grid", "mean_mm"
    return {**dict(zip(names, np.mean(rows, axis=0), strict=True)), "reach": visited[rim].mean()}


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    figures = judge(nib.streamlines.load(Path(sys.argv[3])).streamlines, *tissue(*sys.argv[1:3]))
    print(json.dumps({name: round(float(x), 3) for name, x in figures.items()}))
