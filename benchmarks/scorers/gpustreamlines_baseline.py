"""GPUStreamlines' CPU back end (`pip install cuslines`). Prints the metres tracked in a second.

gpustreamlines_baseline.py FODF.nii.gz

Its compiling, its set-up and the writing of a file are not counted.
"""

import sys
import time

import nibabel as nib
import numpy as np
from cuslines import ProbDirectionGetter, Tracker
from dipy.data import default_sphere
from dipy.reconst.shm import sh_to_sf

SEEDS, STEP_VOXELS = 20_000, 0.5

image = nib.as_closest_canonical(nib.load(sys.argv[1]))
fodf = image.get_fdata(dtype="f4")
white, amplitudes = fodf[..., 0], np.zeros((*image.shape[:3], len(default_sphere.vertices)), "f4")
amplitudes[white > 0] = sh_to_sf(
    fodf[white > 0], default_sphere, sh_order_max=12, basis_type="tournier07", legacy=False
).clip(0)
seeds = np.random.default_rng(0).choice(np.argwhere(white > 0.15), SEEDS).astype("f4")
sphere = default_sphere.vertices, default_sphere.edges
options = {"sphere_symm": True, "max_angle": np.radians(40), "step_size": STEP_VOXELS}
with Tracker(ProbDirectionGetter(), amplitudes, white, 0.08, *sphere, **options) as tracker:
    tracker.generate_sft(seeds[:100], image)
    started = time.perf_counter()
    lines = tracker.generate_sft(seeds, image).streamlines
    seconds = time.perf_counter() - started
steps = len(lines.get_data()) - len(lines)
print(steps * STEP_VOXELS * min(image.header.get_zooms()[:3]) / 1000 / seconds)
